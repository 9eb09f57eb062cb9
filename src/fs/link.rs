//! Files outside the mount, which links name and which are sorted where they lie.
//!
//! The daemon must never ask its own mount anything, nor open what might block. So a path is
//! walked here a step at a time, and only a regular file is opened.
//!
//! Nothing tells the daemon when such a file changes, so it compares sizes and times. File times
//! move in ticks, and a second write within one tick leaves them as they were. A time therefore
//! proves something only once its tick is over:
//!
//! - Most filesystems tick within some milliseconds, and a reader simply waits that out.
//! - Others tick every second or two, and their times are round numbers. While such a time is
//!   young, the file is *racy*, as git calls it, and only its contents can tell if it has changed.

use std::fs::{File, Metadata};
use std::ops::Range;
use std::os::unix::fs::{FileExt, FileTypeExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::time::Duration;

use super::clock::distance_from_now;
use super::signature::signature;
use crate::error::{Result, SortfsError, WithPath};
use crate::sort::RunSource;
use crate::sys::parallel_read::FileRangeReader;

/// Outlasts a tick of a fine clock: at most 10 ms on Linux, and 16 ms on a Windows server.
const FINE_TICK: Duration = Duration::from_millis(20);

/// Outlasts a tick of the coarsest clock, FAT's 2 s.
const COARSE_TICK: Duration = Duration::from_millis(2100);

/// Every coarse clock gives multiples of so many nanoseconds, and a fine one hardly ever does.
const ROUND_TIME: i64 = 10_000_000;

/// A file that was modified this recently may still have a writer.
const WRITER_PAUSE: Duration = Duration::from_secs(1);

/// Takes links and `..` out of an absolute path, without looking into the mount at `mountpoint`.
/// The path need not exist. `None` if it ends up in the mount, or its links loop.
pub fn resolve_outside_mount(path: &Path, mountpoint: &Path) -> Option<PathBuf> {
    let is_inside = |path: &Path| path.starts_with(mountpoint);
    crate::sys::path::resolve(path, is_inside).filter(|path| !is_inside(path))
}

/// A regular file outside the mount, as it was when it was looked at.
#[derive(Clone, Debug)]
pub struct LinkTarget {
    /// The file's path, which holds no links.
    pub path: PathBuf,
    /// The length in bytes.
    pub size: u64,
    /// The time at which the contents changed, in nanoseconds.
    pub modified: i64,
    /// Whether the file could still change without a change of its times.
    pub is_racy: bool,
    changed: i64,
    device: u64,
    inode: u64,
}

/// How a link's target differs from an earlier look at it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TargetChange {
    /// The size and the times are the same.
    Unchanged,
    /// The same file is longer. Its earlier bytes may or may not be the same.
    Grown,
    /// Anything else.
    Rewritten,
}

impl LinkTarget {
    /// The file that the link at `link` names by `target`, or else what is wrong with the link.
    pub fn find(link: &Path, target: &Path, mountpoint: &Path) -> Result<Self, String> {
        let named = target.display();
        let absolute = mountpoint.join(link).with_file_name(target);
        let Some(path) = resolve_outside_mount(&absolute, mountpoint) else {
            return Err(format!(
                "it links to {named}, which is inside the mount or a loop of links; link to a file \
                 outside, or name files of the mount with `inputs` in a manifest"
            ));
        };
        let metadata = path.symlink_metadata().map_err(|error| {
            format!(
                "it links to {named}, which cannot be read: {error}; link to an existing file by \
                 its full path"
            )
        })?;
        let kind = match metadata.file_type() {
            kind if kind.is_file() => return Ok(Self::from_metadata(path, &metadata)),
            kind if kind.is_dir() => "a directory; link to the files in it",
            kind if kind.is_fifo() => "a FIFO; copy its data into the mount instead",
            _ => "a device or socket; copy its data into the mount instead",
        };
        Err(format!("it links to {named}, which is {kind}"))
    }

    fn from_metadata(path: PathBuf, metadata: &Metadata) -> Self {
        let nanoseconds =
            |seconds: i64, nanos: i64| seconds.saturating_mul(1_000_000_000).saturating_add(nanos);
        let modified = nanoseconds(metadata.mtime(), metadata.mtime_nsec());
        let changed = nanoseconds(metadata.ctime(), metadata.ctime_nsec());
        let is_racy = |time: i64| time % ROUND_TIME == 0 && distance_from_now(time) < COARSE_TICK;
        Self {
            path,
            size: metadata.len(),
            modified,
            is_racy: is_racy(modified) || is_racy(changed),
            changed,
            device: metadata.dev(),
            inode: metadata.ino(),
        }
    }

