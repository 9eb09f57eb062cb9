//! Walks records to sample them, and to distribute them over the parts that splitters define.
//!
//! Keys are made a small group at a time and not kept. So distributing takes the memory of the
//! records twice and two bytes for each record, however long the keys are.

use std::ops::Range;
use std::sync::Arc;

use super::batch::{BOUND_BYTES, BatchSize};
use super::splitters::{KeySample, Splitters};
use crate::error::RecordFault;
use crate::memory::{BufferPool, PooledBuffer};
use crate::record::{KeyLocation, RecordCodec};

/// The most parts. A record's part is kept in a `u16`, whose greatest value stands for no part.
pub const MAX_PARTS: usize = u16::MAX as usize;

/// Records are framed and keyed in groups that stay in the first-level cache between the two.
const GROUP_BYTES: usize = 16 << 10;
const GROUP_RECORDS: usize = 1024;

/// The offset of a record, and what is wrong with it.
pub type BadRecordAt = (usize, RecordFault);

/// Calls `visit` for each group of the whole records in `data`, with the group's offset and the
/// ends of its records, counted from that offset.
fn each_group<E>(
    codec: &dyn RecordCodec,
    data: &[u8],
    mut visit: impl FnMut(usize, &[u32]) -> Result<(), E>,
) -> Result<(), E> {
    let mut ends = [0; GROUP_RECORDS];
    let mut offset = 0;
    loop {
        let rest = &data[offset..];
        let mut count = codec.frame(&rest[..rest.len().min(GROUP_BYTES)], &mut ends);
        if count == 0 {
            // A record longer than a group, or one whose end no later record shows.
            count = codec.frame_complete(rest, &mut ends[..1]);
        }
        let Some(&group_bytes) = ends[..count].last() else { return Ok(()) };
        visit(offset, &ends[..count])?;
        offset += group_bytes as usize;
    }
}

/// The ranges of strings that lie end to end from `offset` on, and have these `ends` from there.
fn ranges(offset: usize, ends: &[u32]) -> impl Iterator<Item = Range<usize>> {
    ends.iter().scan(offset, move |start, &end| {
        let end = offset + end as usize;
        Some(std::mem::replace(start, end)..end)
    })
}

/// Calls `visit` with the range of each whole record in `data`.
pub fn each_record(codec: &dyn RecordCodec, data: &[u8], mut visit: impl FnMut(Range<usize>)) {
    let Ok(()) = each_group::<std::convert::Infallible>(codec, data, |offset, ends| {
        ranges(offset, ends).for_each(&mut visit);
        Ok(())
    });
}

/// Calls `visit` with the range and the key of each whole record in `data`.
pub fn each_key(
    codec: &dyn RecordCodec,
    data: &[u8],
    mut visit: impl FnMut(Range<usize>, &[u8]),
) -> Result<(), BadRecordAt> {
    if let KeyLocation::Inside { skip, trim } = codec.key_location() {
        each_record(codec, data, |record| {
            let key = &data[record.start + skip..record.end - trim];
            visit(record, key);
        });
        return Ok(());
    }
    let mut keys = Vec::new();
    let mut key_ends = [0; GROUP_RECORDS];
    each_group(codec, data, |offset, ends| {
        keys.clear();
        let key_ends = &mut key_ends[..ends.len()];
        let group = &data[offset..][..ends[ends.len() - 1] as usize];
        codec.append_keys(group, ends, &mut keys, key_ends).map_err(|bad| {
            let start_in_group = ends[..bad.index].last().map_or(0, |&end| end as usize);
            (offset + start_in_group, bad.fault)
        })?;
        for (record, key) in ranges(offset, ends).zip(ranges(0, key_ends)) {
            visit(record, &keys[key]);
        }
        Ok(())
    })
}

