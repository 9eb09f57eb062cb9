//! Sorts entries, and then each group of tied entries by the next bytes of their keys.
//!
//! A *depth* is an offset in a key. A group is refilled from the depth at which its keys first
//! differ, so a prefix that the whole group shares is read once and never sorted by.
//!
//! Everything here is inlined into its caller, which compiles it for the processor's vectors.

use std::ops::Range;

use super::entry::{EntryLayout, NumberedRecords};
use super::radix::sort_words;
use crate::sort::padded_key::PaddedKey;

/// Tied groups up to this size are sorted by comparing their keys.
const MOST_BY_COMPARISON: usize = 3;

/// How many entries ahead a key is prefetched.
const PREFETCH_DISTANCE: usize = 16;

/// The keys of a group up to this size stay in a core's cache while the group and its subgroups
/// are sorted.
const CACHED_GROUP: usize = 2048;

/// Sorted entries that are still to be searched for ties.
struct TiedRange {
    range: Range<usize>,
    /// The keys of entries that tie agree before this depth.
    depth: usize,
    /// The keys of the entries before this index have been prefetched.
    prefetched_to: usize,
}

/// Sorts the entries of some records.
#[derive(Clone, Copy)]
pub(super) struct EntrySorter<R> {
    records: R,
    layout: EntryLayout,
}

impl<R: NumberedRecords> EntrySorter<R> {
    pub fn new(records: R, layout: EntryLayout) -> Self {
        Self { records, layout }
    }

