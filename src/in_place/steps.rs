//! The two steps of an in-place sort: to split a bucket into smaller ones, and to sort a bucket onto
//! the end of the user's file.
//!
//! Both follow one protocol, so that whichever checkpoint a crash leaves, all that it names is on
//! the disk:
//!
//! 1. Copy the records, and sync the copy and any new file's name.
//! 2. Commit a checkpoint that counts the copy and no longer the original.
//! 3. Free the original, by truncating or removing its file.

use std::collections::HashMap;
use std::sync::atomic::Ordering::Relaxed;

use super::checkpoint::{Bucket, BucketSplit, Checkpoint, FilePrefix};
use super::limits::StepLimits;
use super::scan::{BucketOutline, BucketScan, ChunkBoundaries};
use super::work_files::{OpenWorkFile, WorkFiles};
use crate::error::Result;
use crate::ingest::InputSorter;
use crate::layout::FileLayout;
use crate::sort::partition::{self, PartOrder, PartitionedRecords};
use crate::sort::{RunChain, SortJob, passes};

/// Only samples of a few giant keys could need more levels. Such a bucket is left to the engine,
/// which spills.
const MAX_DEPTH: u32 = 64;

/// Runs the steps of a sort that has a checkpoint.
pub struct StepRunner<'a> {
    pub job: &'a SortJob,
    pub files: &'a WorkFiles<'a>,
    pub limits: StepLimits,
    pub layout: FileLayout,
    pub checkpoint: Checkpoint,
    /// The outlines of the buckets that this process has written whole, by number. None is stored,
    /// so a resumed sort scans the buckets that it finds.
    pub outlines: HashMap<u64, BucketOutline>,
}

