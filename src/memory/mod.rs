//! One memory budget for all files and all sorts of a process.
//!
//! Work must never run out of memory halfway, yet memory that no work is using should cache sorted
//! runs. So the budget is counted twice:
//!
//! - A [`MemoryLease`] is a promise. A writer or a reader takes one for the most that it may need,
//!   and waits while the promises would add up to too much. This is the only place that waits.
//! - A [`PooledBuffer`] is the memory itself. Whatever the buffers in use leave free caches runs,
//!   and a request for a buffer evicts runs until it fits.
//!
//! A sort therefore slides from one pass to two a run at a time, with no switch between modes. The
//! cost is that nothing ties a buffer to a lease: each holder must keep within what it has leased.

mod available;
mod budget;
mod cache;
mod lease;
mod mapping;
mod pool;
mod process_limits;

pub use available::default_budget;
#[cfg(feature = "cluster")]
pub use budget::MIN_BUDGET;
pub use budget::{MemoryBudget, smallest_budget};
pub use cache::{CachedValue, Evictable};
pub use lease::{LeaseHolder, LeaseKind, LeaseManager, MemoryLease};
pub use pool::{BUFFER_SLACK, BufferPool, HeapCharge, PooledBuffer, buffer_length_for};
pub use process_limits::Allotment;
