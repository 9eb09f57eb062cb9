//! The sorted result, and reading it at any offset.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use super::job::SortJob;
use super::kept_output::KeptBytes;
use super::merge::{MergeLease, MergedPiece, MultiwayMerge, PieceStream};
use super::merge_count::MergeCount;
use crate::error::{Result, SortfsError};

/// How far out of order a reader's reads may be at first, without causing a seek.
const FIRST_REORDER_BYTES: u64 = 64 << 10;

/// The kernel's read-ahead requests overtake one another. Once that shows, reads may be out of
/// order by so many times the longest.
const REORDERED_READS: u64 = 4;

/// A seek may stop so far short of its target: merging the rest costs less than finer cuts.
const SEEK_TOLERANCE: u64 = 32 << 10;

/// Sorted records of a known size, between the bytes that stay on top and those that stay below.
#[derive(Clone)]
pub struct SortedOutput {
    /// The bytes before the first record.
    top: Arc<[u8]>,
    /// The bytes after the last record.
    bottom: Arc<[u8]>,
    /// Makes the records.
    pub merge: Arc<MultiwayMerge>,
    count: Arc<MergeCount>,
    /// The bytes of the records that come out, less those that the bottom replaces.
    record_bytes: u64,
}

impl SortedOutput {
    /// The records of `merge` below `top`. `count` is that of this very merge.
    pub fn new(top: Arc<[u8]>, merge: Arc<MultiwayMerge>, count: MergeCount) -> Self {
        let record_bytes = count.record_bytes();
        Self { top, bottom: Arc::default(), merge, count: count.into(), record_bytes }
    }

    /// The same bytes, from the `merge` that the passes of `job` have made of this output's.
    pub fn with_narrower_merge(&self, job: &SortJob, merge: &MultiwayMerge) -> Result<Self> {
        let merge = merge.with_count_format(self.merge.count_format);
        // The passes have combined key groups, which moves every seek point.
        let count = match merge.aggregation {
            Some(_) => MergeCount::take(job, &merge)?.into(),
            None => self.count.clone(),
        };
        Ok(Self { merge, count, ..self.clone() })
    }

    /// The bytes of output, without the top, whose records lie before `merge_offset` in the merged
    /// order. A record must begin there. This may wait for the memory for a reader.
    pub fn output_offset(&self, merge_offset: u64) -> Result<u64> {
        if self.merge.aggregation.is_none() {
            return Ok(merge_offset.min(self.record_bytes));
        }
        if merge_offset >= self.merge.demand.bytes {
            return Ok(self.record_bytes);
        }
        let point = self.count.last_seek_point(|point| point.merge_offset <= merge_offset);
        let mut offset = point.output_offset;
        if point.merge_offset < merge_offset {
            let most_bytes = self.record_bytes.saturating_sub(offset);
            offset += self.merge.group_bytes_in(point.merge_offset..merge_offset, most_bytes)?;
        }
        Ok(offset.min(self.record_bytes))
    }

    /// Where the record begins that holds the byte at `offset`, in an output of key groups. Both
    /// count from the first record. This may wait for the memory for a reader.
    pub fn record_start(&self, offset: u64) -> Result<u64> {
        if offset == 0 || offset >= self.record_bytes {
            return Ok(offset.min(self.record_bytes));
        }
        let mut reader = self.reader();
        reader.seek(offset)?;
        // The pieces that a reader holds no longer know where their records end.
        let mut start = reader.held.start;
        loop {
            let piece = reader.next_piece()?;
            if offset < start + piece.bytes as u64 {
                return Ok(start + piece.group_start((offset - start) as usize) as u64);
            }
            start += piece.bytes as u64;
        }
    }

    /// The length of what lies before the first record.
    pub fn top_bytes(&self) -> u64 {
        self.top.len() as u64
    }

    /// The length of the records.
    pub fn record_bytes(&self) -> u64 {
        self.record_bytes
    }

    /// This output with `bottom` in the place of the last `dropped_bytes` of its records.
    pub fn with_bottom(self, dropped_bytes: u64, bottom: &[u8]) -> Self {
        Self { record_bytes: self.record_bytes - dropped_bytes, bottom: bottom.into(), ..self }
    }

    /// The length of the output.
    pub fn size(&self) -> u64 {
        self.top.len() as u64 + self.record_bytes + self.bottom.len() as u64
    }

    /// Waits for the memory for a reader.
    pub fn reader(&self) -> OutputReader {
        OutputReader {
            stream: None,
            pieces: VecDeque::new(),
            held: 0..0,
            last_read_end: 0,
            reorder_bytes: FIRST_REORDER_BYTES,
            output: self.clone(),
            memory: self.merge.lease_memory(),
        }
    }
}

/// Reads an output, fastest from front to back. It holds memory until it is dropped.
///
/// Its offsets count from the first record, without the top.
pub struct OutputReader {
    /// Goes on from the end of `held`.
    stream: Option<PieceStream>,
    pieces: VecDeque<MergedPiece>,
    /// The bytes that `pieces` hold.
    held: Range<u64>,
    last_read_end: u64,
    /// How far behind a read the pieces are kept.
    reorder_bytes: u64,
    output: SortedOutput,
    // Declared last, and so dropped after the buffers that it stands for.
    memory: MergeLease,
}

