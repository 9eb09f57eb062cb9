//! `-g`: the number that C's `strtold` reads, rounded to the long double of x86-64.
//!
//! The rounding shows in the order, because numbers that round alike tie. The rounding is done here
//! in exact integers, so every machine gives one order, whatever its own long double is.
//!
//! A number's key is 80 bits: the float's exponent and fraction, added to a middle value or taken
//! from it. Text that is no number, and the NaNs, have keys of one byte that come first.

use num_bigint::BigUint;

use crate::key::digits;

const NOT_A_NUMBER: u8 = 0;
const NAN: u8 = 1;
const NEGATIVE_NAN: u8 = 2;
const ZERO: u128 = 1 << 79;
const INFINITY: u128 = 0x7FFF << 63;

/// The power of two of the smallest value above zero.
const LEAST_POWER: i64 = -16445;

/// No value halfway between two long doubles has more digits. Later digits count only as being
/// zero or not.
const DECISIVE_DIGITS: usize = 11_600;

/// Appends the key of `-g`.
pub fn encode(value: &[u8], out: &mut Vec<u8>) {
    let spaces = value.iter().take_while(|byte| matches!(byte, b' ' | b'\t'..=b'\r')).count();
    let mut text = &value[spaces..];
    let negative = take_sign(&mut text);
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

/// Takes the sign that begins `text`, if there is one, and returns whether it is a minus.
fn take_sign(text: &mut &[u8]) -> bool {
    let negative = text.starts_with(b"-");
    if let [b'-' | b'+', rest @ ..] = text {
        *text = rest;
    }
    negative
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
                let mut rest = rest;
                let sign = if take_sign(&mut rest) { -1 } else { 1 };
                // Any exponent near the cap gives zero or infinity, and the cap prevents overflow.
                let capped = |n: i64, digit: &u8| (n * 10 + i64::from(digit - b'0')).min(1 << 48);
                sign * digits::take(&mut rest).iter().fold(0, capped)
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

    /// The bits of the nearest long double, if the digits are hexadecimal.
    fn hexadecimal(&self) -> u128 {
        // These fit in 128 bits, and are more than the rounding needs.
        const KEPT: usize = 30;
        let bits = self.digits().take(KEPT).fold(0, |bits, digit| bits << 4 | u128::from(digit));
        let dropped = self.digits().skip(KEPT);
        let places = dropped.clone().count() as i64 - self.fraction.len() as i64;
        round(bits, self.exponent + 4 * places, dropped.into_iter().any(|digit| digit != 0))
    }

    /// The bits of the nearest long double, if the digits are decimal.
    fn decimal(&self) -> u128 {
        let mut count = 0_i64;
        // The value of the digits, which is used only if it has not wrapped.
        let mut low = 0_u64;
        for digit in self.digits() {
            count += 1;
            low = low.wrapping_mul(10).wrapping_add(digit.into());
        }
        let scale = self.exponent - self.fraction.len() as i64;
        // A long double reaches from about 10^-4951 to 10^4932.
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
    let mut numerator = number;
    let mut denominator = BigUint::from(1_u8);
    if scale >= 0 {
        numerator *= fives;
    } else {
        denominator = fives;
    }
    // The quotient gets about 100 bits: more than the rounding needs, and fewer than 128.
    let shift = 100 + denominator.bits() as i64 - numerator.bits() as i64;
    if shift >= 0 {
        numerator <<= shift;
    } else {
        denominator <<= -shift;
    }
    let quotient = &numerator / &denominator;
    let bits = quotient.iter_u64_digits().rev().fold(0, |bits, word| bits << 64 | u128::from(word));
    round(bits, scale - shift, quotient * denominator != numerator)
}

/// The exponent and fraction of the long double nearest to `bits` times 2^`power`, ties to even.
/// `inexact` says that the true value is a little more.
fn round(bits: u128, power: i64, inexact: bool) -> u128 {
    if bits == 0 {
        return 0;
    }
    let power = power - i64::from(bits.leading_zeros());
    let bits = bits << bits.leading_zeros();
    // A long double keeps 64 bits, or fewer if it is subnormal.
    let last_place = (power + 64).max(LEAST_POWER);
    let dropped = last_place - power;
    if dropped > 128 {
        return 0;
    }
    let kept = bits.unbounded_shr(dropped as u32);
    let rest = bits << (128 - dropped);
    let half = 1 << 127;
    let rounds_up = rest > half || rest == half && (inexact || kept & 1 == 1);
    // The leading bit of `kept`, and a carry out of it, both belong to the exponent.
    ((((last_place - LEAST_POWER) as u128) << 63) + kept + u128::from(rounds_up)).min(INFINITY)
}
