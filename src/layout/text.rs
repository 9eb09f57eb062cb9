//! Detects the layout of a text file. Each step needs the one before:
//!
//! 1. the encoding and the line ends (`dialect.rs`, `encoding.rs`);
//! 2. the leading comments (`comments.rs`);
//! 3. a table's delimiter (`delimiter.rs`), or the shape of JSON (`json_shape.rs`);
//! 4. the other rows that stay on top (`header_rows.rs`, `header.rs`);
//! 5. the column or JSON path of each key (`columns.rs`, `json_paths.rs`, `date_fields.rs`);
//! 6. how the keys' numbers and dates are written (`survey.rs`, `key_evidence.rs`).

use std::sync::Arc;

use super::columns::{self, SampledColumns};
use super::comments::{LeadingComments, without_comments};
use super::compatibility::CompatibilityTraits;
use super::date_fields::DateNeighbours;
use super::delimiter::SepLine;
use super::detection::LayoutDetection;
use super::dialect::TextDialect;
use super::file_layout::FileLayout;
use super::first_records::{FirstRecordFault, FirstRecords};
use super::head::{FileHead, HEAD_BYTES};
use super::header_rows::{HeaderRows, HeaderSearch};
use super::json_shape::{JsonHead, JsonShape};
use super::key_evidence::DecimalConvention;
use super::misplaced::{LeadingLines, MisplacedRowChecks};
use super::sample::{MIN_ROWS, SampleRow};
use super::structure::{RecordStructure, TextRows, whole_records};
use super::survey::{DraftLayout, KeySurvey};
use super::top::{FileTop, TopScanner, skip_to_first_record};
use super::{header, json_paths};
use crate::error::{FilePosition, RecordFault, Result, SortfsError};
use crate::manifest::{HeaderSetting, KeyField, KeySetting, RecordFormat, SortSpec};
use crate::record::grouping::{CommentMarks, JsonArrayGrouping, JsonValueGrouping, RecordLines};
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
    let (scanner, structure) = detector.find_records(header_rows, &mut warnings)?;
    let Some(top) = scanner.finish(&*detector.row_codec)? else {
        return Ok(LayoutDetection::NeedsLongerHead);
    };
    let records = &head.bytes[top.input_bytes..];
    let leading_lines = detector.leading_lines(records);
    let mut layout = detector.layout_without_keys(&structure, top, header_rows);
    layout.warnings = warnings;
    layout.warnings.extend(leading_lines.as_ref().map(|lines| lines.advice.clone()));
    if keys.is_empty() {
        return Ok(LayoutDetection::Complete(layout));
    }
    let draft = detector.find_keys(layout, structure, header_rows)?;
    detector.check_first_records(&draft.keys, header_rows, leading_lines.as_ref())?;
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
    row_codec: Arc<TextCodec>,
    comment_marks: CommentMarks,
    /// Where the rows begin: after a byte-order mark, a `sep=` line and leading comments.
    start: TopScanner<'a>,
    /// A sample of the rows from there on. It is empty if no later step looks at cells.
    rows: Vec<SampleRow>,
    /// The readings of the last leading comment as a row.
    comment_rows: Vec<SampleRow>,
    /// `Lines` for any format but JSON.
    json_shape: JsonShape,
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
            let mut buffer = Vec::new();
            let sampled = &start.rest()[..start.rest().len().min(HEAD_BYTES)];
            let json = JsonHead {
                text: text.encoding.decode(sampled, &mut buffer),
                is_file_end: head.is_whole_file && sampled.len() == start.rest().len(),
                format,
                may_span_lines: spec.format == Some(RecordFormat::Json),
                keys,
            };
            if spec.detects_structure {
                json_shape = json.shape(warnings);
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
            comment_rows: comments.as_names(text, dialect.separator),
            json_shape,
        })
    }

    /// Whether the rows are so long that the header may lie beyond the head.
    fn needs_more_rows(&self) -> bool {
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

    fn find_header_rows(&self, warnings: &mut Vec<String>) -> Result<HeaderRows> {
        let search = HeaderSearch {
            setting: self.spec.header,
            is_table: self.dialect.format.is_table(),
            column_names: &self.column_names,
            typed_columns: &columns::typed_columns_in(self.keys),
            rows: &self.rows,
            comment_rows: &self.comment_rows,
            has_start_pattern: matches!(self.spec.record_lines, RecordLines::FromStart(_)),
        };
        search.find(warnings).map_err(|fault| self.error_in_row(0, fault))
    }

    /// A scanner that has passed the first `count` rows of the sample.
    fn scan_rows(&self, count: usize) -> TopScanner<'a> {
        let mut scanner = self.start;
        let text = self.dialect.framing;
        scanner.skip_rows_and_comments(&*self.row_codec, text, &self.comment_marks, count);
        scanner
    }

    /// A scanner just before the row of the sample at `index`.
    fn scan_to_row(&self, index: usize) -> TopScanner<'a> {
        let mut scanner = self.scan_rows(index);
        scanner.skip_comments(self.dialect.framing, &self.comment_marks);
        scanner
    }

    /// A scanner at the first record, and the structure of the records from there on.
    fn find_records(
        &self,
        header_rows: HeaderRows,
        warnings: &mut Vec<String>,
    ) -> Result<(TopScanner<'a>, RecordStructure)> {
        let Self { spec, dialect: TextDialect { framing: text, .. }, .. } = *self;
        let row_codec = self.row_codec.clone();
        let mut scanner = self.start;
        let structure = match self.json_shape {
            JsonShape::Lines => {
                scanner = self.scan_rows(header_rows.count);
                skip_to_first_record(spec, &mut scanner, &*row_codec, text, warnings);
                let has_keys = !self.keys.is_empty();
                let rows = TextRows { codec: row_codec, text, has_keys, needs_decoding: false };
                RecordStructure::of_text(spec, rows)
            }
            JsonShape::Values => {
                let values = Arc::new(JsonValueGrouping { text });
                let structure = RecordStructure::of_json(spec, values, text, row_codec.clone());
                scanner.skip_rows(&*structure.wrap(row_codec), header_rows.count);
                structure
            }
            JsonShape::Array if spec.footer_rows > 0 => {
                let message = "the file is one JSON array, which has no rows for a `footer`; set \
                               footer = 0 for it";
                return Err(RecordFault::new(message).at(self.head.name, FilePosition::Whole));
            }
            JsonShape::Array => {
                let at_bracket = text.encoding.trim_start(scanner.rest());
                let inside = at_bracket.get(text.encoding.unit_bytes()..).unwrap_or_default();
                let elements = text.encoding.trim_start(inside);
                let indent = &inside[..inside.len() - elements.len()];
                let array = Arc::new(JsonArrayGrouping::new(text.encoding, indent, elements));
                scanner.skip_bytes(text, scanner.rest().len() - elements.len());
                RecordStructure::of_json(spec, array, text, row_codec)
            }
        };
        Ok((scanner, structure))
    }

    /// Whether each record is one row of cells or words, which could as well be a header or totals.
    fn has_single_rows(&self) -> bool {
        self.spec.record_lines.is_one() && !self.dialect.format.is_json()
    }

    /// The first of `records`, if they look like something that should not be sorted.
    fn leading_lines(&self, records: &[u8]) -> Option<LeadingLines> {
        if !self.spec.record_lines.is_one() || self.json_shape != JsonShape::Lines {
            return None;
        }
        let marks = &self.spec.comment_marks;
        LeadingLines::find(self.dialect.framing, records, self.head.is_whole_file, marks)
    }

    fn error_in_row(&self, index: usize, fault: RecordFault) -> SortfsError {
        fault.at(self.head.name, self.scan_to_row(index).position())
    }

    /// The row that names the columns.
    fn header(&self, header_rows: HeaderRows) -> Option<&SampleRow> {
        match header_rows.names_comment {
            Some(reading) => self.comment_rows.get(reading),
            None => self.rows.get(header_rows.names_row?),
        }
    }

    /// The layout, with the codec of the default order.
    fn layout_without_keys(
        &self,
        structure: &RecordStructure,
        top: FileTop,
        header_rows: HeaderRows,
    ) -> FileLayout {
        let TextDialect { framing, detected_encoding, .. } = self.dialect;
        let columns = self.header(header_rows).map(|row| &row.cells[..row.filled_width()]);
        let compatibility = self.compatibility(columns);
        let mut layout = FileLayout::new(structure, self.row_codec.clone(), top, compatibility);
        layout.is_json_array = self.json_shape == JsonShape::Array;
        if self.has_single_rows() {
            let index = header_rows.names_row.or(header_rows.count.checked_sub(1));
            let row = index.and_then(|index| self.scan_to_row(index).next_row(&*self.row_codec));
            let may_have_totals = self.spec.footer_rows == 0;
            layout.row_checks = Some(MisplacedRowChecks::new(framing, row, may_have_totals));
        }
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
            format: match self.json_shape {
                JsonShape::Array => "json array".into(),
                _ => format.name().into(),
            },
            encoding: (!fits_any_encoding).then(|| framing.encoding.name()),
            has_cr_line_ends: framing.line_end == LineEnd::Cr,
            delimiter: self.dialect.delimiter(),
            columns: columns.map(<[_]>::to_vec),
            order: format!("[{}]", orders.join(", ")),
        }
    }

    /// Finds where each key is in a record.
    fn find_keys(
        &self,
        mut layout: FileLayout,
        structure: RecordStructure,
        header_rows: HeaderRows,
    ) -> Result<DraftLayout> {
        let TextDialect { format, framing, separator, .. } = self.dialect;
        let mut json_paths = Vec::new();
        if format.is_json() {
            let records = &self.head.bytes[layout.records_offset..];
            let records = whole_records(&*layout.codec, records, self.head.is_whole_file);
            json_paths = json_paths::collect(&structure, &*layout.codec, framing, &records);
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
        let mut first_records = self.rows.get(header_rows.count..).unwrap_or_default();
        let first_lines;
        if !self.spec.record_lines.is_one() {
            let records = &self.head.bytes[layout.records_offset..];
            let records = whole_records(&*layout.codec, records, self.head.is_whole_file);
            first_lines =
                self.dialect.first_rows(&structure.key_rows(&*layout.codec, &records), true);
            first_records = &first_lines;
        }
        // In a table, the next column is as likely to be about something else.
        let may_take_zone = self.spec.dates_take_next_zone && !format.is_table();
        let neighbours = DateNeighbours { records: first_records, separator, may_take_zone };
        neighbours.examine(&mut keys, &mut layout.warnings);
        let convention = match self.dialect.delimiter().filter(|_| format.is_table()) {
            Some(delimiter) => DecimalConvention::of_table(delimiter, first_records),
            None => DecimalConvention::OF_PROGRAMS,
        };
        let name = self.head.name.into();
        Ok(DraftLayout {
            name,
            layout,
            framing,
            separator,
            trusts_quotes: self.spec.trusts_quotes,
            structure,
            keys,
            convention,
            json_paths,
        })
    }

    fn check_first_records(
        &self,
        keys: &[TextKey],
        header_rows: HeaderRows,
        leading_lines: Option<&LeadingLines>,
    ) -> Result<()> {
        let mut records = self.rows.get(header_rows.count..).unwrap_or_default();
        if !self.has_single_rows() {
            return Ok(());
        }
        // The last rows of the sample may be those of the footer.
        let filled_rows =
            records.iter().rposition(|row| !row.is_blank()).map_or(0, |last| last + 1);
        records = &records[..filled_rows.saturating_sub(self.spec.footer_rows)];
        let first_records = FirstRecords { records, rows_on_top: header_rows.count, leading_lines };
        first_records.check(keys).map_err(|FirstRecordFault { index, fault }| {
            self.error_in_row(header_rows.count + index, fault)
        })
    }
}
