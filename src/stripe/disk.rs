//! One stripe: a single sparse file of blocks, its free space, and its I/O queue.
//!
//! The file is opened on first use and again after each failure, so a disk that was missing is
//! back as soon as it is mounted. While blocks are known to be on it, it is never created anew.
//!
//! Freed ranges go back to the filesystem as holes. Where holes cannot be punched, the ranges keep
//! their disk space and take new blocks even when the disk is full.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::free_space::FreeSpaceMap;
use super::page_cache::AdaptiveFile;
use super::speed::WriteMeter;
use crate::error::{Result, SortfsError, WithPath, contain};
use crate::sys::storage::{DiskCapacity, OpenMode, PAGE, PageCaching, Storage, StorageFile};
use crate::sys::workers::WorkerPool;

/// Transfers in flight on one disk: enough that it never idles between two.
const QUEUE_DEPTH: usize = 3;

/// How long a stripe that failed a write is left out, if there are others.
const WRITE_BACKOFF: Duration = Duration::from_secs(1);

/// The room that blocks leave for a catalog on the same filesystem.
const CATALOG_RESERVE_BYTES: u64 = 2 << 20;

/// The alignment of direct reads that most disks accept. Others need a whole page.
const SECTOR_BYTES: usize = 512;

/// A stripe's number in its store.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct StripeId(pub u32);

/// What a stripe knows of the store that it belongs to.
pub struct StripeOwner {
    /// The name of the store's file in the stripe's directory.
    pub file_name: String,
    /// Whether blocks on this stripe take space that the catalog needs too.
    pub shares_disk_with_catalog: bool,
    /// The writes of an abandoned sort can outlast the store. They keep it locked, so that they do
    /// not land in space which the next process takes to be free.
    pub _store_lock: Arc<File>,
}

/// The figures of one stripe, in bytes.
#[derive(Clone, Copy, Debug)]
pub struct StripeCounts {
    /// Written by this process.
    pub written: u64,
    /// Read by this process.
    pub read: u64,
    /// Taken by blocks now.
    pub stored: u64,
}

/// A directory on one disk that holds blocks.
pub struct Stripe {
    /// The stripe's number.
    pub id: StripeId,
    directory: PathBuf,
    storage: Arc<dyn Storage>,
    file: Mutex<Option<Arc<dyn StorageFile>>>,
    space: Mutex<FreeSpaceMap>,
    /// Ranges that are retired, and not yet free.
    dead: Mutex<Vec<Range<u64>>>,
    /// Whether the latest attempt to punch a hole failed.
    gaps_keep_their_space: AtomicBool,
    queue: WorkerPool,
    last_write_failure: Mutex<Option<Instant>>,
    has_unsynced_writes: AtomicBool,
    sync_failure: Mutex<Option<SortfsError>>,
    read_alignment: AtomicUsize,
    write_meter: WriteMeter,
    bytes_written: AtomicU64,
    bytes_read: AtomicU64,
    /// Absent for a stripe whose file has no name, and goes with the process.
    owner: Option<StripeOwner>,
}

impl Stripe {
    /// A stripe for one process, which leaves nothing behind.
    pub fn temporary(storage: Arc<dyn Storage>, id: StripeId, directory: &Path) -> Self {
        Self {
            id,
            directory: directory.into(),
            storage,
            file: Mutex::default(),
            space: Mutex::default(),
            dead: Mutex::default(),
            gaps_keep_their_space: AtomicBool::new(false),
            queue: WorkerPool::new("sortfs-disk", QUEUE_DEPTH),
            last_write_failure: Mutex::default(),
            has_unsynced_writes: AtomicBool::new(false),
            sync_failure: Mutex::default(),
            read_alignment: AtomicUsize::new(SECTOR_BYTES),
            write_meter: WriteMeter::default(),
            bytes_written: AtomicU64::new(0),
            bytes_read: AtomicU64::new(0),
            owner: None,
        }
    }

    /// A stripe of the store `owner`, in whose file the ranges `used` hold blocks.
    pub fn persistent(
        storage: Arc<dyn Storage>,
        id: StripeId,
        directory: &Path,
        owner: StripeOwner,
        used: Vec<Range<u64>>,
    ) -> Self {
        Self {
            // What an earlier process wrote may not have reached the disk.
            has_unsynced_writes: AtomicBool::new(!used.is_empty()),
            space: Mutex::new(FreeSpaceMap::with_used(used)),
            owner: Some(owner),
            ..Self::temporary(storage, id, directory)
        }
    }

    /// The stripe's directory.
    pub fn directory(&self) -> &Path {
        &self.directory
    }

    /// The stripe's figures.
    pub fn counts(&self) -> StripeCounts {
        StripeCounts {
            written: self.bytes_written.load(Relaxed),
            read: self.bytes_read.load(Relaxed),
            stored: self.space.lock().used(),
        }
    }

