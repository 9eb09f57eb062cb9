//! Cuts the merged order of a group into pieces, and merges one piece into a batch.
//!
//! Records order by key, then part, then place in the part. Parts are numbered in input order, so
//! that order is stable.

use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;

use super::gather::SortedBatch;
use crate::memory::{BufferPool, MemoryLease, PooledBuffer};
use crate::sort::batch::{
    BOUND_BYTES, BatchKeys, BatchSize, PackedStrings, RecordBatch, RecordSlice, partition_point,
};
use crate::sort::merge::{MergeRound, RoundSplitter};
use crate::sys::streaming_copy::{PaddedBytes, StreamingWriter};

/// At least so many records are sampled for each piece.
const MIN_SAMPLES_PER_PIECE: usize = 16;

/// So many records are found, and then copied.
const RECORDS_PER_COPY: usize = 256;

/// Some bytes of a lease, which go back when this is dropped.
pub struct LeaseShare {
    pub lease: Arc<Mutex<MemoryLease>>,
    pub bytes: usize,
}

impl Drop for LeaseShare {
    fn drop(&mut self) {
        let mut lease = self.lease.lock();
        let rest = lease.bytes().saturating_sub(self.bytes);
        lease.shrink(rest);
    }
}

/// Consecutive records of a sorted segment in a group.
pub struct GroupPart {
    sorted: SortedBatch,
    /// Where the segment begins in the group's stretch of the input.
    segment_start: u32,
    // Declared last, and so dropped after the buffers that it stands for.
    _share: LeaseShare,
}

impl GroupPart {
    pub fn new(sorted: SortedBatch, segment_start: u32, share: LeaseShare) -> Self {
        Self { sorted, segment_start, _share: share }
    }

    /// For each record, its offset in the segment. A segment that nothing has moved in is one part
    /// that begins at the front of its buffer, so its bounds are those offsets.
    fn origins(&self) -> &[u32] {
        self.sorted.origins.as_ref().unwrap_or(&self.sorted.batch.records.bounds).words()
    }
}

/// A record as a point in the merged order.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct GroupPoint<'a> {
    key: &'a [u8],
    part: usize,
    record: usize,
}

impl<'a> GroupPoint<'a> {
    fn of(batch: &'a RecordBatch, part: usize, record: usize) -> Self {
        Self { key: batch.records().key(record).bytes(), part, record }
    }
}

/// Some records of a part.
struct PartRange {
    part: Arc<GroupPart>,
    records: Range<usize>,
}

/// A stretch of a group's merged order.
#[derive(Default)]
pub struct GroupPiece {
    /// In the order of their parts. None is empty.
    ranges: Vec<PartRange>,
    size: BatchSize,
}

/// Cuts the merged order of `parts` into pieces that take about `piece_memory` each.
pub fn cut_into_pieces(parts: Vec<Arc<GroupPart>>, piece_memory: usize) -> Vec<GroupPiece> {
    let starts = piece_starts(&parts, piece_memory);
    let mut pieces = Vec::from_iter((0..=starts.len()).map(|_| GroupPiece::default()));
    for (number, part) in parts.iter().enumerate() {
        let batch = &part.sorted.batch;
        let point = |record| GroupPoint::of(batch, number, record);
        let mut start = 0;
        while start < batch.count {
            let piece = starts.partition_point(|piece_start| *piece_start <= point(start));
            let end = match starts.get(piece) {
                Some(next) => partition_point(start..batch.count, |record| point(record) < *next),
                None => batch.count,
            };
            pieces[piece].size = pieces[piece].size + batch.size_of(start..end);
            pieces[piece].ranges.push(PartRange { part: part.clone(), records: start..end });
            start = end;
        }
    }
    pieces.retain(|piece| !piece.ranges.is_empty());
    pieces
}

/// The first record of each piece but the first, from a sample at equal distances in memory.
fn piece_starts(parts: &[Arc<GroupPart>], piece_memory: usize) -> Vec<GroupPoint<'_>> {
    // Each segment can add up to one distance to a piece. With as many samples as segments, no
    // piece is more than twice as large as it should be.
    let segments = parts.chunk_by(|a, b| a.segment_start == b.segment_start).count();
    let samples_per_piece = segments.max(MIN_SAMPLES_PER_PIECE);
    let distance = piece_memory.div_ceil(samples_per_piece);
    let mut sample = Vec::new();
    let mut next = distance / 2;
    for (number, part) in parts.iter().enumerate() {
        let batch = &part.sorted.batch;
        let memory_up_to = |end: usize| merged_memory(batch.size_of(0..end));
        while next < memory_up_to(batch.count) {
            let record = partition_point(0..batch.count, |record| memory_up_to(record + 1) <= next);
            sample.push(GroupPoint::of(batch, number, record));
            next += distance;
        }
        next -= memory_up_to(batch.count);
    }
    sample.sort_unstable();
    sample.into_iter().step_by(samples_per_piece).skip(1).collect()
}

/// The memory of merged records of this `size`, with their origins.
fn merged_memory(size: BatchSize) -> usize {
    size.footprint() + BOUND_BYTES * size.records
}

impl GroupPiece {
    /// The memory that the piece takes once it is merged.
    pub fn memory(&self) -> usize {
        merged_memory(self.size)
    }

