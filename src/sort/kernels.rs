//! The in-memory sort on its own, for `benches/kernel.rs`. No part of the public interface.

use std::sync::Arc;

use super::batch::{BatchSize, RecordBatch, RecordSlice};
use super::order::KeyPrefixes;
use super::order::radix::{sort_by, sort_words};
use super::run_builder::{RecordFilter, sort_batch};
use crate::key::gnu::GnuOrdering;
use crate::memory::{MemoryBudget, PooledBuffer};
use crate::record::GnuCodec;

/// Sorts words by the vector kernel, or else by the portable one. `spare` is as long.
pub fn words(words: &mut [u64], spare: &mut [u64], vector: bool) {
    if vector { sort_words(words, spare, 0) } else { sort_by(None, words, spare, 0) }
}

/// A segment of lines in the engine's memory.
pub struct KernelSegment {
    budget: MemoryBudget,
    data: Arc<PooledBuffer>,
    length: usize,
}

impl KernelSegment {
    /// A copy of `lines`.
    pub fn new(lines: &[u8]) -> Self {
        let budget = MemoryBudget::unchecked(usize::MAX >> 16);
        let mut data = budget.pool.buffer(lines.len());
        data[..lines.len()].copy_from_slice(lines);
        Self { budget, data: data.into(), length: lines.len() }
    }

    /// Frames, sorts and gathers the lines as run formation does, and shows `take` the result.
    pub fn sort<T>(&self, take: impl FnOnce(&[u8]) -> T) -> T {
        let codec = GnuCodec::shared(&GnuOrdering::default());
        let pool = &self.budget.pool;
        let expected = BatchSize::sample(&*codec, &self.data[..self.length]).scaled(self.length);
        let mut prefixes = KeyPrefixes::new(expected.records, pool);
        let data = self.data.clone();
        let framed = |records: RecordSlice| prefixes.note(records);
        let (batch, _) =
            RecordBatch::parse(&*codec, pool, data, 0..self.length, expected, |_| false, framed);
        let sorted = sort_batch(batch, prefixes, &RecordFilter::default(), pool).batch;
        take(&sorted.records.bytes[sorted.records().span()])
    }
}
