//! Walks records to sample them, and to deal them to the parts that splitters define.
//!
//! Keys are made a small group at a time and not kept, so the memory is that of the records twice
//! and two bytes for each, however long the keys are.

use std::ops::Range;
use std::sync::Arc;

use super::splitters::{KeySample, Splitters};
use crate::error::RecordFault;
use crate::memory::{BufferPool, PooledBuffer};
use crate::record::{KeyLocation, RecordCodec};

/// The most parts. The one number that is left stands for no part.
pub const MAX_PARTS: usize = u16::MAX as usize;

const GROUP_BYTES: usize = 16 << 10;
const GROUP_RECORDS: usize = 1024;

/// The offset of a record, and what is wrong with it.
pub type BadRecordAt = (usize, RecordFault);

/// Calls `each` with groups of the whole records in `data`: their offset, and their ends from there.
fn each_group<E>(
    codec: &dyn RecordCodec,
    data: &[u8],
    mut each: impl FnMut(usize, &[u32]) -> Result<(), E>,
) -> Result<(), E> {
    let (mut ends, mut at) = ([0; GROUP_RECORDS], 0);
    loop {
        let count = match codec.frame(&data[at..data.len().min(at + GROUP_BYTES)], &mut ends) {
            0 => codec.frame(&data[at..], &mut ends[..1]),
            count => count,
        };
        let Some(&end) = ends[..count].last() else { return Ok(()) };
        each(at, &ends[..count])?;
        at += end as usize;
    }
}

fn ranges(start: usize, ends: &[u32]) -> impl Iterator<Item = Range<usize>> {
    ends.iter().scan(start, move |next, &end| {
        let end = start + end as usize;
        Some(std::mem::replace(next, end)..end)
    })
}

/// Calls `each` with the place of every whole record in `data`.
pub fn each_record(codec: &dyn RecordCodec, data: &[u8], mut each: impl FnMut(Range<usize>)) {
    let Ok(()) = each_group::<std::convert::Infallible>(codec, data, |at, ends| {
        ranges(at, ends).for_each(&mut each);
        Ok(())
    });
}

/// Calls `each` with the place and the key of every whole record in `data`.
pub fn each_key(
    codec: &dyn RecordCodec,
    data: &[u8],
    mut each: impl FnMut(Range<usize>, &[u8]),
) -> Result<(), BadRecordAt> {
    if let KeyLocation::Inside { skip, trim } = codec.key_location() {
        each_record(codec, data, |at| each(at.clone(), &data[at.start + skip..at.end - trim]));
        return Ok(());
    }
    let (mut keys, mut key_ends) = (Vec::new(), [0; GROUP_RECORDS]);
    each_group(codec, data, |at, ends| {
        keys.clear();
        let key_ends = &mut key_ends[..ends.len()];
        let group = &data[at..][..ends[ends.len() - 1] as usize];
        codec.append_keys(group, ends, &mut keys, key_ends).map_err(|bad| {
            (at + ends[..bad.index].last().map_or(0, |&end| end as usize), bad.fault)
        })?;
        ranges(at, ends).zip(ranges(0, key_ends)).for_each(|(at, key)| each(at, &keys[key]));
        Ok(())
    })
}

/// Passes the records of `data` through `sample`, and returns their number. `position` tells it
/// from a record's offset. Only those that are drawn are keyed, and bad ones are passed over.
pub fn sample_records(
    codec: &dyn RecordCodec,
    data: &[u8],
    position: impl Fn(usize) -> u64,
    sample: &mut KeySample,
) -> u64 {
    let (mut key, mut records) = (Vec::new(), 0);
    each_record(codec, data, |at| {
        records += 1;
        let Some(weight) = sample.pass(at.len()) else { return };
        key.clear();
        if codec.append_keys(&data[at.clone()], &[at.len() as u32], &mut key, &mut [0]).is_ok() {
            sample.add(&key, position(at.start), weight);
        }
    });
    records
}

/// The order of the records within each part, beside the order that they came in.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum PartOrder {
    Same,
    Reversed,
}

/// Records, grouped by part.
pub struct PartitionedRecords {
    bytes: PooledBuffer,
    /// Where each part begins, and where the last ends.
    bounds: Vec<usize>,
}

impl PartitionedRecords {
    /// Deals the whole records of `data`. `position` tells a record's from its offset.
    pub fn new(
        codec: &dyn RecordCodec,
        data: &[u8],
        position: impl Fn(usize) -> u64,
        splitters: &Splitters,
        direction: PartOrder,
        pool: &Arc<BufferPool>,
    ) -> Result<Self, BadRecordAt> {
        let mut bounds = vec![0; splitters.parts() + 1];
        let (mut parts, mut count) = (pool.buffer(data.len() / 16), 0);
        each_key(codec, data, |at, key| {
            let part = splitters.part(key, position(at.start));
            part.into_iter().for_each(|part| bounds[part + 1] += at.len());
            parts.reserve(2 * count + 2, 2 * count);
            parts.words_mut()[count] = part.unwrap_or(MAX_PARTS) as u16;
            count += 1;
        })?;
        (1..bounds.len()).for_each(|part| bounds[part] += bounds[part - 1]);
        let mut bytes = pool.buffer(data.len());
        let first = usize::from(direction == PartOrder::Reversed);
        let mut cursors = bounds[first..][..splitters.parts()].to_vec();
        let (out, mut parts) = (&mut bytes[..], parts.words::<u16>().iter());
        each_record(codec, data, |at| {
            let part = parts.next().and_then(|&part| cursors.get_mut(usize::from(part)));
            let Some(cursor) = part else { return };
            let start = if direction == PartOrder::Same { *cursor } else { *cursor - at.len() };
            *cursor = if direction == PartOrder::Same { start + at.len() } else { start };
            out[start..][..at.len()].copy_from_slice(&data[at]);
        });
        Ok(Self { bytes, bounds })
    }

    /// The records of a part. One that the splitters do not have is empty.
    pub fn part(&self, part: usize) -> &[u8] {
        self.bounds.get(part..part + 2).map_or(&[], |bounds| &self.bytes[bounds[0]..bounds[1]])
    }
}

/// Copies the whole records of `data` to `out`, last first.
pub fn reverse(codec: &dyn RecordCodec, data: &[u8], out: &mut [u8]) {
    each_record(codec, data, |at| {
        out[data.len() - at.end..][..at.len()].copy_from_slice(&data[at]);
    });
}
