//! The work on one segment: frame, key, sort, index, store.
//!
//! A segment is sized from a sample. If its records turn out to need more memory than was leased,
//! it becomes several runs, one after the other, and the budget still holds.

use std::sync::Arc;

use crossbeam_channel::Sender;

use super::gather::{RecordFilter, SortedBatch, sort_batch};
use super::{BuiltSegment, RunPurpose, SegmentContents, SegmentFailure, SegmentResult};
use crate::error::{Result, SortfsError, contain};
use crate::memory::{MemoryLease, PooledBuffer};
use crate::record::RecordCodec;
use crate::sort::batch::{BatchSize, RecordBatch, RecordSlice};
use crate::sort::index::RunIndex;
use crate::sort::order::{KeyPrefixes, is_sorted};
use crate::sort::permutation::{self, StoredPermutation};
use crate::sort::run::{RunLocation, SortedRun, blocks_of};
use crate::sort::{SortEngine, plan};
use crate::stripe::{Blob, BlobSource, StripeSet, checksum, scramble};

/// A segment on its way to a worker.
pub struct SegmentTask {
    pub engine: Arc<SortEngine>,
    pub placement: Arc<StripeSet>,
    pub purpose: RunPurpose,
    pub offset: u64,
    pub length: usize,
    pub sample: BatchSize,
    pub block_size: usize,
    /// Takes a report for each part, and then `None`.
    pub reports: Sender<Option<SegmentResult>>,
}

/// What is left to do for a part of the segment: write some blobs, and make a body of them.
struct Storing {
    formed: BuiltSegment,
    parts: Vec<BlobSource>,
    body: Box<dyn FnOnce(Vec<Blob>) -> SegmentContents + Send>,
}

impl SegmentTask {
    /// Forms the runs of the segment in `buffer`, and reports each once it is stored.
    pub fn form(
        self,
        codec: Option<Arc<dyn RecordCodec>>,
        buffer: PooledBuffer,
        mut lease: MemoryLease,
    ) {
        let room = lease.bytes().saturating_sub(self.length);
        let (data, mut start) = (Arc::new(buffer), 0);
        loop {
            let sorted = codec.as_deref().map(|codec| {
                let sorted = contain(|| Ok(self.sort_part(codec, &data, start, room)));
                sorted.map_err(SegmentFailure::Failed).flatten()
            });
            let storing = match (sorted, &self.purpose) {
                (Some(Ok(storing)), _) => storing,
                // Neither a bad record nor a panic is a reason to lose what was written.
                (None, _) | (_, RunPurpose::Store { tolerant: true }) => {
                    self.plain_part(&data, start)
                }
                (Some(Err(stop)), _) => return drop(self.reports.send(Some(Err(stop)))),
            };
            start += storing.formed.length;
            if start == self.length {
                drop(data);
                // Only the run and its permutation remain, and the next segment can begin.
                lease.shrink(lease.bytes() / 2);
                let reports = self.reports.clone();
                return self.store(storing, move || drop((lease, reports.send(None))));
            }
            let (done, stored) = crossbeam_channel::bounded(1);
            self.store(storing, move || done.send(()).unwrap_or_default());
            let _ = stored.recv();
        }
    }

    fn plain_part(&self, data: &Arc<PooledBuffer>, start: usize) -> Storing {
        Storing {
            formed: self.formed(start, self.length - start),
            parts: vec![BlobSource::in_blocks(
                data.clone(),
                start..self.length,
                self.block_size.min(256 << 10),
            )],
            body: Box::new(|mut blobs| SegmentContents::Plain(blobs.swap_remove(0).into())),
        }
    }

    fn formed(&self, start: usize, length: usize) -> BuiltSegment {
        let offset = self.offset + start as u64;
        BuiltSegment { offset, length, records: 0, lines: None, contents: SegmentContents::Dropped }
    }

