//! Page-aligned buffers, recycled by size, and the cache that fills what they leave free.
//!
//! A fresh page costs a fault and a clearing, which together are dearer than sorting its records.
//! So buffers go round, and large ones lie on huge pages.

use std::collections::{BTreeMap, VecDeque};
use std::ops::{Deref, DerefMut};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use memmap2::{Advice, MmapMut, MmapOptions};
use parking_lot::{Mutex, MutexGuard};

use crate::sys::process;
use crate::sys::storage::PAGE;

/// Every buffer is at least this much longer than was asked, so that a key can be loaded, and a
/// record copied, in whole words that reach past its end.
pub const BUFFER_SLACK: usize = 128;

const HUGE_PAGE: usize = 2 << 20;

/// Buffers of at least this length are [shifted](next_colour).
const COLOURED: usize = 512 << 10;

/// The memory beside the budget for code, stacks and the buffers of requests.
const OUTSIDE_ALLOWANCE: usize = 20 << 20;

/// Each cached thing is a few memory maps, of which a process may have some 65,000.
const MOST_CACHED: usize = 8192;

/// Something that holds buffers it can do without.
pub trait Evictable: Send + Sync {
    /// Lets go of them.
    fn evict(&self);
}

/// Hands out buffers, and keeps their sum under a limit.
pub struct BufferPool {
    limit: usize,
    state: Mutex<PoolState>,
}

#[derive(Default)]
struct PoolState {
    mapped: usize,
    /// What the rest of the process takes beyond its allowance, and so from the cache.
    crowding: usize,
    free_bytes: usize,
    /// By length, with the latest to come back, whose lines may still be cached, last.
    free: BTreeMap<usize, VecDeque<(Instant, PageMapping)>>,
    /// Oldest first: what has a copy on disk, and what must be written when it goes.
    clean: VecDeque<Weak<dyn Evictable>>,
    dirty: VecDeque<Weak<dyn Evictable>>,
    evictions: u64,
}

impl PoolState {
    fn reuse(&mut self, length: usize) -> Option<PageMapping> {
        let mut fitting = self.free.range_mut(length..=length + length / 4);
        let (_, pages) = fitting.find_map(|(_, list)| list.pop_back())?;
        self.free_bytes -= pages.length;
        Some(pages)
    }

    /// Gives up the free buffer that has waited longest, if it came back before `before`.
    fn discard(&mut self, before: Instant) -> Option<PageMapping> {
        let lists = self.free.values_mut().filter(|list| !list.is_empty());
        let oldest = lists.min_by_key(|list| list[0].0)?;
        let (_, pages) = oldest.pop_front_if(|(since, _)| *since <= before)?;
        self.free_bytes -= pages.length;
        self.mapped -= pages.length;
        Some(pages)
    }
}

impl BufferPool {
    pub(super) fn new(limit: usize) -> Arc<Self> {
        Arc::new(Self { limit, state: Mutex::default() })
    }

    /// A buffer of at least `bytes` plus [`BUFFER_SLACK`], with unspecified contents. It never waits for
    /// other work: the caller's lease has made sure that evicting the cache gives enough.
    pub fn buffer(self: &Arc<Self>, bytes: usize) -> PooledBuffer {
        let length = buffer_length_for(bytes);
        let pages = loop {
            let mut state = self.state.lock();
            if let Some(pages) = state.reuse(length) {
                break pages;
            }
            if self.relieve(&mut state, length) {
                continue;
            }
            state.mapped += length;
            drop(state);
            break PageMapping::map(length);
        };
        PooledBuffer { pages: Some(pages), pool: self.clone() }
    }

    /// Offers `item` for eviction. Those that are `dirty` go last.
    pub fn cache(&self, item: Weak<dyn Evictable>, dirty: bool) {
        let mut state = self.state.lock();
        let queue = if dirty { &mut state.dirty } else { &mut state.clean };
        queue.push_back(item);
        if queue.len() > MOST_CACHED {
            queue.retain(|item| item.strong_count() > 0);
            let excess = queue.len().saturating_sub(MOST_CACHED / 8 * 7);
            let victims: Vec<_> = queue.drain(..excess).collect();
            state.evictions += excess as u64;
            drop(state);
            victims.iter().filter_map(Weak::upgrade).for_each(|victim| victim.evict());
        }
    }

    /// Returns to the system the buffers that have been free for `age`.
    pub fn trim(&self, age: Duration) {
        let Some(before) = Instant::now().checked_sub(age) else { return };
        std::iter::from_fn(|| self.state.lock().discard(before)).for_each(drop);
    }

    /// Makes the cache give way to whatever else the process holds: run indexes, and the tree.
    /// Those are many small things, which are cheaper to weigh together than to count.
    pub fn shrink_to_resident_memory(&self) {
        let Some(resident) = process::resident_memory() else { return };
        let mut state = self.state.lock();
        state.crowding = resident.saturating_sub(state.mapped + OUTSIDE_ALLOWANCE).min(self.limit);
        drop(state);
        while self.relieve(&mut self.state.lock(), 0) {}
    }

    /// If `length` more bytes would pass the limit, frees or evicts one thing. Says whether it did.
    fn relieve(&self, state: &mut MutexGuard<PoolState>, length: usize) -> bool {
        if state.mapped + state.crowding + length <= self.limit {
            return false;
        }
        // Some free buffers are worth more than cached runs: they are about to be reused.
        let plenty_free = state.free_bytes > self.limit / 8 || state.clean.is_empty();
        if plenty_free && let Some(pages) = state.discard(Instant::now()) {
            MutexGuard::unlocked(state, || drop(pages));
            return true;
        }
        let Some(victim) = state.clean.pop_front().or_else(|| state.dirty.pop_front()) else {
            return false;
        };
        if let Some(victim) = victim.upgrade() {
            state.evictions += 1;
            MutexGuard::unlocked(state, move || victim.evict());
        }
        true
    }

