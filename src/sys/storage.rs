//! The interface between sortfs and the disks.
//!
//! All that must survive a crash goes through [`Storage`] and [`StorageFile`], so that tests can put
//! an error or a power cut at any single step. Only SQLite does its own I/O.

use std::fs::{self, File, OpenOptions};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use super::checked;

/// The alignment of memory, offsets and lengths that direct I/O accepts on any disk.
pub const PAGE: usize = 4096;

/// Which file [`Storage::open`] opens, always for reading and writing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum OpenMode {
    /// A file that exists.
    Existing,
    /// A file that exists, or else a new one, private to its owner.
    Create,
    /// A new file in the given directory, which has no name and so cannot be left behind.
    Nameless,
}

/// Whether transfers go through the page cache.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PageCaching {
    /// Transfers use the cache.
    Cached,
    /// Transfers bypass the cache where the filesystem can, and must be aligned to [`PAGE`].
    Direct,
}

/// Where files live.
pub trait Storage: Send + Sync {
    /// Opens a file.
    fn open(
        &self,
        path: &Path,
        mode: OpenMode,
        caching: PageCaching,
    ) -> io::Result<Arc<dyn StorageFile>>;
    /// Removes a file.
    fn remove(&self, path: &Path) -> io::Result<()>;
    /// Makes the names in a directory durable.
    fn sync_directory(&self, path: &Path) -> io::Result<()>;
    /// The capacity of the filesystem that holds `path`.
    fn capacity(&self, path: &Path) -> io::Result<DiskCapacity> {
        capacity(path)
    }
    /// Precedes each commit of a database that does its own I/O.
    fn before_commit(&self) -> io::Result<()> {
        Ok(())
    }
    /// Changes whenever unsynced writes may have been lost. `None` if that cannot be known.
    fn boot_id(&self) -> Option<String> {
        fs::read_to_string("/proc/sys/kernel/random/boot_id").ok()
    }
}

/// An open file.
pub trait StorageFile: Send + Sync {
    /// Fills `buffer`, unless the file ends first, and returns the count of bytes read.
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize>;
    /// Writes all of `data`.
    fn write_at(&self, data: &[u8], offset: u64) -> io::Result<()>;
    /// Makes the contents and the length durable.
    fn sync(&self) -> io::Result<()>;
    /// The length.
    fn size(&self) -> io::Result<u64>;
    /// Truncates or extends.
    fn resize(&self, size: u64) -> io::Result<()>;
    /// Gives a range back to the filesystem.
    fn punch_hole(&self, offset: u64, length: u64) -> io::Result<()>;
    /// For a file that is open for direct I/O, the same file with cached transfers, if the two can
    /// safely be mixed. A sync of either covers both.
    fn reopen_cached(&self) -> Option<Arc<dyn StorageFile>> {
        None
    }
    /// Asks the kernel to drop those of the file's pages from its cache that are on the disk.
    fn drop_clean_pages(&self) {}
}

/// The machine's own filesystems.
pub struct SystemStorage;

impl Storage for SystemStorage {
    fn open(
        &self,
        path: &Path,
        mode: OpenMode,
        caching: PageCaching,
    ) -> io::Result<Arc<dyn StorageFile>> {
        let file = match mode {
            OpenMode::Nameless => create_nameless(path)?,
            _ => private_options()
                .create(mode == OpenMode::Create)
                .custom_flags(libc::O_NOFOLLOW)
                .open(path)?,
        };
        if caching == PageCaching::Direct {
            // A filesystem without direct I/O refuses this, and the file stays cached.
            // SAFETY: the descriptor is open, and the call takes no pointer.
            unsafe { libc::fcntl(file.as_raw_fd(), libc::F_SETFL, libc::O_DIRECT) };
        }
        Ok(Arc::new(file))
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        fs::remove_file(path)
    }

    fn sync_directory(&self, path: &Path) -> io::Result<()> {
        File::open(path)?.sync_all()
    }
}

fn private_options() -> OpenOptions {
    let mut options = File::options();
    options.read(true).write(true).mode(0o600);
    options
}

/// A new file in `directory` that goes when it is closed. Where the filesystem lacks `O_TMPFILE`,
/// the file has a name for a moment.
pub fn create_nameless(directory: &Path) -> io::Result<File> {
    static COUNT: AtomicU64 = AtomicU64::new(0);
    private_options().custom_flags(libc::O_TMPFILE).open(directory).or_else(|_| {
        let count = COUNT.fetch_add(1, Ordering::Relaxed);
        let path = directory.join(format!(".sortfs-{}-{count}", std::process::id()));
        let file = private_options().create_new(true).open(&path)?;
        fs::remove_file(&path)?;
        Ok(file)
    })
}

