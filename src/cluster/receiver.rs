//! Forms runs of the records that arrive, apart for each sender.
//!
//! Equal keys must come out in rank order, though they arrive from all ranks at once. A merge
//! breaks ties by run, so no run mixes senders, and records need no tag on the wire or on disk.
//! Each sender's records wait in a lane until they fill a segment, or until the lanes are full and
//! theirs is the longest. One former serves all lanes, so they never wait for each other's memory.

use std::collections::VecDeque;

use crate::error::{Result, SortfsError};
use crate::ingest::SortedInput;
use crate::memory::{BUFFER_SLACK, LeaseKind, MemoryLease, PooledBuffer};
use crate::sort::{
    BatchSize, RecordFilter, RunBuilder, RunPurpose, SegmentContents, SegmentFailure, SortJob, plan,
};
use crate::sys::storage::PAGE;

/// The records of one sender that are in no segment yet.
#[derive(Default)]
struct SenderBuffer {
    blocks: Vec<PooledBuffer>,
    bytes: usize,
}

/// The runs of one rank, while they are being formed.
pub struct RecordReceiver<'a> {
    job: &'a SortJob,
    run_builder: RunBuilder,
    buffers: Vec<SenderBuffer>,
    inputs: Vec<SortedInput>,
    /// For the bytes that the former has taken and not reported: where each lane's end, and whose.
    senders: VecDeque<(u64, usize)>,
    block_bytes: usize,
    /// The blocks that the lanes may still take.
    free_blocks: usize,
    /// What the records are like, and so how many fill a segment.
    sample: Option<BatchSize>,
    lease: MemoryLease,
}

impl<'a> RecordReceiver<'a> {
    /// Lanes that add to `formations`, one for each rank. They lease `more` memory for the caller.
    pub fn new(job: &'a SortJob, formations: Vec<SortedInput>, more: usize) -> Self {
        let (budget, ranks) = (&job.engine.budget, formations.len());
        let memory = budget.bytes() / 4;
        let block = 1 << (memory / (8 * ranks)).clamp(PAGE, 1 << 20).ilog2();
        let selection = RecordFilter { unique: job.unique, limit: job.limit, ceiling: None };
        Self {
            job,
            run_builder: RunBuilder::new(
                &job.engine,
                &job.stripes,
                None,
                RunPurpose::view(selection),
                0,
            ),
            buffers: (0..ranks).map(|_| SenderBuffer::default()).collect(),
            inputs: formations,
            senders: VecDeque::new(),
            block_bytes: block - BUFFER_SLACK,
            free_blocks: memory / block,
            sample: None,
            lease: budget.leases.take(LeaseKind::Reading, |_, _| memory + more),
        }
    }

    /// Takes whole `records`, the next of those from `sender`.
    pub fn add(&mut self, sender: usize, mut records: &[u8]) -> Result<()> {
        let codec = &*self.inputs[sender].layout.codec;
        let sample = *self.sample.get_or_insert_with(|| BatchSize::sample(codec, records));
        if self.buffers[sender].bytes + records.len() > self.segment_bytes(sample) {
            self.flush(sender)?;
        }
        while self.free_blocks < records.len().div_ceil(self.block_bytes) {
            let lanes = self.buffers.iter().enumerate().filter(|(_, lane)| lane.bytes > 0);
            match lanes.max_by_key(|(_, lane)| lane.bytes) {
                Some((longest, _)) => self.flush(longest)?,
                None => return self.build_segments(sender, records.len(), [records]),
            }
        }
        let lane = &mut self.buffers[sender];
        while !records.is_empty() {
            let (block, at) = (lane.bytes / self.block_bytes, lane.bytes % self.block_bytes);
            if at == 0 {
                lane.blocks.push(self.job.engine.budget.pool.buffer(self.block_bytes));
                self.free_blocks -= 1;
            }
            let (now, later) = records.split_at(records.len().min(self.block_bytes - at));
            lane.blocks[block][at..][..now.len()].copy_from_slice(now);
            (lane.bytes, records) = (lane.bytes + now.len(), later);
        }
        Ok(())
    }

    /// The runs from each sender.
    pub fn finish(mut self) -> Result<Vec<SortedInput>> {
        (0..self.buffers.len()).try_for_each(|sender| self.flush(sender))?;
        self.collect_segments(true)?;
        Ok(self.inputs)
    }

    /// A little less than the former will take, which would otherwise leave a tiny run over.
    fn segment_bytes(&self, sample: BatchSize) -> usize {
        let engine = &self.job.engine;
        let room = engine.budget.leases.capacity(LeaseKind::Writing) - self.lease.bytes();
        let memory = plan::segment_memory(
            room,
            engine.threads,
            1,
            self.run_builder.segments,
            plan::DiskClass::of(&self.job.stripes),
        );
        plan::segment_bytes(memory, sample) / 16 * 15
    }

    fn flush(&mut self, sender: usize) -> Result<()> {
        let (SenderBuffer { blocks, bytes }, size) =
            (std::mem::take(&mut self.buffers[sender]), self.block_bytes);
        self.free_blocks += blocks.len();
        self.sample = None;
        let starts = (0..bytes).step_by(size);
        self.build_segments(
            sender,
            bytes,
            blocks.iter().zip(starts).map(|(block, at)| &block[..size.min(bytes - at)]),
        )
    }

    /// Makes segments of `pieces`, which are `bytes` of whole records in all.
    fn build_segments<'p>(
        &mut self,
        sender: usize,
        bytes: usize,
        pieces: impl IntoIterator<Item = &'p [u8]>,
    ) -> Result<()> {
        self.senders.push_back((self.run_builder.pending().0 + bytes as u64, sender));
        self.run_builder.codec = Some(self.inputs[sender].layout.codec.clone());
        self.run_builder.remaining = Some(bytes as u64);
        for mut piece in pieces {
            self.run_builder
                .push(&mut piece)
                .map_err(|fault| SortfsError::Invalid(fault.to_string()))?;
        }
        self.run_builder.seal();
        self.collect_segments(false)
    }

    fn collect_segments(&mut self, wait: bool) -> Result<()> {
        while let Some(report) = self.run_builder.next_built(wait) {
            let formed = report.map_err(|stop| match stop {
                SegmentFailure::Failed(error) => error,
                SegmentFailure::BadRecord { fault, .. } => {
                    SortfsError::Damaged(format!("a record arrived damaged: {fault}"))
                }
            })?;
            while self.senders.pop_front_if(|(end, _)| *end <= formed.offset).is_some() {}
            if let (SegmentContents::Sorted(run, _), Some(&(_, sender))) =
                (formed.contents, self.senders.front())
            {
                self.inputs[sender].runs.push(run);
            }
        }
        Ok(())
    }
}
