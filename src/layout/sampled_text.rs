//! The first look at a text file: its dialect, its leading comments, and a sample of the rows below.
//!
//! The sample leaves comments out, so a row's index there is not its line. The scanners that this
//! type hands out turn an index back into a place in the file.

use std::sync::Arc;

use super::comments::{LeadingComments, without_comments};
use super::delimiter::SepLine;
use super::dialect::TextDialect;
use super::head::{FileHead, HEAD_BYTES};
use super::header_rows::HeaderRows;
use super::json_shape::{JsonHead, JsonShape};
use super::sample::{MIN_ROWS, SampleRow};
use super::top::TopScanner;
use super::{columns, header};
use crate::error::{FilePosition, RecordFault, Result, SortfsError};
use crate::manifest::{HeaderSetting, KeySetting, RecordFormat, SortSpec};
use crate::record::TextCodec;
use crate::record::grouping::CommentMarks;
use crate::record::wording::quoted;

/// A text file whose dialect and first rows are known.
pub struct SampledText<'a> {
    pub spec: &'a SortSpec,
    pub keys: &'a [KeySetting],
    /// The column names that the keys use.
    pub column_names: Vec<&'a str>,
    pub head: FileHead<'a>,
    pub dialect: TextDialect,
    /// Frames the rows, and gives the order of a file with no keys.
    pub row_codec: Arc<TextCodec>,
    pub comment_marks: CommentMarks,
    /// Where the rows begin: after a byte-order mark, a `sep=` line and leading comments.
    pub start: TopScanner<'a>,
    /// A sample of the rows from there on. It is empty if no later step looks at cells.
    pub rows: Vec<SampleRow>,
    /// The readings of the last leading comment as a row.
    pub comment_rows: Vec<SampleRow>,
    /// The length of that comment, without its mark.
    pub comment_row_bytes: usize,
    /// `Lines` for any format but JSON.
    pub json_shape: JsonShape,
}

impl<'a> SampledText<'a> {
    pub fn new(
        spec: &'a SortSpec,
        format: RecordFormat,
        keys: &'a [KeySetting],
        head: FileHead<'a>,
        warnings: &mut Vec<String>,
    ) -> Result<Self> {
        let is_plain = keys.is_empty() && !format.is_table();
        let mut column_names = if format.is_json() { Vec::new() } else { columns::names_in(keys) };
        let mut dialect = TextDialect::detect(spec, format, is_plain, head, warnings)?;
        let mark_bytes = dialect.detected_encoding.mark_bytes;
        let mut start = TopScanner::new(head, mark_bytes, 0);
        let text = dialect.framing;
        let sep_line = SepLine::find(text, start.rest()).filter(|_| format.is_table());
        if let Some(line) = sep_line {
            start.skip_bytes(text, line.bytes);
        }
        let comment_marks = CommentMarks::new(&spec.comment_marks, text.encoding);
        let seeks_header = (format.is_table() || !column_names.is_empty())
            && !matches!(spec.header, Some(HeaderSetting::Rows(_)));
        let comments = if comment_marks.is_empty() && seeks_header && spec.detects_structure {
            LeadingComments::skip_if_many(&mut start, text)
        } else {
            LeadingComments::skip(&mut start, text, &comment_marks)
        };
        let mut rows = Vec::new();
        let mut json_shape = JsonShape::Lines;
        if format.is_json() {
            if spec.detects_structure {
                json_shape = shape_of_json(spec, &dialect, keys, start, warnings)
                    .map_err(|fault| fault.at(head.name, start.position()))?;
            }
            // Files of lines make one view, whatever their extensions.
            let is_lines = json_shape == JsonShape::Lines;
            dialect.format = if is_lines { RecordFormat::Jsonl } else { RecordFormat::Json };
        } else if !is_plain {
            let sampled = without_comments(start.rest(), text, &comment_marks);
            if format.is_table() {
                dialect =
                    dialect.for_table(spec, sep_line, &sampled, head.is_whole_file, &column_names);
            }
            rows = dialect.first_rows(&sampled, head.is_whole_file);
        }
        if spec.header != Some(HeaderSetting::Rows(0)) {
            column_names.extend(columns::span_like_names(keys, &rows));
        }
        let mut row_codec = dialect.default_codec(spec);
        if let Some(locale) = &spec.locale {
            dialect
                .check_locale(locale)
                .map_err(|fault| fault.at(head.name, FilePosition::Whole))?;
            row_codec = row_codec.localized(locale);
        }
        Ok(Self {
            spec,
            keys,
            column_names,
            head,
            dialect,
            row_codec: Arc::new(row_codec),
            comment_marks,
            start,
            rows,
            comment_row_bytes: comments.unmarked_bytes(),
            comment_rows: comments.as_names(text, dialect.separator),
            json_shape,
        })
    }