    /// The size of the stripe's filesystem, and the room for new blocks on it.
    pub fn capacity(&self) -> io::Result<DiskCapacity> {
        let mut capacity = self.storage.capacity(&self.directory)?;
        capacity.available = capacity.total.min(capacity.available + self.unreturned_bytes());
        Ok(capacity)
    }

    /// The free bytes in the file that the filesystem could not take back.
    pub(super) fn unreturned_bytes(&self) -> u64 {
        if self.gaps_keep_their_space.load(Relaxed) { self.space.lock().gap_bytes() } else { 0 }
    }

    /// Opens the stripe's file if need be, or says why it cannot be opened.
    pub fn ensure_open(&self) -> Result<()> {
        self.file().map(drop)
    }

    fn file(&self) -> Result<Arc<dyn StorageFile>> {
        let mut slot = self.file.lock();
        if let Some(file) = &*slot {
            return Ok(file.clone());
        }
        let directory = &self.directory;
        let holds_blocks = self.space.lock().used() > 0;
        let file = match &self.owner {
            None => self.open(directory, OpenMode::Nameless).at(directory)?,
            Some(owner) if holds_blocks => {
                let path = directory.join(&owner.file_name);
                self.open(&path, OpenMode::Existing).map_err(|error| {
                    let path = path.display();
                    let message = format!("the stripe {path} is missing: {error}; mount its disk");
                    SortfsError::Damaged(message)
                })?
            }
            Some(owner) => self.create(&owner.file_name).at(directory)?,
        };
        Ok(slot.insert(file).clone())
    }

    fn open(&self, path: &Path, mode: OpenMode) -> io::Result<Arc<dyn StorageFile>> {
        self.storage.open(path, mode, PageCaching::Direct).map(AdaptiveFile::wrap)
    }

    fn create(&self, file_name: &str) -> io::Result<Arc<dyn StorageFile>> {
        // Only the last directory is made: a missing parent is likely a disk that is not mounted.
        if let Some(parent) = self.directory.parent().filter(|_| !self.directory.is_dir()) {
            std::fs::DirBuilder::new().mode(0o700).create(&self.directory)?;
            if let Err(error) = self.storage.sync_directory(parent) {
                // If the directory stayed, the next attempt would take it to be durable.
                let _ = std::fs::remove_dir(&self.directory);
                return Err(error);
            }
        }
        let file = self.open(&self.directory.join(file_name), OpenMode::Create)?;
        self.storage.sync_directory(&self.directory)?;
        Ok(file)
    }

    /// Runs `transfer` on one of the stripe's threads, in its turn.
    pub(super) fn enqueue(&self, transfer: impl FnOnce() + Send + 'static) {
        self.queue.run(transfer);
    }

    /// Writes whole pages wherever there is room, and returns their address.
    pub(super) fn write(&self, pages: &[u8]) -> Result<u64> {
        let written = self.allocate_and_write(pages);
        if written.is_ok() {
            self.has_unsynced_writes.store(true, Relaxed);
            self.bytes_written.fetch_add(pages.len() as u64, Relaxed);
        } else {
            *self.last_write_failure.lock() = Some(Instant::now());
        }
        written
    }

    fn allocate_and_write(&self, pages: &[u8]) -> Result<u64> {
        let file = self.file()?;
        let length = pages.len() as u64;
        let address = self.allocate(length)?;
        let _timed = self.write_meter.time(pages.len());
        if let Err(error) = contain(|| file.write_at(pages, address).at(&self.directory)) {
            // A part may have been written, and takes space.
            self.release(vec![Range { start: address, end: address + length }]);
            return Err(error);
        }
        Ok(address)
    }

    /// Takes `length` bytes of the file, unless they would need the catalog's part of the disk.
    fn allocate(&self, length: u64) -> Result<u64> {
        let disk_has_room = self.leaves_room_for_catalog(length);
        let mut space = self.space.lock();
        let needs_no_disk_space = self.gaps_keep_their_space.load(Relaxed) && space.has_gap(length);
        if !disk_has_room && !needs_no_disk_space {
            return Err(io::Error::from_raw_os_error(libc::ENOSPC)).at(&self.directory);
        }
        Ok(space.allocate(length))
    }

    fn leaves_room_for_catalog(&self, length: u64) -> bool {
        if !self.owner.as_ref().is_some_and(|owner| owner.shares_disk_with_catalog) {
            return true;
        }
        // A filesystem that has no size, such as ramfs, reports 0 for everything.
        let capacity = self.storage.capacity(&self.directory).ok().filter(|disk| disk.total > 0);
        capacity.is_none_or(|disk| disk.available >= length + CATALOG_RESERVE_BYTES)
    }

    /// The bytes a second while writing, once that is known.
    pub(super) fn speed(&self) -> Option<u64> {
        self.write_meter.speed()
    }

    /// Whether the stripe has just failed a write.
    pub(super) fn is_backing_off(&self) -> bool {
        self.last_write_failure.lock().is_some_and(|time| time.elapsed() < WRITE_BACKOFF)
    }

