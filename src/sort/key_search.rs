//! Finds the records of a range of keys in the chains of a merge.
//!
//! The fences name the one block of each chain in which the range begins, and the one in which it
//! ends. Such a block is read and framed, but only the few records that a bisection touches are
//! keyed. The result is again a list of chains, so all that can be done with a merge can be done
//! with a part of one, and its reader never touches a block outside the range.
//!
//! A short result lies wholly in the blocks that were read. It is kept, so that a look-up reads
//! each block once.

use std::ops::Range;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::batch::partition_point;
use super::chain::{ChainPlace, RunBlock, RunChain};
use super::counted::CountedCodec;
use super::index::FenceKey;
use super::job::SortJob;
use crate::error::{Result, SortfsError, contain};
use crate::record::{KeyLocation, KeyRange, RecordCodec, each_record};

/// A result is kept in memory if it has at most so many bytes, and at most this share of the budget.
const MAX_KEPT_BYTES: usize = 256 << 10;
const BUDGET_PER_KEPT_BYTE: usize = 512;

/// So many threads search at most. They mostly wait for the disks.
const MAX_SEARCH_THREADS: usize = 8;

/// A thread is started only for so many chains.
const CHAINS_PER_THREAD: usize = 8;

/// The records of a merge that have some range of keys.
#[derive(Default)]
pub struct FoundRecords {
    /// Where the records lie in the merged order, in bytes.
    pub offsets: Range<u64>,
    /// The records, in chains whose merge has them in the same order. None is empty.
    pub chains: Vec<RunChain>,
    /// The records in that order, if they are few and the job combines none.
    pub merged: Option<Vec<u8>>,
}

/// Finds the records of `chains` whose keys lie in `range`. This takes no reading lease.
pub fn find_records(job: &SortJob, chains: &[RunChain], range: &KeyRange) -> Result<FoundRecords> {
    if range.is_empty() {
        return Ok(FoundRecords { merged: Some(Vec::new()), ..FoundRecords::default() });
    }
    let allowance = MAX_KEPT_BYTES.min(job.engine.budget.bytes() / BUDGET_PER_KEPT_BYTE);
    let allowance = AtomicUsize::new(if job.aggregation.is_none() { allowance } else { 0 });
    let found = search_all(job, chains, |chain| {
        ChainSearch { job, chain, range, allowance: &allowance, probes: Vec::new() }.run()
    })?;
    let start = found.iter().map(|part| part.offsets.start).sum();
    let end = found.iter().map(|part| part.offsets.end).sum();
    let kept_bytes: u64 = found.iter().map(|part| part.kept.len() as u64).sum();
    let merged = (kept_bytes == end - start).then(|| merge_kept(chains, &found)).transpose()?;
    let slices = Vec::from_iter(found.into_iter().filter_map(|part| part.slice));
    log::debug!("found {} bytes in {} of {} chains", end - start, slices.len(), chains.len());
    Ok(FoundRecords { offsets: start..end, chains: slices, merged })
}

/// The records that were kept of each of `chains`, in the merged order.
fn merge_kept(chains: &[RunChain], found: &[FoundInChain]) -> Result<Vec<u8>> {
    let mut keyed = Vec::new();
    for (chain, part) in chains.iter().zip(found) {
        let mut rest = &part.kept[..];
        let mut records = Vec::new();
        each_record(&*chain.codec, &part.kept, |record| {
            records.extend(rest.split_off(..record.len()));
            true
        });
        for record in records {
            keyed.push((key_of(&*chain.codec, record)?, record));
        }
    }
    // The sort is stable, so equal keys keep the order of their chains.
    keyed.sort_by(|(left, _), (right, _)| left.cmp(right));
    Ok(keyed.into_iter().flat_map(|(_, record)| record).copied().collect())
}

/// Runs `search` on each of `chains`, on several threads if they are many.
fn search_all(
    job: &SortJob,
    chains: &[RunChain],
    search: impl Fn(&RunChain) -> Result<FoundInChain> + Sync,
) -> Result<Vec<FoundInChain>> {
    let block_memory = chains.iter().map(|chain| chain.block_memory).max().unwrap_or(0).max(1);
    let useful_threads = (chains.len() / CHAINS_PER_THREAD).clamp(1, MAX_SEARCH_THREADS);
    let memory = job.engine.lease_search_memory(useful_threads * block_memory);
    let threads = (memory.bytes() / block_memory).max(1);
    let search_share =
        |share: &[RunChain]| contain(|| share.iter().map(&search).collect::<Result<Vec<_>>>());
    let mut shares = chains.chunks(chains.len().div_ceil(threads).max(1));
    let own_share = shares.next().unwrap_or_default();
    std::thread::scope(|scope| {
        let spawn = |share| {
            let thread = std::thread::Builder::new().name("sortfs-search".into());
            thread.spawn_scoped(scope, move || search_share(share)).map_err(|_| share)
        };
        let helpers: Vec<_> = shares.map(spawn).collect();
        let mut found = search_share(own_share)?;
        for helper in helpers {
            found.extend(match helper {
                Ok(thread) => thread.join().expect("panics are contained")?,
                // Without more threads the search is only slower.
                Err(share) => search_share(share)?,
            });
        }
        Ok(found)
    })
}

/// What one chain has of a range.
struct FoundInChain {
    slice: Option<RunChain>,
    /// Where the slice lies in the chain.
    offsets: Range<u64>,
    /// As many of the slice's records as were seen and could be kept.
    kept: Vec<u8>,
}

