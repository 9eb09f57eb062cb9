//! Puts records in order, without moving them.
//!
//! An entry is one word: some bytes of the key above the record's number. Entries sort as numbers,
//! which is stable. Those whose key bytes tie are refilled from deeper in their keys, past all that
//! the tied keys share, and sorted again. No key byte is compared twice, so long common prefixes
//! and duplicates cost time in proportion to their length only.

mod prefixes;
pub mod radix;

use std::ops::Range;

pub use self::prefixes::KeyPrefixes;
use self::radix::sort_words;
use crate::sort::batch::RecordSlice;
use crate::sort::padded_key::PaddedKey;
use crate::sys::machine::with_avx2_if_present;

/// Tied groups up to this size are sorted by comparing their keys.
const BY_COMPARISON: usize = 3;

/// How many entries ahead a key is prefetched.
const AHEAD: usize = 16;

/// The keys of a group up to this size stay in a core's cache while it and its subgroups are sorted.
const CACHED_GROUP: usize = 2048;

/// Records that have numbers, which need not be consecutive.
pub trait NumberedRecords: Copy {
    /// Whether their keys are in a core's cache.
    const CACHED: bool;
    /// Whether records with consecutive numbers are in order.
    const ORDERED: bool;
    /// The stretch that holds a record, and its place there.
    fn locate(&self, record: usize) -> (&RecordSlice<'_>, usize);

    /// The key of a record.
    #[inline(always)]
    fn key_of(&self, record: usize) -> PaddedKey<'_> {
        let (records, at) = self.locate(record);
        records.key(at)
    }
}

impl NumberedRecords for RecordSlice<'_> {
    const CACHED: bool = false;
    const ORDERED: bool = false;

    #[inline(always)]
    fn locate(&self, record: usize) -> (&RecordSlice<'_>, usize) {
        (self, record)
    }
}

/// Takes the record's number from an entry.
#[derive(Clone, Copy)]
pub struct EntryLayout {
    mask: u64,
}

impl EntryLayout {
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
pub fn is_sorted(records: RecordSlice) -> bool {
    (1..records.count()).all(|index| records.key(index - 1).compare(records.key(index), 0).is_le())
}

/// Fills `entries` with one for each of the `keys`, which agree before `depth`, and sorts them.
/// `stretches` gives them all in order, each with the number of its first. `spare` is as long.
#[inline(never)]
pub fn sort_stretches<'a>(
    keys: impl NumberedRecords,
    stretches: impl Iterator<Item = (RecordSlice<'a>, u64)>,
    numbering: EntryLayout,
    depth: usize,
    entries: &mut [u64],
    spare: &mut [u64],
) {
    let sorter = EntrySorter { keys, numbering };
    with_avx2_if_present(
        #[inline(always)]
        || {
            let (mask, mut lengths, mut rest) = (numbering.mask, KeyLengths::NONE, &mut *entries);
            for (records, first) in stretches {
                let now;
                (now, rest) = rest.split_at_mut(records.count());
                let entries = now.iter_mut().zip(first..);
                if let Some(words) = records.key_words().filter(|_| depth < 8) {
                    lengths.note(8);
                    for ((entry, record), word) in entries.zip(words) {
                        *entry = u64::from_be_bytes(*word) << (8 * depth) & !mask | record;
                    }
                    continue;
                }
                for ((entry, record), key) in entries.zip(records.keys()) {
                    lengths.note(key.length());
                    *entry = key.word(depth) & !mask | record;
                }
            }
            let deeper = sorter.sort_filled(entries, spare, depth, lengths);
            sorter.break_ties(entries, spare, deeper);
        },
    );
}

/// Sorted entries that are still to be searched for ties.
struct TiedRange {
    range: Range<usize>,
    /// Where tied keys go on.
    depth: usize,
    /// The keys of the entries before this one have been asked for.
    warmed: usize,
}

impl TiedRange {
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

#[derive(Clone, Copy)]
struct EntrySorter<K> {
    keys: K,
    numbering: EntryLayout,
}

/// The least and the greatest length of some keys.
#[derive(Clone, Copy)]
struct KeyLengths(usize, usize);

impl KeyLengths {
    const NONE: Self = Self(usize::MAX, 0);

    #[inline(always)]
    fn note(&mut self, length: usize) {
        *self = Self(self.0.min(length), self.1.max(length));
    }
}

impl<K: NumberedRecords> EntrySorter<K> {
    #[inline(always)]
    fn key(&self, entry: u64) -> PaddedKey<'_> {
        self.keys.key_of(self.numbering.record(entry))
    }

