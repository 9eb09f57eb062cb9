//! Forms runs of the records that arrive, apart for each sender.
//!
//! Equal keys must come out in rank order, though they arrive from all ranks at once. A merge
//! breaks ties by run, so no run mixes senders, and records need no tag on the wire or on disk.
//! Each sender's records wait in a lane until they fill a segment, or until the lanes are full and
//! theirs is the longest. One former serves all lanes, so they never wait for each other's memory.

use std::collections::VecDeque;

use crate::error::{Error, Result};
use crate::ingest::Formation;
use crate::memory::{Buffer, Lease, SLACK, Share};
use crate::sort::{Body, Former, Job, Purpose, Selection, Stop, Tally, plan};
use crate::sys::storage::PAGE;

/// The records of one sender that are in no segment yet.
#[derive(Default)]
struct Lane {
    blocks: Vec<Buffer>,
    bytes: usize,
}

/// The runs of one rank, while they are being formed.
pub struct Lanes<'a> {
    job: &'a Job,
    former: Former,
    lanes: Vec<Lane>,
    formations: Vec<Formation>,
    /// For the bytes that the former has taken and not reported: where each lane's end, and whose.
    senders: VecDeque<(u64, usize)>,
    block: usize,
    /// The blocks that the lanes may still take.
    free_blocks: usize,
    /// What the records are like, and so how many fill a segment.
    sample: Option<Tally>,
    lease: Lease,
}

impl<'a> Lanes<'a> {
    /// Lanes that add to `formations`, one for each rank. They lease `more` memory for the caller.
    pub fn new(job: &'a Job, formations: Vec<Formation>, more: usize) -> Self {
        let (budget, ranks) = (&job.engine.budget, formations.len());
        let memory = budget.bytes() / 4;
        let block = 1 << (memory / (8 * ranks)).clamp(PAGE, 1 << 20).ilog2();
        let selection = Selection { unique: job.unique, limit: job.limit, ceiling: None };
        Self {
            job,
            former: Former::new(&job.engine, &job.placement, None, Purpose::view(selection), 0),
            lanes: (0..ranks).map(|_| Lane::default()).collect(),
            formations,
            senders: VecDeque::new(),
            block: block - SLACK,
            free_blocks: memory / block,
            sample: None,
            lease: budget.leases.take(Share::Reading, |_, _| memory + more),
        }
    }

    /// Takes whole `records`, the next of those from `sender`.
    pub fn add(&mut self, sender: usize, mut records: &[u8]) -> Result<()> {
        let codec = &*self.formations[sender].layout.codec;
        let sample = *self.sample.get_or_insert_with(|| Tally::sample(codec, records));
        if self.lanes[sender].bytes + records.len() > self.segment_bytes(sample) {
            self.flush(sender)?;
        }
        while self.free_blocks < records.len().div_ceil(self.block) {
            let lanes = self.lanes.iter().enumerate().filter(|(_, lane)| lane.bytes > 0);
            match lanes.max_by_key(|(_, lane)| lane.bytes) {
                Some((longest, _)) => self.flush(longest)?,
                None => return self.form(sender, records.len(), [records]),
            }
        }
        let lane = &mut self.lanes[sender];
        while !records.is_empty() {
            let (block, at) = (lane.bytes / self.block, lane.bytes % self.block);
            if at == 0 {
                lane.blocks.push(self.job.engine.budget.pool.buffer(self.block));
                self.free_blocks -= 1;
            }
            let (now, later) = records.split_at(records.len().min(self.block - at));
            lane.blocks[block][at..][..now.len()].copy_from_slice(now);
            (lane.bytes, records) = (lane.bytes + now.len(), later);
        }
        Ok(())
    }

    /// The runs from each sender.
    pub fn finish(mut self) -> Result<Vec<Formation>> {
        (0..self.lanes.len()).try_for_each(|sender| self.flush(sender))?;
        self.collect(true)?;
        Ok(self.formations)
    }

    /// A little less than the former will take, which would otherwise leave a tiny run over.
    fn segment_bytes(&self, sample: Tally) -> usize {
        let engine = &self.job.engine;
        let room = engine.budget.leases.capacity(Share::Writing) - self.lease.bytes();
        let memory = plan::segment_memory(
            room,
            engine.threads,
            1,
            self.former.segments,
            plan::Disks::of(&self.job.placement),
        );
        plan::segment_bytes(memory, sample) / 16 * 15
    }

    fn flush(&mut self, sender: usize) -> Result<()> {
        let (Lane { blocks, bytes }, size) = (std::mem::take(&mut self.lanes[sender]), self.block);
        self.free_blocks += blocks.len();
        self.sample = None;
        let starts = (0..bytes).step_by(size);
        self.form(
            sender,
            bytes,
            blocks.iter().zip(starts).map(|(block, at)| &block[..size.min(bytes - at)]),
        )
    }

    /// Makes segments of `pieces`, which are `bytes` of whole records in all.
    fn form<'p>(
        &mut self,
        sender: usize,
        bytes: usize,
        pieces: impl IntoIterator<Item = &'p [u8]>,
    ) -> Result<()> {
        self.senders.push_back((self.former.pending().0 + bytes as u64, sender));
        self.former.codec = Some(self.formations[sender].layout.codec.clone());
        self.former.remaining = Some(bytes as u64);
        for mut piece in pieces {
            self.former.push(&mut piece).map_err(|fault| Error::Invalid(fault.to_string()))?;
        }
        self.former.seal();
        self.collect(false)
    }

    fn collect(&mut self, wait: bool) -> Result<()> {
        while let Some(report) = self.former.report(wait) {
            let formed = report.map_err(|stop| match stop {
                Stop::Failed(error) => error,
                Stop::Bad { fault, .. } => {
                    Error::Damaged(format!("a record arrived damaged: {fault}"))
                }
            })?;
            while self.senders.pop_front_if(|(end, _)| *end <= formed.offset).is_some() {}
            if let (Body::Sorted(run, _), Some(&(_, sender))) = (formed.body, self.senders.front())
            {
                self.formations[sender].runs.push(run);
            }
        }
        Ok(())
    }
}
