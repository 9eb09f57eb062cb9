//! The two steps of an in-place sort: to deal a bucket to smaller ones, and to sort one onto the
//! end of the user's file.
//!
//! Each copies records and syncs the copy, then commits a checkpoint, and only then frees the
//! original. So whichever checkpoint a crash leaves, all that it names is on disk.

use std::sync::atomic::Ordering::Relaxed;

use super::checkpoint::{Bucket, Checkpoint, Prefix, Split};
use super::plan::Plan;
use super::scan::{Posts, Scan};
use super::site::{Handle, Site};
use crate::error::Result;
use crate::ingest::Intake;
use crate::layout::Layout;
use crate::sort::deal::{self, Dealt, Direction};
use crate::sort::{Chain, Job, passes};

/// Only samples of a few giant keys could need more levels. Such a bucket is left to the engine,
/// which spills.
const DEEPEST: u32 = 64;

/// A sort that has a checkpoint.
pub struct Steps<'a> {
    pub job: &'a Job,
    pub site: &'a Site<'a>,
    pub plan: Plan,
    pub layout: Layout,
    pub state: Checkpoint,
}

impl Steps<'_> {
    /// Does all that is pending. `scanned` is the scan of the next bucket, if it has been made.
    pub fn run(&mut self, mut scanned: Option<Scan>, wrote: &dyn Fn(usize)) -> Result<()> {
        while let Some(&bucket) = self.state.pending.last() {
            if !bucket.is_original() {
                let left = self.state.buckets().map(|bucket| bucket.contents.length);
                self.job.progress.bytes.fetch_max(left.sum(), Relaxed);
            }
            let source = self.site.bucket(&bucket)?;
            let name = source.path.to_string_lossy();
            let scan = || Scan::of(self.job, &self.plan, &self.layout, &name, &bucket, &source);
            let Scan { posts, sample, tally } = scanned.take().map_or_else(scan, Ok)?;
            if posts.contents() != bucket.contents {
                return Err(source.changed());
            }
            if self.state.split.is_none() {
                let parts = if bucket.depth < DEEPEST { self.plan.parts(tally) } else { 1 };
                let splitters = sample.splitters(parts, self.job.unique);
                if splitters.parts() == 1 && !bucket.is_original() {
                    self.sort(bucket, &source, &posts, wrote)?;
                    continue;
                }
                let (depth, contents) = (bucket.depth + 1, Prefix::default());
                let numbers = (self.state.next_number..).take(splitters.parts());
                let buckets = numbers.map(|number| Bucket { number, depth, contents }).collect();
                self.state.next_number += splitters.parts() as u64;
                let former_length = bucket.contents.length;
                self.state.split = Some(Split { splitters, buckets, former_length });
                self.commit()?;
            } else {
                drop(sample);
            }
            self.split(bucket, &source, &posts)?;
        }
        Ok(())
    }

    fn commit(&mut self) -> Result<()> {
        self.state.sequence += 1;
        self.site.store(&self.state)
    }

    /// Deals the chunks of `bucket` from last to first, and cuts each off when it is dealt.
    ///
    /// The records of each chunk are reversed too. So a new bucket is in exactly the opposite order
    /// of its source, and stability needs no positions to be stored.
    fn split(&mut self, mut bucket: Bucket, source: &Handle, posts: &Posts) -> Result<()> {
        let (job, codec) = (self.job, self.layout.codec.clone());
        for chunk in posts.chunks(job, source).rev() {
            let (chunk, Some(split)) = (chunk?, &mut self.state.split) else { break };
            let (records, pool) = (chunk.records(), &job.engine.budget.pool);
            let position = |at| bucket.position(chunk.before.length + at as u64);
            let dealt =
                Dealt::new(&*codec, records, position, &split.splitters, Direction::Reversed, pool)
                    .map_err(|_| source.changed())?;
            append(self.site, &dealt, &mut split.buckets)?;
            let former = std::mem::replace(&mut bucket.contents, chunk.before);
            split.former_length = former.length;
            self.state.pending.pop();
            self.state.pending.push(bucket);
            self.commit()?;
            // What another program has appended meanwhile must not be cut off.
            if source.size()? != former.length {
                return Err(source.changed());
            }
            source.truncate(bucket.contents.length)?;
            if bucket.is_original() {
                job.progress.bytes.fetch_add(records.len() as u64, Relaxed);
            }
        }
        let buckets = self.state.split.take().into_iter().flat_map(|split| split.buckets);
        self.state.pending.pop();
        self.state.pending.extend(buckets.rev().filter(|new| new.contents.length > 0));
        self.retire(bucket)
    }

    /// Appends the records of `bucket` to the user's file, in order.
    fn sort(
        &mut self,
        bucket: Bucket,
        source: &Handle,
        posts: &Posts,
        wrote: &dyn Fn(usize),
    ) -> Result<()> {
        let limit = self.job.limit.map(|limit| limit - self.state.records);
        let (job, name) = (&Job { limit, ..self.job.clone() }, source.path.to_string_lossy());
        let mut intake = Intake::new(job, &name, self.layout.clone(), None);
        let mut remaining = bucket.contents.length;
        let mut pour = |records: &[u8]| {
            intake.pour(&mut &*records, Some(remaining))?;
            remaining -= records.len() as u64;
            Ok(())
        };
        if bucket.is_reversed() {
            posts.chunks(job, source).rev().try_for_each(|chunk| {
                let chunk = chunk?;
                let mut restored = job.engine.budget.pool.buffer(chunk.records().len());
                deal::reverse(&*self.layout.codec, chunk.records(), &mut restored);
                pour(&restored[..chunk.records().len()])
            })?;
        } else {
            posts.chunks(job, source).try_for_each(|chunk| pour(chunk?.records()))?;
        }
        let chains = Chain::link(intake.finish()?.coded_runs());
        let file = self.site.file()?;
        if file.size()? != self.state.sorted.length {
            return Err(file.changed());
        }
        passes::merge_of(job, chains)?.0.for_each(limit, |piece| {
            self.state.records += piece.records as u64;
            wrote(piece.len());
            file.append(&mut self.state.sorted, piece)
        })?;
        file.sync()?;
        self.state.pending.pop();
        self.retire(bucket)
    }

    /// Commits that `bucket` is done, and removes its file.
    fn retire(&mut self, bucket: Bucket) -> Result<()> {
        if self.job.limit == Some(self.state.records) {
            self.state.pending.clear();
        }
        self.commit()?;
        match bucket.is_original() {
            true => Ok(()),
            false => self.site.remove(&self.site.bucket_path(bucket.number)),
        }
    }
}

/// Adds each part to its bucket, durably.
fn append(site: &Site, dealt: &Dealt, buckets: &mut [Bucket]) -> Result<()> {
    let mut created = false;
    for (part, bucket) in buckets.iter_mut().enumerate() {
        if let records @ [_, ..] = dealt.part(part) {
            created |= bucket.contents.length == 0;
            let file = site.bucket(bucket)?;
            file.append(&mut bucket.contents, records)?;
            file.sync()?;
        }
    }
    if created { site.sync_names() } else { Ok(()) }
}
