//! The keys of a plain `-n`, where most lines are a number and nothing else.
//!
//! The last resort would make every key longer than its line. Here a line that is the canonical
//! spelling of its number is replaced by one byte. Lines that spell the same number otherwise get a
//! lower or a higher byte, and keep their text. Keys with no text are padded to a word.

use std::cmp;
use std::convert::Infallible;

use super::{GnuKey, GnuKeyType, GnuOrdering, field, numeric};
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

    /// Does the work of [`Codec::append_keys`](crate::record::Codec::append_keys).
    pub fn append_keys(&self, data: &[u8], ends: &[u32], keys: &mut Vec<u8>, key_ends: &mut [u32]) {
        let tag = if self.ordering.has_last_resort() { tag(cmp::Ordering::Equal) } else { 0 };
        let integers = IntegerLines { descending: self.key.reverse, tag };
        let Ok(()) = integers.append_keys::<Infallible>(
            data,
            ends,
            keys,
            key_ends,
            |lines, mut start, keys, key_ends| {
                for (&end, key_end) in ends[lines].iter().zip(key_ends) {
                    self.encode(&data[start..end as usize - 1], keys);
                    (start, *key_end) = (end as usize, keys.len() as u32);
                }
                Ok(())
            },
        );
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
                return self.ordering.encode_last_resort(line, out);
            }
        }
        pad_to_word(out, start);
    }

    /// Appends the number of `line`, and compares the line with its canonical spelling.
    fn encode_number(&self, line: &[u8], out: &mut Vec<u8>) -> cmp::Ordering {
        let unpadded =
            matches!(line, [b'1'..=b'9', ..] | [b'-', b'1'..=b'9', ..] | [b'0', b'.', ..]);
        if unpadded && decimal::append_plain(line, b'.', out) {
            let spare_zero = line.ends_with(b"0") && line.contains(&b'.');
            return if spare_zero { cmp::Ordering::Greater } else { cmp::Ordering::Equal };
        }
        let value = field::extract(self.key, self.ordering.separator, line);
        numeric::encode(value, out);
        numeric::compare_with_canonical(line, value)
    }
}

fn tag(side: cmp::Ordering) -> u8 {
    (side as i8 + 1) as u8
}
