//! The top of a file: the rows before its records, which stay where they are.

use super::head::FileHead;
use crate::error::{FilePosition, Result};
use crate::record::RecordCodec;

/// The bytes of a file that come before its records.
pub struct FileTop {
    /// The top as it comes out. If the file ends within the top, a line end is added.
    pub bytes: Vec<u8>,
    /// The top's length in the file.
    pub input_bytes: usize,
    pub rows: usize,
    /// The number of line ends. A quoted cell may give one row several.
    pub lines: u64,
}

/// A place in a file's head that moves down over the rows which stay on top.
#[derive(Clone, Copy)]
pub struct TopScanner<'a> {
    head: FileHead<'a>,
    offset: usize,
    rows: usize,
    lines: u64,
    /// A row was wanted that does not end within the head.
    lacks_row: bool,
}

impl<'a> TopScanner<'a> {
    /// A scanner at `offset`, which follows `lines` line ends.
    pub fn new(head: FileHead<'a>, offset: usize, lines: u64) -> Self {
        Self { head, offset, rows: 0, lines, lacks_row: false }
    }

    /// The bytes of the head that have not been passed.
    pub fn rest(&self) -> &'a [u8] {
        &self.head.bytes[self.offset..]
    }

    /// The line of the next row.
    pub fn position(&self) -> FilePosition {
        FilePosition::Line(self.lines + 1)
    }

    /// Passes `count` rows, as `codec` frames them.
    pub fn skip_rows(&mut self, codec: &dyn RecordCodec, count: usize) {
        let mut ends = [0; 256];
        let mut left = count;
        while left > 0 && !self.lacks_row {
            let wanted = left.min(ends.len());
            let found = codec.frame(self.rest(), &mut ends[..wanted]);
            let length = ends[..found].last().map_or(0, |&end| end as usize);
            self.lines += codec.count_lines(&self.rest()[..length], found).unwrap_or(0);
            self.offset += length;
            self.rows += found;
            self.lacks_row = found < wanted;
            left -= found;
        }
    }

    /// The rows that were passed, or `None` if they go on beyond the head.
    pub fn finish(self, codec: &dyn RecordCodec) -> Result<Option<FileTop>> {
        if self.lacks_row && !self.head.is_whole_file {
            return Ok(None);
        }
        let mut top = FileTop {
            bytes: self.head.bytes[..self.offset].to_vec(),
            input_bytes: self.offset,
            rows: self.rows,
            lines: self.lines,
        };
        // The file ends within a wanted row, which then gets its line end as a record would.
        if self.lacks_row && !self.rest().is_empty() {
            let is_text = codec.count_lines(&[], 0).is_some();
            let offset = FilePosition::Offset(self.offset as u64);
            let position = if is_text { self.position() } else { offset };
            let terminator = codec.missing_terminator(self.rest());
            let terminator = terminator.map_err(|fault| fault.at(self.head.name, position))?;
            top.bytes.extend_from_slice(self.rest());
            top.bytes.extend_from_slice(&terminator);
            top.input_bytes = self.head.bytes.len();
            top.rows += 1;
        }
        Ok(Some(top))
    }
}