    /// Whether the rows are so long that the header may lie beyond the head.
    pub fn needs_more_rows(&self) -> bool {
        if self.start.needs_longer_head() {
            return true;
        }
        if self.head.is_whole_file || self.rows.len() >= MIN_ROWS {
            return false;
        }
        let is_unread_table =
            self.dialect.format.is_table() && self.rows.iter().all(SampleRow::is_blank);
        let lacks_names = !self.column_names.is_empty()
            && header::row_with_names(&self.rows, &self.column_names).is_none();
        is_unread_table || lacks_names
    }

    /// A scanner that has passed the first `count` rows of the sample.
    pub fn scan_rows(&self, count: usize) -> TopScanner<'a> {
        let mut scanner = self.start;
        let text = self.dialect.framing;
        scanner.skip_rows_and_comments(&*self.row_codec, text, &self.comment_marks, count);
        scanner
    }

    /// A scanner just before the row of the sample at `index`.
    pub fn scan_to_row(&self, index: usize) -> TopScanner<'a> {
        let mut scanner = self.scan_rows(index);
        scanner.skip_comments(self.dialect.framing, &self.comment_marks);
        scanner
    }

    /// Whether each record is one row of cells or words, which could as well be a header or totals.
    pub fn has_single_rows(&self) -> bool {
        self.spec.record_lines.is_one() && !self.dialect.format.is_json()
    }

    pub fn error_in_row(&self, index: usize, fault: RecordFault) -> SortfsError {
        fault.at(self.head.name, self.scan_to_row(index).position())
    }

    /// The row that names the columns.
    pub fn header(&self, header_rows: HeaderRows) -> Option<&SampleRow> {
        match header_rows.names_comment {
            Some(reading) => self.comment_rows.get(reading),
            None => self.rows.get(header_rows.names_row?),
        }
    }
}

/// The shape of the JSON that begins at `start`.
fn shape_of_json(
    spec: &SortSpec,
    dialect: &TextDialect,
    keys: &[KeySetting],
    start: TopScanner,
    warnings: &mut Vec<String>,
) -> Result<JsonShape, RecordFault> {
    let mut buffer = Vec::new();
    let sampled = &start.rest()[..start.rest().len().min(HEAD_BYTES)];
    let json = JsonHead {
        text: dialect.framing.encoding.decode(sampled, &mut buffer),
        is_file_end: start.sees_whole_file() && sampled.len() == start.rest().len(),
        format: dialect.format,
        may_span_lines: spec.format == Some(RecordFormat::Json),
        keys,
    };
    let shape = json.shape(warnings);
    log::debug!("the records of this JSON are {shape:?}");
    let is_unexplained =
        shape == JsonShape::Lines && !spec.structures_rows() && spec.header.is_none();
    if is_unexplained && let Some(line) = json.line_before_document() {
        return Err(RecordFault::new(format!(
            "{} is no JSON, and comes before a value that spans lines; remove it, or set \
             `comment` to what it begins with",
            quoted(line)
        )));
    }
    Ok(shape)
}