    /// The key of the record that `entry` stands for.
    #[inline(always)]
    pub fn key(&self, entry: u64) -> PaddedKey<'_> {
        self.records.key_of(self.layout.record(entry))
    }

    /// Sorts `entries`, which hold the bytes from `depth` on of keys that agree before `depth`.
    /// `spare` is as long as `entries`.
    #[inline(always)]
    pub fn sort(&self, entries: &mut [u64], spare: &mut [u64], depth: usize) {
        let depth = self.sort_filled(entries, spare, depth);
        // A stack of its own, since a call for each level could overflow the thread's on long keys.
        let mut pending = vec![TiedRange { range: 0..entries.len(), depth, prefetched_to: 0 }];
        while let Some(unsearched) = pending.last_mut() {
            let Some(group) = first_tied_group(entries, unsearched.range.clone(), self.layout)
            else {
                pending.pop();
                continue;
            };
            unsearched.range.start = group.end;
            if !R::CACHED {
                self.prefetch_group(entries, &group, unsearched);
            }
            let deeper = self.sort_group(&mut entries[group.clone()], spare, unsearched.depth);
            if let Some(depth) = deeper {
                let prefetched_to =
                    if group.len() <= CACHED_GROUP { group.end } else { group.start };
                pending.push(TiedRange { range: group, depth, prefetched_to });
            }
        }
    }

    /// Sorts a group whose keys agree before `depth`. If ties may remain,
    /// returns the depth before which tied keys agree.
    #[inline(always)]
    fn sort_group(&self, group: &mut [u64], spare: &mut [u64], depth: usize) -> Option<usize> {
        if group.len() <= MOST_BY_COMPARISON {
            self.insertion_sort(group, depth);
            return None;
        }
        let depth = self.first_difference(group, depth)?;
        for index in 0..group.len() {
            self.prefetch_ahead(group, index, depth);
            let key = self.key(group[index]);
            let record = self.layout.record(group[index]);
            group[index] = self.layout.entry(key.word(depth), key.length() - depth, record);
        }
        Some(self.sort_filled(group, spare, depth))
    }

    /// Sorts entries that hold the key bytes from `depth` on, and returns the depth before which
    /// tied keys agree.
    #[inline(always)]
    fn sort_filled(&self, entries: &mut [u64], spare: &mut [u64], depth: usize) -> usize {
        sort_words(entries, &mut spare[..entries.len()], self.layout.number_mask());
        depth + self.layout.key_bytes()
    }

    /// The depth to which all keys of the group agree, or `None` if the keys are equal.
    #[inline(always)]
    fn first_difference(&self, group: &[u64], depth: usize) -> Option<usize> {
        let first = self.key(group[0]);
        let mut shared = first.length();
        let mut all_equal = true;
        for index in 1..group.len() {
            // A key that lies between two others shares all that those share.
            let between_neighbours =
                R::ORDERED && group.get(index + 1).is_some_and(|next| next - group[index - 1] == 2);
            if between_neighbours {
                continue;
            }
            self.prefetch_ahead(group, index, depth);
            let key = self.key(group[index]);
            shared = shared.min(first.common_prefix(key, depth));
            all_equal &= key.length() == first.length() && shared == first.length();
            if !all_equal && shared <= depth {
                break;
            }
        }
        (!all_equal).then_some(shared)
    }

    #[inline(always)]
    fn insertion_sort(&self, group: &mut [u64], depth: usize) {
        for end in 1..group.len() {
            let mut at = end;
            while at > 0 && self.key(group[at - 1]).compare(self.key(group[at]), depth).is_gt() {
                group.swap(at - 1, at);
                at -= 1;
            }
        }
    }

    /// Prefetches the first keys of `group`, which was found in `unsearched`.
    #[inline(always)]
    fn prefetch_group(&self, entries: &[u64], group: &Range<usize>, unsearched: &mut TiedRange) {
        let end = match group.len() {
            ..=MOST_BY_COMPARISON => group.end,
            // The rest is prefetched as the group is walked.
            length if length > CACHED_GROUP => group.start + 2 * PREFETCH_DISTANCE,
            // A group too large for chance has others behind it, whose keys can come meanwhile.
            _ => unsearched.range.end.min(group.end + 4 * PREFETCH_DISTANCE),
        };
        let start = group.start.max(unsearched.prefetched_to);
        self.prefetch_keys(entries, start..end, unsearched.depth);
        unsearched.prefetched_to = end.max(unsearched.prefetched_to);
    }

    /// In a group too large for the cache, prefetches a key some way beyond `index`.
    #[inline(always)]
    fn prefetch_ahead(&self, group: &[u64], index: usize, depth: usize) {
        let ahead = index + PREFETCH_DISTANCE;
        if !R::CACHED && group.len() > CACHED_GROUP && ahead < group.len() {
            self.prefetch_keys(group, ahead..ahead + 1, depth);
        }
    }

    /// Prefetches the keys of the entries in `range`. A key's address is itself a cache miss away,
    /// so this also prefetches the bounds of later keys.
    #[inline(always)]
    fn prefetch_keys(&self, entries: &[u64], range: Range<usize>, depth: usize) {
        let locate = |entry: u64| self.records.locate(self.layout.record(entry));
        for index in range {
            if let Some(&later) = entries.get(index + 2 * PREFETCH_DISTANCE) {
                let (records, record) = locate(later);
                records.prefetch_bounds(record);
            }
            let (records, record) = locate(entries[index]);
            records.prefetch_key(record, depth);
        }
    }
}

/// The first group of two or more tied entries within `range` whose keys go on.
#[inline(always)]
fn first_tied_group(
    entries: &[u64],
    range: Range<usize>,
    layout: EntryLayout,
) -> Option<Range<usize>> {
    let start = range.start + first_tie(&entries[range.clone()], layout)?;
    let rest = entries[start..range.end].iter();
    let length = rest.take_while(|&&entry| layout.tied(entry, entries[start])).count();
    Some(start..start + length)
}

/// The index of the first entry that ties with the next, and whose key goes on. Entries that tie
/// and have ended have equal keys, and are in their final order.
#[inline(always)]
fn first_tie(entries: &[u64], layout: EntryLayout) -> Option<usize> {
    const STEP: usize = 16;
    let unsettled = |a: u64, b: u64| layout.tied(a, b) & layout.key_goes_on(a);
    let mut at = 0;
    loop {
        let mut pairs = entries[at..].windows(2).take(STEP);
        if let Some(found) = pairs.position(|pair| unsettled(pair[0], pair[1])) {
            return Some(at + found);
        }
        at += STEP;
        // With no early exit, a whole step is tested by vectors.
        while let Some(next) = entries.get(at..)?.first_chunk::<{ STEP + 1 }>()
            && !(0..STEP).fold(false, |any, at| any | unsettled(next[at], next[at + 1]))
        {
            at += STEP;
        }
    }
}
