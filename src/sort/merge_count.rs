//! The size of a sort's output, and where the output lies in the merged order.
//!
//! Where key groups are combined, an offset in the output says nothing about the place in the runs.
//! One *counting merge* finds the size, and leaves seek points. Its result is small and can be
//! stored, so that the same runs need never be counted again.

use serde::{Deserialize, Serialize};

use super::job::SortJob;
use super::kept_output::{KeptOutput, OutputKeeper};
use super::merge::MultiwayMerge;
use crate::error::Result;

/// Raised whenever the same runs and settings would be counted differently.
const VERSION: u32 = 1;

/// Seek points are at least so far apart in the merged order. To merge less would save nothing.
const MIN_SEEK_POINT_DISTANCE: u64 = 32 << 10;

/// The start of a key group.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct SeekPoint {
    /// The bytes of output records before the group.
    pub output_offset: u64,
    /// The bytes of the merged order before the group.
    pub merge_offset: u64,
}

/// What a counting merge finds. It holds for the very same runs and settings alone.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct MergeCount {
    version: u32,
    record_bytes: u64,
    /// In order, and without the start of the output. Empty unless key groups are combined.
    seek_points: Vec<SeekPoint>,
    /// The records themselves, as far as memory was idle. They are not stored.
    #[serde(skip)]
    kept: KeptOutput,
}

impl MergeCount {
    /// Whether [`Self::take`] has to merge, which it need not if every record comes out.
    pub fn needs_merge(job: &SortJob, merge: &MultiwayMerge) -> bool {
        let records: u64 = merge.chains.iter().map(|chain| chain.records).sum();
        merge.aggregation.is_some() || job.limit.is_some_and(|limit| limit < records)
    }

    /// Counts the output of `merge`, up to the job's limit.
    pub fn take(job: &SortJob, merge: &MultiwayMerge) -> Result<Self> {
        let mut count = Self { version: VERSION, ..Self::default() };
        if !Self::needs_merge(job, merge) {
            return Ok(Self { record_bytes: merge.demand.bytes, ..count });
        }
        log::debug!("merging {} bytes once, to find the size of the output", merge.demand.bytes);
        let mut keeper = OutputKeeper::new(&job.engine.budget.pool, merge.demand.bytes);
        merge.for_each(job.limit, |piece| {
            let last_point = count.seek_points.last().map_or(0, |point| point.merge_offset);
            if merge.aggregation.is_some() && piece.offset >= last_point + MIN_SEEK_POINT_DISTANCE {
                let output_offset = count.record_bytes;
                count.seek_points.push(SeekPoint { output_offset, merge_offset: piece.offset });
            }
            count.record_bytes += piece.bytes as u64;
            keeper.append(piece);
            job.progress.check_cancelled()
        })?;
        count.seek_points.shrink_to_fit();
        count.kept = keeper.finish();
        Ok(count)
    }

    /// Whether a stored count was taken as this release would take it.
    pub fn is_current(&self) -> bool {
        self.version == VERSION
    }

    /// The bytes of the records that come out.
    pub fn record_bytes(&self) -> u64 {
        self.record_bytes
    }

    /// Those of the records that need not be merged again.
    pub(super) fn kept(&self) -> &KeptOutput {
        &self.kept
    }

    /// The last seek point that `is_early`, or else the start of the output.
    pub(super) fn last_seek_point(&self, is_early: impl Fn(&SeekPoint) -> bool) -> SeekPoint {
        let early = &self.seek_points[..self.seek_points.partition_point(is_early)];
        early.last().copied().unwrap_or_default()
    }
}
