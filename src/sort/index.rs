//! The index of a run: where each block begins, and a key that fences it from the one before.
//!
//! A fence is the shortest prefix of the block's first key that no earlier key exceeds, so most
//! are a few bytes. Fences are cut off at a fixed length. One that was cut is still a lower bound,
//! which keeps every merge right; it only cannot serve as the start of a seek.

use std::ops::Range;

use super::batch::{BatchSize, RecordBatch, partition_point};

/// The length at which fences are cut off. Part of the stored format.
const LONGEST_FENCE: usize = 512;

/// A bound on keys. Fences order as the keys that they stand for, as far as that is known.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct FenceKey<'a> {
    /// A prefix of a key.
    pub bytes: &'a [u8],
    /// Whether a longer prefix would have been needed.
    pub truncated: bool,
}

impl<'a> FenceKey<'a> {
    fn of(key: &'a [u8]) -> Self {
        Self { bytes: &key[..key.len().min(LONGEST_FENCE)], truncated: key.len() > LONGEST_FENCE }
    }
}

/// The running counts at the start of a block, and its fence.
#[derive(Clone, Copy, Default)]
struct IndexEntry {
    bytes: u32,
    records: u32,
    key_bytes: u32,
    fence_start: u32,
    fence_length: u16,
    truncated: bool,
}

/// The index of one run.
#[derive(Default)]
pub struct RunIndex {
    /// One for each block, and one for the end, whose fence is the last key.
    entries: Vec<IndexEntry>,
    fences: Vec<u8>,
}

impl RunIndex {
    /// Cuts a sorted batch into blocks that take about `size` bytes in memory, and the first
    /// about `first_size`.
    pub fn build(batch: &RecordBatch, first_size: usize, size: usize) -> Self {
        let (records, mut index) = (batch.records(), Self::default());
        let mut start = 0;
        while start < batch.count {
            let key = records.key(start);
            let (size, needed) = match start {
                0 => (first_size, key.length()),
                _ => (size, key.length().min(key.common_prefix(records.key(start - 1), 0) + 1)),
            };
            index.push(batch.size_of(0..start), FenceKey::of(&key.bytes()[..needed]));
            let fits = |last: usize| {
                let tally = batch.size_of(start..last + 1);
                tally.bytes + 4 * tally.records + tally.key_bytes <= size
            };
            start = partition_point(start + 1..batch.count, fits);
        }
        index.push(
            batch.size_of(0..batch.count),
            FenceKey::of(records.key(batch.count - 1).bytes()),
        );
        index.entries.shrink_to_fit();
        index.fences.shrink_to_fit();
        index
    }

    /// Adds a mark: what lies `before` a block, and its fence. The last is the end of the run.
    pub fn push(&mut self, before: BatchSize, fence: FenceKey) {
        if !self.fences.ends_with(fence.bytes) {
            self.fences.extend_from_slice(fence.bytes);
        }
        self.entries.push(IndexEntry {
            bytes: before.bytes as u32,
            records: before.records as u32,
            key_bytes: before.key_bytes as u32,
            fence_start: (self.fences.len() - fence.bytes.len()) as u32,
            fence_length: fence.bytes.len() as u16,
            truncated: fence.truncated,
        });
    }

    /// The number of blocks.
    pub fn blocks(&self) -> usize {
        self.entries.len() - 1
    }

    /// The fence of a block. That of the block past the end is the last key.
    pub fn fence(&self, block: usize) -> FenceKey<'_> {
        let mark = self.entries[block];
        let bytes = &self.fences[mark.fence_start as usize..][..mark.fence_length.into()];
        FenceKey { bytes, truncated: mark.truncated }
    }

    /// What some blocks hold.
    pub fn size_of(&self, blocks: Range<usize>) -> BatchSize {
        let (from, to) = (self.entries[blocks.start], self.entries[blocks.end]);
        BatchSize {
            bytes: (to.bytes - from.bytes) as usize,
            records: (to.records - from.records) as usize,
            key_bytes: (to.key_bytes - from.key_bytes) as usize,
        }
    }

    /// What the whole run holds.
    pub fn total(&self) -> BatchSize {
        self.size_of(0..self.blocks())
    }

    /// The last key, or a prefix of it.
    pub fn last_key(&self) -> FenceKey<'_> {
        self.fence(self.blocks())
    }

    /// Whether every key here is known to come before every key of `other`, or with `or_equal`
    /// at least not after.
    pub fn precedes(&self, other: &Self, or_equal: bool) -> bool {
        let (last, first) = (self.last_key(), other.fence(0));
        last < first || (or_equal && last == first && !last.truncated)
    }
}
