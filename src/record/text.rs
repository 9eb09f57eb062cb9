//! The codec of every text format: lines, CSV, TSV and JSON Lines.
//!
//! The formats differ only in framing and in how a field is found, so one codec serves them all.
//! What is rare (bytes that need decoding, quotes, cells that span lines) is ruled out once for a
//! whole group of records, and the loop over the records then does not look for it.

use std::ops::Range;
use std::sync::Arc;

use super::cells::{CellScanner, CellSeparator, TextWindow};
use super::codec::{BadRecord, KeyLocation, MarkedRecord, RecordCodec, append_inside_keys};
use super::column_span::ColumnSpan;
use super::field::{ByteRange, FieldSelector, FieldValue};
use super::framing::TextFraming;
use super::json;
use super::json_key::{append_json, json_value};
use super::key_schema::KeySchema;
use super::key_type::KeyType;
use super::marks;
use super::rule::KeyRule;
use super::simple_rows::SimpleRowEncoder;
use super::stray_quotes::are_glued_rows;
use super::text_order::{TextKey, TextOrder};
use super::typed_value::{FieldOrigin, SchemaField};
use super::whole_row::append_all_cells;
use super::wording::quoted;
use crate::error::RecordFault;
use crate::key::integer_lines::{IntegerLines, pad_to_word};
use crate::key::locale::LibcLocale;
use crate::key::{self, append_line_keys, group_mark};
use crate::sys::machine::with_avx2_if_present;

const QUOTE_REMEDY: &str =
    "close it, or set quote = false if quotes are ordinary text in this file";

/// The fast path for simple rows is given up for a group once it has stopped at once so often.
const MOST_FAST_PATH_MISSES: usize = 8;

/// Buffers for text that is not in a record as it stands. They allocate only once they are used.
#[derive(Default)]
pub struct DecodeBuffers {
    /// A record in UTF-8.
    row: Vec<u8>,
    /// One value without its quoting or escapes.
    value: Vec<u8>,
    /// The value of a key that spans cells.
    joined: Vec<u8>,
}

/// One record without its line end, as the key encoders get it.
#[derive(Clone, Copy)]
struct DecodedRow<'a> {
    /// The record as the file has it.
    raw: TextWindow<'a>,
    /// The record in UTF-8.
    utf8: TextWindow<'a>,
    /// The cheapest way to find its cells.
    separator: CellSeparator,
}

/// Frames and keys records of text.
#[derive(Clone, Debug)]
pub struct TextCodec {
    identity: String,
    framing: TextFraming,
    separator: CellSeparator,
    order: TextOrder,
    /// Collates the text of an order that lists no keys. Listed keys have the locale in their types.
    locale: Option<Arc<LibcLocale>>,
    /// The only key is a number. Such keys are padded to a word, which the engine sorts fastest.
    pads_to_word: bool,
    /// The fast path for simple rows, if the keys allow one.
    simple_rows: Option<SimpleRowEncoder>,
    /// The fast path for lines that are all an integer, if that integer is then the only key.
    integer_lines: Option<IntegerLines>,
    /// A record of TSV that looks like rows glued by stray quotes is taken as it is.
    trusts_quotes: bool,
    /// If only so many of the listed keys make a group, each key ends with a [`group_mark`].
    group_keys: Option<usize>,
}

impl TextCodec {
    /// The codec of records that are cut by `framing` and split into cells at `separator`.
    pub fn new(framing: TextFraming, separator: CellSeparator, order: TextOrder) -> Self {
        let keys = order.listed_keys();
        let pads_to_word = matches!(keys, [key] if matches!(key.rule.kind, KeyType::Number(_)));
        let splits_numbers = matches!(separator.delimiter(), Some(b'-' | b'0'..=b'9'));
        let is_first_field = |key: &&TextKey| {
            matches!(key.selector, FieldSelector::Column(0) | FieldSelector::Span(ByteRange::WHOLE))
        };
        let reads_integers = pads_to_word && framing.encoding.unit_bytes() == 1 && !splits_numbers;
        let integer_key = keys.first().filter(is_first_field).filter(|_| reads_integers);
        Self {
            identity: order.codec_identity(&framing, separator),
            framing,
            separator,
            locale: None,
            pads_to_word,
            simple_rows: SimpleRowEncoder::new(keys, pads_to_word),
            integer_lines: integer_key
                .map(|key| IntegerLines { descending: key.rule.descending, tag: 0 }),
            trusts_quotes: false,
            group_keys: None,
            order,
        }
    }

    /// This codec, whose order lists no keys, with text in the order of `locale`.
    pub fn localized(self, locale: &Arc<LibcLocale>) -> Self {
        let identity = format!("{} locale={}", self.identity, locale.identity());
        Self { identity, locale: Some(locale.clone()), ..self }
    }