    /// Merges the piece. Its origins, if they are wanted, count from the start of the group.
    pub fn merge(self, with_origins: bool, pool: &Arc<BufferPool>) -> SortedBatch {
        let count = self.size.records;
        let slices = self.ranges.iter().map(|it| it.part.sorted.batch.slice(it.records.clone()));
        let slices = Vec::from_iter(slices);
        let key_bytes = self.size.key_bytes.saturating_sub(BOUND_BYTES * count);
        let mut records = MergedStrings::new(self.size.bytes, count, pool);
        let mut keys = slices[0].derived_keys().map(|_| MergedStrings::new(key_bytes, count, pool));
        let mut origins = with_origins.then(|| pool.buffer(BOUND_BYTES * count));

        let mut record_writer = records.writer();
        let mut key_writer = keys.as_mut().map(MergedStrings::writer);
        let mut origins_left = origins.as_mut().map(|origins| origins.words_mut::<u32>());
        let mut room = pool.buffer(0);
        let mut rounds = RoundSplitter::new(&slices);
        while let Some(round) = rounds.next() {
            room.reserve(round.room_bytes(), 0);
            let entries = round.sort(room.words_mut());
            record_writer.append(round, entries, |stretch| *stretch);
            if let Some(key_writer) = &mut key_writer {
                key_writer
                    .append(round, entries, |stretch| stretch.derived_keys().unwrap_or(*stretch));
            }
            if let Some(left) = &mut origins_left {
                let round_origins = left.split_off_mut(..entries.len());
                self.find_origins(round, entries, round_origins.expect("one for each record"));
            }
        }
        record_writer.finish();
        key_writer.into_iter().for_each(MergedStringsWriter::finish);

        let keys = match (keys, &self.ranges[0].part.sorted.batch.keys) {
            (Some(keys), _) => BatchKeys::Derived(keys.into_packed()),
            (None, &BatchKeys::Inside { skip, trim }) => BatchKeys::Inside { skip, trim },
            (None, BatchKeys::Derived(_)) => unreachable!("derived keys are merged"),
        };
        // Either all parts of a group have counts, or none does.
        let has_counts = self.ranges[0].part.sorted.batch.has_counts;
        let batch = RecordBatch { records: records.into_packed(), keys, count, has_counts };
        SortedBatch { batch, origins }
    }

    fn find_origins(&self, round: MergeRound, entries: &[u64], origins: &mut [u32]) {
        let layout = round.entry_layout();
        for (origin, &entry) in origins.iter_mut().zip(entries) {
            let record = layout.record(entry);
            let source = round.source_of(record);
            let PartRange { part, records } = &self.ranges[source.slice];
            let place = records.start + source.skipped + round.find(record).1;
            *origin = part.segment_start + part.origins()[place];
        }
    }
}

/// The buffers for the records, or the keys, of a merged piece.
struct MergedStrings {
    bytes: PooledBuffer,
    bounds: PooledBuffer,
    mean_length: usize,
}

impl MergedStrings {
    fn new(bytes: usize, count: usize, pool: &Arc<BufferPool>) -> Self {
        let bounds = pool.buffer(BOUND_BYTES * (count + 1));
        Self { bytes: pool.buffer(bytes), bounds, mean_length: bytes / count }
    }

    fn writer(&mut self) -> MergedStringsWriter<'_> {
        let (first_bound, ends) = self.bounds.words_mut::<u32>().split_at_mut(1);
        first_bound[0] = 0;
        let out = StreamingWriter::new(&mut self.bytes);
        MergedStringsWriter { out, ends: ends.iter_mut(), end: 0, mean_length: self.mean_length }
    }

    fn into_packed(self) -> PackedStrings {
        PackedStrings { bytes: self.bytes.into(), bounds: self.bounds, width: None }
    }
}

/// Fills [`MergedStrings`] from front to back.
struct MergedStringsWriter<'a> {
    out: StreamingWriter<'a>,
    ends: std::slice::IterMut<'a, u32>,
    end: u32,
    mean_length: usize,
}

impl MergedStringsWriter<'_> {
    /// Appends the strings that `entries` name. `strings_of` gives those of a stretch of `round`.
    fn append<'s>(
        &mut self,
        round: MergeRound<'_, 's>,
        entries: &[u64],
        strings_of: impl Fn(&RecordSlice<'s>) -> RecordSlice<'s>,
    ) {
        let layout = round.entry_layout();
        let mut strings = [PaddedBytes::EMPTY; RECORDS_PER_COPY];
        for entries in entries.chunks(RECORDS_PER_COPY) {
            let mut end = self.end;
            for ((&entry, string), bound) in entries.iter().zip(&mut strings).zip(&mut self.ends) {
                let (stretch, place) = round.find(layout.record(entry));
                let RecordSlice { data, bounds, .. } = strings_of(stretch);
                let old_end = bounds[place + 1];
                *string = PaddedBytes::new(data, bounds[place], old_end);
                end += old_end - bounds[place];
                *bound = end;
            }
            self.end = end;
            self.out.extend::<false>(&strings[..entries.len()], self.mean_length);
        }
    }

    fn finish(self) {
        self.out.finish();
    }
}
