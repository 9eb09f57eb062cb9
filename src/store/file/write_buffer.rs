//! Holds a file's acknowledged writes, and decides which of them are sorted while they arrive.
//!
//! Consecutive writes make one [`WriteStream`], which begins as plain storage. Once the stream has
//! shown itself to be a long append, a sorting stream takes over from the end of the file's last
//! run. The cost is that the bytes in between are stored twice. Anything else (a close, a seek, a
//! pause, a want of memory) just ends the stream, and the next write begins another.

use std::sync::Arc;
use std::time::Duration;

use super::contents::FileContents;
use super::write_stream::WriteStream;
use crate::error::{Result, contain};
use crate::ingest::MIN_STORED_RUN_BYTES;
use crate::layout::{HEAD_BYTES, LayoutDetection, detect};
use crate::manifest::SortSpec;
use crate::stripe::StripeSet;

/// An append begins to be sorted after this many bytes: more than detection needs.
const BYTES_BEFORE_SORTING: u64 = HEAD_BYTES as u64 + 1;

/// At a pause, this many pending bytes are worth a run under any budget.
const RUN_BYTES_ALWAYS_WORTHWHILE: u64 = 4 << 20;

/// So many short spans at the end of a file, as from `>>` in a loop, are stored again as one.
const SHORT_SPANS_TO_COALESCE: usize = 32;
const SHORT_SPAN_BYTES: usize = 16 << 10;

/// Where a file's writes go, and how they are sorted.
#[derive(Clone)]
pub struct WritePolicy {
    /// The stripes that take the blocks.
    pub stripes: Arc<StripeSet>,
    /// Present if the file's view is served by stored runs.
    pub sort: Option<ArrivalSort>,
    /// Whether the file's view is read while the file is written.
    pub is_live: bool,
}

/// How to sort a file while it arrives.
#[derive(Clone)]
pub struct ArrivalSort {
    /// The specification of the file's view.
    pub spec: SortSpec,
    /// The file's path, which detection and messages go by.
    pub name: String,
}

/// The writes to one file that are not committed yet.
pub struct WriteBuffer {
    policy: WritePolicy,
    stream: Option<WriteStream>,
    /// The offset at which the current stream is to give way to one that sorts.
    sort_from: Option<u64>,
}

impl WriteBuffer {
    /// An empty buffer.
    pub fn new(policy: WritePolicy) -> Self {
        Self { policy, stream: None, sort_from: None }
    }

    /// Gives the bytes of a write to the stream that they continue, or to a new one.
    pub fn write(&mut self, file: &FileContents, mut offset: u64, mut data: &[u8]) -> Result<()> {
        if self.position().is_some_and(|position| position != offset) {
            self.commit(file, MIN_STORED_RUN_BYTES)?;
        }
        while !data.is_empty() {
            let mut stream = match self.stream.take() {
                Some(stream) => stream,
                None => self.begin_stream(file, offset)?,
            };
            let until_sorting = self.sort_from.map_or(u64::MAX, |sort_from| sort_from - offset);
            let count = until_sorting.min(data.len() as u64) as usize;
            stream.push(&data[..count])?;
            stream.commit_finished(file)?;
            self.stream = Some(stream);
            offset += count as u64;
            data = &data[count..];
            if self.sort_from == Some(offset) {
                self.switch_to_sorting(file, offset)?;
            }
        }
        Ok(())
    }

    fn begin_stream(&mut self, file: &FileContents, start: u64) -> Result<WriteStream> {
        let stream = WriteStream::plain(file, &self.policy.stripes, start)?;
        let may_sort = stream.is_append() && self.policy.sort.is_some();
        self.sort_from = may_sort.then_some(start + BYTES_BEFORE_SORTING);
        Ok(stream)
    }

    /// Commits the plain stream that has reached `end`, and begins one that sorts if it can.
    /// Otherwise the rest is stored as written, and sorted when the view is built.
    fn switch_to_sorting(&mut self, file: &FileContents, end: u64) -> Result<()> {
        self.commit(file, 0)?;
        // Old bytes that cannot be read or understood are no reason to refuse new ones.
        let sorting = contain(|| self.sorting_stream(file, end)).unwrap_or_else(|error| {
            log::debug!("not sorting on arrival: {error}");
            None
        });
        self.stream = Some(match sorting {
            Some(stream) => stream,
            None => WriteStream::plain(file, &self.policy.stripes, end)?,
        });
        Ok(())
    }

