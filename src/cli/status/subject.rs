//! Finds the status files that a path stands for, and reads them.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use serde::de::DeserializeOwned;
use serde_json::{Map, Value, json};

use super::report::{ReportedMount, StatusReport};
use crate::cli::mount_table::{self, MountEntry};
use crate::error::{Result, SortfsError};
use crate::file_type::Compression;

/// One status file.
#[derive(Default)]
struct ParsedStatus<T> {
    /// The fields that this command knows.
    known: T,
    /// All fields, as they were written.
    json: Map<String, Value>,
}

/// What a user asked about.
pub struct StatusSubject {
    mountpoint: PathBuf,
    /// A file or directory under `status/`.
    name: PathBuf,
}

impl StatusSubject {
    /// The subject that `path` stands for.
    pub fn at(path: &Path) -> Result<Self> {
        let location = mount_table::locate_in_sortfs(path).ok_or_else(|| not_mounted(path))?;
        let mut subject = Self { mountpoint: location.mount.point, name: PathBuf::new() };
        // A dead or private mount fails here, with its own message.
        let root = subject.path_of("".as_ref());
        subject.unless_deleted(&root, root.read_dir())?;

        let inside = &location.relative_path;
        let name = ["sorted", "status"].iter().find_map(|tree| inside.strip_prefix(tree).ok());
        let name = name.unwrap_or(inside);
        // Any other error than a missing file is reported when the file is read.
        let exists = |name: &PathBuf| subject.path_of(name).try_exists().unwrap_or(true);
        let found = candidates(name).into_iter().find(exists);
        subject.name = found.ok_or_else(|| subject.no_status(path, name))?;
        Ok(subject)
    }

    /// Reads the subject's status files.
    pub fn report(&self) -> Result<StatusReport> {
        let mount = self.mount_status()?;
        let is_single_file = !self.path_of(&self.name).is_dir();
        let mut names = Vec::new();
        if is_single_file {
            names.push(self.name.clone());
        } else {
            self.list(&self.name, &mut names)?;
            names.sort();
        }

        let mut files = BTreeMap::new();
        let mut files_json = Vec::new();
        for name in names {
            let status = self.read(&name);
            let status = if is_single_file { status? } else { unless_private(status)? };
            let Some(status) = status else { continue };
            let mut object = Map::from_iter([("name".into(), json!(name.to_string_lossy()))]);
            object.extend(status.json);
            files_json.push(Value::Object(object));
            files.insert(name, status.known);
        }
        let json = if is_single_file {
            files_json.pop().ok_or_else(|| self.no_status(&self.name, &self.name))?
        } else {
            let mountpoint = self.mountpoint.to_string_lossy();
            json!({ "mountpoint": mountpoint, "mount": mount.json, "files": files_json })
        };
        let mountpoint = self.mountpoint.clone();
        Ok(StatusReport { mountpoint, mount: mount.known, files, is_single_file, json })
    }

    /// The daemon's status. It is empty for all but the mounting user.
    fn mount_status(&self) -> Result<ParsedStatus<ReportedMount>> {
        Ok(unless_private(self.read(Path::new(".mount")))?.unwrap_or_default())
    }

    fn path_of(&self, name: &Path) -> PathBuf {
        self.mountpoint.join("status").join(name)
    }

    /// Adds the names of the files in and below `directory`.
    fn list(&self, directory: &Path, names: &mut Vec<PathBuf>) -> Result<()> {
        let path = self.path_of(directory);
        let entries = path.read_dir().and_then(Iterator::collect::<io::Result<Vec<_>>>);
        for entry in unless_private(self.unless_deleted(&path, entries))?.unwrap_or_default() {
            let name = directory.join(entry.file_name());
            if entry.file_type().is_ok_and(|kind| kind.is_dir()) {
                self.list(&name, names)?;
            } else {
                names.push(name);
            }
        }
        Ok(())
    }

    /// Reads one status file, unless it has gone.
    fn read<T: DeserializeOwned>(&self, name: &Path) -> Result<Option<ParsedStatus<T>>> {
        let path = self.path_of(name);
        let Some(text) = self.unless_deleted(&path, std::fs::read(&path))? else { return Ok(None) };
        let malformed = |error: serde_json::Error| SortfsError::io(&path, error.into());
        let known = serde_json::from_slice(&text).map_err(malformed)?;
        let json = serde_json::from_slice(&text).map_err(malformed)?;
        Ok(Some(ParsedStatus { known, json }))
    }

