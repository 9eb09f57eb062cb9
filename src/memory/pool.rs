//! Page-aligned buffers, recycled by size, and the cache that fills what they leave free.
//!
//! A fresh page costs a fault and a clearing, which together take longer than sorting its records.
//! So a dropped buffer stays mapped for the next request of about its size.
//!
//! Buffers in use, free buffers and cached values share one limit. A request that would pass the
//! limit releases free buffers and evicts cached values until it fits. If nothing is left to
//! release, the request is granted all the same: only leases make work wait.

use std::cell::Cell;
use std::collections::{BTreeMap, VecDeque};
use std::ops::{Deref, DerefMut};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use parking_lot::{Mutex, MutexGuard};

use super::cache::Evictable;
use super::mapping::PageMapping;
use crate::error::{SortfsError, contain, raise};
use crate::sys::process;
use crate::sys::storage::PAGE;

/// Every buffer is at least this much longer than was asked, so that a key can be loaded, and a
/// record copied, in whole words that reach past its end.
pub const BUFFER_SLACK: usize = 128;

/// The resident memory that is allowed beside the budget: code, stacks and FUSE's buffers.
const BYTES_BESIDE_BUDGET: usize = 20 << 20;

/// The most values in each eviction queue. Each value is a few memory maps, and Linux allows a
/// process some 65,000.
const MAX_CACHED_VALUES: usize = 8192;

thread_local! {
    /// Whether this thread is within [`evict`].
    static IS_EVICTING: Cell<bool> = const { Cell::new(false) };
}

/// Evicts `victim`. If that fails, the value stays in memory, and whoever needs memory next meets
/// the same failure.
fn evict(victim: &dyn Evictable) {
    let was_evicting = IS_EVICTING.replace(true);
    let evicted = contain(|| {
        victim.evict();
        Ok(())
    });
    IS_EVICTING.set(was_evicting);
    evicted.unwrap_or_else(|error| log::warn!("a cached value stays in memory: {error}"));
}

/// Hands out buffers, and evicts cached values to keep the sum under a limit.
pub struct BufferPool {
    limit: usize,
    state: Mutex<PoolState>,
}

#[derive(Default)]
struct PoolState {
    /// The length of all buffers: in use, cached and free.
    mapped_bytes: usize,
    /// What the rest of the process holds beyond [`BYTES_BESIDE_BUDGET`]. It counts towards the
    /// limit too.
    heap_excess_bytes: usize,
    /// The sum of all [`HeapCharge`]s.
    charged_bytes: usize,
    free_bytes: usize,
    /// The free buffers by length, each list in the order of their return.
    free: BTreeMap<usize, VecDeque<FreeBuffer>>,
    /// The cached values that have a copy on disk, oldest first.
    clean: VecDeque<Weak<dyn Evictable>>,
    /// The cached values that must be written when they are evicted, oldest first.
    dirty: VecDeque<Weak<dyn Evictable>>,
    evictions: u64,
}

struct FreeBuffer {
    mapping: PageMapping,
    returned_at: Instant,
}

impl PoolState {
    /// Takes a free buffer of `length`, or up to a quarter longer.
    fn take_free(&mut self, length: usize) -> Option<PageMapping> {
        let mut fitting = self.free.range_mut(length..=length + length / 4);
        // The buffer that came back last is the likeliest to be in the processor's cache.
        let buffer = fitting.find_map(|(_, list)| list.pop_back())?;
        self.free_bytes -= buffer.mapping.length();
        Some(buffer.mapping)
    }

    /// Removes the buffer that has been free longest, if it came back by `deadline`. The caller
    /// drops the result outside the lock, since unmapping is slow.
    fn remove_oldest_free(&mut self, deadline: Instant) -> Option<PageMapping> {
        let lists = self.free.values_mut().filter(|list| !list.is_empty());
        let oldest_list = lists.min_by_key(|list| list[0].returned_at)?;
        let buffer = oldest_list.pop_front_if(|buffer| buffer.returned_at <= deadline)?;
        self.free_bytes -= buffer.mapping.length();
        self.mapped_bytes -= buffer.mapping.length();
        Some(buffer.mapping)
    }
}

impl BufferPool {
    pub(super) fn new(limit: usize) -> Arc<Self> {
        Arc::new(Self { limit, state: Mutex::default() })
    }

    /// A buffer of at least `bytes` plus [`BUFFER_SLACK`], with unspecified contents.
    ///
    /// This never waits for a lease: the caller's own has made sure that evicting the cache gives
    /// enough. An eviction may wait, for a run to be written or for its readers to let go. If the
    /// system refuses the memory even then, an error is [raised](raise).
    pub fn buffer(self: &Arc<Self>, bytes: usize) -> PooledBuffer {
        PooledBuffer { mapping: Some(self.mapping(buffer_length_for(bytes))), pool: self.clone() }
    }

