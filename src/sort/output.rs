//! The sorted result, and reading it at any offset.
//!
//! With `unique`, an offset in the output says nothing about the place in the runs. One counting
//! merge finds the size, and leaves a mark at each piece from which a later seek can start.

use std::collections::VecDeque;
use std::sync::Arc;

use super::SortJob;
use super::merge::{MergedPiece, MultiwayMerge, PieceStream};
use super::plan::MergeWindow;
use crate::error::{Result, SortfsError};
use crate::memory::MemoryLease;

/// The kernel's read-ahead requests overtake one another. Once that shows, a reader keeps so many
/// of its longest reads behind it, and goes as far ahead without a seek.
const OVERTAKEN: u64 = 4;

/// Sorted records of a known size, under the rows that stay on top.
#[derive(Clone)]
pub struct SortedOutput {
    /// The bytes before the first record.
    top: Arc<[u8]>,
    /// Makes the records. Any merge of the same records will do.
    pub merge: Arc<MultiwayMerge>,
    /// The bytes of the records that come out.
    bytes: u64,
    /// Offsets in the output, each with the same place in the merged order.
    seek_points: Arc<[(u64, u64)]>,
}

impl SortedOutput {
    /// Finds the size of the job's output, which takes a merge if it selects.
    pub fn measure(job: &SortJob, top: &[u8], merge: Arc<MultiwayMerge>) -> Result<Self> {
        let records: u64 = merge.chains.iter().map(|chain| chain.records).sum();
        let (mut bytes, mut marks) = (0, Vec::new());
        if job.unique || job.limit.is_some_and(|limit| limit < records) {
            merge.for_each(job.limit, |piece| {
                marks.extend((job.unique && piece.bytes > 0).then_some((bytes, piece.offset)));
                bytes += piece.bytes as u64;
                job.progress.check_cancelled()
            })?;
        } else {
            bytes = merge.demand.bytes;
        }
        Ok(Self { top: top.into(), merge, bytes, seek_points: marks.into() })
    }

    /// Its length.
    pub fn size(&self) -> u64 {
        self.top.len() as u64 + self.bytes
    }

    /// Waits for the memory for a reader.
    pub fn reader(&self) -> OutputReader {
        let (lease, window) = self.merge.admit();
        let (pieces, output) = (VecDeque::new(), self.clone());
        OutputReader {
            stream: None,
            pieces,
            start: 0,
            end: 0,
            served: 0,
            slack: 64 << 10,
            output,
            window,
            lease,
        }
    }
}

/// Reads an output, fastest from front to back. It holds memory until it is dropped.
pub struct OutputReader {
    stream: Option<PieceStream>,
    /// The records from `start` to `end`. The stream goes on from there.
    pieces: VecDeque<MergedPiece>,
    start: u64,
    end: u64,
    /// Where the last read ended.
    served: u64,
    /// How far out of order its reads may be.
    slack: u64,
    output: SortedOutput,
    window: MergeWindow,
    lease: MemoryLease,
}

impl OutputReader {
    /// The memory that it holds.
    pub fn memory(&self) -> usize {
        self.lease.bytes()
    }

    /// Calls `take` with the `length` bytes at `offset`, or as many as there are, in parts.
    pub fn read<T>(
        &mut self,
        offset: u64,
        length: usize,
        take: impl FnOnce(&[&[u8]]) -> T,
    ) -> Result<T> {
        let (top, size) = (self.output.top.clone(), self.output.size());
        let (offset, end) = (offset.min(size), offset.saturating_add(length as u64).min(size));
        let [from, to] = [offset, end].map(|at| at.saturating_sub(top.len() as u64));
        if from < to {
            self.cover(from, to).inspect_err(|_| self.stream = None)?;
        }
        let mut at = self.start;
        let pieces = self.pieces.iter().map(|piece| {
            let [from, to] = [from, to].map(|edge| edge.saturating_sub(at).min(piece.bytes as u64));
            at += piece.bytes as u64;
            &piece[from as usize..to as usize]
        });
        let [top_from, top_to] = [offset, end].map(|at| at.min(top.len() as u64) as usize);
        let parts = [&top[top_from..top_to]].into_iter().chain(pieces);
        Ok(take(&Vec::from_iter(parts.filter(|part| !part.is_empty()))))
    }

    /// Makes the pieces cover the records' bytes `from..to`.
    fn cover(&mut self, from: u64, to: u64) -> Result<()> {
        if std::mem::replace(&mut self.served, to) != from {
            self.slack = self.slack.max(OVERTAKEN * (to - from));
        }
        let reach = self.slack.max((self.window.piece_bytes * self.window.pieces_ahead) as u64);
        let mut keep_from = from.saturating_sub(self.slack);
        if self.stream.is_none() || from < self.start || from > self.end + reach {
            // A reader that goes backwards, as `tac` does, is given a whole window at a time.
            if self.stream.is_some() && from < self.start && to + self.slack >= self.start {
                keep_from = from.saturating_sub(reach);
                self.seek(keep_from)?;
            } else {
                self.seek(from)?;
            }
        }
        while self.end < to {
            while let Some(old) =
                self.pieces.pop_front_if(|old| self.start + old.bytes as u64 <= keep_from)
            {
                self.start += old.bytes as u64;
            }
            let piece = self.stream.as_mut().map_or(Ok(None), PieceStream::next)?;
            let piece =
                piece.ok_or_else(|| SortfsError::Internal("the merge ended early".into()))?;
            self.end += piece.bytes as u64;
            self.pieces.extend((piece.bytes > 0).then_some(piece));
        }
        Ok(())
    }

    fn seek(&mut self, target: u64) -> Result<()> {
        self.stream = None;
        self.pieces.clear();
        let SortedOutput { merge, seek_points: marks, .. } = &self.output;
        let (stream, start) = match marks[..marks.partition_point(|mark| mark.0 <= target)].last() {
            Some(&(start, place)) => (PieceStream::open(merge, self.window, place, 0)?.0, start),
            None => PieceStream::open(merge, self.window, target, 32 << 10)?,
        };
        (self.stream, self.start, self.end) = (Some(stream), start, start);
        Ok(())
    }
}
