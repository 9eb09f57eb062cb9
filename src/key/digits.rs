//! Reads up to sixteen ASCII digits at once, in ordinary registers.
//!
//! The lengths of numbers vary at random, so a loop over their digits mispredicts its exit on most
//! records. Nothing here branches on the number of digits.

const ONES: u128 = u128::MAX / 0xFF;

/// Sixteen bytes of text with the first in the lowest place, each digit replaced by its value.
#[derive(Clone, Copy)]
pub(super) struct Window(u128);

impl Window {
    /// How many bytes a window holds.
    pub const WIDTH: usize = 16;

    /// The start of `text`, padded with bytes that are not digits.
    #[inline(always)]
    pub fn new(text: &[u8]) -> Self {
        let length = text.len();
        let bytes = if let Some(whole) = text.first_chunk() {
            u128::from_le_bytes(*whole)
        } else if let (Some(first), Some(last)) = (text.first_chunk(), text.last_chunk()) {
            let [first, last] = [first, last].map(|word| u128::from(u64::from_le_bytes(*word)));
            first | last << (8 * (length - 8))
        } else if let (Some(first), Some(last)) = (text.first_chunk(), text.last_chunk()) {
            let [first, last] = [first, last].map(|word| u64::from(u32::from_le_bytes(*word)));
            u128::from(first | last << (8 * (length - 4)))
        } else {
            text.iter().rev().fold(0, |bytes, &byte| bytes << 8 | u128::from(byte))
        };
        Self(bytes ^ (u128::from(b'0') * ONES))
    }

    /// How many digits the window begins with.
    #[inline(always)]
    pub fn digits(self) -> usize {
        // A carry out of a byte can only disturb those after it, and that byte is no digit.
        let above_nine = (self.0.wrapping_add((0x80 - 10) * ONES) | self.0) & (0x80 * ONES);
        above_nine.trailing_zeros() as usize / 8
    }

    /// The number that the first `count` digits spell, for a `count` from 1 to 16.
    #[inline(always)]
    pub fn value(self, count: usize) -> u64 {
        let aligned = self.0 << (8 * (Self::WIDTH - count));
        eight(aligned as u64) * 100_000_000 + eight((aligned >> 64) as u64)
    }

    /// What follows the first `count` bytes, which are fewer than 16. Zero digits fill the end.
    #[inline(always)]
    pub fn after(self, count: usize) -> Self {
        Self(self.0 >> (8 * count))
    }

    /// The first `count` digits, from 1 to 8, padded with zeros and read as four base-100 digits.
    /// The first of those is in the lowest byte.
    #[inline(always)]
    pub fn pairs(self, count: usize) -> u32 {
        let spread = pairs(self.0 as u64 & (u64::MAX >> (64 - 8 * count)));
        let halves = (spread | spread >> 8) & 0x0000_FFFF_0000_FFFF;
        (halves | halves >> 16) as u32
    }
}

/// Joins eight digits into four of base 100, each in the low byte of 16 bits.
#[inline(always)]
fn pairs(digits: u64) -> u64 {
    (digits.wrapping_mul(10 << 8 | 1) >> 8) & 0x00FF_00FF_00FF_00FF
}

#[inline(always)]
fn eight(digits: u64) -> u64 {
    let fours = (pairs(digits).wrapping_mul(100 << 16 | 1) >> 16) & 0x0000_FFFF_0000_FFFF;
    fours.wrapping_mul(10_000 << 32 | 1) >> 32
}

/// Splits `text` after the digits that it begins with.
#[inline]
pub(super) fn split(text: &[u8]) -> (&[u8], &[u8]) {
    text.split_at(text.iter().take_while(|byte| byte.is_ascii_digit()).count())
}

/// The number that `text` spells, if it is nothing but 1 to 18 digits.
pub(super) fn parse(text: &[u8]) -> Option<u64> {
    let plain = (1..=18).contains(&text.len()) && text.iter().all(u8::is_ascii_digit);
    plain.then(|| text.iter().fold(0, |value, digit| value * 10 + u64::from(digit - b'0')))
}
