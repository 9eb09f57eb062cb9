//! The codec of every text format: lines, CSV, TSV and JSON Lines.
//!
//! They differ only in framing and in how a field is found, so one codec serves them all. What is
//! rare (bytes that need decoding, quotes, cells that span lines) is ruled out once for a whole
//! batch of records, and the loop over records then does not look for it.

use super::cells::{CellScanner, CellSeparator, TextWindow, trim};
use super::codec::{BadRecord, append_inside_keys};
use super::json;
use super::json_key::{append_json, json_value};
use super::simple_rows::SimpleRowEncoder;
use super::wording::quoted;
use super::{
    ByteRange, FieldValue, KeyLocation, KeyRule, KeyType, RecordCodec, TextEncoding, TextFraming,
};
use crate::error::RecordFault;
use crate::key;
use crate::key::integer_lines::{IntegerLines, pad_to_word};
use crate::sys::machine::with_avx2_if_present;

const QUOTE_REMEDY: &str =
    "close it, or set quote = false if quotes are ordinary text in this file";

/// Where a key's value is in a record of text.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum FieldSelector {
    /// A cell, counted from 0.
    Column(usize),
    /// A dotted JSON path.
    Path(String),
    Span(ByteRange),
}

/// One key of a text record.
#[derive(Clone, Debug)]
pub struct TextKey {
    pub selector: FieldSelector,
    pub rule: KeyRule,
}

/// What records are ordered by.
#[derive(Clone, Debug)]
pub enum TextOrder {
    /// All the bytes before the last, which ends the line.
    Bytes,
    /// The text of the line, without a CR at its end.
    Line,
    /// Every cell as text, from left to right.
    Columns,
    Keys(Vec<TextKey>),
}

/// Buffers for text that is not in a record as it stands. They allocate only once used.
#[derive(Default)]
pub struct DecodeBuffers {
    row: Vec<u8>,
    value: Vec<u8>,
}

/// Frames and keys records of text.
#[derive(Clone, Debug)]
pub struct TextCodec {
    identity: String,
    framing: TextFraming,
    split: CellSeparator,
    order: TextOrder,
    tidy: Option<SimpleRowEncoder>,
    /// Whether the only key is a number, and so is padded to a word.
    padded: bool,
    /// How a line is keyed that is all an integer, if that is then its only key.
    integers: Option<IntegerLines>,
}

impl TextCodec {
    /// The identity leaves out whether the file ends its lines with LF or CRLF, which decides
    /// only the terminator: both are framed and keyed alike.
    pub fn new(framing: TextFraming, split: CellSeparator, order: TextOrder) -> Self {
        let cells = match split {
            CellSeparator::Blanks => "blanks".into(),
            CellSeparator::At(delimiter) => format!("at{delimiter}"),
            CellSeparator::Quoted(delimiter) => format!("quoted{delimiter}"),
        };
        let keys = match &order {
            TextOrder::Bytes | TextOrder::Line => String::new(),
            TextOrder::Columns => format!("{cells} columns"),
            TextOrder::Keys(keys) => keys.iter().fold(cells, |all, key| {
                let place = match &key.selector {
                    FieldSelector::Column(index) => format!("#{index}"),
                    FieldSelector::Path(path) => format!("${}:{path}", path.len()),
                    FieldSelector::Span(span) => span.identity(),
                };
                format!("{all} {place}={}", key.rule.identity())
            }),
        };
        let encoding = match (&order, framing.encoding) {
            (TextOrder::Bytes, _) => "bytes".into(),
            (_, TextEncoding::Unmarked) => "unmarked".into(),
            (_, encoding) => encoding.name(),
        };
        let identity = format!("text/1 {encoding} end{} {keys}", framing.line_end.final_byte());
        let listed = if let TextOrder::Keys(keys) = &order { &keys[..] } else { &[] };
        let padded = matches!(listed, [key] if matches!(key.rule.kind, KeyType::Number(_)));
        let tidy = SimpleRowEncoder::new(listed, padded).filter(|_| !listed.is_empty());
        let splits_numbers = matches!(
            split,
            CellSeparator::At(b'-' | b'0'..=b'9') | CellSeparator::Quoted(b'-' | b'0'..=b'9')
        );
        let integers = listed
            .first()
            .filter(|key| {
                matches!(
                    key.selector,
                    FieldSelector::Column(0) | FieldSelector::Span(ByteRange::WHOLE)
                )
            })
            .filter(|_| padded && framing.encoding.unit_bytes() == 1 && !splits_numbers)
            .map(|key| IntegerLines { descending: key.rule.descending, tag: 0 });
        Self { identity, framing, split, order, tidy, padded, integers }
    }

