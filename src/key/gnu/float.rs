//! `-g`: the number that C's `strtold` reads, rounded to the long double of x86-64.
//!
//! The rounding shows, because numbers that round alike tie. It is done here in exact integers, so
//! every machine gives one order, whatever its own long double is.
//!
//! A key is 80 bits: the float's exponent and fraction, added to or taken from a middle value.

use num_bigint::BigUint;

use crate::key::digits;

const NOT_A_NUMBER: u8 = 0;
const NAN: u8 = 1;
const NEGATIVE_NAN: u8 = 2;
const ZERO: u128 = 1 << 79;
const INFINITY: u128 = 0x7FFF << 63;

/// The power of two of the smallest value above zero.
const LEAST_POWER: i64 = -16445;

/// No value halfway between two long doubles has more digits. Those past it count only as being
/// zero or not.
const DECISIVE_DIGITS: usize = 11_600;

/// Appends the key of `-g`.
pub fn encode(value: &[u8], out: &mut Vec<u8>) {
    let spaces = value.iter().take_while(|byte| matches!(byte, b' ' | b'\t'..=b'\r')).count();
    let (negative, text) = sign(&value[spaces..]);
    let begins = |word: &[u8]| text.get(..word.len()).is_some_and(|s| s.eq_ignore_ascii_case(word));
    let magnitude = if begins(b"0x") {
        FloatLiteral::read(&text[2..], 16, b'p').map_or(0, |number| number.hexadecimal())
    } else if let Some(number) = FloatLiteral::read(text, 10, b'e') {
        number.decimal()
    } else if begins(b"inf") {
        INFINITY
    } else if begins(b"nan") {
        return out.push(if negative { NEGATIVE_NAN } else { NAN });
    } else {
        return out.push(NOT_A_NUMBER);
    };
    let rank = if negative { ZERO - magnitude } else { ZERO + magnitude };
    out.extend_from_slice(&rank.to_be_bytes()[6..]);
}

fn sign(text: &[u8]) -> (bool, &[u8]) {
    match text {
        [b'-', rest @ ..] => (true, rest),
        [b'+', rest @ ..] => (false, rest),
        _ => (false, text),
    }
}

/// A number without its sign, in base 10 or 16.
struct FloatLiteral<'a> {
    integer: &'a [u8],
    fraction: &'a [u8],
    exponent: i64,
}

impl<'a> FloatLiteral<'a> {
    fn read(text: &'a [u8], radix: u32, exponent_mark: u8) -> Option<Self> {
        let split = |text: &'a [u8]| {
            text.split_at(text.iter().take_while(|&&b| char::from(b).is_digit(radix)).count())
        };
        let (integer, rest) = split(text);
        let (fraction, rest) = rest.strip_prefix(b".").map_or((&[][..], rest), split);
        let exponent = match rest {
            [mark, rest @ ..] if mark.to_ascii_lowercase() == exponent_mark => {
                let (negative, rest) = sign(rest);
                let capped = |n: i64, digit: &u8| (n * 10 + i64::from(digit - b'0')).min(1 << 48);
                digits::split(rest).0.iter().fold(0, capped) * if negative { -1 } else { 1 }
            }
            _ => 0,
        };
        (integer.len() + fraction.len() > 0).then_some(Self { integer, fraction, exponent })
    }

    /// The value of each digit, from the first that is not 0.
    fn digits(&self) -> impl Iterator<Item = u8> + Clone {
        let value = |&byte: &u8| if byte <= b'9' { byte - b'0' } else { (byte & 0xF) + 9 };
        self.integer.iter().chain(self.fraction).map(value).skip_while(|&digit| digit == 0)
    }

    fn hexadecimal(&self) -> u128 {
        const KEPT: usize = 30;
        let bits = self.digits().take(KEPT).fold(0, |bits, digit| bits << 4 | u128::from(digit));
        let dropped = self.digits().skip(KEPT);
        let places = dropped.clone().count() as i64 - self.fraction.len() as i64;
        round(bits, self.exponent + 4 * places, dropped.into_iter().any(|digit| digit != 0))
    }

    fn decimal(&self) -> u128 {
        let tally = |(count, low): (i64, u64), digit: u8| {
            (count + 1, low.wrapping_mul(10).wrapping_add(digit.into()))
        };
        let (count, low) = self.digits().fold((0, 0), tally);
        let scale = self.exponent - self.fraction.len() as i64;
        match count + scale {
            _ if count == 0 => 0,
            ..-4960 => 0,
            4940.. => INFINITY,
            _ if count <= 19 && scale.abs() <= 27 => scale_short(low, scale),
            point => {
                let mut kept: Vec<u8> = self.digits().take(DECISIVE_DIGITS).collect();
                kept.extend(self.digits().skip(DECISIVE_DIGITS).find(|&digit| digit != 0));
                let number = BigUint::from_radix_be(&kept, 10).unwrap_or_default();
                scale_long(number, point - kept.len() as i64)
            }
        }
    }
}

/// Rounds `number` times 10^`scale`, where 5^|`scale`| fits in 63 bits.
fn scale_short(number: u64, scale: i64) -> u128 {
    let fives = u128::from(5_u64.pow(scale.unsigned_abs() as u32));
    let number = u128::from(number);
    if scale >= 0 {
        return round(number * fives, scale, false);
    }
    // The quotient has 65 bits at least: those of the result, and the one that rounds it.
    let shift = number.leading_zeros();
    let quotient = (number << shift) / fives;
    round(quotient, scale - i64::from(shift), quotient * fives != number << shift)
}

/// Rounds `number` times 10^`scale`.
fn scale_long(number: BigUint, scale: i64) -> u128 {
    let fives = BigUint::from(5_u8).pow(scale.unsigned_abs() as u32);
    let (top, bottom) = if scale >= 0 { (number * fives, 1_u8.into()) } else { (number, fives) };
    let shift = 100 + bottom.bits() as i64 - top.bits() as i64;
    let (top, bottom) = if shift >= 0 { (top << shift, bottom) } else { (top, bottom << -shift) };
    let quotient = &top / &bottom;
    let bits = quotient.iter_u64_digits().rev().fold(0, |bits, word| bits << 64 | u128::from(word));
    round(bits, scale - shift, quotient * bottom != top)
}

/// The exponent and fraction of the long double nearest to `bits` times 2^`power`, ties to even.
/// `inexact` says that the true value is a little more.
fn round(bits: u128, power: i64, inexact: bool) -> u128 {
    if bits == 0 {
        return 0;
    }
    let (bits, power) = (bits << bits.leading_zeros(), power - i64::from(bits.leading_zeros()));
    let last_place = (power + 64).max(LEAST_POWER);
    let dropped = last_place - power;
    if dropped > 128 {
        return 0;
    }
    let (kept, rest) = (bits.unbounded_shr(dropped as u32), bits << (128 - dropped));
    let half = 1 << 127;
    let up = rest > half || rest == half && (inexact || kept & 1 == 1);
    // The leading bit of `kept`, and a carry out of it, both belong to the exponent.
    ((((last_place - LEAST_POWER) as u128) << 63) + kept + u128::from(up)).min(INFINITY)
}