    /// As [`Self::buffer`], for a value that is merely nice to have. `None` unless a quarter of the
    /// limit stays unused beside it, so that the work under way evicts nothing on its account.
    pub fn idle_buffer(self: &Arc<Self>, bytes: usize) -> Option<PooledBuffer> {
        let state = self.state.lock();
        let wanted = (bytes + self.limit / 4).saturating_sub(state.free_bytes);
        let is_idle = !self.would_pass_limit(&state, wanted);
        drop(state);
        is_idle.then(|| self.buffer(bytes))
    }

    fn mapping(&self, length: usize) -> PageMapping {
        let mut state = self.state.lock();
        loop {
            // An eviction frees buffers, so each round looks among the free ones again.
            if let Some(mapping) = state.take_free(length) {
                return mapping;
            }
            if self.would_pass_limit(&state, length) && self.release_one(&mut state) {
                continue;
            }
            // Counted first, so that other threads see the bytes while the lock is released.
            state.mapped_bytes += length;
            let error = match MutexGuard::unlocked(&mut state, || PageMapping::new(length)) {
                Ok(mapping) => return mapping,
                Err(error) => error,
            };
            state.mapped_bytes -= length;
            // The system has less to give than the budget says. The cache gives way here too.
            if !self.release_one(&mut state) {
                drop(state);
                raise(SortfsError::OutOfMemory(format!("cannot map {length} bytes: {error}")));
            }
        }
    }

    /// Offers `value` for eviction. A `dirty` value costs a write to evict, and so goes last.
    pub fn cache(&self, value: Weak<dyn Evictable>, dirty: bool) {
        let mut state = self.state.lock();
        let queue = if dirty { &mut state.dirty } else { &mut state.clean };
        queue.push_back(value);
        if queue.len() <= MAX_CACHED_VALUES {
            return;
        }
        queue.retain(|value| value.strong_count() > 0);
        // Making room for many keeps the scan above rare.
        let excess = queue.len().saturating_sub(MAX_CACHED_VALUES / 8 * 7);
        let victims: Vec<_> = queue.drain(..excess).collect();
        state.evictions += excess as u64;
        drop(state);
        log::debug!("evicting {excess} cached values to limit the number of memory maps");
        victims.iter().filter_map(Weak::upgrade).for_each(|victim| evict(&*victim));
    }

    /// Returns to the system the buffers that have been free for `age`.
    pub fn trim(&self, age: Duration) {
        let Some(deadline) = Instant::now().checked_sub(age) else { return };
        std::iter::from_fn(|| self.state.lock().remove_oldest_free(deadline)).for_each(drop);
    }

    /// Makes the cache give way to whatever else the process holds, such as run indexes and the
    /// tree. Those are many small allocations, so they are measured together as resident memory.
    pub fn shrink_to_resident_memory(&self) {
        let Some(resident) = process::resident_memory() else { return };
        let mut state = self.state.lock();
        let accounted = state.mapped_bytes + BYTES_BESIDE_BUDGET;
        state.heap_excess_bytes = resident.saturating_sub(accounted).min(self.limit);
        while self.would_pass_limit(&state, 0) && self.release_one(&mut state) {}
    }

    fn would_pass_limit(&self, state: &PoolState, more_bytes: usize) -> bool {
        // The sixteenth of the budget that the pool leaves is for what is charged.
        let charged_excess = state.charged_bytes.saturating_sub(self.limit / 15);
        // What is measured includes what is charged.
        state.mapped_bytes + state.heap_excess_bytes.max(charged_excess) + more_bytes > self.limit
    }

    /// Makes buffers and the cache give way to `bytes` on the heap, until the result is dropped.
    /// Unlike a measurement, that works in a process of which sortfs is only a part.
    pub fn charge_heap(self: &Arc<Self>, bytes: usize) -> HeapCharge {
        let mut state = self.state.lock();
        state.charged_bytes += bytes;
        while self.would_pass_limit(&state, 0) && self.release_one(&mut state) {}
        HeapCharge { pool: self.clone(), bytes }
    }

    /// Unmaps one free buffer or evicts one cached value, and releases the lock while it does.
    /// Returns false if there is neither.
    fn release_one(&self, state: &mut MutexGuard<PoolState>) -> bool {
        // A few free buffers are worth more than clean runs, since they are about to be reused.
        // None is worth the write that evicting a dirty run costs.
        let prefer_free_buffer = state.free_bytes > self.limit / 8 || state.clean.is_empty();
        if prefer_free_buffer && let Some(mapping) = state.remove_oldest_free(Instant::now()) {
            MutexGuard::unlocked(state, || drop(mapping));
            return true;
        }
        // Writing a dirty value may need a buffer, to compress into. If that evicted the next dirty
        // value, and so on, one request would write them all, each a level deeper on the stack.
        if state.clean.is_empty() && IS_EVICTING.get() {
            return false;
        }
        let kind = if state.clean.is_empty() { "dirty" } else { "clean" };
        let Some(victim) = state.clean.pop_front().or_else(|| state.dirty.pop_front()) else {
            return false;
        };
        // The owner may have dropped the value since it was queued.
        if let Some(victim) = victim.upgrade() {
            state.evictions += 1;
            let mapped_bytes = state.mapped_bytes;
            MutexGuard::unlocked(state, move || {
                log::debug!("evicting the oldest {kind} value, with {mapped_bytes} bytes mapped");
                evict(&*victim);
            });
        }
        true
    }