    /// Sorts as many records from `start` on as `room` allows.
    fn sort_part(
        &self,
        codec: &dyn RecordCodec,
        data: &Arc<PooledBuffer>,
        start: usize,
        room: usize,
    ) -> Result<Storing, SegmentFailure> {
        let (pool, range) = (&self.engine.budget.pool, start..self.length);
        let expected = self.sample.scaled(range.len() + range.len() / 32);
        let enough = |tally| plan::sort_memory(tally) > room;
        let mut prefixes = KeyPrefixes::new(expected.records, pool);
        let framed = |records: RecordSlice| prefixes.note(records);
        let (batch, fault) =
            RecordBatch::parse(codec, pool, data.clone(), range, expected, enough, framed);
        let span = batch.records().span();
        let lines = codec.count_lines(&data[span.clone()], batch.count);
        if let Some(fault) = fault {
            return Err(SegmentFailure::BadRecord {
                offset: self.offset + span.end as u64,
                lines,
                fault,
            });
        }
        if span.is_empty() {
            return Err(SegmentFailure::Failed(SortfsError::Internal(
                "a segment ends within a record".into(),
            )));
        }
        let formed =
            BuiltSegment { records: batch.count as u64, lines, ..self.formed(start, span.len()) };
        let sorted = match &self.purpose {
            RunPurpose::Store { .. } => sort_batch(batch, prefixes, &RecordFilter::default(), pool),
            RunPurpose::View { source: Some(_), .. } if is_sorted(batch.records()) => {
                SortedBatch { batch, origins: None }
            }
            RunPurpose::View { filter: selection, .. } => {
                sort_batch(batch, prefixes, selection, pool)
            }
        };
        Ok(self.index_and_place_run(formed, sorted))
    }

    /// Indexes a sorted batch, and decides where its run lives.
    fn index_and_place_run(
        &self,
        formed: BuiltSegment,
        SortedBatch { batch, origins }: SortedBatch,
    ) -> Storing {
        let pool = self.engine.budget.pool.clone();
        if batch.count == 0 {
            return Storing::nothing(formed, SegmentContents::Dropped);
        }
        // Runs of like data would all need their next block at the same moment of the merge. A
        // first block of random size spreads those moments out.
        let first_size = (scramble(formed.offset) % self.block_size as u64) as usize;
        let index = RunIndex::build(&batch, first_size, self.block_size);
        let mut parts = vec![blocks_of(&batch, &index)];
        let mut form = None;
        match (&self.purpose, origins) {
            (RunPurpose::Store { .. }, Some(origins)) => {
                let encoded = permutation::encode(batch.records(), origins.words(), &pool);
                form = Some(encoded.0);
                parts.push(encoded.1);
            }
            (RunPurpose::View { source: Some(source), .. }, None) => {
                let checksums = parts[0].blocks().map(checksum).collect();
                let home = RunLocation::Source {
                    source: source.clone(),
                    offset: formed.offset,
                    checksums,
                };
                return Storing::nothing(
                    formed,
                    SegmentContents::Sorted(SortedRun::stored(index, home, None), None),
                );
            }
            (RunPurpose::View { spill: false, .. }, _) => {
                let run = SortedRun::unwritten(index, batch, self.placement.clone(), &pool);
                return Storing::nothing(formed, SegmentContents::Sorted(run, None));
            }
            _ => {}
        }
        let body = move |blobs: Vec<Blob>| {
            let mut blobs = blobs.into_iter().map(Arc::new);
            let Some(blob) = blobs.next() else { return SegmentContents::Dropped };
            let permutation =
                form.zip(blobs.next()).map(|(form, blob)| StoredPermutation { layout: form, blob });
            SegmentContents::Sorted(
                SortedRun::stored(index, RunLocation::Stripes(blob), Some((batch, &pool))),
                permutation,
            )
        };
        Storing { formed, parts, body: Box::new(body) }
    }

    /// Queues the writes of a part. When they are done it is reported, and `then` is called.
    fn store(&self, storing: Storing, then: impl FnOnce() + Send + 'static) {
        let (Storing { formed, parts, body }, reports) = (storing, self.reports.clone());
        self.placement.write(parts, &self.engine.budget.pool, move |blobs| {
            let report = blobs.map(|blobs| BuiltSegment { contents: body(blobs), ..formed });
            let _ = reports.send(Some(report.map_err(SegmentFailure::Failed)));
            then();
        });
    }
}

impl Storing {
    fn nothing(formed: BuiltSegment, body: SegmentContents) -> Self {
        Self { formed, parts: Vec::new(), body: Box::new(|_| body) }
    }
}