    /// Shows `visit` the value of each key in the whole `record`, with the key's index. What cannot
    /// be read is shown as a null; sorting will say what is wrong with it.
    pub fn inspect(
        &self,
        record: &[u8],
        scratch: &mut DecodeBuffers,
        mut visit: impl FnMut(usize, FieldValue),
    ) {
        let TextOrder::Keys(keys) = &self.order else { return };
        let raw = &record[..self.framing.content_len(record)];
        let row = TextWindow::new(self.framing.encoding.decode(raw, &mut scratch.row));
        let mut cells = CellScanner::new(row, self.split);
        for (index, TextKey { selector: place, rule }) in keys.iter().enumerate() {
            let buffer = &mut scratch.value;
            let value = match place {
                FieldSelector::Column(column) => match cells.column(*column) {
                    Some(cell) => FieldValue::of_cell(cell.text(buffer).text(), &rule.kind),
                    None => FieldValue::Missing,
                },
                FieldSelector::Path(path) => {
                    let found = json::find(row, path.as_bytes(), buffer);
                    json_value(found, row, rule).unwrap_or(FieldValue::Null)
                }
                FieldSelector::Span(span) => self.span_value(raw, *span, rule, buffer),
            };
            visit(index, value);
        }
    }

    /// A range is cut from the `raw` text, as the file has it, and only then decoded.
    fn span_value<'a>(
        &self,
        raw: &'a [u8],
        span: ByteRange,
        rule: &KeyRule,
        buffer: &'a mut Vec<u8>,
    ) -> FieldValue<'a> {
        let (encoding, kind) = (self.framing.encoding, &rule.kind);
        match span.of(raw, encoding.unit_bytes()) {
            bytes if kind.is_bytes() && encoding.unit_bytes() == 1 => FieldValue::Text(bytes),
            bytes if kind.is_text() => FieldValue::Text(encoding.decode(bytes, buffer)),
            bytes => FieldValue::of_cell(encoding.decode(bytes, buffer), kind),
        }
    }

    #[inline(never)]
    fn append_span(
        &self,
        raw: &[u8],
        span: ByteRange,
        rule: &KeyRule,
        buffer: &mut Vec<u8>,
        out: &mut Vec<u8>,
    ) -> Result<(), RecordFault> {
        rule.append(self.span_value(raw, span, rule, buffer), out)
    }

    /// Calls `append` with each record from `start` on, as it is in the file and in UTF-8, and the
    /// cheapest way to split it.
    #[inline(always)]
    fn each_row(
        &self,
        data: &[u8],
        mut start: usize,
        ends: &[u32],
        keys: &mut Vec<u8>,
        key_ends: &mut [u32],
        mut append: impl FnMut(
            TextWindow,
            TextWindow,
            CellSeparator,
            &mut Vec<u8>,
        ) -> Result<(), RecordFault>,
    ) -> Result<(), BadRecord> {
        let batch = &data[start..ends.last().map_or(start, |&end| end as usize)];
        let is_utf8 = self.framing.encoding.needs_no_decoding(batch);
        let split = match self.split {
            CellSeparator::Quoted(delimiter) if memchr::memchr(b'"', batch).is_none() => {
                CellSeparator::At(delimiter)
            }
            split => split,
        };
        let spans_lines = matches!(split, CellSeparator::Quoted(_))
            && self.framing.count_lines(batch) > ends.len();
        let (mut misses, mut buffer) = (0, Vec::new());
        let (mut index, mut tidy) = (0, self.tidy.as_ref().filter(|_| is_utf8));
        while index < ends.len() {
            if let (Some(columns), CellSeparator::At(delimiter)) = (tidy, split) {
                let (ends, key_ends) = (&ends[index..], &mut key_ends[index..]);
                let taken = with_avx2_if_present(
                    #[inline(always)]
                    || columns.append_keys(delimiter, data, start, ends, keys, key_ends),
                );
                // Where the rows are mostly untidy, to try each would cost more than it saves.
                misses += usize::from(taken < 2);
                tidy = tidy.filter(|_| misses < 8);
                start = ends[..taken].last().map_or(start, |&end| end as usize);
                index += taken;
            }
            let Some(&end) = ends.get(index) else { break };
            let len = self.framing.content_len(&data[start..end as usize]);
            let raw = TextWindow { window: &data[start..], len };
            let row = match is_utf8 {
                true => raw,
                false => TextWindow::new(self.framing.encoding.decode(raw.text(), &mut buffer)),
            };
            if spans_lines {
                self.check_quotes(row.text()).map_err(|fault| BadRecord { index, fault })?;
            }
            let key_start = keys.len();
            append(raw, row, split, keys).map_err(|fault| BadRecord { index, fault })?;
            if self.padded {
                pad_to_word(keys, key_start);
            }
            key_ends[index] = keys.len() as u32;
            (start, index) = (end as usize, index + 1);
        }
        Ok(())
    }

    /// Appends the keys in `list` of each record from `start` on.
    fn append_listed(
        &self,
        list: &[TextKey],
        data: &[u8],
        start: usize,
        ends: &[u32],
        keys: &mut Vec<u8>,
        key_ends: &mut [u32],
    ) -> Result<(), BadRecord> {
        let buffer = &mut Vec::new();
        self.each_row(
            data,
            start,
            ends,
            keys,
            key_ends,
            #[inline(always)]
            |raw, row, split, out| {
                let mut cells = CellScanner::new(row, split);
                for key in list {
                    match &key.selector {
                        FieldSelector::Column(index) => match cells.column(*index) {
                            Some(cell) => key.rule.append_cell(cell.text(buffer), out)?,
                            None => key.rule.append_null(out),
                        },
                        FieldSelector::Path(path) => {
                            append_json(row, path, &key.rule, buffer, out)?
                        }
                        FieldSelector::Span(span) => {
                            self.append_span(raw.text(), *span, &key.rule, buffer, out)?
                        }
                    }
                }
                Ok(())
            },
        )
    }

    fn check_quotes(&self, text: &[u8]) -> Result<(), RecordFault> {
        let (row, newline) = (TextWindow::new(text), self.framing.line_end.final_byte());
        if row.find(0, [newline]) < row.len
            && CellScanner::new(row, self.split).any(|cell| cell.is_runaway(newline))
        {
            return Err(RecordFault::new(format!(
                "a quote in the record {} is not closed, and runs into a later line; \
                 {QUOTE_REMEDY}",
                quoted(row.text())
            )));
        }
        Ok(())
    }

    fn show(&self, start: &[u8]) -> String {
        quoted(self.framing.encoding.decode(&start[..start.len().min(512)], &mut Vec::new()))
    }
}