    /// The most that the keys of one record may take: a third of the budget, of which the pool's
    /// limit is 15/16.
    pub fn key_limit(&self) -> usize {
        (self.limit / 45 * 16).min(2 << 30)
    }

    /// The bytes in use, the cache included.
    pub fn used(&self) -> usize {
        let state = self.state.lock();
        state.mapped_bytes - state.free_bytes
    }

    /// How many values have been evicted so far.
    pub fn evictions(&self) -> u64 {
        self.state.lock().evictions
    }
}

/// Memory on the heap that counts against a pool's limit.
pub struct HeapCharge {
    pool: Arc<BufferPool>,
    bytes: usize,
}

impl Drop for HeapCharge {
    fn drop(&mut self) {
        self.pool.state.lock().charged_bytes -= self.bytes;
    }
}

/// The length of a new buffer for `bytes`. There are eight lengths in each doubling: few enough
/// that a free buffer often fits, and enough that at most an eighth is wasted.
pub fn buffer_length_for(bytes: usize) -> usize {
    let bytes = bytes + BUFFER_SLACK;
    bytes.next_multiple_of((bytes.next_power_of_two() / 16).max(PAGE))
}

/// Page-aligned memory that goes back to its pool when dropped.
pub struct PooledBuffer {
    /// `None` only while the buffer is being dropped.
    mapping: Option<PageMapping>,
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

    /// Makes room for `bytes` plus [`BUFFER_SLACK`], and keeps the first `used` bytes.
    pub fn reserve(&mut self, bytes: usize, used: usize) {
        if bytes + BUFFER_SLACK > self.len() {
            // Growing by at least a half keeps repeated calls linear in all.
            let mut larger = self.pool.buffer(bytes.max(self.len() / 2 * 3));
            larger[..used].copy_from_slice(&self[..used]);
            *self = larger;
        }
    }
}

impl Deref for PooledBuffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        self.mapping.as_ref().map_or(&[], PageMapping::bytes)
    }
}

impl DerefMut for PooledBuffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        self.mapping.as_mut().map_or(&mut [], PageMapping::bytes_mut)
    }
}

impl Drop for PooledBuffer {
    fn drop(&mut self) {
        let Some(mapping) = self.mapping.take() else { return };
        let length = mapping.length();
        let mut state = self.pool.state.lock();
        if state.mapped_bytes > self.pool.limit {
            // A request was granted over the limit, so this buffer is unmapped and not kept.
            state.mapped_bytes -= length;
        } else {
            state.free_bytes += length;
            let buffer = FreeBuffer { mapping, returned_at: Instant::now() };
            state.free.entry(length).or_default().push_back(buffer);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::error::contain;
    use crate::memory::CachedValue;

    #[test]
    fn memory_that_the_system_refuses_is_an_error_with_a_remedy() {
        let pool = BufferPool::new(1 << 20);
        let error = contain(|| Ok(pool.buffer(1 << 60).len())).unwrap_err();
        assert_eq!(error.errno(), libc::ENOMEM);
        assert!(error.to_string().contains("ulimit -v"), "{error}");
        assert_eq!(pool.used(), 0);
    }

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
        assert_eq!(pool.state.lock().mapped_bytes, 0);
    }

    /// A dirty value whose eviction needs a buffer as large as itself.
    struct CompressedOnEviction {
        pool: Arc<BufferPool>,
        buffer: Mutex<Option<PooledBuffer>>,
    }

    impl Evictable for CompressedOnEviction {
        fn evict(&self) {
            let _compressed = self.pool.buffer(300_000);
            self.buffer.lock().take();
        }
    }

    #[test]
    fn an_eviction_that_needs_a_buffer_evicts_no_further_dirty_value() {
        let pool = BufferPool::new(1 << 20);
        let values = [(); 3].map(|()| {
            let buffer = Mutex::new(Some(pool.buffer(300_000)));
            let value = Arc::new(CompressedOnEviction { pool: pool.clone(), buffer });
            pool.cache(Arc::downgrade(&value) as _, true);
            value
        });
        let _buffer = pool.buffer(300_000);
        assert_eq!(values.map(|value| value.buffer.lock().is_some()), [false, true, true]);
    }
}
