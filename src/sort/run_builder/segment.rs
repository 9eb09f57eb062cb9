//! The work on one segment: frame, key, sort, index, store.
//!
//! A segment is sized from a sample. If its records turn out to need more memory than was leased,
//! it becomes several runs, one after the other, and the budget still holds.

use std::ops::Range;
use std::sync::Arc;

use super::gather::{SortedBatch, sort_batch, sort_batch_in_parts};
use super::group::GroupTicket;
use super::group_merge::{HeldSegment, RunTarget};
use super::outcome::{BuiltSegment, SegmentContents, SegmentFailure, SegmentReporter};
use super::purpose::{RecordFilter, RunPurpose};
use crate::error::{SortfsError, contain};
use crate::memory::{BufferPool, MemoryLease, PooledBuffer};
use crate::record::RecordCodec;
use crate::sort::batch::{BatchSize, RecordBatch, RecordSlice};
use crate::sort::index::RunIndex;
use crate::sort::order::{KeyPrefixes, is_sorted};
use crate::sort::permutation::{PermutationLayout, StoredPermutation};
use crate::sort::plan;
use crate::sort::run::{RunLocation, SortedRun, blocks_of};
use crate::stripe::{Blob, BlobSource, checksum};

/// The largest block of a segment that is stored as written.
const PLAIN_BLOCK_BYTES: usize = 256 << 10;

/// A segment of a group is held in so many parts. The group's merge frees them one by one, so the
/// next group can grow in the same memory.
const HELD_PARTS: usize = 8;

/// A segment on its way to a sorting thread.
pub struct SegmentTask {
    pub target: RunTarget,
    pub purpose: RunPurpose,
    /// Without a codec, the segment is stored as written.
    pub codec: Option<Arc<dyn RecordCodec>>,
    /// Where the segment lies in the input.
    pub offset: u64,
    pub length: usize,
    /// Some of the input's records, from which buffers are sized.
    pub sample: BatchSize,
    pub reporter: SegmentReporter,
}

/// Records of a segment that are framed and keyed, but not sorted.
struct ParsedRecords {
    /// What they will be reported as. Its contents are not known yet.
    built: BuiltSegment,
    batch: RecordBatch,
    prefixes: KeyPrefixes,
}

/// What is left to do for a part of the segment: write some blobs, and make its contents of them.
struct PendingWrite {
    built: BuiltSegment,
    sources: Vec<BlobSource>,
    contents_of: Box<dyn FnOnce(Vec<Blob>) -> SegmentContents + Send>,
}

impl PendingWrite {
    fn nothing(built: BuiltSegment, contents: SegmentContents) -> Self {
        Self { built, sources: Vec::new(), contents_of: Box::new(|_| contents) }
    }
}

/// A part of a segment once it is sorted.
enum SortedPart {
    /// It is a run of its own.
    Separate(PendingWrite),
    /// It is the whole segment, and joins a group.
    Held { built: BuiltSegment, parts: Vec<SortedBatch> },
}

impl SegmentTask {
    /// Forms the runs of the segment in `buffer`, and reports each once it is stored. With a
    /// `ticket`, the sorted segment joins that group if it can.
    pub fn run(self, buffer: PooledBuffer, lease: MemoryLease, ticket: Option<GroupTicket>) {
        let reporter = self.reporter.clone();
        let outcome = contain(|| Ok(self.build_runs(buffer.into(), lease, ticket)));
        if let Err(failure) = outcome.map_err(SegmentFailure::Failed).flatten() {
            reporter.report(Err(failure));
            reporter.finish();
        }
    }

