//! How memory is divided: pure functions of sizes and the budget.

use std::ops::Range;

use super::batch::BatchSize;
use crate::memory::buffer_length_for;
use crate::stripe::StripeSet;
use crate::sys::storage::PAGE;

/// The most chains in one merge.
pub const MAX_FAN_IN: usize = 1024;

/// The memory for one segment of an input that is still small. More would leave the shared cache,
/// and lengthen the wait between the last write and the first sorted byte.
const FIRST_SEGMENT_MEMORY: usize = 16 << 20;

/// Segments double after every so many, while memory allows, to keep the merge narrow. On fast
/// disks the first doubling is left out, and on slow ones they begin at twice the size.
const SEGMENTS_PER_DOUBLING: usize = 80;

/// Bytes a second, below which a disk is taken to be one that seeks.
const SLOW_DISK: u64 = 300 << 20;

/// How the disks of a sort compare with its cores.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DiskClass {
    /// They keep up, and a seek costs them little.
    Fast,
    /// They set the pace. Long runs and large blocks then count for more than busy cores.
    Slow,
}

impl DiskClass {
    /// As the stripes of `placement` have measured so far.
    pub fn of(placement: &StripeSet) -> Self {
        if placement.slowest_speed().is_some_and(|speed| speed < SLOW_DISK) {
            Self::Slow
        } else {
            Self::Fast
        }
    }
}

/// The memory to lease for the next segment of an input that has had `segments` so far, when
/// `writers` inputs share `room`.
pub fn segment_memory(
    room: usize,
    threads: usize,
    writers: usize,
    segments: usize,
    disks: DiskClass,
) -> usize {
    // One segment fills and one is written while the others are sorted.
    let least_depth = if disks == DiskClass::Slow { 3 } else { 4 };
    let depth = (threads + 2).min(room / (2 * FIRST_SEGMENT_MEMORY)).max(least_depth);
    let doublings = match disks {
        DiskClass::Fast => (segments / SEGMENTS_PER_DOUBLING).saturating_sub(1),
        DiskClass::Slow => segments / SEGMENTS_PER_DOUBLING + 1,
    };
    let wanted = FIRST_SEGMENT_MEMORY << doublings.min(7);
    wanted.min(room / depth.max(writers + 1)).max(room.min(64 << 10))
}

/// The memory that sorting a segment takes beside the segment itself: the sorted copy, the keys
/// twice, and for each record two bounds, two entries and its share of the permutation.
pub fn sort_memory(segment: BatchSize) -> usize {
    segment.bytes + 2 * segment.key_bytes + 29 * segment.records
}

/// The bytes of records like `sample` that can be sorted in `memory`, with a margin.
pub fn segment_bytes(memory: usize, sample: BatchSize) -> usize {
    let each = 1.0 + (sort_memory(sample) as f64 / sample.bytes.max(1) as f64).max(1.0);
    (memory as f64 / (each * 1.08)) as usize
}

/// The size in memory of the blocks of an input's next run. Later runs get smaller blocks, so that
/// a block of each still fits in one merge.
pub fn block_size(budget: usize, segments: usize, disks: DiskClass) -> usize {
    let (divisor, largest) = match (disks, segments) {
        (DiskClass::Slow, 0..96) => (384, 4 << 20),
        (DiskClass::Slow, _) => (2560, 4 << 20),
        (DiskClass::Fast, 0..160) => (1120, 1 << 20),
        (DiskClass::Fast, _) => (2048, 1 << 20),
    };
    (budget / divisor).clamp((budget / 512).min(32 << 10), largest)
}

/// The memory that a block takes once it is read and keyed.
pub fn block_memory(block: BatchSize) -> usize {
    let bounds = buffer_length_for(4 * block.records + 4);
    let keys = match block.key_bytes {
        0 => 0,
        bytes => buffer_length_for(bytes - 4 * block.records) + bounds,
    };
    buffer_length_for(block.bytes + PAGE) + bounds + keys
}

/// What a merge is made of.
#[derive(Clone, Copy, Debug, Default)]
pub struct MergeDemand {
    /// The number of chains.
    pub chains: usize,
    /// The memory for one block of each.
    pub block_memory: usize,
    /// The bytes of the longest block, which no record exceeds.
    pub longest_block: usize,
    /// The bytes of all records.
    pub bytes: u64,
    /// The number of stripes.
    pub stripes: usize,
}

/// How one reader of a merge uses its memory.
#[derive(Clone, Copy, Debug)]
pub struct MergeWindow {
    /// The bytes of output that a thread merges at a time.
    pub piece_bytes: usize,
    /// The number of pieces that may be merged ahead of the reader.
    pub pieces_ahead: usize,
    /// The memory for blocks that are read before they are needed.
    pub prefetch_bytes: usize,
}

impl MergeDemand {
    /// The least memory in which it merges.
    pub fn min_memory(self) -> usize {
        self.block_memory + 3 * self.longest_block.max(PAGE)
    }

    /// The memory beyond which it would be no faster.
    pub fn max_useful_memory(self, threads: usize) -> usize {
        let useful =
            self.best_prefetch() + self.best_piece() * pieces_in_memory(2 * threads, threads);
        self.min_memory() + useful.min(self.bytes.saturating_mul(4) as usize)
    }

    /// The window within `memory`.
    pub fn window(self, threads: usize, memory: usize) -> MergeWindow {
        let spare = memory.saturating_sub(self.block_memory);
        let output = spare - self.best_prefetch().min(spare / 5 * 3);
        let piece = output / pieces_in_memory(2 * threads, threads);
        let piece = piece.min(self.best_piece()).max(self.longest_block.max(PAGE));
        let fits = |&ahead: &usize| piece * pieces_in_memory(ahead, threads) <= output;
        let ahead = (1..=2 * threads).rev().find(fits).unwrap_or(0);
        MergeWindow {
            piece_bytes: piece,
            pieces_ahead: ahead,
            prefetch_bytes: spare.saturating_sub(piece * pieces_in_memory(ahead, threads)),
        }
    }

