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

/// How an entry's bits are divided. From the highest:
///
/// 1. Whole key bytes, padded with zeros.
/// 2. The *tail*, of three bits or more. For a key that ends within the whole bytes, the tail is
///    the count of its bytes there. For any other it is the key's next bits, raised if need be to
///    lie above all counts. So tied entries tell by themselves whether their keys are equal.
/// 3. The record's number, in as few bits as it needs.
#[derive(Clone, Copy)]
pub struct EntryLayout {
    number_bits: u32,
    number_mask: u64,
    key_bytes: usize,
    whole_bytes_mask: u64,
}

impl EntryLayout {
    /// The layout for record numbers below `count`.
    #[inline(always)]
    pub fn new(count: usize) -> Self {
        const LEAST_TAIL_BITS: u32 = 3;
        // Eight bits or more leave six key bytes at most, whose count is sure to fit the tail.
        let number_bits = count.next_power_of_two().max(256).ilog2();
        let key_bytes = (u64::BITS - number_bits - LEAST_TAIL_BITS) as usize / 8;
        Self {
            number_bits,
            number_mask: (1 << number_bits) - 1,
            key_bytes,
            whole_bytes_mask: !(u64::MAX >> (8 * key_bytes)),
        }
    }

    /// The number of the record that `entry` stands for.
    #[inline(always)]
    pub fn record(self, entry: u64) -> usize {
        (entry & self.number_mask) as usize
    }

    /// The entry for `record`, whose key goes on for `length` bytes that begin with `word`.
    #[inline(always)]
    pub(super) fn entry(self, word: u64, length: usize, record: usize) -> u64 {
        let least_tail = (length.min(self.key_bytes + 1) as u64) << self.number_bits;
        word.max(word & self.whole_bytes_mask | least_tail) & !self.number_mask | record as u64
    }

    /// Whether two entries have the same key bits.
    #[inline(always)]
    pub(super) fn tied(self, a: u64, b: u64) -> bool {
        (a ^ b) & !self.number_mask == 0
    }

    /// Whether the key goes on behind the entry's whole bytes.
    #[inline(always)]
    pub(super) fn key_goes_on(self, entry: u64) -> bool {
        // Signed, since AVX2 compares only those.
        let least_tail = (self.key_bytes as i64 + 1) << self.number_bits;
        (entry & !self.whole_bytes_mask) as i64 >= least_tail
    }

    /// The bits of the record's number.
    pub(super) fn number_mask(self) -> u64 {
        self.number_mask
    }

    /// How many whole key bytes an entry holds.
    pub(super) fn key_bytes(self) -> usize {
        self.key_bytes
    }
}
