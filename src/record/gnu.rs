//! The codec of lines under GNU sort's options. Nothing about the text is decoded or guessed.

use std::sync::Arc;

use super::codec::{BadRecord, KeyLocation, MarkedRecord, RecordCodec};
use super::key_schema::KeySchema;
use crate::error::RecordFault;
use crate::key::gnu::{self, GnuOrdering};
use crate::sys::scan;

/// Frames lines, and keys them by a [`GnuOrdering`].
pub struct GnuCodec {
    ordering: GnuOrdering,
    identity: String,
}

impl GnuCodec {
    /// The codec that gives lines this `ordering`.
    pub fn shared(ordering: &GnuOrdering) -> Arc<dyn RecordCodec> {
        Arc::new(Self { identity: format!("gnu/1 {ordering}"), ordering: ordering.clone() })
    }
}

impl RecordCodec for GnuCodec {
    fn identity(&self) -> &str {
        &self.identity
    }

    fn whole_records_len(&self, data: &[u8]) -> usize {
        memchr::memrchr(self.ordering.line_end(), data).map_or(0, |last| last + 1)
    }

    fn frame(&self, data: &[u8], ends: &mut [u32]) -> usize {
        scan::find_line_ends(self.ordering.line_end(), data, ends)
    }

    fn key_location(&self) -> KeyLocation {
        if self.ordering.is_byte_order() {
            KeyLocation::Inside { skip: 0, trim: 1 }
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
        gnu::append_keys(&self.ordering, data, ends, keys, key_ends);
        Ok(())
    }

    fn key_schema(&self) -> Option<KeySchema> {
        Some(KeySchema::Gnu(self.ordering.clone()))
    }

    fn count_lines(&self, _data: &[u8], records: usize) -> Option<u64> {
        Some(records as u64)
    }

    fn missing_terminator(&self, _rest: &[u8]) -> Result<Vec<u8>, RecordFault> {
        Ok(vec![self.ordering.line_end()])
    }

    fn mark_keys(&self, record: &[u8]) -> MarkedRecord {
        let line = &record[..record.len() - 1];
        MarkedRecord { text: line.to_vec(), keys: gnu::key_extents(&self.ordering, line) }
    }

    fn oversized_fault(&self, start: &[u8], limit: usize) -> RecordFault {
        let shown = String::from_utf8_lossy(&start[..start.len().min(40)]);
        let other_remedy = match self.ordering.zero_terminated {
            true => ", or drop -z if lines end with a newline",
            false if start.contains(&0) => ", or add -z if lines end with a NUL",
            false => "",
        };
        RecordFault::new(format!(
            "the line that begins {shown:?} is longer than {limit} bytes, an eighth of the memory \
             budget; raise the budget{other_remedy}"
        ))
    }
}
