//! The index of a run: where each block begins, and a key that fences it from the block before.
//!
//! A fence is a prefix of the block's first key that no earlier key exceeds. The shortest such
//! prefix is taken, so most are a few bytes. Fences are truncated at a fixed length. A truncated
//! one is still a lower bound, which keeps every merge right; it only cannot start a seek.

use std::ops::Range;

use super::batch::{BatchSize, RecordBatch, partition_point};

/// The length at which fences are truncated. Part of the stored format.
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

/// What a run holds before a block, and where the block's fence lies in [`RunIndex::fences`].
/// There is one for each block of a sort, so it is kept small.
#[derive(Clone, Copy, Default)]
struct IndexEntry {
    bytes: u32,
    records: u32,
    key_bytes: u32,
    fence_start: u32,
    fence_length: u16,
    fence_truncated: bool,
}

/// The index of one run.
#[derive(Default)]
pub struct RunIndex {
    /// One for each block, and one for the end, whose fence is the last key.
    entries: Vec<IndexEntry>,
    fences: Vec<u8>,
    /// Whether each record has a header with its count. The runs that store an input never do.
    pub has_counts: bool,
}

impl RunIndex {
    /// The memory for each block, apart from the bytes of its fence.
    pub const ENTRY_BYTES: usize = size_of::<IndexEntry>();

    /// Cuts a sorted batch into blocks that take about `block_size` bytes in memory. The first
    /// takes about `first_block_size`.
    pub fn build(batch: &RecordBatch, first_block_size: usize, block_size: usize) -> Self {
        let records = batch.records();
        let mut index = Self { has_counts: batch.has_counts, ..Self::default() };
        let mut start = 0;
        while start < batch.count {
            let key = records.key(start);
            let fence = match start {
                0 => key,
                _ => key.truncated(key.common_prefix(records.key(start - 1), 0) + 1),
            };
            index.push(batch.size_of(0..start), FenceKey::of(fence.bytes()));

            let size = if start == 0 { first_block_size } else { block_size };
            let fits = |last: usize| batch.size_of(start..last + 1).footprint() <= size;
            // A block has at least one record, however long.
            start = partition_point(start + 1..batch.count, fits);
        }
        index.push(batch.size_of(0..batch.count), FenceKey::of(records.last_key().bytes()));
        index.shrink_to_fit();
        index
    }

    /// The index of a run whose consecutive `parts` have these indexes. There is at least one.
    pub fn concatenate(parts: &[Self]) -> Self {
        let mut index = Self { has_counts: parts[0].has_counts, ..Self::default() };
        let mut before = BatchSize::default();
        for part in parts {
            for block in 0..part.blocks() {
                index.push(before + part.size_of(0..block), part.fence(block));
            }
            before = before + part.total();
        }
        index.push(before, parts[parts.len() - 1].last_key());
        index.shrink_to_fit();
        index
    }

    /// Adds an entry: what lies `before` a block, and the block's fence. The last entry is for the
    /// end of the run.
    pub fn push(&mut self, before: BatchSize, fence: FenceKey) {
        // Blocks full of one key all have that key as their fence, and share its bytes.
        if !self.fences.ends_with(fence.bytes) {
            self.fences.extend_from_slice(fence.bytes);
        }
        self.entries.push(IndexEntry {
            bytes: before.bytes as u32,
            records: before.records as u32,
            key_bytes: before.key_bytes as u32,
            fence_start: (self.fences.len() - fence.bytes.len()) as u32,
            fence_length: fence.bytes.len() as u16,
            fence_truncated: fence.truncated,
        });
    }

    /// Frees the room for further entries.
    pub fn shrink_to_fit(&mut self) {
        self.entries.shrink_to_fit();
        self.fences.shrink_to_fit();
    }

    /// The number of blocks.
    pub fn blocks(&self) -> usize {
        self.entries.len() - 1
    }

    /// The bytes of all fences.
    pub fn fence_bytes(&self) -> usize {
        self.fences.len()
    }

    /// The fence of a block. That of the block past the end is the last key.
    pub fn fence(&self, block: usize) -> FenceKey<'_> {
        let entry = self.entries[block];
        let bytes = &self.fences[entry.fence_start as usize..][..entry.fence_length.into()];
        FenceKey { bytes, truncated: entry.fence_truncated }
    }

    /// What some blocks hold.
    pub fn size_of(&self, blocks: Range<usize>) -> BatchSize {
        let from = self.entries[blocks.start];
        let to = self.entries[blocks.end];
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

    /// The blocks in which a record with this `key` could be.
    pub fn blocks_that_may_hold(&self, key: &[u8]) -> Range<usize> {
        let key = FenceKey::of(key);
        // No key of a block is less than its fence, or greater than the next block's.
        let first = partition_point(0..self.blocks(), |block| self.fence(block + 1) < key);
        first..partition_point(first..self.blocks(), |block| self.fence(block) <= key)
    }

    /// Whether every key of this run is known to be less than every key of `other`.
    pub fn is_before(&self, other: &Self) -> bool {
        self.last_key() < other.fence(0)
    }

    /// Whether it is known that no key of this run is greater than any key of `other`.
    pub fn is_not_after(&self, other: &Self) -> bool {
        let last = self.last_key();
        self.is_before(other) || (last == other.fence(0) && !last.truncated)
    }
}
