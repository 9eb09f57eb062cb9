//! The codec that frames records by a grouping, and lets another codec make their keys.
//!
//! A comment gets the empty key. The sort is stable, so comments come out before all records and in
//! input order, and they spill and are stored like any record. To keep the empty key for comments
//! alone, a record's key that is empty or begins with a 0 gets a 0 in front.

use std::sync::Arc;

use crate::error::RecordFault;
use crate::record::codec::{BadRecord, FileEnd, KeyLocation, MarkedRecord, RecordCodec};
use crate::record::framing::TextFraming;
use crate::record::key_schema::KeySchema;
use crate::record::wording::quoted;

/// How much of a record that is too long is decoded to show it.
const SHOWN_BYTES: usize = 512;

/// Cuts text into records. Each method that [`RecordCodec`] has too means the same there.
pub trait RecordGrouping: Send + Sync {
    /// Names all that decides where records end.
    fn identity(&self) -> String;

    /// Gives `visit` the end of each record, for as long as it returns true. If `is_complete`,
    /// `data` is known to end where a record does.
    fn each_end(&self, data: &[u8], is_complete: bool, visit: &mut dyn FnMut(usize) -> bool);

    fn whole_records_len(&self, data: &[u8]) -> usize {
        last_end(self, data)
    }

    fn split_file_end(&self, rest: &[u8]) -> Result<FileEnd, RecordFault>;

    /// Whether only what follows a record shows its end.
    fn needs_lookahead(&self) -> bool {
        false
    }

    fn confirms_record_end(&self, _following: &[u8]) -> bool {
        true
    }

    fn trailing_separator_len(&self, _records: &[u8]) -> usize {
        0
    }

    /// The start of `record` that holds its keys, with one more character in the place of a line
    /// end. `None` for a comment.
    fn key_row<'a>(&self, record: &'a [u8]) -> Option<&'a [u8]>;

    /// Whether [`key_row`](Self::key_row) is always the whole record.
    fn keys_whole_records(&self) -> bool;

    /// Whether some records may be comments.
    fn has_comments(&self) -> bool {
        false
    }

    /// What to check if a record is too long.
    fn oversized_remedy(&self) -> &'static str;
}

/// The end of the last whole record of `data`, found by framing all of them.
pub(super) fn last_end(grouping: &(impl RecordGrouping + ?Sized), data: &[u8]) -> usize {
    let mut last = 0;
    grouping.each_end(data, false, &mut |end| {
        last = end;
        true
    });
    last
}

/// Frames records by a grouping, and keys them by another codec.
pub struct GroupedCodec {
    identity: String,
    grouping: Arc<dyn RecordGrouping>,
    /// The file's encoding and line ends.
    text: TextFraming,
    key_codec: Arc<dyn RecordCodec>,
    /// The key codec reads UTF-8 only, so each row is decoded for it.
    decodes_rows: bool,
}

impl GroupedCodec {
    /// A codec whose `key_codec` reads rows in the file's own encoding.
    pub fn new(
        grouping: Arc<dyn RecordGrouping>,
        text: TextFraming,
        key_codec: Arc<dyn RecordCodec>,
    ) -> Self {
        let encoding = text.encoding.name();
        let identity = format!("{} {encoding} of {}", grouping.identity(), key_codec.identity());
        Self { identity, grouping, text, key_codec, decodes_rows: false }
    }

    /// This codec for a key codec that reads UTF-8, whatever the file's encoding.
    pub fn with_decoded_rows(self) -> Self {
        Self { identity: format!("decoded {}", self.identity), decodes_rows: true, ..self }
    }

    fn frame_records(&self, data: &[u8], is_complete: bool, ends: &mut [u32]) -> usize {
        let mut count = 0;
        if !ends.is_empty() {
            self.grouping.each_end(data, is_complete, &mut |end| {
                ends[count] = end as u32;
                count += 1;
                count < ends.len()
            });
        }
        count
    }

    /// Whether the key codec can read these records where they are.
    fn are_own_key_rows(&self, data: &[u8], ends: &[u32]) -> bool {
        let is_own_key_row =
            |record: &[u8]| self.grouping.key_row(record).map(<[u8]>::len) == Some(record.len());
        !self.decodes_rows
            && (self.grouping.keys_whole_records() || pieces(data, 0, ends).all(is_own_key_row))
    }

    /// Copies the key rows together, since a codec takes only rows that are adjacent.
    fn gather_key_rows(&self, data: &[u8], ends: &[u32]) -> KeyRows {
        let mut rows = KeyRows {
            bytes: Vec::with_capacity(ends.last().map_or(0, |&end| end as usize).min(1 << 16)),
            ends: Vec::with_capacity(ends.len()),
            records: Vec::with_capacity(ends.len()),
        };
        let mut buffer = Vec::new();
        for (index, record) in pieces(data, 0, ends).enumerate() {
            let Some(row) = self.grouping.key_row(record) else { continue };
            if self.decodes_rows {
                let content = &row[..self.text.content_len(row)];
                rows.bytes.extend_from_slice(self.text.encoding.decode(content, &mut buffer));
                rows.bytes.push(b'\n');
            } else {
                rows.bytes.extend_from_slice(row);
            }
            rows.ends.push(rows.bytes.len() as u32);
            rows.records.push(index);
        }
        rows
    }

