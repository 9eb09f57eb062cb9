//! Reads an input as chunks of whole records, for the in-place and cluster sorts, which partition
//! records by key before they form runs.
//!
//! It refuses what run formation would refuse, so a record that has been moved can be sorted.

use std::io::{ErrorKind, Read};

use super::misplaced::StreamTail;
use crate::error::{FilePosition, RecordFault, Result, SortfsError};
use crate::layout::FileLayout;
use crate::memory::PooledBuffer;
use crate::record::RecordCodec;
use crate::sort::SortJob;
use crate::sort::partition::{BadRecordAt, each_record};

/// Whole records of an input.
pub struct RecordChunk<'a> {
    /// The records. If the input's last one lacks its line end, that has been added.
    pub records: &'a [u8],
    /// How many bytes of `records` come from the input.
    pub length: usize,
    /// Where the records begin in the input.
    pub offset: u64,
}

/// The place in an input at which a record begins.
#[derive(Clone, Copy, Debug)]
pub struct ChunkOrigin {
    pub offset: u64,
    /// The line ends before that offset, if they were counted. Without them, a bad record is named
    /// by its offset.
    pub lines: Option<u64>,
}

/// Reads the chunks of one input.
pub struct ChunkReader<'a, R> {
    job: &'a SortJob,
    name: &'a str,
    layout: &'a FileLayout,
    codec: &'a dyn RecordCodec,
    reader: R,
    chunk_bytes: usize,
    /// Holds the current chunk up to `chunk_end`, and the start of the next up to `filled`.
    buffer: PooledBuffer,
    chunk_end: usize,
    filled: usize,
    /// Where the current chunk begins.
    origin: ChunkOrigin,
    /// What stays below the records. It is known once the input has ended.
    footer: Option<Vec<u8>>,
    tail: StreamTail,
    repeated_header_warning: Option<String>,
}

impl<'a, R: Read> ChunkReader<'a, R> {
    /// Chunks of at most `chunk_bytes`, unless a record is longer. `reader` begins at `origin`.
    pub fn new(
        job: &'a SortJob,
        name: &'a str,
        layout: &'a FileLayout,
        reader: R,
        chunk_bytes: usize,
        origin: ChunkOrigin,
    ) -> Self {
        let chunk_bytes = chunk_bytes.clamp(1, job.engine.budget.record_limit());
        let buffer = job.engine.budget.pool.buffer(chunk_bytes);
        Self {
            job,
            name,
            layout,
            codec: &*layout.codec,
            reader,
            chunk_bytes,
            buffer,
            chunk_end: 0,
            filled: 0,
            origin,
            footer: None,
            tail: StreamTail::default(),
            repeated_header_warning: None,
        }
    }

    /// What stays below the records. It is empty until the input has ended.
    pub fn footer(&self) -> &[u8] {
        self.footer.as_deref().unwrap_or_default()
    }

    /// The warnings about rows that were read and may not be data.
    pub fn warnings(&self) -> Vec<String> {
        let totals =
            self.footer.as_ref().and_then(|_| self.layout.warning_of_totals(self.tail.bytes()));
        self.repeated_header_warning.iter().cloned().chain(totals).collect()
    }

    /// The next chunk, if there is one.
    pub fn next(&mut self) -> Result<Option<RecordChunk<'_>>> {
        self.job.progress.check_cancelled()?;
        if self.footer.is_some() {
            return Ok(None);
        }
        self.origin.lines = self.lines_before(self.chunk_end);
        self.origin.offset += self.chunk_end as u64;
        self.buffer.copy_within(self.chunk_end..self.filled, 0);
        self.filled -= std::mem::take(&mut self.chunk_end);
        let limit = self.job.engine.budget.record_limit();
        let mut wanted = self.chunk_bytes;
        let length = loop {
            let has_ended = self.fill(wanted)?;
            let filled = self.filled;
            self.chunk_end = self.codec.whole_records_len(&self.buffer[..filled]);
            if self.chunk_end > 0 {
                break self.chunk_end;
            }
            if has_ended {
                break self.end_input(limit).map_err(|fault| self.locate_fault((0, fault)))?;
            }
            if filled >= limit {
                let fault = self.codec.oversized_fault(&self.buffer[..filled], limit);
                return Err(self.locate_fault((0, fault)));
            }
            // Small steps, so that a chunk is little longer than its one long record.
            wanted = (filled + self.chunk_bytes.max(filled / 8)).min(limit);
        };
        let records = &self.buffer[..self.chunk_end];
        self.tail.append(records);
        if self.repeated_header_warning.is_none() {
            self.repeated_header_warning = self.layout.warning_of_repeated_header(records);
        }
        Ok((!records.is_empty()).then_some(RecordChunk {
            records,
            length,
            offset: self.origin.offset,
        }))
    }

    /// The error for a bad record in the current chunk.
    pub fn locate_fault(&self, (at, fault): BadRecordAt) -> SortfsError {
        let line = self.lines_before(at).map(|lines| FilePosition::Line(lines + 1));
        fault.at(self.name, line.unwrap_or(FilePosition::Offset(self.origin.offset + at as u64)))
    }

    /// The line ends of the input before the byte `at` of the current chunk, if they are known.
    fn lines_before(&self, at: usize) -> Option<u64> {
        let earlier = self.origin.lines?;
        self.codec.count_lines(&[], 0)?;
        let mut records = 0;
        each_record(self.codec, &self.buffer[..at], |_| records += 1);
        Some(earlier + self.codec.count_lines(&self.buffer[..at], records)?)
    }

    /// Reads until the buffer holds `size` bytes. Returns whether the input ended first.
    fn fill(&mut self, size: usize) -> Result<bool> {
        self.buffer.reserve(size, self.filled);
        while self.filled < size {
            match self.reader.read(&mut self.buffer[self.filled..size]) {
                Ok(0) => return Ok(true),
                Ok(count) => self.filled += count,
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => return Err(SortfsError::io(self.name, error)),
            }
        }
        Ok(false)
    }

    /// Divides the bytes that the input ends with into the last chunk and the footer. Returns how
    /// many bytes of that chunk come from the input.
    fn end_input(&mut self, limit: usize) -> Result<usize, RecordFault> {
        let end = self.codec.split_file_end(&self.buffer[..self.filled])?;
        let length = end.record_bytes + end.terminator.len();
        self.buffer.reserve(length, end.record_bytes);
        self.buffer[end.record_bytes..length].copy_from_slice(&end.terminator);
        if length > limit {
            return Err(self.codec.oversized_fault(&self.buffer[..length], limit));
        }
        self.chunk_end = length;
        self.filled = length;
        self.footer = Some(end.footer);
        Ok(end.record_bytes)
    }
}
