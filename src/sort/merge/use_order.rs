//! The order in which a merge needs its units, which is the order of their fences.
//!
//! That order is never stored: a large sort has millions of units. The prefetcher draws the next
//! stretch of it from a heap, and a seek finds its place in it by bisecting all chains at once.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use super::units::{UnitId, UnitTable};
use crate::sort::batch::partition_point;
use crate::sort::index::FenceKey;
use crate::stripe::scramble;

/// A unit's place in the order of use.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct UseRank<'a> {
    fence: FenceKey<'a>,
    /// Where truncated fences tie, the chains are guessed to advance side by side.
    guess: usize,
    id: UnitId,
}

fn rank(table: &UnitTable, id: UnitId) -> UseRank<'_> {
    let fence = table.fence(id);
    UseRank { fence, guess: if fence.truncated { id.unit } else { 0 }, id }
}

/// The units in order of use, from the unit `firsts[chain]` of each chain on.
pub fn units_from<'a>(
    table: &'a UnitTable,
    firsts: &[usize],
) -> impl Iterator<Item = UnitId> + use<'a> {
    let entry = |id: UnitId| (id.unit < table.units(id.chain)).then(|| Reverse(rank(table, id)));
    let firsts = firsts.iter().enumerate().map(|(chain, &unit)| UnitId { chain, unit });
    let mut heap: BinaryHeap<_> = firsts.filter_map(entry).collect();
    std::iter::from_fn(move || {
        let Reverse(UseRank { id, .. }) = heap.pop()?;
        heap.extend(entry(UnitId { unit: id.unit + 1, ..id }));
        Some(id)
    })
}

/// Where a seek starts.
pub struct SeekStart {
    /// The merged order is entered at this unit's fence.
    pub start: UnitId,
    /// The last unit that has begun by then, of each chain that has one.
    pub begun: Vec<UnitId>,
}

/// The last whole fence that is sure to lie at or before the offset `target` of the merged order.
pub fn seek_start(table: &UnitTable, target: u64) -> Option<SeekStart> {
    let counts = units_sure_to_begin(table, target);
    let last_with_whole_fence = |(chain, &count): (usize, &usize)| {
        let ranks = (0..count).rev().map(|unit| rank(table, UnitId { chain, unit }));
        ranks.into_iter().find(|rank| !rank.fence.truncated)
    };
    let start = counts.iter().enumerate().filter_map(last_with_whole_fence).max()?;
    let last_begun = |(chain, &count): (usize, &usize)| {
        let begun = partition_point(0..count, |unit| rank(table, UnitId { chain, unit }) <= start);
        Some(UnitId { chain, unit: begun.checked_sub(1)? })
    };
    Some(SeekStart {
        start: start.id,
        begun: counts.iter().enumerate().filter_map(last_begun).collect(),
    })
}

/// For each chain, how many of its units are sure to begin at or before `target`. A unit is, if all
/// units of a lower rank have no more than `target` bytes together.
fn units_sure_to_begin(table: &UnitTable, target: u64) -> Vec<usize> {
    // In each chain, the units before the range are sure to begin, and those after it are not.
    let mut undecided: Vec<_> = (0..table.chains()).map(|chain| 0..table.units(chain)).collect();
    for step in 0.. {
        let count: usize = undecided.iter().map(ExactSizeIterator::len).sum();
        // As in quickselect, a random pivot decides a fair share of the units, however they lie.
        let mut ids = undecided
            .iter()
            .enumerate()
            .flat_map(|(chain, units)| units.clone().map(move |unit| UnitId { chain, unit }));
        let Some(pivot) = ids.nth(scramble(step) as usize % count.max(1)) else { break };
        let pivot_rank = rank(table, pivot);

        let first_not_before = |chain: usize| {
            let is_before = |unit| rank(table, UnitId { chain, unit }) < pivot_rank;
            UnitId { chain, unit: partition_point(undecided[chain].clone(), is_before) }
        };
        let splits: Vec<_> = (0..table.chains()).map(first_not_before).collect();
        let bytes_before: u64 = splits.iter().map(|&id| table.offset(id)).sum();
        if bytes_before <= target {
            splits.iter().for_each(|split| undecided[split.chain].start = split.unit);
            undecided[pivot.chain].start += 1;
        } else {
            splits.iter().for_each(|split| undecided[split.chain].end = split.unit);
        }
    }
    undecided.into_iter().map(|units| units.start).collect()
}
