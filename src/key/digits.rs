//! Reads up to sixteen ASCII digits at once, in ordinary registers.
//!
//! The lengths of numbers vary at random, so a loop over their digits mispredicts its exit on most
//! records. Here one step reads a whole word of digits, with no branch on their count.

/// A 1 in every byte. Times a byte, this is that byte in every place.
const ONES: u128 = u128::MAX / 0xFF;

/// Eight bytes of text with the first in the lowest place, each digit replaced by its value.
#[derive(Clone, Copy)]
pub(super) struct DigitWord(u64);

impl DigitWord {
    /// The start of `text`, padded with bytes that are not digits.
    #[inline(always)]
    pub fn new(text: &[u8]) -> Self {
        // Short text is loaded as pieces that overlap, which needs no loop.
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
        eight_digit_value(self.0.unbounded_shl(64 - 8 * count as u32))
    }

    /// The first `count` digits, from 1 to 8, padded with zeros and read as four digits of base
    /// 100. The most significant is in the lowest byte. `None` if the word has fewer digits.
    #[inline(always)]
    pub fn pairs(self, count: usize) -> Option<u32> {
        let digits = self.0 & (u64::MAX >> (64 - 8 * count));
        let spread = pairs(digits);
        let halves = (spread | spread >> 8) & 0x0000_FFFF_0000_FFFF;
        (above_nine(digits.into()) == 0).then_some((halves | halves >> 16) as u32)
    }
}

/// The digits that some text begins with.
pub(super) struct LeadingInteger {
    pub value: u64,
    /// How many digits were read, which is at most 16.
    pub digits: usize,
}

/// Reads the digits that `text` begins with.
#[inline(always)]
pub(super) fn parse_first(text: &[u8]) -> LeadingInteger {
    const POWERS: [u32; 9] =
        [1, 10, 100, 1_000, 10_000, 100_000, 1_000_000, 10_000_000, 100_000_000];
    let high = DigitWord::new(text);
    let digits = high.digits();
    if digits < 8 {
        return LeadingInteger { value: high.value(digits), digits };
    }
    let low = DigitWord::new(&text[8..]);
    let more = low.digits();
    let value = high.value(8) * u64::from(POWERS[more]) + low.value(more);
    LeadingInteger { value, digits: 8 + more }
}

/// The number that the last `count` bytes of `text` spell, if those are 1 to 16 digits and `text`
/// has 16 bytes at least. Where the count is known, this is quicker than [`parse_first`].
#[inline(always)]
pub(super) fn parse_last(text: &[u8], count: usize) -> Option<u64> {
    // The mask at index `n` keeps the last `n + 1` bytes.
    const LAST: [u128; 16] = {
        let mut masks = [0; 16];
        let mut index = 0;
        while index < 16 {
            masks[index] = u128::MAX << (8 * (15 - index));
            index += 1;
        }
        masks
    };
    let bytes = u128::from_le_bytes(*text.last_chunk()?);
    let values = (bytes ^ (u128::from(b'0') * ONES)) & LAST.get(count.wrapping_sub(1))?;
    let number = || {
        eight_digit_value(values as u64) * 100_000_000 + eight_digit_value((values >> 64) as u64)
    };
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

/// The number that eight digits spell. Each multiplication joins neighbours, so three join all.
#[inline(always)]
fn eight_digit_value(digits: u64) -> u64 {
    let fours = (pairs(digits).wrapping_mul(100 << 16 | 1) >> 16) & 0x0000_FFFF_0000_FFFF;
    fours.wrapping_mul(10_000 << 32 | 1) >> 32
}

/// Splits `text` after the digits that it begins with.
#[inline]
pub(super) fn split(text: &[u8]) -> (&[u8], &[u8]) {
    text.split_at(text.iter().take_while(|byte| byte.is_ascii_digit()).count())
}

/// Takes the digits that `text` begins with.
#[inline]
pub(super) fn take<'a>(text: &mut &'a [u8]) -> &'a [u8] {
    let (digits, rest) = split(text);
    *text = rest;
    digits
}

/// The number that `text` spells, if it is nothing but 1 to 18 digits.
pub(super) fn parse(text: &[u8]) -> Option<u64> {
    let plain = (1..=18).contains(&text.len()) && text.iter().all(u8::is_ascii_digit);
    plain.then(|| text.iter().fold(0, |value, digit| value * 10 + u64::from(digit - b'0')))
}