    /// The most that the keys of one record may take: a third of the budget.
    pub fn key_limit(&self) -> usize {
        (self.limit / 45 * 16).min(2 << 30)
    }

    /// The bytes in use, the cache included.
    pub fn used(&self) -> usize {
        let state = self.state.lock();
        state.mapped - state.free_bytes
    }

    /// How many things have been evicted so far.
    pub fn evictions(&self) -> u64 {
        self.state.lock().evictions
    }
}

/// The length of a new buffer for `bytes`: one of eight sizes in each doubling.
pub fn buffer_length_for(bytes: usize) -> usize {
    let bytes = bytes + BUFFER_SLACK;
    bytes.next_multiple_of((bytes.next_power_of_two() / 16).max(PAGE))
}

struct PageMapping {
    map: MmapMut,
    start: usize,
    length: usize,
}

impl PageMapping {
    fn map(length: usize) -> Self {
        let padding = if length >= HUGE_PAGE { HUGE_PAGE } else { 0 };
        let colour = if length >= COLOURED { next_colour() } else { 0 };
        let map = MmapOptions::new().len(length + padding + colour).no_reserve_swap().map_anon();
        let map = map.unwrap_or_else(|error| panic!("cannot map {length} bytes: {error}"));
        let start = map.as_ptr().align_offset(padding.max(1));
        if padding > 0 {
            // Only advice: without huge pages all is the same, and slower.
            let _ = map.advise_range(Advice::HugePage, start, length);
        }
        Self { map, start: start + colour, length }
    }
}

/// A few pages by which to shift a buffer. A merge reads all its runs at about the same offset, and
/// at like addresses they would compete for the same few sets of the cache.
fn next_colour() -> usize {
    const COLOURS: usize = 32;
    static MADE: AtomicUsize = AtomicUsize::new(0);
    // The buffers of each segment come in one order, so a plain count would fall into step.
    let scattered = (MADE.fetch_add(1, Relaxed) as u32).wrapping_mul(0x9E37_79B1) >> 16;
    scattered as usize % COLOURS * PAGE
}

/// Page-aligned memory that goes back to its pool when dropped.
pub struct PooledBuffer {
    pages: Option<PageMapping>,
    pool: Arc<BufferPool>,
}

impl PooledBuffer {
    /// The contents as numbers.
    pub fn words<T: bytemuck::Pod>(&self) -> &[T] {
        bytemuck::cast_slice(self)
    }

    /// The contents as numbers.
    pub fn words_mut<T: bytemuck::Pod>(&mut self) -> &mut [T] {
        bytemuck::cast_slice_mut(self)
    }

    /// Makes room for `bytes` plus [`BUFFER_SLACK`], and keeps the first `used`.
    pub fn reserve(&mut self, bytes: usize, used: usize) {
        if bytes + BUFFER_SLACK > self.len() {
            let mut larger = self.pool.buffer(bytes.max(self.len() / 2 * 3));
            larger[..used].copy_from_slice(&self[..used]);
            *self = larger;
        }
    }
}

impl Deref for PooledBuffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        self.pages.as_ref().map_or(&[], |pages| &pages.map[pages.start..][..pages.length])
    }
}

impl DerefMut for PooledBuffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        self.pages.as_mut().map_or(&mut [], |pages| &mut pages.map[pages.start..][..pages.length])
    }
}

impl Drop for PooledBuffer {
    fn drop(&mut self) {
        let Some(pages) = self.pages.take() else { return };
        let mut state = self.pool.state.lock();
        if state.mapped > self.pool.limit {
            state.mapped -= pages.length;
        } else {
            state.free_bytes += pages.length;
            state.free.entry(pages.length).or_default().push_back((Instant::now(), pages));
        }
    }
}

/// A value that is in memory until it is evicted.
pub struct CachedValue<T>(Mutex<Option<Arc<T>>>);

impl<T> CachedValue<T> {
    /// A cache that holds `value`.
    pub fn new(value: Option<Arc<T>>) -> Self {
        Self(Mutex::new(value))
    }

    /// The value, if it is still there. Hold it only briefly.
    pub fn get(&self) -> Option<Arc<T>> {
        self.0.lock().clone()
    }
}

impl<T: Send + Sync> Evictable for CachedValue<T> {
    fn evict(&self) {
        let Some(value) = self.0.lock().take() else { return };
        // Its users finish within moments. Not to wait would evict more than is needed.
        let deadline = Instant::now() + Duration::from_millis(50);
        while Arc::strong_count(&value) > 1 && Instant::now() < deadline {
            std::thread::sleep(Duration::from_micros(100));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_cache_gives_way_oldest_first_and_dirty_last() {
        let pool = BufferPool::new(1 << 20);
        let items = [true, false, false].map(|dirty| {
            let item = Arc::new(CachedValue::new(Some(Arc::new(pool.buffer(300_000)))));
            pool.cache(Arc::downgrade(&item) as _, dirty);
            item
        });
        let _buffer = pool.buffer(300_000);
        assert_eq!(items.map(|item| item.get().is_some()), [true, false, true]);
        assert!(pool.used() <= 1 << 20);
    }

    #[test]
    fn free_buffers_are_reused_and_then_trimmed() {
        let pool = BufferPool::new(1 << 30);
        let address = pool.buffer(3 << 20).as_ptr();
        assert_eq!(pool.buffer(3 << 20).as_ptr(), address);
        pool.trim(Duration::ZERO);
        assert_eq!(pool.state.lock().mapped, 0);
    }
}
