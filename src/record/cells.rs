//! The cells of a row of text, found one at a time so that a key reads no further than it must.
//!
//! One look at 64 bytes gives the ends of all the regular cells in them, bare or simply quoted, as
//! a bit mask. Passing a cell is then clearing a bit. Any other cell is read by itself.

use crate::sys::bytes::{find, inside_quotes_mask, match_mask};

/// A record's text in UTF-8, without its line end.
#[derive(Clone, Copy)]
pub struct TextWindow<'a> {
    /// The text, and whatever happens to follow it, which searches may load but never match.
    pub window: &'a [u8],
    pub len: usize,
}

impl<'a> TextWindow<'a> {
    /// A row that is all of `text`.
    pub fn new(text: &'a [u8]) -> Self {
        Self { window: text, len: text.len() }
    }

    /// The text alone.
    #[inline]
    pub fn text(self) -> &'a [u8] {
        &self.window[..self.len]
    }

    /// The index of the first of `wanted` at or after `from`, or else the length.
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

/// One cell of a row.
#[derive(Clone, Copy)]
pub struct RawCell<'a> {
    row: TextWindow<'a>,
    /// The text follows an opening quote, and holds doubled quotes or text after the closing one.
    tangled: bool,
}

impl<'a> RawCell<'a> {
    /// The cell's text without its quoting, in `buffer` if it is not in one piece.
    #[inline(always)]
    pub fn text<'b>(self, buffer: &'b mut Vec<u8>) -> TextWindow<'b>
    where
        'a: 'b,
    {
        if !self.tangled {
            return self.row;
        }
        let after = untangle(self.row.text(), buffer);
        buffer.extend_from_slice(after);
        TextWindow::new(buffer)
    }

    /// Whether the cell spans lines and has text after its closing quote. That is what a quote
    /// that was never closed looks like once the next quoted cell has closed it by accident.
    pub fn is_runaway(self, newline: u8) -> bool {
        let mut inside = Vec::new();
        self.tangled
            && !trim(untangle(self.row.text(), &mut inside)).is_empty()
            && inside.contains(&newline)
    }
}

/// Puts the quoted text that begins `rest` in `buffer`, and returns what follows the closing quote.
fn untangle<'a>(mut rest: &'a [u8], buffer: &mut Vec<u8>) -> &'a [u8] {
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

/// The cells of a row, from left to right.
pub struct CellScanner<'a> {
    row: TextWindow<'a>,
    split: CellSeparator,
    /// Where the next cell begins; past the row's length once there is none.
    at: usize,
    index: usize,
    /// The ends of the next cells, as bits that count from `base`.
    ends: u64,
    base: usize,
}

/// Where a cell's text is, and where the next cell begins.
struct CellBounds {
    start: usize,
    end: usize,
    tangled: bool,
    next: usize,
}

impl<'a> CellScanner<'a> {
    #[inline(always)]
    pub fn new(row: TextWindow<'a>, split: CellSeparator) -> Self {
        Self { row, split, at: 0, index: 0, ends: 0, base: 0 }
    }

