//! Frames lines and keys them by a GNU ordering.

use super::GnuOrdering;
use super::number_lines::NumberLines;
use crate::error::RecordFault;
use crate::record::{KeyLocation, RecordCodec};
use crate::sys::scan;

pub struct GnuCodec {
    ordering: GnuOrdering,
    identity: String,
}

impl GnuCodec {
    pub fn new(ordering: GnuOrdering) -> Self {
        Self { identity: format!("gnu/1 {ordering}"), ordering }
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
        if self.ordering.keys.is_empty() && !self.ordering.reverse {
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
    ) -> Result<(), (usize, RecordFault)> {
        if let Some(numbers) = NumberLines::new(&self.ordering) {
            numbers.append_keys(data, ends, keys, key_ends);
            return Ok(());
        }
        let (mut start, mut scratch) = (0, Vec::new());
        for (&end, key_end) in ends.iter().zip(key_ends) {
            self.ordering.encode(&data[start..end as usize - 1], &mut scratch, keys);
            (start, *key_end) = (end as usize, keys.len() as u32);
        }
        Ok(())
    }

    fn count_lines(&self, _data: &[u8], records: usize) -> Option<u64> {
        Some(records as u64)
    }

    fn missing_terminator(&self, _rest: &[u8]) -> Result<Vec<u8>, RecordFault> {
        Ok(vec![self.ordering.line_end()])
    }

    fn oversized_fault(&self, start: &[u8], limit: usize) -> RecordFault {
        let shown = String::from_utf8_lossy(&start[..start.len().min(40)]);
        let other_end = match self.ordering.zero_terminated {
            true => ", or drop -z if lines end with a newline",
            false if start.contains(&0) => ", or add -z if lines end with a NUL",
            false => "",
        };
        RecordFault::new(format!(
            "the line that begins {shown:?} is longer than {limit} bytes, an eighth of the memory \
             budget; raise the budget{other_end}"
        ))
    }
}
