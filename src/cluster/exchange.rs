//! Sends each record to the rank of its key range, in rounds of one chunk from every rank.
//!
//! One thread reads and deals the next chunk while this one sends the last and the engine's threads
//! sort what has arrived. Nothing queues between them: a rank that waits for memory or for its
//! disks is late for the next round, and so every reader stops, a chunk or two ahead.

use crossbeam_channel::Sender;

use super::input::{InputShare, RankInput};
use super::peers::Peers;
use super::receiver::RecordReceiver;
use crate::error::{Result, SortfsError, contain};
use crate::ingest::RecordChunk;
use crate::layout::FileLayout;
use crate::sort::SortJob;
use crate::sort::partition::{PartOrder, PartitionedRecords};
use crate::sort::splitters::Splitters;

/// The chunks in a rank's memory: one read, two dealt, their records' parts, and one that arrives.
pub const CHUNKS_HELD: usize = 6;

/// The bytes that a rank sends in a round, where `budget` is the least of any rank.
pub fn chunk_size(budget: usize, ranks: usize) -> usize {
    (budget / 32).min((ranks * (256 << 10)).max(4 << 20))
}

/// One rank's side of the exchange.
pub struct RecordExchange<'a> {
    pub job: &'a SortJob,
    pub input: &'a RankInput,
    pub layout: &'a FileLayout,
    pub share: InputShare,
    pub splitters: &'a Splitters,
    pub chunk_bytes: usize,
}

impl RecordExchange<'_> {
    /// Runs the rounds, and returns the bytes that this rank sent to others.
    pub fn run(&self, peers: &Peers, lanes: &mut RecordReceiver) -> Result<u64> {
        std::thread::scope(|scope| {
            let (dealer, dealt) = crossbeam_channel::bounded(0);
            scope.spawn(move || {
                contain(|| self.deal(&dealer)).map_err(|e| dealer.send(Err(e))).ok()
            });
            let mut sent = 0;
            loop {
                let chunk = dealt.recv().ok().transpose()?;
                let part = |rank| chunk.as_ref().map_or(&[][..], |chunk| chunk.part(rank));
                if !peers
                    .all_to_all(chunk.is_some(), part, |from, records| lanes.add(from, records))?
                {
                    return Ok(sent);
                }
                let others = (0..peers.ranks).filter(|&rank| rank != peers.rank);
                sent += others.map(|rank| part(rank).len() as u64).sum::<u64>();
            }
        })
    }

    fn deal(&self, dealer: &Sender<Result<PartitionedRecords>>) -> Result<()> {
        let Self { job, input, layout, share, splitters, chunk_bytes: chunk } = *self;
        let (mut chunks, mut end) = (input.chunks(job, layout, share, chunk)?, share.start);
        while let Some(RecordChunk { records, length, offset }) = chunks.next()? {
            end += length as u64;
            let (position, pool) =
                (|at| input.position(offset + at as u64), &job.engine.budget.pool);
            let dealt = PartitionedRecords::new(
                &*layout.codec,
                records,
                position,
                splitters,
                PartOrder::Same,
                pool,
            );
            dealer
                .send(Ok(dealt.map_err(|bad| chunks.locate_fault(bad))?))
                .map_err(|_| SortfsError::Cancelled)?;
        }
        if end != share.end {
            let path = input.path.display();
            return Err(SortfsError::Invalid(format!(
                "{path} shrank while it was sorted; run again"
            )));
        }
        Ok(())
    }
}