    /// Files come and go while they are listed, so one that has gone is no error.
    fn unless_deleted<T>(&self, path: &Path, result: io::Result<T>) -> Result<Option<T>> {
        match result {
            Ok(value) => Ok(Some(value)),
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            Err(error) if mount_table::means_daemon_died(&error) => {
                Err(SortfsError::Invalid(format!(
                    "the daemon of {} has died; mount it again as before, and the files return",
                    self.mountpoint.display()
                )))
            }
            Err(error) => Err(SortfsError::io(path, error)),
        }
    }

    /// The error for a path that has no status file. `name` is its name in the mount.
    fn no_status(&self, asked: &Path, name: &Path) -> SortfsError {
        let why = if self.mountpoint.join(name).symlink_metadata().is_ok() {
            "it has no view, and so no status; names that begin with a dot are not sorted".into()
        } else if let Some(refused) = self.mount_status().ok().and_then(|mount| mount.known.refused)
        {
            format!("no such file; {refused}")
        } else {
            format!("no such file; `sortfs status {}` lists them", self.mountpoint.display())
        };
        SortfsError::Invalid(format!("{}: {why}", asked.display()))
    }
}

/// A listing passes over what belongs to other users.
fn unless_private<T>(read: Result<Option<T>>) -> Result<Option<T>> {
    match read {
        Err(SortfsError::Io { errno: libc::EACCES, .. }) => Ok(None),
        read => read,
    }
}

/// The names under `status/` that may speak for `name`, best first. A sound manifest has no status
/// of its own, so the view or the directory that it governs answers for it.
fn candidates(name: &Path) -> Vec<PathBuf> {
    let mut names = vec![name.to_owned()];
    let last = name.file_name().unwrap_or_default().as_bytes();
    let governed = last.strip_suffix(b".sortfs.toml");
    let input = governed.unwrap_or(last);
    names.extend(governed.map(|view| name.with_file_name(OsStr::from_bytes(view))));
    // The view of a compressed input is named without the suffix.
    let view = Compression::strip_suffix(input);
    if view != input {
        names.push(name.with_file_name(OsStr::from_bytes(view)));
    }
    if governed.is_some() || last == b"sortfs.toml" {
        names.extend(name.parent().map(Path::to_owned));
    }
    names
}

fn not_mounted(path: &Path) -> SortfsError {
    let table = mount_table::read().into_iter().filter(MountEntry::is_sortfs);
    let points: Vec<_> = table.map(|mount| mount.point.display().to_string()).collect();
    let remedy = match points.as_slice() {
        [] => "there is none; `sortfs MOUNTPOINT` makes one".into(),
        points => format!("sortfs is mounted on {}", points.join(", ")),
    };
    SortfsError::Invalid(format!("{} is not in a sortfs mount: {remedy}", path.display()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_manifest_or_a_compressed_input_leads_to_its_view() {
        let names = |name: &str| candidates(Path::new(name));
        assert_eq!(names("d/a.csv"), ["d/a.csv"].map(PathBuf::from));
        assert_eq!(names("a.zstd"), ["a.zstd", "a"].map(PathBuf::from));
        assert_eq!(names("a.csv.GZ"), ["a.csv.GZ", "a.csv"].map(PathBuf::from));
        assert_eq!(names("d/a.sortfs.toml"), ["d/a.sortfs.toml", "d/a", "d"].map(PathBuf::from));
        assert_eq!(names("sortfs.toml"), ["sortfs.toml", ""].map(PathBuf::from));
    }

    #[test]
    fn json_keeps_unknown_fields_and_lists_files_in_order() {
        let mount = tempfile::tempdir().unwrap();
        let subject = StatusSubject { mountpoint: mount.path().into(), name: PathBuf::new() };
        std::fs::create_dir_all(subject.path_of("d".as_ref())).unwrap();
        std::fs::write(subject.path_of("z".as_ref()), r#"{"state": "ready"}"#).unwrap();
        std::fs::write(subject.path_of("d/a\n".as_ref()), r#"{"new": 1}"#).unwrap();
        assert_eq!(
            subject.report().unwrap().json["files"],
            json!([{ "name": "d/a\n", "new": 1 }, { "name": "z", "state": "ready" }])
        );
    }
}
