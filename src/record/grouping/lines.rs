//! Records of one or several rows, with comments between them.
//!
//! Under `record_start`, a record's end shows only in the row after it. A comment there could be
//! either between two records or inside one, as `#0 main()` is in a stack trace. It counts as a
//! comment if only comments separate it from the next record's start or from the file's end.

use std::ops::Range;
use std::sync::Arc;

use super::codec::{RecordGrouping, last_end};
use super::comments::CommentMarks;
use super::pattern::LinePattern;
use crate::error::RecordFault;
use crate::record::codec::{FileEnd, RecordCodec};
use crate::record::framing::TextFraming;

/// How many rows are framed at a time.
const ROWS_AT_ONCE: usize = 256;

/// How far from a buffer's end the search for its last record begins.
const FIRST_LOOK_BACK: usize = 4096;

/// Which rows make one record.
#[derive(Clone, Debug)]
pub enum RecordLines {
    /// This many, which is not 0.
    Count(usize),
    /// A row that matches, and those after it that do not.
    FromStart(Arc<LinePattern>),
}

impl RecordLines {
    pub fn is_one(&self) -> bool {
        matches!(self, Self::Count(1))
    }
}

/// Groups the rows of a text file.
pub struct LineGrouping {
    /// Frames the rows. In a table, one row may have several lines.
    pub rows: Arc<dyn RecordCodec>,
    pub text: TextFraming,
    pub record_lines: RecordLines,
    pub comments: CommentMarks,
    /// The keys are fields of the first row. Otherwise a record is compared whole.
    pub keys_first_row: bool,
}

impl LineGrouping {
    /// Quotes mean nothing in a comment, so a table's comments are framed apart from its rows.
    fn quotes_may_mislead(&self) -> bool {
        self.text.quoted_after.is_some() && !self.comments.is_empty()
    }

    /// The length of the first line of `data`, if the line is whole.
    fn first_line_len(&self, data: &[u8]) -> Option<usize> {
        let mut end = [0];
        let by_lines = TextFraming { quoted_after: None, ..self.text };
        (by_lines.frame(data, &mut end) == 1).then_some(end[0] as usize)
    }

    /// Gives `visit` each whole row, for as long as it returns true.
    #[inline]
    fn each_row(&self, data: &[u8], mut visit: impl FnMut(Range<usize>) -> bool) {
        let is_comment_in_table =
            |start: usize| self.quotes_may_mislead() && self.comments.begin(&data[start..]);
        let mut ends = [0; ROWS_AT_ONCE];
        let mut start = 0;
        loop {
            let base = start;
            let count = if is_comment_in_table(base) {
                let Some(length) = self.first_line_len(&data[base..]) else { return };
                ends[0] = length as u32;
                1
            } else {
                self.rows.frame(&data[base..], &mut ends)
            };
            if count == 0 {
                return;
            }
            for &end in &ends[..count] {
                let row = start..base + end as usize;
                // A quote in this comment has swallowed lines, so all later ends are wrong too.
                if is_comment_in_table(start) && self.text.count_lines(&data[row.clone()]) > 1 {
                    break;
                }
                start = row.end;
                if !visit(row) {
                    return;
                }
            }
        }
    }

    fn each_counted_end(&self, data: &[u8], count: usize, visit: &mut dyn FnMut(usize) -> bool) {
        let mut rows_in_record = 0;
        self.each_row(data, |row| {
            // Inside a record, a row may begin with anything, as FASTQ's quality line does.
            let is_comment = rows_in_record == 0 && self.comments.begin(&data[row.clone()]);
            rows_in_record += 1;
            if rows_in_record < count && !is_comment {
                return true;
            }
            rows_in_record = 0;
            visit(row.end)
        });
    }

    /// Visits the ends that a later start confirms. `in_record` says whether a record is already
    /// open where `data` begins.
    fn each_end_before_start(
        &self,
        data: &[u8],
        pattern: &LinePattern,
        mut in_record: bool,
        is_complete: bool,
        visit: &mut dyn FnMut(usize) -> bool,
    ) {
        let mut matcher = pattern.matcher(self.text);
        // Where the comments since the open record's latest row begin.
        let mut comment_starts = Vec::new();
        let mut wants_more = true;
        let mut rows_end = 0;
        self.each_row(data, |row| {
            let text = &data[row.clone()];
            rows_end = row.end;
            if self.comments.begin(text) {
                if in_record {
                    comment_starts.push(row.start);
                } else {
                    wants_more = visit(row.end);
                }
                return wants_more;
            }
            if in_record && matcher.matches(text) {
                wants_more = comment_starts.iter().all(|&start| visit(start)) && visit(row.start);
            }
            comment_starts.clear();
            in_record = true;
            wants_more
        });
        let ends_last_record = is_complete && in_record && rows_end == data.len();
        if wants_more && ends_last_record && comment_starts.into_iter().all(&mut *visit) {
            visit(rows_end);
        }
    }

