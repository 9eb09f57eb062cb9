//! Feeds one input to run formation, and collects its runs.
//!
//! Workers build segments in parallel, and know only their own bytes. The counts of records and
//! lines are summed here, in input order, so that a bad record is reported with its line number.

use std::io::{ErrorKind, Read};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::comments::{keeping_all_records, lift_comments, must_lift_comments};
use super::earlier_sort::{EarlierSort, SortCheckpoint};
use super::head;
use super::misplaced::{StreamTail, TailKeepingReader, warning_of_repeated_header};
use super::open::{InputOpener, OpenedInput};
use super::progress_reader::ProgressReader;
use super::reuse::{read_range_whole, with_confirmed_ends};
use super::short_runs::without_short_runs;
use super::sorted_input::{ReusableRun, SortedInput};
use crate::error::{FilePosition, RecordFault, Result, SortfsError, WithPath};
use crate::layout::{FileLayout, TAIL_BYTES};
use crate::manifest::SortSpec;
use crate::record::each_record;
use crate::sort::{
    BuiltSegment, RecordFilter, RunBuilder, RunChain, RunPurpose, RunSource, SegmentContents,
    SegmentFailure, SortJob, SortedRun, passes,
};

/// The most that is read at a time, so that a sort can be cancelled and shows its progress. It is
/// enough for several threads to share the read.
const READ_BYTES: usize = 8 << 20;

/// The tail of a stored input stays as written if it is shorter than this. The tail may still grow,
/// and takes no time to sort again.
pub const MIN_STORED_RUN_BYTES: u64 = 256 << 10;

/// Under a limit, fewer runs than this are not worth a merge to prune them.
const MIN_RUNS_TO_PRUNE: usize = 4;

/// A file to be read from end to end.
pub struct InputStream<'a> {
    /// The name for messages. Its ending tells the format.
    pub name: &'a str,
    pub reader: Box<dyn Read + 'a>,
    /// The file's length, if that is known.
    pub size: Option<u64>,
    /// The same bytes, if they can be read again later.
    pub source: Option<Arc<dyn RunSource>>,
}

/// Sorts an input into runs for the job's view, after decompressing it if need be.
pub fn sort_input(job: &SortJob, spec: &SortSpec, input: InputStream) -> Result<SortedInput> {
    let opened = InputOpener::new(job, spec).open(input.name, input.reader)?;
    sort_opened(job, spec, opened, input.size, input.source)
}

/// As [`sort_input`], but with what an `earlier` sort has left, and telling `checkpoint` of its runs.
pub fn resume_input(
    job: &SortJob,
    spec: &SortSpec,
    input: InputStream,
    earlier: Option<&EarlierSort>,
    checkpoint: SortCheckpoint,
) -> Result<SortedInput> {
    let opened = InputOpener::new(job, spec).open(input.name, input.reader)?;
    resume_opened(job, spec, opened, input.size, input.source, earlier, checkpoint)
}

/// Sorts an opened input into runs. `size` and `source` are as in [`InputStream`].
pub fn sort_opened(
    job: &SortJob,
    spec: &SortSpec,
    input: OpenedInput,
    size: Option<u64>,
    source: Option<Arc<dyn RunSource>>,
) -> Result<SortedInput> {
    resume_opened(job, spec, input, size, source, None, &|_| {})
}

