//! Finds where in a record's text each key's value stands, for `sortfs sort --debug`.
//!
//! Most values are slices of the text, and their addresses give their places. A value that was
//! decoded, unquoted, unescaped or joined from several cells is a copy, and is searched for.

use std::ops::Range;

use memchr::memmem;

use super::cells::{CellScanner, CellSeparator, TextWindow};
use super::field::{FieldSelector, FieldValue};
use super::text_order::TextKey;

/// Where `value`, which `key` has read, stands in `text`. The extent of a null or an invalid value
/// is empty.
pub(super) fn value_extent(
    text: &[u8],
    separator: CellSeparator,
    key: &TextKey,
    value: FieldValue<'_>,
) -> Range<usize> {
    let cell_start = match &key.selector {
        FieldSelector::Column(column) => cell_start(text, separator, *column),
        FieldSelector::Columns(span) => cell_start(text, separator, span.first),
        _ => 0,
    };
    let (FieldValue::Text(bytes) | FieldValue::Literal(bytes)) = value else {
        return cell_start..cell_start;
    };
    let extent = match offset_in(text, bytes) {
        Some(start) => start..start + bytes.len(),
        None => search(text, cell_start, bytes),
    };
    if key.rule.kind.admits(bytes) { extent } else { extent.start..extent.start }
}

/// The extent of each cell of a row.
pub(super) fn cell_extents(text: &[u8], separator: CellSeparator) -> Vec<Range<usize>> {
    let cells = CellScanner::new(TextWindow::new(text), separator);
    let extent_of = |quoted: &[u8]| offset_in(text, quoted).map(|at| at..at + quoted.len());
    cells.map(|cell| extent_of(cell.as_written()).unwrap_or(text.len()..text.len())).collect()
}

/// Where the cell in `column` begins, or the end of a row that is too short.
fn cell_start(text: &[u8], separator: CellSeparator, column: usize) -> usize {
    let cell = CellScanner::new(TextWindow::new(text), separator).column(column);
    cell.and_then(|cell| offset_in(text, cell.as_written())).unwrap_or(text.len())
}

/// The offset of `part`, if it is a slice of `text`.
fn offset_in(text: &[u8], part: &[u8]) -> Option<usize> {
    let offset = part.as_ptr().addr().checked_sub(text.as_ptr().addr())?;
    (offset + part.len() <= text.len()).then_some(offset)
}

/// The stretch of `text` after `from` that `copy` was made of. The stretch may have more bytes in
/// between, such as quotes and delimiters.
fn search(text: &[u8], from: usize, copy: &[u8]) -> Range<usize> {
    const LONGEST_NEEDLE: usize = 64;
    let find_start = |length| memmem::find(&text[from..], &copy[..length]);
    let start = from + (0..=copy.len().min(LONGEST_NEEDLE)).rev().find_map(find_start).unwrap_or(0);
    let mut end = start;
    // Cells are joined by a space that the text need not have.
    for &byte in copy.iter().filter(|&&byte| byte != b' ') {
        end += memchr::memchr(byte, &text[end..]).map_or(0, |skipped| skipped + 1);
    }
    start..end
}
