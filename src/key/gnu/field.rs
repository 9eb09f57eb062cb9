//! Finds the bytes of a line that a `-k` names.
//!
//! An offset is bounded by the line and not by its field, so `-k1.5` reaches into the second field
//! when the first is short. Scripts depend on that.

use super::ordering::{GnuKey, KeyPosition};

/// Whether `byte` is a blank. A newline is one too, which matters under `-z`.
#[inline]
pub fn is_blank(byte: u8) -> bool {
    matches!(byte, b' ' | b'\t' | b'\n')
}

/// `text` without the blanks that it begins with.
#[inline]
pub fn skip_blanks(text: &[u8]) -> &[u8] {
    &text[text.iter().take_while(|&&byte| is_blank(byte)).count()..]
}

/// The part of `line` that `key` covers, which is empty if it ends before it starts.
#[inline]
pub fn extract<'a>(key: &GnuKey, separator: Option<u8>, line: &'a [u8]) -> &'a [u8] {
    // Each position is found as the rest of the line from there on.
    let field = skip_fields(line, key.start.field, separator);
    let from_start = skip_offset(field, key.start);
    let Some(end) = key.end else { return from_start };
    let last_field = match end.field.checked_sub(key.start.field) {
        Some(further) => skip_fields(field, further, separator),
        None => skip_fields(line, end.field, separator),
    };
    let from_end = match end.offset {
        0 => skip_field(last_field, separator),
        _ => skip_offset(last_field, end),
    };
    &from_start[..from_start.len().saturating_sub(from_end.len())]
}

/// What follows `position`, given the rest of the line from the position's `field` on.
#[inline]
fn skip_offset(field: &[u8], position: KeyPosition) -> &[u8] {
    let field = if position.skip_blanks { skip_blanks(field) } else { field };
    &field[position.offset.min(field.len())..]
}

/// What follows the first `count` fields of `text`. Blanks belong to the field after them, and a
/// separator to no field.
#[inline]
fn skip_fields(mut text: &[u8], mut count: usize, separator: Option<u8>) -> &[u8] {
    while count > 0 && !text.is_empty() {
        text = skip_field(text, separator).get(usize::from(separator.is_some())..).unwrap_or(&[]);
        count -= 1;
    }
    text
}

/// What follows the first field of `text`, beginning with its separator.
#[inline]
fn skip_field(text: &[u8], separator: Option<u8>) -> &[u8] {
    match separator {
        Some(separator) => from_first([separator], text),
        None => from_first([b' ', b'\t', b'\n'], skip_blanks(text)),
    }
}

/// `text` from the first of `bytes` on. Fields are short, so a word at a time beats a call of
/// `memchr`.
#[inline(always)]
fn from_first<const N: usize>(bytes: [u8; N], mut text: &[u8]) -> &[u8] {
    const ONES: u64 = u64::MAX / 0xFF;
    while let Some((word, rest)) = text.split_first_chunk() {
        let differences = bytes.map(|byte| u64::from_le_bytes(*word) ^ (u64::from(byte) * ONES));
        // The lowest top bit that this sets is that of the first zero byte in any difference.
        let zeros = differences.iter().fold(0, |zeros, d| zeros | d.wrapping_sub(ONES) & !d);
        match zeros & (0x80 * ONES) {
            0 => text = rest,
            found => return &text[found.trailing_zeros() as usize / 8..],
        }
    }
    &text[text.iter().take_while(|&&byte| bytes.iter().all(|&stop| stop != byte)).count()..]
}
