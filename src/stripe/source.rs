//! Bytes in memory that are to become a blob, cut into blocks.

use std::ops::Range;
use std::sync::Arc;

use crate::memory::{BufferPool, PooledBuffer};
use crate::sys::storage::PAGE;

/// How much of a block is compressed on trial.
const SAMPLE_BYTES: usize = 32 << 10;

/// Bytes to be stored as one blob.
pub struct BlobSource {
    /// Holds the bytes.
    pub buffer: Arc<PooledBuffer>,
    /// The offsets in the buffer at which the blocks begin, and the one at which the last ends.
    pub bounds: Vec<usize>,
}

impl BlobSource {
    /// The bytes `range` of `buffer`, in blocks of `block_size`.
    pub fn in_blocks(buffer: Arc<PooledBuffer>, range: Range<usize>, block_size: usize) -> Self {
        Self { buffer, bounds: range.clone().step_by(block_size).chain([range.end]).collect() }
    }

    /// The blocks, in order.
    pub fn blocks(&self) -> impl Iterator<Item = &[u8]> {
        self.bounds.windows(2).map(|pair| &self.buffer[pair[0]..pair[1]])
    }

    pub(super) fn block_count(&self) -> usize {
        self.bounds.len() - 1
    }

    /// The whole pages of the buffer that enclose `blocks`.
    pub(super) fn pages_of(&self, blocks: &Range<usize>) -> Range<usize> {
        self.bounds[blocks.start] / PAGE * PAGE..self.bounds[blocks.end].next_multiple_of(PAGE)
    }

    /// Cuts the blocks into groups whose pages come to at least `min_bytes`, but for the last.
    pub(super) fn group_blocks(&self, min_bytes: usize) -> Vec<Range<usize>> {
        let mut groups: Vec<Range<usize>> = Vec::new();
        for block in 0..self.block_count() {
            match groups.last_mut() {
                Some(group) if self.pages_of(group).len() < min_bytes => group.end += 1,
                _ => groups.push(block..block + 1),
            }
        }
        groups
    }

    /// Whether a sample from the middle shrinks by more than an eighth.
    pub(super) fn is_compressible(&self) -> bool {
        self.blocks().nth(self.block_count() / 2).is_some_and(|block| {
            let sample = &block[..block.len().min(SAMPLE_BYTES)];
            lz4_flex::block::compress(sample).len() < sample.len() / 8 * 7
        })
    }

    /// The same blocks, each compressed if that makes it shorter.
    pub(super) fn compressed(&self, pool: &Arc<BufferPool>) -> Self {
        // The compressor wants room for its worst case, even for the last block.
        let longest = self.blocks().map(<[u8]>::len).max().unwrap_or(0);
        let margin = lz4_flex::block::get_maximum_output_size(longest) - longest;
        let mut buffer = pool.buffer(self.blocks().map(<[u8]>::len).sum::<usize>() + margin);
        let mut bounds = vec![0];
        let mut end = 0;
        for block in self.blocks() {
            end += match lz4_flex::block::compress_into(block, &mut buffer[end..]) {
                Ok(length) if length < block.len() => length,
                _ => {
                    buffer[end..][..block.len()].copy_from_slice(block);
                    block.len()
                }
            };
            bounds.push(end);
        }
        Self { buffer: Arc::new(buffer), bounds }
    }
}
