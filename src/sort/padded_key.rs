//! Keys that are read in whole words and vectors.
//!
//! Keys differ in length, so a loop that stops at a key's end mispredicts. Every buffer has slack
//! behind its last record, so a key can be loaded at a fixed width and masked instead.

use std::cmp::Ordering;

use crate::sys::scan::mismatch;

/// The bytes that one step of a comparison covers.
const STEP: usize = 32;

/// A key, and the bytes that happen to follow it.
#[derive(Clone, Copy)]
pub struct PaddedKey<'a> {
    padded: &'a [u8],
    length: usize,
}

impl<'a> PaddedKey<'a> {
    /// The first `length` bytes of `padded`, which has at least [`STEP`] more.
    #[inline(always)]
    pub fn new(padded: &'a [u8], length: usize) -> Self {
        Self { padded, length }
    }

    /// The key's length.
    #[inline(always)]
    pub fn length(self) -> usize {
        self.length
    }

    /// The key's bytes.
    #[inline(always)]
    pub fn bytes(self) -> &'a [u8] {
        &self.padded[..self.length]
    }

    /// The key's first `length` bytes, or all if the key has fewer.
    #[inline(always)]
    pub fn truncated(self, length: usize) -> Self {
        Self { length: self.length.min(length), ..self }
    }

    /// The eight bytes from `depth` on, as a big-endian number. Bytes past the key count as zeros.
    #[inline(always)]
    pub fn word(self, depth: usize) -> u64 {
        const FIRST_BYTES: [u64; 9] =
            [0, !0 << 56, !0 << 48, !0 << 40, !0 << 32, !0 << 24, !0 << 16, !0 << 8, !0];
        let at = depth.min(self.length);
        u64::from_be_bytes(*window(self.padded, at)) & FIRST_BYTES[(self.length - at).min(8)]
    }

    /// The length of the prefix shared with `other`, which agrees with this key before `depth`.
    #[inline(always)]
    pub fn common_prefix(self, other: PaddedKey, depth: usize) -> usize {
        let limit = self.length.min(other.length);
        let mut at = depth.min(limit);
        loop {
            let equal = mismatch(window(self.padded, at), window(other.padded, at));
            if equal < STEP || at + STEP >= limit {
                return (at + equal).min(limit);
            }
            // Adding `equal` would make the next loads wait for this comparison.
            at += STEP;
        }
    }

    /// Compares this key with `other`, with which it shares exactly `shared` bytes.
    #[inline(always)]
    pub fn compare_at(self, other: PaddedKey, shared: usize) -> Ordering {
        // A key that has ended ranks below every byte.
        let rank =
            |key: PaddedKey| u32::from(shared < key.length) * (u32::from(key.padded[shared]) + 1);
        rank(self).cmp(&rank(other))
    }

    /// Compares this key with `other`, which agrees with it before `depth`.
    #[inline(always)]
    pub fn compare(self, other: PaddedKey, depth: usize) -> Ordering {
        self.compare_at(other, self.common_prefix(other, depth))
    }
}

#[inline(always)]
fn window<const N: usize>(bytes: &[u8], at: usize) -> &[u8; N] {
    bytes[at..at + N].try_into().expect("the range has N bytes")
}