    fn build_runs(
        self,
        data: Arc<PooledBuffer>,
        mut lease: MemoryLease,
        ticket: Option<GroupTicket>,
    ) -> Result<(), SegmentFailure> {
        let sort_room = lease.bytes().saturating_sub(self.length);
        let mut start = 0;
        loop {
            let may_hold = ticket.is_some() && start == 0;
            let write = match self.sort_or_keep_plain(&data, start, sort_room, may_hold)? {
                SortedPart::Separate(write) => write,
                SortedPart::Held { built, parts } => {
                    drop(data);
                    let held = HeldSegment { built, parts, lease, reporter: self.reporter };
                    ticket.expect("only a segment with a ticket is held").hold(held);
                    return Ok(());
                }
            };
            start += write.built.length;
            if start == self.length {
                drop(data);
                // Only the run and its permutation remain, and the next segment can begin.
                lease.shrink(lease.bytes() / 2);
                let reporter = self.reporter.clone();
                self.write(write, move || {
                    reporter.finish();
                    drop(lease);
                });
                return Ok(());
            }
            // The lease has room for one part at a time, so the next waits until this is written.
            let (written, is_written) = crossbeam_channel::bounded::<()>(0);
            self.write(write, move || drop(written));
            let _ = is_written.recv();
        }
    }

    fn pool(&self) -> &Arc<BufferPool> {
        &self.target.engine.budget.pool
    }

    /// Sorts the next part of the segment, or keeps all the rest as written if it cannot be sorted.
    fn sort_or_keep_plain(
        &self,
        data: &Arc<PooledBuffer>,
        start: usize,
        sort_room: usize,
        may_hold: bool,
    ) -> Result<SortedPart, SegmentFailure> {
        let plain = || SortedPart::Separate(self.plain_part(data, start));
        let Some(codec) = self.codec.as_deref() else { return Ok(plain()) };
        let sorted = contain(|| {
            let parsed = self.parse(codec, data, start..self.length, sort_room);
            Ok(parsed.map(|parsed| self.sort(parsed, may_hold)))
        });
        match (sorted.map_err(SegmentFailure::Failed).flatten(), &self.purpose) {
            // Neither a bad record nor a panic is a reason to lose what was written.
            (Err(_), RunPurpose::Store { tolerant: true }) => Ok(plain()),
            (outcome, _) => outcome,
        }
    }

    fn plain_part(&self, data: &Arc<PooledBuffer>, start: usize) -> PendingWrite {
        let block_size = self.target.block_size.min(PLAIN_BLOCK_BYTES);
        PendingWrite {
            built: self.built(start..self.length),
            sources: vec![BlobSource::in_blocks(data.clone(), start..self.length, block_size)],
            contents_of: Box::new(|mut blobs| SegmentContents::Plain(blobs.swap_remove(0).into())),
        }
    }

    /// The report for `range` of the segment, with no records and no contents yet.
    fn built(&self, range: Range<usize>) -> BuiltSegment {
        BuiltSegment {
            offset: self.offset + range.start as u64,
            length: range.len(),
            records: 0,
            lines: None,
            contents: SegmentContents::Dropped,
        }
    }

    /// Frames and keys as many records of `range` as can be sorted in `sort_room`.
    fn parse(
        &self,
        codec: &dyn RecordCodec,
        data: &Arc<PooledBuffer>,
        range: Range<usize>,
        sort_room: usize,
    ) -> Result<ParsedRecords, SegmentFailure> {
        // A little more than the sample predicts spares most segments the growing of a buffer.
        let expected = self.sample.scaled(range.len() + range.len() / 32);
        let mut prefixes = KeyPrefixes::new(expected.records, self.pool());
        let enough = |size| plan::sort_memory(size) > sort_room;
        let framed = |records: RecordSlice| prefixes.note(records);
        let (batch, fault) =
            RecordBatch::parse(codec, self.pool(), data.clone(), range, expected, enough, framed);

        let span = batch.records().span();
        let lines = codec.count_lines(&data[span.clone()], batch.count);
        if let Some(fault) = fault {
            let offset = self.offset + span.end as u64;
            return Err(SegmentFailure::BadRecord { offset, lines, fault });
        }
        if span.is_empty() {
            let error = SortfsError::Internal("a segment ends within a record".into());
            return Err(SegmentFailure::Failed(error));
        }
        let built = BuiltSegment { records: batch.count as u64, lines, ..self.built(span) };
        Ok(ParsedRecords { built, batch, prefixes })
    }