    /// This codec, with marks in its keys if only the first `group_keys` of several make a group.
    pub fn marking_groups(self, group_keys: Option<usize>) -> Self {
        let Some(count) = group_keys else { return self };
        let identity = format!("{} group={count}", self.identity);
        Self { identity, group_keys, simple_rows: None, ..self }
    }

    /// This codec for a file that is, or is not, known to use quoting.
    pub fn trusting_quotes(self, trusts_quotes: bool) -> Self {
        Self { trusts_quotes, ..self }
    }

    /// Calls `visit` with the index and the value of each key in the whole `record`. A value that
    /// cannot be read is shown as a null; sorting will say what is wrong with it.
    pub fn inspect(
        &self,
        record: &[u8],
        buffers: &mut DecodeBuffers,
        mut visit: impl FnMut(usize, FieldValue),
    ) {
        let raw = &record[..self.framing.content_len(record)];
        let row = TextWindow::new(self.framing.encoding.decode(raw, &mut buffers.row));
        let mut cells = CellScanner::new(row, self.separator);
        for (index, TextKey { selector, rule }) in self.order.listed_keys().iter().enumerate() {
            let buffer = &mut buffers.value;
            let value = match selector {
                FieldSelector::Column(column) => match cells.column(*column) {
                    Some(cell) => FieldValue::of_cell(cell.text(buffer).text(), &rule.kind),
                    None => FieldValue::Missing,
                },
                FieldSelector::Columns(span) => {
                    span_value(*span, row, self.separator, &rule.kind, buffer, &mut buffers.joined)
                }
                FieldSelector::Path(path) => {
                    let found = json::find(row, path.as_bytes(), buffer);
                    json_value(found, row, rule).unwrap_or(FieldValue::Null)
                }
                FieldSelector::Span(range) => self.range_value(raw, *range, &rule.kind, buffer),
            };
            visit(index, value);
        }
    }

