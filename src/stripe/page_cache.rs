//! Lets the page cache take the writes that would otherwise wait for the disk.
//!
//! A direct write costs almost no processor time, and takes as long as the disk does. A write into
//! the page cache costs a copy and fresh pages, which on some virtual machines is slower than the
//! disk. So a write goes into the cache only if the disk is busy with another, and copying has
//! measured clearly faster. A file's sync covers both kinds, so no promise depends on the choice.
//!
//! What sortfs keeps in the cache is bounded, so that a huge sort does not push out everything else.

use std::collections::BTreeMap;
use std::io;
use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use parking_lot::Mutex;

use super::speed::WriteMeter;
use crate::memory::default_budget;
use crate::sys::process::thread_time;
use crate::sys::storage::StorageFile;

/// Copying takes a core from the sort, so it must be this many times as fast as the disk.
const REQUIRED_LEAD: f64 = 1.5;

/// While copying measures too slow, it is tried again after so many writes that could have used it.
const WRITES_BETWEEN_TRIALS: u32 = 16;

/// The process's share of the page cache: a quarter of the memory that was available at first.
static PROCESS_ALLOWANCE: LazyLock<Arc<CacheAllowance>> =
    LazyLock::new(|| CacheAllowance::new(default_budget() / 2));

/// How many bytes some files may have in the page cache together.
struct CacheAllowance {
    limit: u64,
    used: AtomicU64,
}

impl CacheAllowance {
    fn new(limit: u64) -> Arc<Self> {
        Arc::new(Self { limit, used: AtomicU64::new(0) })
    }

    fn has_room_for(&self, bytes: u64) -> bool {
        self.used.load(Relaxed) + bytes <= self.limit
    }
}

/// The ranges of a file that were written into the cache. They do not overlap.
struct CachedRanges {
    /// The end of each range, by its start.
    ends: BTreeMap<u64, u64>,
    allowance: Arc<CacheAllowance>,
}

impl CachedRanges {
    fn add(&mut self, range: Range<u64>) {
        self.allowance.used.fetch_add(range.end - range.start, Relaxed);
        self.ends.insert(range.start, range.end);
    }

    /// Forgets every range that overlaps `range`.
    fn remove(&mut self, range: Range<u64>) {
        while let Some((&start, &end)) = self.ends.range(..range.end).next_back()
            && end > range.start
        {
            self.ends.remove(&start);
            self.allowance.used.fetch_sub(end - start, Relaxed);
        }
    }

    fn contains(&self, range: Range<u64>) -> bool {
        self.ends.range(..=range.start).next_back().is_some_and(|(_, &end)| range.end <= end)
    }
}

impl Drop for CachedRanges {
    fn drop(&mut self) {
        self.remove(0..u64::MAX);
    }
}

/// How fast copying into the cache has been.
#[derive(Default)]
struct CopySpeed {
    /// A moving average, in bytes for each second of processor time.
    average: Option<f64>,
    writes_since_trial: u32,
}

impl CopySpeed {
    fn record(&mut self, bytes: usize, time: Duration) {
        let latest = bytes as f64 / time.as_secs_f64().max(1e-6);
        self.average = Some(self.average.map_or(latest, |average| (3.0 * average + latest) / 4.0));
    }

    /// Whether to copy the next write rather than wait for a disk of that speed.
    fn should_copy(&mut self, disk_speed: u64) -> bool {
        self.writes_since_trial = (self.writes_since_trial + 1) % WRITES_BETWEEN_TRIALS;
        let is_faster = self.average.is_none_or(|it| it > REQUIRED_LEAD * disk_speed as f64);
        is_faster || self.writes_since_trial == 0
    }
}

/// One file, open both for direct transfers and for cached ones.
///
/// The kernel keeps the two coherent, so either descriptor reads the right bytes. The ranges only
/// tell which is faster: a direct read would first wait for the cached bytes to reach the disk.
pub struct AdaptiveFile {
    direct: Arc<dyn StorageFile>,
    cached: Arc<dyn StorageFile>,
    direct_meter: WriteMeter,
    copy_speed: Mutex<CopySpeed>,
    ranges: Mutex<CachedRanges>,
}

impl AdaptiveFile {
    /// Wraps a file that is open for direct I/O, if its filesystem allows both ways at once.
    pub fn wrap(direct: Arc<dyn StorageFile>) -> Arc<dyn StorageFile> {
        match direct.reopen_cached() {
            Some(cached) => Arc::new(Self::new(direct, cached, PROCESS_ALLOWANCE.clone())),
            None => direct,
        }
    }

    fn new(
        direct: Arc<dyn StorageFile>,
        cached: Arc<dyn StorageFile>,
        allowance: Arc<CacheAllowance>,
    ) -> Self {
        Self {
            direct,
            cached,
            direct_meter: WriteMeter::default(),
            copy_speed: Mutex::default(),
            ranges: Mutex::new(CachedRanges { ends: BTreeMap::new(), allowance }),
        }
    }

