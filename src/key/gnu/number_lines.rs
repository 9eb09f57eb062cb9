//! The keys of a plain `-n`, where most lines are a number and nothing else.
//!
//! The last resort would make every key longer than its line. Here a line that is the canonical
//! spelling of its number is replaced by one byte. Lines that spell the same number otherwise get a
//! lower or a higher byte, and keep their text. Keys with no text are padded to a word, since
//! the engine is quickest where all keys are one.

use std::cmp;

use super::{Key, Kind, Ordering, field, numeric};
use crate::key::decimal::{self, Whole};
use crate::key::{digits, invert};
use crate::sys::integers;
use crate::sys::machine::at_widest;

/// How many lines are read at once.
const BATCH: usize = 256;

/// The length to which the key of a bare number is padded.
const WORD: usize = 8;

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
        let (mut start, mut values, mut words) = (0, [0; BATCH], [0; BATCH]);
        for (ends, key_ends) in ends.chunks(BATCH).zip(key_ends.chunks_mut(BATCH)) {
            let (values, words) = (&mut values[..ends.len()], &mut words[..ends.len()]);
            let begin = |at: usize| at.checked_sub(1).map_or(start, |last| ends[last]) as usize;
            let text = |at: usize| &data[..ends[at] as usize - 1];
            if !integers::read_lines(data, start, ends, values) {
                for (at, value) in values.iter_mut().enumerate() {
                    *value = canonical_integer(text(at), begin(at)).unwrap_or(0);
                }
            }
            let (tagged, reverse) = (self.ordering.has_last_resort(), self.key.reverse);
            let all = at_widest(
                #[inline(always)]
                || {
                    words.iter_mut().zip(&*values).fold(true, |all, (word, &value)| {
                        *word = word_of(value, reverse, tagged).to_be();
                        all & (*word != 0)
                    })
                },
            );
            let mut at = 0;
            while at < ends.len() {
                let rest = &words[at..];
                let count = if all {
                    rest.len()
                } else {
                    rest.iter().take_while(|&&word| word != 0).count()
                };
                for (key_end, index) in key_ends[at..at + count].iter_mut().zip(1u32..) {
                    *key_end = keys.len() as u32 + index * WORD as u32;
                }
                keys.extend_from_slice(bytemuck::cast_slice(&rest[..count]));
                at += count;
                if at < ends.len() {
                    self.encode(&text(at)[begin(at)..], keys);
                    key_ends[at] = keys.len() as u32;
                    at += 1;
                }
            }
            start = ends[ends.len() - 1];
        }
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
        out.resize(out.len().max(start + WORD), 0);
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

/// The padded key of `value`, or 0 if that is 0 or too great for a word.
#[inline(always)]
fn word_of(value: i64, reverse: bool, tagged: bool) -> u64 {
    let Whole { first, bits, width } =
        Whole::new((value < 0) != reverse, value.unsigned_abs(), false);
    let unused = 48u32.wrapping_sub(8 * width as u32);
    let tag = u64::from(tagged) * u64::from(tag(cmp::Ordering::Equal));
    let rest = (bits >> 8).wrapping_shr(unused) & !0xFF | tag;
    if value == 0 || width > WORD - 2 {
        0
    } else {
        u64::from(first) << 56 | rest.wrapping_shl(unused)
    }
}

#[inline(always)]
fn tag(side: cmp::Ordering) -> u8 {
    (side as i8 + 1) as u8
}

/// The value of `text[start..]`, if it is a short integer that does not begin with 0.
#[inline(always)]
fn canonical_integer(text: &[u8], start: usize) -> Option<i64> {
    let negative = *text.get(start)? == b'-';
    let first = start + usize::from(negative);
    if *text.get(first)? == b'0' {
        return None;
    }
    let magnitude = digits::parse_last(text, text.len() - first)? as i64;
    Some(if negative { -magnitude } else { magnitude })
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::testing::seeded(2048))]

        #[test]
        fn the_portable_reader_takes_the_usual_spellings_as_the_vectors_do(
            line in "-?[0-9]{0,18}|[-0-9]{0,6}[/: .]?[0-9]{0,9}",
        ) {
            let usual = line.parse::<i64>().ok().filter(|value| value.to_string() == line);
            let expected = usual.filter(|&value| (1..10u64.pow(16)).contains(&value.unsigned_abs()));
            prop_assert_eq!(canonical_integer(format!("{:7>16}{line}", "").as_bytes(), 16), expected);
        }
    }
}
