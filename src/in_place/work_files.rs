//! The files of one in-place sort: the user's, and beside it the buckets, checkpoints and note.
//!
//! Checkpoints go to two slots in turn, so a torn write leaves the one before. A bucket is open
//! only while it is read or written, so a sort needs the same few descriptors for any number.

use std::ffi::OsString;
use std::fs::{self, File, TryLockError};
use std::io::{self, ErrorKind, Read};
use std::ops::Range;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::checkpoint::{Bucket, Checkpoint, FilePrefix};
use crate::error::{Result, SortfsError, WithPath};
use crate::sys::storage::{OpenMode, PageCaching, Storage, StorageFile};

/// The most of the file's name that goes into other names, which may have 255 bytes.
const LONGEST_STEM: usize = 200;

/// An open file, with its path for errors.
pub struct OpenWorkFile {
    pub path: PathBuf,
    file: Arc<dyn StorageFile>,
}

impl OpenWorkFile {
    pub fn size(&self) -> Result<u64> {
        self.file.size().at(&self.path)
    }

    pub fn sync(&self) -> Result<()> {
        self.file.sync().at(&self.path)
    }

    /// Reads `range`, or as much of it as there is.
    pub fn reader(&self, range: Range<u64>) -> impl Read {
        WorkFileReader { file: &*self.file, range }
    }

    /// Writes `bytes` after `contents`, and extends `contents` by them.
    pub fn append(&self, contents: &mut FilePrefix, bytes: &[u8]) -> Result<()> {
        self.file.write_at(bytes, contents.length).at(&self.path)?;
        *contents = contents.followed_by(bytes);
        Ok(())
    }

    /// Cuts the file to `length`, durably.
    pub fn truncate(&self, length: u64) -> Result<()> {
        self.file.resize(length).at(&self.path)?;
        self.sync()
    }

    /// The first `length` bytes, or all if there are fewer.
    pub fn prefix(&self, length: u64) -> Result<FilePrefix> {
        let mut reader = self.reader(0..length);
        let mut buffer = vec![0; 1 << 20];
        let mut prefix = FilePrefix::default();
        loop {
            match reader.read(&mut buffer).at(&self.path)? {
                0 => return Ok(prefix),
                count => prefix = prefix.followed_by(&buffer[..count]),
            }
        }
    }

    /// The error for contents that are not what the sort left there.
    pub fn changed_error(&self) -> SortfsError {
        SortfsError::Damaged(format!(
            "{} has been changed or damaged since its in-place sort began, so the sort stops \
             here; the note beside the file says what can be done",
            self.path.display()
        ))
    }
}

struct WorkFileReader<'a> {
    file: &'a dyn StorageFile,
    range: Range<u64>,
}

impl Read for WorkFileReader<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let length = (self.range.end - self.range.start).min(buffer.len() as u64) as usize;
        let count = self.file.read_at(&mut buffer[..length], self.range.start)?;
        self.range.start += count as u64;
        Ok(count)
    }
}

/// The files of one sort. It holds a lock against other sorts of the same file.
pub struct WorkFiles<'a> {
    storage: &'a dyn Storage,
    pub path: PathBuf,
    pub directory: PathBuf,
    /// The part of the file's name that goes into the names of the others.
    stem: Vec<u8>,
    lock: File,
}

impl Drop for WorkFiles<'_> {
    fn drop(&mut self) {
        // Closing is not enough: a child that another thread has just forked shares the lock.
        let _ = self.lock.unlock();
    }
}

