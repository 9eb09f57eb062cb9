//! Reads a bucket from the front, so that it can then be read from the back.
//!
//! A file gives up space only at its end, but records can be told apart only from its start. So a
//! scan sets a post at the end of each chunk. Each post has the checksum of all before it, which
//! verifies the chunk when it is read again, and is the bucket's checksum once it is cut there.

use std::io::Read;

use super::checkpoint::{Bucket, Prefix};
use super::plan::Plan;
use super::site::Handle;
use crate::error::{At, Result};
use crate::ingest::{Chunk, Chunks};
use crate::layout::Layout;
use crate::memory::Buffer;
use crate::sort::splitters::Sample;
use crate::sort::{Job, Tally, deal};

/// What a scan finds.
pub struct Scan {
    pub posts: Posts,
    pub sample: Sample,
    /// The length of the keys in it is an estimate.
    pub tally: Tally,
}

/// The chunks of a bucket.
pub struct Posts {
    /// The start of the first, and the end of each.
    posts: Vec<Prefix>,
    /// The line end that the last one lacks.
    ending: Vec<u8>,
}

/// A chunk in memory.
pub struct Loaded {
    buffer: Buffer,
    length: usize,
    /// All of the bucket that lies before it.
    pub before: Prefix,
}

impl Loaded {
    pub fn records(&self) -> &[u8] {
        &self.buffer[..self.length]
    }
}

impl Scan {
    /// Scans `bucket`, which `source` holds. In the user's file, it checks every key.
    pub fn of(
        job: &Job,
        plan: &Plan,
        layout: &Layout,
        name: &str,
        bucket: &Bucket,
        source: &Handle,
    ) -> Result<Self> {
        let (codec, length) = (&*layout.codec, bucket.contents.length);
        let start = source.prefix(if bucket.is_original() { layout.skip as u64 } else { 0 })?;
        let (reader, origin) =
            (source.reader(start.length..length), (start.length, layout.first_line));
        let mut chunks = Chunks::new(job, name, codec, reader, plan.chunk, origin);
        let memory = job.engine.budget.bytes() / 8;
        let mut sample = Sample::new(plan.samples(length), length, memory, bucket.number);
        let (mut posts, mut ending, mut tally) = (vec![start], Vec::new(), Tally::default());
        while let Some(Chunk { records, length, offset }) = chunks.next()? {
            posts.push(posts[posts.len() - 1].and(&records[..length]));
            ending = records[length..].to_vec();
            let position = |at| bucket.position(offset + at as u64);
            tally.records += deal::draw(codec, records, position, &mut sample) as usize;
            tally.key_bytes += Tally::sample(codec, records).scaled(length).key_bytes;
            tally.bytes += length;
            if bucket.is_original() {
                deal::each_key(codec, records, |_, _| {}).map_err(|bad| chunks.place(bad))?;
            }
        }
        Ok(Self { posts: Posts { posts, ending }, sample, tally })
    }
}

impl Posts {
    /// All that was scanned.
    pub fn contents(&self) -> Prefix {
        self.posts[self.posts.len() - 1]
    }

    /// All that precedes the records.
    pub fn top(&self) -> Prefix {
        self.posts[0]
    }

    /// The length of the longest chunk.
    pub fn longest(&self) -> u64 {
        self.posts.windows(2).map(|posts| posts[1].length - posts[0].length).max().unwrap_or(0)
    }

    /// Reads and verifies the chunks, from either end.
    pub fn chunks(
        &self,
        job: &Job,
        source: &Handle,
    ) -> impl DoubleEndedIterator<Item = Result<Loaded>> {
        self.posts.windows(2).map(move |posts| {
            job.progress.check()?;
            let (before, end) = (posts[0], posts[1]);
            let stored = (end.length - before.length) as usize;
            let ending = if end == self.contents() { &self.ending[..] } else { &[] };
            let length = stored + ending.len();
            let mut buffer = job.engine.budget.pool.buffer(length);
            let read = source.reader(before.length..end.length).read(&mut buffer);
            if before.and(&buffer[..read.at(&source.path)?]) != end {
                return Err(source.changed());
            }
            buffer[stored..length].copy_from_slice(ending);
            Ok(Loaded { buffer, length, before })
        })
    }
}
