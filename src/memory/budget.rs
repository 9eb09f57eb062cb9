//! How a budget is divided among leases and buffers.

use std::sync::Arc;

use super::lease::LeaseManager;
use super::pool::BufferPool;
use crate::error::{Result, SortfsError};

/// The smallest budget that users may give.
pub const MIN_BUDGET: u64 = 16 << 20;

/// Larger budgets are cut to this, so that sums and multiples of a budget cannot overflow.
const MAX_BUDGET: u64 = 1 << 46;

/// The smallest budget that is accepted: [`MIN_BUDGET`], or 1 MiB if `SORTFS_TEST_SMALL_BUDGETS`
/// is set. That variable lets tests spill on little data, and is no part of the interface.
pub fn smallest_budget() -> u64 {
    if std::env::var_os("SORTFS_TEST_SMALL_BUDGETS").is_some() { 1 << 20 } else { MIN_BUDGET }
}

/// A memory budget, with its leases and its buffers.
pub struct MemoryBudget {
    bytes: usize,
    /// Admits sorts and merges.
    pub leases: Arc<LeaseManager>,
    /// Admits the reading back of stored inputs. A re-sort reads its input back while it holds one
    /// of `leases`, and would wait for itself if both came from the same manager.
    pub read_back_leases: Arc<LeaseManager>,
    /// Hands out the memory.
    pub pool: Arc<BufferPool>,
}

impl MemoryBudget {
    /// A budget of `bytes`. Fails if that is under the [smallest](smallest_budget).
    pub fn new(bytes: u64) -> Result<Self> {
        if bytes < smallest_budget() {
            return Err(SortfsError::Invalid(format!(
                "a memory budget of {bytes} bytes is under the limit of 16M; give at least 16M"
            )));
        }
        Ok(Self::unchecked(bytes.min(MAX_BUDGET) as usize))
    }

    /// A budget of any size. Tests use tiny ones, to spill on little data.
    pub fn unchecked(bytes: usize) -> Self {
        Self {
            bytes,
            // The leases add up to less than the pool holds, because buffers are rounded up.
            leases: LeaseManager::new(bytes / 16 * 13),
            read_back_leases: LeaseManager::new(bytes / 10),
            // The last sixteenth is for run indexes, which live on the heap.
            pool: BufferPool::new(bytes / 16 * 15),
        }
    }

    /// The whole budget.
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// The length of the longest record. A merge needs several records in memory at once, and
    /// offsets within a run have 32 bits.
    pub fn record_limit(&self) -> usize {
        (self.bytes / 8).min(1 << 30)
    }
}
