//! Keys that are read in whole words.
//!
//! Every buffer has slack behind its last record. So a key is loaded eight bytes at a time and
//! masked, with no branch on its length.

use std::cmp::Ordering;

use crate::sys::scan::mismatch;

/// A key, and the bytes that happen to follow it.
#[derive(Clone, Copy)]
pub struct PaddedKey<'a> {
    padded: &'a [u8],
    length: usize,
}

impl<'a> PaddedKey<'a> {
    /// The first `length` bytes of `padded`, which has at least 32 more.
    #[inline(always)]
    pub fn new(padded: &'a [u8], length: usize) -> Self {
        Self { padded, length }
    }

    /// Its length.
    #[inline(always)]
    pub fn length(self) -> usize {
        self.length
    }

    /// Its bytes.
    #[inline(always)]
    pub fn bytes(self) -> &'a [u8] {
        &self.padded[..self.length]
    }

    /// Its first `length` bytes, or all if it has fewer.
    #[inline(always)]
    pub fn truncated(self, length: usize) -> Self {
        Self { length: self.length.min(length), ..self }
    }

    /// The eight bytes from `depth` on, as a number. The key is taken to go on with zeros.
    #[inline(always)]
    pub fn word(self, depth: usize) -> u64 {
        const KEEP: [u64; 9] =
            [0, !0 << 56, !0 << 48, !0 << 40, !0 << 32, !0 << 24, !0 << 16, !0 << 8, !0];
        let at = depth.min(self.length);
        u64::from_be_bytes(*window(self.padded, at)) & KEEP[(self.length - at).min(8)]
    }

    /// The length of the prefix shared with `other`, which agrees with it before `depth`.
    #[inline(always)]
    pub fn common_prefix(self, other: PaddedKey, depth: usize) -> usize {
        let limit = self.length.min(other.length);
        let mut at = depth.min(limit);
        loop {
            let equal = mismatch(window(self.padded, at), window(other.padded, at));
            if equal < 32 || at + 32 >= limit {
                return (at + equal).min(limit);
            }
            // Not `equal`, for which the next loads would have to wait.
            at += 32;
        }
    }

    /// Its order against `other`, with which it shares exactly `shared` bytes.
    #[inline(always)]
    pub fn compare_at(self, other: PaddedKey, shared: usize) -> Ordering {
        let rank =
            |key: PaddedKey| u32::from(shared < key.length) * (u32::from(key.padded[shared]) + 1);
        rank(self).cmp(&rank(other))
    }

    /// Its order against `other`, which agrees with it before `depth`.
    #[inline(always)]
    pub fn compare(self, other: PaddedKey, depth: usize) -> Ordering {
        self.compare_at(other, self.common_prefix(other, depth))
    }
}

#[inline(always)]
fn window<const N: usize>(bytes: &[u8], at: usize) -> &[u8; N] {
    bytes[at..at + N].try_into().expect("the range has N bytes")
}
