//! Which bytes of a line each key compares, for `--debug`.
//!
//! A number or a month counts only as far as it can be read, so its extent is narrower than the
//! fields that its `-k` names.

use std::ops::Range;

use super::field;
use super::ordering::{GnuKey, GnuKeyType, GnuOrdering, KeyPosition};
use crate::key::locale::LocaleConventions;
use crate::key::month;

/// The extent in `line` of each key, and then of the last resort. A key that finds nothing has an
/// empty extent, at the place where it looked.
pub fn key_extents(ordering: &GnuOrdering, line: &[u8]) -> Vec<Range<usize>> {
    let extent_of = |key| key_extent(key, ordering, line);
    let mut extents: Vec<_> = ordering.keys.iter().map(extent_of).collect();
    if ordering.has_last_resort() {
        extents.push(0..line.len());
    }
    extents
}

fn key_extent(key: &GnuKey, ordering: &GnuOrdering, line: &[u8]) -> Range<usize> {
    let separator = ordering.separator;
    let conventions = ordering.locale.as_ref().map(|locale| locale.conventions());
    let to_line_end = field::extract(&GnuKey { end: None, ..*key }, separator, line);
    let mut start = line.len() - to_line_end.len();
    let end =
        field::extract(&GnuKey { start: KeyPosition::default(), ..*key }, separator, line).len();
    // A key that ends before it starts is empty. Its mark goes where GNU sort puts it.
    if end < start {
        let skips_blanks =
            !matches!(key.kind, GnuKeyType::Text | GnuKeyType::Random | GnuKeyType::Version);
        if key.start.field == 0 && key.start.offset == 0 {
            start = end;
        } else if skips_blanks {
            start = line.len() - field::skip_blanks(to_line_end).len();
        }
        return start..start;
    }
    let fields = field::extract(key, separator, line);
    let value = field::skip_blanks(fields);
    let number = || with_plain_marks(value, conventions, key.kind != GnuKeyType::General);
    let length = match key.kind {
        GnuKeyType::Numeric => decimal_len(&number()),
        GnuKeyType::General => float_len(&number()),
        GnuKeyType::Human => match decimal_len(&number()) {
            0 => 0,
            length => length + usize::from(value.get(length).is_some_and(is_unit)),
        },
        GnuKeyType::Month => month_len(value, conventions),
        _ => return start..start + fields.len(),
    };
    let start = start + fields.len() - value.len();
    start..start + length
}

/// `value` with the locale's decimal mark as a point. If `has_groups`, each thousands separator
/// between digits becomes a digit, so that lengths stay the same.
fn with_plain_marks(value: &[u8], locale: Option<&LocaleConventions>, has_groups: bool) -> Vec<u8> {
    let mut plain = value.to_vec();
    let Some(locale) = locale else { return plain };
    let mut is_in_fraction = false;
    for (at, byte) in plain.iter_mut().enumerate() {
        let is_digit = |at: usize| value.get(at).is_some_and(u8::is_ascii_digit);
        let is_between_digits = at > 0 && is_digit(at - 1) && is_digit(at + 1);
        let separates_groups = has_groups && !is_in_fraction && is_between_digits;
        if *byte == locale.decimal_point {
            *byte = b'.';
            is_in_fraction = true;
        } else if Some(*byte) == locale.thousands_separator && separates_groups {
            *byte = b'0';
        } else if *byte == b'.' {
            *byte = b' ';
        }
    }
    plain
}

/// The length of the month's name that `value` begins with.
fn month_len(value: &[u8], locale: Option<&LocaleConventions>) -> usize {
    let Some(locale) = locale else {
        return value.get(..3).and_then(month::named).map_or(0, |_| 3);
    };
    let upper: Vec<_> = value.iter().map(|&byte| locale.uppercase[usize::from(byte)]).collect();
    let names = locale.months.iter().map(|month| &month.name);
    names.filter(|name| upper.starts_with(name)).map(Vec::len).max().unwrap_or(0)
}

fn is_unit(letter: &u8) -> bool {
    b"kKMGTPEZYRQ".contains(letter)
}

/// The length of the `-n` number that `text` begins with.
fn decimal_len(text: &[u8]) -> usize {
    let sign = usize::from(text.starts_with(b"-"));
    mantissa_len(&text[sign..], 10).map_or(0, |length| sign + length)
}

/// The length of the number that `strtold` would read from `text`.
fn float_len(text: &[u8]) -> usize {
    let sign_len = |text: &[u8]| usize::from(matches!(text, [b'-' | b'+', ..]));
    // `strtold` skips more kinds of white space than sort does, and those count as part of the key.
    let spaces = text.iter().take_while(|byte| matches!(byte, b' ' | b'\t'..=b'\r')).count();
    let before_digits = spaces + sign_len(&text[spaces..]);
    let text = &text[before_digits..];
    let begins = |word: &&str| {
        text.get(..word.len()).is_some_and(|s| s.eq_ignore_ascii_case(word.as_bytes()))
    };
    if let Some(word) = ["infinity", "inf", "nan"].into_iter().find(begins) {
        return before_digits + word.len();
    }
    let hexadecimal = if begins(&"0x") { mantissa_len(&text[2..], 16) } else { None };
    let exponent_mark = if hexadecimal.is_some() { b'p' } else { b'e' };
    let Some(mantissa) = hexadecimal.map(|length| 2 + length).or(mantissa_len(text, 10)) else {
        return 0;
    };
    let exponent = match &text[mantissa..] {
        [mark, rest @ ..] if mark.to_ascii_lowercase() == exponent_mark => {
            let digits = digits_len(&rest[sign_len(rest)..], 10);
            if digits > 0 { 1 + sign_len(rest) + digits } else { 0 }
        }
        _ => 0,
    };
    before_digits + mantissa + exponent
}

/// The length of the digits and the one point that `text` begins with, if there is a digit.
fn mantissa_len(text: &[u8], radix: u32) -> Option<usize> {
    let integer = digits_len(text, radix);
    match text[integer..].strip_prefix(b".").map(|rest| digits_len(rest, radix)) {
        Some(fraction) => (integer + fraction > 0).then_some(integer + 1 + fraction),
        None => (integer > 0).then_some(integer),
    }
}

fn digits_len(text: &[u8], radix: u32) -> usize {
    text.iter().take_while(|&&byte| char::from(byte).is_digit(radix)).count()
}
