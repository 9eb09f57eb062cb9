//! Framing and cells, against a state machine that reads one character at a time.

use super::support::keyed_records;
use crate::record::cells::{CellScanner, CellSeparator, TextWindow};
use crate::record::{
    FieldSelector, KeyRule, KeyType, LineEnd, NumberFormat, TextCodec, TextEncoding, TextFraming,
    TextKey, TextOrder,
};

const DELIMITERS: [u8; 4] = *b",\t -";

/// Where the model stands in a cell.
#[derive(Clone, Copy, PartialEq)]
enum QuotingState {
    /// Nothing but spaces has come.
    CellStart,
    Bare,
    Quoted,
    /// A quote has come that closes the cell, unless another follows.
    AfterQuote,
}

impl QuotingState {
    fn after(self, byte: u8, ends_cell: bool) -> Self {
        match (self, byte) {
            (Self::Quoted, b'"') => Self::AfterQuote,
            (Self::Quoted, _) | (Self::CellStart | Self::AfterQuote, b'"') => Self::Quoted,
            _ if ends_cell => Self::CellStart,
            (Self::CellStart, b' ') => Self::CellStart,
            _ => Self::Bare,
        }
    }
}

/// Checks where records end. The first byte chooses the dialect, and the second the room for ends.
pub fn framing(input: &[u8]) {
    let [dialect, room, data @ ..] = input else { return };
    let dialect = usize::from(*dialect);
    let encodings = [TextEncoding::Utf8, TextEncoding::Utf16Le, TextEncoding::Utf16Be];
    let framing = TextFraming {
        encoding: encodings[dialect % 3],
        line_end: [LineEnd::Lf, LineEnd::Cr][dialect / 3 % 2],
        quoted_after: DELIMITERS.get(dialect / 6 % 5).copied(),
    };
    let unit_bytes = framing.encoding.unit_bytes();
    let mut state = QuotingState::CellStart;
    let mut lines = 0;
    let mut expected = Vec::new();
    for (index, unit) in data.chunks_exact(unit_bytes).enumerate() {
        let byte = match (framing.encoding, unit) {
            (TextEncoding::Utf16Le, &[byte, 0]) | (TextEncoding::Utf16Be, &[0, byte]) => byte,
            (_, &[byte]) => byte,
            _ => b'x',
        };
        let is_newline = byte == framing.line_end.final_byte();
        lines += usize::from(is_newline);
        if is_newline && state != QuotingState::Quoted {
            expected.push(((index + 1) * unit_bytes) as u32);
        }
        if let Some(delimiter) = framing.quoted_after {
            state = state.after(byte, is_newline || byte == delimiter);
        }
    }
    assert_eq!(framing.count_lines(data), lines);
    assert_eq!(framing.ends_inside_quotes(data), state == QuotingState::Quoted);
    assert_eq!(framing.whole_records_len(data), expected.last().map_or(0, |&end| end as usize));
    for room in [usize::from(*room), data.len()] {
        let mut ends = vec![0; room];
        let count = framing.frame(data, &mut ends);
        assert_eq!(ends[..count], expected[..expected.len().min(room)]);
    }
}

/// Checks the cells of rows, and the keys made of them. The first byte chooses the separator, and
/// each of the next two a column and its key's type.
pub fn cells(input: &[u8]) {
    let [dialect, first_key, second_key, data @ ..] = input else { return };
    let delimiter = DELIMITERS[usize::from(dialect % 4)];
    let separator = match dialect / 4 % 3 {
        0 => CellSeparator::Quoted(delimiter),
        1 => CellSeparator::At(delimiter),
        _ => CellSeparator::Blanks,
    };
    let buffer = &mut Vec::new();
    // The first row's window runs on into later rows, and the second's ends with its text.
    for len in [data.len() / 3, data.len()] {
        let row = TextWindow { window: data, len };
        let expected = model_cells(row.text(), separator);
        let found = CellScanner::new(row, separator).map(|cell| cell.text(buffer).text().to_vec());
        assert_eq!(found.collect::<Vec<_>>(), expected);
        let mut scanner = CellScanner::new(row, separator);
        for column in [first_key, second_key].map(|key| usize::from(key / 8)) {
            let found = scanner.column(column).map(|cell| cell.text(buffer).text().to_vec());
            assert_eq!(found.as_ref(), expected.get(column));
        }
    }

    let quoted_after = matches!(separator, CellSeparator::Quoted(_)).then_some(delimiter);
    let encoding = TextEncoding::Unmarked;
    let framing = TextFraming { encoding, line_end: LineEnd::Lf, quoted_after };
    let keys = [text_key(*first_key), text_key(*second_key)];
    let orders =
        [TextOrder::Columns, TextOrder::Keys(keys[..1].into()), TextOrder::Keys(keys.into())];
    for order in orders {
        keyed_records(&TextCodec::new(framing, separator, order), data);
    }
}

fn text_key(choice: u8) -> TextKey {
    let rule = KeyRule {
        kind: if choice & 1 == 0 {
            KeyType::Text
        } else {
            KeyType::Number(NumberFormat::default())
        },
        descending: choice & 2 != 0,
        nulls_first: choice & 4 != 0,
        invalid_as_null: true,
        ..KeyRule::default()
    };
    TextKey { selector: FieldSelector::Column(usize::from(choice / 8)), rule }
}

fn model_cells(row: &[u8], separator: CellSeparator) -> Vec<Vec<u8>> {
    match separator {
        CellSeparator::Blanks => {
            let words = row.split(|byte| b" \t".contains(byte)).filter(|word| !word.is_empty());
            words.map(Vec::from).collect()
        }
        CellSeparator::At(delimiter) => {
            row.split(|&byte| byte == delimiter).map(Vec::from).collect()
        }
        CellSeparator::Quoted(delimiter) => {
            let mut cells = Vec::new();
            let mut cell = Vec::new();
            let mut state = QuotingState::CellStart;
            for &byte in row {
                match (state, byte) {
                    // The spaces before an opening quote are no part of the cell.
                    (QuotingState::CellStart, b'"') => cell.clear(),
                    (QuotingState::Quoted, b'"') => {}
                    (QuotingState::Quoted, _) => cell.push(byte),
                    _ if byte == delimiter => cells.push(std::mem::take(&mut cell)),
                    _ => cell.push(byte),
                }
                state = state.after(byte, byte == delimiter);
            }
            cells.push(cell);
            cells
        }
    }
}
