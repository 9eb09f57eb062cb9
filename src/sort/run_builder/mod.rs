//! Run formation: cuts arriving bytes into segments, and sorts and stores them on all cores.
//!
//! A segment takes one lease for all that it will need, from its first byte until it is on disk.
//! So no worker ever waits for memory, and the only one who does is the writer: that is the back
//! pressure.

mod gather;
mod segment;

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use crossbeam_channel::{Receiver, TryRecvError};
pub use gather::{RecordFilter, sort_batch};
use segment::SegmentTask;

use super::batch::BatchSize;
use super::permutation::StoredPermutation;
use super::run::{RunSource, SortedRun};
use super::{SortEngine, plan};
use crate::error::{RecordFault, SortfsError};
use crate::memory::{LeaseKind, MemoryLease, PooledBuffer};
use crate::record::RecordCodec;
use crate::stripe::{Blob, BufferSlice, StripeSet};
use crate::sys::machine;

/// A segment's records are sampled, to size it, once it holds this many bytes.
const SAMPLE: usize = 16 << 10;

/// The length of a segment that is stored as written.
const PLAIN_SEGMENT: usize = 4 << 20;

/// What the runs are for.
#[derive(Clone)]
pub enum RunPurpose {
    /// They are the only copy of the input: each is stored at once, with its permutation. If
    /// `tolerant`, what does not parse is stored as written.
    Store { tolerant: bool },
    /// They serve a view alone, and are written only when memory is short.
    View {
        /// The records that the view needs.
        filter: RecordFilter,
        /// The file that the bytes come from. Where that is in order, it is only indexed.
        source: Option<Arc<dyn RunSource>>,
        /// Whether memory is known to be short.
        spill: bool,
    },
}

impl RunPurpose {
    /// For a view of the records that `selection` asks for.
    pub fn view(selection: RecordFilter) -> Self {
        Self::View { filter: selection, source: None, spill: false }
    }
}

/// What became of one segment.
pub struct BuiltSegment {
    /// Where it lies in the input.
    pub offset: u64,
    /// Its length there.
    pub length: usize,
    /// The number of its records.
    pub records: u64,
    /// The number of its line ends, in a text format.
    pub lines: Option<u64>,
    /// Its contents.
    pub contents: SegmentContents,
}

/// The forms that a segment takes.
pub enum SegmentContents {
    /// As written.
    Plain(Arc<Blob>),
    /// As a run. A stored one has a permutation, unless it was in order.
    Sorted(Arc<SortedRun>, Option<StoredPermutation>),
    /// None of its records is needed.
    Dropped,
}

/// Why run formation cannot go on.
pub enum SegmentFailure {
    /// The record at `offset`, which follows the segments reported so far and `lines` more line
    /// ends, is bad.
    BadRecord { offset: u64, lines: Option<u64>, fault: RecordFault },
    /// Something else failed.
    Failed(SortfsError),
}

type SegmentResult = Result<BuiltSegment, SegmentFailure>;

/// The segment that is being filled.
struct OpenSegment {
    buffer: PooledBuffer,
    filled: usize,
    capacity: usize,
    sampled: bool,
    lease: MemoryLease,
}

/// Takes the bytes of one input, and reports its segments in order.
pub struct RunBuilder {
    engine: Arc<SortEngine>,
    stripes: Arc<StripeSet>,
    /// Without a codec, bytes are stored as written.
    pub codec: Option<Arc<dyn RecordCodec>>,
    /// May change between segments.
    pub purpose: RunPurpose,
    /// The offset in the input of the first byte that is in no segment yet.
    offset: u64,
    open: Option<OpenSegment>,
    /// Between two stages, the start of a record that the first did not hold whole.
    carry: Option<BufferSlice>,
    /// The stage must be at least this long, for the sake of a long record.
    least: usize,
    sample: BatchSize,
    /// How many segments the input has had, by which they are sized.
    pub segments: usize,
    /// The most bytes that are still to come, if that is known.
    pub remaining: Option<u64>,
    evictions: u64,
    reports: VecDeque<Receiver<Option<SegmentResult>>>,
}