    /// A stream that holds the bytes from the end of the last run to `end`, the end of the file.
    /// There is none if the layout is not certain yet, or if that run is far back.
    fn sorting_stream(&self, file: &FileContents, end: u64) -> Result<Option<WriteStream>> {
        let Some(ArrivalSort { spec, name }) = &self.policy.sort else { return Ok(None) };
        let mut buffer = vec![0; HEAD_BYTES];
        file.read(0, &mut buffer)?;
        let LayoutDetection::Complete(layout) = detect(spec, name, &buffer, false)? else {
            log::debug!("{name}: not sorting on arrival, since its head leaves its layout open");
            return Ok(None);
        };
        let codec = layout.codec.clone();
        let last_run_end = file.committed.inspect(|spans, _| {
            let mut whole_spans = spans.iter().filter(|span| span.is_whole());
            let last_run =
                whole_spans.rfind(|span| span.segment.order_by(codec.identity()).is_some());
            last_run.map(|span| span.range.end)
        })?;
        let first_record = last_run_end.unwrap_or(layout.records_offset as u64);
        // The writer waits while the unsorted bytes are read back.
        let max_unsorted = 2 * min_run_at_a_pause(file) + file.engine().budget.bytes() as u64 / 64;
        if end - first_record > max_unsorted {
            log::debug!("{name}: not sorting on arrival, since it is unsorted from {first_record}");
            return Ok(None);
        }
        if layout.needs_lookahead {
            let count = file.read(first_record, &mut buffer)?;
            if !codec.confirms_record_end(&buffer[..count]) {
                log::debug!(
                    "{name}: not sorting on arrival, since no record begins at {first_record}"
                );
                return Ok(None);
            }
        }
        log::debug!("{name}: sorting on arrival from byte {first_record}, as {}", codec.identity());
        let stripes = &self.policy.stripes;
        WriteStream::sorting(file, stripes, layout, first_record, end, &mut buffer).map(Some)
    }

    /// Commits all pending bytes: as a run if they are at least `min_run_bytes` and can be sorted.
    pub fn commit(&mut self, file: &FileContents, min_run_bytes: u64) -> Result<()> {
        self.sort_from = None;
        self.stream.take().map_or(Ok(()), |stream| stream.finish(file, min_run_bytes))
    }

    /// Drops all pending bytes.
    pub fn discard(&mut self) {
        self.stream = None;
        self.sort_from = None;
    }

    /// The offset at which a write would continue the current stream, if there is one.
    pub fn position(&mut self) -> Option<u64> {
        self.stream.as_mut().map(WriteStream::position)
    }

    /// The bytes from `offset` to `end`, if they are the last of the stream and in no segment yet.
    pub fn pending_tail(&mut self, offset: u64, end: u64) -> Option<&[u8]> {
        let stream = self.stream.as_mut()?;
        if stream.position() != end {
            return None;
        }
        let pending = stream.pending_bytes();
        pending.get(pending.len().checked_sub((end - offset) as usize)?..)
    }

    /// Whether a read that ends at `end` could miss a write by reading only committed bytes.
    pub fn affects_read_below(&self, file: &FileContents, end: u64) -> bool {
        let stream = self.stream.as_ref();
        stream.is_some_and(|stream| stream.first_stale_offset(file.committed.size()) < end)
    }

    /// How long the current stream has gone without a commit, if there is one.
    pub fn time_since_commit(&self) -> Option<Duration> {
        self.stream.as_ref().map(WriteStream::time_since_commit)
    }

    /// Stores the short spans at the end of `file` as one, if there are many. Each takes a page on
    /// the disk and a transfer to read. Nothing may be pending.
    pub fn coalesce_tail_spans(&self, file: &FileContents) -> Result<()> {
        let mut span_count = 0;
        let tail = file.committed.inspect(|spans, row| {
            let mut start = row.size;
            for span in spans.iter().rev().take(2 * SHORT_SPANS_TO_COALESCE) {
                if span.range.end != start || span.length() > SHORT_SPAN_BYTES {
                    break;
                }
                start = span.range.start;
                span_count += 1;
            }
            start..row.size
        })?;
        if span_count < SHORT_SPANS_TO_COALESCE {
            return Ok(());
        }
        log::debug!("storing the last {span_count} spans of file {} as one", file.committed.id().0);
        file.committed.put(tail.start, file.copy(tail, &self.policy.stripes)?)
    }
}

/// A slow writer's records wait, stored as written, until they make a run of this length. Shorter
/// runs would make the merge too wide.
pub fn min_run_at_a_pause(file: &FileContents) -> u64 {
    let budget = file.engine().budget.bytes() as u64;
    (budget / 64).clamp(MIN_STORED_RUN_BYTES, RUN_BYTES_ALWAYS_WORTHWHILE)
}
