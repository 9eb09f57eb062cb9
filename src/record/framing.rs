//! Finds where the records of a text file end.
//!
//! Text with no quotes is cut at line ends alone. With quotes, a line end inside a quoted cell ends
//! no record. A quote opens a cell only at the cell's start, and is data elsewhere, as in
//! `5" disk`. So counting quotes need not tell what is inside a cell.
//!
//! The scan takes 64 code units a step, as bit masks. It trusts the parity of the quotes in a step
//! if every quote that parity calls an opening one is at a cell's start. Otherwise it looks at each
//! quote of the step in turn.

use memchr::{memchr, memchr_iter, memrchr};

use super::encoding::TextEncoding;
use crate::error::RecordFault;
use crate::sys::{bytes, scan};

/// What ends most lines of a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LineEnd {
    Lf,
    CrLf,
    Cr,
    /// As under GNU sort's `-z`.
    Nul,
}

impl LineEnd {
    /// The name to show.
    pub fn name(self) -> &'static str {
        match self {
            Self::Lf => "LF",
            Self::CrLf => "CRLF",
            Self::Cr => "CR",
            Self::Nul => "NUL",
        }
    }

    /// The character at which lines are cut. LF and CRLF share it, so one file may mix the two.
    pub fn final_byte(self) -> u8 {
        match self {
            Self::Lf | Self::CrLf => b'\n',
            Self::Cr => b'\r',
            Self::Nul => 0,
        }
    }
}

/// How text is cut into records.
#[derive(Clone, Copy, Debug)]
pub struct TextFraming {
    pub encoding: TextEncoding,
    pub line_end: LineEnd,
    /// The delimiter after which a quote opens a cell, if cells may be quoted and hold line ends.
    pub quoted_after: Option<u8>,
}

impl TextFraming {
    /// As [`RecordCodec::whole_records_len`](super::RecordCodec::whole_records_len).
    pub fn whole_records_len(&self, data: &[u8]) -> usize {
        let unit_bytes = self.encoding.unit_bytes();
        let mut whole = 0;
        if unit_bytes == 1 {
            // Before the first quote, every line end ends a record.
            let quote = self.first_quote(data);
            let unquoted = &data[..quote.unwrap_or(data.len())];
            whole = memrchr(self.line_end.final_byte(), unquoted).map_or(0, |at| at + 1);
            if quote.is_none() {
                return whole;
            }
        }
        let start = whole;
        self.scan(&data[start..], |base, record_ends| {
            if record_ends != 0 {
                whole = start + (base + 64 - record_ends.leading_zeros() as usize) * unit_bytes;
            }
            true
        });
        whole
    }

