//! Forecasts a whole sort, by following the functions that the sort itself follows.

use super::blocks::{self, DiskClass, TYPICAL_RECORD};
use super::formation::{FormationState, segment_bytes};
use super::merge::MergeDemand;
use crate::sort::batch::BOUND_BYTES;

/// The bytes of a typical fence.
const TYPICAL_FENCE: usize = 6;

/// How much of the memory of a group's buffers holds data, in percent. The rest is rounding.
const BUFFER_USE_PERCENT: usize = 94;

/// What a sort is expected to do, for its status.
#[derive(Clone, Copy, Debug, serde::Serialize)]
pub struct SortPlan {
    /// How often the data passes through memory.
    pub passes: u32,
    /// The length of the first runs.
    pub run_bytes: usize,
    /// The size of their blocks.
    pub block_bytes: usize,
    /// The most runs that one merge takes.
    pub fan_in: usize,
    /// The memory of one reader.
    pub merge_bytes: usize,
    /// How much of that holds merged output.
    pub window_bytes: usize,
    /// The memory of the indexes of all runs.
    pub index_bytes: usize,
}

impl SortPlan {
    /// The plan for `input` bytes of 100-byte records that arrive with no size announced, when
    /// leases may take `room` of `budget`. `block_size` overrides the planned size of blocks.
    pub fn new(
        input: u64,
        budget: usize,
        room: usize,
        threads: usize,
        block_size: Option<usize>,
        disks: DiskClass,
    ) -> Self {
        let block_bytes = block_size.unwrap_or(blocks::block_size(budget));
        let block = blocks::typical_block(block_bytes);
        let reading_room = room / 4 * 3;
        let fan_in = blocks::fan_in(blocks::merge_block_budget(reading_room), block_bytes);
        let index_of = |bytes: u64| {
            let count = bytes.div_ceil(block.bytes.max(1) as u64) as usize;
            blocks::index_memory(count, count * TYPICAL_FENCE)
        };
        let mut state = FormationState {
            budget,
            threads,
            builders: 1,
            fan_in,
            disks,
            chains: 0,
            index_memory: 0,
            bytes_before: 0,
            bytes_remaining: None,
            may_group: true,
        };
        let run_bytes = next_run_bytes(&state, room);
        while state.bytes_before < input && state.chains < fan_in {
            state.bytes_before += next_run_bytes(&state, room) as u64;
            state.index_memory = index_of(state.bytes_before);
            state.chains += 1;
        }
        let merges = input.div_ceil(state.bytes_before.max(1));
        let passes = match merges {
            _ if input <= room as u64 => 1,
            ..=1 => 2,
            _ => 3 + (merges - 1).ilog(fan_in as u64),
        };
        let demand = MergeDemand {
            chains: state.chains,
            block_memory: state.chains * blocks::block_memory(block),
            longest_block: block_bytes,
            bytes: input,
            stripes: 1,
        };
        let merge_bytes = demand.max_useful_memory(threads).min(reading_room);
        let window = demand.window(threads, merge_bytes);
        let window_bytes = window.piece_bytes * (window.pieces_ahead + 2);
        let index_bytes = index_of(input);
        Self { passes, run_bytes, block_bytes, fan_in, merge_bytes, window_bytes, index_bytes }
    }
}

/// The length of the next run of typical records.
fn next_run_bytes(state: &FormationState, room: usize) -> usize {
    let segment = state.next_segment(room);
    let Some(group) = segment.group else { return segment_bytes(segment.memory, TYPICAL_RECORD) };
    // A record in a group has its origin beside it.
    let record_memory = TYPICAL_RECORD.footprint() + BOUND_BYTES;
    group.held_memory / 100 * BUFFER_USE_PERCENT / record_memory * TYPICAL_RECORD.bytes
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::memory::{LeaseKind, MemoryBudget};

    const GB: u64 = 1_000_000_000;

    fn plan(input: u64, budget: usize, threads: usize, disks: DiskClass) -> SortPlan {
        let room = MemoryBudget::unchecked(budget).leases.capacity(LeaseKind::Writing);
        SortPlan::new(input, budget, room, threads, None, disks)
    }

    #[test]
    fn passes_grow_with_the_input() {
        let passes = |input| plan(input, 256 << 20, 2, DiskClass::Fast).passes;
        assert_eq!([0, 100 << 20, 1 << 30, 10 << 30, 1 << 40].map(passes), [1, 1, 2, 2, 3]);
    }

    #[test]
    fn inputs_far_beyond_the_budget_take_two_passes_with_their_indexes_in_memory() {
        for (input, budget) in [(10 * GB, 64 << 20), (100 * GB, 256 << 20), (1000 * GB, 1 << 30)] {
            for threads in [2, 32] {
                for disks in [DiskClass::Fast, DiskClass::Slow] {
                    let plan = plan(input, budget, threads, disks);
                    assert_eq!(plan.passes, 2, "{input} bytes in {budget}: {plan:?}");
                    assert!(plan.merge_bytes + plan.index_bytes <= budget, "{plan:?}");
                }
            }
        }
    }
}
