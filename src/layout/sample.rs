//! The first rows of a file as cells of text, for the guesses about its delimiter and header.
//!
//! A head grows until its header fits, and may be nothing but delimiters. So a sample is bounded
//! in rows, in cells and in the length of a cell.

use super::head::HEAD_BYTES;
use crate::record::TextFraming;
use crate::record::cells::{CellScanner, CellSeparator, TextWindow, trim};

/// A sample has this many rows even if they are longer than a head.
pub const MIN_ROWS: usize = 4;
const MAX_ROWS: usize = 200;
const MAX_CELLS: usize = 1 << 16;
/// Longer cells are cut to this length.
pub const MAX_CELL_BYTES: usize = 512;

/// One row of a sample.
#[derive(Clone, Default)]
pub struct SampleRow {
    /// Trimmed and unquoted.
    pub cells: Vec<String>,
    /// The cells that had blanks around them, in the order of their columns.
    padded: Vec<PaddedCell>,
}

#[derive(Clone)]
struct PaddedCell {
    column: usize,
    untrimmed: String,
}

impl SampleRow {
    /// Splits `text`, which is in UTF-8 and has no line end.
    pub fn parse(text: &[u8], separator: CellSeparator) -> Self {
        let shorten =
            |text: &[u8]| String::from_utf8_lossy(&text[..text.len().min(MAX_CELL_BYTES)]).into();
        let mut row = Self::default();
        let mut buffer = Vec::new();
        let cells = CellScanner::new(TextWindow::new(text), separator).take(MAX_CELLS);
        for (column, cell) in cells.enumerate() {
            let untrimmed = cell.text(&mut buffer).text();
            let trimmed = trim(untrimmed);
            row.cells.push(shorten(trimmed));
            if trimmed.len() < untrimmed.len() {
                row.padded.push(PaddedCell { column, untrimmed: shorten(untrimmed) });
            }
        }
        row
    }

    /// The number of cells up to the last that holds anything.
    pub fn filled_width(&self) -> usize {
        self.cells.iter().rposition(|cell| !cell.is_empty()).map_or(0, |last| last + 1)
    }

    pub fn is_blank(&self) -> bool {
        self.filled_width() == 0
    }

    /// Whether the row is a comment by the look of it, whatever the manifest says.
    pub fn looks_like_comment(&self) -> bool {
        self.cell(0).starts_with("# ")
    }

    /// A cell with its outer blanks.
    pub fn untrimmed_cell(&self, column: usize) -> &str {
        match self.padded.binary_search_by_key(&column, |cell| cell.column) {
            Ok(index) => &self.padded[index].untrimmed,
            Err(_) => self.cell(column),
        }
    }

    /// A cell's text, which is empty beyond the row's end.
    pub fn cell(&self, column: usize) -> &str {
        self.cells.get(column).map_or("", String::as_str)
    }
}

/// The first rows of `text`. An unterminated rest counts as a row if `is_file_end`.
pub fn first_rows(
    framing: TextFraming,
    separator: CellSeparator,
    text: &[u8],
    is_file_end: bool,
) -> Vec<SampleRow> {
    let mut rows = Vec::new();
    let mut bytes_read = 0;
    let mut buffer = Vec::new();
    each_row(framing, text, is_file_end, |row| {
        let content = framing.encoding.decode(&row[..framing.content_len(row)], &mut buffer);
        rows.push(SampleRow::parse(content, separator));
        bytes_read += row.len();
        rows.len() < MAX_ROWS && (bytes_read < HEAD_BYTES || rows.len() < MIN_ROWS)
    });
    rows
}

/// Gives `visit` each row of `text` for as long as it returns true. If `is_file_end`, what remains
/// after the whole rows is given too, with a line end added.
pub fn each_row(
    framing: TextFraming,
    mut text: &[u8],
    is_file_end: bool,
    mut visit: impl FnMut(&[u8]) -> bool,
) {
    let mut ends = [0; 256];
    loop {
        let count = framing.frame(text, &mut ends);
        let mut start = 0;
        for &end in &ends[..count] {
            if !visit(&text[start..end as usize]) {
                return;
            }
            start = end as usize;
        }
        text = &text[start..];
        if count < ends.len() {
            break;
        }
    }
    let has_last_row = is_file_end && !text.is_empty() && !framing.ends_inside_quotes(text);
    if has_last_row && let Ok(terminator) = framing.missing_terminator(text) {
        visit(&[text, &terminator].concat());
    }
}

/// The width that most rows have.
#[derive(Default)]
pub struct UsualWidth {
    pub width: usize,
    /// How many rows have it.
    pub rows: usize,
}

impl UsualWidth {
    /// Of two widths that are equally common, takes the wider.
    pub fn of(widths: impl Iterator<Item = usize>) -> Self {
        let mut widths: Vec<_> = widths.collect();
        widths.sort_unstable();
        let commonest = widths.chunk_by(|a, b| a == b).max_by_key(|equal| equal.len());
        commonest.map_or_else(Self::default, |equal| Self { width: equal[0], rows: equal.len() })
    }
}