impl RunBuilder {
    /// A former for the input from `offset` on, where a record begins.
    pub fn new(
        engine: &Arc<SortEngine>,
        placement: &Arc<StripeSet>,
        codec: Option<Arc<dyn RecordCodec>>,
        purpose: RunPurpose,
        offset: u64,
    ) -> Self {
        engine.run_builders.fetch_add(1, Relaxed);
        Self {
            engine: engine.clone(),
            stripes: placement.clone(),
            codec,
            purpose,
            offset,
            open: None,
            carry: None,
            least: 0,
            sample: BatchSize::default(),
            segments: 0,
            remaining: None,
            evictions: engine.budget.pool.evictions(),
            reports: VecDeque::new(),
        }
    }

    /// The bytes that are in no segment yet, and their offset in the input.
    pub fn pending(&mut self) -> (u64, &mut [u8]) {
        let bytes = match (&mut self.open, &mut self.carry) {
            (Some(stage), _) => &mut stage.buffer[..stage.filled],
            (None, Some(carry)) => &mut carry.buffer[carry.range.clone()],
            (None, None) => &mut [],
        };
        (self.offset, bytes)
    }

    /// Takes the pending bytes away, and gives back the memory for them.
    pub fn take_pending(&mut self) -> Option<BufferSlice> {
        let staged = self.open.take();
        let staged =
            staged.map(|stage| BufferSlice { buffer: stage.buffer, range: 0..stage.filled });
        let pending = staged.or(self.carry.take()).filter(|pending| !pending.is_empty())?;
        self.offset += pending.len() as u64;
        Some(pending)
    }

    /// Passes over a segment that needs no forming. Nothing may be pending.
    pub fn skip(&mut self, length: u64) {
        self.open = None;
        self.offset += length;
        self.segments += 1;
    }

    /// Room for the next bytes. Waits for memory, and fails if a record is over the limit.
    pub fn spare_room(&mut self) -> Result<&mut [u8], RecordFault> {
        if let Some(stage) = self.open.as_ref().filter(|stage| stage.filled == stage.capacity) {
            let (filled, limit) = (stage.filled, self.engine.budget.record_limit());
            if !self.seal() {
                if let Some(codec) = self.codec.clone().filter(|_| filled >= limit) {
                    return Err(codec.oversized_fault(self.pending().1, limit));
                }
                self.least = (2 * filled).min(limit);
                let stage = self.open.take();
                self.carry =
                    stage.map(|stage| BufferSlice { buffer: stage.buffer, range: 0..filled });
            }
        }
        let stage = self.open.take().unwrap_or_else(|| self.open_segment());
        let stage = self.open.insert(stage);
        let end = if stage.sampled { stage.capacity } else { stage.capacity.min(SAMPLE) };
        Ok(&mut stage.buffer[stage.filled..end])
    }

    /// Takes the first `count` bytes of [`Self::spare_room`] as written.
    pub fn advance(&mut self, count: usize) {
        let Some(stage) = &mut self.open else { return };
        stage.filled += count;
        self.remaining = self.remaining.and_then(|remaining| remaining.checked_sub(count as u64));
        if !stage.sampled && stage.filled >= SAMPLE {
            stage.sampled = true;
            if let Some(codec) = &self.codec {
                self.sample = BatchSize::sample(&**codec, &stage.buffer[..stage.filled]);
                let fitting = plan::segment_bytes(stage.lease.bytes(), self.sample);
                stage.capacity = stage.capacity.min(fitting.max(stage.filled));
            }
        }
    }

    /// Takes all of `data`. On failure `data` is what was not taken.
    pub fn push(&mut self, data: &mut &[u8]) -> Result<(), RecordFault> {
        while !data.is_empty() {
            let space = self.spare_room()?;
            let (now, later) = data.split_at(space.len().min(data.len()));
            space[..now.len()].copy_from_slice(now);
            self.advance(now.len());
            *data = later;
        }
        Ok(())
    }