    /// The value in `range`. Offsets count in the `raw` record, so decoding comes after the cut.
    fn range_value<'a>(
        &self,
        raw: &'a [u8],
        range: ByteRange,
        kind: &KeyType,
        buffer: &'a mut Vec<u8>,
    ) -> FieldValue<'a> {
        let encoding = self.framing.encoding;
        let bytes = range.of(raw, encoding.unit_bytes());
        if kind.is_bytes() && encoding.unit_bytes() == 1 {
            return FieldValue::Text(bytes);
        }
        let text = encoding.decode(bytes, buffer);
        if kind.is_text() { FieldValue::Text(text) } else { FieldValue::of_cell(text, kind) }
    }

    #[inline(never)]
    fn append_range(
        &self,
        raw: &[u8],
        range: ByteRange,
        rule: &KeyRule,
        buffer: &mut Vec<u8>,
        out: &mut Vec<u8>,
    ) -> Result<(), RecordFault> {
        rule.append(self.range_value(raw, range, &rule.kind, buffer), out)
    }

    /// Keys the records that begin at `start`: simple rows by the fast path, and others by
    /// `append_key`.
    #[inline(always)]
    fn append_row_keys(
        &self,
        data: &[u8],
        mut start: usize,
        ends: &[u32],
        keys: &mut Vec<u8>,
        key_ends: &mut [u32],
        mut append_key: impl FnMut(DecodedRow, &mut Vec<u8>) -> Result<(), RecordFault>,
    ) -> Result<(), BadRecord> {
        let group = &data[start..ends.last().map_or(start, |&end| end as usize)];
        let is_utf8 = self.framing.encoding.needs_no_decoding(group);
        let separator = match self.separator {
            CellSeparator::Quoted(delimiter) if memchr::memchr(b'"', group).is_none() => {
                CellSeparator::At(delimiter)
            }
            separator => separator,
        };
        let has_quotes = matches!(separator, CellSeparator::Quoted(_));
        let cells_span_lines = has_quotes && self.framing.count_lines(group) > ends.len();
        let mut simple_rows = self.simple_rows.as_ref().filter(|_| is_utf8);
        let mut misses = 0;
        let mut decoded = Vec::new();
        let mut index = 0;
        while index < ends.len() {
            if let (Some(encoder), CellSeparator::At(delimiter)) = (simple_rows, separator) {
                let ends = &ends[index..];
                let key_ends = &mut key_ends[index..];
                let taken = with_avx2_if_present(
                    #[inline(always)]
                    || encoder.append_keys(delimiter, data, start, ends, keys, key_ends),
                );
                // Where few rows are simple, to try each would cost more than it saves.
                misses += usize::from(taken < 2);
                simple_rows = simple_rows.filter(|_| misses < MOST_FAST_PATH_MISSES);
                start = ends[..taken].last().map_or(start, |&end| end as usize);
                index += taken;
            }
            let Some(&end) = ends.get(index) else { break };
            let len = self.framing.content_len(&data[start..end as usize]);
            let raw = TextWindow { window: &data[start..], len };
            let utf8 = match is_utf8 {
                true => raw,
                false => TextWindow::new(self.framing.encoding.decode(raw.text(), &mut decoded)),
            };
            if cells_span_lines {
                self.check_quotes(utf8.text()).map_err(|fault| BadRecord { index, fault })?;
            }
            let key_start = keys.len();
            append_key(DecodedRow { raw, utf8, separator }, keys)
                .map_err(|fault| BadRecord { index, fault })?;
            if self.pads_to_word {
                pad_to_word(keys, key_start);
            }
            key_ends[index] = keys.len() as u32;
            start = end as usize;
            index += 1;
        }
        Ok(())
    }

    /// Keys the records that begin at `start` by the keys in `list`.
    fn append_listed_keys(
        &self,
        list: &[TextKey],
        data: &[u8],
        start: usize,
        ends: &[u32],
        keys: &mut Vec<u8>,
        key_ends: &mut [u32],
    ) -> Result<(), BadRecord> {
        let buffer = &mut Vec::new();
        let joined = &mut Vec::new();
        self.append_row_keys(
            data,
            start,
            ends,
            keys,
            key_ends,
            #[inline(always)]
            |row, out| {
                let mut cells = CellScanner::new(row.utf8, row.separator);
                let mut group_end = None;
                for (place, TextKey { selector, rule }) in list.iter().enumerate() {
                    if self.group_keys == Some(place) {
                        group_end = Some(out.len());
                    }
                    match selector {
                        FieldSelector::Column(index) => match cells.column(*index) {
                            Some(cell) => rule.append_cell(cell.text(buffer), out)?,
                            None => rule.append_null(out),
                        },
                        FieldSelector::Columns(span) => {
                            append_columns(row, *span, rule, buffer, joined, out)?
                        }
                        FieldSelector::Path(path) => {
                            append_json(row.utf8, path, rule, buffer, out)?
                        }
                        FieldSelector::Span(range) => {
                            self.append_range(row.raw.text(), *range, rule, buffer, out)?
                        }
                    }
                }
                if let Some(group_end) = group_end {
                    group_mark::append(out, group_end);
                }
                Ok(())
            },
        )
    }

    /// Refuses a record in which an unclosed quote has swallowed the lines after it.
    fn check_quotes(&self, text: &[u8]) -> Result<(), RecordFault> {
        let row = TextWindow::new(text);
        let newline = self.framing.line_end.final_byte();
        let spans_lines = row.find(0, [newline]) < row.len;
        let mut cells = CellScanner::new(row, self.separator);
        if spans_lines && cells.any(|cell| cell.is_runaway(newline)) {
            return Err(RecordFault::new(format!(
                "a quote in the record {} is not closed, and runs into a later line; \
                 {QUOTE_REMEDY}",
                quoted(text)
            )));
        }
        let may_have_stray_quotes =
            spans_lines && !self.trusts_quotes && self.separator.delimiter() == Some(b'\t');
        let cell_count = || CellScanner::new(row, self.separator).count();
        if may_have_stray_quotes && are_glued_rows(text, newline, cell_count()) {
            return Err(RecordFault::new(format!(
                "quotes in the record {} join lines that look like rows of their own; set \
                 quote = false if quotes are ordinary text in this file, or quote = true if the \
                 lines are one row",
                quoted(text)
            )));
        }
        Ok(())
    }

    /// The `start` of a record, as messages show it.
    fn excerpt(&self, start: &[u8]) -> String {
        quoted(self.framing.encoding.decode(&start[..start.len().min(512)], &mut Vec::new()))
    }
}

/// Appends the key of the cells in `span`. `buffer` and `joined` are scratch space.
#[inline(never)]
fn append_columns(
    row: DecodedRow,
    span: ColumnSpan,
    rule: &KeyRule,
    buffer: &mut Vec<u8>,
    joined: &mut Vec<u8>,
    out: &mut Vec<u8>,
) -> Result<(), RecordFault> {
    rule.append(span_value(span, row.utf8, row.separator, &rule.kind, buffer, joined), out)
}

