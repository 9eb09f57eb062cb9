//! Merge passes, for chains that are too many for one merge.
//!
//! A pass pours a merge into run formation, which finds each segment in order and only indexes it.
//! So passes need no writer of their own, and their runs are like any others.

use std::sync::Arc;

use super::batch::BatchSize;
use super::chain::RunChain;
use super::merge::MultiwayMerge;
use super::run_builder::{RecordFilter, RunBuilder, RunPurpose, SegmentContents, SegmentFailure};
use super::{SortJob, plan};
use crate::error::{Result, SortfsError};
use crate::memory::LeaseKind;

/// The memory that one block of each chain may take in a merge.
pub fn merge_block_budget(job: &SortJob) -> usize {
    job.engine.budget.leases.capacity(LeaseKind::Reading) / 8 * 7
}

/// Merges chains until one merge can take them all. Returns that, and the number of passes made.
pub fn prepare_final_merge(
    job: &SortJob,
    chains: Vec<RunChain>,
) -> Result<(Arc<MultiwayMerge>, u32)> {
    let merge = MultiwayMerge::new(&job.engine, &job.stripes, chains, job.unique);
    let (demand, room) = (merge.demand, merge_block_budget(job));
    if demand.chains <= plan::MAX_FAN_IN && (demand.min_memory() <= room || demand.chains <= 2) {
        return Ok((merge, 0));
    }
    // A pass is paid for anyway, and going a little further leaves room for other readers.
    reduce_fan_in(
        job,
        merge.chains.clone(),
        (room / 3).saturating_sub(2 * demand.longest_block),
        Some(merge),
    )
}

/// Merges chains until a block of each fits in `target`. `wide` is let go of first, so that runs
/// which no one else holds are freed as the passes go.
pub fn reduce_fan_in(
    job: &SortJob,
    mut chains: Vec<RunChain>,
    target: usize,
    wide: Option<Arc<MultiwayMerge>>,
) -> Result<(Arc<MultiwayMerge>, u32)> {
    drop(wide);
    let block = plan::block_size(job.engine.budget.bytes(), 0, plan::DiskClass::of(&job.stripes));
    let result = plan::block_memory(BatchSize { bytes: block, ..BatchSize::default() });
    let mut passes = 0;
    loop {
        let alike =
            |at: usize| at > 0 && chains[at - 1].codec.identity() == chains[at].codec.identity();
        let sizes: Vec<_> =
            (0..chains.len()).map(|at| (chains[at].block_memory, alike(at))).collect();
        let longest = chains.iter().map(|chain| chain.longest_block).max().unwrap_or(0);
        let room = (merge_block_budget(job) / 4 * 3).saturating_sub(3 * longest);
        let groups = plan::next_pass(&sizes, target, plan::MAX_FAN_IN, room, result);
        if groups.is_empty() {
            break;
        }
        for group in groups.into_iter().rev() {
            let merged = merge_into_one(job, chains.drain(group.clone()).collect())?;
            chains.splice(group.start..group.start, merged);
        }
        passes += 1;
    }
    let merge = MultiwayMerge::new(&job.engine, &job.stripes, chains, job.unique);
    let MultiwayMerge { demand, engine, .. } = &*merge;
    if demand.chains > plan::MAX_FAN_IN
        || (demand.chains > 2 && demand.block_memory > engine.budget.bytes())
    {
        return Err(SortfsError::Invalid(format!(
            "the inputs change their spelling {} times, which is too often for one merge; give more \
             memory, or settle `delimiter`, `decimal` and `thousands` in the manifest",
            demand.chains - 1
        )));
    }
    Ok((merge, passes))
}

/// Merges like chains into one, of the records that the job selects.
pub fn merge_into_one(job: &SortJob, chains: Vec<RunChain>) -> Result<Option<RunChain>> {
    let Some(codec) = chains.first().map(|chain| chain.codec.clone()) else { return Ok(None) };
    let merge = MultiwayMerge::new(&job.engine, &job.stripes, chains, job.unique);
    let purpose = RunPurpose::view(RecordFilter::default());
    let mut former = RunBuilder::new(&job.engine, &job.stripes, Some(codec.clone()), purpose, 0);
    former.remaining = Some(merge.demand.bytes);
    let mut runs = Vec::new();
    let mut collect = |former: &mut RunBuilder, wait: bool| {
        while let Some(report) = former.next_built(wait) {
            match report.map(|formed| formed.contents) {
                Ok(SegmentContents::Sorted(run, _)) => runs.push(run),
                Ok(SegmentContents::Plain(_) | SegmentContents::Dropped) => {}
                Err(SegmentFailure::Failed(error)) => return Err(error),
                Err(SegmentFailure::BadRecord { fault, .. }) => {
                    return Err(SortfsError::Internal(fault.to_string()));
                }
            }
        }
        Ok(())
    };
    // A segment grows by doubling until it holds the longest record, and leases three times that.
    let segment = 3 * (2 * merge.demand.longest_block).min(job.engine.budget.record_limit());
    merge.for_each_leaving(segment, job.limit, |piece| {
        job.progress.check_cancelled()?;
        // All these segments make one chain, so their blocks need not shrink with their number.
        former.segments = former.segments.min(1);
        former.push(&mut &piece[..]).map_err(|fault| SortfsError::Invalid(fault.to_string()))?;
        collect(&mut former, false)
    })?;
    former.seal();
    collect(&mut former, true)?;
    Ok((!runs.is_empty()).then(|| RunChain::new(codec, runs)))
}
