//! Reads an input as chunks of whole records, for sorts that deal records before they form runs.
//!
//! It refuses what run formation would refuse, so a record that has been dealt can be sorted.

use std::io::{ErrorKind, Read};

use crate::error::{FilePosition, RecordFault, Result, SortfsError};
use crate::memory::PooledBuffer;
use crate::record::RecordCodec;
use crate::sort::SortJob;
use crate::sort::partition::{BadRecordAt, each_record};

/// Whole records of an input.
pub struct RecordChunk<'a> {
    /// The records. The last of an input has been given its line end.
    pub records: &'a [u8],
    /// How many of those bytes the input holds.
    pub length: usize,
    /// Where they begin in it.
    pub offset: u64,
}

/// The chunks of one input.
pub struct ChunkReader<'a, R> {
    job: &'a SortJob,
    name: &'a str,
    codec: &'a dyn RecordCodec,
    reader: R,
    size: usize,
    /// Holds the last chunk up to `given`, and the start of the next up to `filled`.
    buffer: PooledBuffer,
    chunk_end: usize,
    filled: usize,
    /// The offset of the last chunk, and the line ends before it.
    offset: u64,
    lines: u64,
}

impl<'a, R: Read> ChunkReader<'a, R> {
    /// Chunks of at most `size` bytes, unless a record is longer. `reader` begins at a record,
    /// which is at `offset` and after `lines` line ends.
    pub fn new(
        job: &'a SortJob,
        name: &'a str,
        codec: &'a dyn RecordCodec,
        reader: R,
        size: usize,
        (offset, lines): (u64, u64),
    ) -> Self {
        let size = size.clamp(1, job.engine.budget.record_limit());
        let buffer = job.engine.budget.pool.buffer(size);
        Self { job, name, codec, reader, size, buffer, chunk_end: 0, filled: 0, offset, lines }
    }

    /// The next chunk, if there is one.
    pub fn next(&mut self) -> Result<Option<RecordChunk<'_>>> {
        self.job.progress.check_cancelled()?;
        self.lines = self.lines_before(self.chunk_end).unwrap_or(0);
        self.offset += self.chunk_end as u64;
        self.buffer.copy_within(self.chunk_end..self.filled, 0);
        self.filled -= std::mem::take(&mut self.chunk_end);
        let (mut size, limit) = (self.size, self.job.engine.budget.record_limit());
        let length = loop {
            let ended = self.fill(size)?;
            self.chunk_end = self.codec.whole_records_len(&self.buffer[..self.filled]);
            match (self.chunk_end, self.filled) {
                (1.., _) => break self.chunk_end,
                (0, 0) => return Ok(None),
                (0, length) if ended => {
                    self.terminate(limit).map_err(|fault| self.locate_fault((0, fault)))?;
                    break length;
                }
                (0, length) if length >= limit => {
                    let fault = self.codec.oversized_fault(&self.buffer[..length], limit);
                    return Err(self.locate_fault((0, fault)));
                }
                // Small steps, so that a chunk is little longer than its one long record.
                (0, length) => size = (length + self.size.max(length / 8)).min(limit),
            }
        };
        Ok(Some(RecordChunk {
            records: &self.buffer[..self.chunk_end],
            length,
            offset: self.offset,
        }))
    }

    /// The error for a bad record in the last chunk.
    pub fn locate_fault(&self, (at, fault): BadRecordAt) -> SortfsError {
        let line = self.lines_before(at).map(|lines| FilePosition::Line(lines + 1));
        fault.at(self.name, line.unwrap_or(FilePosition::Offset(self.offset + at as u64)))
    }

    /// The line ends of the input before the byte `at` of the last chunk, in a text format.
    pub fn lines_before(&self, at: usize) -> Option<u64> {
        self.codec.count_lines(&[], 0)?;
        let mut records = 0;
        each_record(self.codec, &self.buffer[..at], |_| records += 1);
        Some(self.lines + self.codec.count_lines(&self.buffer[..at], records)?)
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

    /// Makes a whole record of the bytes that the input ends with.
    fn terminate(&mut self, limit: usize) -> Result<(), RecordFault> {
        let ending = self.codec.missing_terminator(&self.buffer[..self.filled])?;
        let length = self.filled + ending.len();
        self.buffer.reserve(length, self.filled);
        self.buffer[self.filled..length].copy_from_slice(&ending);
        if length > limit {
            return Err(self.codec.oversized_fault(&self.buffer[..length], limit));
        }
        if self.codec.whole_records_len(&self.buffer[..length]) < length {
            return Err(RecordFault::new("the file ends within a record"));
        }
        (self.chunk_end, self.filled) = (length, length);
        Ok(())
    }
}
