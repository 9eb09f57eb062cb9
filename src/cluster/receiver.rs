//! Forms runs of the records that arrive, apart for each sender.
//!
//! Equal keys must come out in rank order, though they arrive from all ranks at once. A merge
//! breaks ties by run, so no run mixes senders, and records need no tag on the wire or on disk.
//! Each sender's records wait in a buffer until they fill a segment, or until memory is short and
//! their buffer is the longest. One run builder serves all buffers, so that they never wait for each
//! other's memory. The price is shorter runs when there are many ranks.

use std::collections::VecDeque;

use crate::error::{Result, SortfsError};
use crate::ingest::SortedInput;
use crate::memory::{BUFFER_SLACK, LeaseKind, MemoryLease, PooledBuffer};
use crate::sort::{
    BatchSize, RecordFilter, RunBuilder, RunPurpose, SegmentContents, SegmentFailure, SortJob,
};
use crate::sys::storage::PAGE;

/// The records of one sender that are in no segment yet.
#[derive(Default)]
struct SenderBuffer {
    blocks: Vec<PooledBuffer>,
    bytes: usize,
}

/// Says whose records the run builder was given, up to an offset in its stream.
struct SenderSpan {
    end: u64,
    sender: usize,
}

/// Forms the runs of one rank.
pub struct RecordReceiver<'a> {
    job: &'a SortJob,
    run_builder: RunBuilder,
    /// By rank, as `inputs` are.
    buffers: Vec<SenderBuffer>,
    inputs: Vec<SortedInput>,
    /// The senders of the segments that are not yet collected, in order.
    senders: VecDeque<SenderSpan>,
    block_bytes: usize,
    /// The blocks that the buffers may still take.
    free_blocks: usize,
    /// What the records are like, and so how many fill a segment.
    sample: Option<BatchSize>,
    lease: MemoryLease,
}

impl<'a> RecordReceiver<'a> {
    /// A receiver that adds runs to `inputs`, one for each rank. Its lease also covers the caller's
    /// `exchange_memory`, since two leases could each wait for the other.
    pub fn new(job: &'a SortJob, inputs: Vec<SortedInput>, exchange_memory: usize) -> Self {
        let budget = &job.engine.budget;
        let ranks = inputs.len();
        let memory = budget.bytes() / 4;
        // The last block of each buffer is half empty. So sized, those waste a sixteenth at most.
        let block = 1 << (memory / (8 * ranks)).clamp(PAGE, 1 << 20).ilog2();
        let filter = RecordFilter::of(job);
        Self {
            job,
            run_builder: RunBuilder::new(
                &job.engine,
                &job.stripes,
                None,
                RunPurpose::view(filter),
                0,
            ),
            buffers: (0..ranks).map(|_| SenderBuffer::default()).collect(),
            inputs,
            senders: VecDeque::new(),
            block_bytes: block - BUFFER_SLACK,
            free_blocks: memory / block,
            sample: None,
            lease: budget.leases.take(LeaseKind::Reading, |_, _| memory + exchange_memory),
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
            let filled = self.buffers.iter().enumerate().filter(|(_, buffer)| buffer.bytes > 0);
            match filled.max_by_key(|(_, buffer)| buffer.bytes) {
                Some((longest, _)) => self.flush(longest)?,
                // These records are more than all buffers hold.
                None => return self.build_segments(sender, records.len(), [records]),
            }
        }
        let buffer = &mut self.buffers[sender];
        while !records.is_empty() {
            let block = buffer.bytes / self.block_bytes;
            let at = buffer.bytes % self.block_bytes;
            if at == 0 {
                buffer.blocks.push(self.job.engine.budget.pool.buffer(self.block_bytes));
                self.free_blocks -= 1;
            }
            let (now, later) = records.split_at(records.len().min(self.block_bytes - at));
            buffer.blocks[block][at..][..now.len()].copy_from_slice(now);
            buffer.bytes += now.len();
            records = later;
        }
        Ok(())
    }

    /// The runs from each sender.
    pub fn finish(mut self) -> Result<Vec<SortedInput>> {
        (0..self.buffers.len()).try_for_each(|sender| self.flush(sender))?;
        self.collect_segments(true)?;
        Ok(self.inputs)
    }

    /// A little less than the run builder puts in a segment. More would leave a tiny run over.
    fn segment_bytes(&self, sample: BatchSize) -> usize {
        let engine = &self.job.engine;
        let room = engine.budget.leases.capacity(LeaseKind::Writing) - self.lease.bytes();
        self.run_builder.next_run_bytes(sample, room) / 16 * 15
    }

    fn flush(&mut self, sender: usize) -> Result<()> {
        let SenderBuffer { blocks, bytes } = std::mem::take(&mut self.buffers[sender]);
        let size = self.block_bytes;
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
        let end = self.run_builder.pending().0 + bytes as u64;
        self.senders.push_back(SenderSpan { end, sender });
        self.run_builder.set_codec(Some(self.inputs[sender].layout.run_codec.clone()));
        self.run_builder.expect_bytes(Some(bytes as u64));
        for mut piece in pieces {
            self.run_builder
                .push(&mut piece)
                .map_err(|fault| SortfsError::Invalid(fault.to_string()))?;
        }
        self.run_builder.seal_all().map_err(|fault| SortfsError::Invalid(fault.to_string()))?;
        self.collect_segments(false)
    }

    fn collect_segments(&mut self, wait: bool) -> Result<()> {
        while let Some(outcome) = self.run_builder.next_built(wait) {
            let segment = outcome.map_err(|failure| match failure {
                SegmentFailure::Failed(error) => error,
                // The sender has keyed every record, so none can be bad by the input's fault.
                SegmentFailure::BadRecord { fault, .. } => {
                    SortfsError::Damaged(format!("a record arrived damaged: {fault}"))
                }
            })?;
            while self.senders.pop_front_if(|span| span.end <= segment.offset).is_some() {}
            if let SegmentContents::Sorted(run, _) = segment.contents
                && let Some(span) = self.senders.front()
            {
                self.inputs[span.sender].runs.push(run);
            }
        }
        Ok(())
    }
}
