//! Reads a bucket from the front, so that it can then be read from the back.
//!
//! A file gives up space only at its end, but records can be told apart only from its start. So a
//! scan sets a post at the end of each chunk. Each post has the checksum of all before it, which
//! verifies the chunk when it is read again, and is the bucket's checksum once it is cut there.

use std::io::Read;

use super::checkpoint::{Bucket, FilePrefix};
use super::limits::StepLimits;
use super::work_files::OpenWorkFile;
use crate::error::{Result, WithPath};
use crate::ingest::{ChunkReader, RecordChunk};
use crate::layout::FileLayout;
use crate::memory::PooledBuffer;
use crate::sort::splitters::KeySample;
use crate::sort::{BatchSize, SortJob, partition};

/// What a scan finds.
pub struct BucketScan {
    pub boundaries: ChunkBoundaries,
    pub sample: KeySample,
    /// The length of the keys in it is an estimate.
    pub tally: BatchSize,
}

/// The chunks of a bucket.
pub struct ChunkBoundaries {
    /// The start of the first, and the end of each.
    boundaries: Vec<FilePrefix>,
    /// The line end that the last one lacks.
    missing_terminator: Vec<u8>,
}

/// A chunk in memory.
pub struct LoadedChunk {
    buffer: PooledBuffer,
    length: usize,
    /// All of the bucket that lies before it.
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
        plan: &StepLimits,
        layout: &FileLayout,
        name: &str,
        bucket: &Bucket,
        source: &OpenWorkFile,
    ) -> Result<Self> {
        let (codec, length) = (&*layout.codec, bucket.contents.length);
        let start =
            source.prefix(if bucket.is_original() { layout.records_offset as u64 } else { 0 })?;
        let (reader, origin) =
            (source.reader(start.length..length), (start.length, layout.header_lines));
        let mut chunks = ChunkReader::new(job, name, codec, reader, plan.chunk_bytes, origin);
        let memory = job.engine.budget.bytes() / 8;
        let mut sample = KeySample::new(plan.samples(length), length, memory, bucket.number);
        let (mut posts, mut ending, mut tally) = (vec![start], Vec::new(), BatchSize::default());
        while let Some(RecordChunk { records, length, offset }) = chunks.next()? {
            posts.push(posts[posts.len() - 1].followed_by(&records[..length]));
            ending = records[length..].to_vec();
            let position = |at| bucket.position(offset + at as u64);
            tally.records +=
                partition::sample_records(codec, records, position, &mut sample) as usize;
            tally.key_bytes += BatchSize::sample(codec, records).scaled(length).key_bytes;
            tally.bytes += length;
            if bucket.is_original() {
                partition::each_key(codec, records, |_, _| {})
                    .map_err(|bad| chunks.locate_fault(bad))?;
            }
        }
        Ok(Self {
            boundaries: ChunkBoundaries { boundaries: posts, missing_terminator: ending },
            sample,
            tally,
        })
    }
}

impl ChunkBoundaries {
    /// All that was scanned.
    pub fn contents(&self) -> FilePrefix {
        self.boundaries[self.boundaries.len() - 1]
    }

    /// All that precedes the records.
    pub fn header(&self) -> FilePrefix {
        self.boundaries[0]
    }

    /// The length of the longest chunk.
    pub fn longest_chunk(&self) -> u64 {
        self.boundaries.windows(2).map(|posts| posts[1].length - posts[0].length).max().unwrap_or(0)
    }

    /// Reads and verifies the chunks, from either end.
    pub fn chunks(
        &self,
        job: &SortJob,
        source: &OpenWorkFile,
    ) -> impl DoubleEndedIterator<Item = Result<LoadedChunk>> {
        self.boundaries.windows(2).map(move |posts| {
            job.progress.check_cancelled()?;
            let (before, end) = (posts[0], posts[1]);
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
