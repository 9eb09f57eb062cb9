//! GNU sort's options, against a comparator that follows the words of POSIX.

use std::cmp::Ordering;

use super::support::{keyed_records, scaled_decimal, take_byte, take_digits, take_line};
use crate::key::gnu::{ByteFilter, GnuKey, GnuKeyType, GnuOrdering, KeyPosition};
use crate::manifest::options;
use crate::record::GnuCodec;

/// Checks the order of lines. The first line has the options, and the others are sorted.
pub fn gnu_options(mut input: &[u8]) {
    let text = String::from_utf8_lossy(take_line(&mut input));
    let ordering = match options::parse(&text) {
        Ok(ordering) => ordering,
        Err(message) => return assert!(!message.is_empty()),
    };
    let lines = keyed_records(&*GnuCodec::shared(&ordering), input);
    for pair in lines.windows(2) {
        let [a, b] = [&pair[0], &pair[1]].map(|line| &line.record[..line.record.len() - 1]);
        if let Some(expected) = compare(&ordering, a, b) {
            assert_eq!(pair[0].key.cmp(&pair[1].key), expected, "{a:?} against {b:?}");
        }
    }
}

/// `None` if the answer depends on a type of key that the model lacks.
fn compare(ordering: &GnuOrdering, a: &[u8], b: &[u8]) -> Option<Ordering> {
    let directed = |order: Ordering, reverse| if reverse { order.reverse() } else { order };
    for key in &ordering.keys {
        let [a, b] = [a, b].map(|line| key_text(key, ordering.separator, line));
        let order = match key.kind {
            _ if a == b => Ordering::Equal,
            GnuKeyType::Text => a.cmp(&b),
            GnuKeyType::Numeric => {
                let places = a.len().max(b.len());
                leading_number(&a, places)?.cmp(&leading_number(&b, places)?)
            }
            _ => return None,
        };
        if order.is_ne() {
            return Some(directed(order, key.reverse));
        }
    }
    let keys_decide = !ordering.keys.is_empty() && (ordering.stable || ordering.unique);
    Some(if keys_decide { Ordering::Equal } else { directed(a.cmp(b), ordering.reverse) })
}

fn is_blank(byte: &u8) -> bool {
    b" \t\n".contains(byte)
}

fn key_text(key: &GnuKey, separator: Option<u8>, line: &[u8]) -> Vec<u8> {
    let ends_field = |at: &usize| match separator {
        Some(separator) => line[*at] == separator,
        None => *at > 0 && is_blank(&line[*at]) && !is_blank(&line[*at - 1]),
    };
    let field_ends: Vec<_> = (0..line.len()).filter(ends_field).collect();
    let field_end = |field: usize| field_ends.get(field).copied().unwrap_or(line.len());
    let offset_of = |position: KeyPosition| {
        let mut at = match position.field {
            0 => 0,
            field => field_end(field - 1) + usize::from(separator.is_some()),
        };
        while position.skip_blanks && line.get(at).is_some_and(is_blank) {
            at += 1;
        }
        at.saturating_add(position.offset).min(line.len())
    };
    let end = match key.end {
        None => line.len(),
        Some(end) if end.offset == 0 => field_end(end.field),
        Some(end) => offset_of(end),
    };
    let counts = |byte: &&u8| match key.keep {
        ByteFilter::All => true,
        ByteFilter::Dictionary => byte.is_ascii_alphanumeric() || is_blank(byte),
        ByteFilter::Printable => byte.is_ascii() && !byte.is_ascii_control(),
    };
    let fold = |byte: &u8| if key.fold_case { byte.to_ascii_uppercase() } else { *byte };
    line.get(offset_of(key.start)..end)
        .unwrap_or_default()
        .iter()
        .filter(counts)
        .map(fold)
        .collect()
}

fn leading_number(text: &[u8], places: usize) -> Option<num_bigint::BigInt> {
    let mut text = &text[text.iter().take_while(|byte| is_blank(byte)).count()..];
    let negative = take_byte(&mut text, b'-');
    let integer = take_digits(&mut text);
    let fraction = if take_byte(&mut text, b'.') { take_digits(&mut text) } else { &[] };
    scaled_decimal(negative, integer, fraction, places)
}
