//! Keys and copies that work in whole words.
//!
//! Every buffer has slack behind its last record. So a key is loaded eight bytes at a time and
//! masked, and a short record is copied at a fixed width, with no branch on either's length.

use std::cmp::Ordering;
use std::hint::select_unpredictable;

use crate::sys::machine::at_best;
use crate::sys::scan::{mismatch, prefetch};

/// A key, and the bytes that happen to follow it.
#[derive(Clone, Copy)]
pub struct Key<'a> {
    padded: &'a [u8],
    length: usize,
}

impl<'a> Key<'a> {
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

    /// This key if `keep`, or else `other`, chosen with no branch.
    #[inline(always)]
    pub fn or(self, keep: bool, other: Self) -> Self {
        let padded = select_unpredictable(keep, self.padded, other.padded);
        Self { padded, length: select_unpredictable(keep, self.length, other.length) }
    }

    /// Asks for the cache line so far beyond its start.
    #[inline(always)]
    pub fn prefetch(self, distance: usize) {
        prefetch(self.padded, distance);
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
    pub fn shared(self, other: Key, depth: usize) -> usize {
        let limit = self.length.min(other.length);
        let mut at = depth.min(limit);
        loop {
            let equal = mismatch(window(self.padded, at), window(other.padded, at));
            at += equal;
            if equal < 32 || at >= limit {
                return at.min(limit);
            }
        }
    }

    /// Its order against `other`, with which it shares exactly `shared` bytes.
    #[inline(always)]
    pub fn order_at(self, other: Key, shared: usize) -> Ordering {
        let rank = |key: Key| u32::from(shared < key.length) * (u32::from(key.padded[shared]) + 1);
        rank(self).cmp(&rank(other))
    }

    /// Its order against `other`, which agrees with it before `depth`.
    #[inline(always)]
    pub fn order(self, other: Key, depth: usize) -> Ordering {
        self.order_at(other, self.shared(other, depth))
    }
}

#[inline(always)]
fn window<const N: usize>(bytes: &[u8], at: usize) -> &[u8; N] {
    bytes[at..at + N].try_into().expect("the range has N bytes")
}

/// A loop that copies strings with [`copy`], and so is compiled once for each width.
pub trait CopyLoop {
    /// What it returns.
    type Output;

    /// Runs it at one width. To be inlined always.
    fn run<const WIDTH: usize>(self) -> Self::Output;

    /// Runs it at the width that suits `count` strings of `bytes` in all.
    fn run_for(self, bytes: usize, count: usize) -> Self::Output
    where
        Self: Sized,
    {
        match bytes / count.max(1) {
            0..=13 => run_at::<16, _>(self),
            14..=25 => run_at::<32, _>(self),
            26..=45 => run_at::<64, _>(self),
            46..=75 => run_at::<96, _>(self),
            _ => run_at::<128, _>(self),
        }
    }
}

#[inline(never)]
fn run_at<const WIDTH: usize, L: CopyLoop>(copying: L) -> L::Output {
    at_best(
        #[inline(always)]
        || copying.run::<WIDTH>(),
    )
}

/// Copies `length` bytes between buffers that have slack, and up to `WIDTH` in all.
#[inline(always)]
pub fn copy<const WIDTH: usize>(
    to: &mut [u8],
    at: usize,
    from: &[u8],
    start: usize,
    length: usize,
) {
    if length > WIDTH {
        copy_long(&mut to[at..at + length], &from[start..start + length]);
    } else if WIDTH <= 64 {
        to[at..at + WIDTH].copy_from_slice(window::<WIDTH>(from, start));
    } else {
        // Two halves that overlap read no cache line beyond the end.
        let (to, from, half) = (&mut to[at..at + WIDTH], window::<WIDTH>(from, start), WIDTH / 2);
        let second = length.max(half) - half;
        to[..half].copy_from_slice(&from[..half]);
        to[second..second + half].copy_from_slice(&from[second..second + half]);
    }
}

/// Kept apart, or the compiler folds the short copy into this call.
#[inline(never)]
fn copy_long(to: &mut [u8], from: &[u8]) {
    to.copy_from_slice(from);
}