/// Empty cells are nulls, and a short row is one whose last cells are empty. So empty cells are
/// written only once a full one follows, and the row's end sorts after them.
#[inline(always)]
fn append_columns(cells: CellScanner, text: &KeyRule, buffer: &mut Vec<u8>, out: &mut Vec<u8>) {
    const EMPTY: [u8; 2] = [0xFF, 1];
    const END: [u8; 2] = [0xFF, 2];
    let mut empty = 0;
    for cell in cells {
        let cell = cell.text(buffer);
        if empty == 0 && text.append_tidy_text(cell, out) {
            continue;
        }
        let value = trim(cell.text());
        if value.is_empty() {
            empty += 1;
            continue;
        }
        (0..std::mem::take(&mut empty)).for_each(|_| out.extend_from_slice(&EMPTY));
        if value[0] == 0xFF {
            out.extend_from_slice(&[0xFF, 0]);
        }
        key::text::encode(value, out);
    }
    out.extend_from_slice(&END);
}

impl RecordCodec for TextCodec {
    fn identity(&self) -> &str {
        &self.identity
    }

    fn whole_records_len(&self, data: &[u8]) -> usize {
        self.framing.whole_records_len(data)
    }

    fn frame(&self, data: &[u8], ends: &mut [u32]) -> usize {
        self.framing.frame(data, ends)
    }

    fn key_location(&self) -> KeyLocation {
        match self.order {
            TextOrder::Bytes => KeyLocation::Inside { skip: 0, trim: 1 },
            _ => KeyLocation::Derived,
        }
    }

    fn append_keys(
        &self,
        data: &[u8],
        ends: &[u32],
        keys: &mut Vec<u8>,
        key_ends: &mut [u32],
    ) -> Result<(), BadRecord> {
        let buffer = &mut Vec::new();
        match &self.order {
            TextOrder::Bytes => {
                append_inside_keys(0, 1, data, ends, keys, key_ends);
                Ok(())
            }
            TextOrder::Line => self.each_row(data, 0, ends, keys, key_ends, |_, row, _, out| {
                out.extend_from_slice(row.text());
                Ok(())
            }),
            TextOrder::Columns => {
                let text = KeyRule::default();
                self.each_row(data, 0, ends, keys, key_ends, |_, row, split, out| {
                    append_columns(CellScanner::new(row, split), &text, buffer, out);
                    Ok(())
                })
            }
            TextOrder::Keys(list) => match self.integers {
                None => self.append_listed(list, data, 0, ends, keys, key_ends),
                Some(integers) => integers.append_keys(
                    data,
                    ends,
                    keys,
                    key_ends,
                    |rows, start, keys, key_ends| {
                        self.append_listed(list, data, start, &ends[rows.clone()], keys, key_ends)
                            .map_err(|bad| BadRecord { index: rows.start + bad.index, ..bad })
                    },
                ),
            },
        }
    }

    fn count_lines(&self, data: &[u8], records: usize) -> Option<u64> {
        Some(self.framing.quoted_after.map_or(records, |_| self.framing.count_lines(data)) as u64)
    }

    fn missing_terminator(&self, rest: &[u8]) -> Result<Vec<u8>, RecordFault> {
        if self.framing.ends_inside_quotes(rest) {
            let shown = self.show(rest);
            return Err(RecordFault::new(format!(
                "a quote in the record {shown} is never closed; {QUOTE_REMEDY}"
            )));
        }
        self.framing.missing_terminator(rest)
    }

    fn oversized_fault(&self, start: &[u8], limit: usize) -> RecordFault {
        let remedy = match self.framing.ends_inside_quotes(start) {
            true => format!("a quote in it is still open: {QUOTE_REMEDY}"),
            false => "raise --memory, or set `format` if the file is not made of lines".into(),
        };
        RecordFault::new(format!(
            "the record {} is longer than the limit of {limit} bytes, an eighth of the memory \
             budget; {remedy}",
            self.show(start)
        ))
    }
}
