//! Where the records of a text file end.
//!
//! A quote opens a cell only at the cell's start; elsewhere it is data, as in `5" disk`. So the
//! parity of quotes need not tell what is inside one. The scan takes 64 characters a step as bit
//! masks, trusts parity where every quote that it calls an opening one is at a cell's start, and
//! otherwise looks at each quote in turn. Text with no quotes is cut at line ends alone.

use memchr::{memchr, memchr_iter, memrchr};

use super::TextEncoding;
use crate::error::RecordFault;
use crate::sys::{bytes, scan};

/// What ends most lines of a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LineEnd {
    Lf,
    CrLf,
    Cr,
}

impl LineEnd {
    /// The name to show.
    pub fn name(self) -> &'static str {
        match self {
            Self::Lf => "LF",
            Self::CrLf => "CRLF",
            Self::Cr => "CR",
        }
    }

    /// The character at which lines are cut. LF and CRLF may be mixed in one file.
    pub fn final_byte(self) -> u8 {
        if self == Self::Cr { b'\r' } else { b'\n' }
    }
}

/// How text is cut into records.
#[derive(Clone, Copy, Debug)]
pub struct TextFraming {
    pub encoding: TextEncoding,
    pub line_end: LineEnd,
    /// The delimiter, if cells may be quoted and so hold line ends.
    pub quoted_after: Option<u8>,
}

impl TextFraming {
    /// As [`Codec::whole_records_len`](super::Codec::whole).
    pub fn whole_records_len(&self, data: &[u8]) -> usize {
        let mut whole = 0;
        if self.encoding.unit_bytes() == 1 {
            let quote = self.first_quote(data);
            whole = memrchr(self.line_end.final_byte(), &data[..quote.unwrap_or(data.len())])
                .map_or(0, |at| at + 1);
            if quote.is_none() {
                return whole;
            }
        }
        let (start, unit) = (whole, self.encoding.unit_bytes());
        self.scan(&data[start..], |base, ends| {
            if ends != 0 {
                whole = start + (base + 64 - ends.leading_zeros() as usize) * unit;
            }
            true
        });
        whole
    }

    /// As [`Codec::frame`](super::Codec::frame).
    pub fn frame(&self, data: &[u8], ends: &mut [u32]) -> usize {
        let mut count = 0;
        if self.encoding.unit_bytes() == 1 {
            count = scan::find_line_ends(self.line_end.final_byte(), data, ends);
            let Some(quote) = self.first_quote(&data[..start_of(ends, count)]) else {
                return count;
            };
            count = ends[..count].partition_point(|&end| end as usize <= quote);
        }
        let (start, unit) = (start_of(ends, count), self.encoding.unit_bytes());
        self.scan(&data[start..], |base, mut found| {
            while found != 0 && count < ends.len() {
                ends[count] = (start + (base + found.trailing_zeros() as usize + 1) * unit) as u32;
                count += 1;
                found &= found - 1;
            }
            count < ends.len()
        });
        count
    }

    /// The number of line ends in `data`, quoted or not.
    pub fn count_lines(&self, data: &[u8]) -> usize {
        if self.encoding.unit_bytes() == 1 {
            return memchr_iter(self.line_end.final_byte(), data).count();
        }
        let mut lines = 0;
        Self { quoted_after: None, ..*self }.scan(data, |_, ends| {
            lines += ends.count_ones() as usize;
            true
        });
        lines
    }

    /// The length of the whole `record` without its line end, and without a CR before that.
    #[inline]
    pub fn content_len(&self, record: &[u8]) -> usize {
        match (self.encoding, record) {
            (TextEncoding::Utf16Le, [text @ .., b'\r', 0, _, _])
            | (TextEncoding::Utf16Be, [text @ .., 0, b'\r', _, _]) => text.len(),
            (TextEncoding::Utf16Le | TextEncoding::Utf16Be, _) => record.len().saturating_sub(2),
            (_, [text @ .., b'\r', _] | [text @ .., _]) => text.len(),
            (_, []) => 0,
        }
    }

    /// Whether `data` ends inside a quoted cell.
    pub fn ends_inside_quotes(&self, data: &[u8]) -> bool {
        self.quoted_after.is_some() && self.scan(data, |_, _| true)
    }

