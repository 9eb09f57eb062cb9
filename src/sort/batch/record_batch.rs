//! A batch of records with their keys, and how one is parsed from bytes.

use std::ops::Range;
use std::sync::Arc;

use super::packed::{BoundsBuilder, PackedStrings};
use super::size::{BOUND_BYTES, BatchSize};
use super::slice::RecordSlice;
use crate::error::RecordFault;
use crate::memory::{BufferPool, PooledBuffer};
use crate::record::{BadRecord, KeyLocation, RecordCodec};

/// Records are framed and keyed in steps, small enough to stay in the first-level cache between
/// the two.
const STEP_BYTES: usize = 16 << 10;
const STEP_RECORDS: usize = 2048;

const KEYS_TOO_LONG: &str = "the keys of this record pass the limit of a third of the memory \
                             budget, or of 2G; use fewer or shorter keys, or give more memory";

/// The keys of a batch.
pub enum BatchKeys {
    /// Each key is its record, less `skip` bytes in front and `trim` behind.
    Inside { skip: usize, trim: usize },
    /// The keys are strings of their own.
    Derived(PackedStrings),
}

/// Records and their keys.
pub struct RecordBatch {
    /// The records.
    pub records: PackedStrings,
    /// The key of each.
    pub keys: BatchKeys,
    /// The number of records.
    pub count: usize,
    /// Whether each record has a header with its [count](crate::sort::counted).
    pub has_counts: bool,
}

impl RecordBatch {
    /// Frames and keys the whole records in `range` of `data`, which come to about `expected`.
    ///
    /// Stops early once the size so far is `enough`, or before a bad record, whose fault is
    /// returned too. Where the keys lie inside the records, `framed` sees all the records so far
    /// after each step, while the latest are still in the cache.
    pub fn parse(
        codec: &dyn RecordCodec,
        pool: &Arc<BufferPool>,
        data: Arc<PooledBuffer>,
        range: Range<usize>,
        expected: BatchSize,
        enough: impl Fn(BatchSize) -> bool,
        mut framed: impl FnMut(RecordSlice),
    ) -> (Self, Option<RecordFault>) {
        let mut bounds = BoundsBuilder::new(range.start, expected.records, pool);
        let mut keys = KeysBuilder::new(codec, expected, pool);
        let mut step_ends = [0; STEP_RECORDS];
        let mut size = BatchSize::default();
        let mut fault = None;
        while fault.is_none() && (size.records == 0 || !enough(size)) {
            let rest = &data[bounds.end()..range.end];
            let mut ends = frame_step(codec, rest, &mut step_ends);
            if ends.is_empty() {
                break;
            }
            if let KeysBuilder::Derived(keys) = &mut keys {
                if let Err(bad) = keys.append(codec, rest, ends, pool.key_limit()) {
                    ends = &ends[..bad.index];
                    fault = Some(bad.fault);
                }
                size.key_bytes = keys.bounds.end() + BOUND_BYTES * (size.records + ends.len());
            }
            bounds.extend(ends);
            size.records += ends.len();
            size.bytes = bounds.end() - range.start;
            if let KeysBuilder::Inside { skip, trim } = keys {
                framed(RecordSlice::with_keys_inside(&data, bounds.bounds(), None, skip, trim));
            }
        }
        let batch = Self {
            records: bounds.finish(data),
            keys: keys.finish(),
            count: size.records,
            has_counts: codec.has_counts(),
        };
        (batch, fault)
    }

