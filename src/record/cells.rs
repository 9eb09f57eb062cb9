//! The cells of a row of text, found one at a time so that a key reads no further than it must.

use crate::sys::bytes::find;

/// A record's text in UTF-8, without its line end.
#[derive(Clone, Copy)]
pub struct Row<'a> {
    /// The text, and whatever happens to follow it, which searches may load but never match.
    pub window: &'a [u8],
    pub len: usize,
}

impl<'a> Row<'a> {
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
pub enum Split {
    /// Runs of spaces and tabs.
    Blanks,
    /// Each occurrence of a byte.
    At(u8),
    /// Each occurrence of a byte outside quotes.
    Quoted(u8),
}

/// One cell of a row.
#[derive(Clone, Copy)]
pub struct Cell<'a> {
    bytes: &'a [u8],
    /// `bytes` follow an opening quote, and hold doubled quotes or text after the closing one.
    tangled: bool,
}

impl<'a> Cell<'a> {
    /// The cell's text without its quoting, in `buffer` if it is not in one piece.
    #[inline]
    pub fn text<'b>(self, buffer: &'b mut Vec<u8>) -> &'b [u8]
    where
        'a: 'b,
    {
        if !self.tangled {
            return self.bytes;
        }
        let after = self.untangle(buffer);
        buffer.extend_from_slice(after);
        buffer
    }

    /// Whether the cell spans lines and has text after its closing quote. That is what a quote
    /// that was never closed looks like once the next quoted cell has closed it by accident.
    pub fn is_runaway(self, newline: u8) -> bool {
        let mut inside = Vec::new();
        self.tangled && !trim(self.untangle(&mut inside)).is_empty() && inside.contains(&newline)
    }

    /// Puts the quoted text in `buffer`, and returns what follows the closing quote.
    fn untangle(self, buffer: &mut Vec<u8>) -> &'a [u8] {
        buffer.clear();
        let mut rest = self.bytes;
        loop {
            let quote = Row::new(rest).find(0, [b'"']);
            buffer.extend_from_slice(&rest[..quote]);
            match &rest[quote..] {
                [_, b'"', after @ ..] => rest = after,
                [_, after @ ..] | after @ [] => return after,
            }
            buffer.push(b'"');
        }
    }
}

/// The cells of a row, from left to right.
pub struct Cells<'a> {
    row: Row<'a>,
    split: Split,
    /// Where the next cell begins; past the row's length once there is none.
    at: usize,
    index: usize,
}

impl<'a> Cells<'a> {
    #[inline]
    pub fn new(row: Row<'a>, split: Split) -> Self {
        Self { row, split, at: 0, index: 0 }
    }

    /// The cell in column `index`, counted from 0. Going right continues from the last call.
    #[inline(always)]
    pub fn column(&mut self, index: usize) -> Option<Cell<'a>> {
        if index < self.index {
            (self.at, self.index) = (0, 0);
        }
        loop {
            let cell = self.next()?;
            if self.index > index {
                return Some(cell);
            }
        }
    }

    #[inline(always)]
    fn plain(&mut self, start: usize, end: usize) -> Cell<'a> {
        self.at = end + 1;
        Cell { bytes: &self.row.window[start..end], tangled: false }
    }

    /// Reads the cell whose text begins at `start`, just after a quote.
    #[inline]
    fn quoted(&mut self, start: usize, delimiter: u8) -> Cell<'a> {
        let text = self.row.text();
        let first = self.row.find(start, [b'"']);
        let mut close = first;
        while text.get(close + 1) == Some(&b'"') {
            close = self.row.find(close + 2, [b'"']);
        }
        let end = match text.get(close + 1) {
            Some(&next) if next != delimiter => self.row.find(close + 1, [delimiter]),
            _ => text.len().min(close + 1),
        };
        self.at = end + 1;
        let tangled = end > first + 1;
        Cell { bytes: &text[start..if tangled { end } else { first }], tangled }
    }
}

impl<'a> Iterator for Cells<'a> {
    type Item = Cell<'a>;

    #[inline(always)]
    fn next(&mut self) -> Option<Cell<'a>> {
        let (row, start) = (self.row, self.at);
        let rest = row.text().get(start..)?;
        let cell = match self.split {
            Split::Blanks => {
                let start = start + rest.iter().position(|byte| !matches!(byte, b' ' | b'\t'))?;
                self.plain(start, row.find(start, [b' ', b'\t']))
            }
            Split::At(delimiter) => self.plain(start, row.find(start, [delimiter])),
            Split::Quoted(delimiter) => {
                let padding = rest.iter().take_while(|&&b| b == b' ' && b != delimiter).count();
                match rest.get(padding) {
                    Some(b'"') => self.quoted(start + padding + 1, delimiter),
                    _ => self.plain(start, row.find(start, [delimiter])),
                }
            }
        };
        self.index += 1;
        Some(cell)
    }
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