/// Passes the records of `data` through `sample`, and returns their number. `position` gives a
/// record's position in the input from its offset in `data`. Only the records that are drawn are
/// keyed. A bad one is passed over, and is reported when the records are distributed.
pub fn sample_records(
    codec: &dyn RecordCodec,
    data: &[u8],
    position: impl Fn(usize) -> u64,
    sample: &mut KeySample,
) -> u64 {
    let mut key = Vec::new();
    let mut count = 0;
    each_record(codec, data, |record| {
        count += 1;
        let Some(weight) = sample.pass(record.len()) else { return };
        key.clear();
        let ends = [record.len() as u32];
        if codec.append_keys(&data[record.clone()], &ends, &mut key, &mut [0]).is_ok() {
            sample.add(&key, position(record.start), weight);
        }
    });
    count
}

/// The order of the records within each part, compared with the order that they came in.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum PartOrder {
    #[cfg_attr(not(feature = "cluster"), allow(dead_code))]
    Same,
    Reversed,
}

/// Records, grouped by part.
pub struct PartitionedRecords {
    bytes: PooledBuffer,
    /// Where each part begins, and where the last ends.
    bounds: Vec<usize>,
    sizes: Vec<BatchSize>,
    #[cfg_attr(not(feature = "cluster"), allow(dead_code))]
    records_read: usize,
}

impl PartitionedRecords {
    /// Distributes the whole records of `data`, by a counting sort. `position` gives a record's
    /// position in the input from its offset in `data`.
    pub fn new(
        codec: &dyn RecordCodec,
        data: &[u8],
        position: impl Fn(usize) -> u64,
        splitters: &Splitters,
        order: PartOrder,
        pool: &Arc<BufferPool>,
    ) -> Result<Self, BadRecordAt> {
        // The first pass finds the part of each record, and the size of each part.
        let mut sizes = vec![BatchSize::default(); splitters.parts()];
        let keys_are_derived = codec.key_location() == KeyLocation::Derived;
        let mut record_parts = pool.buffer(data.len() / 16);
        let mut count = 0;
        each_key(codec, data, |record, key| {
            let part = splitters.part(key, position(record.start));
            if let Some(part) = part {
                let key_bytes = if keys_are_derived { key.len() + BOUND_BYTES } else { 0 };
                sizes[part] =
                    sizes[part] + BatchSize { bytes: record.len(), records: 1, key_bytes };
            }
            record_parts.reserve(2 * count + 2, 2 * count);
            record_parts.words_mut()[count] = part.unwrap_or(MAX_PARTS) as u16;
            count += 1;
        })?;
        let mut bounds = vec![0];
        for (part, size) in sizes.iter().enumerate() {
            bounds.push(bounds[part] + size.bytes);
        }

        // The second pass fills each part from its start or, to reverse it, from its end.
        let mut cursors = match order {
            PartOrder::Same => bounds[..splitters.parts()].to_vec(),
            PartOrder::Reversed => bounds[1..].to_vec(),
        };
        let mut bytes = pool.buffer(data.len());
        let out = &mut bytes[..];
        let mut record_parts = record_parts.words::<u16>().iter();
        each_record(codec, data, |record| {
            let cursor = record_parts.next().and_then(|&part| cursors.get_mut(usize::from(part)));
            let Some(cursor) = cursor else { return };
            let start = match order {
                PartOrder::Same => std::mem::replace(cursor, *cursor + record.len()),
                PartOrder::Reversed => {
                    *cursor -= record.len();
                    *cursor
                }
            };
            out[start..][..record.len()].copy_from_slice(&data[record]);
        });
        Ok(Self { bytes, bounds, sizes, records_read: count })
    }

    /// The size of one of the splitters' parts.
    pub fn size_of(&self, part: usize) -> BatchSize {
        self.sizes[part]
    }

    /// The number of records that were read, with the duplicates that have no part.
    #[cfg(feature = "cluster")]
    pub fn records_read(&self) -> usize {
        self.records_read
    }

    /// The records of a part. A part that the splitters do not have is empty.
    pub fn part(&self, part: usize) -> &[u8] {
        self.bounds.get(part..part + 2).map_or(&[], |bounds| &self.bytes[bounds[0]..bounds[1]])
    }
}

/// Copies the whole records of `data` to `out`, last first.
pub fn reverse(codec: &dyn RecordCodec, data: &[u8], out: &mut [u8]) {
    each_record(codec, data, |record| {
        out[data.len() - record.end..][..record.len()].copy_from_slice(&data[record]);
    });
}
