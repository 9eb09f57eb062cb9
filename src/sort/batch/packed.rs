//! Byte strings that lie end to end in one buffer, as records do, and derived keys.

use std::ops::Range;
use std::sync::Arc;

use super::size::BOUND_BYTES;
use crate::memory::{BufferPool, PooledBuffer};

/// Byte strings that lie end to end in a buffer.
pub struct PackedStrings {
    /// The buffer.
    pub bytes: Arc<PooledBuffer>,
    /// The offset of each string, and the end of the last, as `u32`.
    pub bounds: PooledBuffer,
    /// The length of every string, if all are known to be equally long.
    pub width: Option<usize>,
}

impl PackedStrings {
    /// The bytes of the strings in `range`.
    pub fn length_of(&self, range: Range<usize>) -> usize {
        let bounds = self.bounds.words::<u32>();
        (bounds[range.end] - bounds[range.start]) as usize
    }

    /// The memory of both buffers.
    pub fn memory(&self) -> usize {
        self.bytes.len() + self.bounds.len()
    }
}

/// Collects the bounds of strings, and finds out whether all the strings are equally long.
pub struct BoundsBuilder {
    bounds: PooledBuffer,
    count: usize,
    first_length: Option<u32>,
    lengths_vary: bool,
}

impl BoundsBuilder {
    /// For about `expected` strings, of which the first begins at `start`.
    pub fn new(start: usize, expected: usize, pool: &Arc<BufferPool>) -> Self {
        let mut bounds = pool.buffer(BOUND_BYTES * (expected + 1));
        bounds.words_mut::<u32>()[0] = start as u32;
        Self { bounds, count: 0, first_length: None, lengths_vary: false }
    }

    /// The bounds so far: one more than there are strings.
    pub fn bounds(&self) -> &[u32] {
        &self.bounds.words()[..=self.count]
    }

    /// Where the next string begins.
    pub fn end(&self) -> usize {
        self.bounds()[self.count] as usize
    }

    /// Adds the strings with these `ends`, which count from [`Self::end`].
    pub fn extend(&mut self, ends: &[u32]) {
        let base = self.end() as u32;
        let used = self.count + 1;
        self.bounds.reserve(BOUND_BYTES * (used + ends.len()), BOUND_BYTES * used);
        for (bound, end) in self.bounds.words_mut::<u32>()[used..].iter_mut().zip(ends) {
            *bound = base + end;
        }
        self.count += ends.len();
        self.compare_lengths(ends);
    }

    fn compare_lengths(&mut self, ends: &[u32]) {
        let Some(&first_end) = ends.first().filter(|_| !self.lengths_vary) else { return };
        let usual = *self.first_length.get_or_insert(first_end);
        let lengths = ends[1..].iter().zip(ends).map(|(end, start)| end - start);
        // With no early exit, the compiler makes vector code of this loop.
        let differences = lengths.fold(first_end ^ usual, |bits, length| bits | (length ^ usual));
        self.lengths_vary = differences != 0;
    }

    /// The strings, which lie in `bytes`.
    pub fn finish(self, bytes: Arc<PooledBuffer>) -> PackedStrings {
        let width = self.first_length.filter(|_| !self.lengths_vary);
        PackedStrings { bytes, bounds: self.bounds, width: width.map(|width| width as usize) }
    }
}
