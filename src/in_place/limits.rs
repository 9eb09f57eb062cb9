//! The sizes of an in-place sort's steps: pure functions of the memory and the free space.
//!
//! None of them is stored, so a sort can resume with another budget or on a fuller disk.

use crate::sort::{BatchSize, plan};

/// The records that are sampled for each new bucket.
const OVERSAMPLING: usize = 128;

/// The limits of one step.
#[derive(Clone, Copy, Debug)]
pub struct StepLimits {
    /// The bytes that are dealt at a time.
    pub chunk_bytes: usize,
    /// The bytes of the largest bucket that is sorted.
    pub bucket_bytes: u64,
    /// The memory that sorting it may take.
    pub sort_memory: usize,
    /// The most buckets that one is split into.
    pub fan_out: usize,
}

impl StepLimits {
    /// The plan for a memory `budget` and `free` bytes of disk. A step holds one chunk or one
    /// bucket twice, and takes at most half of what is free for that.
    pub fn new(budget: usize, free: u64) -> Self {
        let room = (free / 2).max(64 << 10);
        let chunk = (budget / 8).min(1 << 30).min(room as usize);
        // A chunk costs a sync for each bucket. Past this, another level of splits is cheaper.
        let fan_out = (chunk / (64 << 10)).clamp(16, 256);
        Self { chunk_bytes: chunk, bucket_bytes: room, sort_memory: budget / 20 * 11, fan_out }
    }

    /// How many times too large to be sorted records with this tally are.
    fn excess(&self, tally: BatchSize) -> f64 {
        let memory = tally.bytes + plan::sort_memory(tally);
        (memory as f64 / self.sort_memory as f64).max(tally.bytes as f64 / self.bucket_bytes as f64)
    }

    /// The number of buckets to split records into, which is 1 if they can be sorted as they are.
    ///
    /// The last buckets are planned three quarters full, for the error of the sample. Where one
    /// split cannot make so many, the levels share the work evenly.
    pub fn parts(&self, tally: BatchSize) -> usize {
        let excess = self.excess(tally);
        if excess <= 1.0 {
            return 1;
        }
        let buckets = excess / 0.75;
        let levels = buckets.log(self.fan_out as f64).ceil().max(1.0);
        (buckets.powf(levels.recip()).ceil() as usize).clamp(2, self.fan_out)
    }

    /// How many records to sample from `bytes`, of which nothing else is known yet.
    pub fn samples(&self, bytes: u64) -> usize {
        let buckets = 4 * bytes / self.bucket_bytes.min(self.sort_memory as u64 / 2);
        OVERSAMPLING * (buckets as usize).clamp(2, self.fan_out)
    }
}

#[test]
fn levels_of_splits_share_the_work() {
    let plan =
        StepLimits { chunk_bytes: 100, bucket_bytes: 1000, sort_memory: 1 << 30, fan_out: 32 };
    let parts = |bytes| plan.parts(BatchSize { bytes, ..BatchSize::default() });
    assert_eq!([1000, 1001, 15_000, 74_000, 700_000].map(parts), [1, 2, 20, 10, 31]);
}