    fn append_gathered_keys(
        &self,
        rows: &KeyRows,
        keys: &mut Vec<u8>,
        key_ends: &mut [u32],
    ) -> Result<(), BadRecord> {
        let keys_start = keys.len();
        let mut row_key_ends = vec![0; rows.ends.len()];
        self.key_codec
            .append_keys(&rows.bytes, &rows.ends, keys, &mut row_key_ends)
            .map_err(|bad| BadRecord { index: rows.records[bad.index], ..bad })?;
        if self.grouping.has_comments() {
            reserve_empty_key(keys, keys_start, &mut row_key_ends);
        }
        // A record that has no row is a comment, and its key ends where the one before does.
        let mut keyed = rows.records.iter().zip(row_key_ends).peekable();
        let mut end = keys_start as u32;
        for (index, key_end) in key_ends.iter_mut().enumerate() {
            if let Some((_, own_end)) = keyed.next_if(|&(&record, _)| record == index) {
                end = own_end;
            }
            *key_end = end;
        }
        Ok(())
    }
}

/// The key rows of a group of records, end to end.
struct KeyRows {
    bytes: Vec<u8>,
    ends: Vec<u32>,
    /// For each row, the index of its record.
    records: Vec<usize>,
}

/// The parts of `bytes` from `start` to each of `ends` in turn.
fn pieces<'a>(
    bytes: &'a [u8],
    mut start: usize,
    ends: &'a [u32],
) -> impl Iterator<Item = &'a [u8]> {
    ends.iter().map(move |&end| &bytes[std::mem::replace(&mut start, end as usize)..end as usize])
}

/// Puts a 0 before each key from `start` on that is empty or begins with a 0. That keeps the order.
fn reserve_empty_key(keys: &mut Vec<u8>, start: usize, key_ends: &mut [u32]) {
    let needs_zero = |key: &[u8]| matches!(key, [] | [0, ..]);
    if !pieces(keys, start, key_ends).any(needs_zero) {
        return;
    }
    let original = keys.split_off(start);
    let mut from = 0;
    for key_end in key_ends {
        let key = &original[from..*key_end as usize - start];
        from += key.len();
        if needs_zero(key) {
            keys.push(0);
        }
        keys.extend_from_slice(key);
        *key_end = keys.len() as u32;
    }
}

impl RecordCodec for GroupedCodec {
    fn identity(&self) -> &str {
        &self.identity
    }

    fn whole_records_len(&self, data: &[u8]) -> usize {
        self.grouping.whole_records_len(data)
    }

    fn frame(&self, data: &[u8], ends: &mut [u32]) -> usize {
        self.frame_records(data, false, ends)
    }

    fn frame_complete(&self, data: &[u8], ends: &mut [u32]) -> usize {
        self.frame_records(data, true, ends)
    }

    fn key_location(&self) -> KeyLocation {
        if self.grouping.keys_whole_records() && !self.decodes_rows {
            self.key_codec.key_location()
        } else {
            KeyLocation::Derived
        }
    }

    fn append_keys(
        &self,
        data: &[u8],
        ends: &[u32],
        keys: &mut Vec<u8>,
        key_ends: &mut [u32],
    ) -> Result<(), BadRecord> {
        if !self.are_own_key_rows(data, ends) {
            return self.append_gathered_keys(&self.gather_key_rows(data, ends), keys, key_ends);
        }
        let keys_start = keys.len();
        self.key_codec.append_keys(data, ends, keys, key_ends)?;
        if self.grouping.has_comments() {
            reserve_empty_key(keys, keys_start, key_ends);
        }
        Ok(())
    }

    fn key_schema(&self) -> Option<KeySchema> {
        let schema = self.key_codec.key_schema()?;
        Some(match self.grouping.has_comments() {
            true => KeySchema::BelowComments(schema.into()),
            false => schema,
        })
    }

    fn count_lines(&self, data: &[u8], _records: usize) -> Option<u64> {
        Some(self.text.count_lines(data) as u64)
    }

    fn missing_terminator(&self, rest: &[u8]) -> Result<Vec<u8>, RecordFault> {
        Ok(self.grouping.split_file_end(rest)?.terminator)
    }

    fn split_file_end(&self, rest: &[u8]) -> Result<FileEnd, RecordFault> {
        self.grouping.split_file_end(rest)
    }

    fn confirms_record_end(&self, following: &[u8]) -> bool {
        self.grouping.confirms_record_end(following)
    }

    fn trailing_separator_len(&self, records: &[u8]) -> usize {
        self.grouping.trailing_separator_len(records)
    }

    fn mark_keys(&self, record: &[u8]) -> MarkedRecord {
        let decoded = self.text.encoding.decode(record, &mut Vec::new()).to_vec();
        let text = decoded.trim_ascii_end().to_vec();
        // The key row is the start of the record, so offsets in it are offsets in the record.
        let row = self.gather_key_rows(record, &[record.len() as u32]).bytes;
        let mut keys =
            if row.is_empty() { Vec::new() } else { self.key_codec.mark_keys(&row).keys };
        for key in &mut keys {
            *key = key.start.min(text.len())..key.end.min(text.len());
        }
        MarkedRecord { text, keys }
    }

    fn oversized_fault(&self, start: &[u8], limit: usize) -> RecordFault {
        let mut buffer = Vec::new();
        let shown = self.text.encoding.decode(&start[..start.len().min(SHOWN_BYTES)], &mut buffer);
        RecordFault::new(format!(
            "the record {} is longer than the limit of {limit} bytes, an eighth of the memory \
             budget; {}, or raise --memory",
            quoted(shown),
            self.grouping.oversized_remedy()
        ))
    }
}
