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
pub use lease::{Holder, Lease, Leases, Share};
#[cfg(feature = "cluster")]
pub use pool::SLACK;
pub use pool::{Buffer, Cached, Evict, Pool, rounded};

use crate::error::{Error, Result};

/// The smallest budget.
pub const MIN_BUDGET: u64 = 16 << 20;

/// A budget, with its leases and its buffers.
pub struct Budget {
    bytes: usize,
    /// Admits work.
    pub leases: Arc<Leases>,
    /// Admits the reading back of inputs. It is apart from `leases` because a re-sort reads back
    /// while it holds one of those.
    pub restoring: Arc<Leases>,
    /// Hands out memory.
    pub pool: Arc<Pool>,
}

impl Budget {
    /// A budget of `bytes`.
    pub fn new(bytes: u64) -> Result<Self> {
        if bytes < MIN_BUDGET {
            return Err(Error::Invalid(format!(
                "a memory budget of {bytes} bytes is under the limit of 16M; give at least 16M"
            )));
        }
        Ok(Self::unchecked(bytes.min(1 << 46) as usize))
    }

    /// A budget of any size. Tests use tiny ones, to spill on little data.
    pub fn unchecked(bytes: usize) -> Self {
        // A sixteenth is left for run indexes. The rest of the gap covers rounding buffers up.
        let (leases, restoring) = (Leases::new(bytes / 16 * 13), Leases::new(bytes / 10));
        Self { bytes, leases, restoring, pool: Pool::new(bytes / 16 * 15) }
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
