//! The entries of a segment, begun while it is framed.
//!
//! A key that lies inside its record is in the cache just once, when the record's end is found. Its
//! first word past all that the keys share is taken then, which saves two passes over the segment.

use std::sync::Arc;

use super::{EntryLayout, EntrySorter, KeyLengths};
use crate::memory::{BufferPool, PooledBuffer};
use crate::sort::batch::RecordSlice;
use crate::sort::padded_key::PaddedKey;
use crate::sys::machine::with_avx2_if_present;

/// A word of each key seen so far.
pub struct KeyPrefixes {
    words: PooledBuffer,
    count: usize,
    /// The keys agree before this, and their words begin here.
    depth: usize,
    lengths: KeyLengths,
}

impl KeyPrefixes {
    /// With room for about so many `records`.
    pub fn new(records: usize, pool: &Arc<BufferPool>) -> Self {
        let (words, lengths) = (pool.buffer(8 * records), KeyLengths::NONE);
        Self { words, count: 0, depth: usize::MAX, lengths }
    }

    /// Takes in those of `all` the records so far that it has not seen.
    pub fn note(&mut self, mut all: RecordSlice) {
        let (first, seen) = (all.key(0), all.split_off_front(self.count).count());
        self.count += all.count();
        self.words.reserve(8 * self.count, 8 * seen);
        let (old, new) = self.words.words_mut::<u64>().split_at_mut(seen);
        let (before, mut lengths) = (self.depth, self.lengths);
        (self.depth, self.lengths) = with_avx2_if_present(
            #[inline(always)]
            move || {
                let shared = |depth: usize, key| first.truncated(depth).common_prefix(key, 0);
                let depth = if before == 0 { 0 } else { all.keys().fold(before, shared) };
                if depth < before {
                    shift_back(old, first, before, depth);
                }
                for (word, key) in new.iter_mut().zip(all.keys()) {
                    lengths.note(key.length());
                    *word = key.word(depth);
                }
                (depth, lengths)
            },
        );
    }

    /// An entry for each of `records` with a key below the `ceiling`, in order. `spare` has a word
    /// for each record.
    pub fn sort(
        &mut self,
        records: RecordSlice,
        ceiling: Option<&[u8]>,
        spare: &mut [u64],
    ) -> &mut [u64] {
        let (all, numbering) = (records.count(), EntryLayout::new(records.count()));
        if self.count < all && records.key_words().is_none() {
            self.note(records);
        }
        self.words.reserve(8 * all, 8 * self.count);
        let (mut entries, sorter) =
            (&mut self.words.words_mut()[..all], EntrySorter { keys: records, numbering });
        let (mut depth, mut lengths) = (self.depth, self.lengths);
        with_avx2_if_present(
            #[inline(always)]
            move || {
                if let Some(words) = records.key_words() {
                    (depth, lengths) = (take_words(words, entries), KeyLengths(8, 8));
                }
                for (entry, record) in entries.iter_mut().zip(0..) {
                    *entry = *entry & !numbering.mask | record;
                }
                if let Some(ceiling) = ceiling {
                    let mut kept = 0;
                    for (at, key) in records.keys().enumerate() {
                        entries[kept] = entries[at];
                        kept += usize::from(key.bytes() < ceiling);
                    }
                    entries = &mut entries[..kept];
                }
                let spare = &mut spare[..entries.len()];
                if entries.is_sorted_by(|a, b| a | numbering.mask >= *b) {
                    let key = |entry: &u64| sorter.key(*entry);
                    let falls = |a: &u64, b: &u64| a > b || key(a).compare(key(b), depth).is_gt();
                    if entries.is_sorted_by(falls) {
                        entries.reverse();
                        return entries;
                    }
                }
                let deeper = sorter.sort_filled(entries, spare, depth, lengths);
                sorter.break_ties(entries, spare, deeper);
                entries
            },
        )
    }
}

/// Makes `words` that begin at `old` begin at `new`, in keys that agree with `first` before `old`.
#[inline(always)]
fn shift_back(words: &mut [u64], first: PaddedKey, old: usize, new: usize) {
    let (front, bits) = (first.truncated(old).word(new), 8 * (old - new).min(8) as u32);
    words.iter_mut().for_each(|word| *word = front | word.unbounded_shr(bits));
}

/// Fills `entries` from keys that are `words`, past the bytes that they share, and counts those.
#[inline(always)]
fn take_words(words: &[[u8; 8]], entries: &mut [u64]) -> usize {
    let words = || words.iter().map(|word| u64::from_be_bytes(*word));
    let first = words().next().unwrap_or(0);
    let depth = (words().fold(1, |bits, word| bits | (word ^ first)).leading_zeros() / 8) as usize;
    entries.iter_mut().zip(words()).for_each(|(entry, word)| *entry = word << (8 * depth));
    depth
}
