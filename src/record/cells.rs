//! Finds the cells of a row of text, one at a time, so that a key reads no further than it must.
//!
//! A *regular* cell has no quote, or one at each of its ends and no other. One look at 64 bytes
//! gives the ends of all the regular cells in them as a bit mask, and to pass a cell is then to
//! clear a bit. Any other cell is read by itself, more slowly.

use crate::sys::bytes::{find, inside_quotes_mask, match_mask};

/// UTF-8 text, such as a record without its line end, at the start of a longer slice. The extra
/// bytes let a search load a whole vector without a check for the end.
#[derive(Clone, Copy)]
pub struct TextWindow<'a> {
    /// The text, and whatever happens to follow it, which searches may load but never match.
    pub window: &'a [u8],
    /// The length of the text.
    pub len: usize,
}

impl<'a> TextWindow<'a> {
    /// A window that is all `text`.
    pub fn new(text: &'a [u8]) -> Self {
        Self { window: text, len: text.len() }
    }

    /// The text alone.
    #[inline]
    pub fn text(self) -> &'a [u8] {
        &self.window[..self.len]
    }

    /// The index of the first of `wanted` at or after `from`, or else the text's length.
    #[inline(always)]
    pub fn find<const N: usize>(self, from: usize, wanted: [u8; N]) -> usize {
        find(self.window, from, self.len, wanted)
    }
}

/// What separates cells.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CellSeparator {
    /// Runs of spaces and tabs.
    Blanks,
    /// Each occurrence of a byte.
    At(u8),
    /// Each occurrence of a byte outside quotes.
    Quoted(u8),
}

impl CellSeparator {
    /// The byte between cells, unless runs of blanks separate them.
    #[inline(always)]
    pub fn delimiter(self) -> Option<u8> {
        match self {
            Self::Blanks => None,
            Self::At(delimiter) | Self::Quoted(delimiter) => Some(delimiter),
        }
    }
}

/// One cell of a row, which may still have quoting in it.
#[derive(Clone, Copy)]
pub struct RawCell<'a> {
    contents: TextWindow<'a>,
    /// The contents follow an opening quote, and have doubled quotes or text after the closing one.
    needs_unquoting: bool,
}

impl<'a> RawCell<'a> {
    /// The cell's text without its quoting. The text goes to `buffer` if it is not in one piece.
    #[inline(always)]
    pub fn text<'b>(self, buffer: &'b mut Vec<u8>) -> TextWindow<'b>
    where
        'a: 'b,
    {
        if !self.needs_unquoting {
            return self.contents;
        }
        let after_quote = unquote(self.contents.text(), buffer);
        buffer.extend_from_slice(after_quote);
        TextWindow::new(buffer)
    }

    /// The cell as it stands in its row, after any opening quote.
    pub(super) fn as_written(self) -> &'a [u8] {
        self.contents.text()
    }

    /// Whether the cell spans lines and has text after its closing quote. A quote that was never
    /// closed looks like that, once the next quoted cell has closed it by accident.
    pub fn is_runaway(self, newline: u8) -> bool {
        if !self.needs_unquoting {
            return false;
        }
        let mut inside = Vec::new();
        let after_quote = unquote(self.contents.text(), &mut inside);
        !trim(after_quote).is_empty() && inside.contains(&newline)
    }
}

/// Puts the quoted text that begins `rest` in `buffer`, and returns what follows the closing quote.
fn unquote<'a>(mut rest: &'a [u8], buffer: &mut Vec<u8>) -> &'a [u8] {
    buffer.clear();
    loop {
        let quote = TextWindow::new(rest).find(0, [b'"']);
        buffer.extend_from_slice(&rest[..quote]);
        match &rest[quote..] {
            [_, b'"', after @ ..] => rest = after,
            [_, after @ ..] | after @ [] => return after,
        }
        buffer.push(b'"');
    }
}

/// Reads the cells of a row, from left to right.
pub struct CellScanner<'a> {
    row: TextWindow<'a>,
    separator: CellSeparator,
    /// Where the next cell begins. This is past the row's length once there is no next cell.
    next_start: usize,
    /// The column of the next cell.
    next_column: usize,
    /// The ends of the next regular cells, as bits that count from `mask_base`.
    end_mask: u64,
    mask_base: usize,
}

/// Where a cell's contents are, and where the next cell begins.
struct CellBounds {
    start: usize,
    end: usize,
    needs_unquoting: bool,
    next_start: usize,
}

impl<'a> CellScanner<'a> {
    /// A scanner that stands before the first cell of `row`.
    #[inline(always)]
    pub fn new(row: TextWindow<'a>, separator: CellSeparator) -> Self {
        Self { row, separator, next_start: 0, next_column: 0, end_mask: 0, mask_base: 0 }
    }

