//! Sorts a segment, with entries that were begun while the segment was framed.
//!
//! A key that lies inside its record is in the cache just once: when the record's end is found.
//! The key's first word past the prefix that all keys share is taken at that moment, which saves
//! two passes over the segment, one to find the shared prefix and one to fill the entries.

use std::sync::Arc;

use super::entry::EntryLayout;
use super::ties::EntrySorter;
use crate::memory::{BufferPool, PooledBuffer};
use crate::sort::batch::RecordSlice;
use crate::sort::padded_key::PaddedKey;
use crate::sys::machine::with_avx2_if_present;

/// One word of each key of a segment, as far as the segment has been framed.
pub struct KeyPrefixes {
    words: PooledBuffer,
    count: usize,
    /// The keys agree before this depth, and their words begin here.
    depth: usize,
}

impl KeyPrefixes {
    /// No prefixes yet, with room for about so many `records`.
    pub fn new(records: usize, pool: &Arc<BufferPool>) -> Self {
        let words = pool.buffer(8 * records);
        Self { words, count: 0, depth: usize::MAX }
    }

    /// Takes a word of each key that is new in `records`, which are all the segment's so far.
    pub fn note(&mut self, records: RecordSlice) {
        let first_key = records.key(0);
        let mut new_records = records;
        new_records.split_off_front(self.count);
        self.words.reserve(8 * records.count(), 8 * self.count);
        with_avx2_if_present(
            #[inline(always)]
            move || {
                let (old_words, new_words) = self.words.words_mut::<u64>().split_at_mut(self.count);
                let mut depth = self.depth;
                if depth > 0 {
                    for key in new_records.keys() {
                        depth = first_key.truncated(depth).common_prefix(key, 0);
                    }
                }
                if depth < self.depth {
                    shift_back(old_words, first_key, self.depth, depth);
                }
                for (word, key) in new_words.iter_mut().zip(new_records.keys()) {
                    *word = key.word(depth);
                }
                self.count = records.count();
                self.depth = depth;
            },
        );
    }

    /// The sorted entries of `records`, less those whose keys are not below the `ceiling`. `spare`
    /// has a word for each record.
    pub fn sort(
        &mut self,
        records: RecordSlice,
        ceiling: Option<&[u8]>,
        spare: &mut [u64],
    ) -> &mut [u64] {
        let count = records.count();
        if self.count < count && records.key_words().is_none() {
            self.note(records);
        }
        self.words.reserve(8 * count, 8 * self.count);
        let layout = EntryLayout::new(count);
        let mut entries = &mut self.words.words_mut()[..count];
        let mut depth = self.depth;
        with_avx2_if_present(
            #[inline(always)]
            move || {
                if let Some(keys) = records.key_words() {
                    depth = take_words(keys, entries);
                }
                for (record, (entry, length)) in
                    entries.iter_mut().zip(records.key_lengths()).enumerate()
                {
                    *entry = layout.entry(*entry, length - depth, record);
                }
                if let Some(ceiling) = ceiling {
                    entries = keep_below(ceiling, records, entries);
                }
                let sorter = EntrySorter::new(records, layout);
                if strictly_descend(entries, sorter, layout, depth) {
                    entries.reverse();
                } else {
                    sorter.sort(entries, spare, depth);
                }
                entries
            },
        )
    }
}

/// Makes `words` that begin at `old_depth` begin at the lesser `new_depth`. All their keys agree
/// with `first_key` before `old_depth`, so no key is read again.
#[inline(always)]
fn shift_back(words: &mut [u64], first_key: PaddedKey, old_depth: usize, new_depth: usize) {
    let shared_front = first_key.truncated(old_depth).word(new_depth);
    let shift = 8 * (old_depth - new_depth).min(8) as u32;
    for word in words {
        *word = shared_front | word.unbounded_shr(shift);
    }
}

/// Fills `words` from `keys` of one word each, less the bytes that all share, and returns the
/// count of those bytes.
#[inline(always)]
fn take_words(keys: &[[u8; 8]], words: &mut [u64]) -> usize {
    let values = || keys.iter().map(|key| u64::from_be_bytes(*key));
    let first = values().next().unwrap_or(0);
    // Starting from 1 keeps the shift below 64 when all keys are equal.
    let differing = values().fold(1, |bits, value| bits | (value ^ first));
    let depth = differing.leading_zeros() as usize / 8;
    for (word, value) in words.iter_mut().zip(values()) {
        *word = value << (8 * depth);
    }
    depth
}

/// The `entries`, one for each of `records`, whose keys are less than `ceiling`.
#[inline(always)]
fn keep_below<'e>(ceiling: &[u8], records: RecordSlice, entries: &'e mut [u64]) -> &'e mut [u64] {
    let mut kept = 0;
    for (index, key) in records.keys().enumerate() {
        entries[kept] = entries[index];
        kept += usize::from(key.bytes() < ceiling);
    }
    &mut entries[..kept]
}

/// Whether each key is less than the one before. With equal keys, reversing would not be stable.
#[inline(always)]
fn strictly_descend(
    entries: &[u64],
    sorter: EntrySorter<RecordSlice>,
    layout: EntryLayout,
    depth: usize,
) -> bool {
    // The entries alone rule out most segments, before any key is read.
    entries.is_sorted_by(|&a, &b| a > b || layout.tied(a, b))
        && entries
            .is_sorted_by(|&a, &b| a > b || sorter.key(a).compare(sorter.key(b), depth).is_gt())
}
