//! A place in the merged order, and the cutting of the next piece from it.
//!
//! Each chain shows a [window] of its next records, and the earliest end of a window
//! is the cut. Threads merge the pieces between cuts independently. A seek is a jump by the fences,
//! followed by cuts whose pieces are thrown away.

use std::sync::Arc;

use super::prefetcher::{ArrivedUnits, BatchSlice, BlockPrefetcher};
use super::units::{UnitId, UnitTable};
use super::use_order::{self, SeekStart};
use super::window::{self, ChainWindow, CutPoint, WindowEnd, WindowTotals};
use crate::error::Result;

/// The windows of one cut reach into about so many units, and into at least two of each chain.
const MAX_SLICES: usize = 2048;

/// The share of a piece that a cut aims to fill. Aiming at all of it would often overshoot.
const TARGET_FILL: f64 = 0.85;

/// A piece that is less full than this waits for a unit that is on its way.
const SMALLEST_FILL: f64 = 0.25;

/// The records in a window at first, and at most.
const FIRST_WINDOW_RECORDS: usize = 64;
const MAX_WINDOW_RECORDS: usize = 1 << 24;

/// The most that windows grow from one cut to the next.
const MAX_WINDOW_GROWTH: f64 = 4.0;

/// The records between two cuts.
pub struct PieceInput {
    /// Where they begin in the merged order, in bytes.
    pub offset: u64,
    /// In order of chain, and within a chain in order of key.
    pub slices: Vec<BatchSlice>,
    /// Their bytes.
    pub bytes: usize,
}

/// The most that a piece may hold. A piece of one record may be longer.
#[derive(Clone, Copy)]
pub struct PieceLimits {
    pub bytes: usize,
    pub records: usize,
}

impl PieceLimits {
    /// How full a piece with these `totals` is: 1 if it is at a limit.
    fn fill(self, totals: WindowTotals) -> f64 {
        let by_bytes = totals.bytes as f64 / self.bytes as f64;
        by_bytes.max(totals.records as f64 / self.records as f64)
    }
}

/// One reader's place in a merge.
pub struct MergeCursor {
    table: Arc<UnitTable>,
    prefetcher: BlockPrefetcher,
    /// For each chain, how many records of its current unit are behind.
    records_passed: Vec<usize>,
    /// The bytes of all records that are behind.
    offset: u64,
    /// How many records each chain shows for a piece. Each cut adjusts it to the data.
    window_records: usize,
}

impl MergeCursor {
    /// A cursor at the start, which may hold `prefetch_bytes` ahead.
    pub fn new(table: Arc<UnitTable>, arrivals: Arc<ArrivedUnits>, prefetch_bytes: usize) -> Self {
        Self {
            prefetcher: BlockPrefetcher::new(table.clone(), arrivals, prefetch_bytes),
            records_passed: vec![0; table.chains()],
            table,
            offset: 0,
            window_records: FIRST_WINDOW_RECORDS,
        }
    }

    /// Moves a new cursor to at most `target`, and to within `tolerance` of it if a record begins
    /// there. Returns where the cursor is.
    pub fn seek(&mut self, target: u64, tolerance: u64) -> Result<u64> {
        if target > tolerance {
            self.jump_to_fence(target)?;
        }
        while target - self.offset > tolerance {
            let distance = (target - self.offset).min(1 << 30) as usize;
            let windows = self.find_cut(PieceLimits { bytes: distance, records: usize::MAX })?;
            match windows.filter(|windows| WindowTotals::of(windows).bytes <= distance) {
                Some(windows) => drop(self.move_past(windows)),
                // The target lies within the next record.
                None => break,
            }
        }
        Ok(self.offset)
    }

    /// Goes to the last fence that is sure to lie before `target`, reading one unit of each chain.
    fn jump_to_fence(&mut self, target: u64) -> Result<()> {
        let table = self.table.clone();
        let Some(SeekStart { start, begun }) = use_order::seek_start(&table, target) else {
            return Ok(());
        };
        // All the reads are queued before the first is waited for.
        for &id in &begun {
            self.offset += table.offset(id);
            self.prefetcher.advance_to(id);
            self.prefetcher.request_if_needed(id);
        }
        let fence = CutPoint { key: table.fence(start).bytes, chain: start.chain };
        for id in begun.into_iter().filter(|&id| id != start) {
            let slices = vec![self.prefetcher.load(id)?];
            let mut windows = [ChainWindow { chain: id.chain, slices, end: WindowEnd::Enough }];
            window::trim_to(&mut windows, fence);
            windows[0].slices.iter().for_each(|slice| self.pass_records(id.chain, slice));
        }
        Ok(())
    }