fn span_value<'a>(
    span: ColumnSpan,
    row: TextWindow,
    separator: CellSeparator,
    kind: &KeyType,
    buffer: &mut Vec<u8>,
    joined: &'a mut Vec<u8>,
) -> FieldValue<'a> {
    match span.join(row, separator, buffer, joined) {
        Some(text) => FieldValue::of_cell(text, kind),
        None => FieldValue::Missing,
    }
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
            TextOrder::Bytes if self.locale.is_none() => KeyLocation::Inside { skip: 0, trim: 1 },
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
        match (&self.order, &self.locale) {
            (TextOrder::Bytes, None) => {
                append_inside_keys(0, 1, data, ends, keys, key_ends);
                Ok(())
            }
            (TextOrder::Bytes, Some(locale)) => {
                append_line_keys(data, ends, keys, key_ends, |line, out| locale.encode(line, out));
                Ok(())
            }
            (TextOrder::Line, locale) => {
                self.append_row_keys(data, 0, ends, keys, key_ends, |row, out| {
                    match locale {
                        None => out.extend_from_slice(row.utf8.text()),
                        Some(locale) => locale.encode(row.utf8.text(), out),
                    }
                    Ok(())
                })
            }
            (TextOrder::Columns, None) => {
                let rule = KeyRule::default();
                let shortcut =
                    |cell: TextWindow, out: &mut _| rule.try_append_short_text(cell, out);
                self.append_row_keys(data, 0, ends, keys, key_ends, |row, out| {
                    let cells = CellScanner::new(row.utf8, row.separator);
                    append_all_cells(cells, shortcut, key::text::encode, buffer, out);
                    Ok(())
                })
            }
            (TextOrder::Columns, Some(locale)) => {
                let encode = |value: &[u8], out: &mut _| locale.encode(value, out);
                self.append_row_keys(data, 0, ends, keys, key_ends, |row, out| {
                    let cells = CellScanner::new(row.utf8, row.separator);
                    append_all_cells(cells, |_, _| false, encode, buffer, out);
                    Ok(())
                })
            }
            (TextOrder::Keys(list), _) => {
                let Some(integer_lines) = self.integer_lines else {
                    return self.append_listed_keys(list, data, 0, ends, keys, key_ends);
                };
                let other_lines =
                    |rows: Range<usize>, start: usize, keys: &mut Vec<u8>, key_ends: &mut [u32]| {
                        let first = rows.start;
                        self.append_listed_keys(list, data, start, &ends[rows], keys, key_ends)
                            .map_err(|bad| BadRecord { index: first + bad.index, ..bad })
                    };
                integer_lines.append_keys(data, ends, keys, key_ends, other_lines)
            }
        }
    }

    fn key_schema(&self) -> Option<KeySchema> {
        let field = |key: &TextKey| {
            let origin = match key.selector {
                FieldSelector::Column(_) | FieldSelector::Columns(_) => FieldOrigin::Cell,
                FieldSelector::Path(_) => FieldOrigin::Json,
                FieldSelector::Span(_) => FieldOrigin::Bytes,
            };
            SchemaField { rule: key.rule.clone(), origin }
        };
        Some(match &self.order {
            TextOrder::Bytes | TextOrder::Line => KeySchema::Whole(self.locale.clone()),
            TextOrder::Columns => KeySchema::Cells(self.locale.clone()),
            TextOrder::Keys(keys) => KeySchema::Fields(keys.iter().map(field).collect()),
        })
    }

    fn count_lines(&self, data: &[u8], records: usize) -> Option<u64> {
        let may_span_lines = self.framing.quoted_after.is_some();
        let lines = if may_span_lines { self.framing.count_lines(data) } else { records };
        Some(lines as u64)
    }

    fn missing_terminator(&self, rest: &[u8]) -> Result<Vec<u8>, RecordFault> {
        if self.framing.ends_inside_quotes(rest) {
            return Err(RecordFault::new(format!(
                "a quote in the record {} is never closed; {QUOTE_REMEDY}",
                self.excerpt(rest)
            )));
        }
        self.framing.missing_terminator(rest)
    }

    fn mark_keys(&self, record: &[u8]) -> MarkedRecord {
        let raw = &record[..self.framing.content_len(record)];
        let mut decoded = Vec::new();
        let text = self.framing.encoding.decode(raw, &mut decoded);
        let mut keys = Vec::new();
        match &self.order {
            TextOrder::Columns => keys = marks::cell_extents(text, self.separator),
            TextOrder::Keys(list) => {
                self.inspect(record, &mut DecodeBuffers::default(), |index, value| {
                    keys.push(marks::value_extent(text, self.separator, &list[index], value));
                });
            }
            _ => return MarkedRecord::whole(text.to_vec()),
        }
        MarkedRecord { text: text.to_vec(), keys }
    }

    fn oversized_fault(&self, start: &[u8], limit: usize) -> RecordFault {
        let remedy = match self.framing.ends_inside_quotes(start) {
            true => format!("a quote in it is still open: {QUOTE_REMEDY}"),
            false => "raise --memory, or set `format` if the file is not made of lines".into(),
        };
        RecordFault::new(format!(
            "the record {} is longer than the limit of {limit} bytes, an eighth of the memory \
             budget; {remedy}",
            self.excerpt(start)
        ))
    }
}