impl OutputReader {
    /// The memory that the reader has leased.
    pub fn memory(&self) -> usize {
        self.memory.lease.bytes()
    }

    /// The memory of the pieces that the reader holds.
    #[cfg(test)]
    pub fn held_memory(&self) -> usize {
        self.pieces.iter().map(MergedPiece::buffer_bytes).sum()
    }

    /// Calls `take` with the `length` bytes at `offset` of the output, or as many as there are, in
    /// parts.
    pub fn read<T>(
        &mut self,
        offset: u64,
        length: usize,
        take: impl FnOnce(&[&[u8]]) -> T,
    ) -> Result<T> {
        let size = self.output.size();
        let wanted = offset.min(size)..offset.saturating_add(length as u64).min(size);
        let top_length = self.output.top.len() as u64;
        let record_bytes = self.output.record_bytes;
        let in_records = |offset: u64| offset.saturating_sub(top_length).min(record_bytes);
        let records = in_records(wanted.start)..in_records(wanted.end);
        let kept = self.output.count.kept().get(records.clone());
        if kept.is_none() && !records.is_empty() {
            // After an error the stream is of no use, and the next read seeks anew.
            self.hold(records.clone()).inspect_err(|_| self.stream = None)?;
        }
        let mut parts = vec![overlap(&self.output.top, 0, &wanted)];
        match &kept {
            Some(kept) => parts.extend(kept.iter().map(KeptBytes::bytes)),
            None => parts.extend(self.held_parts(&records)),
        }
        parts.push(overlap(&self.output.bottom, top_length + record_bytes, &wanted));
        parts.retain(|part| !part.is_empty());
        Ok(take(&parts))
    }

    /// What each piece holds of the bytes `wanted`.
    fn held_parts(&self, wanted: &Range<u64>) -> impl Iterator<Item = &[u8]> {
        let mut piece_start = self.held.start;
        self.pieces.iter().map(move |piece| {
            let part = overlap(piece, piece_start, wanted);
            piece_start += piece.bytes as u64;
            part
        })
    }

    /// Makes the pieces hold the bytes `wanted`.
    fn hold(&mut self, wanted: Range<u64>) -> Result<()> {
        if wanted.start != self.last_read_end {
            let length = wanted.end - wanted.start;
            self.reorder_bytes = self.reorder_bytes.max(REORDERED_READS * length);
        }
        self.last_read_end = wanted.end;

        let window = self.memory.window;
        let reach = self.reorder_bytes.max((window.piece_bytes * window.pieces_ahead) as u64);
        let is_behind = wanted.start < self.held.start;
        let is_just_behind = is_behind && wanted.end + self.reorder_bytes >= self.held.start;
        let mut keep_from = wanted.start.saturating_sub(self.reorder_bytes);
        if self.stream.is_some() && is_just_behind {
            // A reader that goes backwards, as `tac` does, is given a whole window at a time.
            keep_from = wanted.start.saturating_sub(reach);
            self.seek(keep_from)?;
        } else if self.stream.is_none() || is_behind || wanted.start > self.held.end + reach {
            self.seek(wanted.start)?;
        }
        while self.held.end < wanted.end {
            self.drop_pieces_before(keep_from);
            let piece = self.next_piece()?;
            self.held.end += piece.bytes as u64;
            piece.append_to(&mut self.pieces);
        }
        Ok(())
    }

    /// The stream's next piece, which must exist.
    fn next_piece(&mut self) -> Result<MergedPiece> {
        let piece = self.stream.as_mut().map_or(Ok(None), PieceStream::next)?;
        piece.ok_or_else(|| SortfsError::Internal("the merge ended early".into()))
    }

    fn drop_pieces_before(&mut self, offset: u64) {
        while let Some(piece) =
            self.pieces.pop_front_if(|piece| self.held.start + piece.bytes as u64 <= offset)
        {
            self.held.start += piece.bytes as u64;
        }
    }

    /// Starts a new stream at or shortly before `target`.
    fn seek(&mut self, target: u64) -> Result<()> {
        // The old stream's memory must be free before the new one takes its own.
        self.stream = None;
        self.pieces.clear();
        let SortedOutput { merge, count, .. } = &self.output;
        let window = self.memory.window;
        let (stream, start) = if merge.aggregation.is_some() {
            let point = count.last_seek_point(|point| point.output_offset <= target);
            (merge.stream(window, point.merge_offset, 0)?, point.output_offset)
        } else {
            let stream = merge.stream(window, target, SEEK_TOLERANCE)?;
            let start = stream.start();
            (stream, start)
        };
        self.held = start..start;
        self.stream = Some(stream);
        Ok(())
    }
}

/// The part of `bytes`, which begin at the offset `start`, that lies in `wanted`.
fn overlap<'a>(bytes: &'a [u8], start: u64, wanted: &Range<u64>) -> &'a [u8] {
    let index_of = |offset: u64| offset.saturating_sub(start).min(bytes.len() as u64) as usize;
    &bytes[index_of(wanted.start)..index_of(wanted.end)]
}
