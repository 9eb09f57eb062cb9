//! Pours one input through run formation, and keeps count, so that a fault has a line number.

use std::io::{ErrorKind, Read};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::{ProgressReader, ReusableRun, SortedInput};
use crate::error::{FilePosition, RecordFault, Result, SortfsError};
use crate::layout::FileLayout;
use crate::sort::{
    BuiltSegment, RecordFilter, RunBuilder, RunChain, RunPurpose, RunSource, SegmentContents,
    SegmentFailure, SortJob, SortedRun, passes,
};

/// The most that is read at a time, so that a sort can be cancelled and shows its progress.
const READ_BYTES: usize = 1 << 20;

/// The end of a stored input stays as written if it is shorter than this. More may be appended to
/// it, and it is sorted in no time.
pub const MIN_STORED_RUN_BYTES: u64 = 256 << 10;

/// Takes each segment that is formed for the store.
pub type SegmentSink<'a> = &'a mut dyn FnMut(BuiltSegment) -> Result<()>;

/// The runs of one input, while they are being formed.
pub struct InputSorter<'a> {
    job: &'a SortJob,
    name: &'a str,
    run_builder: RunBuilder,
    sorted: SortedInput,
    lines: Option<u64>,
    segment_sink: Option<SegmentSink<'a>>,
}

impl<'a> InputSorter<'a> {
    /// An intake for the records of the input `name`, whose runs serve the job's view alone.
    pub fn new(
        job: &'a SortJob,
        name: &'a str,
        layout: FileLayout,
        source: Option<Arc<dyn RunSource>>,
    ) -> Self {
        let selection = RecordFilter { unique: job.unique, limit: job.limit, ceiling: None };
        let purpose = RunPurpose::View { filter: selection, source, spill: false };
        let (codec, skip) = (layout.codec.clone(), layout.records_offset as u64);
        Self {
            job,
            name,
            lines: codec.count_lines(&[], 0).map(|_| layout.header_lines),
            run_builder: RunBuilder::new(&job.engine, &job.stripes, Some(codec), purpose, skip),
            sorted: SortedInput { layout, runs: Vec::new(), records: 0, reusable_runs: Vec::new() },
            segment_sink: None,
        }
    }

    /// Makes the runs fit to be the input's only copy, and hands each to `keeper`.
    pub fn store_with(&mut self, keeper: SegmentSink<'a>) {
        self.run_builder.purpose = RunPurpose::Store { tolerant: false };
        self.segment_sink = Some(keeper);
    }

    /// Takes all that `reader` gives, which is `expected` bytes if that is known.
    pub fn read_from(&mut self, reader: &mut dyn Read, expected: Option<u64>) -> Result<()> {
        self.run_builder.remaining = expected;
        loop {
            self.job.progress.check_cancelled()?;
            self.collect_segments(false)?;
            self.prune_to_limit()?;
            let space = match self.run_builder.spare_room() {
                Ok(space) => space,
                Err(fault) => return Err(self.locate_pending_fault(fault)),
            };
            let length = space.len().min(READ_BYTES);
            match reader.read(&mut space[..length]) {
                Ok(0) => return Ok(()),
                Ok(count) => self.run_builder.advance(count),
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => return Err(SortfsError::io(self.name, error)),
            }
        }
    }

    /// Takes an input of `size` bytes, of which `open` reads any range, and sorts only what the
    /// `earlier` stretches, in order of offset, do not cover.
    ///
    /// A stretch counts only if a record ends where it begins: an edit before it may have opened a
    /// quote, and so changed what its bytes mean.
    pub fn read_reusing<R: Read>(
        &mut self,
        earlier: Vec<ReusableRun>,
        size: u64,
        open: impl Fn(Range<u64>) -> R,
    ) -> Result<()> {
        let mut position = self.sorted.layout.records_offset as u64;
        self.job.progress.bytes.fetch_add(position, Relaxed);
        for stretch in earlier {
            let Range { start, end } = stretch.range;
            if start > position {
                self.read_range(position..start, &open)?;
                self.flush()?;
                position = start;
            }
            if start == position && self.run_builder.pending().1.is_empty() {
                self.run_builder.skip(end - start);
                self.job.progress.bytes.fetch_add(end - start, Relaxed);
                self.add_segment(stretch.records, Some(stretch.lines), Some(stretch));
                position = end;
            }
        }
        if size - position < MIN_STORED_RUN_BYTES && self.segment_sink.take().is_some() {
            self.run_builder.purpose = RunPurpose::view(RecordFilter::default());
        }
        self.read_range(position..size, &open)
    }

    fn read_range<R: Read>(
        &mut self,
        range: Range<u64>,
        open: impl Fn(Range<u64>) -> R,
    ) -> Result<()> {
        let (length, progress) = (range.end - range.start, &*self.job.progress);
        self.read_from(&mut ProgressReader { reader: open(range), progress }, Some(length))
    }

