//! Merge passes, for chains that are too many for one merge.
//!
//! A pass pours a merge into run formation, which finds each segment in order and only indexes it.
//! So passes need no writer of their own, and their runs are like any others.

use std::sync::Arc;

use super::batch::Tally;
use super::chain::Chain;
use super::form::{Body, Former, Purpose, Selection, Stop};
use super::merge::Merge;
use super::{Job, plan};
use crate::error::{Error, Result};
use crate::memory::Share;

/// The memory that one block of each chain may take in a merge.
pub fn block_room(job: &Job) -> usize {
    job.engine.budget.leases.capacity(Share::Reading) / 8 * 7
}

/// Merges chains until one merge can take them all. Returns that, and the number of passes made.
pub fn merge_of(job: &Job, chains: Vec<Chain>) -> Result<(Arc<Merge>, u32)> {
    let merge = Merge::new(&job.engine, &job.placement, chains, job.unique);
    let (demand, room) = (merge.demand, block_room(job));
    if demand.chains <= plan::MOST_CHAINS && (demand.least() <= room || demand.chains <= 2) {
        return Ok((merge, 0));
    }
    // A pass is paid for anyway, and going a little further leaves room for other readers.
    narrow(job, merge.chains.clone(), (room / 3).saturating_sub(2 * demand.longest), Some(merge))
}

/// Merges chains until a block of each fits in `target`. `wide` is let go of first, so that runs
/// which no one else holds are freed as the passes go.
pub fn narrow(
    job: &Job,
    mut chains: Vec<Chain>,
    target: usize,
    wide: Option<Arc<Merge>>,
) -> Result<(Arc<Merge>, u32)> {
    drop(wide);
    let block = plan::block_size(job.engine.budget.bytes(), 0, plan::Disks::of(&job.placement));
    let result = plan::block_memory(Tally { bytes: block, ..Tally::default() });
    let mut passes = 0;
    loop {
        let alike =
            |at: usize| at > 0 && chains[at - 1].codec.identity() == chains[at].codec.identity();
        let sizes: Vec<_> = (0..chains.len()).map(|at| (chains[at].memory, alike(at))).collect();
        let longest = chains.iter().map(|chain| chain.longest).max().unwrap_or(0);
        let room = (block_room(job) / 4 * 3).saturating_sub(3 * longest);
        let groups = plan::next_pass(&sizes, target, plan::MOST_CHAINS, room, result);
        if groups.is_empty() {
            break;
        }
        for group in groups.into_iter().rev() {
            let merged = merge_into_one(job, chains.drain(group.clone()).collect())?;
            chains.splice(group.start..group.start, merged);
        }
        passes += 1;
    }
    let merge = Merge::new(&job.engine, &job.placement, chains, job.unique);
    let Merge { demand, engine, .. } = &*merge;
    if demand.chains > plan::MOST_CHAINS
        || (demand.chains > 2 && demand.blocks > engine.budget.bytes())
    {
        return Err(Error::Invalid(format!(
            "the inputs change their spelling {} times, which is too often for one merge; give more \
             memory, or settle `delimiter`, `decimal` and `thousands` in the manifest",
            demand.chains - 1
        )));
    }
    Ok((merge, passes))
}

/// Merges like chains into one, of the records that the job selects.
pub fn merge_into_one(job: &Job, chains: Vec<Chain>) -> Result<Option<Chain>> {
    let Some(codec) = chains.first().map(|chain| chain.codec.clone()) else { return Ok(None) };
    let merge = Merge::new(&job.engine, &job.placement, chains, job.unique);
    let purpose = Purpose::view(Selection::default());
    let mut former = Former::new(&job.engine, &job.placement, Some(codec.clone()), purpose, 0);
    former.remaining = Some(merge.demand.bytes);
    let mut runs = Vec::new();
    let mut collect = |former: &mut Former, wait: bool| {
        while let Some(report) = former.report(wait) {
            match report.map(|formed| formed.body) {
                Ok(Body::Sorted(run, _)) => runs.push(run),
                Ok(Body::Plain(_) | Body::Dropped) => {}
                Err(Stop::Failed(error)) => return Err(error),
                Err(Stop::Bad { fault, .. }) => return Err(Error::Internal(fault.to_string())),
            }
        }
        Ok(())
    };
    // A segment grows by doubling until it holds the longest record, and leases three times that.
    let segment = 3 * (2 * merge.demand.longest).min(job.engine.budget.record_limit());
    merge.for_each_leaving(segment, job.limit, |piece| {
        job.progress.check()?;
        // All these segments make one chain, so their blocks need not shrink with their number.
        former.segments = former.segments.min(1);
        former.push(&mut &piece[..]).map_err(|fault| Error::Invalid(fault.to_string()))?;
        collect(&mut former, false)
    })?;
    former.seal();
    collect(&mut former, true)?;
    Ok((!runs.is_empty()).then(|| Chain::new(codec, runs)))
}
