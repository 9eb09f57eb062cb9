//! One stripe: a single sparse file of blocks, its free space, and its I/O queue.
//!
//! The file is opened on first use and again after each failure, so a disk that was missing is
//! back as soon as it is mounted. While blocks are known to be on it, it is never created anew.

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
use crate::error::{Result, SortfsError, WithPath, contain};
use crate::sys::storage::{self, OpenMode, PAGE, PageCaching, Storage, StorageFile};
use crate::sys::workers::WorkerPool;

/// Transfers in flight on one disk: enough that it never idles between two.
const QUEUE_DEPTH: usize = 3;

/// How long a stripe that failed a write is left out, if there are others.
const WRITE_BACKOFF: Duration = Duration::from_secs(1);

/// The room that blocks leave for a catalog on the same filesystem.
const CATALOG_RESERVE: u64 = 2 << 20;

/// A stripe's number in its store.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct StripeId(pub u32);

/// A directory on one disk that holds blocks.
pub struct Stripe {
    /// Its number.
    pub id: StripeId,
    directory: PathBuf,
    /// The name of the file, or none for a file that goes with the process.
    name: Option<String>,
    storage: Arc<dyn Storage>,
    file: Mutex<Option<Arc<dyn StorageFile>>>,
    space: Mutex<FreeSpaceMap>,
    dead: Mutex<Vec<Range<u64>>>,
    pub(super) queue: WorkerPool,
    last_write_failure: Mutex<Option<Instant>>,
    beside_catalog: bool,
    unsynced: AtomicBool,
    sync_failure: Mutex<Option<SortfsError>>,
    read_alignment: AtomicUsize,
    /// Bytes a second while writing, or 0 while unknown.
    speed: AtomicU64,
    written: AtomicU64,
    read: AtomicU64,
    /// Its store's lock. The writes of an abandoned sort can outlast the store, and must not land
    /// in space that the next owner takes to be free.
    _lock: Option<Arc<File>>,
}

impl Stripe {
    /// A stripe for one process, which leaves nothing behind.
    pub fn temporary(storage: Arc<dyn Storage>, id: StripeId, directory: &Path) -> Self {
        Self {
            id,
            directory: directory.into(),
            name: None,
            storage,
            file: Mutex::default(),
            space: Mutex::default(),
            dead: Mutex::default(),
            queue: WorkerPool::new("sortfs-disk", QUEUE_DEPTH),
            last_write_failure: Mutex::default(),
            beside_catalog: false,
            unsynced: AtomicBool::new(false),
            sync_failure: Mutex::default(),
            read_alignment: AtomicUsize::new(512),
            speed: AtomicU64::new(0),
            written: AtomicU64::new(0),
            read: AtomicU64::new(0),
            _lock: None,
        }
    }

    /// Makes this a stripe of the store with `lock`: its file is `name`, and the ranges `used`
    /// hold blocks.
    pub fn into_persistent(
        self,
        lock: Arc<File>,
        name: String,
        used: Vec<Range<u64>>,
        beside_catalog: bool,
    ) -> Self {
        // What an earlier process wrote may not have reached the disk.
        let unsynced = AtomicBool::new(!used.is_empty());
        let space = Mutex::new(FreeSpaceMap::with_used(used));
        Self { name: Some(name), space, beside_catalog, unsynced, _lock: Some(lock), ..self }
    }

    /// Its directory.
    pub fn directory(&self) -> &Path {
        &self.directory
    }

    /// The bytes written to it and read from it by this process, and the bytes that it holds.
    pub fn counts(&self) -> [u64; 3] {
        [self.written.load(Relaxed), self.read.load(Relaxed), self.space.lock().used()]
    }

    /// Whether its file can be opened, or else why not.
    pub fn ensure_open(&self) -> Result<()> {
        self.file().map(drop)
    }

    fn file(&self) -> Result<Arc<dyn StorageFile>> {
        let mut slot = self.file.lock();
        if let Some(file) = &*slot {
            return Ok(file.clone());
        }
        let directory = &self.directory;
        let file = match &self.name {
            None => self
                .storage
                .open(directory, OpenMode::Nameless, PageCaching::Direct)
                .at(directory)?,
            Some(name) if self.space.lock().used() > 0 => {
                let path = directory.join(name);
                self.storage.open(&path, OpenMode::Existing, PageCaching::Direct).map_err(
                    |error| {
                        let path = path.display();
                        SortfsError::Damaged(format!(
                            "the stripe {path} is missing: {error}; mount its disk"
                        ))
                    },
                )?
            }
            Some(name) => self.create(name).at(directory)?,
        };
        Ok(slot.insert(file).clone())
    }

    fn create(&self, name: &str) -> io::Result<Arc<dyn StorageFile>> {
        // Only the last directory is made: a missing parent is likely a disk that is not mounted.
        if let Some(parent) = self.directory.parent().filter(|_| !self.directory.is_dir()) {
            std::fs::DirBuilder::new().mode(0o700).create(&self.directory)?;
            // Were it left, the next attempt would take it to be durable.
            let undo = |_: &_| drop(std::fs::remove_dir(&self.directory));
            self.storage.sync_directory(parent).inspect_err(undo)?;
        }
        let file =
            self.storage.open(&self.directory.join(name), OpenMode::Create, PageCaching::Direct)?;
        self.storage.sync_directory(&self.directory)?;
        Ok(file)
    }

