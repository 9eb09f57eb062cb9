//! The sizes of segments and of runs.
//!
//! The shortest runs are the cheapest to make, and the longest are the fewest to merge. The size of
//! an input is often unknown, so runs grow with it, in three stages:
//!
//! 1. Each run is one segment that stays in the processor's shared cache while it is sorted.
//! 2. Segments double, until the lease of one is a quarter of the memory for writers.
//! 3. Segments are small again, and *groups* of them are merged in memory into runs of more than
//!    half the budget. That costs one more copy of each record, and keeps the merge narrow.

use super::blocks::DiskClass;
use crate::sort::batch::BatchSize;

/// The memory for one segment of the first stage. More would leave the shared cache, and lengthen
/// the wait between the last write and the first sorted byte.
const CACHED_SEGMENT_MEMORY: usize = 16 << 20;

/// The least memory for a segment, however many inputs share the budget.
const SMALLEST_SEGMENT_MEMORY: usize = 64 << 10;

/// The chains of the first stage, and those after which segments double again in the second.
const CACHED_CHAINS: usize = 160;
const CHAINS_PER_DOUBLING: usize = 40;

/// A segment's lease stays at 2 GiB or less, since offsets within a run have 32 bits.
const MAX_DOUBLINGS: usize = 7;

/// The most memory for a group, for the same reason.
const LARGEST_GROUP_MEMORY: usize = 2 << 30;

/// The share of the fan-in, in percent, that the first two stages use at most.
const UNGROUPED_PERCENT: usize = 33;

/// An input of more than so many budgets is grouped. Its reads from few, long runs then win back what
/// the grouping costs, and a look-up reads one block of each run. An input of four budgets would take
/// a tenth longer.
const HUGE_INPUT_BUDGETS: u64 = 8;

/// Fewer chains than this mean an input that is in order, which grouping would not improve.
const DISORDERED_CHAINS: usize = 4;

/// The most memory for the merged output of a group that is on its way to the disks.
const LARGEST_GROUP_OUTPUT: usize = 32 << 20;

/// All that decides the size of an input's next segment.
#[derive(Clone, Copy, Debug)]
pub struct FormationState {
    /// The memory budget.
    pub budget: usize,
    /// The number of sorting threads.
    pub threads: usize,
    /// How many inputs are forming runs, this one included.
    pub builders: usize,
    /// How many chains one merge takes.
    pub fan_in: usize,
    /// How fast the stripes are.
    pub disks: DiskClass,
    /// How many chains the input's runs make so far.
    pub chains: usize,
    /// The memory of their indexes.
    pub index_memory: usize,
    /// The bytes of the input so far.
    pub bytes_before: u64,
    /// The bytes that are still to come, if that is known.
    pub bytes_remaining: Option<u64>,
    /// Whether segments may be grouped at all.
    pub may_group: bool,
}

/// How the next segment is formed.
#[derive(Clone, Copy, Debug)]
pub struct SegmentPlan {
    /// The memory to lease for the segment.
    pub memory: usize,
    /// The group that the segment joins, unless it becomes a run of its own.
    pub group: Option<GroupPlan>,
}

/// How much memory a group of segments takes.
#[derive(Clone, Copy, Debug, Default)]
pub struct GroupPlan {
    /// The group is merged once its sorted segments take this much.
    pub held_memory: usize,
    /// The memory beside that for merged output on its way to the disks.
    pub output_memory: usize,
}

impl FormationState {
    /// The plan for the next segment, when all writers together may lease `room`.
    pub fn next_segment(&self, room: usize) -> SegmentPlan {
        if !self.should_group() {
            return SegmentPlan { memory: self.ungrouped_memory(room, self.chains), group: None };
        }
        // Indexes have an eighth of the budget that is never leased. Beyond that, runs give way.
        let index_excess = self.index_memory.saturating_sub(self.budget / 8);
        let share = (room - index_excess.min(room / 2)) / self.builders;
        let memory = (share / 32).clamp(SMALLEST_SEGMENT_MEMORY.min(room), CACHED_SEGMENT_MEMORY);
        // A group grows as the one before it is merged away, so it can take nearly all the memory.
        let group_memory = share.saturating_sub(3 * memory).min(LARGEST_GROUP_MEMORY);
        let output_memory = (group_memory / 8).min(LARGEST_GROUP_OUTPUT);
        let group = GroupPlan { held_memory: group_memory - output_memory, output_memory };
        SegmentPlan { memory, group: Some(group) }
    }

