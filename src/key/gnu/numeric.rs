//! `-n` and `-h`: the exact decimal that a field begins with.

use std::cmp;

use super::field::skip_blanks;
use crate::key::decimal::{self, DecimalDigits};
use crate::key::digits;

/// Appends the key of `-n`.
#[inline]
pub fn encode(value: &[u8], out: &mut Vec<u8>) {
    let value = skip_blanks(value);
    if decimal::append_plain(value, b'.', out) {
        return;
    }
    let (number, rest) = leading(value);
    if !decimal::append_plain(&value[..value.len() - rest.len()], b'.', out) {
        number.encode(out);
    }
}

/// Appends the key of `-h`. The unit decides before the number does, so `2000K` is below `1M`.
pub fn encode_human(value: &[u8], out: &mut Vec<u8>) {
    const NO_UNIT: u8 = 0x80;
    let (number, rest) = leading(skip_blanks(value));
    let unit = rest.first().map(|&letter| if letter == b'k' { b'K' } else { letter });
    let rank = match b"KMGTPEZY".iter().position(|&known| Some(known) == unit) {
        Some(index) if number.digits().any(|digit| digit != 0) => index as u8 + 1,
        _ => 0,
    };
    out.push(if number.negative { NO_UNIT - rank } else { NO_UNIT + rank });
    encode(value, out);
}

/// Compares `line` with the shortest spelling of the number that `value` begins with: no blanks,
/// no zeros to spare but one before the point, and no sign on zero.
pub fn compare_with_canonical(line: &[u8], value: &[u8]) -> cmp::Ordering {
    let (DecimalDigits { negative, mut integer, mut fraction, .. }, _) =
        leading(skip_blanks(value));
    while let [b'0', rest @ ..] = integer {
        integer = rest;
    }
    while let [rest @ .., b'0'] = fraction {
        fraction = rest;
    }
    let zero = integer.is_empty() && fraction.is_empty();
    let sign: &[u8] = if negative && !zero { b"-" } else { b"" };
    let integer = if integer.is_empty() { b"0" } else { integer };
    let point: &[u8] = if fraction.is_empty() { b"" } else { b"." };
    line.iter().cmp([sign, integer, point, fraction].into_iter().flatten())
}

/// The number that `text` begins with, which is zero if there is none, and the rest.
#[inline]
fn leading(text: &[u8]) -> (DecimalDigits<'_>, &[u8]) {
    let unsigned = text.strip_prefix(b"-");
    let (integer, rest) = digits::split(unsigned.unwrap_or(text));
    let (fraction, rest) = rest.strip_prefix(b".").map_or((&[][..], rest), digits::split);
    (DecimalDigits { negative: unsigned.is_some(), integer, fraction, exponent: 0 }, rest)
}