    fn should_cache(&self, bytes: u64) -> bool {
        self.direct_meter.is_busy()
            && self.ranges.lock().allowance.has_room_for(bytes)
            && self.direct_meter.speed().is_some_and(|it| self.copy_speed.lock().should_copy(it))
    }
}

impl StorageFile for AdaptiveFile {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        let is_cached = self.ranges.lock().contains(offset..offset + buffer.len() as u64);
        let file = if is_cached { &self.cached } else { &self.direct };
        file.read_at(buffer, offset)
    }

    fn write_at(&self, data: &[u8], offset: u64) -> io::Result<()> {
        let range = offset..offset + data.len() as u64;
        self.ranges.lock().remove(range.clone());
        if !self.should_cache(data.len() as u64) {
            let _timed = self.direct_meter.time(data.len());
            return self.direct.write_at(data, offset);
        }
        // Processor time leaves out the wait for the file's lock, which a direct write holds.
        let began = thread_time();
        self.cached.write_at(data, offset)?;
        self.copy_speed.lock().record(data.len(), thread_time() - began);
        log::debug!("the disk is busy, so the page cache takes {} bytes at {offset}", data.len());
        self.ranges.lock().add(range);
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        self.direct.sync()?;
        // Synced pages can be dropped, which makes room for later writes.
        let mut ranges = self.ranges.lock();
        if !ranges.allowance.has_room_for(ranges.allowance.limit / 2) {
            ranges.remove(0..u64::MAX);
            drop(ranges);
            self.cached.drop_clean_pages();
        }
        Ok(())
    }

    fn size(&self) -> io::Result<u64> {
        self.direct.size()
    }

    fn resize(&self, size: u64) -> io::Result<()> {
        self.ranges.lock().remove(size..u64::MAX);
        self.direct.resize(size)
    }

    fn punch_hole(&self, offset: u64, length: u64) -> io::Result<()> {
        self.ranges.lock().remove(offset..offset + length);
        self.direct.punch_hole(offset, length)
    }
}

#[cfg(test)]
mod tests {
    use std::path::Path;

    use super::*;
    use crate::sys::storage::{OpenMode, PAGE, PageCaching, Storage, SystemStorage};
    use crate::testing::faulty::{FaultyStorage, SurvivingWrites};

    /// A file of `storage` that may cache two pages, and whose disk has been measured.
    fn adaptive_file(storage: &dyn Storage, path: &Path) -> AdaptiveFile {
        let open = |caching| storage.open(path, OpenMode::Create, caching).unwrap();
        let allowance = CacheAllowance::new(2 * PAGE as u64);
        let file =
            AdaptiveFile::new(open(PageCaching::Cached), open(PageCaching::Cached), allowance);
        drop(file.direct_meter.time(1 << 30));
        file
    }

    /// Writes page `number`, full of `byte`, while the disk is busy and copying is untried.
    fn write_while_busy(file: &AdaptiveFile, number: usize, byte: u8) {
        let _other_write = file.direct_meter.time(1 << 20);
        *file.copy_speed.lock() = CopySpeed::default();
        file.write_at(&[byte; PAGE], (number * PAGE) as u64).unwrap();
    }

    fn cached_pages(file: &AdaptiveFile) -> Vec<u64> {
        file.ranges.lock().ends.keys().map(|start| start / PAGE as u64).collect()
    }

    #[test]
    fn only_writes_that_would_wait_are_cached_and_only_within_the_allowance() {
        let directory = tempfile::tempdir().unwrap();
        let file = adaptive_file(&SystemStorage, &directory.path().join("blocks"));
        let allowance = file.ranges.lock().allowance.clone();
        file.write_at(&[0; PAGE], 0).unwrap();
        (1..4).for_each(|number| write_while_busy(&file, number, 1));
        assert_eq!(cached_pages(&file), [1, 2]);

        file.write_at(&[2; PAGE], PAGE as u64).unwrap();
        assert_eq!(cached_pages(&file), [2]);
        drop(file);
        assert_eq!(allowance.used.load(Relaxed), 0);
    }

    #[test]
    fn a_sync_makes_cached_writes_survive_a_power_cut_and_frees_the_allowance() {
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join("blocks");
        let storage = FaultyStorage::default();
        let file = adaptive_file(&storage, &path);
        storage.sync_directory(directory.path()).unwrap();
        (0..2).for_each(|number| write_while_busy(&file, number, 7));
        file.sync().unwrap();
        write_while_busy(&file, 2, 8);
        assert_eq!(cached_pages(&file), [2]);

        storage.reboot(SurvivingWrites::Synced);
        assert!(std::fs::read(path).unwrap() == [7; 2 * PAGE]);
    }

    #[test]
    fn copying_that_is_too_slow_is_only_tried_now_and_then() {
        let mut speed = CopySpeed::default();
        speed.record(1000, Duration::from_secs(1));
        let mut copies = |disk_speed| (0..32).filter(|_| speed.should_copy(disk_speed)).count();
        assert_eq!([copies(500), copies(900)], [32, 2]);
    }
}
