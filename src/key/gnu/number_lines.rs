//! The keys of a plain `-n`, where most lines are a number and nothing else.
//!
//! The last resort would make every key longer than its line. So a line that is the canonical
//! spelling of its number gets one tag byte in place of the last resort. A line that spells the
//! same number otherwise gets a lower or a higher tag, followed by its text. Keys with no text are
//! padded to a word, which the engine sorts fastest.

use std::cmp::Ordering;
use std::convert::Infallible;
use std::ops::Range;

use super::encoder::encode_last_resort;
use super::ordering::{GnuKey, GnuKeyType, GnuOrdering};
use super::{field, numeric};
use crate::key::integer_lines::{IntegerLines, pad_to_word};
use crate::key::{decimal, invert};

/// An ordering whose only key is numeric, and covers all of a line that holds just a number.
pub struct NumberLines<'a> {
    ordering: &'a GnuOrdering,
    key: &'a GnuKey,
}

impl<'a> NumberLines<'a> {
    /// `None` if `ordering` is of another kind.
    pub fn new(ordering: &'a GnuOrdering) -> Option<Self> {
        let [key] = &ordering.keys[..] else { return None };
        let splits_numbers = matches!(ordering.separator, Some(b'-' | b'.' | b'0'..=b'9'));
        let from_start = key.start.field == 0 && key.start.offset == 0;
        let to_end = key.end.is_none_or(|end| end.offset == 0 && !splits_numbers);
        (key.kind == GnuKeyType::Numeric && from_start && to_end).then_some(Self { ordering, key })
    }

    /// Does the work of [`append_keys`](super::append_keys).
    pub fn append_keys(&self, data: &[u8], ends: &[u32], keys: &mut Vec<u8>, key_ends: &mut [u32]) {
        let tag = if self.ordering.has_last_resort() { tag(Ordering::Equal) } else { 0 };
        let integers = IntegerLines { descending: self.key.reverse, tag };
        let other_lines =
            |lines: Range<usize>, mut start: usize, keys: &mut Vec<u8>, key_ends: &mut [u32]| {
                for (&end, key_end) in ends[lines].iter().zip(key_ends) {
                    self.encode(&data[start..end as usize - 1], keys);
                    *key_end = keys.len() as u32;
                    start = end as usize;
                }
                Ok::<(), Infallible>(())
            };
        let Ok(()) = integers.append_keys(data, ends, keys, key_ends, other_lines);
    }

    /// Appends the key of any line.
    #[inline(never)]
    fn encode(&self, line: &[u8], out: &mut Vec<u8>) {
        let start = out.len();
        let spelling = self.encode_number(line, out);
        if self.key.reverse {
            invert(&mut out[start..]);
        }
        if self.ordering.has_last_resort() {
            out.push(tag(if self.ordering.reverse { spelling.reverse() } else { spelling }));
            if spelling.is_ne() {
                return encode_last_resort(self.ordering, line, out);
            }
        }
        pad_to_word(out, start);
    }

    /// Appends the key of the number in `line`, and compares the line with the number's canonical
    /// spelling.
    fn encode_number(&self, line: &[u8], out: &mut Vec<u8>) -> Ordering {
        let begins_canonically =
            matches!(line, [b'1'..=b'9', ..] | [b'-', b'1'..=b'9', ..] | [b'0', b'.', ..]);
        if begins_canonically && decimal::append_plain(line, b'.', out) {
            let has_spare_zero = line.ends_with(b"0") && line.contains(&b'.');
            return if has_spare_zero { Ordering::Greater } else { Ordering::Equal };
        }
        let value = field::extract(self.key, self.ordering.separator, line);
        numeric::encode(value, out);
        numeric::compare_with_canonical(line, value)
    }
}

/// The byte for a line that compares so with the canonical spelling: 0, 1 or 2.
fn tag(spelling: Ordering) -> u8 {
    (spelling as i8 + 1) as u8
}
