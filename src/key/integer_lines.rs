//! The keys of lines that hold an integer and nothing else, many at a time.
//!
//! Each is the key of its [decimal](super::decimal), padded with zeros to a word, since the engine
//! is quickest where all keys are one. No such key is a prefix of another, so the order stays.

use std::ops::Range;

use super::decimal::IntegerPart;
use super::digits;
use crate::sys::integers;
use crate::sys::machine::with_avx512_if_present;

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
    /// Does the work of [`Codec::append_keys`](crate::record::Codec::append_keys) for lines that end
    /// in one byte. `others` does it for any range of them that this passes over, which may hold
    /// integers too, and is given where the range begins and its own `key_ends`.
    #[inline(always)]
    pub fn append_keys<E>(
        self,
        data: &[u8],
        ends: &[u32],
        keys: &mut Vec<u8>,
        key_ends: &mut [u32],
        mut others: impl FnMut(Range<usize>, usize, &mut Vec<u8>, &mut [u32]) -> Result<(), E>,
    ) -> Result<(), E> {
        let begin = |at: usize| at.checked_sub(1).map_or(0, |last| ends[last]);
        let mut words = [0; BATCH];
        for first in (0..ends.len()).step_by(BATCH) {
            let words = &mut words[..BATCH.min(ends.len() - first)];
            let all = self.read(data, begin(first), &ends[first..][..words.len()], words);
            let (mut at, mut rest) = (first, &words[..]);
            while let Some(&word) = rest.first() {
                let alike = rest.iter().take_while(|&&next| (next == 0) == (word == 0));
                let (now, later) = rest.split_at(if all { rest.len() } else { alike.count() });
                let (lines, base) = (at..at + now.len(), keys.len() as u32);
                let key_ends = &mut key_ends[lines.clone()];
                if word == 0 {
                    others(lines, begin(at) as usize, keys, key_ends)?;
                } else {
                    key_ends
                        .iter_mut()
                        .zip(1..)
                        .for_each(|(end, count)| *end = base + count * PADDED_KEY_BYTES as u32);
                    keys.extend_from_slice(bytemuck::cast_slice(now));
                }
                (at, rest) = (at + now.len(), later);
            }
        }
        Ok(())
    }

    /// Writes the key of each line from `start` on, or else 0. Says whether all have one.
    fn read(self, data: &[u8], mut start: u32, ends: &[u32], words: &mut [u64]) -> bool {
        let values = bytemuck::cast_slice_mut(words);
        if !integers::read_lines(data, start, ends, values) {
            for (value, &end) in values.iter_mut().zip(ends) {
                *value = canonical_integer(&data[..end as usize - 1], start as usize).unwrap_or(0);
                start = end;
            }
        }
        with_avx512_if_present(
            #[inline(always)]
            || {
                words.iter_mut().fold(true, |all, word| {
                    *word = self.key(*word as i64).to_be();
                    all & (*word != 0)
                })
            },
        )
    }

    /// The padded key of `value`, or 0 if that is 0 or too great for a word.
    #[inline(always)]
    fn key(self, value: i64) -> u64 {
        let IntegerPart { first, bits, width } =
            IntegerPart::new((value < 0) != self.descending, value.unsigned_abs(), false);
        let unused = 48u32.wrapping_sub(8 * width as u32);
        let rest = (bits >> 8).wrapping_shr(unused) & !0xFF | u64::from(self.tag);
        if value == 0 || width > PADDED_KEY_BYTES - 2 {
            0
        } else {
            u64::from(first) << 56 | rest.wrapping_shl(unused)
        }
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
        fn the_portable_reader_takes_the_usual_spellings_as_the_vectors_do(
            line in "-?[0-9]{0,18}|[-0-9]{0,6}[/: .]?[0-9]{0,9}",
        ) {
            let usual = line.parse::<i64>().ok().filter(|value| value.to_string() == line);
            let expected = usual.filter(|&value| (1..10u64.pow(16)).contains(&value.unsigned_abs()));
            prop_assert_eq!(canonical_integer(format!("{:7>16}{line}", "").as_bytes(), 16), expected);
        }
    }
}
