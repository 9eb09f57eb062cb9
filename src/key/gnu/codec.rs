//! Frames lines and keys them by a GNU ordering.
//!
//! The last resort would make every key longer than its line. But under a plain `-n` most lines are
//! the canonical spelling of their number, and such a line is replaced by one byte. Lines that
//! spell the same number otherwise get a lower or a higher byte, and keep their text.

use std::cmp;

use super::{Bound, Key, Kind, Ordering, field, numeric};
use crate::error::Fault;
use crate::key::digits::Window;
use crate::key::{decimal, invert};
use crate::record::{Codec, KeyPlace};
use crate::sys::scan;

pub struct Lines {
    ordering: Ordering,
    identity: String,
    /// The only key, if it is numeric and covers all of a line that holds just a number.
    number: Option<Key>,
}

impl Lines {
    pub fn new(ordering: Ordering) -> Self {
        let splits_numbers = matches!(ordering.separator, Some(b'-' | b'0'..=b'9'));
        let covers = |key: &Key| {
            let at_start = Bound { skip_blanks: false, ..key.start } == Bound::default();
            at_start && key.end.is_none_or(|end| end.offset == 0 && !splits_numbers)
        };
        let number = match ordering.keys[..] {
            [key] if key.kind == Kind::Numeric && covers(&key) => Some(key),
            _ => None,
        };
        Self { identity: format!("gnu/1 {ordering}"), ordering, number }
    }

    /// Appends the key of the line that takes the first `length` bytes of `text`.
    #[inline(always)]
    fn encode_number(&self, key: &Key, text: &[u8], length: usize, out: &mut Vec<u8>) {
        let negative = text[0] == b'-';
        let unsigned = &text[usize::from(negative)..];
        let window = Window::new(unsigned);
        let count = window.digits();
        let start = out.len();
        let integer = count > 0 && count + usize::from(negative) == length;
        let spelling = if integer && (unsigned[0] != b'0' || length == 1) {
            decimal::encode_integer(negative, window.value(count), out);
            cmp::Ordering::Equal
        } else {
            self.encode_other_number(key, &text[..length], out)
        };
        if key.reverse {
            invert(&mut out[start..]);
        }
        if self.ordering.has_last_resort() {
            let side = if self.ordering.reverse { spelling.reverse() } else { spelling };
            out.push((side as i8 + 1) as u8);
            if spelling.is_ne() {
                self.ordering.encode_last_resort(&text[..length], out);
            }
        }
    }

    /// Appends the number of any line, and compares the line with its canonical spelling.
    #[inline(never)]
    fn encode_other_number(&self, key: &Key, line: &[u8], out: &mut Vec<u8>) -> cmp::Ordering {
        let value = field::extract(key, self.ordering.separator, line);
        numeric::encode(value, out);
        numeric::compare_with_canonical(line, value)
    }
}

impl Codec for Lines {
    fn identity(&self) -> &str {
        &self.identity
    }

    fn whole(&self, data: &[u8]) -> usize {
        memchr::memrchr(self.ordering.line_end(), data).map_or(0, |last| last + 1)
    }

    fn frame(&self, data: &[u8], ends: &mut [u32]) -> usize {
        scan::ends_of(self.ordering.line_end(), data, ends)
    }

    fn key_place(&self) -> KeyPlace {
        if self.ordering.keys.is_empty() && !self.ordering.reverse {
            KeyPlace::Inside { skip: 0, trim: 1 }
        } else {
            KeyPlace::Derived
        }
    }

    fn append_keys(
        &self,
        data: &[u8],
        ends: &[u32],
        keys: &mut Vec<u8>,
        key_ends: &mut [u32],
    ) -> Result<(), (usize, Fault)> {
        let mut start = 0;
        let lines = ends.iter().map(|&end| {
            let start = std::mem::replace(&mut start, end as usize);
            (&data[start..], end as usize - 1 - start)
        });
        if let Some(key) = &self.number {
            for ((text, length), key_end) in lines.zip(key_ends) {
                self.encode_number(key, text, length, keys);
                *key_end = keys.len() as u32;
            }
        } else {
            let mut scratch = Vec::new();
            for ((text, length), key_end) in lines.zip(key_ends) {
                self.ordering.encode(&text[..length], &mut scratch, keys);
                *key_end = keys.len() as u32;
            }
        }
        Ok(())
    }

    fn lines(&self, _data: &[u8], records: usize) -> Option<u64> {
        Some(records as u64)
    }

    fn terminator(&self, _rest: &[u8]) -> Result<Vec<u8>, Fault> {
        Ok(vec![self.ordering.line_end()])
    }

    fn oversized(&self, start: &[u8], limit: usize) -> Fault {
        let shown = String::from_utf8_lossy(&start[..start.len().min(40)]);
        let other_end = match self.ordering.zero_terminated {
            true => ", or drop -z if lines end with a newline",
            false if start.contains(&0) => ", or add -z if lines end with a NUL",
            false => "",
        };
        Fault::new(format!(
            "the line that begins {shown:?} is longer than {limit} bytes, an eighth of the memory \
             budget; raise the budget{other_end}"
        ))
    }
}
