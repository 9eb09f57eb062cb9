//! Detects the layout of a text file. Each step needs the one before:
//!
//! 1. the encoding and the line ends (`dialect.rs`, `encoding.rs`);
//! 2. a table's delimiter (`delimiter.rs`);
//! 3. the rows that stay on top (`header_rows.rs`, `header.rs`);
//! 4. the column or JSON path of each key (`columns.rs`, `json_paths.rs`, `date_fields.rs`);
//! 5. how the keys' numbers and dates are written (`survey.rs`, `key_evidence.rs`).

use std::sync::Arc;

use super::columns::{self, SampledColumns};
use super::compatibility::CompatibilityTraits;
use super::date_fields::DateNeighbours;
use super::delimiter::SepLine;
use super::detection::LayoutDetection;
use super::dialect::TextDialect;
use super::file_layout::FileLayout;
use super::head::FileHead;
use super::header_rows::{HeaderRows, HeaderSearch};
use super::key_evidence::DecimalConvention;
use super::sample::{MIN_ROWS, SampleRow};
use super::survey::{DraftLayout, KeySurvey};
use super::top::{FileTop, TopScanner};
use super::{header, json_paths};
use crate::error::{FilePosition, RecordFault, Result, SortfsError};
use crate::manifest::{HeaderSetting, KeyField, KeySetting, RecordFormat, SortSpec};
use crate::record::{FieldSelector, LineEnd, TextCodec, TextEncoding, TextKey};

/// The most column names that the status file shows.
const SHOWN_COLUMNS: usize = 256;

/// Detects the layout of a text file of the given format.
pub fn detect(
    spec: &SortSpec,
    format: RecordFormat,
    keys: &[KeySetting],
    head: FileHead,
) -> Result<LayoutDetection> {
    let mut keys = keys.to_vec();
    if let Some(locale) = &spec.locale {
        keys.iter_mut().for_each(|key| key.rule.kind.localize(locale));
    }
    let keys = &keys[..];
    let mut warnings = Vec::new();
    let detector = TextDetector::new(spec, format, keys, head, &mut warnings)?;
    if detector.needs_more_rows() {
        return Ok(LayoutDetection::NeedsLongerHead);
    }
    let header_rows = detector.find_header_rows(&mut warnings)?;
    let Some(top) = detector.scan_rows(header_rows.count).finish(&detector.row_codec)? else {
        return Ok(LayoutDetection::NeedsLongerHead);
    };
    let mut layout = detector.layout_without_keys(top, header_rows);
    layout.warnings = warnings;
    if keys.is_empty() {
        return Ok(LayoutDetection::Complete(layout));
    }
    let records = &head.bytes[layout.records_offset..];
    let draft = detector.find_keys(layout, header_rows)?;
    let survey = KeySurvey::of_head(draft, records, head.is_whole_file);
    if head.is_whole_file || survey.is_decided() {
        return survey.finish().map(LayoutDetection::Complete);
    }
    Ok(LayoutDetection::NeedsSurvey(survey))
}

/// A text file whose dialect is known.
struct TextDetector<'a> {
    spec: &'a SortSpec,
    keys: &'a [KeySetting],
    /// The column names that the keys use.
    column_names: Vec<&'a str>,
    head: FileHead<'a>,
    dialect: TextDialect,
    /// Frames the rows, and gives the order of a file with no keys.
    row_codec: TextCodec,
    /// Where the rows begin, after a byte-order mark and a `sep=` line.
    start: TopScanner<'a>,
    /// A sample of the rows from there on. It is empty if no later step looks at cells.
    rows: Vec<SampleRow>,
}

impl<'a> TextDetector<'a> {
    fn new(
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
        if format.is_table() {
            let sep_line = SepLine::find(dialect.framing, start.rest());
            if let Some(line) = sep_line {
                start = TopScanner::new(head, mark_bytes + line.bytes, 1);
            }
            dialect =
                dialect.for_table(spec, sep_line, start.rest(), head.is_whole_file, &column_names);
        }
        let has_cells = !format.is_json() && !is_plain;
        let rows = if has_cells {
            dialect.first_rows(start.rest(), head.is_whole_file)
        } else {
            Vec::new()
        };
        if spec.header != Some(HeaderSetting::Rows(0)) {
            column_names.extend(columns::span_like_names(keys, &rows));
        }
        let mut row_codec = dialect.default_codec(spec.unique);
        if let Some(locale) = &spec.locale {
            dialect
                .check_locale(locale)
                .map_err(|fault| fault.at(head.name, FilePosition::Whole))?;
            row_codec = row_codec.localized(locale);
        }
        Ok(Self { spec, keys, column_names, head, dialect, row_codec, start, rows })
    }

    /// Whether the rows are so long that the header may lie beyond the head.
    fn needs_more_rows(&self) -> bool {
        if self.head.is_whole_file || self.rows.len() >= MIN_ROWS {
            return false;
        }
        let is_unread_table =
            self.dialect.format.is_table() && self.rows.iter().all(SampleRow::is_blank);
        let lacks_names = !self.column_names.is_empty()
            && header::row_with_names(&self.rows, &self.column_names).is_none();
        is_unread_table || lacks_names
    }

