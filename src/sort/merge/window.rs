//! The next records of each chain, and how they are cut at one point of the merged order.
//!
//! Records order by key, then chain, then place in the chain. So any record cuts every chain at one
//! point, even among millions of equal keys. A cut costs a binary search in each chain, and moves
//! no record.

use std::hint::select_unpredictable;
use std::ops::Range;

use super::prefetcher::BatchSlice;
use super::units::{UnitId, UnitTable};
use crate::sort::batch::RecordSlice;

/// A record or a fence, as a point in the merged order.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct CutPoint<'a> {
    pub key: &'a [u8],
    pub chain: usize,
}

/// The binary search for a [`CutPoint`] in one slice.
struct SliceSearch<'a> {
    records: RecordSlice<'a>,
    chain: usize,
    undecided: Range<usize>,
}

impl SliceSearch<'_> {
    fn middle(&self) -> usize {
        self.undecided.start + self.undecided.len() / 2
    }

    fn point(&self, record: usize) -> CutPoint<'_> {
        CutPoint { key: self.records.key(record).bytes(), chain: self.chain }
    }
}

impl CutPoint<'_> {
    /// For each slice of the `windows`, how many of its records come no later than this point.
    fn count_up_to(self, windows: &[ChainWindow]) -> Vec<usize> {
        let searches = windows.iter().flat_map(|window| {
            window.slices.iter().map(|slice| SliceSearch {
                records: slice.records(),
                chain: window.chain,
                undecided: 0..slice.range.len(),
            })
        });
        let mut searches = Vec::from_iter(searches);
        // Among equal keys, and in data that is nearly in order, most slices have nothing to give.
        searches.iter().for_each(|search| search.records.touch_key(0, 0));
        for search in searches.iter_mut().filter(|search| search.point(0) > self) {
            search.undecided.end = 0;
        }
        // The searches go in step, so that their cache misses overlap.
        let longest = searches.iter().map(|search| search.undecided.len()).max().unwrap_or(0);
        for _ in 0..usize::BITS - longest.leading_zeros() {
            searches.iter().for_each(|search| search.records.touch_key(search.middle(), 0));
            for search in searches.iter_mut().filter(|search| !search.undecided.is_empty()) {
                let middle = search.middle();
                let Range { start, end } = search.undecided;
                let is_early = search.point(middle) <= self;
                search.undecided = select_unpredictable(is_early, middle + 1..end, start..middle);
            }
        }
        searches.into_iter().map(|search| search.undecided.start).collect()
    }
}

/// The next records of one chain.
pub struct ChainWindow {
    pub chain: usize,
    /// One for each unit that the window reaches into. None is empty.
    pub slices: Vec<BatchSlice>,
    pub end: WindowEnd,
}

/// Why a window goes no further.
#[derive(Clone, Copy, PartialEq)]
pub enum WindowEnd {
    /// It has as many records as were asked for.
    Enough,
    /// The chain has no more.
    Exhausted,
    /// This unit is not at hand.
    Missing(UnitId),
}

/// What some windows hold together.
#[derive(Clone, Copy, Default)]
pub struct WindowTotals {
    pub bytes: usize,
    pub records: usize,
    /// How many of the windows are not empty.
    pub chains: usize,
}

impl WindowTotals {
    pub fn of(windows: &[ChainWindow]) -> Self {
        let mut totals = Self::default();
        for window in windows {
            totals.chains += usize::from(!window.slices.is_empty());
            for slice in &window.slices {
                totals.bytes += slice.records().span().len();
                totals.records += slice.range.len();
            }
        }
        totals
    }
}

/// Shortens `windows` to what is sure to precede every record outside them: they are cut at the
/// earliest end of a window. Returns why that window ended.
pub fn trim_to_earliest_end(windows: &mut [ChainWindow], table: &UnitTable) -> WindowEnd {
    let ends = windows.iter().filter_map(|window| {
        let key = match (window.end, window.slices.last()) {
            (WindowEnd::Exhausted, _) | (WindowEnd::Enough, None) => return None,
            (_, Some(last)) => last.records().last_key().bytes(),
            (WindowEnd::Missing(id), None) => table.fence(id).bytes,
        };
        Some((CutPoint { key, chain: window.chain }, window.end))
    });
    let Some((point, end)) = ends.min_by_key(|(point, _)| *point) else {
        return WindowEnd::Exhausted;
    };
    let counts = point.count_up_to(windows);
    keep_counts(windows, counts);
    end
}

/// Shortens `windows` to the records that come no later than `point`.
pub fn trim_to(windows: &mut [ChainWindow], point: CutPoint) {
    let counts = point.count_up_to(windows);
    keep_counts(windows, counts);
}

/// Shortens `windows` to about the first `share` of their records in the merged order, and leaves
/// at least one.
pub fn trim_to_share(windows: &mut [ChainWindow], share: f64) {
    let share_of = |count: usize| (count as f64 * share) as usize;
    // Each slice proposes its own record at that share, and weighs as much as it has records.
    let proposals = windows.iter().flat_map(|window| {
        window.slices.iter().map(|slice| {
            let weight = slice.range.len();
            let key = slice.records().key(share_of(weight)).bytes();
            (CutPoint { key, chain: window.chain }, weight)
        })
    });
    let mut proposals = Vec::from_iter(proposals);
    proposals.sort_unstable();
    let goal = share_of(proposals.iter().map(|(_, weight)| weight).sum());
    let mut passed = 0;
    let chosen = proposals.iter().find(|(_, weight)| {
        passed += weight;
        passed > goal
    });
    if let Some(counts) = chosen.map(|(point, _)| point.count_up_to(windows)) {
        keep_counts(windows, counts);
    }
}

/// Leaves so many records of each slice, and drops the slices that become empty.
fn keep_counts(windows: &mut [ChainWindow], counts: Vec<usize>) {
    let slices = windows.iter_mut().flat_map(|window| &mut window.slices);
    slices.zip(counts).for_each(|(slice, count)| slice.truncate(count));
    for window in windows {
        window.slices.retain(|slice| !slice.range.is_empty());
    }
}
