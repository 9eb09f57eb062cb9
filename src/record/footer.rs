//! Keeps the last rows of a file out of the sort.
//!
//! A stream does not announce its end, so any row could be one of the last. This codec therefore
//! never counts the last rows of a buffer as whole records. They stay pending until more arrives,
//! and those that are pending at the end of the file are the footer.
//!
//! The runs themselves are those of the codec within, and have its identity.

use std::sync::Arc;

use super::codec::{BadRecord, FileEnd, KeyLocation, MarkedRecord, RecordCodec, each_record};
use super::framing::TextFraming;
use super::key_schema::KeySchema;
use crate::error::RecordFault;

/// How far from a buffer's end the search for its last rows begins.
const FIRST_LOOK_BACK: usize = 4096;

/// The rows at the end of a file that stay there.
#[derive(Clone)]
pub struct FooterRows {
    /// At least 1. Blank rows at the very end stay too, and are not counted.
    pub count: usize,
    /// Frames the rows, of which one record may have several.
    pub rows: Arc<dyn RecordCodec>,
    /// Tells which rows are blank. `None` for binary records.
    pub text: Option<TextFraming>,
}

impl FooterRows {
    /// Where the footer would begin if the file ended after the last whole row of `data`. `None` if
    /// there are too few rows.
    fn start_in(&self, data: &[u8]) -> Option<usize> {
        let mut look_back = FIRST_LOOK_BACK;
        loop {
            let from = self.rows.whole_records_len(&data[..data.len().saturating_sub(look_back)]);
            let mut starts = Vec::new();
            let mut up_to_last_filled = 0;
            let mut offset = from;
            each_record(&*self.rows, &data[from..], |row| {
                starts.push(offset);
                offset += row.len();
                if !self.text.is_some_and(|text| text.is_blank(row)) {
                    up_to_last_filled = starts.len();
                }
                true
            });
            let start = up_to_last_filled.checked_sub(self.count).map(|index| starts[index]);
            if start.is_some() || from == 0 {
                return start;
            }
            look_back *= 8;
        }
    }
}

/// The codec of a file that has a footer.
pub struct FooterCodec {
    pub footer: FooterRows,
    /// Frames and keys what comes before the footer.
    pub records: Arc<dyn RecordCodec>,
}

impl RecordCodec for FooterCodec {
    fn identity(&self) -> &str {
        self.records.identity()
    }

    fn whole_records_len(&self, data: &[u8]) -> usize {
        self.records.whole_records_len(&data[..self.footer.start_in(data).unwrap_or(0)])
    }

    fn frame(&self, data: &[u8], ends: &mut [u32]) -> usize {
        self.records.frame(data, ends)
    }

    fn frame_complete(&self, data: &[u8], ends: &mut [u32]) -> usize {
        self.records.frame_complete(data, ends)
    }

    fn key_location(&self) -> KeyLocation {
        self.records.key_location()
    }

    fn append_keys(
        &self,
        data: &[u8],
        ends: &[u32],
        keys: &mut Vec<u8>,
        key_ends: &mut [u32],
    ) -> Result<(), BadRecord> {
        self.records.append_keys(data, ends, keys, key_ends)
    }

    fn key_schema(&self) -> Option<KeySchema> {
        self.records.key_schema()
    }

    fn count_lines(&self, data: &[u8], records: usize) -> Option<u64> {
        self.records.count_lines(data, records)
    }

    fn missing_terminator(&self, rest: &[u8]) -> Result<Vec<u8>, RecordFault> {
        self.records.missing_terminator(rest)
    }

    fn split_file_end(&self, rest: &[u8]) -> Result<FileEnd, RecordFault> {
        let rows = [rest, &self.footer.rows.split_file_end(rest)?.terminator].concat();
        let (records, footer) = rows.split_at(self.footer.start_in(&rows).unwrap_or(0));
        let mut end = self.records.split_file_end(records)?;
        end.footer.extend_from_slice(footer);
        Ok(end)
    }

    fn confirms_record_end(&self, following: &[u8]) -> bool {
        self.footer.start_in(following).is_some() && self.records.confirms_record_end(following)
    }

    fn mark_keys(&self, record: &[u8]) -> MarkedRecord {
        self.records.mark_keys(record)
    }

    fn oversized_fault(&self, start: &[u8], limit: usize) -> RecordFault {
        if self.records.whole_records_len(start) == 0 {
            return self.records.oversized_fault(start, limit);
        }
        RecordFault::new(format!(
            "the {} rows of the footer and one record are longer than the limit of {limit} bytes, \
             an eighth of the memory budget; check `footer`, or raise --memory",
            self.footer.count
        ))
    }
}
