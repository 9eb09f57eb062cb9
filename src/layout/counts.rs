//! What `count` means for a text file: where a record's count goes, and a table's new column.

use super::file_layout::FileLayout;
use super::header_rows::HeaderRows;
use super::json_shape::JsonShape;
use super::sampled_text::SampledText;
use super::top::TopScanner;
use crate::error::{FilePosition, RecordFault, Result};
use crate::record::{COUNT_NAME, CountFormat, CountStyle, TextEncoding};

/// Tells `layout` how counts are written, and gives the header of a table their column.
pub fn add_counts(
    file: &SampledText,
    layout: &mut FileLayout,
    header_rows: HeaderRows,
) -> Result<()> {
    let format = file.dialect.format;
    let encoding = file.dialect.framing.encoding;
    let style = match file.dialect.delimiter().filter(|_| format.is_table()) {
        Some(delimiter) => CountStyle::Column(delimiter),
        None if file.json_shape == JsonShape::Array => CountStyle::JsonArray,
        None if format.is_json() => CountStyle::JsonValues,
        None => CountStyle::Lines,
    };
    if !matches!(style, CountStyle::Lines) && !file.spec.record_lines.is_one() {
        let message = format!(
            "in {}, a record of several rows has no place for a `count`; set format = \"lines\"",
            format.name()
        );
        return Err(RecordFault::new(message).at(file.head.name, FilePosition::Whole));
    }
    layout.count_format = Some(CountFormat { style, encoding });
    if let CountStyle::Column(delimiter) = style {
        let row_starts = starts_of_column_rows(file, header_rows);
        layout.header_bytes =
            widened(&layout.header_bytes, &row_starts, delimiter, encoding).into();
    }
    Ok(())
}

/// Where the row that names the columns begins in the file, and each row of the header below it.
/// The rows above it are titles.
fn starts_of_column_rows(file: &SampledText, header_rows: HeaderRows) -> Vec<usize> {
    let offset_of = |scanner: TopScanner| file.head.bytes.len() - scanner.rest().len();
    let mut starts = Vec::new();
    let mut rows = 0..header_rows.count;
    if header_rows.names_comment.is_some() {
        starts.push(offset_of(file.start) - file.comment_row_bytes);
    } else {
        rows.start = header_rows.names_row.unwrap_or(rows.end.saturating_sub(1));
    }
    starts.extend(rows.take(file.rows.len()).map(|index| offset_of(file.scan_to_row(index))));
    starts
}

/// `header` with a cell at each of `row_starts`. The first cell names the column. The others, as in
/// a row of units below the names, are empty.
fn widened(header: &[u8], row_starts: &[usize], delimiter: u8, encoding: TextEncoding) -> Vec<u8> {
    let mut widened = Vec::new();
    let mut copied = 0;
    let mut cell = COUNT_NAME.as_bytes();
    for &start in row_starts.iter().filter(|&&start| start < header.len()) {
        widened.extend_from_slice(&header[copied..start]);
        widened.extend(encoding.encode_ascii(&[cell, &[delimiter]].concat()));
        copied = start;
        cell = b"";
    }
    widened.extend_from_slice(&header[copied..]);
    widened
}
