//! Reads up to sixteen ASCII digits at once, in ordinary registers.
//!
//! The lengths of numbers vary at random, so a loop over their digits mispredicts its exit on most
//! records. Here a whole word of digits is a step.

const ONES: u128 = u128::MAX / 0xFF;

/// Eight bytes of text with the first in the lowest place, each digit replaced by its value.
#[derive(Clone, Copy)]
pub(super) struct DigitWord(u64);

impl DigitWord {
    /// The start of `text`, padded with bytes that are not digits.
    #[inline(always)]
    pub fn new(text: &[u8]) -> Self {
        let bytes = if let Some(whole) = text.first_chunk() {
            u64::from_le_bytes(*whole)
        } else if let (Some(first), Some(last)) = (text.first_chunk(), text.last_chunk()) {
            let [first, last] = [first, last].map(|half| u64::from(u32::from_le_bytes(*half)));
            first | last << (8 * (text.len() - 4))
        } else if let [first, ..] = *text {
            let placed = |at: usize| u64::from(text[at]) << (8 * at);
            u64::from(first) | placed(text.len() / 2) | placed(text.len() - 1)
        } else {
            0
        };
        Self(bytes ^ (u64::from(b'0') * ONES as u64))
    }

    /// How many digits the word begins with.
    #[inline(always)]
    pub fn digits(self) -> usize {
        (above_nine(self.0.into()) as u64).trailing_zeros() as usize / 8
    }

    /// The number that the first `count` digits spell.
    #[inline(always)]
    pub fn value(self, count: usize) -> u64 {
        eight(self.0.unbounded_shl(64 - 8 * count as u32))
    }

    /// The first `count` digits, from 1 to 8, padded with zeros and read as four base-100 digits.
    /// The first of those is in the lowest byte. `None` if there are fewer digits.
    #[inline(always)]
    pub fn pairs(self, count: usize) -> Option<u32> {
        let digits = self.0 & (u64::MAX >> (64 - 8 * count));
        let spread = pairs(digits);
        let halves = (spread | spread >> 8) & 0x0000_FFFF_0000_FFFF;
        (above_nine(digits.into()) == 0).then_some((halves | halves >> 16) as u32)
    }
}

/// The number that the first digits of `text` spell, and their count, which is at most 16.
#[inline(always)]
pub(super) fn parse_first(text: &[u8]) -> (u64, usize) {
    const POWERS: [u32; 9] =
        [1, 10, 100, 1_000, 10_000, 100_000, 1_000_000, 10_000_000, 100_000_000];
    let high = DigitWord::new(text);
    let count = high.digits();
    if count < 8 {
        return (high.value(count), count);
    }
    let low = DigitWord::new(&text[8..]);
    let more = low.digits();
    (high.value(8) * u64::from(POWERS[more]) + low.value(more), 8 + more)
}

/// The number that the last `count` bytes of `text` spell, if they are 1 to 16 digits. This is
/// quicker than [`parse_first`], for a caller that knows the count and may look at what comes before.
#[inline(always)]
pub(super) fn parse_last(text: &[u8], count: usize) -> Option<u64> {
    const LAST: [u128; 16] = {
        let (mut masks, mut index) = ([0; 16], 0);
        while index < 16 {
            masks[index] = u128::MAX << (8 * (15 - index));
            index += 1;
        }
        masks
    };
    let bytes = u128::from_le_bytes(*text.last_chunk()?);
    let values = (bytes ^ (u128::from(b'0') * ONES)) & LAST.get(count.wrapping_sub(1))?;
    let number = || eight(values as u64) * 100_000_000 + eight((values >> 64) as u64);
    (above_nine(values) == 0).then(number)
}

/// Sets the top bit of the first byte that is above 9, and of none before it.
#[inline(always)]
fn above_nine(bytes: u128) -> u128 {
    (bytes.wrapping_add((0x80 - 10) * ONES) | bytes) & (0x80 * ONES)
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
