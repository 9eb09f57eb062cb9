//! One memory budget for all files.
//!
//! Two mechanisms share it. *Leases* admit work: a writer or reader takes one for the most it may
//! need, and waits while the sum would be too great. *Buffers* are the memory itself: whatever the
//! leases are not using at the moment caches sorted runs, which are evicted as buffers are asked
//! for. So a sort slides from one pass to two a run at a time, with no switch between modes.

mod available;
mod lease;
mod pool;

use std::sync::Arc;

pub use available::default_budget;
pub use lease::{LeaseHolder, LeaseKind, LeaseManager, MemoryLease};
#[cfg(feature = "cluster")]
pub use pool::BUFFER_SLACK;
pub use pool::{BufferPool, CachedValue, Evictable, PooledBuffer, buffer_length_for};

use crate::error::{Result, SortfsError};

/// The smallest budget.
pub const MIN_BUDGET: u64 = 16 << 20;

/// The smallest budget that is accepted: [`MIN_BUDGET`], or 1 MiB if `SORTFS_TEST_SMALL_BUDGETS`
/// is set. That variable lets tests spill on little data, and is no part of the interface.
pub fn smallest_budget() -> u64 {
    if std::env::var_os("SORTFS_TEST_SMALL_BUDGETS").is_some() { 1 << 20 } else { MIN_BUDGET }
}

/// A budget, with its leases and its buffers.
pub struct MemoryBudget {
    bytes: usize,
    /// Admits work.
    pub leases: Arc<LeaseManager>,
    /// Admits the reading back of inputs. It is apart from `leases` because a re-sort reads back
    /// while it holds one of those.
    pub read_back_leases: Arc<LeaseManager>,
    /// Hands out memory.
    pub pool: Arc<BufferPool>,
}

impl MemoryBudget {
    /// A budget of `bytes`.
    pub fn new(bytes: u64) -> Result<Self> {
        if bytes < smallest_budget() {
            return Err(SortfsError::Invalid(format!(
                "a memory budget of {bytes} bytes is under the limit of 16M; give at least 16M"
            )));
        }
        Ok(Self::unchecked(bytes.min(1 << 46) as usize))
    }

    /// A budget of any size. Tests use tiny ones, to spill on little data.
    pub fn unchecked(bytes: usize) -> Self {
        // A sixteenth is left for run indexes. The rest of the gap covers rounding buffers up.
        let (leases, restoring) =
            (LeaseManager::new(bytes / 16 * 13), LeaseManager::new(bytes / 10));
        Self { bytes, leases, read_back_leases: restoring, pool: BufferPool::new(bytes / 16 * 15) }
    }

    /// The whole budget.
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// The length of the longest record. Offsets within a run have 32 bits.
    pub fn record_limit(&self) -> usize {
        (self.bytes / 8).min(1 << 30)
    }
}
