//! The top of a file: the rows before its records, which stay where they are.

use super::head::FileHead;
use crate::error::{FilePosition, Result};
use crate::manifest::SortSpec;
use crate::record::grouping::{CommentMarks, LinePattern, RecordLines};
use crate::record::wording::quoted;
use crate::record::{RecordCodec, TextFraming};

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

    /// The number of rows that have been passed.
    pub fn rows(&self) -> usize {
        self.rows
    }

    /// Whether the top is known to go on beyond the head.
    pub fn needs_longer_head(&self) -> bool {
        self.lacks_row && !self.head.is_whole_file
    }

    /// Whether the file ends where the head does.
    pub fn sees_whole_file(&self) -> bool {
        self.head.is_whole_file
    }

    /// Whether the top is all of the file.
    pub fn is_at_file_end(&self) -> bool {
        self.head.is_whole_file && (self.lacks_row || self.rest().is_empty())
    }

    /// The next row, if all of it is in the head.
    pub fn next_row(&self, codec: &dyn RecordCodec) -> Option<&'a [u8]> {
        let mut end = [0];
        (codec.frame(self.rest(), &mut end) == 1).then(|| &self.rest()[..end[0] as usize])
    }

    /// The next line, whatever quotes it has, if all of it is in the head.
    pub fn next_line(&self, text: TextFraming) -> Option<&'a [u8]> {
        let mut end = [0];
        let count = TextFraming { quoted_after: None, ..text }.frame(self.rest(), &mut end);
        (count == 1).then(|| &self.rest()[..end[0] as usize])
    }

    /// Passes the next line, and returns it if all of it is in the head.
    pub fn skip_line(&mut self, text: TextFraming) -> Option<&'a [u8]> {
        let line = self.next_line(text);
        match line {
            Some(line) => {
                self.skip_bytes(text, line.len());
                self.rows += 1;
            }
            None => self.lacks_row = true,
        }
        line
    }

    /// Passes `length` bytes, which need not be whole rows.
    pub fn skip_bytes(&mut self, text: TextFraming, length: usize) {
        self.lines += text.count_lines(&self.rest()[..length]) as u64;
        self.offset += length;
    }

    /// Asks for a longer head if this one ends within the next line.
    pub fn require_next_line(&mut self, text: TextFraming) {
        self.lacks_row |= !self.head.is_whole_file && self.next_line(text).is_none();
    }

    /// Passes the comments that come next.
    pub fn skip_comments(&mut self, text: TextFraming, marks: &CommentMarks) {
        while !self.lacks_row && marks.begin(self.rest()) {
            self.skip_line(text);
        }
    }

    /// Passes `count` rows, and the comments before each.
    pub fn skip_rows_and_comments(
        &mut self,
        codec: &dyn RecordCodec,
        text: TextFraming,
        marks: &CommentMarks,
        count: usize,
    ) {
        let mut left = count;
        while left > 0 && !self.lacks_row {
            self.skip_comments(text, marks);
            self.skip_rows(codec, 1);
            left -= 1;
        }
    }

    /// Passes all before the first row that `pattern` matches. Returns whether there is such a row.
    fn skip_to_match(
        &mut self,
        codec: &dyn RecordCodec,
        text: TextFraming,
        marks: &CommentMarks,
        pattern: &LinePattern,
    ) -> bool {
        let mut matcher = pattern.matcher(text);
        while !self.lacks_row {
            self.skip_comments(text, marks);
            let is_match = match self.next_row(codec) {
                Some(row) => matcher.matches(row),
                None if self.lacks_row || self.is_at_file_end() => false,
                // The file's last row may lack its line end.
                None => {
                    let terminator = text.missing_terminator(self.rest()).unwrap_or_default();
                    self.head.is_whole_file && matcher.matches(&[self.rest(), &terminator].concat())
                }
            };
            if is_match {
                return true;
            }
            self.skip_rows(codec, 1);
        }
        false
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
        if self.needs_longer_head() {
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

/// Under `record_start`, moves `scanner` past all that comes before the first matching row.
pub fn skip_to_first_record(
    spec: &SortSpec,
    scanner: &mut TopScanner,
    row_codec: &dyn RecordCodec,
    text: TextFraming,
    warnings: &mut Vec<String>,
) {
    let RecordLines::FromStart(pattern) = &spec.record_lines else { return };
    let marks = CommentMarks::new(&spec.comment_marks, text.encoding);
    let has_rows = !text.is_blank(scanner.rest());
    if !scanner.skip_to_match(row_codec, text, &marks, pattern) && has_rows {
        warnings.push(format!(
            "no line matches record_start = {}, so the whole file is a header and is not sorted",
            quoted(pattern.source())
        ));
    }
}