    /// Reads `length` bytes at `address` to `buffer[address % PAGE..]`. That offset keeps the
    /// buffer aligned like the file, as direct I/O needs.
    pub(super) fn read(&self, address: u64, length: usize, buffer: &mut [u8]) -> Result<()> {
        let file = self.file()?;
        let offset_in_page = address as usize % PAGE;
        let page_address = address - offset_in_page as u64;
        loop {
            let alignment = self.read_alignment.load(Relaxed);
            let start = offset_in_page - offset_in_page % alignment;
            let end = (offset_in_page + length).next_multiple_of(alignment);
            match file.read_at(&mut buffer[start..end], page_address + start as u64) {
                Ok(count) => {
                    self.bytes_read.fetch_add(count as u64, Relaxed);
                    // What a truncated file lacks then fails its checksum.
                    buffer[start + count..end].fill(0);
                    return Ok(());
                }
                Err(error) if error.raw_os_error() == Some(libc::EINVAL) && alignment < PAGE => {
                    log::debug!("{} needs reads of whole pages", self.directory.display());
                    self.read_alignment.store(PAGE, Relaxed);
                }
                Err(error) => {
                    self.reopen_later();
                    return Err(error).at(&self.directory);
                }
            }
        }
    }

    /// Has the next use open the file afresh, in case it has been put back or restored.
    pub(super) fn reopen_later(&self) {
        // Closing a nameless file would delete it.
        if self.owner.is_some() {
            self.file.lock().take();
        }
    }

    /// Makes every finished write durable.
    ///
    /// The kernel reports a lost write to one sync only, so here a failure is final: later syncs
    /// repeat it, and never vouch for blocks that may be gone.
    pub fn sync(&self) -> Result<()> {
        let mut failure = self.sync_failure.lock();
        if failure.is_none() && self.has_unsynced_writes.load(Relaxed) {
            let file = self.file()?;
            // Cleared first, so that a write which finishes during the sync sets it again.
            self.has_unsynced_writes.store(false, Relaxed);
            *failure = contain(|| file.sync().at(&self.directory)).err();
        }
        failure.clone().map_or(Ok(()), Err)
    }

    /// Notes that `range` is no longer needed. In a store it stays untouched until it is passed to
    /// [`Self::release`], since a power cut could bring back a catalog that names it.
    pub(super) fn retire(&self, range: Range<u64>) {
        match self.owner {
            Some(_) => self.dead.lock().push(range),
            // Punching holes at exit would only delay the close that frees everything.
            None => self.space.lock().release(range),
        }
    }

    /// Takes the ranges that were retired since the last call.
    pub fn take_dead(&self) -> Vec<Range<u64>> {
        std::mem::take(&mut self.dead.lock())
    }

    /// Frees `ranges` for reuse, and gives their space back to the filesystem.
    pub fn release(&self, ranges: Vec<Range<u64>>) {
        let file = self.file().ok();
        for range in join_adjacent(ranges) {
            // Before the range is free, or the hole could swallow a new block.
            if let Some(file) = &file {
                self.punch_hole(&**file, &range);
            }
            let mut space = self.space.lock();
            space.release(range.clone());
            if let Some(file) = file.as_ref().filter(|_| space.end() < range.end) {
                let _ = file.resize(space.end());
            }
            self.last_write_failure.lock().take();
        }
    }

    /// Gives back all space that holds no block, and removes an empty file. Nothing may be writing.
    pub fn trim_free_space(&self) {
        let space = self.space.lock();
        let gaps: Vec<_> = space.gaps().collect();
        let end = space.end();
        drop(space);
        if let Some(owner) = self.owner.as_ref().filter(|_| end == 0) {
            self.file.lock().take();
            self.has_unsynced_writes.store(false, Relaxed);
            let _ = self.storage.remove(&self.directory.join(&owner.file_name));
            return;
        }
        let Ok(file) = self.file() else { return };
        for gap in &gaps {
            self.punch_hole(&*file, gap);
        }
        if file.size().is_ok_and(|size| size > end) {
            let _ = file.resize(end);
        }
    }

    fn punch_hole(&self, file: &dyn StorageFile, range: &Range<u64>) {
        let punched = file.punch_hole(range.start, range.end - range.start);
        let failed_before = self.gaps_keep_their_space.swap(punched.is_err(), Relaxed);
        if let Err(error) = punched
            && !failed_before
        {
            let directory = self.directory.display();
            log::info!("{directory} takes no holes, so freed space is kept for reuse: {error}");
        }
    }
}

/// The same bytes in as few ranges as can be, in order.
fn join_adjacent(mut ranges: Vec<Range<u64>>) -> Vec<Range<u64>> {
    ranges.sort_unstable_by_key(|range| range.start);
    let mut joined: Vec<Range<u64>> = Vec::new();
    for range in ranges {
        match joined.last_mut() {
            Some(last) if last.end == range.start => last.end = range.end,
            _ => joined.push(range),
        }
    }
    joined
}
