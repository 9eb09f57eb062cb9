//! Puts the records of a batch in order, without moving them.
//!
//! An entry is one word: some bytes of the key above the record's number. Entries sort as numbers,
//! which is stable. Those whose key bytes tie are refilled from deeper in their keys, past all that
//! the tied keys share, and sorted again. No key byte is compared twice, so long common prefixes
//! and duplicates cost time in proportion to their length only.

use std::ops::Range;

use super::radix::{Finish, sort_words};
use crate::sort::batch::Records;

/// Tied groups up to this size are sorted by comparing their keys.
const BY_COMPARISON: usize = 3;

/// How many entries ahead a key is prefetched.
const AHEAD: usize = 16;

/// The keys of a group up to this size stay in a core's cache while it and its subgroups are sorted.
const CACHED_GROUP: usize = 2048;

/// Takes the record's number from an entry.
#[derive(Clone, Copy)]
pub struct Numbering {
    mask: u64,
}

impl Numbering {
    /// The numbering of `count` records.
    pub fn new(count: usize) -> Self {
        Self { mask: count.next_power_of_two().max(2) as u64 - 1 }
    }

    /// The number of the record that `entry` stands for.
    #[inline(always)]
    pub fn record(self, entry: u64) -> usize {
        (entry & self.mask) as usize
    }

    /// The count of whole key bytes in an entry.
    fn key_bytes(self) -> usize {
        self.mask.leading_zeros() as usize / 8
    }
}

/// Whether the records are in order already.
pub fn is_sorted(records: Records) -> bool {
    (1..records.count()).all(|index| records.key(index - 1).order(records.key(index), 0).is_le())
}

/// Sorts `entries`, which are record numbers in ascending order, by the records' keys. `spare` is
/// as long.
pub fn sort_entries(records: Records, entries: &mut [u64], spare: &mut [u64]) {
    let numbering = Numbering::new(records.count());
    let sorter = Sorter { records, numbering, finish: Finish::best() };
    // Ranges of sorted entries still to be searched for ties, the depth at which ties go on, and
    // whether their keys are in the cache.
    let mut pending: Vec<(Range<usize>, usize, bool)> = Vec::new();
    pending.extend(sorter.sort(entries, spare, 0).map(|depth| (0..entries.len(), depth, false)));
    while let Some((range, depth, cached)) = pending.last_mut() {
        let tied = |a: u64, b: u64| a ^ b <= numbering.mask;
        let rest = &entries[range.clone()];
        let Some(first) = rest.windows(2).position(|pair| tied(pair[0], pair[1])) else {
            pending.pop();
            continue;
        };
        let count = rest[first..].iter().take_while(|&&entry| tied(entry, rest[first])).count();
        let group = range.start + first..range.start + first + count;
        range.start = group.end;
        if !*cached {
            sorter.warm(&entries[group.clone()], *depth);
        }
        let deeper = sorter.sort(&mut entries[group.clone()], &mut spare[..count], *depth);
        pending.extend(deeper.map(|depth| (group, depth, count <= CACHED_GROUP)));
    }
}

struct Sorter<'a> {
    records: Records<'a>,
    numbering: Numbering,
    finish: Finish,
}

impl Sorter<'_> {
    /// Sorts a group whose keys, padded with zeros, agree before `depth`. If ties may remain,
    /// returns the depth before which tied keys agree.
    fn sort(&self, group: &mut [u64], spare: &mut [u64], depth: usize) -> Option<usize> {
        if group.len() <= BY_COMPARISON {
            self.insertion_sort(group, depth);
            return None;
        }
        let depth = self.first_difference(group, depth)?;
        let Self { records, numbering, finish } = *self;
        let (mut shortest, mut longest) = (usize::MAX, 0);
        for at in 0..group.len() {
            self.prefetch(group, at, depth);
            let record = numbering.record(group[at]);
            let key = records.key(record);
            (shortest, longest) = (shortest.min(key.length()), longest.max(key.length()));
            group[at] = key.word(depth) & !numbering.mask | record as u64;
        }
        if longest <= depth {
            // The keys differ only in their count of trailing zeros.
            for entry in &mut *group {
                *entry |= (records.key(numbering.record(*entry)).length() as u64) << 32;
            }
        }
        if !group.is_sorted() {
            sort_words(group, spare, finish);
        }
        let deeper = depth + numbering.key_bytes();
        (longest > deeper || (longest > depth && shortest < longest)).then_some(deeper)
    }

    /// The depth to which all keys of the group agree, or `None` if they are equal.
    fn first_difference(&self, group: &[u64], depth: usize) -> Option<usize> {
        let first = self.records.key(self.numbering.record(group[0]));
        let (mut shared, mut equal) = (first.length(), true);
        for at in 1..group.len() {
            self.prefetch(group, at, depth);
            let key = self.records.key(self.numbering.record(group[at]));
            shared = shared.min(first.shared(key, depth));
            equal &= key.length() == first.length() && shared == first.length();
            if !equal && shared <= depth {
                break;
            }
        }
        (!equal).then_some(shared.max(depth))
    }

    fn insertion_sort(&self, group: &mut [u64], depth: usize) {
        let key = |entry: u64| self.records.key(self.numbering.record(entry));
        for end in 1..group.len() {
            let mut at = end;
            while at > 0 && key(group[at - 1]).order(key(group[at]), depth).is_gt() {
                group.swap(at - 1, at);
                at -= 1;
            }
        }
    }

    /// Asks for the keys of a small group all at once, or for the first of a large one.
    fn warm(&self, group: &[u64], depth: usize) {
        let group = if group.len() <= CACHED_GROUP { group } else { &group[..2 * AHEAD] };
        group
            .iter()
            .for_each(|&entry| self.records.prefetch_key(self.numbering.record(entry), depth));
    }

    /// In a large group, asks for the keys ahead of `at`.
    #[inline(always)]
    fn prefetch(&self, group: &[u64], at: usize, depth: usize) {
        if group.len() > CACHED_GROUP
            && let Some(&far) = group.get(at + 2 * AHEAD)
        {
            self.records.prefetch_bounds(self.numbering.record(far));
            self.records.prefetch_key(self.numbering.record(group[at + AHEAD]), depth);
        }
    }
}
