//! Finds each key's place in the records of a text file, and tries the keys on the first records.

use super::columns::SampledColumns;
use super::date_fields::DateNeighbours;
use super::dialect::TextDialect;
use super::file_layout::FileLayout;
use super::first_records::{FirstRecordFault, FirstRecords};
use super::header_rows::HeaderRows;
use super::json_paths;
use super::key_evidence::DecimalConvention;
use super::misplaced::LeadingLines;
use super::sampled_text::SampledText;
use super::structure::{RecordStructure, whole_records};
use super::survey::DraftLayout;
use crate::error::Result;
use crate::manifest::KeyField;
use crate::record::{FieldSelector, TextKey};

/// Finds where each key is in a record.
pub fn find_keys(
    file: &SampledText,
    mut layout: FileLayout,
    structure: RecordStructure,
    header_rows: HeaderRows,
) -> Result<DraftLayout> {
    let TextDialect { format, framing, separator, .. } = file.dialect;
    let mut json_paths = Vec::new();
    if format.is_json() {
        let records = &file.head.bytes[layout.records_offset..];
        let records = whole_records(&*layout.codec, records, file.head.is_whole_file);
        json_paths = json_paths::collect(&structure, &*layout.codec, framing, &records);
    }
    let header = file.header(header_rows);
    let columns = SampledColumns { dialect: &file.dialect, header, rows: &file.rows };
    let in_header = |fault| file.error_in_row(header_rows.names_row.unwrap_or(0), fault);
    let mut keys = Vec::new();
    for key in file.keys {
        let selector = match &key.field {
            KeyField::Span(range) => FieldSelector::Span(*range),
            KeyField::Named(path) if format.is_json() => {
                FieldSelector::Path(json_paths::resolve(path, &json_paths))
            }
            KeyField::Named(field) => columns.selector_of(field).map_err(in_header)?,
        };
        keys.push(TextKey { selector, rule: key.rule.clone() });
    }
    let mut first_records = file.rows.get(header_rows.count..).unwrap_or_default();
    let first_lines;
    if !file.spec.record_lines.is_one() {
        let records = &file.head.bytes[layout.records_offset..];
        let records = whole_records(&*layout.codec, records, file.head.is_whole_file);
        first_lines = file.dialect.first_rows(&structure.key_rows(&*layout.codec, &records), true);
        first_records = &first_lines;
    }
    // In a table, the next column is as likely to be about something else.
    let may_take_zone = file.spec.dates_take_next_zone && !format.is_table();
    let neighbours = DateNeighbours { records: first_records, separator, may_take_zone };
    neighbours.examine(&mut keys, &mut layout.warnings);
    let convention = match file.dialect.delimiter().filter(|_| format.is_table()) {
        Some(delimiter) => DecimalConvention::of_table(delimiter, first_records),
        None => DecimalConvention::OF_PROGRAMS,
    };
    let name = file.head.name.into();
    Ok(DraftLayout {
        name,
        layout,
        framing,
        separator,
        trusts_quotes: file.spec.trusts_quotes,
        group_keys: file.spec.leading_group_keys(),
        structure,
        keys,
        convention,
        json_paths,
    })
}

/// Fails if a first record looks like something else, and is not of the types of `keys`.
pub fn check_first_records(
    file: &SampledText,
    keys: &[TextKey],
    header_rows: HeaderRows,
    leading_lines: Option<&LeadingLines>,
) -> Result<()> {
    if !file.has_single_rows() {
        return Ok(());
    }
    let mut records = file.rows.get(header_rows.count..).unwrap_or_default();
    // The last rows of the sample may be those of the footer.
    let filled_rows = records.iter().rposition(|row| !row.is_blank()).map_or(0, |last| last + 1);
    records = &records[..filled_rows.saturating_sub(file.spec.footer_rows)];
    let first_records = FirstRecords { records, rows_on_top: header_rows.count, leading_lines };
    first_records.check(keys).map_err(|FirstRecordFault { index, fault }| {
        file.error_in_row(header_rows.count + index, fault)
    })
}
