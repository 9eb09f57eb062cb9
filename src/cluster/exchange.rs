//! Sends each record to the rank of its key range, in rounds of one chunk from every rank.
//!
//! One thread reads and partitions the next chunk, while the main thread sends the last one and the
//! engine's threads sort what has arrived.
//!
//! Nothing queues between them. A rank that waits for memory or for its disks is late for the next
//! round, and so the reader of every rank stops, a chunk or two ahead.

use std::thread::Builder;

use crossbeam_channel::Sender;

use super::input::RankInput;
use super::peers::Peers;
use super::receiver::RecordReceiver;
use super::share::InputShare;
use crate::error::{Result, SortfsError, contain};
use crate::ingest::RecordChunk;
use crate::layout::FileLayout;
use crate::sort::partition::{PartOrder, PartitionedRecords};
use crate::sort::splitters::Splitters;
use crate::sys::workers::STACK_BYTES;

/// The chunks in a rank's memory: one that is read, two that are partitioned, two for the part
/// numbers of their records, and one that arrives.
pub const CHUNKS_HELD: usize = 6;

/// The bytes that a rank sends in a round, where `budget` is the least of any rank.
pub fn chunk_size(budget: usize, ranks: usize) -> usize {
    // Each rank's message should be long enough to hide the cost of a round.
    (budget / 32).min((ranks * (256 << 10)).max(4 << 20))
}

/// One rank's side of the exchange.
pub struct RecordExchange<'a> {
    pub input: &'a RankInput<'a>,
    pub layout: &'a FileLayout,
    pub share: InputShare,
    pub splitters: &'a Splitters,
    pub chunk_bytes: usize,
}

/// What a rank knows of its share once all of it is sent.
#[derive(Default)]
pub struct ExchangeReport {
    pub records: u64,
    /// The bytes that went to other ranks.
    pub sent_bytes: u64,
    /// About rows that may not be data.
    pub warnings: Vec<String>,
}

impl RecordExchange<'_> {
    /// Runs the rounds.
    pub fn run(&self, peers: &Peers, receiver: &mut RecordReceiver) -> Result<ExchangeReport> {
        std::thread::scope(|scope| {
            let (to_sender, from_reader) = crossbeam_channel::bounded(0);
            let read = move || {
                contain(|| self.read_and_partition(&to_sender)).unwrap_or_else(|error| {
                    // If nobody listens any more, the job has already failed.
                    let _ = to_sender.send(Err(error));
                    Vec::new()
                })
            };
            let reader = Builder::new().stack_size(STACK_BYTES).spawn_scoped(scope, read).map_err(
                |error| SortfsError::OutOfMemory(format!("cannot start a thread: {error}")),
            )?;
            let mut report = ExchangeReport::default();
            loop {
                // A rank that has sent all of its share still takes part, to receive.
                let chunk = from_reader.recv().ok().transpose()?;
                let part = |rank| chunk.as_ref().map_or(&[][..], |chunk| chunk.part(rank));
                let receive = |sender, records: &[u8]| receiver.add(sender, records);
                let any_rank_sent = peers.all_to_all(chunk.is_some(), part, receive)?;
                if !any_rank_sent {
                    report.warnings = reader.join().unwrap_or_default();
                    return Ok(report);
                }
                let others = (0..peers.ranks).filter(|&rank| rank != peers.rank);
                report.records += chunk.as_ref().map_or(0, |chunk| chunk.records_read() as u64);
                report.sent_bytes += others.map(|rank| part(rank).len() as u64).sum::<u64>();
            }
        })
    }

    /// Returns the warnings about the rows that were read.
    fn read_and_partition(
        &self,
        to_sender: &Sender<Result<PartitionedRecords>>,
    ) -> Result<Vec<String>> {
        let Self { input, layout, share, splitters, chunk_bytes } = *self;
        let codec = &*layout.codec;
        let pool = &input.job.engine.budget.pool;
        // A rank with no share of a compressed file need not decompress its start.
        if share.start == share.end {
            return Ok(Vec::new());
        }
        let mut chunks = input.chunks(layout, share.origin(), chunk_bytes)?;
        let mut end = share.start;
        // The reader goes on beyond the share, since only what follows may show a record's end.
        while end < share.end
            && let Some(RecordChunk { mut records, length, offset }) = chunks.next()?
        {
            end += length as u64;
            if end > share.end {
                records = &records[..(share.end - offset) as usize];
                end = share.end;
            }
            let position = |at| input.position(offset + at as u64);
            let parts =
                PartitionedRecords::new(codec, records, position, splitters, PartOrder::Same, pool);
            let parts = parts.map_err(|bad| chunks.locate_fault(bad))?;
            to_sender.send(Ok(parts)).map_err(|_| SortfsError::Cancelled)?;
        }
        if end != share.end {
            let path = input.path.display();
            return Err(SortfsError::Invalid(format!(
                "{path} shrank while it was sorted; run again"
            )));
        }
        Ok(chunks.warnings())
    }
}
