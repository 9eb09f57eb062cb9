//! A merge as its users see it: some chains, the memory that they need, and their pieces in order.

use std::ops::Range;
use std::sync::Arc;

use super::cursor::{MergeCursor, PieceLimits};
use super::group_writer::GroupOutput;
use super::piece::MergedPiece;
use super::prefetcher::BatchSlice;
use super::stream::PieceStream;
use super::units::UnitTable;
use crate::error::Result;
use crate::memory::{LeaseKind, MemoryLease};
use crate::record::CountFormat;
use crate::sort::aggregation::Aggregation;
use crate::sort::chain::RunChain;
use crate::sort::engine::SortEngine;
use crate::sort::job::SortJob;
use crate::sort::plan::{self, MergeDemand, MergeWindow};

/// Chains that are few enough to merge at once. Any number of readers can share one merge.
#[derive(Clone)]
pub struct MultiwayMerge {
    /// In input order: of two equal keys, that of the earlier chain comes first.
    pub chains: Vec<RunChain>,
    /// What becomes of records with equal keys.
    pub aggregation: Option<Aggregation>,
    /// How counts are written. Without a format, they are written as a run holds them.
    pub count_format: Option<CountFormat>,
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
        Arc::new(Self {
            chains,
            aggregation: job.aggregation,
            count_format: None,
            demand,
            engine,
            units: units.into(),
        })
    }

    /// This merge, with its counts written in `count_format`.
    pub fn with_count_format(&self, count_format: Option<CountFormat>) -> Arc<Self> {
        Arc::new(Self { count_format, ..self.clone() })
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
        let mut least = self.demand.min_memory();
        if self.chains.iter().any(RunChain::is_slice) {
            // Parts of a wide merge are read many at once. In turns, with room for long pieces and
            // for prefetching, they finish sooner than all together with neither.
            least += self.demand.block_memory / 2;
        }
        let size = |room: usize, readers| useful.min(room / readers).max(least);
        let lease = self.engine.budget.leases.take(LeaseKind::Reading, size);
        let window = self.demand.window(threads, lease.bytes());
        MergeLease { lease, window }
    }

    /// The pieces from at most `tolerance` bytes, or else one record, before `offset` on. Under an
    /// aggregation, that must be where a key group begins.
    pub fn stream(&self, window: MergeWindow, offset: u64, tolerance: u64) -> Result<PieceStream> {
        let groups = self.group_output(u64::MAX);
        PieceStream::open(
            self.units.clone(),
            groups,
            self.engine.threads,
            window,
            offset,
            tolerance,
        )
    }

    /// The bytes of output of the key groups whose kept records lie in `range` of the merged order.
    /// The range begins where a group does, and ends where a record does. The count stops once it
    /// has reached `most_bytes`.
    pub fn group_bytes_in(&self, range: Range<u64>, most_bytes: u64) -> Result<u64> {
        let MergeLease { lease: _lease, window } = self.lease_memory();
        let groups = self.group_output(range.end);
        // The range is short, so threads that merge ahead would mostly pass its end.
        let mut stream = PieceStream::open(self.units.clone(), groups, 0, window, range.start, 0)?;
        let mut bytes = 0;
        while bytes < most_bytes
            && let Some(piece) = stream.next()?.filter(|piece| piece.offset < range.end)
        {
            bytes += piece.bytes as u64;
        }
        Ok(bytes)
    }

    fn group_output(&self, end: u64) -> Option<GroupOutput> {
        let count_format = self.count_format;
        self.aggregation.map(|aggregation| GroupOutput { aggregation, count_format, end })
    }

    /// Whether a reader would get its memory without waiting.
    pub fn has_room_for_reader(&self) -> bool {
        let useful = self.demand.max_useful_memory(self.engine.threads);
        self.engine.budget.leases.has_room(LeaseKind::Reading, useful)
    }

    /// Calls `inspect` with the record that holds the byte at `offset` of the merged order, and
    /// with its key. `None` past the end.
    pub fn inspect_record<T>(
        &self,
        offset: u64,
        inspect: impl FnOnce(&[u8], &[u8]) -> T,
    ) -> Result<Option<T>> {
        let memory = self.lease_memory();
        let prefetch_bytes = memory.window.prefetch_bytes;
        let mut cursor = MergeCursor::new(self.units.clone(), Arc::default(), prefetch_bytes);
        cursor.seek(offset, 0)?;
        let piece = cursor.next_piece(PieceLimits { bytes: usize::MAX, records: 1 })?;
        let slices = piece.iter().flat_map(|piece| &piece.slices).map(BatchSlice::records);
        Ok(slices.min_by_key(|records| records.key(0).bytes()).map(|mut records| {
            let first = records.split_off_front(1);
            inspect(&first.data[first.span()], first.key(0).bytes())
        }))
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

    /// The length of the first `count` records of `piece`.
    fn length_of_records(&self, piece: &MergedPiece, count: usize) -> usize {
        if let Some(ends) = &piece.ends {
            return ends.words::<u32>()[..count].last().map_or(0, |&end| end as usize);
        }
        // Inputs make one view only if they are framed alike, so any chain's codec will do.
        const STEP: usize = 1024;
        let mut ends = [0; STEP];
        let mut length = 0;
        for done in (0..count).step_by(STEP) {
            let ends = &mut ends[..(count - done).min(STEP)];
            let found = self.chains[0].codec.frame_complete(&piece[length..], ends);
            length += ends[..found].last().map_or(0, |&end| end as usize);
        }
        length
    }
}