fn resume_opened(
    job: &SortJob,
    spec: &SortSpec,
    input: OpenedInput,
    size: Option<u64>,
    source: Option<Arc<dyn RunSource>>,
    earlier: Option<&EarlierSort>,
    checkpoint: SortCheckpoint,
) -> Result<SortedInput> {
    let OpenedInput { name, reader, compression, warnings } = input;
    let (mut layout, records) = head::open(job, spec, &name, reader)?;
    layout.warnings.extend(warnings);
    if let Some(compression) = compression {
        layout.detected.insert("compression".into(), compression.name().into());
    }
    if let Some(sorted) = earlier.and_then(|earlier| earlier.restore(&layout)) {
        return Ok(sorted);
    }
    let reusable = earlier.map_or(&[][..], |earlier| earlier.runs_for(&layout));
    // The size and the bytes of a compressed file are not those of its records.
    let is_plain = compression.is_none();
    let mut sorter = InputSorter::new(job, &name, layout, source.filter(|_| is_plain));
    let mut tail = StreamTail::default();
    let mut records = TailKeepingReader { reader: records, tail: &mut tail };
    sorter.report_to(checkpoint);
    sorter.skip_sorted(&mut records, reusable)?;
    sorter.read_from(&mut records, size.filter(|_| is_plain))?;
    sorter.warn_of_totals(tail.bytes());
    sorter.finish()
}

/// Takes each segment that is built for the store.
pub type SegmentSink<'a> = &'a mut dyn FnMut(BuiltSegment) -> Result<()>;

/// Sorts the records of one input into runs.
pub struct InputSorter<'a> {
    /// The job that forms the runs. It keeps all records if comments are lifted afterwards.
    job: SortJob,
    lifts_comments: bool,
    name: &'a str,
    run_builder: RunBuilder,
    sorted: SortedInput,
    /// The line ends before the first segment that is not yet collected. `None` in a binary format.
    lines: Option<u64>,
    segment_sink: Option<SegmentSink<'a>>,
    checkpoint: SortCheckpoint<'a>,
    /// False once the runs are of bytes that the next sort must look at again.
    are_runs_reusable: bool,
}

impl<'a> InputSorter<'a> {
    /// A sorter for the records of the input `name`, whose runs serve the job's view alone. With a
    /// `source`, segments that are already in order are indexed and not copied.
    pub fn new(
        job: &'a SortJob,
        name: &'a str,
        layout: FileLayout,
        source: Option<Arc<dyn RunSource>>,
    ) -> Self {
        let lifts_comments = must_lift_comments(job, &layout);
        let job = if lifts_comments { keeping_all_records(job) } else { job.clone() };
        let filter = RecordFilter::of(&job);
        let purpose = RunPurpose::View { filter, source, spill: false };
        let codec = layout.codec.clone();
        let offset = layout.records_offset as u64;
        Self {
            lifts_comments,
            name,
            lines: codec.count_lines(&[], 0).map(|_| layout.header_lines),
            run_builder: RunBuilder::new(&job.engine, &job.stripes, Some(codec), purpose, offset),
            sorted: SortedInput::new(layout),
            segment_sink: None,
            checkpoint: &|_| {},
            // Under a limit, what a run holds depends on the records before its segment.
            are_runs_reusable: job.limit.is_none(),
            job,
        }
    }

    /// Makes the runs fit to be the input's only copy, and hands each segment to `sink`.
    pub fn store_with(&mut self, sink: SegmentSink<'a>) {
        self.run_builder.set_purpose(RunPurpose::Store { tolerant: false });
        self.segment_sink = Some(sink);
    }

    /// Tells `checkpoint` of the runs as they are finished.
    pub fn report_to(&mut self, checkpoint: SortCheckpoint<'a>) {
        self.checkpoint = checkpoint;
    }

    /// The `earlier` runs, less the short ones that this sorter had better merge, which are at
    /// most `most_runs` of each stretch.
    pub fn without_short_runs(
        &self,
        earlier: Vec<ReusableRun>,
        most_runs: usize,
    ) -> Vec<ReusableRun> {
        without_short_runs(earlier, most_runs, |chains, reusable| {
            let sample = reusable.run.index.total();
            self.run_builder.planned_run_bytes(chains, reusable.range.start, sample) as u64
        })
    }