impl StorageFile for File {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        let mut done = 0;
        while done < buffer.len() {
            match FileExt::read_at(self, &mut buffer[done..], offset + done as u64) {
                Ok(0) => break,
                Ok(count) => done += count,
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        Ok(done)
    }

    fn write_at(&self, data: &[u8], offset: u64) -> io::Result<()> {
        self.write_all_at(data, offset)
    }

    fn sync(&self) -> io::Result<()> {
        self.sync_data()
    }

    fn size(&self) -> io::Result<u64> {
        Ok(self.metadata()?.len())
    }

    fn resize(&self, size: u64) -> io::Result<()> {
        self.set_len(size)
    }

    fn punch_hole(&self, offset: u64, length: u64) -> io::Result<()> {
        let mode = libc::FALLOC_FL_PUNCH_HOLE | libc::FALLOC_FL_KEEP_SIZE;
        // SAFETY: the descriptor is open, and the call takes no pointer.
        checked(unsafe { libc::fallocate(self.as_raw_fd(), mode, offset as i64, length as i64) })
    }

    fn reopen_cached(&self) -> Option<Arc<dyn StorageFile>> {
        if !can_mix_direct_and_cached(self) {
            return None;
        }
        // The file may have no name, and a duplicate would share the flag for direct I/O.
        let cached = private_options().open(format!("/proc/self/fd/{}", self.as_raw_fd())).ok()?;
        // Read-ahead could bring in pages that a direct write is changing.
        advise(&cached, libc::POSIX_FADV_RANDOM).then(|| Arc::new(cached) as _)
    }

    fn drop_clean_pages(&self) {
        advise(self, libc::POSIX_FADV_DONTNEED);
    }
}

/// Gives the kernel advice about all of `file`, and returns whether it was taken.
fn advise(file: &File, advice: libc::c_int) -> bool {
    // SAFETY: the descriptor is open, and the call takes no pointer.
    unsafe { libc::posix_fadvise(file.as_raw_fd(), 0, 0, advice) == 0 }
}

/// Whether direct and cached writes to different [`PAGE`]s of `file` leave each other alone. That
/// is known of ext4 and XFS, as long as no page of memory spans two of those pages.
fn can_mix_direct_and_cached(file: &File) -> bool {
    let mut stats = std::mem::MaybeUninit::<libc::statfs>::uninit();
    // SAFETY: the descriptor is open, and `stats` has room for the result.
    if unsafe { libc::fstatfs(file.as_raw_fd(), stats.as_mut_ptr()) } != 0 {
        return false;
    }
    // SAFETY: the call succeeded, so it filled `stats`.
    let stats = unsafe { stats.assume_init() };
    // SAFETY: the call takes no pointer.
    let memory_page = unsafe { libc::sysconf(libc::_SC_PAGESIZE) };
    let is_known = [libc::EXT4_SUPER_MAGIC, libc::XFS_SUPER_MAGIC]
        .map(|it| it as u64)
        .contains(&(stats.f_type as u64));
    is_known && memory_page as usize == PAGE && stats.f_bsize as usize <= PAGE
}

/// The size of a filesystem, in bytes.
#[derive(Clone, Copy, Debug, Default)]
pub struct DiskCapacity {
    /// The whole size, or 0 if the filesystem has none.
    pub total: u64,
    /// What an ordinary user can still fill.
    pub available: u64,
}

/// The capacity of the filesystem that holds `path`.
pub fn capacity(path: &Path) -> io::Result<DiskCapacity> {
    let path = std::ffi::CString::new(path.as_os_str().as_encoded_bytes())?;
    let mut stats = std::mem::MaybeUninit::<libc::statvfs>::uninit();
    // SAFETY: the path ends in a NUL, and `stats` has room for the result.
    checked(unsafe { libc::statvfs(path.as_ptr(), stats.as_mut_ptr()) })?;
    // SAFETY: the call succeeded, so it filled `stats`.
    let stats = unsafe { stats.assume_init() };
    Ok(DiskCapacity {
        total: stats.f_blocks * stats.f_frsize,
        available: stats.f_bavail * stats.f_frsize,
    })
}

/// If `errno` means that there is no room in `directory`, names the directory for a message. A
/// limit other than the disk's size is named too, since `df` does not show it.
pub fn describe_full(directory: &Path, errno: i32) -> Option<String> {
    let limit = match errno {
        libc::ENOSPC => "",
        libc::EDQUOT => " (disk quota exceeded)",
        libc::EFBIG => " (file size limit reached)",
        _ => return None,
    };
    Some(format!("{}{limit}", directory.display()))
}

/// The errno behind the latest I/O error of `connection`, which rusqlite does not pass on.
pub fn sqlite_errno(connection: &rusqlite::Connection) -> i32 {
    // SAFETY: the handle is valid while the connection is borrowed, and the call only reads it.
    unsafe { rusqlite::ffi::sqlite3_system_errno(connection.handle()) }
}
