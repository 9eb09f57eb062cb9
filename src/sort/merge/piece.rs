//! A stretch of a merge's output.

use std::collections::VecDeque;
use std::ops::Deref;

use crate::memory::PooledBuffer;

/// A piece is *sparse* if its buffer is so many times as long as its records.
const SPARSE_RATIO: usize = 4;

/// Consecutive records of the output.
pub struct MergedPiece {
    pub(super) buffer: PooledBuffer,
    /// The length of the records.
    pub bytes: usize,
    /// Their number.
    pub records: usize,
    /// Where the piece begins in the merged order, in which no records are combined. If the piece
    /// is of key groups, that is where its first group begins.
    pub offset: u64,
    /// In a piece of key groups, the end of each record as `u32`. No codec could frame records
    /// that are written with their counts.
    pub(super) ends: Option<PooledBuffer>,
}

impl MergedPiece {
    /// In a piece of key groups, where the record begins that holds the byte at `offset`.
    pub fn group_start(&self, offset: usize) -> usize {
        let ends = self.ends.as_ref().map_or(&[][..], |ends| &ends.words::<u32>()[..self.records]);
        let earlier = &ends[..ends.partition_point(|&end| end as usize <= offset)];
        earlier.last().map_or(0, |&end| end as usize)
    }

    /// Adds this piece to those that a reader keeps for their bytes.
    ///
    /// Large groups leave a few records in a buffer that was sized for all of theirs, and one read
    /// may span thousands of such pieces. So a sparse piece is copied to the end of the last one.
    pub fn append_to(mut self, held: &mut VecDeque<Self>) {
        let is_of_groups = self.ends.take().is_some();
        let is_sparse = is_of_groups && self.bytes * SPARSE_RATIO <= self.buffer.len();
        match held.back_mut() {
            _ if self.bytes == 0 => {}
            Some(last) if is_sparse && last.bytes + self.bytes <= last.buffer.len() => {
                last.buffer[last.bytes..][..self.bytes].copy_from_slice(&self);
                last.bytes += self.bytes;
                last.records += self.records;
            }
            _ => held.push_back(self),
        }
    }

    /// The length of the buffer that holds the records.
    #[cfg(test)]
    pub fn buffer_bytes(&self) -> usize {
        self.buffer.len()
    }
}

impl Deref for MergedPiece {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.buffer[..self.bytes]
    }
}
