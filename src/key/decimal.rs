//! The key of an exact decimal of any length, shared by every numeric type.
//!
//! The engine sorts on a key's first few bytes, so those bytes must tell numbers apart. The first
//! byte gives the sign and the bit length of the integer part. The integer follows in binary,
//! without its leading 1: twelve digits take six bytes in all.
//!
//! | magnitude | first byte | then |
//! |---|---|---|
//! | 0 | `ZERO` | |
//! | below 0.01 | `TINY` | the count of zeros after the point, inverted; pairs |
//! | below 1 | `WHOLE` | pairs |
//! | below 10^19 | `WHOLE` + bit length | the bits, and one that says whether pairs follow; pairs |
//! | larger | `HUGE` | the count of digits before the point; pairs |
//! | infinite | `INFINITE` | |
//!
//! A *pair* is two decimal digits in a byte: their value doubled, plus 1 unless the pair is the
//! last. The key of a negative number is the key of its magnitude, inverted. No key begins with
//! 0x00 or 0xFF, which are left for nulls.

use super::digits::{self, DigitWord, LeadingInteger};
use super::invert;

const ZERO: u8 = 0x80;
const TINY: u8 = 0x81;
pub(super) const WHOLE: u8 = 0x82;
const HUGE: u8 = WHOLE + 65;
const INFINITE: u8 = HUGE + 1;

/// The most digits that always fit in a `u64`.
const WHOLE_DIGITS: i64 = 19;

/// A decimal as it is written.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct DecimalDigits<'a> {
    pub negative: bool,
    /// ASCII digits. Any other bytes are separators of groups.
    pub integer: &'a [u8],
    /// ASCII digits.
    pub fraction: &'a [u8],
    /// The power of ten that multiplies the digits.
    pub exponent: i64,
}

impl DecimalDigits<'_> {
    /// The value of each digit, those of the fraction included.
    pub fn digits(&self) -> impl DoubleEndedIterator<Item = u8> + Clone {
        let integer = self.integer.iter().filter(|byte| byte.is_ascii_digit());
        integer.chain(self.fraction).map(|digit| digit - b'0')
    }

    /// Appends the key.
    pub fn encode(&self, out: &mut Vec<u8>) {
        let scale = self.exponent - self.fraction.len() as i64;
        encode_digits(self.negative, self.digits(), scale, out);
    }
}

/// Appends the key of the integer that has these `digits`, times ten to the power of `scale`.
pub(super) fn encode_digits(
    negative: bool,
    digits: impl Iterator<Item = u8> + Clone,
    scale: i64,
    out: &mut Vec<u8>,
) {
    let mut digits = digits.skip_while(|&digit| digit == 0);
    let count = digits.clone().count() as i64;
    if count == 0 {
        return out.push(ZERO);
    }
    let start = out.len();
    // `point` is the number of digits before the decimal point. It is negative for each zero
    // between the point and the first digit.
    match count + scale {
        point @ ..-1 => {
            out.push(TINY);
            encode_whole(false, point.unsigned_abs(), false, out);
            invert(&mut out[start + 1..]);
            push_pairs(digits, out);
        }
        point @ -1..=0 => {
            out.push(WHOLE);
            push_pairs((point < 0).then_some(0).into_iter().chain(digits), out);
        }
        point @ 1..=WHOLE_DIGITS => {
            let whole = (0..point).fold(0, |n, _| n * 10 + u64::from(digits.next().unwrap_or(0)));
            let has_fraction = digits.clone().any(|digit| digit != 0);
            encode_whole(false, whole, has_fraction, out);
            if has_fraction {
                push_pairs(digits, out);
            }
        }
        point => {
            out.push(HUGE);
            encode_whole(false, point.unsigned_abs(), false, out);
            push_pairs(digits, out);
        }
    }
    if negative {
        invert(&mut out[start..]);
    }
}

/// Appends the key of an infinity.
pub(super) fn encode_infinity(negative: bool, out: &mut Vec<u8>) {
    out.push(if negative { !INFINITE } else { INFINITE });
}

/// The room that [`encode_plain`] writes in.
pub const PLAIN_KEY_CAPACITY: usize = 16;