    /// A number that tells this file from others, whatever it holds.
    pub fn identity(&self) -> u64 {
        signature((&self.path, self.device, self.inode))
    }

    /// A number that changes with the file's contents, unless the file is racy.
    pub fn stamp(&self) -> u64 {
        signature((self.identity(), self.size, self.modified, self.changed))
    }

    /// Whether the file was modified so recently that it may still have a writer.
    pub fn may_have_writer(&self) -> bool {
        let pause = if self.is_racy { COARSE_TICK } else { WRITER_PAUSE };
        distance_from_now(self.modified) < pause
    }

    /// Whether the path now leads to another file, or another version of this one.
    pub fn is_outdated(&self) -> bool {
        let Ok(metadata) = self.path.symlink_metadata() else { return true };
        Self::from_metadata(self.path.clone(), &metadata).stamp() != self.stamp()
    }

    fn change_since(&self, earlier: &Self) -> TargetChange {
        if self.stamp() == earlier.stamp() {
            TargetChange::Unchanged
        } else if self.identity() == earlier.identity() && self.size > earlier.size {
            TargetChange::Grown
        } else {
            TargetChange::Rewritten
        }
    }

    /// Whether every user may read the file.
    pub fn is_public(&self) -> bool {
        let allows =
            |path: &Path, bit| path.metadata().is_ok_and(|metadata| metadata.mode() & bit != 0);
        let mut directories = self.path.ancestors().skip(1);
        allows(&self.path, libc::S_IROTH)
            && directories.all(|directory| allows(directory, libc::S_IXOTH))
    }

    fn open_file(&self) -> Result<File> {
        // The path may have become a FIFO or a link since it was looked at.
        let flags = libc::O_NONBLOCK | libc::O_NOFOLLOW;
        File::options().read(true).custom_flags(flags).open(&self.path).at(&self.path)
    }

    /// Opens the file with all that it has grown by. Cancelled if it has changed in another way.
    pub fn open(&self) -> Result<OpenTarget> {
        let file = self.open_file()?;
        let target = Self::from_metadata(self.path.clone(), &file.metadata().at(&self.path)?);
        if target.change_since(self) == TargetChange::Rewritten {
            return Err(SortfsError::Cancelled);
        }
        // From the end of this tick on, any write shows in the file's times.
        if distance_from_now(target.changed) < FINE_TICK {
            std::thread::sleep(FINE_TICK);
        }
        let opened = OpenTarget { file, target };
        opened.check_size()?;
        Ok(opened)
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

/// A link's target that is open. What was read from it counts only after [`Self::change`].
pub struct OpenTarget {
    file: File,
    target: LinkTarget,
}

impl OpenTarget {
    /// The file as it was when it was opened.
    pub fn target(&self) -> &LinkTarget {
        &self.target
    }

    /// A reader of `range`, which ends early if the file does.
    pub fn reader(&self, range: Range<u64>) -> FileRangeReader<&File> {
        FileRangeReader::new(&self.file, range)
    }

    /// How the file has changed since it was opened.
    pub fn change(&self) -> Result<TargetChange> {
        let path = &self.target.path;
        let current = LinkTarget::from_metadata(path.clone(), &self.file.metadata().at(path)?);
        Ok(current.change_since(&self.target))
    }

    /// Whether the file grows. Waits for that as long as the file may still have a writer.
    pub fn wait_for_growth(&self) -> Result<bool> {
        loop {
            let change = self.change()?;
            if change != TargetChange::Unchanged || !self.target.may_have_writer() {
                return Ok(change == TargetChange::Grown);
            }
            std::thread::sleep(FINE_TICK);
        }
    }

    /// Files such as those in `/proc` call themselves regular, but do not end where they say.
    fn check_size(&self) -> Result<()> {
        let LinkTarget { path, size, .. } = &self.target;
        let last_byte = size.saturating_sub(1);
        let end = last_byte + self.file.read_at(&mut [0; 2], last_byte).at(path)? as u64;
        if end == *size || self.change()? != TargetChange::Unchanged {
            return Ok(());
        }
        Err(SortfsError::Invalid(format!(
            "{} does not have the size that it reports; copy its data into the mount instead",
            path.display()
        )))
    }
}
