//! The size of blocks, and what they cost in memory.

use crate::memory::buffer_length_for;
use crate::sort::batch::{BOUND_BYTES, BatchSize};
use crate::sort::index::RunIndex;
use crate::stripe::{StoredBlock, StripeSet};
use crate::sys::storage::PAGE;

/// The most chains in one merge, whatever the budget. A block in memory is up to four memory maps,
/// of which a process may have some 65,000.
pub const MAX_FAN_IN: usize = 8192;

/// A block is the square root of this many times the budget.
///
/// With blocks of `b` bytes, a budget `M` merges about `M / 2b` runs of `M / 2` bytes each, and has
/// room to index about `M / 5` bytes over 45 for each block. Both limits allow the same input when
/// `b²` is some tens of times `M`.
const BLOCK_SQUARED_PER_BUDGET: usize = 36;

/// Larger blocks would only make seeks read more: a merge with room to spare reads several at once.
const LARGEST_BLOCK: usize = 256 << 10;

/// Bytes a second, below which a disk is taken to set the pace of a sort.
const SLOW_DISK: u64 = 300 << 20;

/// The records that a plan assumes before it has seen any: 100 bytes, with the key inside.
pub const TYPICAL_RECORD: BatchSize = BatchSize { bytes: 100, records: 1, key_bytes: 0 };

/// How the disks of a sort compare with its cores.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DiskClass {
    /// The disks keep up, and a seek costs them little.
    Fast,
    /// The disks set the pace. Long runs and long reads then count for more than busy cores.
    Slow,
}

impl DiskClass {
    /// The class of `stripes`, as they have measured so far.
    pub fn of(stripes: &StripeSet) -> Self {
        match stripes.slowest_speed() {
            Some(speed) if speed < SLOW_DISK => Self::Slow,
            _ => Self::Fast,
        }
    }
}

/// The size of a block in memory, with its bounds and keys, under a memory `budget`.
pub fn block_size(budget: usize) -> usize {
    budget.saturating_mul(BLOCK_SQUARED_PER_BUDGET).isqrt().min(LARGEST_BLOCK)
}

/// The memory that a block takes once it is read and keyed.
pub fn block_memory(block: BatchSize) -> usize {
    // A block need not begin on a page, but a direct read must.
    let records = buffer_length_for(block.bytes + PAGE);
    let bounds = buffer_length_for(BOUND_BYTES * (block.records + 1));
    let keys = match block.key_bytes {
        0 => 0,
        key_bytes => buffer_length_for(key_bytes - BOUND_BYTES * block.records) + bounds,
    };
    records + bounds + keys
}

/// The memory of the index of `blocks` blocks, whose fences have `fence_bytes` in all.
pub fn index_memory(blocks: usize, fence_bytes: usize) -> usize {
    blocks * (RunIndex::ENTRY_BYTES + size_of::<StoredBlock>()) + fence_bytes
}

/// How much of the `room` for readers one block of each chain may take.
pub fn merge_block_budget(room: usize) -> usize {
    room / 8 * 7
}

/// A block of typical records that takes `block_size` bytes with their bounds.
pub fn typical_block(block_size: usize) -> BatchSize {
    TYPICAL_RECORD.scaled(block_size / TYPICAL_RECORD.footprint() * TYPICAL_RECORD.bytes)
}

/// How many chains of typical blocks one merge takes in `merge_block_budget`.
pub fn fan_in(merge_block_budget: usize, block_size: usize) -> usize {
    (merge_block_budget / block_memory(typical_block(block_size))).clamp(2, MAX_FAN_IN)
}
