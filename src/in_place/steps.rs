//! The two steps of an in-place sort: to deal a bucket to smaller ones, and to sort one onto the
//! end of the user's file.
//!
//! Each copies records and syncs the copy, then commits a checkpoint, and only then frees the
//! original. So whichever checkpoint a crash leaves, all that it names is on disk.

use std::sync::atomic::Ordering::Relaxed;

use super::checkpoint::{Bucket, BucketSplit, Checkpoint, FilePrefix};
use super::limits::StepLimits;
use super::scan::{BucketScan, ChunkBoundaries};
use super::work_files::{OpenWorkFile, WorkFiles};
use crate::error::Result;
use crate::ingest::InputSorter;
use crate::layout::FileLayout;
use crate::sort::partition::{self, PartOrder, PartitionedRecords};
use crate::sort::{RunChain, SortJob, passes};

/// Only samples of a few giant keys could need more levels. Such a bucket is left to the engine,
/// which spills.
const MAX_DEPTH: u32 = 64;

/// A sort that has a checkpoint.
pub struct StepRunner<'a> {
    pub job: &'a SortJob,
    pub files: &'a WorkFiles<'a>,
    pub limits: StepLimits,
    pub layout: FileLayout,
    pub checkpoint: Checkpoint,
}

impl StepRunner<'_> {
    /// Does all that is pending. `scanned` is the scan of the next bucket, if it has been made.
    pub fn run(&mut self, mut scanned: Option<BucketScan>, wrote: &dyn Fn(usize)) -> Result<()> {
        while let Some(&bucket) = self.checkpoint.pending.last() {
            if !bucket.is_original() {
                let left = self.checkpoint.buckets().map(|bucket| bucket.contents.length);
                self.job.progress.bytes.fetch_max(left.sum(), Relaxed);
            }
            let source = self.files.bucket(&bucket)?;
            let name = source.path.to_string_lossy();
            let scan =
                || BucketScan::of(self.job, &self.limits, &self.layout, &name, &bucket, &source);
            let BucketScan { boundaries: posts, sample, tally } =
                scanned.take().map_or_else(scan, Ok)?;
            if posts.contents() != bucket.contents {
                return Err(source.changed_error());
            }
            if self.checkpoint.split.is_none() {
                let parts = if bucket.depth < MAX_DEPTH { self.limits.parts(tally) } else { 1 };
                let splitters = sample.splitters(parts, self.job.unique);
                if splitters.parts() == 1 && !bucket.is_original() {
                    self.sort(bucket, &source, &posts, wrote)?;
                    continue;
                }
                let (depth, contents) = (bucket.depth + 1, FilePrefix::default());
                let numbers = (self.checkpoint.next_number..).take(splitters.parts());
                let buckets = numbers.map(|number| Bucket { number, depth, contents }).collect();
                self.checkpoint.next_number += splitters.parts() as u64;
                let former_length = bucket.contents.length;
                self.checkpoint.split = Some(BucketSplit { splitters, buckets, former_length });
                self.commit()?;
            } else {
                drop(sample);
            }
            self.split(bucket, &source, &posts)?;
        }
        Ok(())
    }

    fn commit(&mut self) -> Result<()> {
        self.checkpoint.sequence += 1;
        self.files.store_checkpoint(&self.checkpoint)
    }

    /// Deals the chunks of `bucket` from last to first, and cuts each off when it is dealt.
    ///
    /// The records of each chunk are reversed too. So a new bucket is in exactly the opposite order
    /// of its source, and stability needs no positions to be stored.
    fn split(
        &mut self,
        mut bucket: Bucket,
        source: &OpenWorkFile,
        posts: &ChunkBoundaries,
    ) -> Result<()> {
        let (job, codec) = (self.job, self.layout.codec.clone());
        for chunk in posts.chunks(job, source).rev() {
            let (chunk, Some(split)) = (chunk?, &mut self.checkpoint.split) else { break };
            let (records, pool) = (chunk.records(), &job.engine.budget.pool);
            let position = |at| bucket.position(chunk.before.length + at as u64);
            let dealt = PartitionedRecords::new(
                &*codec,
                records,
                position,
                &split.splitters,
                PartOrder::Reversed,
                pool,
            )
            .map_err(|_| source.changed_error())?;
            append(self.files, &dealt, &mut split.buckets)?;
            let former = std::mem::replace(&mut bucket.contents, chunk.before);
            split.former_length = former.length;
            self.checkpoint.pending.pop();
            self.checkpoint.pending.push(bucket);
            self.commit()?;
            // What another program has appended meanwhile must not be cut off.
            if source.size()? != former.length {
                return Err(source.changed_error());
            }
            source.truncate(bucket.contents.length)?;
            if bucket.is_original() {
                job.progress.bytes.fetch_add(records.len() as u64, Relaxed);
            }
        }
        let buckets = self.checkpoint.split.take().into_iter().flat_map(|split| split.buckets);
        self.checkpoint.pending.pop();
        self.checkpoint.pending.extend(buckets.rev().filter(|new| new.contents.length > 0));
        self.retire(bucket)
    }

    /// Appends the records of `bucket` to the user's file, in order.
    fn sort(
        &mut self,
        bucket: Bucket,
        source: &OpenWorkFile,
        posts: &ChunkBoundaries,
        wrote: &dyn Fn(usize),
    ) -> Result<()> {
        let limit = self.job.limit.map(|limit| limit - self.checkpoint.records);
        let (job, name) = (&SortJob { limit, ..self.job.clone() }, source.path.to_string_lossy());
        let mut intake = InputSorter::new(job, &name, self.layout.clone(), None);
        let mut remaining = bucket.contents.length;
        let mut pour = |records: &[u8]| {
            intake.read_from(&mut &*records, Some(remaining))?;
            remaining -= records.len() as u64;
            Ok(())
        };
        if bucket.is_reversed() {
            posts.chunks(job, source).rev().try_for_each(|chunk| {
                let chunk = chunk?;
                let mut restored = job.engine.budget.pool.buffer(chunk.records().len());
                partition::reverse(&*self.layout.codec, chunk.records(), &mut restored);
                pour(&restored[..chunk.records().len()])
            })?;
        } else {
            posts.chunks(job, source).try_for_each(|chunk| pour(chunk?.records()))?;
        }
        let chains = RunChain::from_runs(intake.finish()?.runs_with_codec());
        let file = self.files.file()?;
        if file.size()? != self.checkpoint.sorted.length {
            return Err(file.changed_error());
        }
        passes::prepare_final_merge(job, chains)?.0.for_each(limit, |piece| {
            self.checkpoint.records += piece.records as u64;
            wrote(piece.len());
            file.append(&mut self.checkpoint.sorted, piece)
        })?;
        file.sync()?;
        self.checkpoint.pending.pop();
        self.retire(bucket)
    }

    /// Commits that `bucket` is done, and removes its file.
    fn retire(&mut self, bucket: Bucket) -> Result<()> {
        if self.job.limit == Some(self.checkpoint.records) {
            self.checkpoint.pending.clear();
        }
        self.commit()?;
        match bucket.is_original() {
            true => Ok(()),
            false => self.files.remove(&self.files.bucket_path(bucket.number)),
        }
    }
}

/// Adds each part to its bucket, durably.
fn append(site: &WorkFiles, dealt: &PartitionedRecords, buckets: &mut [Bucket]) -> Result<()> {
    let mut created = false;
    for (part, bucket) in buckets.iter_mut().enumerate() {
        if let records @ [_, ..] = dealt.part(part) {
            created |= bucket.contents.length == 0;
            let file = site.bucket(bucket)?;
            file.append(&mut bucket.contents, records)?;
            file.sync()?;
        }
    }
    if created { site.sync_directory() } else { Ok(()) }
}