    /// Cutting a piece costs a search in each chain, on one thread, so it must be long beside them.
    fn best_piece(self) -> usize {
        (self.chains * (24 << 10)).clamp(1 << 20, 16 << 20).max(self.longest_block)
    }

    fn best_prefetch(self) -> usize {
        (self.block_memory / 8).max(self.block_memory / self.chains.max(1) * 16 * self.stripes)
    }
}

/// The pieces in memory: those ahead, two with the reader, and the merging threads' tables.
fn pieces_in_memory(ahead: usize, threads: usize) -> usize {
    ahead + 2 + ahead.min(threads).div_ceil(2)
}

/// The groups of neighbouring chains that the next pass merges, each into one, so that fewer
/// remain than `most_chains` and a block of each fits in `target`. It merges no more than it must.
///
/// `chains` gives the memory for a block of each, and whether it can merge with the one before. A
/// pass has `room` for blocks, and the chain that it makes needs `result`, or as much as its
/// greatest member if that holds a record so long.
pub fn next_pass(
    chains: &[(usize, bool)],
    target: usize,
    most_chains: usize,
    room: usize,
    result: usize,
) -> Vec<Range<usize>> {
    let mut total: usize = chains.iter().map(|chain| chain.0).sum();
    let (mut count, mut groups, mut start) = (chains.len(), Vec::new(), 0);
    let too_wide =
        |total: usize, count: usize| count > most_chains || (total > target && count > 2);
    while start < chains.len() && too_wide(total, count) {
        let (mut end, mut memory, mut merged) = (start + 1, chains[start].0, chains[start].0);
        while let Some(&(next, true)) = chains.get(end)
            && (end == start + 1 || memory + next <= room)
            && end - start < MAX_FAN_IN
            && too_wide(total - memory + merged, count - (end - start - 1))
        {
            (end, memory, merged) = (end + 1, memory + next, merged.max(next).max(result));
        }
        (total, count) = (total - memory + merged, count - (end - start - 1));
        groups.extend((end - start > 1).then_some(start..end));
        start = end;
    }
    groups
}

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
}

impl SortPlan {
    /// The plan for `input` bytes of 100-byte records, when leases may take `room` of `budget`.
    pub fn new(
        input: u64,
        budget: usize,
        room: usize,
        threads: usize,
        block: Option<usize>,
        disks: DiskClass,
    ) -> Self {
        let typical = BatchSize { bytes: 100, records: 1, key_bytes: 0 };
        let run = |runs| segment_bytes(segment_memory(room, threads, 1, runs, disks), typical);
        let block = |runs| block.unwrap_or(block_size(budget, runs, disks));
        let reading = room / 4 * 3;
        let (mut demand, mut fan_in) =
            (MergeDemand { longest_block: block(0), stripes: 1, ..MergeDemand::default() }, 0);
        let mut blocks = 3 * block(0);
        while fan_in < MAX_FAN_IN && blocks <= reading / 8 * 7 {
            let memory = block_memory(typical.scaled(block(fan_in)));
            if demand.bytes < input {
                (demand.chains, demand.block_memory) = (fan_in + 1, demand.block_memory + memory);
                demand.bytes += run(fan_in) as u64;
            }
            (blocks, fan_in) = (blocks + memory, fan_in + 1);
        }
        let passes = match input.div_ceil(demand.bytes.max(1)) {
            _ if input <= room as u64 => 1,
            ..=1 => 2,
            merges => 3 + (merges - 1).ilog(fan_in.max(2) as u64),
        };
        let merge_bytes = demand.max_useful_memory(threads).min(reading);
        let window = demand.window(threads, merge_bytes);
        let window_bytes = window.piece_bytes * (window.pieces_ahead + 2);
        Self { passes, run_bytes: run(0), block_bytes: block(0), fan_in, merge_bytes, window_bytes }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn chains_that_fit_need_no_pass() {
        assert!(next_pass(&[(10, true); 10], 100, 1024, 100, 10).is_empty());
    }

    #[test]
    fn a_pass_merges_only_the_excess() {
        assert_eq!(next_pass(&[(10, true); 23], 100, 1024, 100, 10), [0..10, 10..15]);
    }

    #[test]
    fn a_pass_keeps_unlike_chains_apart() {
        let chains = [(10, true), (10, true), (10, false), (10, false), (10, true)];
        assert_eq!(next_pass(&chains, 10, 1024, 100, 10), [0..2, 3..5]);
    }

    #[test]
    fn a_window_stays_within_its_memory() {
        let demand = MergeDemand {
            chains: 100,
            block_memory: 8 << 20,
            longest_block: 64 << 10,
            bytes: 1 << 30,
            stripes: 4,
        };
        for threads in [1, 2, 32] {
            for memory in (demand.min_memory()..demand.max_useful_memory(threads)).step_by(1 << 19)
            {
                let MergeWindow {
                    piece_bytes: piece,
                    pieces_ahead: ahead,
                    prefetch_bytes: prefetch,
                } = demand.window(threads, memory);
                assert!(
                    demand.block_memory + prefetch + piece * pieces_in_memory(ahead, threads)
                        <= memory
                );
            }
        }
    }

    #[test]
    fn passes_grow_with_the_input() {
        let passes =
            |input| SortPlan::new(input, 256 << 20, 208 << 20, 2, None, DiskClass::Fast).passes;
        assert_eq!([0, 100 << 20, 1 << 30, 10 << 30, 1 << 40].map(passes), [1, 1, 2, 2, 3]);
    }
}
