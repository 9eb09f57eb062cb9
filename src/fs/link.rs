//! Files outside the mount, which links name and which are sorted where they lie.
//!
//! The daemon must never ask its own mount anything, nor open what might block. So a path is
//! walked here a step at a time, and only a regular file is opened.

use std::fs::{File, Metadata};
use std::io::{self, Read};
use std::ops::Range;
use std::os::unix::fs::{FileExt, FileTypeExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::time::Duration;

use super::now;
use crate::error::{Result, SortfsError, WithPath};
use crate::sort::RunSource;

/// File times may be as coarse as this, so a younger file can change without showing it.
const CLOCK_TICK: Duration = Duration::from_millis(10);

/// Takes links and `..` out of an absolute path, without looking into the mount at `mountpoint`.
/// The path need not exist. `None` if it ends up in the mount, or its links loop.
pub fn resolve_outside_mount(path: &Path, mountpoint: &Path) -> Option<PathBuf> {
    let inside = |path: &Path| path.starts_with(mountpoint);
    crate::sys::path::resolve(path, inside).filter(|path| !inside(path))
}

/// A regular file outside the mount, as it was when it was looked at.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct LinkTarget {
    /// Its path, which holds no links.
    pub path: PathBuf,
    /// Its length.
    pub size: u64,
    /// The time at which its contents changed, in nanoseconds.
    pub modified: i64,
    changed: i64,
    inode: (u64, u64),
}

impl LinkTarget {
    /// The file that the link at `link` names by `target`, or else what is wrong with it.
    pub fn find(link: &Path, target: &Path, mountpoint: &Path) -> Result<Self, String> {
        let named = target.display();
        let path = resolve_outside_mount(&mountpoint.join(link).with_file_name(target), mountpoint).ok_or_else(|| {
            format!(
                "it links to {named}, which is inside the mount or a loop of links; link to a file \
                 outside, or name files of the mount with `inputs` in a manifest"
            )
        })?;
        let metadata = path.symlink_metadata().map_err(|error| {
            format!("it links to {named}, which cannot be read: {error}; link to an existing file by its full path")
        })?;
        let kind = match metadata.file_type() {
            kind if kind.is_file() => return Ok(Self::of(path, &metadata)),
            kind if kind.is_dir() => "a directory; link to the files in it",
            kind if kind.is_fifo() => "a FIFO; copy its data into the mount instead",
            _ => "a device or socket; copy its data into the mount instead",
        };
        Err(format!("it links to {named}, which is {kind}"))
    }

    fn of(path: PathBuf, metadata: &Metadata) -> Self {
        let time =
            |seconds: i64, nanos: i64| seconds.saturating_mul(1_000_000_000).saturating_add(nanos);
        Self {
            path,
            size: metadata.len(),
            modified: time(metadata.mtime(), metadata.mtime_nsec()),
            changed: time(metadata.ctime(), metadata.ctime_nsec()),
            inode: (metadata.dev(), metadata.ino()),
        }
    }

    /// Whether every user may read it.
    pub fn is_public(&self) -> bool {
        let allows = |path: &Path, bit| path.metadata().is_ok_and(|it| it.mode() & bit != 0);
        allows(&self.path, libc::S_IROTH)
            && self.path.ancestors().skip(1).all(|up| allows(up, libc::S_IXOTH))
    }

    fn open_file(&self) -> Result<File> {
        let flags = libc::O_NONBLOCK | libc::O_NOFOLLOW;
        File::options().read(true).custom_flags(flags).open(&self.path).at(&self.path)
    }

    /// Files such as those in `/proc` call themselves regular, but do not end where they say.
    fn check_size(&self, file: &File) -> Result<()> {
        let last = self.size.saturating_sub(1);
        if last + file.read_at(&mut [0; 2], last).at(&self.path)? as u64 == self.size {
            return Ok(());
        }
        Err(SortfsError::Invalid(format!(
            "{} does not have the size that it reports; copy its data into the mount instead",
            self.path.display()
        )))
    }

    /// Lets `read` have the file. The sort is void if the file is not as it was, before or after.
    pub fn read_with<T>(&self, read: impl FnOnce(&File) -> Result<T>) -> Result<T> {
        if now().abs_diff(self.changed) < CLOCK_TICK.as_nanos() as u64 {
            std::thread::sleep(CLOCK_TICK);
        }
        let file = self.open_file()?;
        let unchanged =
            || match Self::of(self.path.clone(), &file.metadata().at(&self.path)?) == *self {
                true => Ok(()),
                false => Err(SortfsError::Cancelled),
            };
        unchanged()?;
        let result = self.check_size(&file).and_then(|()| read(&file));
        unchanged().and(result)
    }
}

/// The file is opened for each block, so that views of thousands of links hold no descriptors.
impl RunSource for LinkTarget {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> Result<()> {
        self.open_file()?.read_exact_at(buffer, offset).map_err(|_| self.changed())
    }

    fn changed(&self) -> SortfsError {
        SortfsError::Damaged(format!(
            "{} changed while it was read; open its view again",
            self.path.display()
        ))
    }
}

/// Reads a range of a file.
pub struct FileRangeReader<'a>(pub &'a File, pub Range<u64>);

impl Read for FileRangeReader<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let length = self.1.end.saturating_sub(self.1.start).min(buffer.len() as u64) as usize;
        let count = self.0.read_at(&mut buffer[..length], self.1.start)?;
        self.1.start += count as u64;
        Ok(count)
    }
}