    /// Writes whole pages wherever there is room, and returns their address.
    pub(super) fn write(&self, pages: &[u8]) -> Result<u64> {
        let length = pages.len() as u64;
        let written = self.file().and_then(|file| {
            if self.beside_catalog
                && storage::capacity(&self.directory)
                    .is_ok_and(|capacity| capacity.available < length + CATALOG_RESERVE)
            {
                return Err(io::Error::from_raw_os_error(libc::ENOSPC)).at(&self.directory);
            }
            let address = self.space.lock().allocate(length);
            let start = Instant::now();
            if let Err(error) = contain(|| file.write_at(pages, address).at(&self.directory)) {
                self.release(vec![Range { start: address, end: address + length }]);
                return Err(error);
            }
            self.note_speed(length, start.elapsed());
            Ok(address)
        });
        match &written {
            Ok(_) => {
                self.unsynced.store(true, Relaxed);
                self.written.fetch_add(length, Relaxed);
            }
            Err(_) => *self.last_write_failure.lock() = Some(Instant::now()),
        }
        written
    }

    fn note_speed(&self, bytes: u64, time: Duration) {
        if bytes >= 64 << 10 {
            // The transfer may have shared the disk with the rest of the queue.
            let seen = (bytes as f64 * QUEUE_DEPTH as f64 / time.as_secs_f64().max(1e-6)) as u64;
            let old = self.speed.load(Relaxed);
            self.speed.store(if old == 0 { seen } else { old - old / 8 + seen / 8 }, Relaxed);
        }
    }

    pub(super) fn speed(&self) -> Option<u64> {
        Some(self.speed.load(Relaxed)).filter(|&speed| speed > 0)
    }

    /// Whether it has just failed a write.
    pub(super) fn is_backing_off(&self) -> bool {
        self.last_write_failure.lock().is_some_and(|since| since.elapsed() < WRITE_BACKOFF)
    }

    /// Reads `length` bytes at `address` to `buffer[address % PAGE..]`.
    pub(super) fn read(&self, address: u64, length: usize, buffer: &mut [u8]) -> Result<()> {
        let file = self.file()?;
        let within = address as usize % PAGE;
        loop {
            let alignment = self.read_alignment.load(Relaxed);
            let start = within - within % alignment;
            let end = (within + length).next_multiple_of(alignment);
            match file.read_at(&mut buffer[start..end], address - (within - start) as u64) {
                Ok(count) => {
                    self.read.fetch_add(count as u64, Relaxed);
                    // What a truncated file lacks fails the checksum.
                    buffer[start + count..end].fill(0);
                    return Ok(());
                }
                Err(error) if error.raw_os_error() == Some(libc::EINVAL) && alignment < PAGE => {
                    self.read_alignment.store(PAGE, Relaxed);
                }
                Err(error) => {
                    self.reopen_later();
                    return Err(error).at(&self.directory);
                }
            }
        }
    }

    /// The next use opens the file afresh, in case it has been put back or restored.
    pub(super) fn reopen_later(&self) {
        if self.name.is_some() {
            self.file.lock().take();
        }
    }

    /// Makes every finished write durable.
    ///
    /// The kernel reports a lost write to one sync only, so here a failure is final: later syncs
    /// repeat it, and never vouch for blocks that may be gone.
    pub fn sync(&self) -> Result<()> {
        let mut failure = self.sync_failure.lock();
        if failure.is_none() && self.unsynced.load(Relaxed) {
            let file = self.file()?;
            self.unsynced.store(false, Relaxed);
            *failure = contain(|| file.sync().at(&self.directory)).err();
        }
        failure.clone().map_or(Ok(()), Err)
    }

    /// Notes that a range is no longer needed. In a store it stays untouched until it is passed to
    /// [`Self::release`], since a power cut could bring back a catalog that names it.
    pub(super) fn retire(&self, ranges: Vec<Range<u64>>) {
        match self.name {
            Some(_) => self.dead.lock().extend(ranges),
            // Punching at exit would only delay the close that frees everything.
            None => ranges.into_iter().for_each(|range| self.space.lock().release(range)),
        }
    }

    /// Takes the ranges that are no longer needed.
    pub fn take_dead(&self) -> Vec<Range<u64>> {
        std::mem::take(&mut self.dead.lock())
    }

    /// Frees ranges for reuse, and gives their space back to the filesystem.
    pub fn release(&self, mut ranges: Vec<Range<u64>>) {
        ranges.sort_unstable_by_key(|range| range.start);
        ranges.dedup_by(|next, run| {
            let adjacent = run.end == next.start;
            run.end = if adjacent { next.end } else { run.end };
            adjacent
        });
        let file = self.file().ok();
        for range in ranges {
            // Where holes are not supported, the range is still reused.
            let _ = file.as_ref().map(|file| file.punch_hole(range.start, range.end - range.start));
            let mut space = self.space.lock();
            space.release(range.clone());
            if space.end() < range.end {
                let _ = file.as_ref().map(|file| file.resize(space.end()));
            }
            self.last_write_failure.lock().take();
        }
    }

    /// Gives back the space of blocks that no catalog entry names. An empty file is removed.
    pub fn trim_free_space(&self) {
        let (gaps, end) = {
            let space = self.space.lock();
            (space.gaps().collect::<Vec<_>>(), space.end())
        };
        match &self.name {
            Some(name) if end == 0 => {
                self.file.lock().take();
                self.unsynced.store(false, Relaxed);
                let _ = self.storage.remove(&self.directory.join(name));
            }
            _ => {
                let Ok(file) = self.file() else { return };
                gaps.iter().for_each(|gap| drop(file.punch_hole(gap.start, gap.end - gap.start)));
                if file.size().is_ok_and(|size| size > end) {
                    let _ = file.resize(end);
                }
            }
        }
    }
}
