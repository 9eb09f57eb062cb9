//! A stretch of a merge's output.

use std::ops::Deref;

use crate::memory::PooledBuffer;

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
}

impl Deref for MergedPiece {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.buffer[..self.bytes]
    }
}
