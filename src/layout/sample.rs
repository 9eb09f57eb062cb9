//! The first rows of a file as cells of text, for the guesses about its delimiter and header.
//!
//! A head grows until its header fits, and may be nothing but delimiters. So a sample is bounded
//! in rows, in cells and in the length of a cell.

use super::HEAD_BYTES;
use crate::record::TextFraming;
use crate::record::cells::{CellScanner, CellSeparator, TextWindow, trim};

const MAX_ROWS: usize = 200;
const MAX_CELLS: usize = 1 << 16;
/// Longer cells are cut to this many bytes.
pub const MAX_CELL: usize = 512;

/// One row of a sample.
#[derive(Default)]
pub struct SampleRow {
    /// Trimmed and unquoted.
    pub cells: Vec<String>,
    /// The cells that had blanks around them, as they were, by column.
    padded: Vec<(usize, String)>,
}

impl SampleRow {
    /// The number of cells up to the last that holds anything.
    pub fn extent(&self) -> usize {
        self.cells.iter().rposition(|cell| !cell.is_empty()).map_or(0, |last| last + 1)
    }

    pub fn is_comment(&self) -> bool {
        self.cell(0).starts_with("# ")
    }

    /// A cell with its outer blanks.
    pub fn written(&self, column: usize) -> &str {
        let padded = self.padded.binary_search_by_key(&column, |(at, _)| *at);
        padded.map_or(self.cell(column), |at| &self.padded[at].1)
    }

    pub fn cell(&self, column: usize) -> &str {
        self.cells.get(column).map_or("", String::as_str)
    }
}

/// The first rows of `body`. Its unterminated end counts as one if the file is `complete`.
pub fn rows(
    framing: TextFraming,
    split: CellSeparator,
    body: &[u8],
    complete: bool,
) -> Vec<SampleRow> {
    let (mut rows, mut read) = (Vec::new(), 0);
    let (mut decoded, mut buffer) = (Vec::new(), Vec::new());
    each_record(framing, body, complete, |record| {
        let text = framing.encoding.decode(&record[..framing.content_len(record)], &mut decoded);
        let mut row = SampleRow::default();
        for (column, cell) in
            CellScanner::new(TextWindow::new(text), split).take(MAX_CELLS).enumerate()
        {
            let keep =
                |text: &[u8]| String::from_utf8_lossy(&text[..text.len().min(MAX_CELL)]).into();
            let text = cell.text(&mut buffer).text();
            row.cells.push(keep(trim(text)));
            if trim(text).len() < text.len() {
                row.padded.push((column, keep(text)));
            }
        }
        rows.push(row);
        read += record.len();
        rows.len() < MAX_ROWS && (read < HEAD_BYTES || rows.len() < 4)
    });
    rows
}

/// Gives `take` each record of `data` for as long as it returns true. If `data` is the `last` of
/// its file, what remains after them is given too, with a line end.
pub fn each_record(
    framing: TextFraming,
    mut data: &[u8],
    last: bool,
    mut take: impl FnMut(&[u8]) -> bool,
) {
    let mut ends = [0; 256];
    loop {
        let (count, mut start) = (framing.frame(data, &mut ends), 0);
        for &end in &ends[..count] {
            if !take(&data[start..end as usize]) {
                return;
            }
            start = end as usize;
        }
        data = &data[start..];
        if count < ends.len() {
            break;
        }
    }
    if last
        && !data.is_empty()
        && !framing.ends_inside_quotes(data)
        && let Ok(end) = framing.missing_terminator(data)
    {
        take(&[data, &end].concat());
    }
}

/// How many of the first `wanted` records are whole in `data`, and their bytes.
pub fn leading(
    frame: impl Fn(&[u8], &mut [u32]) -> usize,
    data: &[u8],
    wanted: usize,
) -> (usize, usize) {
    let (mut records, mut bytes, mut ends) = (0, 0, [0; 256]);
    while records < wanted {
        let count = frame(&data[bytes..], &mut ends[..(wanted - records).min(256)]);
        let Some(&end) = ends[..count].last() else { break };
        (records, bytes) = (records + count, bytes + end as usize);
    }
    (records, bytes)
}

/// The commonest of `widths` and its count. Of two as common, the wider.
pub fn commonest(widths: impl Iterator<Item = usize>) -> (usize, usize) {
    let mut widths: Vec<_> = widths.collect();
    widths.sort_unstable();
    let runs = widths.chunk_by(|a, b| a == b);
    runs.max_by_key(|run| run.len()).map_or((0, 0), |run| (run[0], run.len()))
}
