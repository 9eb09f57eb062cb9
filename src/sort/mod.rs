//! The sort engine. It knows records only as bytes, and keys only as bytes that compare.
//!
//! A [`RunBuilder`] turns arriving bytes into [`SortedRun`]s. Runs that follow one another in order make a
//! [`RunChain`], and chains a [`MultiwayMerge`], through as many passes as their number needs. A merge is
//! read from end to end, or as an [`SortedOutput`] at any offset.

mod batch;
mod chain;
mod index;
pub mod kernels;
mod merge;
mod order;
mod output;
mod padded_key;
pub mod partition;
pub mod passes;
pub mod permutation;
pub mod plan;
mod run;
pub mod run_builder;
pub mod splitters;
#[cfg(test)]
mod tests;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed};

pub use batch::BatchSize;
pub use chain::RunChain;
pub use index::{FenceKey, RunIndex};
#[cfg(feature = "cluster")]
pub use merge::MultiwayMerge;
pub use output::{OutputReader, SortedOutput};
pub use run::{RunLocation, RunSource, SortedRun};
pub use run_builder::{
    BuiltSegment, RecordFilter, RunBuilder, RunPurpose, SegmentContents, SegmentFailure,
};

use crate::error::{Result, SortfsError};
use crate::memory::{LeaseManager, MemoryBudget};
use crate::stripe::StripeSet;
use crate::sys::workers::WorkerPool;

/// The memory and the threads that all sorts of a process share.
pub struct SortEngine {
    /// The memory.
    pub budget: MemoryBudget,
    /// How many threads sort, and how many merge for one reader.
    pub threads: usize,
    workers: WorkerPool,
    /// A place for each segment that waits for a worker or has one. A writer that ran further
    /// ahead would only push its bytes out of the cache, and touch fresh memory.
    segment_slots: Arc<LeaseManager>,
    /// How many inputs are forming runs.
    run_builders: AtomicUsize,
}

impl SortEngine {
    /// An engine with `threads` threads.
    pub fn new(budget: MemoryBudget, threads: usize) -> Arc<Self> {
        let threads = threads.clamp(1, 1024);
        let workers = WorkerPool::new("sortfs-sort", threads);
        Arc::new(Self {
            budget,
            threads,
            workers,
            segment_slots: LeaseManager::new(threads + 1),
            run_builders: AtomicUsize::new(0),
        })
    }
}

/// One sort: where it runs, and which records it keeps.
#[derive(Clone)]
pub struct SortJob {
    /// Runs it.
    pub engine: Arc<SortEngine>,
    /// Takes its runs.
    pub stripes: Arc<StripeSet>,
    /// Keep only the first of the records with equal keys.
    pub unique: bool,
    /// Keep only the first so many records.
    pub limit: Option<u64>,
    /// How far it is.
    pub progress: Arc<SortProgress>,
}

/// How far a sort has come, for other threads to watch, and their means to stop it.
#[derive(Debug, Default)]
pub struct SortProgress {
    /// The bytes of input that were read, before decompression.
    pub bytes: AtomicU64,
    /// The records that were sorted into runs.
    pub records: AtomicU64,
    /// The runs that were formed.
    pub runs: AtomicU64,
    /// Set to stop the sort.
    pub cancelled: AtomicBool,
}

impl SortProgress {
    /// Fails if the sort is to stop.
    pub fn check_cancelled(&self) -> Result<()> {
        if self.cancelled.load(Relaxed) { Err(SortfsError::Cancelled) } else { Ok(()) }
    }
}
