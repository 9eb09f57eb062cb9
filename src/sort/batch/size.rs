//! How much some records hold: the three numbers from which all memory is planned.

use std::ops::Add;

use crate::record::{KeyLocation, RecordCodec};

/// The bytes of a bound, which is the offset of a record or of a key in its buffer.
pub const BOUND_BYTES: usize = size_of::<u32>();

/// A sample takes at most so many bytes and so many records.
const SAMPLE_BYTES: usize = 16 << 10;
const SAMPLE_RECORDS: usize = 256;

/// How much a batch, or a part of one, holds.
#[derive(Clone, Copy, Debug, Default)]
pub struct BatchSize {
    /// The bytes of the records.
    pub bytes: usize,
    /// The number of records.
    pub records: usize,
    /// The bytes of derived keys and of their bounds; 0 if the keys lie inside the records.
    pub key_bytes: usize,
}

impl BatchSize {
    /// The size of the first few whole records of `data`.
    pub fn sample(codec: &dyn RecordCodec, data: &[u8]) -> Self {
        let mut ends = [0; SAMPLE_RECORDS];
        let records = codec.frame(&data[..data.len().min(SAMPLE_BYTES)], &mut ends);
        let ends = &ends[..records];
        let mut key_bytes = 0;
        if codec.key_location() == KeyLocation::Derived {
            let mut keys = Vec::new();
            let mut key_ends = [0; SAMPLE_RECORDS];
            // A bad record only makes the estimate low. The sort reports it.
            let _ = codec.append_keys(data, ends, &mut keys, &mut key_ends[..records]);
            key_bytes = keys.len() + BOUND_BYTES * records;
        }
        Self { bytes: ends.last().map_or(0, |&end| end as usize), records, key_bytes }
    }

    /// The size of `bytes` of records like these.
    pub fn scaled(self, bytes: usize) -> Self {
        let scale = |amount: usize| (amount as f64 * bytes as f64 / self.bytes.max(1) as f64) as _;
        Self { bytes, records: scale(self.records), key_bytes: scale(self.key_bytes) }
    }

    /// The bytes that the records take in memory, with their bounds and keys.
    pub fn footprint(self) -> usize {
        self.bytes + BOUND_BYTES * self.records + self.key_bytes
    }
}

impl Add for BatchSize {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self {
            bytes: self.bytes + other.bytes,
            records: self.records + other.records,
            key_bytes: self.key_bytes + other.key_bytes,
        }
    }
}