impl StepRunner<'_> {
    /// Works through the pending buckets. `scanned` is the scan of the next bucket, if it has been made.
    pub fn run(
        &mut self,
        mut scanned: Option<BucketScan>,
        on_written: &dyn Fn(usize),
    ) -> Result<()> {
        while let Some(&bucket) = self.checkpoint.pending.last() {
            // A resumed sort has read nothing, but the bar needs a total for the writing.
            if !bucket.is_original() {
                let left = self.checkpoint.buckets().map(|bucket| bucket.contents.length);
                self.job.progress.bytes.fetch_max(left.sum(), Relaxed);
            }
            let source = self.files.bucket(&bucket)?;
            let name = source.path.to_string_lossy();
            // Only a bucket that must be split again needs a sample, and so a scan.
            if let Some(BucketOutline { boundaries, size }) = self.outlines.remove(&bucket.number)
                && self.limits.parts(size) == 1
            {
                log::debug!("{name}: {} bytes are sorted with no scan", size.bytes);
                self.sort(bucket, &source, &boundaries, on_written)?;
                continue;
            }
            let scan =
                || BucketScan::of(self.job, &self.limits, &self.layout, &name, &bucket, &source);
            let BucketScan { boundaries, sample, size, .. } =
                scanned.take().map_or_else(scan, Ok)?;
            if boundaries.contents() != bucket.contents {
                return Err(source.changed_error());
            }
            if self.checkpoint.split.is_none() {
                let parts = if bucket.depth < MAX_DEPTH { self.limits.parts(size) } else { 1 };
                let splitters = sample.splitters(parts, self.job.aggregation.is_some());
                log::debug!("{name}: {} bytes make {} parts", size.bytes, splitters.parts());
                // The user's file is always split, since the sorted records need its place.
                if splitters.parts() == 1 && !bucket.is_original() {
                    self.sort(bucket, &source, &boundaries, on_written)?;
                    continue;
                }
                let depth = bucket.depth + 1;
                let contents = FilePrefix::default();
                let numbers = (self.checkpoint.next_number..).take(splitters.parts());
                self.outlines
                    .extend(numbers.clone().map(|number| (number, BucketOutline::empty())));
                let buckets = numbers.map(|number| Bucket { number, depth, contents }).collect();
                self.checkpoint.next_number += splitters.parts() as u64;
                let former_length = bucket.contents.length;
                self.checkpoint.split = Some(BucketSplit { splitters, buckets, former_length });
                self.commit()?;
            } else {
                // A resumed split keeps its splitters, and needs the sample's memory for chunks.
                drop(sample);
            }
            self.split(bucket, &source, &boundaries)?;
        }
        Ok(())
    }

    fn commit(&mut self) -> Result<()> {
        self.checkpoint.sequence += 1;
        self.files.store_checkpoint(&self.checkpoint)
    }

    /// Partitions the chunks of `bucket` from last to first, and cuts each off once it is moved.
    ///
    /// The records of each chunk are reversed too. So a new bucket is in exactly the opposite order
    /// of its source, and stability needs no positions to be stored.
    fn split(
        &mut self,
        mut bucket: Bucket,
        source: &OpenWorkFile,
        boundaries: &ChunkBoundaries,
    ) -> Result<()> {
        let job = self.job;
        let codec = self.layout.codec.clone();
        for chunk in boundaries.chunks(job, source).rev() {
            let chunk = chunk?;
            let Some(split) = &mut self.checkpoint.split else { break };
            let records = chunk.records();
            let position = |at| bucket.position(chunk.before.length + at as u64);
            let parts = PartitionedRecords::new(
                &*codec,
                records,
                position,
                &split.splitters,
                PartOrder::Reversed,
                &job.engine.budget.pool,
            )
            // The scan checked every key, so a bad one means that the bytes have changed.
            .map_err(|_| source.changed_error())?;
            append_parts(self.files, &parts, &mut split.buckets)?;
            for (part, new) in split.buckets.iter().enumerate() {
                let size = parts.size_of(part);
                if let Some(outline) = self.outlines.get_mut(&new.number).filter(|_| size.bytes > 0)
                {
                    outline.extend(new.contents, size, self.limits.chunk_bytes);
                }
            }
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
        boundaries: &ChunkBoundaries,
        on_written: &dyn Fn(usize),
    ) -> Result<()> {
        let limit = self.job.limit.map(|limit| limit - self.checkpoint.records);
        let job = &SortJob { limit, ..self.job.clone() };
        let name = source.path.to_string_lossy();
        // The first scan has looked for misplaced rows already.
        let mut layout = self.layout.clone();
        layout.row_checks = None;
        let mut sorter = InputSorter::new(job, &name, layout, None);
        let mut remaining = bucket.contents.length;
        let mut feed = |records: &[u8]| {
            sorter.read_from(&mut &*records, Some(remaining))?;
            remaining -= records.len() as u64;
            Ok(())
        };
        // The engine keeps equal keys in the order in which it gets them, which must be the input's.
        if bucket.is_reversed() {
            boundaries.chunks(job, source).rev().try_for_each(|chunk| {
                let chunk = chunk?;
                let mut restored = job.engine.budget.pool.buffer(chunk.records().len());
                partition::reverse(&*self.layout.codec, chunk.records(), &mut restored);
                feed(&restored[..chunk.records().len()])
            })?;
        } else {
            boundaries.chunks(job, source).try_for_each(|chunk| feed(chunk?.records()))?;
        }
        let chains = RunChain::from_runs(sorter.finish()?.runs_with_codec());
        let file = self.files.file()?;
        if file.size()? != self.checkpoint.sorted.length {
            return Err(file.changed_error());
        }
        let merge = passes::prepare_final_merge(job, chains)?.merge;
        merge.for_each(limit, |piece| {
            self.checkpoint.records += piece.records as u64;
            on_written(piece.len());
            file.append(&mut self.checkpoint.sorted, piece)
        })?;
        file.sync()?;
        self.checkpoint.pending.pop();
        self.retire(bucket)
    }

    /// Commits that `bucket` is done, and removes its file.
    fn retire(&mut self, bucket: Bucket) -> Result<()> {
        // With the limit reached, the other buckets hold nothing that is wanted.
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
fn append_parts(
    files: &WorkFiles,
    parts: &PartitionedRecords,
    buckets: &mut [Bucket],
) -> Result<()> {
    let mut created = false;
    for (part, bucket) in buckets.iter_mut().enumerate() {
        if let records @ [_, ..] = parts.part(part) {
            created |= bucket.contents.length == 0;
            let file = files.bucket(bucket)?;
            file.append(&mut bucket.contents, records)?;
            file.sync()?;
        }
    }
    if created { files.sync_directory() } else { Ok(()) }
}
