//! `-n` and `-h`: the exact decimal that a field begins with.

use std::cmp;

use super::field::skip_blanks;
use crate::key::decimal::{self, DecimalDigits};
use crate::key::digits;

/// The number that a field begins with, which is zero if the field begins with none.
struct LeadingNumber<'a> {
    number: DecimalDigits<'a>,
    /// What follows the number.
    rest: &'a [u8],
}

impl<'a> LeadingNumber<'a> {
    #[inline]
    fn read(text: &'a [u8]) -> Self {
        let unsigned = text.strip_prefix(b"-");
        let mut rest = unsigned.unwrap_or(text);
        let integer = digits::take(&mut rest);
        let mut fraction = &[][..];
        if let Some(after_point) = rest.strip_prefix(b".") {
            rest = after_point;
            fraction = digits::take(&mut rest);
        }
        let number = DecimalDigits { negative: unsigned.is_some(), integer, fraction, exponent: 0 };
        Self { number, rest }
    }
}

/// Appends the key of `-n`.
#[inline]
pub fn encode(value: &[u8], out: &mut Vec<u8>) {
    let value = skip_blanks(value);
    if decimal::append_plain(value, b'.', out) {
        return;
    }
    // Without the text that follows it, the number may be plain after all.
    let LeadingNumber { number, rest } = LeadingNumber::read(value);
    if !decimal::append_plain(&value[..value.len() - rest.len()], b'.', out) {
        number.encode(out);
    }
}

/// Appends the key of `-h`. The unit decides before the number does, so `2000K` is below `1M`.
pub fn encode_human(value: &[u8], units_end_at_yotta: bool, out: &mut Vec<u8>) {
    const NO_UNIT: u8 = 0x80;
    let LeadingNumber { number, rest } = LeadingNumber::read(skip_blanks(value));
    let unit = rest.first().map(|&letter| if letter == b'k' { b'K' } else { letter });
    let units: &[u8] = if units_end_at_yotta { b"KMGTPEZY" } else { b"KMGTPEZYRQ" };
    let rank = match units.iter().position(|&known| Some(known) == unit) {
        // Zero is zero in any unit.
        Some(index) if number.digits().any(|digit| digit != 0) => index as u8 + 1,
        _ => 0,
    };
    out.push(if number.negative { NO_UNIT - rank } else { NO_UNIT + rank });
    encode(value, out);
}

/// Compares `line` with the canonical spelling of the number that `value` begins with. That
/// spelling has no blanks, no zeros to spare but one before the point, and no sign on zero.
pub fn compare_with_canonical(line: &[u8], value: &[u8]) -> cmp::Ordering {
    let DecimalDigits { negative, mut integer, mut fraction, .. } =
        LeadingNumber::read(skip_blanks(value)).number;
    while let [b'0', rest @ ..] = integer {
        integer = rest;
    }
    while let [rest @ .., b'0'] = fraction {
        fraction = rest;
    }
    let is_zero = integer.is_empty() && fraction.is_empty();
    let sign: &[u8] = if negative && !is_zero { b"-" } else { b"" };
    let integer = if integer.is_empty() { b"0" } else { integer };
    let point: &[u8] = if fraction.is_empty() { b"" } else { b"." };
    line.iter().cmp([sign, integer, point, fraction].into_iter().flatten())
}
