//! Offset-value codes: a key's place in a merge as one word.
//!
//! Keys are read as columns of six bytes, after the prefix that the whole piece shares. A key's
//! code says how early it first differs from the key before it in the output, its value in that
//! column, and its leaf. The lesser code is the lesser key, and stays valid when it loses a match.

use std::hint::select_unpredictable;

use crate::sort::batch::Records;
use crate::sort::bytes::Key;

const LEAF_BITS: u32 = 11;
/// The bits of a code that name its leaf.
pub const LEAF: u64 = (1 << LEAF_BITS) - 1;

const COLUMN: usize = 6;
const COLUMNS: usize = 29;
const RANK_SHIFT: u32 = 59;

/// The code of a key that equals the one before it.
pub const EQUAL: u64 = 0;
/// The code of one that differs only after the last column, or only in length.
pub const FAR: u64 = 1 << RANK_SHIFT;
/// The code of a slice that has run out.
pub const DONE: u64 = 31 << RANK_SHIFT;

/// Makes codes for keys that agree before `depth`.
#[derive(Clone, Copy)]
pub struct Coder {
    depth: usize,
}

impl Coder {
    /// The coder for `slices`, which are sorted and not empty.
    pub fn new(slices: &[Records]) -> Self {
        let first = slices[0].key(0);
        let ends = slices.iter().flat_map(|slice| [slice.key(0), slice.key(slice.count() - 1)]);
        Self { depth: ends.map(|key| first.shared(key, 0)).min().unwrap_or(0) }
    }

    /// Fills `codes` for the slice at `leaf`. Neighbours mostly differ in the first column, or
    /// else mostly do not, so the branch between the two ways is well predicted.
    #[inline(always)]
    pub fn fill(self, slice: Records, leaf: u64, codes: &mut [u64]) {
        let (codes, past_the_end) = codes.split_at_mut(slice.count());
        past_the_end.fill(DONE | leaf);
        let (mut before, mut first_before) = (slice.key(0), DONE);
        for (key, code) in slice.keys().zip(codes) {
            key.prefetch(1536);
            let first = self.column(key, 0);
            *code = match first == first_before {
                true => self.code(key, before, key.shared(before, self.depth)) | leaf,
                false => first | leaf,
            };
            (before, first_before) = (key, first);
        }
    }

    /// The winner and the loser of two keys whose codes tie, the `early` one of the lesser leaf.
    #[inline(always)]
    pub fn break_tie(self, early: (u64, Key), late: (u64, Key)) -> (u64, u64) {
        let agreed = (COLUMNS + 2 - (early.0 >> RANK_SHIFT) as usize).min(COLUMNS);
        let shared = early.1.shared(late.1, self.depth + agreed * COLUMN);
        let in_order = early.1.order_at(late.1, shared).is_le();
        let (winner, loser) = select_unpredictable(in_order, (early.0, late.0), (late.0, early.0));
        let (base, key) = (early.1.or(in_order, late.1), late.1.or(in_order, early.1));
        (winner, self.code(key, base, shared) | loser & LEAF)
    }

    /// The code of `key` against `base`, which is no greater and shares `shared` bytes with it.
    #[inline(always)]
    fn code(self, key: Key, base: Key, shared: usize) -> u64 {
        let column = (shared - self.depth) / COLUMN;
        if shared < base.length() && column < COLUMNS {
            self.column(key, column)
        } else if key.length() == shared {
            EQUAL
        } else {
            // `base` has ended, and counts as zeros from there on, which `key` may hold too.
            let codes = (column..COLUMNS).map(|at| (self.column(key, at), self.column(base, at)));
            codes.into_iter().find(|(own, base)| own != base).map_or(FAR, |(own, _)| own)
        }
    }

    #[inline(always)]
    fn column(self, key: Key, column: usize) -> u64 {
        let value = key.word(self.depth + column * COLUMN) >> (64 - 8 * COLUMN);
        ((COLUMNS + 1 - column) as u64) << RANK_SHIFT | value << LEAF_BITS
    }
}

/// Codes for keys that are words, and so close together that a code holds all that tells them
/// apart. Two such codes never tie, and they do not show which keys are equal.
#[derive(Clone, Copy)]
pub struct WholeCoder {
    least: u64,
    shift: u32,
}

impl WholeCoder {
    /// The coder for `slices`, which are sorted and not empty, if their keys are words.
    pub fn new(slices: &[Records]) -> Option<Self> {
        let (mut least, mut most) = (u64::MAX, 0);
        for slice in slices {
            let words = slice.words()?;
            least = least.min(u64::from_be_bytes(*words.first()?));
            most = most.max(u64::from_be_bytes(*words.last()?));
        }
        // The highest bit is left to `DONE`.
        Some(Self { least, shift: (LEAF_BITS + 1).saturating_sub((most - least).leading_zeros()) })
    }

    /// As [`Coder::fill`]. Returns false if the codes are useless, since bits were lost.
    #[inline(always)]
    pub fn fill(self, slice: Records, leaf: u64, codes: &mut [u64]) -> bool {
        let (codes, past_the_end) = codes.split_at_mut(slice.count());
        past_the_end.fill(DONE | leaf);
        let mut bits = 0;
        for (word, code) in slice.words().unwrap_or_default().iter().zip(codes) {
            let distance = u64::from_be_bytes(*word) - self.least;
            (*code, bits) = (distance >> self.shift << LEAF_BITS | leaf, bits | distance);
        }
        bits.trailing_zeros() >= self.shift
    }
}
