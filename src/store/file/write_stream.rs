//! Consecutive bytes of a file on their way through a run builder to the catalog.
//!
//! Sorting is an optimisation here. Whatever keeps bytes from being sorted (a bad record, one over
//! the size limit, a codec that panics), they are still stored, as written.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::contents::FileContents;
use crate::error::{Result, SortfsError, contain};
use crate::layout::FileLayout;
use crate::record::RecordCodec;
use crate::sort::{RunBuilder, RunPurpose, SegmentContents, SegmentFailure};
use crate::store::segment::StoredSegment;
use crate::stripe::StripeSet;

/// Takes consecutive bytes, and commits them as segments in order.
pub struct WriteStream {
    builder: RunBuilder,
    stripes: Arc<StripeSet>,
    /// The identity of the codec, or empty if the stream never sorted.
    codec_identity: String,
    /// The file's layout, if the stream began by sorting.
    layout: Option<FileLayout>,
    /// Where the new bytes begin. Those before are committed already, and only being sorted.
    new_bytes_start: u64,
    /// Whether the new bytes begin at the committed end of the file.
    is_append: bool,
    /// When the stream last committed a segment, or else began.
    last_commit: Instant,
}

impl WriteStream {
    /// A stream that stores the bytes of `file` from `start` on as written.
    pub fn plain(file: &FileContents, stripes: &Arc<StripeSet>, start: u64) -> Result<Self> {
        Self::new(file, stripes, None, start, start)
    }

    /// A stream that appends to `file` at `end`, its committed end, and sorts by `layout`. It
    /// first takes in the committed bytes from `first_record` on, through `buffer`.
    pub fn sorting(
        file: &FileContents,
        stripes: &Arc<StripeSet>,
        layout: FileLayout,
        first_record: u64,
        end: u64,
        buffer: &mut [u8],
    ) -> Result<Self> {
        let mut stream = Self::new(file, stripes, Some(layout.codec.clone()), first_record, end)?;
        stream.layout = Some(layout);
        while let count @ 1.. = file.read(stream.position(), buffer)? {
            stream.push(&buffer[..count])?;
        }
        Ok(stream)
    }

    fn new(
        file: &FileContents,
        stripes: &Arc<StripeSet>,
        codec: Option<Arc<dyn RecordCodec>>,
        start: u64,
        new_bytes_start: u64,
    ) -> Result<Self> {
        let codec_identity = codec.as_ref().map_or("", |codec| codec.identity()).to_owned();
        let purpose = RunPurpose::Store { tolerant: true };
        let mut builder = RunBuilder::new(file.engine(), stripes, codec, purpose, start);
        // Segments grow with their number, which must not start again at every append.
        builder.count_earlier_runs(file.committed.inspect(|spans, _| spans.iter().len())?);
        Ok(Self {
            builder,
            stripes: stripes.clone(),
            codec_identity,
            layout: None,
            new_bytes_start,
            is_append: new_bytes_start == file.committed.size(),
            last_commit: Instant::now(),
        })
    }

    /// Whether the stream began at the committed end of the file.
    pub fn is_append(&self) -> bool {
        self.is_append
    }

    /// The least offset at which the committed bytes may be out of date, or missing.
    pub fn first_stale_offset(&self, committed_size: u64) -> u64 {
        if self.is_append { committed_size } else { self.new_bytes_start.min(committed_size) }
    }

    /// How long the stream has gone without a commit.
    pub fn time_since_commit(&self) -> Duration {
        self.last_commit.elapsed()
    }

    /// The bytes that are in no segment yet. They end at [`Self::position`].
    pub fn pending_bytes(&mut self) -> &[u8] {
        self.builder.pending().1
    }

    /// The offset in the file of the next byte.
    pub fn position(&mut self) -> u64 {
        let (offset, pending) = self.builder.pending();
        offset + pending.len() as u64
    }

    /// Takes `data`, waiting for memory if need be.
    pub fn push(&mut self, data: &[u8]) -> Result<()> {
        let start = self.position();
        let pushed = contain(|| {
            let pushed = self.builder.push(&mut &data[..]);
            pushed.map_err(|fault| SortfsError::Internal(fault.to_string()))
        });
        let Err(error) = pushed else { return Ok(()) };
        // Without the codec the rest can still be stored, unless the failure has lost bytes.
        let was_sorting = self.builder.is_sorting();
        self.builder.set_codec(None);
        match self.position().checked_sub(start) {
            Some(taken) if was_sorting => {
                log::debug!("storing the rest of a file as written: {error}");
                self.push(&data[taken as usize..])
            }
            _ => Err(error),
        }
    }

    /// Commits the segments that are on the stripes by now.
    pub fn commit_finished(&mut self, file: &FileContents) -> Result<()> {
        self.commit_segments(file, false)
    }

    /// Commits all that the stream holds. The last whole records become a run if the pending bytes
    /// are at least `min_run_bytes`, and are otherwise stored as written.
    pub fn finish(mut self, file: &FileContents, min_run_bytes: u64) -> Result<()> {
        let end = self.position();
        let pending = self.builder.pending().1;
        let is_long = pending.len() as u64 >= min_run_bytes;
        // A view looks for a row of totals only in bytes that are in no run.
        let ends_with_totals =
            self.layout.as_ref().is_some_and(|layout| layout.warning_of_totals(pending).is_some());
        if self.builder.is_sorting() && is_long && !ends_with_totals {
            // If the codec panics and the bytes are still pending, they are stored as written.
            let sealed = contain(|| {
                self.builder.seal();
                Ok(())
            });
            if self.position() != end {
                sealed?;
            }
        }
        let pending_start = end - self.pending_bytes().len() as u64;
        let tail_start = pending_start.max(self.new_bytes_start);
        let pending = self.builder.take_pending().filter(|_| tail_start < end);
        // The tail is written while the workers finish, but committed last so as to leave no gap.
        let tail = pending.map(|mut bytes| {
            bytes.range.start += (tail_start - pending_start) as usize;
            StoredSegment::write_plain(bytes, &self.stripes, &file.engine().budget.pool)
        });
        self.commit_segments(file, true)?;
        tail.map_or(Ok(()), |tail| file.committed.put(tail_start, tail?))
    }

    /// Commits the segments that are done, or with `wait` all of them.
    fn commit_segments(&mut self, file: &FileContents, wait: bool) -> Result<()> {
        while let Some(result) = self.builder.next_built(wait) {
            let built = result.map_err(|failure| match failure {
                SegmentFailure::Failed(error) => error,
                SegmentFailure::BadRecord { fault, .. } => SortfsError::Internal(fault.to_string()),
            })?;
            let offset = built.offset;
            if let SegmentContents::Sorted(..) = built.contents {
                file.state.count_sorted_run(built.records);
            } else if self.builder.is_sorting() {
                // After a bad record the view fails, and sorting more would be in vain.
                self.builder.set_codec(None);
                log::debug!(
                    "a segment at byte {offset} does not parse: storing the rest as written"
                );
            }
            let segment = StoredSegment::from_built(built, &self.codec_identity, &self.stripes)?;
            file.committed.put(offset, segment)?;
            self.last_commit = Instant::now();
        }
        Ok(())
    }
}