    /// The memory for a segment that is a run of its own, after so many `chains`.
    fn ungrouped_memory(&self, room: usize, chains: usize) -> usize {
        // One segment fills and one is written while the others are sorted.
        let in_flight = (self.threads + 2).min(room / (2 * CACHED_SEGMENT_MEMORY)).max(4);
        let doublings = (chains + 1).saturating_sub(CACHED_CHAINS).div_ceil(CHAINS_PER_DOUBLING);
        let wanted = CACHED_SEGMENT_MEMORY << doublings.min(MAX_DOUBLINGS);
        let share = room / in_flight.max(self.builders + 1);
        wanted.min(share).max(SMALLEST_SEGMENT_MEMORY.min(room))
    }

    fn should_group(&self) -> bool {
        if !self.may_group || self.chains < DISORDERED_CHAINS {
            return false;
        }
        let budget = self.budget as u64;
        // An input of unknown size is taken to be half done.
        let bytes_to_come = self.bytes_remaining.unwrap_or(self.bytes_before);
        let expected_bytes = self.bytes_before.saturating_add(bytes_to_come);
        let is_huge = expected_bytes / HUGE_INPUT_BUDGETS > budget;
        let spills_to_slow_disks = self.disks == DiskClass::Slow && self.bytes_before > budget / 2;
        let strains_fan_in = self.chains > self.fan_in * UNGROUPED_PERCENT / 100;
        is_huge || spills_to_slow_disks || strains_fan_in
    }
}

/// The memory that sorting a segment takes beside the segment itself.
pub fn sort_memory(segment: BatchSize) -> usize {
    // Two bounds of 4 bytes, two entries of 8, and up to 5 bytes of the permutation.
    const BYTES_PER_RECORD: usize = 29;
    // The records are gathered into a sorted copy, and derived keys exist in both orders.
    segment.bytes + 2 * segment.key_bytes + BYTES_PER_RECORD * segment.records
}

/// The bytes of records like `sample` that can be sorted in `memory`.
pub fn segment_bytes(memory: usize, sample: BatchSize) -> usize {
    // Buffers are rounded up, and later records may be shorter than those of the sample.
    const MARGIN: f64 = 1.08;
    let sorting_per_byte = (sort_memory(sample) as f64 / sample.bytes.max(1) as f64).max(1.0);
    (memory as f64 / ((1.0 + sorting_per_byte) * MARGIN)) as usize
}

#[cfg(test)]
mod tests {
    use super::*;

    const BUDGET: u64 = 256 << 20;

    fn is_grouped(chains: usize, bytes_before: u64, bytes_remaining: Option<u64>) -> bool {
        let state = FormationState {
            budget: BUDGET as usize,
            threads: 2,
            builders: 1,
            fan_in: 1500,
            disks: DiskClass::Fast,
            chains,
            index_memory: 0,
            bytes_before,
            bytes_remaining,
            may_group: true,
        };
        state.next_segment(BUDGET as usize / 2).group.is_some()
    }

    #[test]
    fn a_huge_input_is_grouped_as_soon_as_that_shows_unless_it_is_in_order() {
        assert!(!is_grouped(100, 3 * BUDGET, None));
        assert!(is_grouped(100, 5 * BUDGET, None));
        assert!(!is_grouped(100, 5 * BUDGET, Some(BUDGET)));
        assert!(is_grouped(10, 0, Some(9 * BUDGET)));
        assert!(!is_grouped(1, 100 * BUDGET, None));
    }

    #[test]
    fn a_small_input_is_grouped_before_its_chains_fill_the_merge() {
        assert!(is_grouped(750, BUDGET, Some(0)));
    }
}
