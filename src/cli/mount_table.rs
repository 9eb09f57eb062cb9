//! Which mount a path lies in, from the kernel's table of mounts.
//!
//! Nothing inside a sortfs mount is ever looked at: a link there is an input and must not be
//! followed, and a mount whose daemon has died answers every question with an error.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

/// The type that a sortfs mount has in the table.
pub const FSTYPE: &str = "fuse.sortfs";

/// A line of the table of mounts.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct MountEntry {
    /// The mountpoint.
    pub point: PathBuf,
    /// What is mounted: a device, or for sortfs the store.
    pub source: PathBuf,
    /// The type of filesystem.
    pub fstype: String,
}

impl MountEntry {
    /// Whether this is a mount of sortfs, alive or not.
    pub fn is_sortfs(&self) -> bool {
        self.fstype == FSTYPE
    }
}

/// Where a path lies.
pub struct MountLocation {
    /// The mount that holds the path.
    pub mount: MountEntry,
    /// The rest of the path, below the mountpoint.
    pub relative_path: PathBuf,
}

impl MountLocation {
    /// Whether the path is the mountpoint itself.
    pub fn is_mountpoint(&self) -> bool {
        self.relative_path.as_os_str().is_empty()
    }
}

/// The mount, of whatever type, that holds `path`. The path need not exist.
pub fn find(path: &Path) -> Option<MountEntry> {
    locate(path).map(|location| location.mount)
}

/// Where `path` lies, if that is in a sortfs mount.
pub fn locate_in_sortfs(path: &Path) -> Option<MountLocation> {
    locate(path).filter(|location| location.mount.is_sortfs())
}

fn locate(path: &Path) -> Option<MountLocation> {
    let table = read();
    let path = resolve(&table, &std::path::absolute(path).ok()?)?;
    let mount = mount_holding(&table, &path)?.clone();
    let relative_path = path.strip_prefix(&mount.point).ok()?.into();
    Some(MountLocation { mount, relative_path })
}

/// Whether `error`, from a call on a FUSE mount, says that its daemon has died.
pub fn means_daemon_died(error: &std::io::Error) -> bool {
    matches!(error.raw_os_error(), Some(libc::ENOTCONN | libc::ECONNABORTED))
}

/// Every mount that this process sees, oldest first.
pub fn read() -> Vec<MountEntry> {
    parse(&std::fs::read("/proc/self/mountinfo").unwrap_or_default())
}

/// Parses the format of `proc_pid_mountinfo(5)`: the fifth field is the mountpoint, and the type
/// and the source follow a lone `-`.
fn parse(mountinfo: &[u8]) -> Vec<MountEntry> {
    let parse_line = |line: &[u8]| {
        let mut fields = line.split(|&byte| byte == b' ');
        let point = unescape(fields.nth(4)?).into();
        let mut fields = fields.skip_while(|field| field != b"-").skip(1);
        let fstype = String::from_utf8_lossy(fields.next()?).into_owned();
        Some(MountEntry { point, fstype, source: unescape(fields.next()?).into() })
    };
    mountinfo.split(|&byte| byte == b'\n').filter_map(parse_line).collect()
}

/// Undoes the kernel's `\040` for a space, and the like.
fn unescape(mut field: &[u8]) -> OsString {
    let mut bytes = Vec::with_capacity(field.len());
    loop {
        let (byte, rest) = match field {
            [b'\\', a @ b'0'..=b'3', b @ b'0'..=b'7', c @ b'0'..=b'7', rest @ ..] => {
                ((a - b'0') << 6 | (b - b'0') << 3 | (c - b'0'), rest)
            }
            [byte, rest @ ..] => (*byte, rest),
            [] => return OsString::from_vec(bytes),
        };
        bytes.push(byte);
        field = rest;
    }
}

/// The deepest mount above `path`, and of several on one directory the last.
fn mount_holding<'a>(table: &'a [MountEntry], path: &Path) -> Option<&'a MountEntry> {
    let above = table.iter().filter(|mount| path.starts_with(&mount.point));
    above.max_by_key(|mount| mount.point.as_os_str().len())
}

/// Takes `..` and links out of an absolute path, except links in a sortfs mount.
fn resolve(table: &[MountEntry], path: &Path) -> Option<PathBuf> {
    crate::sys::path::resolve(path, |path| {
        mount_holding(table, path).is_some_and(MountEntry::is_sortfs)
    })
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::symlink;

    use super::*;

    #[test]
    fn the_deepest_and_latest_mount_holds_a_path() {
        let table = parse(
            b"20 1 8:1 / / rw shared:1 - ext4 /dev/sda1 rw\n\
              30 20 0:40 / /mnt/a\\040b rw - tmpfs none rw\n\
              31 30 0:41 / /mnt/a\\040b rw shared:2 master:3 - fuse.sortfs /s\\134t rw\n",
        );
        let mount = mount_holding(&table, Path::new("/mnt/a b/sorted/x")).unwrap();
        assert_eq!((mount.is_sortfs(), &*mount.source), (true, Path::new("/s\\t")));
        assert_eq!(mount_holding(&table, Path::new("/mnt/a bc")).unwrap().fstype, "ext4");
    }

    #[test]
    fn links_are_followed_up_to_the_mount_and_not_in_it() {
        let scratch = tempfile::tempdir().unwrap();
        let root = scratch.path().canonicalize().unwrap();
        let point = root.join("mnt");
        std::fs::create_dir(&point).unwrap();
        symlink("mnt", root.join("alias")).unwrap();
        symlink("/elsewhere", point.join("input")).unwrap();
        symlink("loop", root.join("loop")).unwrap();
        let table =
            [MountEntry { point: point.clone(), source: "/s".into(), fstype: FSTYPE.into() }];

        assert_eq!(resolve(&table, &root.join("alias/d/../input")), Some(point.join("input")));
        assert_eq!(resolve(&table, &root.join("loop")), None);
    }
}
