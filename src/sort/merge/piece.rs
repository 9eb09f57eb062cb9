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

impl Deref for MergedPiece {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.buffer[..self.bytes]
    }
}
