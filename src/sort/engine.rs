//! The memory and the threads that all sorts of one process share.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use crate::memory::{LeaseKind, LeaseManager, MemoryBudget, MemoryLease};
use crate::sys::machine;
use crate::sys::workers::WorkerPool;

/// The most threads that sort.
const MAX_THREADS: usize = 1024;

/// How many groups of segments are merged at once. The sorting threads do the work of each, so a
/// second only keeps the disks busy while the first is cut or finished.
const CONCURRENT_GROUPS: usize = 2;

/// Searches for keys share so much of the budget, out of the part that is never leased.
const BUDGET_PER_SEARCH_BYTE: usize = 32;

/// One memory budget, and the threads that form runs within it.
pub struct SortEngine {
    /// The memory.
    pub budget: MemoryBudget,
    /// How many threads sort, and how many merge for one reader.
    pub threads: usize,
    sorting_threads: WorkerPool,
    group_threads: WorkerPool,
    /// One slot for each segment that waits for a sorting thread or has one. A writer that ran
    /// further ahead would only push its bytes out of the cache, and touch fresh memory.
    segment_slots: Arc<LeaseManager>,
    /// The memory for the blocks in which keys are sought. It is apart from the budget's leases, so
    /// that a look-up never waits for a sort or a long read.
    search_memory: Arc<LeaseManager>,
    /// How many inputs are forming runs, and so share the memory for writing.
    run_builders: AtomicUsize,
}

impl SortEngine {
    /// An engine with `threads` sorting threads, which start when they are first needed.
    pub fn new(budget: MemoryBudget, threads: usize) -> Arc<Self> {
        let threads = threads.clamp(1, MAX_THREADS);
        Arc::new(Self {
            search_memory: LeaseManager::new(budget.bytes() / BUDGET_PER_SEARCH_BYTE),
            budget,
            threads,
            sorting_threads: WorkerPool::new("sortfs-sort", threads),
            group_threads: WorkerPool::new("sortfs-group", CONCURRENT_GROUPS),
            segment_slots: LeaseManager::new(threads + 1),
            run_builders: AtomicUsize::new(0),
        })
    }

    /// The memory that one block of each chain may take in a merge. The rest of a reader's memory
    /// is for its output and for prefetching.
    pub fn merge_block_budget(&self) -> usize {
        super::plan::merge_block_budget(self.budget.leases.capacity(LeaseKind::Reading))
    }

    /// Waits for up to `bytes` of the memory for searches. The holder must wait for no other lease.
    pub(super) fn lease_search_memory(&self, bytes: usize) -> MemoryLease {
        self.search_memory.take(LeaseKind::Writing, |_, _| bytes)
    }

    /// Queues `work` for a sorting thread. `work` must never wait for a lease.
    pub(super) fn run_on_sorting_thread(&self, work: impl FnOnce() + Send + 'static) {
        self.sorting_threads.run(move || {
            machine::prefer_long_time_slices();
            work();
        });
    }

    /// Waits until a sorting thread is free or nearly so, and then queues the sort of a segment.
    pub(super) fn sort_segment(&self, sort: impl FnOnce() + Send + 'static) {
        let slot = self.segment_slots.take(LeaseKind::Writing, |_, _| 1);
        self.run_on_sorting_thread(move || {
            sort();
            drop(slot);
        });
    }

    /// Queues the merge of a group of segments, which waits for the sorting threads and the disks.
    pub(super) fn merge_group(&self, merge: impl FnOnce() + Send + 'static) {
        self.group_threads.run(merge);
    }

    /// How many inputs are forming runs.
    pub(super) fn run_builders(&self) -> usize {
        self.run_builders.load(Relaxed)
    }

    pub(super) fn add_run_builder(&self) {
        self.run_builders.fetch_add(1, Relaxed);
    }

    pub(super) fn remove_run_builder(&self) {
        self.run_builders.fetch_sub(1, Relaxed);
    }
}