    fn open_segment(&mut self) -> OpenSegment {
        let SortEngine { budget, threads, run_builders: writers, .. } = &*self.engine;
        let carried = self.carry.as_ref().map_or(0, |carry| carry.len());
        let limit = budget.record_limit();
        let least = std::mem::take(&mut self.least).max((2 * carried).min(limit)).max(carried + 1);
        // One more byte than remains, so that the end of the input shows before the stage is full.
        let most =
            self.remaining.map_or(limit, |rest| (rest + 1).min(limit as u64) as usize + carried);
        let most = if self.codec.is_some() { most.min(limit) } else { most.min(PLAIN_SEGMENT) };
        let disks = plan::DiskClass::of(&self.stripes);
        let lease = budget.leases.take(LeaseKind::Writing, |room, _| {
            let share =
                plan::segment_memory(room, *threads, writers.load(Relaxed), self.segments, disks);
            share.min(most * if self.codec.is_some() { 64 } else { 2 }).max(3 * least)
        });
        let capacity = plan::segment_bytes(lease.bytes(), self.sample).min(most).max(least);
        let mut buffer = budget.pool.buffer(capacity);
        if let Some(carry) = self.carry.take() {
            buffer[..carried].copy_from_slice(&carry);
        }
        let sampled = self.codec.is_none() || carried >= SAMPLE || least > 2 * SAMPLE;
        OpenSegment { buffer, filled: carried, capacity, sampled, lease }
    }

    /// Makes a segment of the whole records that are pending, if there are any.
    pub fn seal(&mut self) -> bool {
        let whole = |stage: &OpenSegment| match &self.codec {
            Some(codec) => codec.whole_records_len(&stage.buffer[..stage.filled]),
            None => stage.filled,
        };
        let length = self.open.as_ref().map_or(0, whole);
        let Some(OpenSegment { buffer, filled, lease, .. }) = self.open.take_if(|_| length > 0)
        else {
            return false;
        };
        let budget = &self.engine.budget;
        if length < filled {
            let mut carry = budget.pool.buffer(filled - length);
            carry[..filled - length].copy_from_slice(&buffer[length..filled]);
            self.carry = Some(BufferSlice { buffer: carry, range: 0..filled - length });
        }
        // Once runs are being evicted, writing them now overlaps the disks with the sort.
        if let RunPurpose::View { spill, filter: selection, .. } = &mut self.purpose {
            *spill |= budget.pool.evictions() > self.evictions && selection.limit.is_none();
        }
        let planned =
            plan::block_size(budget.bytes(), self.segments, plan::DiskClass::of(&self.stripes));
        let (reports, receiver) = crossbeam_channel::unbounded();
        let segment = SegmentTask {
            engine: self.engine.clone(),
            placement: self.stripes.clone(),
            purpose: self.purpose.clone(),
            offset: self.offset,
            length,
            sample: self.sample,
            block_size: self.stripes.block_size.unwrap_or(planned).min(budget.bytes() / 16),
            reports,
        };
        let codec = self.codec.clone();
        let place = self.engine.segment_slots.take(LeaseKind::Writing, |_, _| 1);
        self.engine.workers.run(move || {
            machine::prefer_long_time_slices();
            segment.form(codec, buffer, lease);
            drop(place);
        });
        self.reports.push_back(receiver);
        self.offset += length as u64;
        self.segments += 1;
        true
    }

    /// The next segment, if it is done or if `wait`. After a [`SegmentFailure`], the later ones are useless.
    pub fn next_built(&mut self, wait: bool) -> Option<SegmentResult> {
        loop {
            let receiver = self.reports.front()?;
            let received = match wait {
                true => receiver.recv().map_err(|_| TryRecvError::Disconnected),
                false => receiver.try_recv(),
            };
            match received {
                Ok(Some(report)) => return Some(report),
                Ok(None) => drop(self.reports.pop_front()),
                Err(TryRecvError::Empty) => return None,
                Err(TryRecvError::Disconnected) => {
                    self.reports.pop_front();
                    return Some(Err(SegmentFailure::Failed(SortfsError::Internal(
                        "a sort was abandoned".into(),
                    ))));
                }
            }
        }
    }
}

impl Drop for RunBuilder {
    fn drop(&mut self) {
        self.engine.run_builders.fetch_sub(1, Relaxed);
    }
}
