//! Merge passes, for chains that are too many for one merge.
//!
//! A pass pours a merge into run formation, which finds each segment in order and only indexes it.
//! So passes need no writer of their own, and their runs are like any others.

use std::sync::Arc;

use super::chain::RunChain;
use super::counted::{COUNT_HEADER_BYTES, CountedCodec};
use super::job::SortJob;
use super::merge::MultiwayMerge;
use super::plan::{self, DiskClass, PassChain, PassLimits};
use super::run::SortedRun;
use super::run_builder::{RecordFilter, RunBuilder, RunPurpose, SegmentContents, SegmentFailure};
use crate::error::{Result, SortfsError};
use crate::record::RecordCodec;

/// A merge that gives the sorted result.
pub struct FinalMerge {
    /// The merge.
    pub merge: Arc<MultiwayMerge>,
    /// How many merge passes it took to make its chains few enough.
    pub passes: u32,
}

/// Merges as few of `chains` as it must, until one merge can take them all.
pub fn prepare_final_merge(job: &SortJob, chains: Vec<RunChain>) -> Result<FinalMerge> {
    prepare_final_merge_noting(job, chains, &mut |_, _| {})
}

/// Is told of each merge of a pass: the places of the chains that it took, and what replaces them.
pub type MergeObserver<'a> = &'a mut dyn FnMut(std::ops::Range<usize>, Option<&RunChain>);

/// As [`prepare_final_merge`], and tells `observer` of each merge.
pub fn prepare_final_merge_noting(
    job: &SortJob,
    chains: Vec<RunChain>,
    observer: MergeObserver,
) -> Result<FinalMerge> {
    let target_memory = job.engine.merge_block_budget().saturating_sub(pieces_memory(&chains));
    run_passes(job, chains, target_memory, observer)
}

/// Merges as few of `chains` as it must, until one block of each fits in `target_memory`. Runs that
/// no one else holds are freed as the passes go.
pub fn reduce_fan_in(
    job: &SortJob,
    chains: Vec<RunChain>,
    target_memory: usize,
) -> Result<FinalMerge> {
    run_passes(job, chains, target_memory, &mut |_, _| {})
}

fn run_passes(
    job: &SortJob,
    mut chains: Vec<RunChain>,
    target_memory: usize,
    observer: MergeObserver,
) -> Result<FinalMerge> {
    let mut passes = 0;
    loop {
        let groups = plan_pass(job, &chains, target_memory);
        if groups.is_empty() {
            break;
        }
        passes += 1;
        let merged: usize = groups.iter().map(ExactSizeIterator::len).sum();
        log::info!(
            "merge pass {passes}: {merged} of {} chains become {}",
            chains.len(),
            groups.len()
        );
        // From the back, so that the places of the earlier groups stay the same.
        for group in groups.into_iter().rev() {
            let merged = merge_into_one(job, chains.drain(group.clone()).collect())?;
            observer(group.clone(), merged.as_ref());
            chains.splice(group.start..group.start, merged);
        }
    }
    let merge = MultiwayMerge::new(job, chains, unit_budget(job).min(target_memory));
    let demand = merge.demand;
    log::debug!("the final merge is {demand:?}");
    // Only chains of one codec can be merged into one, so passes may not have been enough.
    let blocks_overflow = demand.chains > 2 && demand.block_memory > job.engine.budget.bytes();
    if demand.chains > plan::MAX_FAN_IN || blocks_overflow {
        return Err(SortfsError::Invalid(format!(
            "the inputs change their spelling {} times, which is too often for one merge; give more \
             memory, or settle `delimiter`, `decimal` and `thousands` in the manifest",
            demand.chains - 1
        )));
    }
    Ok(FinalMerge { merge, passes })
}

/// The groups of `chains` that the next pass merges.
fn plan_pass(
    job: &SortJob,
    chains: &[RunChain],
    target_memory: usize,
) -> Vec<std::ops::Range<usize>> {
    let describe = |at: usize| PassChain {
        block_memory: chains[at].block_memory,
        joins_previous: at > 0 && chains[at - 1].codec.identity() == chains[at].codec.identity(),
    };
    let block = plan::typical_block(plan::block_size(job.engine.budget.bytes()));
    let limits = PassLimits {
        target_memory,
        // A quarter is left for the run formation that takes the pass's output.
        merge_memory: (job.engine.merge_block_budget() / 4 * 3)
            .saturating_sub(pieces_memory(chains)),
        new_block_memory: plan::block_memory(block),
    };
    plan::next_pass(&Vec::from_iter((0..chains.len()).map(describe)), limits)
}