/// What the reading of one block has shown.
struct BlockProbe {
    block: usize,
    records: usize,
    /// Where the range begins and ends, as far as this block can tell.
    start: ChainPlace,
    end: ChainPlace,
    /// The records between the two, unless the allowance was used up.
    kept: Vec<u8>,
}

/// The search for both ends of a range in one chain.
struct ChainSearch<'a> {
    job: &'a SortJob,
    chain: &'a RunChain,
    range: &'a KeyRange,
    /// The bytes that the searches of all chains may still keep.
    allowance: &'a AtomicUsize,
    probes: Vec<BlockProbe>,
}

impl ChainSearch<'_> {
    fn run(mut self) -> Result<FoundInChain> {
        let Self { chain, range, .. } = self;
        let start = self.place_of(&range.start, |probe| probe.start)?;
        let end = match &range.end {
            Some(end) => self.place_of(end, |probe| probe.end)?,
            None => ChainPlace::before_block(chain.blocks),
        };
        self.probes.sort_by_key(|probe| probe.block);
        Ok(FoundInChain {
            slice: (start < end).then(|| chain.slice(start..end)),
            offsets: chain.offset_of(start)..chain.offset_of(end),
            kept: self.probes.into_iter().flat_map(|probe| probe.kept).collect(),
        })
    }

    /// The place before the first record whose key is not less than `bound`. `place_in` tells that
    /// place from a block that was read.
    fn place_of(
        &mut self,
        bound: &[u8],
        place_in: fn(&BlockProbe) -> ChainPlace,
    ) -> Result<ChainPlace> {
        let chain = self.chain;
        // A truncated fence that begins the bound may stand for a key on either side of it.
        let is_below = |fence: FenceKey| {
            fence.bytes < bound && !(fence.truncated && bound.starts_with(fence.bytes))
        };
        let ends_below = |block: usize| {
            let RunBlock { run, block } = chain.locate(block);
            is_below(run.index.fence(block + 1))
        };
        let first = partition_point(0..chain.blocks, ends_below);
        let end = partition_point(first..chain.blocks, |block| chain.fence(block).bytes < bound);
        // This is one block at most, unless fences are truncated.
        let mut undecided = first..end;
        while !undecided.is_empty() {
            let middle = undecided.start + undecided.len() / 2;
            let probe = self.probe(middle)?;
            match place_in(probe) {
                place if place.records == 0 => undecided.end = middle,
                place if place.records == probe.records => undecided.start = middle + 1,
                place => return Ok(place),
            }
        }
        Ok(ChainPlace::before_block(undecided.start))
    }

    /// Reads `block`, unless it has been read for the other end of the range.
    fn probe(&mut self, block: usize) -> Result<&BlockProbe> {
        if let Some(index) = self.probes.iter().position(|probe| probe.block == block) {
            return Ok(&self.probes[index]);
        }
        let RunBlock { run, block: block_in_run } = self.chain.locate(block);
        let records = run.index.size_of(block_in_run..block_in_run + 1).records;
        let counted = CountedCodec(&*self.chain.codec);
        let codec: &dyn RecordCodec =
            if run.index.has_counts { &counted } else { &*self.chain.codec };
        let examine = |data: &[u8]| self.examine(codec, block, records, data);
        let probe = run.inspect_stored_block(block_in_run, self.job, examine)??;
        self.probes.push(probe);
        Ok(&self.probes[self.probes.len() - 1])
    }

    fn examine(
        &self,
        codec: &dyn RecordCodec,
        block: usize,
        records: usize,
        data: &[u8],
    ) -> Result<BlockProbe> {
        let mut bounds = vec![0; records + 1];
        let framed = codec.frame_complete(data, &mut bounds[1..]);
        if framed != records || bounds[records] as usize != data.len() {
            return Err(SortfsError::Damaged("a block does not match the index of its run".into()));
        }
        let place_of = |bound: Option<&Vec<u8>>| {
            let mut undecided = 0..records;
            while !undecided.is_empty() {
                let middle = undecided.start + undecided.len() / 2;
                let key =
                    key_of(codec, &data[bounds[middle] as usize..bounds[middle + 1] as usize])?;
                if bound.is_none_or(|bound| key < *bound) {
                    undecided.start = middle + 1;
                } else {
                    undecided.end = middle;
                }
            }
            let bytes = bounds[undecided.start] as usize;
            Result::<_>::Ok(ChainPlace { block, records: undecided.start, bytes })
        };
        let start = place_of(Some(&self.range.start))?;
        let end = place_of(self.range.end.as_ref())?;
        let found = &data[start.bytes..end.bytes];
        let spend = |allowance: usize| allowance.checked_sub(found.len());
        let may_keep = self.allowance.fetch_update(Relaxed, Relaxed, spend).is_ok();
        let kept = if may_keep { found.to_vec() } else { Vec::new() };
        Ok(BlockProbe { block, records, start, end, kept })
    }
}

/// The key of one `record` that has been sorted before.
fn key_of(codec: &dyn RecordCodec, record: &[u8]) -> Result<Vec<u8>> {
    if let KeyLocation::Inside { skip, trim } = codec.key_location() {
        return Ok(record[skip..record.len() - trim].to_vec());
    }
    let mut key = Vec::new();
    codec.append_keys(record, &[record.len() as u32], &mut key, &mut [0]).map_err(|bad| {
        SortfsError::Internal(format!("a sorted record has no key: {}", bad.fault))
    })?;
    Ok(key)
}