    /// The cell in column `index`, counted from 0. A step to the right goes on from the last call,
    /// and a step to the left starts again.
    #[inline(always)]
    pub fn column(&mut self, index: usize) -> Option<RawCell<'a>> {
        if index < self.next_column {
            self.next_start = 0;
            self.next_column = 0;
            self.end_mask = 0;
        }
        loop {
            if self.end_mask == 0 {
                self.mask_base = self.next_start;
                self.end_mask = self.regular_cell_ends();
            }
            while self.end_mask != 0 && self.next_column < index {
                self.pass_regular_cell();
            }
            let bounds = if self.end_mask != 0 {
                self.read_regular_cell()
            } else if self.next_start == self.mask_base {
                // A fresh mask was empty, so the next cell is irregular, long or absent.
                self.next_column += 1;
                read_any_cell(self.row.window, self.row.len, self.next_start, self.separator)?
            } else {
                continue;
            };
            self.next_start = bounds.next_start;
            if self.next_column > index {
                let window = &self.row.window[bounds.start..];
                let contents = TextWindow { window, len: bounds.end - bounds.start };
                return Some(RawCell { contents, needs_unquoting: bounds.needs_unquoting });
            }
        }
    }

    #[inline(always)]
    fn read_regular_cell(&mut self) -> CellBounds {
        let start = self.next_start;
        let end = self.pass_regular_cell();
        let is_quoted = matches!(self.separator, CellSeparator::Quoted(_))
            && self.row.window.get(start) == Some(&b'"')
            && start < end;
        let quote_len = usize::from(is_quoted);
        CellBounds {
            start: start + quote_len,
            end: end - quote_len,
            needs_unquoting: false,
            next_start: end + 1,
        }
    }

    /// Passes a regular cell, and returns the cell's end.
    #[inline(always)]
    fn pass_regular_cell(&mut self) -> usize {
        let end = self.mask_base + self.end_mask.trailing_zeros() as usize;
        self.next_start = end + 1;
        self.next_column += 1;
        self.end_mask &= self.end_mask - 1;
        end
    }

    /// The ends of the cells in the next 64 bytes, up to the first cell that is not regular.
    #[inline(always)]
    fn regular_cell_ends(&self) -> u64 {
        let Some(delimiter) = self.separator.delimiter() else { return 0 };
        let Some(left) = self.row.len.checked_sub(self.next_start) else { return 0 };
        let Some(block) = self.row.window[self.next_start..].first_chunk::<64>() else { return 0 };
        // This is 0 if the row goes on past the block, and then `in_row` is all ones.
        let row_end = 1u64.unbounded_shl(left.min(64) as u32);
        let in_row = row_end.wrapping_sub(1);
        let ends = match_mask(block, delimiter) & in_row | row_end;
        let quotes = match_mask(block, b'"') & in_row;
        if quotes == 0 || matches!(self.separator, CellSeparator::At(_)) {
            return ends;
        }
        let inside = inside_quotes_mask(quotes);
        let ends = ends & !inside;
        let opens_within_cell = quotes & inside & !(ends << 1 | 1);
        let closes_within_cell = quotes & !inside & !(ends >> 1);
        let strays = opens_within_cell | closes_within_cell;
        let before_first_stray = (strays & strays.wrapping_neg()).wrapping_sub(1);
        ends & before_first_stray
    }
}

impl<'a> Iterator for CellScanner<'a> {
    type Item = RawCell<'a>;

    #[inline(always)]
    fn next(&mut self) -> Option<RawCell<'a>> {
        self.column(self.next_column)
    }
}

/// Reads the cell that begins at `at`, if the row has one there. The row comes as two arguments, so
/// that the caller can keep it in registers.
#[inline(never)]
fn read_any_cell(
    window: &[u8],
    len: usize,
    at: usize,
    separator: CellSeparator,
) -> Option<CellBounds> {
    let row = TextWindow { window, len };
    let rest = row.text().get(at..)?;
    let bare = |start, end| CellBounds { start, end, needs_unquoting: false, next_start: end + 1 };
    Some(match separator {
        CellSeparator::Blanks => {
            let start = at + rest.iter().position(|byte| !matches!(byte, b' ' | b'\t'))?;
            bare(start, row.find(start, [b' ', b'\t']))
        }
        CellSeparator::At(delimiter) => bare(at, row.find(at, [delimiter])),
        CellSeparator::Quoted(delimiter) => {
            let is_padding = |byte: &&u8| **byte == b' ' && **byte != delimiter;
            let padding = rest.iter().take_while(is_padding).count();
            match rest.get(padding) {
                Some(b'"') => read_quoted_cell(row, at + padding + 1, delimiter),
                _ => bare(at, row.find(at, [delimiter])),
            }
        }
    })
}

/// Reads the cell whose contents begin at `start`, just after a quote.
fn read_quoted_cell(row: TextWindow, start: usize, delimiter: u8) -> CellBounds {
    let first_quote = row.find(start, [b'"']);
    let mut closing_quote = first_quote;
    while row.text().get(closing_quote + 1) == Some(&b'"') {
        closing_quote = row.find(closing_quote + 2, [b'"']);
    }
    let cell_end = row.find(closing_quote + 1, [delimiter]);
    let needs_unquoting = cell_end > first_quote + 1;
    let end = if needs_unquoting { cell_end } else { first_quote };
    CellBounds { start, end, needs_unquoting, next_start: cell_end + 1 }
}

/// `value` without the blanks around it. No-break spaces and stray byte-order marks are blanks.
#[inline]
pub fn trim(value: &[u8]) -> &[u8] {
    match value {
        [b'!'..=b'~', .., b'!'..=b'~'] | [b'!'..=b'~'] | [] => value,
        _ => trim_blanks(value),
    }
}

fn trim_blanks(mut value: &[u8]) -> &[u8] {
    const WIDE_BLANKS: [&str; 4] = ["\u{A0}", "\u{202F}", "\u{3000}", "\u{FEFF}"];
    loop {
        value = value.trim_ascii();
        let strip = |blank: &&str| {
            value.strip_prefix(blank.as_bytes()).or_else(|| value.strip_suffix(blank.as_bytes()))
        };
        match WIDE_BLANKS.iter().find_map(strip) {
            Some(rest) => value = rest,
            None => return value,
        }
    }
}