    fn find_header_rows(&self, warnings: &mut Vec<String>) -> Result<HeaderRows> {
        let search = HeaderSearch {
            setting: self.spec.header,
            is_table: self.dialect.format.is_table(),
            column_names: &self.column_names,
            typed_columns: &columns::typed_columns_in(self.keys),
            rows: &self.rows,
        };
        search.find(warnings).map_err(|fault| self.error_in_row(0, fault))
    }

    /// A scanner that has passed the first `count` rows.
    fn scan_rows(&self, count: usize) -> TopScanner<'a> {
        let mut scanner = self.start;
        scanner.skip_rows(&self.row_codec, count);
        scanner
    }

    fn error_in_row(&self, index: usize, fault: RecordFault) -> SortfsError {
        fault.at(self.head.name, self.scan_rows(index).position())
    }

    /// The row that names the columns.
    fn header(&self, header_rows: HeaderRows) -> Option<&SampleRow> {
        self.rows.get(header_rows.names_row?)
    }

    /// The layout, with the codec of the default order.
    fn layout_without_keys(&self, top: FileTop, header_rows: HeaderRows) -> FileLayout {
        let TextDialect { framing, detected_encoding, .. } = self.dialect;
        let columns = self.header(header_rows).map(|row| &row.cells[..row.filled_width()]);
        let codec = Arc::new(self.row_codec.clone());
        let mut layout = FileLayout::new(codec, top, self.compatibility(columns));
        layout.describe("encoding", framing.encoding.name());
        layout.describe("byte_order_mark", detected_encoding.mark_bytes > 0);
        layout.describe("line_end", framing.line_end.name());
        if let Some(delimiter) = self.dialect.delimiter() {
            layout.describe("delimiter", char::from(delimiter).to_string());
        }
        if let Some(names) = columns {
            layout.describe("columns", &names[..names.len().min(SHOWN_COLUMNS)]);
        }
        layout
    }

    fn compatibility(&self, columns: Option<&[String]>) -> CompatibilityTraits {
        let TextDialect { format, is_plain, framing, detected_encoding, .. } = self.dialect;
        let fits_any_encoding = framing.encoding == TextEncoding::Unmarked
            && detected_encoding.is_guess
            && (is_plain || self.head.bytes.is_ascii());
        let orders: Vec<_> = self.keys.iter().map(|key| key.rule.order_identity()).collect();
        CompatibilityTraits {
            format: format.name().into(),
            encoding: (!fits_any_encoding).then(|| framing.encoding.name()),
            has_cr_line_ends: framing.line_end == LineEnd::Cr,
            delimiter: self.dialect.delimiter(),
            columns: columns.map(<[_]>::to_vec),
            order: format!("[{}]", orders.join(", ")),
        }
    }

    /// Finds where each key is in a record.
    fn find_keys(&self, mut layout: FileLayout, header_rows: HeaderRows) -> Result<DraftLayout> {
        let TextDialect { format, framing, separator, .. } = self.dialect;
        let mut json_paths = Vec::new();
        if format.is_json() {
            let records = &self.head.bytes[layout.records_offset..];
            json_paths = json_paths::collect(framing, records, self.head.is_whole_file);
        }
        let header = self.header(header_rows);
        let columns = SampledColumns { dialect: &self.dialect, header, rows: &self.rows };
        let in_header = |fault| self.error_in_row(header_rows.names_row.unwrap_or(0), fault);
        let mut keys = Vec::new();
        for key in self.keys {
            let selector = match &key.field {
                KeyField::Span(range) => FieldSelector::Span(*range),
                KeyField::Named(path) if format.is_json() => {
                    FieldSelector::Path(json_paths::resolve(path, &json_paths))
                }
                KeyField::Named(field) => columns.selector_of(field).map_err(in_header)?,
            };
            keys.push(TextKey { selector, rule: key.rule.clone() });
        }
        let first_records = self.rows.get(header_rows.count..).unwrap_or_default();
        // In a table, the next column is as likely to be about something else.
        let may_take_zone = self.spec.dates_take_next_zone && !format.is_table();
        let neighbours = DateNeighbours { records: first_records, separator, may_take_zone };
        neighbours.examine(&mut keys, &mut layout.warnings);
        columns::check_first_record(first_records, header_rows.count, &keys)
            .map_err(|fault| self.error_in_row(header_rows.count, fault))?;
        let convention = match self.dialect.delimiter().filter(|_| format.is_table()) {
            Some(delimiter) => DecimalConvention::of_table(delimiter, first_records),
            None => DecimalConvention::OF_PROGRAMS,
        };
        let name = self.head.name.into();
        Ok(DraftLayout { name, layout, framing, separator, keys, convention, json_paths })
    }
}
