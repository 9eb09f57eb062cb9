//! Reads a bucket from the front, so that it can then be read from the back.
//!
//! A file gives up space only at its end, but records can be told apart only from its start. So a
//! scan notes the boundary after each chunk, with the checksum of all before it. That checksum
//! verifies the chunk when it is read again, and becomes the bucket's once the file is cut there.

use std::io::Read;

use super::checkpoint::{Bucket, FilePrefix};
use super::limits::StepLimits;
use super::work_files::OpenWorkFile;
use crate::error::{Result, SortfsError, WithPath};
use crate::ingest::{ChunkOrigin, ChunkReader, RecordChunk};
use crate::layout::FileLayout;
use crate::memory::PooledBuffer;
use crate::sort::splitters::KeySample;
use crate::sort::{BatchSize, SortJob, partition};

/// What a scan finds.
pub struct BucketScan {
    pub boundaries: ChunkBoundaries,
    pub sample: KeySample,
    /// The size of the records. That of their keys is an estimate.
    pub size: BatchSize,
    /// About rows that may not be data.
    pub warnings: Vec<String>,
}

/// Where a bucket divides into chunks.
pub struct ChunkBoundaries {
    /// The start of the first chunk, and the end of each.
    boundaries: Vec<FilePrefix>,
    /// The line end that the last record lacks.
    missing_terminator: Vec<u8>,
}

/// What was noted of a bucket while it was written. It spares a bucket that can be sorted as it is
/// the scan, and so one read.
pub struct BucketOutline {
    pub boundaries: ChunkBoundaries,
    pub size: BatchSize,
}

impl BucketOutline {
    /// The outline of an empty bucket.
    pub fn empty() -> Self {
        let boundaries = vec![FilePrefix::default()];
        let boundaries = ChunkBoundaries { boundaries, missing_terminator: Vec::new() };
        Self { boundaries, size: BatchSize::default() }
    }

    /// Notes that records of this `size` have extended the bucket to `contents`. They join the
    /// last chunk if that stays within `chunk_bytes`.
    pub fn extend(&mut self, contents: FilePrefix, size: BatchSize, chunk_bytes: usize) {
        let boundaries = &mut self.boundaries.boundaries;
        match &mut boundaries[..] {
            [.., start, end] if contents.length - start.length <= chunk_bytes as u64 => {
                *end = contents;
            }
            _ => boundaries.push(contents),
        }
        self.size = self.size + size;
    }
}

/// A chunk in memory.
pub struct LoadedChunk {
    buffer: PooledBuffer,
    length: usize,
    /// All of the bucket that lies before the chunk.
    pub before: FilePrefix,
}

impl LoadedChunk {
    pub fn records(&self) -> &[u8] {
        &self.buffer[..self.length]
    }
}

impl BucketScan {
    /// Scans `bucket`, which `source` holds. In the user's file, it checks every key.
    pub fn of(
        job: &SortJob,
        limits: &StepLimits,
        layout: &FileLayout,
        name: &str,
        bucket: &Bucket,
        source: &OpenWorkFile,
    ) -> Result<Self> {
        let codec = &*layout.codec;
        let bucket_bytes = bucket.contents.length;
        let header_bytes = if bucket.is_original() { layout.records_offset as u64 } else { 0 };
        let mut scanned = source.prefix(header_bytes)?;
        let reader = source.reader(scanned.length..bucket_bytes);
        let origin = ChunkOrigin { offset: scanned.length, lines: Some(layout.header_lines) };
        let mut chunks = ChunkReader::new(job, name, layout, reader, limits.chunk_bytes, origin);
        let sample_memory = job.engine.budget.bytes() / 8;
        let mut sample = KeySample::new(
            limits.samples(bucket_bytes),
            bucket_bytes,
            sample_memory,
            bucket.number,
        );
        let mut boundaries = vec![scanned];
        let mut missing_terminator = Vec::new();
        let mut size = BatchSize::default();
        let mut has_comments = false;
        while let Some(RecordChunk { records, length, offset }) = chunks.next()? {
            scanned = scanned.followed_by(&records[..length]);
            boundaries.push(scanned);
            missing_terminator = records[length..].to_vec();
            let position = |at| bucket.position(offset + at as u64);
            size.records +=
                partition::sample_records(codec, records, position, &mut sample) as usize;
            size.key_bytes += BatchSize::sample(codec, records).scaled(length).key_bytes;
            size.bytes += length;
            if bucket.is_original() {
                partition::each_key(codec, records, |_, key| {
                    has_comments |= layout.has_comments && key.is_empty()
                })
                .map_err(|bad| chunks.locate_fault(bad))?;
            }
        }
        let refuse = |why: &str| {
            Err(SortfsError::Invalid(format!("{name}: {why}; sort it to another file")))
        };
        if layout.is_json_array {
            return refuse("a JSON array cannot be sorted in place");
        }
        if !chunks.footer().is_empty() {
            return refuse(
                "a footer, or blank lines after the last record, cannot stay below in place",
            );
        }
        if has_comments && (job.aggregation.is_some() || job.limit.is_some()) {
            return refuse(
                "under `unique` or `limit`, comments among the records cannot be kept in place",
            );
        }
        let boundaries = ChunkBoundaries { boundaries, missing_terminator };
        Ok(Self { boundaries, sample, size, warnings: chunks.warnings() })
    }
}

impl ChunkBoundaries {
    /// All that was scanned.
    pub fn contents(&self) -> FilePrefix {
        self.boundaries[self.boundaries.len() - 1]
    }

    /// The header, which precedes the records.
    pub fn header(&self) -> FilePrefix {
        self.boundaries[0]
    }

    /// The length of the longest chunk.
    pub fn longest_chunk(&self) -> u64 {
        self.boundaries.windows(2).map(|pair| pair[1].length - pair[0].length).max().unwrap_or(0)
    }

    /// Reads and verifies the chunks, from either end.
    pub fn chunks(
        &self,
        job: &SortJob,
        source: &OpenWorkFile,
    ) -> impl DoubleEndedIterator<Item = Result<LoadedChunk>> {
        self.boundaries.windows(2).map(move |pair| {
            job.progress.check_cancelled()?;
            let before = pair[0];
            let end = pair[1];
            let stored = (end.length - before.length) as usize;
            let ending = if end == self.contents() { &self.missing_terminator[..] } else { &[] };
            let length = stored + ending.len();
            let mut buffer = job.engine.budget.pool.buffer(length);
            let read = source.reader(before.length..end.length).read(&mut buffer);
            if before.followed_by(&buffer[..read.at(&source.path)?]) != end {
                return Err(source.changed_error());
            }
            buffer[stored..length].copy_from_slice(ending);
            Ok(LoadedChunk { buffer, length, before })
        })
    }
}
