//! Detects the layout of a text file. Each step needs the one before:
//!
//! 1. the encoding and the line ends (`dialect.rs`, `encoding.rs`);
//! 2. the leading comments (`comments.rs`);
//! 3. a table's delimiter (`delimiter.rs`), or the shape of JSON (`json_shape.rs`);
//! 4. the other rows that stay on top (`header_rows.rs`, `header.rs`);
//! 5. the column or JSON path of each key (`text_keys.rs`);
//! 6. how the keys' numbers and dates are written (`survey.rs`, `key_evidence.rs`).
//!
//! `sampled_text.rs` takes the first three steps.

use std::sync::Arc;

use super::columns;
use super::compatibility::CompatibilityTraits;
use super::counts::add_counts;
use super::detection::LayoutDetection;
use super::dialect::TextDialect;
use super::file_layout::FileLayout;
use super::head::FileHead;
use super::header_rows::{HeaderRows, HeaderSearch};
use super::json_shape::JsonShape;
use super::misplaced::{LeadingLines, MisplacedRowChecks};
use super::sampled_text::SampledText;
use super::structure::{RecordStructure, TextRows};
use super::survey::KeySurvey;
use super::text_keys::{check_first_records, find_keys};
use super::top::{FileTop, TopScanner, skip_to_first_record};
use crate::error::{FilePosition, RecordFault, Result};
use crate::manifest::{KeySetting, RecordFormat, SortSpec};
use crate::record::grouping::{JsonArrayGrouping, JsonValueGrouping, RecordLines};
use crate::record::{LineEnd, TextEncoding};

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
    let file = &SampledText::new(spec, format, keys, head, &mut warnings)?;
    if file.needs_more_rows() {
        return Ok(LayoutDetection::NeedsLongerHead);
    }
    let header_rows = find_header_rows(file, &mut warnings)?;
    let (scanner, structure) = find_records(file, header_rows, &mut warnings)?;
    let Some(top) = scanner.finish(&*file.row_codec)? else {
        return Ok(LayoutDetection::NeedsLongerHead);
    };
    let records = &head.bytes[top.input_bytes..];
    let leading_lines = leading_lines(file, records);
    let mut layout = layout_without_keys(file, &structure, top, header_rows);
    if spec.count {
        add_counts(file, &mut layout, header_rows)?;
    }
    layout.warnings = warnings;
    layout.warnings.extend(leading_lines.as_ref().map(|lines| lines.advice.clone()));
    if keys.is_empty() {
        return Ok(LayoutDetection::Complete(layout));
    }
    let draft = find_keys(file, layout, structure, header_rows)?;
    check_first_records(file, &draft.keys, header_rows, leading_lines.as_ref())?;
    let survey = KeySurvey::of_head(draft, records, head.is_whole_file);
    if head.is_whole_file || survey.is_decided() {
        return survey.finish().map(LayoutDetection::Complete);
    }
    Ok(LayoutDetection::NeedsSurvey(survey))
}

fn find_header_rows(file: &SampledText, warnings: &mut Vec<String>) -> Result<HeaderRows> {
    let search = HeaderSearch {
        setting: file.spec.header,
        is_table: file.dialect.format.is_table(),
        column_names: &file.column_names,
        typed_columns: &columns::typed_columns_in(file.keys),
        rows: &file.rows,
        comment_rows: &file.comment_rows,
        has_start_pattern: matches!(file.spec.record_lines, RecordLines::FromStart(_)),
    };
    search.find(warnings).map_err(|fault| file.error_in_row(0, fault))
}

/// A scanner at the first record, and the structure of the records from there on.
fn find_records<'a>(
    file: &SampledText<'a>,
    header_rows: HeaderRows,
    warnings: &mut Vec<String>,
) -> Result<(TopScanner<'a>, RecordStructure)> {
    let SampledText { spec, dialect: TextDialect { framing: text, .. }, .. } = *file;
    let row_codec = file.row_codec.clone();
    let mut scanner = file.start;
    let structure = match file.json_shape {
        JsonShape::Lines => {
            scanner = file.scan_rows(header_rows.count);
            skip_to_first_record(spec, &mut scanner, &*row_codec, text, warnings);
            let has_keys = !file.keys.is_empty();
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
            return Err(RecordFault::new(message).at(file.head.name, FilePosition::Whole));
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

/// The first of `records`, if they look like something that should not be sorted.
fn leading_lines(file: &SampledText, records: &[u8]) -> Option<LeadingLines> {
    if !file.spec.record_lines.is_one() || file.json_shape != JsonShape::Lines {
        return None;
    }
    let marks = &file.spec.comment_marks;
    LeadingLines::find(file.dialect.framing, records, file.head.is_whole_file, marks)
}

/// The layout, with the codec of the default order.
fn layout_without_keys(
    file: &SampledText,
    structure: &RecordStructure,
    top: FileTop,
    header_rows: HeaderRows,
) -> FileLayout {
    let TextDialect { framing, detected_encoding, .. } = file.dialect;
    let columns = file.header(header_rows).map(|row| &row.cells[..row.filled_width()]);
    let compatibility = compatibility(file, columns);
    let mut layout = FileLayout::new(structure, file.row_codec.clone(), top, compatibility);
    layout.is_json_array = file.json_shape == JsonShape::Array;
    layout.resynchronizes = structure.is_plain() && framing.quoted_after.is_none();
    if file.has_single_rows() {
        let index = header_rows.names_row.or(header_rows.count.checked_sub(1));
        let row = index.and_then(|index| file.scan_to_row(index).next_row(&*file.row_codec));
        let may_have_totals = file.spec.footer_rows == 0;
        layout.row_checks = Some(MisplacedRowChecks::new(framing, row, may_have_totals));
    }
    layout.describe("encoding", framing.encoding.name());
    layout.describe("byte_order_mark", detected_encoding.mark_bytes > 0);
    layout.describe("line_end", framing.line_end.name());
    if let Some(delimiter) = file.dialect.delimiter() {
        layout.describe("delimiter", char::from(delimiter).to_string());
    }
    if let Some(names) = columns {
        layout.describe("columns", &names[..names.len().min(SHOWN_COLUMNS)]);
    }
    layout
}

fn compatibility(file: &SampledText, columns: Option<&[String]>) -> CompatibilityTraits {
    let TextDialect { format, is_plain, framing, detected_encoding, .. } = file.dialect;
    let fits_any_encoding = framing.encoding == TextEncoding::Unmarked
        && detected_encoding.is_guess
        && (is_plain || file.head.bytes.is_ascii());
    let orders: Vec<_> = file.keys.iter().map(|key| key.rule.order_identity()).collect();
    CompatibilityTraits {
        format: match file.json_shape {
            JsonShape::Array => "json array".into(),
            _ => format.name().into(),
        },
        encoding: (!fits_any_encoding).then(|| framing.encoding.name()),
        has_cr_line_ends: framing.line_end == LineEnd::Cr,
        delimiter: file.dialect.delimiter(),
        columns: columns.map(<[_]>::to_vec),
        order: format!("[{}]", orders.join(", ")),
    }
}