    /// All the records.
    pub fn records(&self) -> RecordSlice<'_> {
        self.slice(0..self.count)
    }

    /// The records in `range`.
    pub fn slice(&self, range: Range<usize>) -> RecordSlice<'_> {
        let records = &self.records;
        match &self.keys {
            BatchKeys::Derived(keys) => RecordSlice::with_derived_keys(records, keys, range),
            &BatchKeys::Inside { skip, trim } => {
                let bounds = &records.bounds.words()[range.start..=range.end];
                RecordSlice::with_keys_inside(&records.bytes, bounds, records.width, skip, trim)
            }
        }
    }

    /// The size of the records in `range`.
    pub fn size_of(&self, range: Range<usize>) -> BatchSize {
        let records = range.len();
        let key_bytes = match &self.keys {
            BatchKeys::Inside { .. } => 0,
            BatchKeys::Derived(keys) => keys.length_of(range.clone()) + BOUND_BYTES * records,
        };
        BatchSize { bytes: self.records.length_of(range), records, key_bytes }
    }

    /// The memory of all its buffers.
    pub fn memory(&self) -> usize {
        match &self.keys {
            BatchKeys::Inside { .. } => self.records.memory(),
            BatchKeys::Derived(keys) => self.records.memory() + keys.memory(),
        }
    }
}

/// The ends of the next step's records in `data`: a few kilobytes of them, or else one record
/// that is long or the last.
fn frame_step<'a>(codec: &dyn RecordCodec, data: &[u8], ends: &'a mut [u32]) -> &'a [u32] {
    let count = match codec.frame(&data[..data.len().min(STEP_BYTES)], ends) {
        0 => codec.frame_complete(data, &mut ends[..1]),
        count => count,
    };
    &ends[..count]
}

/// The keys of a batch that is being parsed.
enum KeysBuilder {
    Inside { skip: usize, trim: usize },
    Derived(Box<DerivedKeysBuilder>),
}

impl KeysBuilder {
    fn new(codec: &dyn RecordCodec, expected: BatchSize, pool: &Arc<BufferPool>) -> Self {
        match codec.key_location() {
            KeyLocation::Inside { skip, trim } => Self::Inside { skip, trim },
            KeyLocation::Derived => Self::Derived(Box::new(DerivedKeysBuilder {
                bytes: pool
                    .buffer(expected.key_bytes.saturating_sub(BOUND_BYTES * expected.records)),
                bounds: BoundsBuilder::new(0, expected.records, pool),
                step_keys: Vec::new(),
                step_ends: [0; STEP_RECORDS],
            })),
        }
    }

    fn finish(self) -> BatchKeys {
        match self {
            Self::Inside { skip, trim } => BatchKeys::Inside { skip, trim },
            Self::Derived(keys) => BatchKeys::Derived(keys.bounds.finish(keys.bytes.into())),
        }
    }
}

/// Collects derived keys, a step at a time.
struct DerivedKeysBuilder {
    bytes: PooledBuffer,
    bounds: BoundsBuilder,
    step_keys: Vec<u8>,
    step_ends: [u32; STEP_RECORDS],
}

impl DerivedKeysBuilder {
    /// Adds the keys of the records in `data` that have these `ends`, up to the first bad one.
    fn append(
        &mut self,
        codec: &dyn RecordCodec,
        data: &[u8],
        ends: &[u32],
        key_limit: usize,
    ) -> Result<(), BadRecord> {
        let records = &data[..ends[ends.len() - 1] as usize];
        let key_ends = &mut self.step_ends[..ends.len()];
        self.step_keys.clear();
        let outcome = codec.append_keys(records, ends, &mut self.step_keys, key_ends);

        let start = self.bounds.end();
        let overflows_bounds = start + self.step_keys.len() > u32::MAX as usize;
        if self.step_keys.len() > key_limit || overflows_bounds {
            return Err(BadRecord { index: 0, fault: RecordFault::new(KEYS_TOO_LONG) });
        }
        let good = outcome.as_ref().map_or_else(|bad| bad.index, |()| ends.len());
        let key_ends = &key_ends[..good];
        let length = key_ends.last().map_or(0, |&end| end as usize);
        self.bytes.reserve(start + length, start);
        self.bytes[start..][..length].copy_from_slice(&self.step_keys[..length]);
        self.bounds.extend(key_ends);
        outcome
    }
}
