//! The keys of lines that hold an integer and nothing else, many at a time.
//!
//! A line's key is the key of its [decimal](super::decimal), padded with zeros to a word, since the
//! engine is quickest where every key is one word. No decimal's key is a prefix of another, so the
//! padding keeps the order.

use std::ops::Range;

use super::decimal::WHOLE;
use super::digits;
use crate::sys::integers;
use crate::sys::machine::with_avx2_if_present;

/// The length to which a key is padded.
pub const PADDED_KEY_BYTES: usize = 8;

/// How many lines are read at once.
const BATCH: usize = 256;

/// Pads the key that begins at `start`, and is the last in `keys`.
#[inline(always)]
pub fn pad_to_word(keys: &mut Vec<u8>, start: usize) {
    let end = keys.len().max(start + PADDED_KEY_BYTES);
    keys.extend_from_slice(&[0; PADDED_KEY_BYTES]);
    keys.truncate(end);
}

/// How the integers are keyed.
#[derive(Clone, Copy, Debug)]
pub struct IntegerLines {
    /// Whether the order is reversed.
    pub descending: bool,
    /// The byte that follows each number's key.
    pub tag: u8,
}

impl IntegerLines {
    /// Appends to `keys` the key of each line of `data`, and writes where each key ends to
    /// `key_ends`. The lines end in one byte, just before each of `ends`.
    ///
    /// `other_lines` does the same for each range of lines that this path passes over, which may
    /// hold integers too. It gets the lines' indexes, the offset of the first, and their `key_ends`.
    #[inline(always)]
    pub fn append_keys<E>(
        self,
        data: &[u8],
        ends: &[u32],
        keys: &mut Vec<u8>,
        key_ends: &mut [u32],
        mut other_lines: impl FnMut(Range<usize>, usize, &mut Vec<u8>, &mut [u32]) -> Result<(), E>,
    ) -> Result<(), E> {
        let line_start = |line: usize| line.checked_sub(1).map_or(0, |previous| ends[previous]);
        let mut words = [0; BATCH];
        for first in (0..ends.len()).step_by(BATCH) {
            let words = &mut words[..BATCH.min(ends.len() - first)];
            let batch_ends = &ends[first..][..words.len()];
            let all_have_keys = self.read(data, line_start(first), batch_ends, words);
            let mut line = first;
            let mut rest = &words[..];
            // Each turn takes a stretch of lines that all have a key, or that all lack one.
            while let Some(&word) = rest.first() {
                let alike = rest.iter().take_while(|&&next| (next == 0) == (word == 0));
                let count = if all_have_keys { rest.len() } else { alike.count() };
                let key_ends = &mut key_ends[line..line + count];
                if word == 0 {
                    other_lines(line..line + count, line_start(line) as usize, keys, key_ends)?;
                } else {
                    let base = keys.len() as u32;
                    for (key_end, number) in key_ends.iter_mut().zip(1..) {
                        *key_end = base + number * PADDED_KEY_BYTES as u32;
                    }
                    keys.extend_from_slice(bytemuck::cast_slice(&rest[..count]));
                }
                line += count;
                rest = &rest[count..];
            }
        }
        Ok(())
    }

    /// Writes to `words` the key of each line from `start` on, or 0 for a line that has none here.
    /// Returns whether every line has a key.
    fn read(self, data: &[u8], mut start: u32, ends: &[u32], words: &mut [u64]) -> bool {
        let values = bytemuck::cast_slice_mut(words);
        if !integers::read_lines(data, start, ends, values) {
            for (value, &end) in values.iter_mut().zip(ends) {
                *value = canonical_integer(&data[..end as usize - 1], start as usize).unwrap_or(0);
                start = end;
            }
        }
        with_avx2_if_present(
            #[inline(always)]
            || {
                let mut missing = 0;
                for word in words {
                    *word = self.key(*word as i64).to_be();
                    missing += u64::from(*word == 0);
                }
                missing == 0
            },
        )
    }

    /// The padded key of `value`, or 0 if the value is 0 or too great for a word: the first byte,
    /// up to six bytes of bits, the tag, and zeros. No step branches, so that a loop is vectorized.
    #[inline(always)]
    fn key(self, value: i64) -> u64 {
        const TWO_TO_52: f64 = (1u64 << 52) as f64;
        let sign = (value >> 63) as u64 ^ u64::from(self.descending).wrapping_neg();
        let magnitude = value.unsigned_abs();
        // AVX2 cannot count leading zeros. But a float's exponent is the length in bits, and its
        // fraction is the bits after the leading 1, which is just what the key holds.
        let float = (f64::from_bits(TWO_TO_52.to_bits() | magnitude) - TWO_TO_52).to_bits();
        let length = (float >> 52).wrapping_sub(1022);
        let first = (u64::from(WHOLE).wrapping_add(length) ^ sign) << 56;
        let bits = ((float << 12) ^ sign) >> 8;
        let tag_shift = (48u64.wrapping_sub(length) & !7) % 64;
        let rest = ((bits >> tag_shift) & !0xFF | u64::from(self.tag)) << tag_shift;
        let fits = magnitude != 0 && magnitude >> 48 == 0;
        if fits { first | rest } else { 0 }
    }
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
        fn a_key_is_that_of_the_decimal_with_a_tag_and_padding(
            bits: i64,
            shift in 11..64u32,
            descending: bool,
            tag in 0..3u8,
        ) {
            let value = bits >> shift;
            let mut expected = Vec::new();
            assert!(crate::key::decimal::append_plain(value.to_string().as_bytes(), b'.', &mut expected));
            if descending {
                crate::key::invert(&mut expected);
            }
            expected.push(tag);
            if value == 0 || expected.len() > PADDED_KEY_BYTES {
                expected.clear();
            }
            pad_to_word(&mut expected, 0);
            prop_assert_eq!(&IntegerLines { descending, tag }.key(value).to_be_bytes()[..], expected);
        }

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