    /// The next piece, or `None` at the end.
    pub fn next_piece(&mut self, limits: PieceLimits) -> Result<Option<PieceInput>> {
        Ok(self.find_cut(limits)?.map(|windows| self.move_past(windows)))
    }

    /// The windows that make the next piece, or `None` at the end. The cursor does not move.
    fn find_cut(&mut self, limits: PieceLimits) -> Result<Option<Vec<ChainWindow>>> {
        loop {
            self.prefetcher.prefetch();
            let chains = 0..self.table.chains();
            let mut windows: Vec<_> = chains.filter_map(|chain| self.window(chain)).collect();
            if windows.is_empty() {
                return Ok(None);
            }
            let end = window::trim_to_earliest_end(&mut windows, &self.table);
            let totals = WindowTotals::of(&windows);
            let fill = limits.fill(totals);

            let overflows = fill > 1.0 && self.window_records > 1;
            if overflows {
                if cut_among_equal_keys(&mut windows, totals, limits) {
                    return Ok(Some(windows));
                }
                self.resize_windows(fill);
                continue;
            }
            match end {
                WindowEnd::Missing(id) if self.should_wait_for(id, totals, fill) => {
                    // Reading may evict a run, which waits for as long as the windows hold it.
                    drop(windows);
                    self.prefetcher.handle_miss(id)?;
                    continue;
                }
                WindowEnd::Enough => self.resize_windows(fill),
                // The size of the windows did not limit this piece, so it says nothing about it.
                WindowEnd::Missing(_) | WindowEnd::Exhausted => {}
            }
            return Ok(Some(windows));
        }
    }

    fn should_wait_for(&self, missing: UnitId, totals: WindowTotals, fill: f64) -> bool {
        totals.records == 0 || (fill < SMALLEST_FILL && self.prefetcher.is_requested(missing))
    }

    /// Sizes the next windows, given that the last ones filled a piece so far.
    fn resize_windows(&mut self, fill: f64) {
        let records = self.window_records as f64 * (TARGET_FILL / fill).min(MAX_WINDOW_GROWTH);
        self.window_records = (records as usize).clamp(1, MAX_WINDOW_RECORDS);
    }

    /// The next records of a chain that are at hand, or `None` if the chain is at its end.
    fn window(&self, chain: usize) -> Option<ChainWindow> {
        let mut units = self.prefetcher.current(chain).unit..self.table.units(chain);
        if units.is_empty() {
            return None;
        }
        let max_slices = (MAX_SLICES / self.table.chains()).max(2);
        let mut slices = Vec::new();
        let mut wanted = self.window_records;
        let end = loop {
            if wanted == 0 || slices.len() == max_slices {
                break WindowEnd::Enough;
            }
            let Some(unit) = units.next() else { break WindowEnd::Exhausted };
            let id = UnitId { chain, unit };
            let Some(mut slice) = self.prefetcher.get(id) else { break WindowEnd::Missing(id) };
            if slices.is_empty() {
                slice.range.start += self.records_passed[chain];
            }
            slice.truncate(wanted);
            wanted -= slice.range.len();
            slices.push(slice);
        };
        Some(ChainWindow { chain, slices, end })
    }

    /// Moves past the records of `windows`, and returns them as a piece.
    fn move_past(&mut self, windows: Vec<ChainWindow>) -> PieceInput {
        let offset = self.offset;
        let mut slices = Vec::new();
        for window in windows {
            window.slices.iter().for_each(|slice| self.pass_records(window.chain, slice));
            slices.extend(window.slices);
        }
        PieceInput { offset, slices, bytes: (self.offset - offset) as usize }
    }

    /// Moves a chain past the records of `slice`, which are the next of its current unit.
    fn pass_records(&mut self, chain: usize, slice: &BatchSlice) {
        let current = self.prefetcher.current(chain);
        self.offset += slice.records().span().len() as u64;
        self.records_passed[chain] += slice.range.len();
        if self.records_passed[chain] == self.table.own_records(current).len() {
            self.records_passed[chain] = 0;
            self.prefetcher.advance_to(UnitId { chain, unit: current.unit + 1 });
        }
    }
}

/// Tries to make a piece of `windows` that hold too much, by leaving some chains out.
///
/// Among equal keys the chains follow one another. Shorter windows would then give a piece of one
/// window alone, so the cut is moved back instead. That counts only if it does leave chains out.
fn cut_among_equal_keys(
    windows: &mut [ChainWindow],
    before: WindowTotals,
    limits: PieceLimits,
) -> bool {
    window::trim_to_share(windows, TARGET_FILL / limits.fill(before));
    let after = WindowTotals::of(windows);
    let is_well_filled = (TARGET_FILL / 2.0..=1.0).contains(&limits.fill(after));
    is_well_filled && after.chains <= before.chains * 3 / 4
}
