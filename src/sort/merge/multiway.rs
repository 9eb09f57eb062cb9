//! A merge as its users see it: some chains, the memory that they need, and their pieces in order.

use std::sync::Arc;

use super::stream::{MergedPiece, PieceStream};
use super::units::UnitTable;
use crate::error::Result;
use crate::memory::{LeaseKind, MemoryLease};
use crate::sort::chain::RunChain;
use crate::sort::engine::SortEngine;
use crate::sort::job::SortJob;
use crate::sort::plan::{self, MergeDemand, MergeWindow};

/// Chains that are few enough to merge at once. Any number of readers can share one merge.
pub struct MultiwayMerge {
    /// In input order: of two equal keys, that of the earlier chain comes first.
    pub chains: Vec<RunChain>,
    /// Whether only the first of the records with equal keys comes out.
    pub unique: bool,
    /// The sizes that decide a reader's memory.
    pub demand: MergeDemand,
    engine: Arc<SortEngine>,
    units: Arc<UnitTable>,
}

/// The memory of one reader of a merge, and how the reader divides it.
pub struct MergeLease {
    pub lease: MemoryLease,
    pub window: MergeWindow,
}

impl MultiwayMerge {
    /// The merge of `chains`, none of them empty. It reads several blocks of a chain at once as far
    /// as `unit_budget` allows for all chains together.
    pub fn new(job: &SortJob, chains: Vec<RunChain>, unit_budget: usize) -> Arc<Self> {
        let pool = job.engine.budget.pool.clone();
        let units = UnitTable::new(&chains, unit_budget, pool, job.stripes.clone());
        let demand = MergeDemand {
            chains: chains.len(),
            block_memory: units.memory(),
            longest_block: chains.iter().map(|chain| chain.longest_block).max().unwrap_or(0),
            bytes: chains.iter().map(|chain| chain.bytes).sum(),
            stripes: job.stripes.stripes.len(),
        };
        let engine = job.engine.clone();
        Arc::new(Self { chains, unique: job.unique, demand, engine, units: units.into() })
    }

    /// Whether all runs are in memory.
    pub fn is_resident(&self) -> bool {
        self.chains.iter().flat_map(RunChain::runs).all(|run| run.resident().is_some())
    }

    /// The memory of the runs that are in memory.
    pub fn resident_bytes(&self) -> usize {
        let runs = self.chains.iter().flat_map(RunChain::runs);
        let resident = runs.filter(|run| run.resident().is_some());
        resident.map(|run| plan::block_memory(run.index.total())).sum()
    }

    /// Waits for the memory for one reader: a fair share, but no less than the merge needs.
    pub fn lease_memory(&self) -> MergeLease {
        let threads = self.engine.threads;
        let useful = self.demand.max_useful_memory(threads);
        let size = |room: usize, readers| useful.min(room / readers).max(self.demand.min_memory());
        let lease = self.engine.budget.leases.take(LeaseKind::Reading, size);
        let window = self.demand.window(threads, lease.bytes());
        MergeLease { lease, window }
    }

    /// The pieces from at most `tolerance` bytes, or else one record, before `offset` on.
    pub fn stream(&self, window: MergeWindow, offset: u64, tolerance: u64) -> Result<PieceStream> {
        let threads = self.engine.threads;
        PieceStream::open(self.units.clone(), self.unique, threads, window, offset, tolerance)
    }

    /// Calls `each` with the pieces in order, until `limit` records have come out.
    pub fn for_each(
        &self,
        limit: Option<u64>,
        each: impl FnMut(&MergedPiece) -> Result<()>,
    ) -> Result<()> {
        self.for_each_leaving(0, limit, each)
    }

    /// As [`Self::for_each`], for an `each` that waits for a lease of up to `needed` bytes. Both
    /// leases must fit, or `each` would wait for this merge. What the merge then uses beyond its
    /// own lease comes from the part of the budget that is never leased.
    pub fn for_each_leaving(
        &self,
        needed: usize,
        limit: Option<u64>,
        mut each: impl FnMut(&MergedPiece) -> Result<()>,
    ) -> Result<()> {
        let MergeLease { mut lease, window } = self.lease_memory();
        lease.shrink(self.engine.budget.leases.capacity(LeaseKind::Writing).saturating_sub(needed));
        let mut stream = self.stream(window, 0, 0)?;
        let mut records_wanted = limit.unwrap_or(u64::MAX);
        while records_wanted > 0
            && let Some(mut piece) = stream.next()?
        {
            if piece.records as u64 > records_wanted {
                piece.records = records_wanted as usize;
                piece.bytes = self.length_of_records(&piece, piece.records);
            }
            records_wanted -= piece.records as u64;
            each(&piece)?;
        }
        Ok(())
    }

    /// The length of the first `count` records of `data`.
    fn length_of_records(&self, data: &[u8], count: usize) -> usize {
        const STEP: usize = 1024;
        let mut ends = [0; STEP];
        let mut length = 0;
        for done in (0..count).step_by(STEP) {
            let ends = &mut ends[..(count - done).min(STEP)];
            let found = self.chains[0].codec.frame_complete(&data[length..], ends);
            length += ends[..found].last().map_or(0, |&end| end as usize);
        }
        length
    }
}