    /// Finishes sorted `entries`, of which those that tie have keys that agree before `depth`.
    #[inline(always)]
    fn break_ties(&self, entries: &mut [u64], spare: &mut [u64], depth: Option<usize>) {
        let mut pending =
            Vec::from_iter(depth.map(|at| TiedRange::new(0..entries.len(), at, false)));
        while let Some(TiedRange { range, depth, warmed }) = pending.last_mut() {
            let tied = |a: u64, b: u64| a ^ b <= self.numbering.mask;
            let rest = &entries[range.clone()];
            let Some(first) = first_tie(rest, tied) else {
                pending.pop();
                continue;
            };
            let count = rest[first..].iter().take_while(|&&entry| tied(entry, rest[first])).count();
            let group = range.start + first..range.start + first + count;
            range.start = group.end;
            if !K::CACHED {
                // A group that is more than chance has others behind it, whose keys can come
                // meanwhile.
                let wanted = match count {
                    ..=BY_COMPARISON => group.end,
                    _ if count > CACHED_GROUP => group.start + 2 * AHEAD,
                    _ => range.end.min(group.end + 4 * AHEAD),
                };
                self.warm(entries, group.start.max(*warmed)..wanted, *depth);
                *warmed = wanted.max(*warmed);
            }
            let deeper = self.sort(&mut entries[group.clone()], &mut spare[..count], *depth);
            pending.extend(deeper.map(|depth| TiedRange::new(group, depth, count <= CACHED_GROUP)));
        }
    }

    /// Sorts a group whose keys, padded with zeros, agree before `depth`. If ties may remain,
    /// returns the depth before which tied keys agree.
    #[inline(always)]
    fn sort(&self, group: &mut [u64], spare: &mut [u64], depth: usize) -> Option<usize> {
        if group.len() <= BY_COMPARISON {
            self.insertion_sort(group, depth);
            return None;
        }
        let (depth, mut lengths) = (self.first_difference(group, depth)?, KeyLengths::NONE);
        let mask = self.numbering.mask;
        for at in 0..group.len() {
            self.prefetch(group, at, depth);
            let key = self.key(group[at]);
            lengths.note(key.length());
            group[at] = key.word(depth) & !mask | group[at] & mask;
        }
        self.sort_filled(group, spare, depth, lengths)
    }

    /// As [`Self::sort`], once the entries hold the bytes from `depth` on of keys of `lengths`.
    #[inline(always)]
    fn sort_filled(
        &self,
        group: &mut [u64],
        spare: &mut [u64],
        depth: usize,
        KeyLengths(shortest, longest): KeyLengths,
    ) -> Option<usize> {
        if longest <= depth && shortest < longest {
            // The keys differ only in their count of trailing zeros.
            group.iter_mut().for_each(|entry| *entry |= (self.key(*entry).length() as u64) << 32);
        }
        if !group.is_sorted() {
            sort_words(group, spare);
        }
        let deeper = depth + self.numbering.key_bytes();
        (longest > deeper || (longest > depth && shortest < longest)).then_some(deeper)
    }

    /// The depth to which all keys of the group agree, or `None` if they are equal.
    #[inline(always)]
    fn first_difference(&self, group: &[u64], depth: usize) -> Option<usize> {
        let first = self.key(group[0]);
        let (mut shared, mut equal) = (first.length(), true);
        for at in 1..group.len() {
            // A key between two others shares all that they share.
            if K::ORDERED && group.get(at + 1).is_some_and(|next| next - group[at - 1] == 2) {
                continue;
            }
            self.prefetch(group, at, depth);
            let key = self.key(group[at]);
            shared = shared.min(first.common_prefix(key, depth));
            equal &= key.length() == first.length() && shared == first.length();
            if !equal && shared <= depth {
                break;
            }
        }
        (!equal).then_some(shared.max(depth))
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

    /// Asks for the keys of the entries in `range`, and for the bounds of later ones.
    #[inline(always)]
    fn warm(&self, entries: &[u64], range: Range<usize>, depth: usize) {
        let locate = |entry: u64| self.keys.locate(self.numbering.record(entry));
        for at in range {
            if let Some((records, far)) = entries.get(at + 2 * AHEAD).copied().map(locate) {
                records.prefetch_bounds(far);
            }
            let (records, near) = locate(entries[at]);
            records.prefetch_key(near, depth);
        }
    }

    /// In a large group, asks for the keys ahead of `at`.
    #[inline(always)]
    fn prefetch(&self, group: &[u64], at: usize, depth: usize) {
        if !K::CACHED && group.len() > CACHED_GROUP && at + AHEAD < group.len() {
            self.warm(group, at + AHEAD..at + AHEAD + 1, depth);
        }
    }
}
