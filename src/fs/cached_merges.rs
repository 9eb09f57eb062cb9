//! Spares a view the merges that an earlier build has made: its passes, and its count.
//!
//! These caches name what they were made from by the fingerprints of runs, that is by content. So
//! nothing has to invalidate them, and after an append the passes over the old runs still serve.

use std::ops::Range;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::cache_access::{CacheAccess, FoundCache, MIN_CACHED_BYTES};
use super::signature::signature;
use crate::error::Result;
use crate::sort::passes::{self, FinalMerge};
use crate::sort::{MergeCount, MultiwayMerge, RunChain, SortJob};
use crate::store::{CacheKey, CacheKind};

/// A chain that merge passes have made. The cache has the runs of all such chains end to end.
#[derive(Clone, Serialize, Deserialize)]
struct MergedChainNote {
    /// The fingerprints of the neighbouring chains of inputs that it stands for.
    sources: Vec<u64>,
    runs: usize,
    /// The most passes that one of its records has been through.
    passes: u32,
}

/// A chain of a merge, and where it comes from.
struct TracedChain {
    /// Its places among the chains of the inputs.
    sources: Range<usize>,
    chain: RunChain,
    passes: u32,
}

fn fingerprint_of(chain: &RunChain) -> u64 {
    let runs: Vec<_> = chain.runs().map(|run| run.fingerprint()).collect();
    signature((chain.codec.identity(), runs))
}

/// As [`passes::prepare_final_merge`], but with the passes that `caches` has, and keeping new ones.
pub fn prepare_final_merge(
    caches: &CacheAccess,
    job: &SortJob,
    inputs: Vec<RunChain>,
) -> Result<FinalMerge> {
    let Some(key) = caches.view_key(CacheKind::PASSES) else {
        return passes::prepare_final_merge(job, inputs);
    };
    let found = caches.find(key, None);
    let had_cache = found.is_some();
    let mut traced = substitute_merged_chains(&inputs, found);
    let chains = traced.iter().map(|traced| traced.chain.clone()).collect();

    let mut note_merge = |group: Range<usize>, merged: Option<&RunChain>| {
        let parts: Vec<_> = traced.drain(group.clone()).collect();
        let Some(chain) = merged.cloned() else { return };
        let sources = parts[0].sources.start..parts[parts.len() - 1].sources.end;
        let passes = 1 + parts.iter().map(|part| part.passes).max().unwrap_or(0);
        traced.insert(group.start, TracedChain { sources, chain, passes });
        offer_merged_chains(caches, key, &inputs, &traced);
    };
    let mut result = passes::prepare_final_merge_noting(job, chains, &mut note_merge)?;
    result.passes = traced.iter().map(|traced| traced.passes).fold(result.passes, u32::max);
    if had_cache && result.passes == 0 {
        caches.discard(key);
    }
    Ok(result)
}

/// The chains of the `inputs`, with each merged chain that was `found` in place of its sources.
fn substitute_merged_chains(
    inputs: &[RunChain],
    found: Option<FoundCache<Vec<MergedChainNote>>>,
) -> Vec<TracedChain> {
    let as_it_is =
        |at: usize| TracedChain { sources: at..at + 1, chain: inputs[at].clone(), passes: 0 };
    let Some(found) = found else { return (0..inputs.len()).map(as_it_is).collect() };
    let fingerprints: Vec<_> = inputs.iter().map(fingerprint_of).collect();
    let mut stored_runs = found.runs.into_iter();
    let mut traced = Vec::new();
    let mut next = 0;
    for note in found.note {
        let runs: Vec<_> = stored_runs.by_ref().take(note.runs).flatten().collect();
        let start = (next..inputs.len()).find(|&at| fingerprints[at..].starts_with(&note.sources));
        let Some(start) = start.filter(|_| runs.len() == note.runs) else { continue };
        log::debug!("reusing the merge of {} chains", note.sources.len());
        traced.extend((next..start).map(as_it_is));
        next = start + note.sources.len();
        let chain = RunChain::new(inputs[start].codec.clone(), runs);
        traced.push(TracedChain { sources: start..next, chain, passes: note.passes });
    }
    traced.extend((next..inputs.len()).map(as_it_is));
    traced
}

fn offer_merged_chains(
    caches: &CacheAccess,
    key: CacheKey,
    inputs: &[RunChain],
    traced: &[TracedChain],
) {
    let mut notes = Vec::new();
    let mut runs = Vec::new();
    for TracedChain { sources, chain, passes } in traced.iter().filter(|it| it.passes > 0) {
        let sources = inputs[sources.clone()].iter().map(fingerprint_of).collect();
        notes.push(MergedChainNote { sources, runs: chain.runs().count(), passes: *passes });
        runs.extend(chain.runs().cloned());
    }
    caches.offer(key, &notes, runs, || true);
}

/// The count of `merge`, which is taken only if `caches` has none of the same runs.
pub fn count_once(
    caches: &CacheAccess,
    job: &SortJob,
    merge: &Arc<MultiwayMerge>,
) -> Result<MergeCount> {
    let is_costly = MergeCount::needs_merge(job, merge) && merge.demand.bytes >= MIN_CACHED_BYTES;
    let Some(key) = caches.view_key(CacheKind::COUNT).filter(|_| is_costly) else {
        return MergeCount::take(job, merge);
    };
    let chains: Vec<_> = merge.chains.iter().map(fingerprint_of).collect();
    let fingerprint = signature((chains, format!("{:?}", merge.count_format)));
    if let Some(found) = caches.find::<(u64, MergeCount)>(key, None)
        && let (counted, count) = found.note
        && counted == fingerprint
        && count.is_current()
    {
        log::debug!("these runs have been counted before");
        return Ok(count);
    }
    let count = MergeCount::take(job, merge)?;
    caches.offer(key, &(fingerprint, &count), Vec::new(), || true);
    Ok(count)
}
