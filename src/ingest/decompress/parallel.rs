//! Decodes independent parts of a compressed file on several threads, and reads them in order.
//!
//! A few compressed bytes can stand for gigabytes, so a worker decodes only a fixed amount of its
//! part. It then hands the decoder to the reader, who decodes whatever is left.

use std::collections::VecDeque;
use std::io::{self, Cursor, Read};

use crossbeam_channel::Receiver;

use super::limits::DecoderLimits;
use crate::sys::workers::WorkerPool;

type PartReader = Box<dyn Read + Send>;

/// A stretch of a compressed file that decodes without the rest.
pub struct IndependentPart {
    /// Makes the decoder, which owns the part's compressed bytes.
    pub open: Box<dyn FnOnce() -> io::Result<PartReader> + Send>,
    /// How much a worker decodes. Most parts hold no more than this.
    pub decode_ahead: usize,
    /// All the memory that the part takes: compressed, decoded, and in its decoder.
    pub memory: usize,
}

/// The parts that are being decoded or read, in the file's order.
pub struct PartQueue {
    limits: DecoderLimits,
    workers: WorkerPool,
    parts: VecDeque<QueuedPart>,
}

struct QueuedPart {
    memory: usize,
    from_worker: Receiver<io::Result<PartReader>>,
    /// The part's contents, once they have come from the worker.
    contents: Option<PartReader>,
}

impl PartQueue {
    /// An empty queue. Its threads start with the first part.
    pub fn new(limits: DecoderLimits) -> Self {
        let workers = WorkerPool::new("sortfs-unpack", limits.threads);
        Self { limits, workers, parts: VecDeque::new() }
    }

    pub fn is_empty(&self) -> bool {
        self.parts.is_empty()
    }

    /// Whether one more part is worth queueing, and fits however large it is.
    pub fn has_room(&self) -> bool {
        let held: usize = self.parts.iter().map(|part| part.memory).sum();
        let fits = held + self.limits.part_memory() <= self.limits.memory;
        fits && self.parts.len() < 2 * self.limits.threads
    }

    /// Begins to decode `part`.
    pub fn push(&mut self, part: IndependentPart) {
        let (to_reader, from_worker) = crossbeam_channel::bounded(1);
        self.parts.push_back(QueuedPart { memory: part.memory, from_worker, contents: None });
        self.workers.run(move || {
            // Sending fails only if the reader has given up on the file.
            let _ = to_reader.send(decode_ahead(part));
        });
    }

    /// Reads from the first part. At that part's end it removes the part, and returns 0.
    pub fn read_first(&mut self, into: &mut [u8]) -> io::Result<usize> {
        let Some(part) = self.parts.front_mut() else { return Ok(0) };
        let contents = match &mut part.contents {
            Some(contents) => contents,
            None => {
                let panicked = |_| io::Error::other("its decoder failed");
                part.contents.insert(part.from_worker.recv().map_err(panicked)??)
            }
        };
        let count = contents.read(into)?;
        if count == 0 {
            self.parts.pop_front();
        }
        Ok(count)
    }
}

fn decode_ahead(part: IndependentPart) -> io::Result<PartReader> {
    let mut decoder = (part.open)()?;
    let mut decoded = Vec::with_capacity(part.decode_ahead);
    decoder.by_ref().take(part.decode_ahead as u64).read_to_end(&mut decoded)?;
    if decoded.len() < part.decode_ahead {
        return Ok(Box::new(Cursor::new(decoded)));
    }
    Ok(Box::new(Cursor::new(decoded).chain(decoder)))
}