impl<'a> WorkFiles<'a> {
    /// Locks the file at `path`, or the one that it links to.
    pub fn claim(storage: &'a dyn Storage, path: &Path) -> Result<Self> {
        let refuse = |why: &str| SortfsError::Invalid(format!("{}: {why}", path.display()));
        let real = fs::canonicalize(path).at(path)?;
        let (Some(directory), Some(name), true) = (real.parent(), real.file_name(), real.is_file())
        else {
            return Err(refuse("only a regular file can be sorted in place"));
        };
        let lock = File::options().read(true).write(true).open(&real).at(path)?;
        lock.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => {
                refuse("another process is sorting it in place, or has locked it; wait for that")
            }
            TryLockError::Error(error) => SortfsError::io(path, error),
        })?;
        let mut stem = name.as_bytes().to_vec();
        if stem.len() > LONGEST_STEM {
            // The checksum keeps long names apart that begin alike.
            let checksum = FilePrefix::default().followed_by(&stem).checksum;
            let starts_character = |&at: &usize| stem[at] & 0xC0 != 0x80;
            stem.truncate((0..=LONGEST_STEM).rfind(starts_character).unwrap_or(0));
            stem.extend(format!("-{checksum:016x}").bytes());
        }
        Ok(Self { storage, directory: directory.into(), path: real, stem, lock })
    }

    fn sibling_path(&self, before: &str, after: &str) -> PathBuf {
        let name = [before.as_bytes(), &self.stem, b".sortfs-", after.as_bytes()].concat();
        self.directory.join(OsString::from_vec(name))
    }

    pub fn note_path(&self) -> PathBuf {
        self.sibling_path("", "unfinished.txt")
    }

    pub fn bucket_path(&self, number: u64) -> PathBuf {
        self.sibling_path(".", &format!("bucket-{number}"))
    }

    fn slot_path(&self, sequence: u64) -> PathBuf {
        self.sibling_path(".", &format!("checkpoint-{}", sequence % 2))
    }

    fn open(&self, path: PathBuf, open: OpenMode) -> Result<OpenWorkFile> {
        Ok(OpenWorkFile {
            file: self.storage.open(&path, open, PageCaching::Cached).at(&path)?,
            path,
        })
    }

    /// The user's file.
    pub fn file(&self) -> Result<OpenWorkFile> {
        self.open(self.path.clone(), OpenMode::Existing)
    }

    /// The file of `bucket`, which is made if the bucket is empty.
    pub fn bucket(&self, bucket: &Bucket) -> Result<OpenWorkFile> {
        let open = if bucket.contents.length == 0 { OpenMode::Create } else { OpenMode::Existing };
        match bucket.is_original() {
            true => self.file(),
            false => self.open(self.bucket_path(bucket.number), open),
        }
    }

    /// The numbers of the buckets that have files.
    pub fn bucket_numbers(&self) -> Result<Vec<u64>> {
        let start = self.sibling_path(".", "bucket-");
        let mut numbers = Vec::new();
        for entry in fs::read_dir(&self.directory).at(&self.directory)? {
            let path = entry.at(&self.directory)?.path();
            let digits = path.as_os_str().as_bytes().strip_prefix(start.as_os_str().as_bytes());
            let number = digits.and_then(|digits| str::from_utf8(digits).ok()?.parse().ok());
            // The round trip rules out names such as `bucket-007`, which are not the sort's.
            numbers.extend(number.filter(|&number| self.bucket_path(number) == path));
        }
        numbers.sort_unstable();
        Ok(numbers)
    }

    /// Removes a file, if it is there.
    pub fn remove(&self, path: &Path) -> Result<()> {
        match self.storage.remove(path) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
            outcome => outcome.at(path),
        }
    }

    pub fn sync_directory(&self) -> Result<()> {
        self.storage.sync_directory(&self.directory).at(&self.directory)
    }

    /// The newest checkpoint that is whole.
    pub fn load_checkpoint(&self) -> Result<Option<Checkpoint>> {
        let mut whole = Vec::new();
        for path in [0, 1].map(|slot| self.slot_path(slot)) {
            let slot = match self.open(path, OpenMode::Existing) {
                Err(SortfsError::Io { errno: libc::ENOENT, .. }) => continue,
                slot => slot?,
            };
            let mut bytes = Vec::new();
            slot.reader(0..slot.size()?).read_to_end(&mut bytes).at(&slot.path)?;
            whole.extend(Checkpoint::decode(&slot.path.to_string_lossy(), &bytes)?);
        }
        Ok(whole.into_iter().max_by_key(|checkpoint| checkpoint.sequence))
    }

    /// Makes `checkpoint` durable, in the slot that its sequence number gives.
    pub fn store_checkpoint(&self, checkpoint: &Checkpoint) -> Result<()> {
        let slot = self.open(self.slot_path(checkpoint.sequence), OpenMode::Create)?;
        slot.file.write_at(&checkpoint.encode()?, 0).at(&slot.path)?;
        slot.sync()?;
        // The first checkpoint in each slot creates the slot's file.
        if checkpoint.sequence < 2 { self.sync_directory() } else { Ok(()) }
    }

    /// Tells whoever finds the file what has become of it, and that `command` goes on.
    pub fn leave_note(&self, command: &[u8]) -> Result<()> {
        let name = self.path.file_name().unwrap_or_default().to_string_lossy();
        let others = format!(".{}.sortfs-", String::from_utf8_lossy(&self.stem));
        let before = format!(
            "{name} is being sorted in place, and is incomplete until this note has gone.\n\
             The rest of its records are in the hidden files {others}bucket-*.\n\
             Do not change, rename or delete any of these files.\n\n\
             If the sort was interrupted, nothing is lost. This command resumes it:\n\n    "
        );
        let after = format!(
            "\n\nIf it reports damage, copy the files somewhere safe. A bucket holds plain records,\n\
             so the file and the buckets together hold them all, some perhaps twice.\n\
             If you have restored {name} from a backup, delete {others}* and this note.\n"
        );
        let text = [before.as_bytes(), command, after.as_bytes()].concat();
        let note = self.open(self.note_path(), OpenMode::Create)?;
        note.append(&mut FilePrefix::default(), &text)?;
        note.truncate(text.len() as u64)?;
        // Whoever can read the file should be able to read why it is short. Some filesystems have
        // no modes, which is no reason to stop.
        let _ = self.lock.metadata().and_then(|file| {
            let mode = file.permissions().mode() & 0o044 | 0o600;
            fs::set_permissions(&note.path, fs::Permissions::from_mode(mode))
        });
        self.sync_directory()
    }

    /// Removes all but the user's file. The `last` checkpoint goes only once the rest is durably
    /// gone: a crash must not leave a bucket or an older checkpoint that nothing explains.
    pub fn clear(&self, last: &Checkpoint) -> Result<()> {
        let buckets = self.bucket_numbers()?.into_iter().map(|number| self.bucket_path(number));
        for path in buckets.chain([self.slot_path(last.sequence + 1), self.note_path()]) {
            self.remove(&path)?;
        }
        self.sync_directory()?;
        self.remove(&self.slot_path(last.sequence))?;
        self.sync_directory()
    }
}