/// The least memory for a merge's output: three pieces, each of which holds the longest record.
fn pieces_memory(chains: &[RunChain]) -> usize {
    3 * chains.iter().map(|chain| chain.longest_block).max().unwrap_or(0)
}

/// The merge of slices of the chains of a final merge. Several such are often read at once, so each
/// spends less on long reads.
pub fn merge_of_slices(job: &SortJob, slices: Vec<RunChain>) -> Arc<MultiwayMerge> {
    MultiwayMerge::new(job, slices, unit_budget(job) / 4)
}

fn unit_budget(job: &SortJob) -> usize {
    plan::unit_budget(job.engine.merge_block_budget(), DiskClass::of(&job.stripes))
}

/// Merges chains of one codec into one chain, of the records that the job keeps. `None` if there
/// are none.
pub fn merge_into_one(job: &SortJob, chains: Vec<RunChain>) -> Result<Option<RunChain>> {
    merge_into_one_skipping(job, chains, |_| Ok(0))
}

/// As [`merge_into_one`], but leaves out the whole records at the start of each piece whose length
/// `skipped_bytes` returns.
pub fn merge_into_one_skipping(
    job: &SortJob,
    chains: Vec<RunChain>,
    mut skipped_bytes: impl FnMut(&[u8]) -> Result<usize>,
) -> Result<Option<RunChain>> {
    let Some(codec) = chains.first().map(|chain| chain.codec.clone()) else { return Ok(None) };
    let merge = MultiwayMerge::new(job, chains, unit_budget(job));
    let purpose = RunPurpose::view(RecordFilter::default());
    let counts = job.aggregation.is_some_and(|aggregation| aggregation.counts);
    let records: u64 = merge.chains.iter().map(|chain| chain.records).sum();
    let counts_bytes = if counts { records * COUNT_HEADER_BYTES as u64 } else { 0 };
    let output_codec: Arc<dyn RecordCodec> =
        if counts { Arc::new(CountedCodec(codec.clone())) } else { codec.clone() };
    let mut builder = RunBuilder::new(&job.engine, &job.stripes, Some(output_codec), purpose, 0);
    builder.expect_bytes(Some(merge.demand.bytes + counts_bytes));
    // A segment grows by doubling until it holds the longest record, and leases three times that.
    let longest_record = merge.demand.longest_block + COUNT_HEADER_BYTES;
    let segment_lease = 3 * (2 * longest_record).min(job.engine.budget.record_limit());
    let mut runs = Vec::new();
    merge.for_each_leaving(segment_lease, job.limit, |piece| {
        job.progress.check_cancelled()?;
        let mut records = &piece[skipped_bytes(piece)?..];
        builder.push(&mut records).map_err(|fault| SortfsError::Invalid(fault.to_string()))?;
        collect_runs(&mut builder, false, &mut runs)
    })?;
    builder.seal_all().map_err(|fault| SortfsError::Invalid(fault.to_string()))?;
    collect_runs(&mut builder, true, &mut runs)?;
    Ok((!runs.is_empty()).then(|| RunChain::new(codec, runs)))
}

/// Adds to `runs` those that are built, or with `wait` all that were begun.
fn collect_runs(
    builder: &mut RunBuilder,
    wait: bool,
    runs: &mut Vec<Arc<SortedRun>>,
) -> Result<()> {
    while let Some(result) = builder.next_built(wait) {
        match result.map(|built| built.contents) {
            Ok(SegmentContents::Sorted(run, _)) => runs.push(run),
            Ok(SegmentContents::Plain(_) | SegmentContents::Dropped) => {}
            Err(SegmentFailure::Failed(error)) => return Err(error),
            // Every record has been keyed once before.
            Err(SegmentFailure::BadRecord { fault, .. }) => {
                return Err(SortfsError::Internal(fault.to_string()));
            }
        }
    }
    Ok(())
}
