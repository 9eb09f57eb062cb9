//! How a merge divides its memory, and which chains a merge pass takes.

use std::ops::Range;

use super::blocks::{DiskClass, MAX_FAN_IN};
use crate::sys::storage::PAGE;

/// Cutting a piece costs a search in each chain, on one thread, so a piece should have this much
/// for each chain.
const PIECE_BYTES_PER_CHAIN: usize = 24 << 10;
const SMALLEST_BEST_PIECE: usize = 1 << 20;
const LARGEST_BEST_PIECE: usize = 16 << 20;

/// So many reads in flight keep one stripe busy whatever the order of the keys.
const READS_PER_STRIPE: usize = 16;

/// What a merge is made of, as far as that decides its memory.
#[derive(Clone, Copy, Debug, Default)]
pub struct MergeDemand {
    /// The number of chains.
    pub chains: usize,
    /// The memory for the blocks that the merge is at, in all chains together.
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
    /// The least memory in which the merge works: its blocks, and three of the smallest pieces.
    pub fn min_memory(self) -> usize {
        self.block_memory + 3 * self.smallest_piece()
    }

    /// The memory beyond which the merge would be no faster.
    pub fn max_useful_memory(self, threads: usize) -> usize {
        let output = self.best_piece() * pieces_in_memory(2 * threads, threads);
        let useful = self.best_prefetch() + output;
        self.min_memory() + useful.min(self.bytes.saturating_mul(4) as usize)
    }

    /// The window that fits in `memory`.
    pub fn window(self, threads: usize, memory: usize) -> MergeWindow {
        let spare = memory.saturating_sub(self.block_memory);
        let output = spare - self.best_prefetch().min(spare / 5 * 3);
        let most_ahead = 2 * threads;
        let piece_bytes = output / pieces_in_memory(most_ahead, threads);
        let piece_bytes = piece_bytes.min(self.best_piece()).max(self.smallest_piece());
        let memory_for = |ahead: usize| piece_bytes * pieces_in_memory(ahead, threads);
        let pieces_ahead =
            (1..=most_ahead).rfind(|&ahead| memory_for(ahead) <= output).unwrap_or(0);
        let prefetch_bytes = spare.saturating_sub(memory_for(pieces_ahead));
        MergeWindow { piece_bytes, pieces_ahead, prefetch_bytes }
    }

    /// A piece must hold the longest record.
    fn smallest_piece(self) -> usize {
        self.longest_block.max(PAGE)
    }

    fn best_piece(self) -> usize {
        let wanted = self.chains * PIECE_BYTES_PER_CHAIN;
        wanted.clamp(SMALLEST_BEST_PIECE, LARGEST_BEST_PIECE).max(self.longest_block)
    }

    /// A piece ends at the first unit that is not at hand. So beside the reads in flight, the units
    /// for the next two pieces must be here, or pieces become short and cuts many.
    fn best_prefetch(self) -> usize {
        let typical_read = self.block_memory / self.chains.max(1);
        let in_flight = (self.block_memory / 8).max(typical_read * READS_PER_STRIPE * self.stripes);
        in_flight + 2 * self.best_piece()
    }
}

/// The pieces in memory: those `ahead`, two with the reader, and the merging threads' entries,
/// which take up to half a piece each.
fn pieces_in_memory(ahead: usize, threads: usize) -> usize {
    ahead + 2 + ahead.min(threads).div_ceil(2)
}

/// The memory that a merge spends on reading several blocks of each chain at once. It is less than
/// the `merge_block_budget`, so that other readers have room.
pub fn unit_budget(merge_block_budget: usize, disks: DiskClass) -> usize {
    match disks {
        DiskClass::Fast => merge_block_budget / 4,
        DiskClass::Slow => merge_block_budget / 2,
    }
}

/// A chain, as far as the choice of a merge pass depends on it.
#[derive(Clone, Copy, Debug)]
pub struct PassChain {
    /// The memory for one of its blocks.
    pub block_memory: usize,
    /// Whether it has the codec of the chain before it, so that the two can become one.
    pub joins_previous: bool,
}

/// What a merge pass aims at, and what it may use.
#[derive(Clone, Copy, Debug)]
pub struct PassLimits {
    /// Afterwards, one block of each chain should fit in this much memory.
    pub target_memory: usize,
    /// The memory for blocks in each merge of the pass.
    pub merge_memory: usize,
    /// The memory for a block of a chain that the pass makes, unless a record is longer.
    pub new_block_memory: usize,
}

/// Some chains, and the memory for one block of each.
#[derive(Clone, Copy)]
struct MergeWidth {
    chains: usize,
    block_memory: usize,
}

impl MergeWidth {
    fn exceeds(self, limits: PassLimits) -> bool {
        // Two chains are merged whatever their blocks take, since no pass could do with fewer.
        self.chains > MAX_FAN_IN || (self.block_memory > limits.target_memory && self.chains > 2)
    }
}

/// The groups of neighbouring chains that the next pass merges, each into one chain. The pass
/// merges only the excess: it stops as soon as the chains that remain are within the `limits`.
pub fn next_pass(chains: &[PassChain], limits: PassLimits) -> Vec<Range<usize>> {
    let block_memory = chains.iter().map(|chain| chain.block_memory).sum();
    let mut remaining = MergeWidth { chains: chains.len(), block_memory };
    let mut groups = Vec::new();
    let mut start = 0;
    while start < chains.len() && remaining.exceeds(limits) {
        let mut group = start..start + 1;
        let mut group_memory = chains[start].block_memory;
        let mut merged_memory = group_memory;
        while let Some(next) = chains.get(group.end).filter(|next| next.joins_previous) {
            let fits = group.len() == 1 || group_memory + next.block_memory <= limits.merge_memory;
            if !fits || group.len() == MAX_FAN_IN || !remaining.exceeds(limits) {
                break;
            }
            // The next chain and the merged one so far give way to a merged one that holds both.
            remaining.block_memory -= merged_memory + next.block_memory;
            merged_memory = merged_memory.max(next.block_memory).max(limits.new_block_memory);
            remaining.block_memory += merged_memory;
            remaining.chains -= 1;
            group_memory += next.block_memory;
            group.end += 1;
        }
        start = group.end;
        if group.len() > 1 {
            groups.push(group);
        }
    }
    groups
}

#[cfg(test)]
mod tests {
    use super::*;

    const CHAIN: PassChain = PassChain { block_memory: 10, joins_previous: true };
    const LIMITS: PassLimits =
        PassLimits { target_memory: 100, merge_memory: 100, new_block_memory: 10 };

    #[test]
    fn chains_that_fit_need_no_pass() {
        assert!(next_pass(&[CHAIN; 10], LIMITS).is_empty());
    }

    #[test]
    fn a_pass_merges_only_the_excess() {
        assert_eq!(next_pass(&[CHAIN; 23], LIMITS), [0..10, 10..15]);
    }

    #[test]
    fn a_pass_keeps_unlike_chains_apart() {
        let unlike = PassChain { joins_previous: false, ..CHAIN };
        let chains = [CHAIN, CHAIN, unlike, unlike, CHAIN];
        assert_eq!(next_pass(&chains, PassLimits { target_memory: 10, ..LIMITS }), [0..2, 3..5]);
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
            let memories = demand.min_memory()..demand.max_useful_memory(threads);
            for memory in memories.step_by(1 << 19) {
                let window = demand.window(threads, memory);
                let output = window.piece_bytes * pieces_in_memory(window.pieces_ahead, threads);
                assert!(demand.block_memory + window.prefetch_bytes + output <= memory);
            }
        }
    }
}