    fn sort(&self, parsed: ParsedRecords, may_hold: bool) -> SortedPart {
        let ParsedRecords { built, batch, prefixes } = parsed;
        let filter = match &self.purpose {
            RunPurpose::Store { .. } => &RecordFilter::default(),
            // To read it from its source is better than to keep fewer of its records.
            RunPurpose::View { source: Some(_), filter, .. }
                if !filter.must_combine() && is_sorted(batch.records()) =>
            {
                let sorted = SortedBatch::unmoved(batch);
                return SortedPart::Separate(self.index_and_place_run(built, sorted));
            }
            RunPurpose::View { filter, .. } => filter,
        };
        if may_hold && built.length == self.length {
            let had_counts = batch.has_counts;
            let mut parts = sort_batch_in_parts(batch, prefixes, filter, HELD_PARTS, self.pool());
            // A segment that was given counts cannot share a run with those that were not.
            if let Some(counted) = parts.pop_if(|part| part.batch.has_counts && !had_counts) {
                return SortedPart::Separate(self.index_and_place_run(built, counted));
            }
            return SortedPart::Held { built, parts };
        }
        let sorted = sort_batch(batch, prefixes, filter, self.pool());
        SortedPart::Separate(self.index_and_place_run(built, sorted))
    }

    /// Indexes a sorted batch, and decides where its run lives.
    fn index_and_place_run(&self, built: BuiltSegment, sorted: SortedBatch) -> PendingWrite {
        let SortedBatch { batch, origins } = sorted;
        if batch.count == 0 {
            return PendingWrite::nothing(built, SegmentContents::Dropped);
        }
        let first_block_size = self.target.first_block_size(built.offset);
        let index = RunIndex::build(&batch, first_block_size, self.target.block_size);
        let run = match (&self.purpose, origins) {
            (RunPurpose::Store { .. }, origins) => {
                return self.write_at_once(built, index, batch, origins);
            }
            (RunPurpose::View { source: Some(source), .. }, None) => {
                let checksums = blocks_of(&batch, &index).blocks().map(checksum).collect();
                let source = source.clone();
                SortedRun::stored(
                    index,
                    RunLocation::Source { source, offset: built.offset, checksums },
                )
            }
            (RunPurpose::View { spill: true, .. }, _) => {
                return self.write_at_once(built, index, batch, None);
            }
            (RunPurpose::View { spill: false, .. }, _) => {
                SortedRun::unwritten(index, batch, self.target.stripes.clone(), self.pool())
            }
        };
        PendingWrite::nothing(built, SegmentContents::Sorted(run, None))
    }

    /// The writes of a run, and of its permutation if `origins` are given. The run stays resident.
    fn write_at_once(
        &self,
        built: BuiltSegment,
        index: RunIndex,
        batch: RecordBatch,
        origins: Option<PooledBuffer>,
    ) -> PendingWrite {
        let pool = self.pool().clone();
        let layout = PermutationLayout::for_run(built.length, batch.records.width);
        let mut sources = vec![blocks_of(&batch, &index)];
        sources
            .extend(origins.map(|origins| layout.encode(batch.records(), origins.words(), &pool)));
        let contents_of = move |blobs: Vec<Blob>| {
            let mut blobs = blobs.into_iter().map(Arc::new);
            let run_blob = blobs.next().expect("each source gives a blob");
            let run = SortedRun::stored_and_resident(index, run_blob, batch, &pool);
            SegmentContents::Sorted(
                run,
                blobs.next().map(|blob| StoredPermutation { layout, blob }),
            )
        };
        PendingWrite { built, sources, contents_of: Box::new(contents_of) }
    }

    /// Queues a write. When it is done it is reported, and `then` is called.
    fn write(&self, write: PendingWrite, then: impl FnOnce() + Send + 'static) {
        let PendingWrite { built, sources, contents_of } = write;
        let reporter = self.reporter.clone();
        self.target.stripes.write(sources, self.pool(), move |blobs| {
            let built = blobs.map(|blobs| BuiltSegment { contents: contents_of(blobs), ..built });
            reporter.report(built.map_err(SegmentFailure::Failed));
            then();
        });
    }
}
