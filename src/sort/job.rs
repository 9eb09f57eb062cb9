//! One sort: where it runs, which records it keeps, and how far it has come.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use super::aggregation::Aggregation;
use super::engine::SortEngine;
use crate::error::{Result, SortfsError};
use crate::stripe::StripeSet;

/// The settings of one sort that do not depend on the format of its records.
#[derive(Clone)]
pub struct SortJob {
    /// The memory and threads that the sort runs on.
    pub engine: Arc<SortEngine>,
    /// Where its runs are written.
    pub stripes: Arc<StripeSet>,
    /// What becomes of records with equal keys. With `None`, they all come out.
    pub aggregation: Option<Aggregation>,
    /// Keep only the first so many records.
    pub limit: Option<u64>,
    /// How far the sort has come.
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
