//! The keys of a plain `-n`, where most lines are a number and nothing else.
//!
//! The last resort would make every key longer than its line. Here a line that is the canonical
//! spelling of its number is replaced by one byte. Lines that spell the same number otherwise get a
//! lower or a higher byte, and keep their text.

use std::cmp;

use super::{Key, Kind, Ordering, field, numeric};
use crate::key::decimal::{self, Whole};
use crate::key::{digits, invert};

/// How many bytes of keys are gathered on the stack before they are appended.
const BATCH: usize = 1024;

/// An ordering whose only key is numeric, and covers all of a line that holds just a number.
pub struct NumberLines<'a> {
    ordering: &'a Ordering,
    key: &'a Key,
}

impl<'a> NumberLines<'a> {
    /// `None` if `ordering` is of another kind.
    pub fn new(ordering: &'a Ordering) -> Option<Self> {
        let [key] = &ordering.keys[..] else { return None };
        let splits_numbers = matches!(ordering.separator, Some(b'-' | b'.' | b'0'..=b'9'));
        let from_start = key.start.field == 0 && key.start.offset == 0;
        let to_end = key.end.is_none_or(|end| end.offset == 0 && !splits_numbers);
        (key.kind == Kind::Numeric && from_start && to_end).then_some(Self { ordering, key })
    }

    /// Does the work of [`Codec::append_keys`](crate::record::Codec::append_keys).
    pub fn append_keys(&self, data: &[u8], ends: &[u32], keys: &mut Vec<u8>, key_ends: &mut [u32]) {
        let tag_width = usize::from(self.ordering.has_last_resort());
        // Room for the longest key of an integer at any place in the batch.
        let mut batch = [0; BATCH + 16];
        let (mut start, mut filled) = (0, 0);
        for (&end, key_end) in ends.iter().zip(key_ends) {
            let (text, line_start) = (&data[..end as usize - 1], start);
            start = end as usize;
            if filled < BATCH
                && let Some((negative, magnitude)) = canonical_integer(text, line_start)
            {
                let whole = Whole::new(negative != self.key.reverse, magnitude, false);
                batch[filled] = whole.first;
                batch[filled + 1..][..8].copy_from_slice(&whole.bits);
                filled += 1 + whole.width;
                batch[filled] = tag(cmp::Ordering::Equal);
                filled += tag_width;
            } else {
                if filled > 0 {
                    keys.extend_from_slice(&batch[..std::mem::take(&mut filled)]);
                }
                self.encode(&text[line_start..], keys);
            }
            *key_end = (keys.len() + filled) as u32;
        }
        keys.extend_from_slice(&batch[..filled]);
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
                self.ordering.encode_last_resort(line, out);
            }
        }
    }

    /// Appends the number of `line`, and compares the line with its canonical spelling.
    fn encode_number(&self, line: &[u8], out: &mut Vec<u8>) -> cmp::Ordering {
        let unpadded =
            matches!(line, [b'1'..=b'9', ..] | [b'-', b'1'..=b'9', ..] | [b'0', b'.', ..]);
        if unpadded && decimal::encode_plain(line, b'.', out) {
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

/// The sign and magnitude of `text[start..]`, if it is a short integer that does not begin with 0.
#[inline(always)]
fn canonical_integer(text: &[u8], start: usize) -> Option<(bool, u64)> {
    let negative = *text.get(start)? == b'-';
    let first = start + usize::from(negative);
    if *text.get(first)? == b'0' {
        return None;
    }
    Some((negative, digits::parse_last(text, text.len() - first)?))
}
