//! Puts the records of a batch in order, without moving them.
//!
//! An entry is one word: some bytes of the key above the record's number. Entries sort as numbers,
//! which is stable. Those whose key bytes tie are refilled from deeper in their keys, past all that
//! the tied keys share, and sorted again. No key byte is compared twice, so long common prefixes
//! and duplicates cost time in proportion to their length only.

use std::ops::Range;

use super::radix::{Finish, sort_words};
use crate::sort::batch::Records;
use crate::sort::bytes::Key;
use crate::sys::machine::at_best;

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

/// Whether each record is to come before the one before it.
fn is_reversed(records: Records) -> bool {
    records.keys().zip(records.keys().skip(1)).all(|(key, next)| key.order(next, 0).is_gt())
}

/// Sorts `entries`, which are record numbers in ascending order, by the records' keys. `spare` is
/// as long.
pub fn sort_entries(records: Records, entries: &mut [u64], spare: &mut [u64]) {
    if is_reversed(records) {
        return entries.reverse();
    }
    at_best(
        #[inline(always)]
        || refine(records, entries, spare),
    );
}

#[inline(always)]
fn refine(records: Records, entries: &mut [u64], spare: &mut [u64]) {
    let numbering = Numbering::new(records.count());
    let sorter = Sorter { records, numbering, finish: Finish::best() };
    let depth = match records.words().filter(|words| words.len() == entries.len()) {
        Some(words) => sorter.sort_by_words(words, entries, spare),
        None => sorter.sort(entries, spare, 0),
    };
    let mut pending = Vec::from_iter(depth.map(|depth| Ties::new(0..entries.len(), depth, false)));
    while let Some(Ties { range, depth, warmed }) = pending.last_mut() {
        let tied = |a: u64, b: u64| a ^ b <= numbering.mask;
        let rest = &entries[range.clone()];
        let Some(first) = first_tie(rest, tied) else {
            pending.pop();
            continue;
        };
        let count = rest[first..].iter().take_while(|&&entry| tied(entry, rest[first])).count();
        let group = range.start + first..range.start + first + count;
        range.start = group.end;
        // A group that is more than chance has others behind it, whose keys can come meanwhile.
        let wanted = match count {
            ..=BY_COMPARISON => group.end,
            _ if count > CACHED_GROUP => group.start + 2 * AHEAD,
            _ => range.end.min(group.end + 4 * AHEAD),
        };
        sorter.warm(entries, group.start.max(*warmed)..wanted, *depth);
        *warmed = wanted.max(*warmed);
        let deeper = sorter.sort(&mut entries[group.clone()], &mut spare[..count], *depth);
        pending.extend(deeper.map(|depth| Ties::new(group, depth, count <= CACHED_GROUP)));
    }
}

/// Sorted entries that are still to be searched for ties.
struct Ties {
    range: Range<usize>,
    /// Where tied keys go on.
    depth: usize,
    /// The keys of the entries before this one have been asked for.
    warmed: usize,
}

impl Ties {
    fn new(range: Range<usize>, depth: usize, cached: bool) -> Self {
        Self { warmed: if cached { range.end } else { range.start }, range, depth }
    }
}

/// The first entry that ties with the next. Long stretches with none are passed by vectors.
#[inline(always)]
fn first_tie(entries: &[u64], tied: impl Fn(u64, u64) -> bool) -> Option<usize> {
    let mut at = 0;
    loop {
        let mut pairs = entries[at..].windows(2).take(16);
        if let Some(found) = pairs.position(|pair| tied(pair[0], pair[1])) {
            return Some(at + found);
        }
        at += 16;
        while let Some(next) = entries.get(at..)?.first_chunk::<17>()
            && !(0..16).fold(false, |any, at| any | tied(next[at], next[at + 1]))
        {
            at += 16;
        }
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
    #[inline(always)]
    fn sort(&self, group: &mut [u64], spare: &mut [u64], depth: usize) -> Option<usize> {
        if group.len() <= BY_COMPARISON {
            self.insertion_sort(group, depth);
            return None;
        }
        let depth = self.first_difference(group, depth)?;
        let Self { records, numbering, finish } = *self;
        let (mut shortest, mut longest) = (usize::MAX, 0);
        let mut entry = |key: Key, record: usize| {
            (shortest, longest) = (shortest.min(key.length()), longest.max(key.length()));
            key.word(depth) & !numbering.mask | record as u64
        };
        // Tied entries are in the order of their records, so a group of all needs no look-ups.
        if group.len() == records.count() {
            for (record, (slot, key)) in group.iter_mut().zip(records.keys()).enumerate() {
                key.prefetch(depth + 2048);
                *slot = entry(key, record);
            }
        } else {
            for at in 0..group.len() {
                self.prefetch(group, at, depth);
                let record = numbering.record(group[at]);
                group[at] = entry(records.key(record), record);
            }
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

    /// As [`Self::sort`], for all records where their keys are `words`. Only the bits from the
    /// first that differs are taken, and if the others fit too, nothing ties.
    #[inline(always)]
    fn sort_by_words(
        &self,
        words: &[[u8; 8]],
        entries: &mut [u64],
        spare: &mut [u64],
    ) -> Option<usize> {
        let (first, mask) = (u64::from_be_bytes(*words.first()?), self.numbering.mask);
        let words = || words.iter().map(|word| u64::from_be_bytes(*word));
        let differing = words().fold(0, |bits, word| bits | (word ^ first));
        let shift = (differing | 1).leading_zeros();
        for (entry, word) in entries.iter_mut().zip(words()) {
            *entry |= word << shift & !mask;
        }
        sort_words(entries, spare, self.finish);
        (differing << shift & mask != 0).then_some((shift + mask.leading_zeros()) as usize / 8)
    }

    /// The depth to which all keys of the group agree, or `None` if they are equal.
    #[inline(always)]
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

    #[inline(always)]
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

    /// Asks for the keys of the entries in `range`, and for the bounds of later ones.
    #[inline(always)]
    fn warm(&self, entries: &[u64], range: Range<usize>, depth: usize) {
        for at in range {
            if let Some(&far) = entries.get(at + 2 * AHEAD) {
                self.records.prefetch_bounds(self.numbering.record(far));
            }
            self.records.prefetch_key(self.numbering.record(entries[at]), depth);
        }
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
