//! Builds the key of one line as GNU sort compares it in a locale other than C.
//!
//! The locale decides the order of text, the marks in numbers, the names of months, and which bytes
//! are letters. A number is respelt for the C locale, and then encoded as it is there.

use std::cmp::Ordering;

use super::encoder::shuffle_hash;
use super::field::{self, is_blank, skip_blanks};
use super::ordering::{ByteFilter, GnuKey, GnuKeyType, GnuOrdering};
use super::{float, numeric};
use crate::key::locale::{LibcLocale, LocaleConventions};
use crate::key::{digits, group_mark, invert, version};

/// Keys lines in one locale.
pub struct LocalizedEncoder<'a> {
    ordering: &'a GnuOrdering,
    locale: &'a LibcLocale,
    /// A value after the flags `d`, `i` and `f`.
    filtered: Vec<u8>,
    /// A number as the C locale spells it.
    respelt: Vec<u8>,
}

impl<'a> LocalizedEncoder<'a> {
    pub fn new(ordering: &'a GnuOrdering, locale: &'a LibcLocale) -> Self {
        Self { ordering, locale, filtered: Vec::new(), respelt: Vec::new() }
    }

    /// Appends the key of `line`, which lacks its line end.
    pub fn encode_line(&mut self, line: &[u8], out: &mut Vec<u8>) {
        let mut group_end = None;
        for (index, key) in self.ordering.keys.iter().enumerate() {
            let start = out.len();
            self.encode_key(key, field::extract(key, self.ordering.separator, line), out);
            if key.reverse {
                invert(&mut out[start..]);
            }
            if self.ordering.group_keys == Some(index + 1) {
                group_end = Some(out.len());
            }
        }
        if let Some(group_end) = group_end {
            group_mark::append(out, group_end);
        }
        // Lines that collate alike tie, as in GNU sort: their bytes are not compared.
        if self.ordering.has_last_resort() {
            let start = out.len();
            self.locale.encode(line, out);
            if self.ordering.reverse {
                invert(&mut out[start..]);
            }
        }
    }

    fn encode_key(&mut self, key: &GnuKey, value: &[u8], out: &mut Vec<u8>) {
        let conventions = self.locale.conventions();
        let value = filter(key, value, conventions, &mut self.filtered);
        let respelt = &mut self.respelt;
        respelt.clear();
        match key.kind {
            GnuKeyType::Text => self.locale.encode(value, out),
            GnuKeyType::Version => version::encode(value, out),
            GnuKeyType::Month => out.push(month(value, conventions)),
            GnuKeyType::Numeric => {
                respell_decimal(value, conventions, respelt);
                numeric::encode(respelt, out);
            }
            GnuKeyType::Human => {
                respell_decimal(value, conventions, respelt);
                respelt.extend(unit(value, conventions));
                numeric::encode_human(respelt, self.ordering.units_end_at_yotta, out);
            }
            GnuKeyType::General => {
                // A point that is not the locale's ends the number.
                let point = conventions.decimal_point;
                let number = value.iter().take_while(|&&byte| byte != b'.' || byte == point);
                respelt.extend(number.map(|&byte| if byte == point { b'.' } else { byte }));
                float::encode(respelt, out);
            }
            GnuKeyType::Random => {
                // Values that collate alike are shuffled as one.
                self.locale.encode(value, respelt);
                out.extend_from_slice(&shuffle_hash(self.ordering.seed, respelt).to_be_bytes());
                out.extend_from_slice(respelt);
            }
        }
    }
}

/// `value` as it is compared, after the flags `d`, `i` and `f`.
fn filter<'a>(
    key: &GnuKey,
    value: &'a [u8],
    conventions: &LocaleConventions,
    filtered: &'a mut Vec<u8>,
) -> &'a [u8] {
    if key.keep == ByteFilter::All && !key.fold_case {
        return value;
    }
    let is_kept = |&byte: &u8| match key.keep {
        ByteFilter::All => true,
        ByteFilter::Dictionary => conventions.is_alphanumeric[usize::from(byte)] || is_blank(byte),
        ByteFilter::Printable => conventions.is_printable[usize::from(byte)],
    };
    let fold =
        |byte: u8| if key.fold_case { conventions.uppercase[usize::from(byte)] } else { byte };
    filtered.clear();
    filtered.extend(value.iter().copied().filter(is_kept).map(fold));
    filtered
}

/// Writes the number that `value` begins with to `out`, with a point and without separators. GNU
/// sort skips thousands separators anywhere before the decimal mark, whatever the groups' widths.
fn respell_decimal(value: &[u8], conventions: &LocaleConventions, out: &mut Vec<u8>) {
    let mut rest = skip_blanks(value);
    if let Some(unsigned) = rest.strip_prefix(b"-") {
        out.push(b'-');
        rest = unsigned;
    }
    out.extend_from_slice(digits::take(&mut rest));
    while let Some(group) = after_thousands_separator(rest, conventions) {
        rest = group;
        out.extend_from_slice(digits::take(&mut rest));
    }
    if let Some(mut fraction) = rest.strip_prefix(&[conventions.decimal_point]) {
        out.push(b'.');
        out.extend_from_slice(digits::take(&mut fraction));
    }
}

/// The letter after the number that `value` begins with. Here GNU sort is stricter than in reading
/// the number: a thousands separator that does not stand between digits leaves it with no unit.
fn unit(value: &[u8], conventions: &LocaleConventions) -> Option<u8> {
    let value = skip_blanks(value);
    let mut rest = value.strip_prefix(b"-").unwrap_or(value);
    let has_integer = !digits::take(&mut rest).is_empty();
    while let Some(group) = after_thousands_separator(rest, conventions) {
        rest = group;
        if !has_integer || digits::take(&mut rest).is_empty() {
            return None;
        }
    }
    if let Some(fraction) = rest.strip_prefix(&[conventions.decimal_point]) {
        rest = fraction;
        digits::take(&mut rest);
    }
    rest.first().copied().filter(u8::is_ascii_alphabetic)
}

fn after_thousands_separator<'a>(
    text: &'a [u8],
    conventions: &LocaleConventions,
) -> Option<&'a [u8]> {
    text.strip_prefix(&[conventions.thousands_separator?])
}

/// The number of the month whose abbreviation begins `value`, or else 0. One abbreviation may begin
/// another, as `Thg1` begins `Thg10`. A bisection then finds the one that GNU sort's does.
fn month(value: &[u8], conventions: &LocaleConventions) -> u8 {
    let value = skip_blanks(value);
    let mut candidates = &conventions.months[..];
    while !candidates.is_empty() {
        let middle = candidates.len() / 2;
        let name = &candidates[middle].name;
        let start = value.iter().take(name.len());
        match start.map(|&byte| &conventions.uppercase[usize::from(byte)]).cmp(name) {
            Ordering::Less => candidates = &candidates[..middle],
            Ordering::Equal => return candidates[middle].number,
            Ordering::Greater => candidates = &candidates[middle + 1..],
        }
    }
    0
}