    /// The cell in column `index`, counted from 0. Going right continues from the last call.
    #[inline(always)]
    pub fn column(&mut self, index: usize) -> Option<RawCell<'a>> {
        if index < self.index {
            (self.at, self.index, self.ends) = (0, 0, 0);
        }
        loop {
            if self.ends == 0 {
                (self.base, self.ends) = (self.at, self.regular_ends());
            }
            while self.ends != 0 && self.index < index {
                self.pass();
            }
            let bounds = if self.ends != 0 {
                let (start, end) = (self.at, self.pass());
                let is_quoted = matches!(self.split, CellSeparator::Quoted(_))
                    && self.row.window.get(start) == Some(&b'"')
                    && start < end;
                let quote = usize::from(is_quoted);
                CellBounds { start: start + quote, end: end - quote, tangled: false, next: end + 1 }
            } else if self.at == self.base {
                self.index += 1;
                irregular(self.row.window, self.row.len, self.at, self.split)?
            } else {
                continue;
            };
            self.at = bounds.next;
            if self.index > index {
                let CellBounds { start, end, tangled, .. } = bounds;
                let row = TextWindow { window: &self.row.window[start..], len: end - start };
                return Some(RawCell { row, tangled });
            }
        }
    }

    /// Passes a regular cell, and returns its end.
    #[inline(always)]
    fn pass(&mut self) -> usize {
        let end = self.base + self.ends.trailing_zeros() as usize;
        (self.at, self.index, self.ends) = (end + 1, self.index + 1, self.ends & (self.ends - 1));
        end
    }

    /// The ends of the cells in the next 64 bytes, up to the first that has a quote anywhere but
    /// at its two ends.
    #[inline(always)]
    fn regular_ends(&self) -> u64 {
        let (CellSeparator::At(delimiter) | CellSeparator::Quoted(delimiter)) = self.split else {
            return 0;
        };
        let Some(left) = self.row.len.checked_sub(self.at) else { return 0 };
        let Some(block) = self.row.window[self.at..].first_chunk::<64>() else { return 0 };
        let row_end = 1u64.unbounded_shl(left.min(64) as u32);
        let in_row = row_end.wrapping_sub(1);
        let ends = match_mask(block, delimiter) & in_row | row_end;
        let quotes = match_mask(block, b'"') & in_row;
        if quotes == 0 || matches!(self.split, CellSeparator::At(_)) {
            return ends;
        }
        let inside = inside_quotes_mask(quotes);
        let ends = ends & !inside;
        let stray = quotes & inside & !(ends << 1 | 1) | quotes & !inside & !(ends >> 1);
        ends & (stray & stray.wrapping_neg()).wrapping_sub(1)
    }
}

impl<'a> Iterator for CellScanner<'a> {
    type Item = RawCell<'a>;

    #[inline(always)]
    fn next(&mut self) -> Option<RawCell<'a>> {
        self.column(self.index)
    }
}

/// Reads any cell that begins at `at`. It takes the row in parts, so that they stay in registers.
#[inline(never)]
fn irregular(window: &[u8], len: usize, at: usize, split: CellSeparator) -> Option<CellBounds> {
    let row = TextWindow { window, len };
    let rest = row.text().get(at..)?;
    let bare = |start, end| CellBounds { start, end, tangled: false, next: end + 1 };
    Some(match split {
        CellSeparator::Blanks => {
            let start = at + rest.iter().position(|byte| !matches!(byte, b' ' | b'\t'))?;
            bare(start, row.find(start, [b' ', b'\t']))
        }
        CellSeparator::At(delimiter) => bare(at, row.find(at, [delimiter])),
        CellSeparator::Quoted(delimiter) => {
            let padding =
                rest.iter().take_while(|&&byte| byte == b' ' && byte != delimiter).count();
            match rest.get(padding) {
                Some(b'"') => quoted(row, at + padding + 1, delimiter),
                _ => bare(at, row.find(at, [delimiter])),
            }
        }
    })
}

/// Reads the cell whose text begins at `start`, just after a quote.
fn quoted(row: TextWindow, start: usize, delimiter: u8) -> CellBounds {
    let first = row.find(start, [b'"']);
    let mut close = first;
    while row.text().get(close + 1) == Some(&b'"') {
        close = row.find(close + 2, [b'"']);
    }
    let end = row.find(close + 1, [delimiter]);
    let tangled = end > first + 1;
    CellBounds { start, end: if tangled { end } else { first }, tangled, next: end + 1 }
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
    const WIDE: [&str; 4] = ["\u{A0}", "\u{202F}", "\u{3000}", "\u{FEFF}"];
    loop {
        value = value.trim_ascii();
        let strip = |blank: &&str| {
            value.strip_prefix(blank.as_bytes()).or_else(|| value.strip_suffix(blank.as_bytes()))
        };
        match WIDE.iter().find_map(strip) {
            Some(rest) => value = rest,
            None => return value,
        }
    }
}