    /// Ends the input. A last record with no line end gets one.
    pub fn finish(mut self) -> Result<SortedInput> {
        self.flush()?;
        let rest = self.run_builder.pending().1;
        if !rest.is_empty() {
            let ending = self.sorted.layout.codec.missing_terminator(rest);
            // These bytes are not those of the input, so it must not be restored or read from them.
            self.segment_sink = None;
            self.run_builder.purpose = RunPurpose::view(RecordFilter::default());
            self.run_builder.remaining = Some(8);
            let ended = ending.and_then(|ending| self.run_builder.push(&mut &ending[..]));
            ended.map_err(|fault| self.locate_pending_fault(fault))?;
            let whole = self.sorted.reusable_runs.len();
            self.flush()?;
            self.sorted.reusable_runs.truncate(whole);
            if !self.run_builder.pending().1.is_empty() {
                return Err(
                    self.locate_pending_fault(RecordFault::new("the file ends within a record"))
                );
            }
        }
        Ok(self.sorted)
    }

    fn flush(&mut self) -> Result<()> {
        self.run_builder.seal();
        self.collect_segments(true)
    }

    fn collect_segments(&mut self, wait: bool) -> Result<()> {
        while let Some(report) = self.run_builder.next_built(wait) {
            let formed = report.map_err(|stop| match stop {
                SegmentFailure::BadRecord { offset, lines, fault } => {
                    self.locate_fault(fault, offset, lines)
                }
                SegmentFailure::Failed(error) => error,
            })?;
            let BuiltSegment { offset, length, records, lines, .. } = formed;
            let stretch = match &formed.contents {
                SegmentContents::Sorted(run, _) => {
                    self.lower_ceiling(run, run.index.total().records as u64);
                    let (range, lines) = (offset..offset + length as u64, lines.unwrap_or(0));
                    Some(ReusableRun { range, records, lines, run: run.clone() })
                }
                SegmentContents::Plain(_) | SegmentContents::Dropped => None,
            };
            self.add_segment(records, lines, stretch);
            self.segment_sink.as_mut().map_or(Ok(()), |keeper| keeper(formed))?;
        }
        Ok(())
    }

    fn add_segment(&mut self, records: u64, lines: Option<u64>, stretch: Option<ReusableRun>) {
        self.lines = self.lines.zip(lines).map(|(before, more)| before + more);
        self.sorted.records += records;
        self.job.progress.records.fetch_add(records, Relaxed);
        self.job.progress.runs.fetch_add(stretch.is_some().into(), Relaxed);
        self.sorted.runs.extend(stretch.iter().map(|stretch| stretch.run.clone()));
        // Under a limit, a run holds what the records before it left in doubt.
        self.sorted.reusable_runs.extend(stretch.filter(|_| self.job.limit.is_none()));
    }

    /// Under a limit that `records`, of which `last` holds the last, have reached, no later record
    /// matters unless its key is less than theirs.
    fn lower_ceiling(&mut self, last: &SortedRun, records: u64) {
        let key = last.index.last_key();
        if let RunPurpose::View { filter: RecordFilter { limit: Some(limit), ceiling, .. }, .. } =
            &mut self.run_builder.purpose
            && records >= *limit
            && !key.truncated
            && ceiling.as_deref().is_none_or(|ceiling| key.bytes < ceiling)
        {
            *ceiling = Some(key.bytes.into());
        }
    }

    /// Under a limit, merges the candidates down to it whenever they have grown to twice as many.
    fn prune_to_limit(&mut self) -> Result<()> {
        let Some(limit) = self.job.limit.filter(|_| self.sorted.runs.len() >= 4) else {
            return Ok(());
        };
        let candidates = self.sorted.runs.iter().map(|run| run.index.total().records as u64);
        if candidates.sum::<u64>() / 2 <= limit || self.segment_sink.is_some() {
            return Ok(());
        }
        self.flush()?;
        let chains = RunChain::from_runs(self.sorted.runs_with_codec());
        self.sorted.runs.clear();
        let chains = passes::prepare_final_merge(self.job, chains)?.0.chains.clone();
        if let Some(chain) = passes::merge_into_one(self.job, chains)? {
            self.sorted.runs.extend(chain.runs().cloned());
            chain
                .runs()
                .last()
                .into_iter()
                .for_each(|last| self.lower_ceiling(last, chain.records));
        }
        Ok(())
    }

    /// The error for a fault in the record that is pending, unless an earlier one has one.
    fn locate_pending_fault(&mut self, fault: RecordFault) -> SortfsError {
        let offset = self.run_builder.pending().0;
        self.collect_segments(true)
            .err()
            .unwrap_or_else(|| self.locate_fault(fault, offset, Some(0)))
    }

    fn locate_fault(&self, fault: RecordFault, offset: u64, lines: Option<u64>) -> SortfsError {
        let line = self.lines.zip(lines).map(|(before, more)| before + more + 1);
        fault.at(self.name, line.map_or(FilePosition::Offset(offset), FilePosition::Line))
    }
}
