//! Records that stand for several of their key group, in the runs of a sort that counts.
//!
//! A *counted* record has a header before it: its own length in 4 bytes and its count in 8, both
//! little-endian. In one run, either all records are counted or none is, and one merge takes runs
//! of both kinds. So a segment with few equal keys pays nothing for headers, and the runs that store
//! an input, which must keep every record, serve a count as they are.

use std::ops::Deref;

use crate::error::RecordFault;
use crate::record::{BadRecord, KeyLocation, RecordCodec};

const LENGTH_BYTES: usize = size_of::<u32>();

/// The bytes before each counted record.
pub const COUNT_HEADER_BYTES: usize = LENGTH_BYTES + size_of::<u64>();

/// A record, and the number of records that it stands for.
#[derive(Clone, Copy)]
pub struct CountedRecord<'a> {
    pub record: &'a [u8],
    pub count: u64,
}

impl<'a> CountedRecord<'a> {
    /// Reads one record of a run that `has_counts`, or that has none.
    #[inline(always)]
    pub fn read(bytes: &'a [u8], has_counts: bool) -> Self {
        if !has_counts {
            return Self { record: bytes, count: 1 };
        }
        let (header, record) = bytes.split_at(COUNT_HEADER_BYTES);
        let count = header.last_chunk().expect("a header ends with the count");
        Self { record, count: u64::from_le_bytes(*count) }
    }

    /// Writes the header and the record to the front of `out`, and returns their length.
    #[inline]
    pub fn write(self, out: &mut [u8]) -> usize {
        let length = COUNT_HEADER_BYTES + self.record.len();
        out[..LENGTH_BYTES].copy_from_slice(&(self.record.len() as u32).to_le_bytes());
        out[LENGTH_BYTES..COUNT_HEADER_BYTES].copy_from_slice(&self.count.to_le_bytes());
        out[COUNT_HEADER_BYTES..length].copy_from_slice(self.record);
        length
    }
}

/// The offset just past each whole counted record of `data`.
fn record_ends(data: &[u8]) -> impl Iterator<Item = usize> {
    let mut end = 0;
    std::iter::from_fn(move || {
        let length = u32::from_le_bytes(*data.get(end..)?.first_chunk()?);
        end += COUNT_HEADER_BYTES + length as usize;
        (end <= data.len()).then_some(end)
    })
}

/// The whole counted records of `data`, end to end and without their headers.
pub fn without_counts(data: &[u8]) -> Vec<u8> {
    let mut records = Vec::with_capacity(data.len());
    let mut start = 0;
    for end in record_ends(data) {
        records.extend_from_slice(&data[start + COUNT_HEADER_BYTES..end]);
        start = end;
    }
    records
}

/// Frames counted records, and keys them by the codec of the records within.
pub struct CountedCodec<C>(pub C);

impl<C> RecordCodec for CountedCodec<C>
where
    C: Deref + Send + Sync,
    C::Target: RecordCodec,
{
    /// The order is the same, and a run's index tells whether the run has counts.
    fn identity(&self) -> &str {
        self.0.identity()
    }

    fn has_counts(&self) -> bool {
        true
    }

    fn whole_records_len(&self, data: &[u8]) -> usize {
        record_ends(data).last().unwrap_or(0)
    }

    fn frame(&self, data: &[u8], ends: &mut [u32]) -> usize {
        ends.iter_mut().zip(record_ends(data)).map(|(slot, end)| *slot = end as u32).count()
    }

    fn key_location(&self) -> KeyLocation {
        match self.0.key_location() {
            KeyLocation::Inside { skip, trim } => {
                KeyLocation::Inside { skip: COUNT_HEADER_BYTES + skip, trim }
            }
            KeyLocation::Derived => KeyLocation::Derived,
        }
    }

    fn append_keys(
        &self,
        data: &[u8],
        ends: &[u32],
        keys: &mut Vec<u8>,
        key_ends: &mut [u32],
    ) -> Result<(), BadRecord> {
        let records = without_counts(&data[..ends.last().map_or(0, |&end| end as usize)]);
        let bare_end = |(end, headers): (&u32, u32)| end - headers * COUNT_HEADER_BYTES as u32;
        let bare_ends = Vec::from_iter(ends.iter().zip(1..).map(bare_end));
        self.0.append_keys(&records, &bare_ends, keys, key_ends)
    }

    fn count_lines(&self, _data: &[u8], _records: usize) -> Option<u64> {
        None
    }

    fn missing_terminator(&self, _rest: &[u8]) -> Result<Vec<u8>, RecordFault> {
        Err(RecordFault::new("a run ends within a counted record"))
    }

    fn oversized_fault(&self, start: &[u8], limit: usize) -> RecordFault {
        self.0.oversized_fault(start.get(COUNT_HEADER_BYTES..).unwrap_or_default(), limit)
    }
}
