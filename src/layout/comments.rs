//! The comment lines that a file begins with. They stay on top, and the last may name the columns.

use std::borrow::Cow;

use super::sample::{self, SampleRow};
use super::top::TopScanner;
use crate::record::TextFraming;
use crate::record::cells::CellSeparator;
use crate::record::grouping::CommentMarks;

/// These begin comments in a table even if the manifest does not say so.
const OBVIOUS_MARKS: [&str; 2] = ["##", "# "];

/// With fewer lines and bytes of comments than this, a sample of rows reaches past them.
const SAMPLED_COMMENT_LINES: usize = 100;
const SAMPLED_COMMENT_BYTES: usize = 32 << 10;

/// The leading comments of a file.
#[derive(Clone, Default)]
pub struct LeadingComments<'a> {
    /// The last of them, with its line end.
    last: Option<&'a [u8]>,
    marks: CommentMarks,
}

impl<'a> LeadingComments<'a> {
    /// Moves `scanner` past the lines that begin with one of `marks`, and past blank lines that
    /// lie between such lines.
    pub fn skip(scanner: &mut TopScanner<'a>, text: TextFraming, marks: &CommentMarks) -> Self {
        let mut last = None;
        if !marks.is_empty() {
            let mut ahead = *scanner;
            loop {
                let is_comment = marks.begin(ahead.rest());
                if !is_comment && !ahead.next_line(text).is_some_and(|line| text.is_blank(line)) {
                    break;
                }
                let line = ahead.skip_line(text);
                if is_comment {
                    *scanner = ahead;
                    last = line;
                }
                if line.is_none() {
                    break;
                }
            }
            // The head may end before it shows whether the next line is a comment too.
            scanner.require_next_line(text);
        }
        Self { last, marks: marks.clone() }
    }

    /// For a file with a header but no `comment` setting: moves `scanner` past its obvious comments,
    /// if they are so many that they would hide the header from a sample.
    pub fn skip_if_many(scanner: &mut TopScanner<'a>, text: TextFraming) -> Self {
        let mut ahead = *scanner;
        let comments =
            Self::skip(&mut ahead, text, &CommentMarks::new(&OBVIOUS_MARKS, text.encoding));
        let lines = ahead.rows() - scanner.rows();
        let bytes = scanner.rest().len() - ahead.rest().len();
        let are_many = lines >= SAMPLED_COMMENT_LINES || bytes >= SAMPLED_COMMENT_BYTES;
        if !are_many || ahead.is_at_file_end() {
            return Self::default();
        }
        *scanner = ahead;
        comments
    }

    /// The length of the last comment, without its mark.
    pub fn unmarked_bytes(&self) -> usize {
        self.last.map_or(0, |line| self.marks.strip_from(line).unwrap_or(line).len())
    }

    /// The ways to read the last comment as column names: without its mark, and with it.
    pub fn as_names(&self, text: TextFraming, separator: CellSeparator) -> Vec<SampleRow> {
        let Some(line) = self.last else { return Vec::new() };
        let content = &line[..text.content_len(line)];
        let unmarked = self.marks.strip_from(content).unwrap_or(content);
        let parse = |row| SampleRow::parse(text.encoding.decode(row, &mut Vec::new()), separator);
        vec![parse(unmarked), parse(content)]
    }
}

/// `rows` without the lines that begin with one of `marks`, for a sample.
pub fn without_comments<'a>(
    rows: &'a [u8],
    text: TextFraming,
    marks: &CommentMarks,
) -> Cow<'a, [u8]> {
    if marks.is_empty() {
        return rows.into();
    }
    let mut kept = Vec::new();
    let mut rest = rows;
    sample::each_row(TextFraming { quoted_after: None, ..text }, rows, false, |line| {
        if !marks.begin(line) {
            kept.extend_from_slice(line);
        }
        rest = &rest[line.len()..];
        true
    });
    if !marks.begin(rest) {
        kept.extend_from_slice(rest);
    }
    kept.into()
}