    /// As [`Codec::missing_terminator`](super::Codec::terminator).
    pub fn missing_terminator(&self, rest: &[u8]) -> Result<Vec<u8>, RecordFault> {
        if !rest.len().is_multiple_of(self.encoding.unit_bytes()) {
            return Err(RecordFault::new(
                "the file ends in half a UTF-16 character; it was cut short, or `encoding` is \
                 wrong",
            ));
        }
        Ok(self.encoding.encode_ascii(match self.line_end {
            LineEnd::CrLf if !rest.ends_with(&self.encoding.encode_ascii(b"\r")) => b"\r\n",
            LineEnd::Lf | LineEnd::CrLf => b"\n",
            LineEnd::Cr => b"\r",
        }))
    }

    fn first_quote(&self, data: &[u8]) -> Option<usize> {
        self.quoted_after.and_then(|_| memchr(b'"', data))
    }

    /// Gives `take` the index of each step's first code unit and a bit for each record end in the
    /// step, for as long as it returns true. Returns whether a quote is left open.
    #[inline]
    fn scan(&self, data: &[u8], take: impl FnMut(usize, u64) -> bool) -> bool {
        match self.encoding {
            TextEncoding::Utf16Le => {
                self.scan_units(data.as_chunks().0, |&[l, h]| ascii(h, l), take)
            }
            TextEncoding::Utf16Be => {
                self.scan_units(data.as_chunks().0, |&[h, l]| ascii(h, l), take)
            }
            _ => self.scan_units(data, |&byte| byte, take),
        }
    }

    #[inline]
    fn scan_units<U>(
        &self,
        units: &[U],
        narrow: impl Fn(&U) -> u8,
        mut take: impl FnMut(usize, u64) -> bool,
    ) -> bool {
        let newline = self.line_end.final_byte();
        let starts_cell = |at: usize, delimiter: u8| {
            let mut before = units[..at].iter().rev().map(&narrow);
            let mark = before.find(|&unit| unit != b' ' || unit == delimiter);
            mark.is_none_or(|unit| unit == delimiter || unit == newline)
        };
        // All ones while inside quotes.
        let mut inside = 0u64;
        // A quote just here reopens the cell: the two are one quote of its text.
        let mut after_close = usize::MAX;
        let mut last = newline;
        for (step, chunk) in units.chunks(64).enumerate() {
            let mut block = [0; 64];
            match chunk.first_chunk::<64>() {
                Some(full) => block.iter_mut().zip(full).for_each(|(to, unit)| *to = narrow(unit)),
                None => block.iter_mut().zip(chunk).for_each(|(to, unit)| *to = narrow(unit)),
            }
            let newlines = bytes::match_mask(&block, newline);
            let mut hidden = inside;
            if let Some(delimiter) = self.quoted_after {
                let mut quotes = bytes::match_mask(&block, b'"');
                let by_parity = bytes::inside_quotes_mask(quotes) ^ inside;
                let may_open = (bytes::match_mask(&block, delimiter) | newlines | quotes) << 1
                    | u64::from(
                        (last == delimiter) | (last == newline) | (after_close == 64 * step),
                    );
                last = block[63];
                if quotes & by_parity & !may_open == 0 {
                    after_close = 64 * step + 64 * (quotes >> 63) as usize;
                    (hidden, inside, quotes) = (by_parity, (by_parity >> 63).wrapping_neg(), 0);
                }
                while quotes != 0 {
                    let bit = quotes.trailing_zeros();
                    let at = 64 * step + bit as usize;
                    quotes &= quotes - 1;
                    if inside != 0 {
                        after_close = at + 1;
                    } else if at != after_close && !starts_cell(at, delimiter) {
                        continue;
                    }
                    inside = !inside;
                    hidden ^= u64::MAX << bit;
                }
            }
            if !take(64 * step, newlines & !hidden) {
                break;
            }
        }
        inside != 0
    }
}

/// A UTF-16 code unit as one byte that is ASCII only if the unit is.
#[inline]
fn ascii(high: u8, low: u8) -> u8 {
    if high == 0 { low } else { 0xFF }
}

/// Where the record at `index` begins.
fn start_of(ends: &[u32], index: usize) -> usize {
    ends[..index].last().map_or(0, |&end| end as usize)
}