    /// Where the last row that matches begins. Only the end of `data` has to be searched for it.
    fn last_start(&self, data: &[u8], pattern: &LinePattern) -> usize {
        let mut look_back = FIRST_LOOK_BACK;
        loop {
            let from = self.rows.whole_records_len(&data[..data.len().saturating_sub(look_back)]);
            let mut last = None;
            self.each_end_before_start(&data[from..], pattern, from > 0, false, &mut |end| {
                last = Some(from + end);
                true
            });
            if last.is_some() || from == 0 {
                return last.unwrap_or(0);
            }
            look_back *= 8;
        }
    }

    /// The line end that the last row of `rest` lacks.
    fn missing_line_end(&self, rest: &[u8]) -> Result<Vec<u8>, RecordFault> {
        let mut rows_end = 0;
        self.each_row(rest, |row| {
            rows_end = row.end;
            true
        });
        match &rest[rows_end..] {
            [] => Ok(Vec::new()),
            row if self.quotes_may_mislead() && self.comments.begin(row) => {
                self.text.missing_terminator(row)
            }
            row => self.rows.missing_terminator(row),
        }
    }

    /// The length of the first row of a whole `record`.
    #[inline]
    fn first_row_len(&self, record: &[u8]) -> usize {
        let mut end = [record.len() as u32];
        self.rows.frame(record, &mut end);
        end[0] as usize
    }
}

impl RecordGrouping for LineGrouping {
    fn identity(&self) -> String {
        let lines = match &self.record_lines {
            RecordLines::Count(count) => format!("rows={count}"),
            RecordLines::FromStart(pattern) => {
                format!("start=\"{}\"", pattern.source().as_bytes().escape_ascii())
            }
        };
        let keyed = if self.keys_first_row { "first" } else { "whole" };
        format!("lines/1 {lines} {keyed}{}", self.comments.identity())
    }

    fn each_end(&self, data: &[u8], is_complete: bool, visit: &mut dyn FnMut(usize) -> bool) {
        match &self.record_lines {
            RecordLines::Count(count) => self.each_counted_end(data, *count, visit),
            RecordLines::FromStart(pattern) => {
                self.each_end_before_start(data, pattern, false, is_complete, visit);
            }
        }
    }

    fn whole_records_len(&self, data: &[u8]) -> usize {
        match &self.record_lines {
            _ if self.quotes_may_mislead() => last_end(self, data),
            RecordLines::Count(1) => self.rows.whole_records_len(data),
            RecordLines::Count(_) => last_end(self, data),
            RecordLines::FromStart(pattern) => self.last_start(data, pattern),
        }
    }

    fn split_file_end(&self, rest: &[u8]) -> Result<FileEnd, RecordFault> {
        let terminator = self.missing_line_end(rest)?;
        let RecordLines::Count(count @ 2..) = self.record_lines else {
            return Ok(FileEnd { record_bytes: rest.len(), terminator, footer: Vec::new() });
        };
        let rows = [rest, &terminator].concat();
        let record_bytes = last_end(self, &rows);
        match &rows[record_bytes..] {
            [] => Ok(FileEnd { record_bytes: rest.len(), terminator, footer: Vec::new() }),
            // Editors leave blank lines at the end of a file. They stay there.
            blank if self.text.is_blank(blank) => {
                Ok(FileEnd { record_bytes, terminator: Vec::new(), footer: blank.into() })
            }
            partial => Err(RecordFault::new(format!(
                "the last record has only {} of its {count} lines; the file was cut short, or \
                 record_lines = {count} is wrong",
                self.text.count_lines(partial)
            ))),
        }
    }

    fn needs_lookahead(&self) -> bool {
        matches!(self.record_lines, RecordLines::FromStart(_))
    }

    fn confirms_record_end(&self, following: &[u8]) -> bool {
        let RecordLines::FromStart(pattern) = &self.record_lines else { return true };
        let mut is_confirmed = following.is_empty();
        self.each_end_before_start(following, pattern, true, false, &mut |first_end| {
            is_confirmed = first_end == 0;
            false
        });
        is_confirmed
    }

    #[inline]
    fn key_row<'a>(&self, record: &'a [u8]) -> Option<&'a [u8]> {
        if self.comments.begin(record) {
            return None;
        }
        let has_other_rows = self.keys_first_row && !self.record_lines.is_one();
        Some(if has_other_rows { &record[..self.first_row_len(record)] } else { record })
    }

    fn keys_whole_records(&self) -> bool {
        self.comments.is_empty() && (!self.keys_first_row || self.record_lines.is_one())
    }

    fn has_comments(&self) -> bool {
        !self.comments.is_empty()
    }

    fn oversized_remedy(&self) -> &'static str {
        match self.record_lines {
            RecordLines::FromStart(_) => "check that `record_start` matches every record",
            RecordLines::Count(2..) => "check `record_lines`",
            RecordLines::Count(_) if self.text.quoted_after.is_some() => "check its quotes",
            RecordLines::Count(_) => "check that the file is made of lines",
        }
    }
}
