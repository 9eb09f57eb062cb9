//! The sort engine. It knows records only as bytes, and keys only as bytes that compare.
//!
//! A [`Former`] turns arriving bytes into [`Run`]s. Runs that follow one another in order make a
//! [`Chain`], and chains a [`Merge`], through as many passes as their number needs. A merge is
//! read from end to end, or as an [`Output`] at any offset.

mod batch;
mod bytes;
mod chain;
pub mod deal;
pub mod form;
mod index;
pub mod kernels;
mod merge;
mod order;
mod output;
pub mod passes;
pub mod permutation;
pub mod plan;
mod run;
pub mod splitters;
#[cfg(test)]
mod tests;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed};

pub use batch::Tally;
pub use chain::Chain;
pub use form::{Body, Formed, Former, Purpose, Selection, Stop};
pub use index::{Fence, Index};
#[cfg(feature = "cluster")]
pub use merge::Merge;
pub use output::{Output, Reader};
pub use run::{Home, Run, Source};

use crate::error::{Error, Result};
use crate::memory::{Budget, Leases};
use crate::stripe::Placement;
use crate::sys::workers::Workers;

/// The memory and the threads that all sorts of a process share.
pub struct Engine {
    /// The memory.
    pub budget: Budget,
    /// How many threads sort, and how many merge for one reader.
    pub threads: usize,
    workers: Workers,
    /// A place for each segment that waits for a worker or has one. A writer that ran further
    /// ahead would only push its bytes out of the cache, and touch fresh memory.
    queue: Arc<Leases>,
    /// How many inputs are forming runs.
    writers: AtomicUsize,
}

impl Engine {
    /// An engine with `threads` threads.
    pub fn new(budget: Budget, threads: usize) -> Arc<Self> {
        let threads = threads.clamp(1, 1024);
        let workers = Workers::new("sortfs-sort", threads);
        Arc::new(Self {
            budget,
            threads,
            workers,
            queue: Leases::new(threads + 1),
            writers: AtomicUsize::new(0),
        })
    }
}

/// One sort: where it runs, and which records it keeps.
#[derive(Clone)]
pub struct Job {
    /// Runs it.
    pub engine: Arc<Engine>,
    /// Takes its runs.
    pub placement: Arc<Placement>,
    /// Keep only the first of the records with equal keys.
    pub unique: bool,
    /// Keep only the first so many records.
    pub limit: Option<u64>,
    /// How far it is.
    pub progress: Arc<Progress>,
}

/// How far a sort has come, for other threads to watch, and their means to stop it.
#[derive(Debug, Default)]
pub struct Progress {
    /// The bytes of input that were read, before decompression.
    pub bytes: AtomicU64,
    /// The records that were sorted into runs.
    pub records: AtomicU64,
    /// The runs that were formed.
    pub runs: AtomicU64,
    /// Set to stop the sort.
    pub cancelled: AtomicBool,
}

impl Progress {
    /// Fails if the sort is to stop.
    pub fn check(&self) -> Result<()> {
        if self.cancelled.load(Relaxed) { Err(Error::Cancelled) } else { Ok(()) }
    }
}