/// Appends the key of `text` and returns true, if the text is [plain](encode_plain).
#[inline(always)]
pub(super) fn append_plain(text: &[u8], point: u8, out: &mut Vec<u8>) -> bool {
    let start = out.len();
    out.extend_from_slice(&[0; PLAIN_KEY_CAPACITY]);
    let length =
        out.last_chunk_mut().and_then(|room| encode_plain(text, text.len(), point, false, room));
    out.truncate(start + length.unwrap_or(0));
    length.is_some()
}

/// Writes the key of the first `length` bytes of `window`, `inverted` or not, if they are spelt as
/// most numbers are: an optional `-`, up to 16 digits, and perhaps `point` and up to eight more.
/// Returns the key's length. Bytes of `window` past `length` only make the loads quicker.
#[inline(always)]
pub fn encode_plain(
    window: &[u8],
    length: usize,
    point: u8,
    inverted: bool,
    room: &mut [u8; PLAIN_KEY_CAPACITY],
) -> Option<usize> {
    let negative = length > 0 && window[0] == b'-';
    let window = &window[usize::from(negative)..];
    let length = length - usize::from(negative);
    let LeadingInteger { value: whole, digits: count } = digits::parse_first(window);
    if count == 0 || count > length {
        return None;
    }
    let mut pairs = 0;
    if count < length {
        let places = length - count - 1;
        if window[count] != point || !(1..=8).contains(&places) {
            return None;
        }
        pairs = DigitWord::new(&window[count + 1..]).pairs(places)?;
    }
    let flipped = negative != inverted;
    let flip = u32::from(flipped).wrapping_neg();
    let start = if whole != 0 {
        let IntegerPart { first, bits, width } = IntegerPart::new(flipped, whole, pairs != 0);
        room[0] = first;
        room[1..9].copy_from_slice(&bits.to_be_bytes());
        1 + width
    } else if pairs == 0 {
        room[0] = if inverted { !ZERO } else { ZERO };
        1
    } else {
        room[0] = WHOLE ^ flip as u8;
        // A number below 0.01 has a `TINY` key, which is left to the general path.
        (pairs as u8 != 0).then_some(1)?
    };
    // Pairs of zeros at the end are dropped, and all the others but the last get their 1.
    let unused = pairs.leading_zeros() / 8;
    let marked = pairs << 1 | 0x0001_0101u32.unbounded_shr(8 * unused);
    room[start..start + 4].copy_from_slice(&(marked ^ flip).to_le_bytes());
    Some(start + 4 - unused as usize)
}

/// The first byte and the bits of an integer part that is not 0.
struct IntegerPart {
    first: u8,
    bits: u64,
    /// How many of the highest bytes of `bits` belong to the key.
    width: usize,
}

impl IntegerPart {
    #[inline(always)]
    fn new(negative: bool, whole: u64, has_fraction: bool) -> Self {
        let length = (whole | 1).ilog2() + 1;
        let sign = u64::from(negative).wrapping_neg();
        // The shift pushes out the leading 1, which the bit length implies.
        let bits = (whole << 1 | u64::from(has_fraction)) << (u64::BITS - length);
        Self {
            first: (WHOLE + length as u8) ^ sign as u8,
            bits: bits ^ sign,
            width: length.div_ceil(8) as usize,
        }
    }
}

/// Appends an integer part that is not 0.
#[inline(always)]
fn encode_whole(negative: bool, whole: u64, has_fraction: bool, out: &mut Vec<u8>) {
    let IntegerPart { first, bits, width } = IntegerPart::new(negative, whole, has_fraction);
    out.push(first);
    // A copy of fixed size, cut back afterwards, is one store. One of varying size is a call.
    let end = out.len() + width;
    out.extend_from_slice(&bits.to_be_bytes());
    out.truncate(end);
}

/// Appends `digits` as pairs, without the zeros at their end. One digit at least must not be 0.
fn push_pairs(mut digits: impl Iterator<Item = u8>, out: &mut Vec<u8>) {
    let mut end = out.len();
    while let Some(tens) = digits.next() {
        let pair = tens * 10 + digits.next().unwrap_or(0);
        out.push(pair << 1 | 1);
        if pair != 0 {
            end = out.len();
        }
    }
    out.truncate(end);
    out[end - 1] &= !1;
}
