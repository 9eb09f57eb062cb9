//! Divides the chains of a merge into units: consecutive blocks that are read in one transfer.
//!
//! Blocks are small, so that a merge of very many runs can hold one of each. A merge of fewer runs
//! has memory to spare, and spends it on longer reads, which cost fewer seeks and system calls.

use std::ops::Range;
use std::sync::Arc;

use crate::memory::BufferPool;
use crate::record::RecordCodec;
use crate::sort::batch::BatchSize;
use crate::sort::chain::{RunBlock, RunChain, RunStretch};
use crate::sort::index::FenceKey;
use crate::sort::plan::block_memory;
use crate::sort::run::{RunLocation, SortedRun};
use crate::stripe::{StripeSet, scramble};

/// Longer reads are no faster on any disk that matters, and delay the first byte.
const LARGEST_UNIT: usize = 1 << 20;

/// One unit of one chain.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct UnitId {
    pub chain: usize,
    pub unit: usize,
}

/// The blocks of a unit, as their run numbers them.
pub struct UnitBlocks<'a> {
    pub run: &'a Arc<SortedRun>,
    pub blocks: Range<usize>,
}

/// A chain, and where its units begin.
struct ChainUnits {
    chain: RunChain,
    /// The first block of each unit, and the end of the last. `None` if each unit is one block,
    /// which spares the widest merges this table.
    starts: Option<Box<[u32]>>,
    /// The most memory that one unit takes.
    unit_memory: usize,
}

impl ChainUnits {
    /// Divides `chain` into units that take up to `unit_memory`. `seed` differs between chains.
    fn new(chain: RunChain, unit_memory: usize, seed: u64) -> Self {
        if unit_memory < chain.block_memory / 2 * 3 {
            return Self { unit_memory: chain.block_memory, starts: None, chain };
        }
        let mut starts = Vec::new();
        let mut largest = 0;
        let mut blocks_before = 0;
        // Chains of like data would all need their next unit at the same moment of the merge. A
        // first unit of random size spreads those moments out.
        let mut limit = scramble(seed) as usize % unit_memory;
        for RunStretch { run, blocks } in chain.stretches() {
            let mut start = blocks.start;
            while start < blocks.end {
                let end = unit_end(run, start, limit).min(blocks.end);
                starts.push((blocks_before + start - blocks.start) as u32);
                largest = largest.max(block_memory(run.index.size_of(start..end)));
                start = end;
                limit = unit_memory;
            }
            blocks_before += blocks.len();
        }
        starts.push(chain.blocks as u32);
        Self { chain, starts: Some(starts.into()), unit_memory: largest }
    }

    fn first_block(&self, unit: usize) -> usize {
        self.starts.as_ref().map_or(unit, |starts| starts[unit] as usize)
    }
}

/// The end of the unit that begins at block `start` of `run`, and takes up to `limit` in memory.
fn unit_end(run: &SortedRun, start: usize, limit: usize) -> usize {
    let adjoins_start = |block: usize| match run.location() {
        Some(RunLocation::Stripes(blob)) => blob.blocks[block].extent == blob.blocks[start].extent,
        Some(RunLocation::Source { .. }) => true,
        // It is not known yet how the blocks will lie if the run is evicted.
        None => false,
    };
    let joins = |&block: &usize| {
        adjoins_start(block) && block_memory(run.index.size_of(start..block + 1)) <= limit
    };
    start + 1 + (start + 1..run.index.blocks()).take_while(joins).count()
}

/// The units of all chains of a merge, and the means to read them.
pub struct UnitTable {
    chains: Vec<ChainUnits>,
    /// Gives the buffers.
    pub pool: Arc<BufferPool>,
    /// Weighs the disks, and counts the reads.
    pub stripes: Arc<StripeSet>,
}

impl UnitTable {
    /// Divides `chains` so that one unit of each takes up to `unit_budget`, or else is one block.
    pub fn new(
        chains: &[RunChain],
        unit_budget: usize,
        pool: Arc<BufferPool>,
        stripes: Arc<StripeSet>,
    ) -> Self {
        // What single blocks take is set aside first: some chains may have very long records.
        let single_blocks: usize = chains.iter().map(|chain| chain.block_memory).sum();
        let spare_for_each = unit_budget.saturating_sub(single_blocks) / chains.len().max(1);
        let divide = |(chain, seed): (&RunChain, u64)| {
            let unit_memory = (chain.block_memory + spare_for_each).min(LARGEST_UNIT);
            ChainUnits::new(chain.clone(), unit_memory, seed)
        };
        Self { chains: chains.iter().zip(0..).map(divide).collect(), pool, stripes }
    }

    /// The number of chains.
    pub fn chains(&self) -> usize {
        self.chains.len()
    }

    /// The number of units in a chain.
    pub fn units(&self, chain: usize) -> usize {
        let ChainUnits { chain, starts, .. } = &self.chains[chain];
        starts.as_ref().map_or(chain.blocks, |starts| starts.len() - 1)
    }

    /// The memory for one unit of each chain.
    pub fn memory(&self) -> usize {
        self.chains.iter().map(|chain| chain.unit_memory).sum()
    }

    /// The codec of a chain.
    pub fn codec(&self, chain: usize) -> &dyn RecordCodec {
        &*self.chains[chain].chain.codec
    }

    /// Finds a unit in its run.
    pub fn locate(&self, id: UnitId) -> UnitBlocks<'_> {
        let units = &self.chains[id.chain];
        let first = units.first_block(id.unit);
        let count = units.first_block(id.unit + 1) - first;
        let RunBlock { run, block } = units.chain.locate(first);
        UnitBlocks { run, blocks: block..block + count }
    }

    /// What a unit holds.
    pub fn size_of(&self, id: UnitId) -> BatchSize {
        let UnitBlocks { run, blocks } = self.locate(id);
        run.index.size_of(blocks)
    }

    /// Which records of a unit belong to its chain.
    pub fn own_records(&self, id: UnitId) -> Range<usize> {
        let units = &self.chains[id.chain];
        let blocks = units.first_block(id.unit)..units.first_block(id.unit + 1);
        units.chain.own_records(blocks, self.size_of(id).records)
    }

    /// The fence of a unit.
    pub fn fence(&self, id: UnitId) -> FenceKey<'_> {
        let units = &self.chains[id.chain];
        units.chain.fence(units.first_block(id.unit))
    }

    /// The bytes of a chain before a unit, which may be the one past the end.
    pub fn offset(&self, id: UnitId) -> u64 {
        let units = &self.chains[id.chain];
        units.chain.offset(units.first_block(id.unit))
    }
}