    /// Reads a stream of records as far as the `earlier` runs go, and sorts only what they lack.
    fn skip_sorted(&mut self, records: &mut dyn Read, earlier: &[ReusableRun]) -> Result<()> {
        let mut position = self.sorted.layout.records_offset as u64;
        for reusable in earlier {
            let Range { start, end } = reusable.range;
            if start > position {
                self.read_from(&mut records.take(start - position), Some(start - position))?;
                self.flush()?;
                self.flush_if_pending_are_whole()?;
                position = start;
            }
            if start == position && self.run_builder.pending().1.is_empty() {
                self.job.progress.check_cancelled()?;
                std::io::copy(&mut records.take(end - start), &mut std::io::sink()).at(self.name)?;
                self.run_builder.skip(end - start);
                self.add_segment(reusable.records, Some(reusable.lines), Some(reusable.clone()));
                position = end;
            }
        }
        Ok(())
    }

    /// Takes all that `reader` gives, which is `expected` bytes if that is known.
    pub fn read_from(&mut self, reader: &mut dyn Read, expected: Option<u64>) -> Result<()> {
        self.run_builder.expect_bytes(expected);
        loop {
            self.job.progress.check_cancelled()?;
            let runs_before = self.sorted.reusable_runs.len();
            self.collect_segments(false)?;
            if self.sorted.reusable_runs.len() > runs_before {
                (self.checkpoint)(&self.sorted);
            }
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
    /// `earlier` runs, which are in order of offset, do not cover.
    ///
    /// A run is reused only if a record ends where its segment begins: an edit further up may have
    /// opened a quote, and so changed what the segment's bytes mean.
    pub fn read_reusing<R: Read>(
        &mut self,
        earlier: Vec<ReusableRun>,
        size: u64,
        open: impl Fn(Range<u64>) -> R,
    ) -> Result<()> {
        let mut position = self.sorted.layout.records_offset as u64;
        self.job.progress.bytes.fetch_add(position, Relaxed);
        for reusable in
            with_confirmed_ends(&self.sorted.layout, earlier, size, &open).at(self.name)?
        {
            let Range { start, end } = reusable.range;
            if start > position {
                self.read_range(position..start, &open)?;
                self.flush()?;
                self.flush_if_pending_are_whole()?;
                position = start;
            }
            if start == position && self.run_builder.pending().1.is_empty() {
                self.run_builder.skip(end - start);
                self.job.progress.bytes.fetch_add(end - start, Relaxed);
                self.add_segment(reusable.records, Some(reusable.lines), Some(reusable));
                position = end;
            }
        }
        if size - position < MIN_STORED_RUN_BYTES && self.segment_sink.take().is_some() {
            self.run_builder.set_purpose(RunPurpose::view(RecordFilter::default()));
        }
        let tail = size.saturating_sub(TAIL_BYTES as u64).max(position)..size;
        if !self.warn_of_totals(&read_range_whole(tail.clone(), &open).at(self.name)?) {
            return self.read_range(position..size, &open);
        }
        // Totals stay out of the runs that last, so that the next sort finds them and warns again.
        self.read_range(position..tail.start, &open)?;
        self.flush()?;
        self.begin_temporary_runs();
        self.read_range(tail, &open)
    }

    /// Builds a segment of the pending bytes if they are whole records, given that a record follows.
    fn flush_if_pending_are_whole(&mut self) -> Result<()> {
        let pending = self.run_builder.pending().1;
        let mut whole_bytes = 0;
        each_record(&*self.sorted.layout.codec, pending, |record| {
            whole_bytes += record.len();
            true
        });
        if whole_bytes == pending.len() { self.flush_all() } else { Ok(()) }
    }

    /// Adds a warning if the input, which ends with `tail`, ends with totals. Returns whether so.
    fn warn_of_totals(&mut self, tail: &[u8]) -> bool {
        let layout = &mut self.sorted.layout;
        let Some(warning) = layout.warning_of_totals(tail) else { return false };
        layout.warnings.push(warning);
        true
    }

    /// Makes the runs from here on serve this view alone: they are neither stored nor reused.
    fn begin_temporary_runs(&mut self) {
        self.segment_sink = None;
        self.are_runs_reusable = false;
        self.run_builder.set_purpose(RunPurpose::view(RecordFilter::default()));
    }

    fn read_range<R: Read>(
        &mut self,
        range: Range<u64>,
        open: impl Fn(Range<u64>) -> R,
    ) -> Result<()> {
        let length = range.end - range.start;
        let progress = &*self.job.progress.clone();
        self.read_from(&mut ProgressReader { reader: open(range), progress }, Some(length))
    }

    /// The length of the unterminated record that the bytes so far end with.
    pub fn unfinished_bytes(&mut self) -> Result<usize> {
        self.flush()?;
        let layout = &self.sorted.layout;
        let rest = self.run_builder.pending().1;
        let ends_well =
            layout.codec.split_file_end(rest).is_ok_and(|end| end.terminator.is_empty());
        // Without its last record, an array would have no end.
        Ok(if ends_well || layout.is_json_array { 0 } else { rest.len() })
    }

    /// Ends the input, and leaves out a last record that has no line end.
    pub fn finish_whole_records(mut self) -> Result<SortedInput> {
        self.flush()?;
        self.into_sorted()
    }

    /// Ends the input. A last record with no line end gets one.
    pub fn finish(mut self) -> Result<SortedInput> {
        self.flush()?;
        let layout = &self.sorted.layout;
        let run_codec = layout.run_codec.clone();
        let (offset, rest) = self.run_builder.pending();
        let end =
            layout.codec.split_file_end(rest).map_err(|fault| self.locate_pending_fault(fault))?;
        self.sorted.footer = end.footer;
        if let Some(rest) = self.run_builder.take_pending() {
            let SortJob { engine, stripes, .. } = &self.job;
            let purpose = RunPurpose::view(RecordFilter::default());
            self.run_builder = RunBuilder::new(engine, stripes, Some(run_codec), purpose, offset);
            // More may be appended to these records, and the terminator is not in the input at all.
            self.begin_temporary_runs();
            self.run_builder.expect_bytes(Some((end.record_bytes + end.terminator.len()) as u64));
            for mut bytes in [&rest[..end.record_bytes], &end.terminator] {
                self.run_builder
                    .push(&mut bytes)
                    .map_err(|fault| self.locate_pending_fault(fault))?;
            }
            self.flush_all()?;
        }
        self.into_sorted()
    }

    fn into_sorted(self) -> Result<SortedInput> {
        let Self { job, name, lifts_comments, run_builder, mut sorted, .. } = self;
        drop(run_builder);
        let warning = warning_of_repeated_header(&job, &sorted)?;
        sorted.layout.warnings.extend(warning);
        if lifts_comments {
            lift_comments(&job, name, &mut sorted)?;
        }
        Ok(sorted)
    }

    /// As [`Self::flush`], for pending bytes that are known to be whole records.
    fn flush_all(&mut self) -> Result<()> {
        self.run_builder.seal_all().map_err(|fault| self.locate_pending_fault(fault))?;
        self.collect_segments(true)
    }

    /// Builds a segment of the whole records that are pending, and waits for all segments.
    fn flush(&mut self) -> Result<()> {
        self.run_builder.seal();
        self.collect_segments(true)
    }

    /// Takes over the segments that are built, in input order. With `wait`, those are all of them.
    fn collect_segments(&mut self, wait: bool) -> Result<()> {
        while let Some(outcome) = self.run_builder.next_built(wait) {
            let segment = outcome.map_err(|failure| match failure {
                SegmentFailure::BadRecord { offset, lines, fault } => {
                    self.locate_fault(fault, offset, lines)
                }
                SegmentFailure::Failed(error) => error,
            })?;
            let BuiltSegment { offset, length, records, lines, .. } = segment;
            let run = match &segment.contents {
                SegmentContents::Sorted(run, _) => {
                    self.lower_ceiling(run, run.index.total().records as u64);
                    let range = offset..offset + length as u64;
                    Some(ReusableRun {
                        range,
                        records,
                        lines: lines.unwrap_or(0),
                        run: run.clone(),
                    })
                }
                SegmentContents::Plain(_) | SegmentContents::Dropped => None,
            };
            self.add_segment(records, lines, run);
            if let Some(sink) = &mut self.segment_sink {
                sink(segment)?;
            }
        }
        Ok(())
    }

    fn add_segment(&mut self, records: u64, lines: Option<u64>, run: Option<ReusableRun>) {
        self.lines = self.lines.zip(lines).map(|(before, more)| before + more);
        self.sorted.records += records;
        self.job.progress.records.fetch_add(records, Relaxed);
        let Some(run) = run else { return };
        self.job.progress.runs.fetch_add(1, Relaxed);
        self.sorted.runs.push(run.run.clone());
        if self.are_runs_reusable {
            self.sorted.reusable_runs.push(run);
        }
    }

    /// Notes that `records` sorted records end with the run `last`. If they reach the limit, no
    /// later record matters unless it sorts before their last or joins its group.
    fn lower_ceiling(&mut self, last: &SortedRun, records: u64) {
        let Some(filter) = self.run_builder.filter_mut() else { return };
        let key = last.index.last_key();
        let reaches_limit = filter.limit.is_some_and(|limit| records >= limit);
        // A truncated key is less than the real one, and would drop records that are needed.
        if !reaches_limit || key.truncated {
            return;
        }
        let ceiling = match filter.aggregation {
            Some(aggregation) => aggregation.ceiling_after(key.bytes),
            None => Some(key.bytes.into()),
        };
        let is_lower = |new: &Vec<u8>| filter.ceiling.as_deref().is_none_or(|old| new[..] < *old);
        if let Some(ceiling) = ceiling.filter(is_lower) {
            filter.ceiling = Some(ceiling.into());
        }
    }

    /// Under a limit, merges the runs down to that many records whenever they hold twice as many.
    fn prune_to_limit(&mut self) -> Result<()> {
        let Some(limit) = self.job.limit else { return Ok(()) };
        if self.sorted.runs.len() < MIN_RUNS_TO_PRUNE || self.segment_sink.is_some() {
            return Ok(());
        }
        let held: u64 = self.sorted.runs.iter().map(|run| run.index.total().records as u64).sum();
        if held / 2 <= limit {
            return Ok(());
        }
        log::debug!("{}: pruning {held} records to the limit of {limit}", self.name);
        self.flush()?;
        let chains = RunChain::from_runs(self.sorted.runs_with_codec());
        self.sorted.runs.clear();
        let chains = passes::prepare_final_merge(&self.job, chains)?.merge.chains.clone();
        let Some(chain) = passes::merge_into_one(&self.job, chains)? else { return Ok(()) };
        self.sorted.runs.extend(chain.runs().cloned());
        if let Some(last) = chain.runs().last() {
            self.lower_ceiling(last, chain.records);
        }
        Ok(())
    }

    /// The error for a fault in the record that is pending, unless an earlier record is bad too.
    fn locate_pending_fault(&mut self, fault: RecordFault) -> SortfsError {
        let offset = self.run_builder.pending().0;
        self.collect_segments(true)
            .err()
            .unwrap_or_else(|| self.locate_fault(fault, offset, Some(0)))
    }

    /// The error for a record at `offset`, which is `lines` line ends into the next segment.
    fn locate_fault(&self, fault: RecordFault, offset: u64, lines: Option<u64>) -> SortfsError {
        let line = self.lines.zip(lines).map(|(before, more)| before + more + 1);
        fault.at(self.name, line.map_or(FilePosition::Offset(offset), FilePosition::Line))
    }
}