    /// As [`RecordCodec::frame`](super::RecordCodec::frame).
    pub fn frame(&self, data: &[u8], ends: &mut [u32]) -> usize {
        let unit_bytes = self.encoding.unit_bytes();
        let mut count = 0;
        if unit_bytes == 1 {
            // Cut at every line end, then take back the cuts that follow a quote.
            count = scan::find_line_ends(self.line_end.final_byte(), data, ends);
            let Some(quote) = self.first_quote(&data[..record_start(ends, count)]) else {
                return count;
            };
            count = ends[..count].partition_point(|&end| end as usize <= quote);
        }
        let start = record_start(ends, count);
        self.scan(&data[start..], |base, mut record_ends| {
            while record_ends != 0 && count < ends.len() {
                let units = base + record_ends.trailing_zeros() as usize + 1;
                ends[count] = (start + units * unit_bytes) as u32;
                count += 1;
                record_ends &= record_ends - 1;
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
        Self { quoted_after: None, ..*self }.scan(data, |_, line_ends| {
            lines += line_ends.count_ones() as usize;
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

    /// Whether `rows` hold nothing but blanks, line ends and empty cells.
    pub fn is_blank(&self, rows: &[u8]) -> bool {
        let mut characters = self.encoding.ascii_characters(rows);
        characters.all(|byte| byte.is_ascii_whitespace() || Some(byte) == self.quoted_after)
    }

    /// Whether `data` ends inside a quoted cell.
    pub fn ends_inside_quotes(&self, data: &[u8]) -> bool {
        self.quoted_after.is_some() && self.scan(data, |_, _| true)
    }

    /// As [`RecordCodec::missing_terminator`](super::RecordCodec::missing_terminator).
    pub fn missing_terminator(&self, rest: &[u8]) -> Result<Vec<u8>, RecordFault> {
        if !rest.len().is_multiple_of(self.encoding.unit_bytes()) {
            return Err(RecordFault::new(
                "the file ends in half a UTF-16 character; it was cut short, or `encoding` is \
                 wrong",
            ));
        }
        let has_cr = rest.ends_with(&self.encoding.encode_ascii(b"\r"));
        Ok(self.encoding.encode_ascii(match self.line_end {
            LineEnd::CrLf if !has_cr => b"\r\n",
            LineEnd::Lf | LineEnd::CrLf => b"\n",
            LineEnd::Cr => b"\r",
            LineEnd::Nul => b"\0",
        }))
    }

    /// The offset of the first quote in `data`, if quotes mean anything.
    fn first_quote(&self, data: &[u8]) -> Option<usize> {
        self.quoted_after.and_then(|_| memchr(b'"', data))
    }

    /// Calls `visit` for each step, for as long as it returns true, with the index of the step's
    /// first code unit and a bit for each record end in the step. Returns whether a quote is left
    /// open.
    #[inline]
    fn scan(&self, data: &[u8], visit: impl FnMut(usize, u64) -> bool) -> bool {
        match self.encoding {
            TextEncoding::Utf16Le => {
                self.scan_units(data.as_chunks().0, |&[low, high]| narrow_utf16(high, low), visit)
            }
            TextEncoding::Utf16Be => {
                self.scan_units(data.as_chunks().0, |&[high, low]| narrow_utf16(high, low), visit)
            }
            _ => self.scan_units(data, |&byte| byte, visit),
        }
    }

    /// Does the work of [`scan`](Self::scan). `narrow` turns a code unit into one byte.
    #[inline]
    fn scan_units<U>(
        &self,
        units: &[U],
        narrow: impl Fn(&U) -> u8,
        mut visit: impl FnMut(usize, u64) -> bool,
    ) -> bool {
        let newline = self.line_end.final_byte();
        let starts_cell = |at: usize, delimiter: u8| {
            let mut before = units[..at].iter().rev().map(&narrow);
            let before_padding = before.find(|&unit| unit != b' ' || unit == delimiter);
            before_padding.is_none_or(|unit| unit == delimiter || unit == newline)
        };
        // All ones while the scan is inside quotes, and all zeros outside.
        let mut inside = 0u64;
        // The place after the last closing quote. A quote just there reopens the cell, since the
        // two are one quote of the cell's text.
        let mut after_close = usize::MAX;
        let mut previous_unit = newline;
        for (step, chunk) in units.chunks(64).enumerate() {
            let base = 64 * step;
            let mut block = [0; 64];
            // The first arm knows its length, so it compiles to vector code.
            match chunk.first_chunk::<64>() {
                Some(full) => block.iter_mut().zip(full).for_each(|(to, unit)| *to = narrow(unit)),
                None => block.iter_mut().zip(chunk).for_each(|(to, unit)| *to = narrow(unit)),
            }
            let newlines = bytes::match_mask(&block, newline);
            let mut quoted = inside;
            if let Some(delimiter) = self.quoted_after {
                let mut quotes = bytes::match_mask(&block, b'"');
                let quoted_by_parity = bytes::inside_quotes_mask(quotes) ^ inside;
                let first_may_open = (previous_unit == delimiter)
                    | (previous_unit == newline)
                    | (after_close == base);
                let before_openers = bytes::match_mask(&block, delimiter) | newlines | quotes;
                let may_open = before_openers << 1 | u64::from(first_may_open);
                previous_unit = block[63];
                let parity_holds = quotes & quoted_by_parity & !may_open == 0;
                if parity_holds {
                    // Only a quote in the last place matters to the next step.
                    after_close = base + 64 * (quotes >> 63) as usize;
                    quoted = quoted_by_parity;
                    inside = (quoted_by_parity >> 63).wrapping_neg();
                    quotes = 0;
                }
                while quotes != 0 {
                    let bit = quotes.trailing_zeros();
                    let at = base + bit as usize;
                    quotes &= quotes - 1;
                    if inside != 0 {
                        after_close = at + 1;
                    } else if at != after_close && !starts_cell(at, delimiter) {
                        // This quote is data.
                        continue;
                    }
                    inside = !inside;
                    quoted ^= u64::MAX << bit;
                }
            }
            if !visit(base, newlines & !quoted) {
                break;
            }
        }
        inside != 0
    }
}

/// A UTF-16 code unit as one byte, which is ASCII only if the unit is.
#[inline]
fn narrow_utf16(high: u8, low: u8) -> u8 {
    if high == 0 { low } else { 0xFF }
}

/// Where the record at `index` begins.
fn record_start(ends: &[u32], index: usize) -> usize {
    ends[..index].last().map_or(0, |&end| end as usize)
}
