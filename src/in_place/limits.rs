//! The sizes of an in-place sort's steps: pure functions of the memory and the free space.
//!
//! None of them is stored, so a sort can resume with another budget or on a fuller disk.

use crate::sort::{BatchSize, plan};

/// The records that are sampled for each new bucket.
const OVERSAMPLING: usize = 128;

/// The limits of one step.
#[derive(Clone, Copy, Debug)]
pub struct StepLimits {
    /// The bytes that are partitioned at a time.
    pub chunk_bytes: usize,
    /// The bytes of the largest bucket that is sorted.
    pub bucket_bytes: u64,
    /// The memory that sorting a bucket may take.
    pub sort_memory: usize,
    /// The most buckets that one is split into.
    pub fan_out: usize,
}

impl StepLimits {
    /// The limits for a memory `budget` and `free` bytes of disk. During a step one chunk or one
    /// bucket is on the disk twice, and the copy may take half of what is free.
    pub fn new(budget: usize, free: u64) -> Self {
        let room = (free / 2).max(64 << 10);
        let chunk = (budget / 8).min(1 << 30).min(room as usize);
        // A chunk costs a sync for each bucket. Past this, another level of splits is cheaper.
        let fan_out = (chunk / (64 << 10)).clamp(16, 256);
        // Beside the bucket, the budget must hold two chunks on their way in, and the merge.
        Self { chunk_bytes: chunk, bucket_bytes: room, sort_memory: budget / 20 * 11, fan_out }
    }

    /// By what factor records of this `size` are too large to be sorted as one bucket.
    fn excess(&self, size: BatchSize) -> f64 {
        let memory = size.bytes + plan::sort_memory(size);
        (memory as f64 / self.sort_memory as f64).max(size.bytes as f64 / self.bucket_bytes as f64)
    }

    /// The number of buckets to split records into, which is 1 if they can be sorted as they are.
    ///
    /// The last buckets are planned three quarters full, for the error of the sample. Where one
    /// split cannot make so many, the levels share the work evenly.
    pub fn parts(&self, size: BatchSize) -> usize {
        let excess = self.excess(size);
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
