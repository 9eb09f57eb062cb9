//! The lazy merge: any stretch of the sorted order, made when it is asked for.

mod cursor;
mod interleave;
mod prefetcher;
mod rounds;
mod schedule;
mod stream;

use std::sync::{Arc, OnceLock};

pub use stream::{MergedPiece, PieceStream};

use super::SortEngine;
use super::chain::RunChain;
use super::plan::{self, MergeDemand, MergeWindow};
use crate::error::Result;
use crate::memory::{LeaseKind, MemoryLease};
use crate::stripe::StripeSet;

/// One block of one chain.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct BlockId {
    chain: u32,
    block: u32,
}

impl BlockId {
    fn new(chain: usize, block: usize) -> Self {
        Self { chain: chain as u32, block: block as u32 }
    }

    fn chain(self) -> usize {
        self.chain as usize
    }

    fn block(self) -> usize {
        self.block as usize
    }
}

/// Chains that are few enough to merge at once. Any number of readers can share it.
pub struct MultiwayMerge {
    /// The engine that it runs on.
    pub engine: Arc<SortEngine>,
    /// Where its runs are written, and its reads counted.
    pub stripes: Arc<StripeSet>,
    /// In input order: of two equal keys, that of the earlier chain comes first.
    pub chains: Vec<RunChain>,
    /// Whether only the first of the records with equal keys comes out.
    pub unique: bool,
    /// Its size.
    pub demand: MergeDemand,
    order: OnceLock<Vec<BlockId>>,
}

impl MultiwayMerge {
    /// The merge of `chains`, none of them empty.
    pub fn new(
        engine: &Arc<SortEngine>,
        placement: &Arc<StripeSet>,
        chains: Vec<RunChain>,
        unique: bool,
    ) -> Arc<Self> {
        let demand = MergeDemand {
            chains: chains.len(),
            block_memory: chains.iter().map(|chain| chain.block_memory).sum(),
            longest_block: chains.iter().map(|chain| chain.longest_block).max().unwrap_or(0),
            bytes: chains.iter().map(|chain| chain.bytes).sum(),
            stripes: placement.stripes.len(),
        };
        let (engine, placement) = (engine.clone(), placement.clone());
        Arc::new(Self {
            engine,
            stripes: placement,
            chains,
            unique,
            demand,
            order: OnceLock::new(),
        })
    }

    /// Whether all its runs are in memory.
    pub fn is_resident(&self) -> bool {
        self.chains.iter().flat_map(RunChain::runs).all(|run| run.resident().is_some())
    }

    /// The memory of the runs that are in memory.
    pub fn resident_bytes(&self) -> usize {
        let runs =
            self.chains.iter().flat_map(RunChain::runs).filter(|run| run.resident().is_some());
        runs.map(|run| plan::block_memory(run.index.total())).sum()
    }

    /// The memory for a reader, when `readers` share `room`.
    pub fn memory(&self, room: usize, readers: usize) -> usize {
        self.demand
            .max_useful_memory(self.engine.threads)
            .min(room / readers)
            .max(self.demand.min_memory())
    }

    /// Waits for the memory for one reader.
    pub fn admit(&self) -> (MemoryLease, MergeWindow) {
        let leases = &self.engine.budget.leases;
        let lease = leases.take(LeaseKind::Reading, |room, readers| self.memory(room, readers));
        let window = self.demand.window(self.engine.threads, lease.bytes());
        (lease, window)
    }

    /// Calls `each` with the pieces in order, until `limit` records have come out.
    pub fn for_each(
        self: &Arc<Self>,
        limit: Option<u64>,
        each: impl FnMut(&MergedPiece) -> Result<()>,
    ) -> Result<()> {
        self.for_each_leaving(0, limit, each)
    }

    /// As [`Self::for_each`], for an `each` that waits for a lease of up to `needed` bytes. Both
    /// must fit, or it would wait for this merge. What the merge uses beyond its own lease comes
    /// from the part of the budget that is never leased.
    pub fn for_each_leaving(
        self: &Arc<Self>,
        needed: usize,
        limit: Option<u64>,
        mut each: impl FnMut(&MergedPiece) -> Result<()>,
    ) -> Result<()> {
        let (mut lease, window) = self.admit();
        lease.shrink(self.engine.budget.leases.capacity(LeaseKind::Writing).saturating_sub(needed));
        let (mut stream, _) = PieceStream::open(self, window, 0, 0)?;
        let mut wanted = limit.unwrap_or(u64::MAX);
        while wanted > 0
            && let Some(mut piece) = stream.next()?
        {
            if piece.records as u64 > wanted {
                piece.records = wanted as usize;
                piece.bytes = self.length_of(&piece, piece.records);
            }
            wanted -= piece.records as u64;
            each(&piece)?;
        }
        Ok(())
    }

    /// The length of the first `records` records of `data`.
    fn length_of(&self, data: &[u8], records: usize) -> usize {
        let mut ends = [0; 1024];
        (0..records).step_by(ends.len()).fold(0, |length, done| {
            let ends = &mut ends[..(records - done).min(1024)];
            let found = self.chains[0].codec.frame(&data[length..], ends);
            length + ends[..found].last().map_or(0, |&end| end as usize)
        })
    }

    /// All blocks in the order of their fences, which is the order in which a merge needs them.
    fn order(&self) -> &[BlockId] {
        self.order.get_or_init(|| {
            let chains = self.chains.iter().enumerate();
            let mut order: Vec<_> = chains
                .flat_map(|(at, chain)| (0..chain.blocks).map(move |block| BlockId::new(at, block)))
                .collect();
            // Where cut fences tie, the chains are guessed to advance side by side.
            order.sort_by_key(|id| {
                let fence = self.chains[id.chain()].fence(id.block());
                (fence, if fence.truncated { id.block } else { 0 })
            });
            order
        })
    }
}
