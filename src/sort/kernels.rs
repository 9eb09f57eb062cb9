//! The in-memory sort on its own, for `benches/kernel.rs`. No part of the public interface.

use std::sync::Arc;

use super::batch::{Batch, Tally};
use super::form::radix::{Finish, sort_words};
use super::form::{Selection, sort_batch};
use crate::key::gnu::Ordering;
use crate::memory::{Budget, Buffer};

/// Sorts words by the vector kernel, or else by the portable one. `spare` is as long.
pub fn words(words: &mut [u64], spare: &mut [u64], vector: bool) {
    sort_words(words, spare, if vector { Finish::best() } else { Finish::Portable });
}

/// A segment of lines in the engine's memory.
pub struct Segment {
    budget: Budget,
    data: Arc<Buffer>,
    length: usize,
}

impl Segment {
    /// A copy of `lines`.
    pub fn new(lines: &[u8]) -> Self {
        let budget = Budget::unchecked(usize::MAX >> 16);
        let mut data = budget.pool.buffer(lines.len());
        data[..lines.len()].copy_from_slice(lines);
        Self { budget, data: data.into(), length: lines.len() }
    }

    /// Frames, sorts and gathers the lines as run formation does, and shows `take` the result.
    pub fn sort<T>(&self, take: impl FnOnce(&[u8]) -> T) -> T {
        let (codec, pool) = (Ordering::default().codec(), &self.budget.pool);
        let expected = Tally::sample(&*codec, &self.data[..self.length]).scaled(self.length);
        let (batch, _) =
            Batch::parse(&*codec, pool, self.data.clone(), 0..self.length, expected, |_| false);
        let sorted = sort_batch(batch, &Selection::default(), pool).batch;
        take(&sorted.records.bytes[sorted.records().span()])
    }
}
