//! An entry stands for a record while it is sorted: one word, with key bytes in its high bits and
//! the record's number in its low bits.

use crate::sort::batch::RecordSlice;
use crate::sort::padded_key::PaddedKey;

/// Records that can be found by number. The numbers need not be consecutive.
pub trait NumberedRecords: Copy {
    /// Whether the keys are in a core's cache, so that prefetching them would be a waste.
    const CACHED: bool;
    /// Whether records with consecutive numbers are known to be in order.
    const ORDERED: bool;

    /// The slice that holds a record, and the record's index in that slice.
    fn locate(&self, record: usize) -> (&RecordSlice<'_>, usize);

    /// The key of a record.
    #[inline(always)]
    fn key_of(&self, record: usize) -> PaddedKey<'_> {
        let (records, index) = self.locate(record);
        records.key(index)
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

/// How an entry's bits are divided. The record's number gets as few as it needs, and the key gets
/// the rest.
#[derive(Clone, Copy)]
pub struct EntryLayout {
    number_mask: u64,
}

impl EntryLayout {
    /// The layout for record numbers below `count`.
    pub fn new(count: usize) -> Self {
        Self { number_mask: count.next_power_of_two().max(2) as u64 - 1 }
    }

    /// The number of the record that `entry` stands for.
    #[inline(always)]
    pub fn record(self, entry: u64) -> usize {
        (entry & self.number_mask) as usize
    }

    /// The entry for `record`, with as many of the high bits of `key_word` as fit.
    #[inline(always)]
    pub(super) fn entry(self, key_word: u64, record: usize) -> u64 {
        key_word & !self.number_mask | record as u64
    }

    /// Whether two entries have the same key bits.
    #[inline(always)]
    pub(super) fn tied(self, a: u64, b: u64) -> bool {
        a ^ b <= self.number_mask
    }

    /// How many whole key bytes an entry holds.
    pub(super) fn key_bytes(self) -> usize {
        self.number_mask.leading_zeros() as usize / 8
    }
}

/// The least and the greatest length of some keys. An entry pads a short key with zeros, so only
/// the lengths tell whether tied entries have equal keys.
#[derive(Clone, Copy)]
pub(super) struct KeyLengths {
    pub shortest: usize,
    pub longest: usize,
}

impl KeyLengths {
    /// The lengths of no keys.
    pub const NONE: Self = Self { shortest: usize::MAX, longest: 0 };

    /// Takes in the length of one more key.
    #[inline(always)]
    pub fn note(&mut self, length: usize) {
        self.shortest = self.shortest.min(length);
        self.longest = self.longest.max(length);
    }
}
