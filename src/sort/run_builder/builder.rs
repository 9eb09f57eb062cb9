//! Cuts the bytes of one input into segments, hands them to the sorting threads, and reports what
//! became of them in input order.
//!
//! This runs on the writer's thread. Beside copying bytes, it only samples the first records of a
//! segment and finds the end of the last.

use std::cell::Cell;
use std::collections::VecDeque;
use std::sync::{Arc, Weak};

use super::group::{GroupTicket, SegmentGrouper};
use super::group_merge::RunTarget;
use super::outcome::{NextReport, SegmentContents, SegmentReports, SegmentResult, segment_channel};
use super::purpose::{RecordFilter, RunPurpose};
use super::segment::SegmentTask;
use crate::error::RecordFault;
use crate::memory::{LeaseKind, MemoryLease, PooledBuffer};
use crate::record::RecordCodec;
use crate::sort::batch::BatchSize;
use crate::sort::engine::SortEngine;
use crate::sort::plan::{self, DiskClass, FormationState, GroupPlan};
use crate::sort::run::SortedRun;
use crate::stripe::{BufferSlice, StripeSet};

/// A segment's records are sampled, to size the segment, once it holds this many bytes.
const SAMPLE_BYTES: usize = 16 << 10;

/// The length of a segment that is stored as written.
const PLAIN_SEGMENT_BYTES: usize = 4 << 20;

/// The most memory that a byte of a segment can need: to be sorted, among the shortest records with
/// long keys; and to be stored as written, where it may be compressed.
const MAX_MEMORY_PER_SORTED_BYTE: usize = 64;
const MAX_MEMORY_PER_PLAIN_BYTE: usize = 2;

/// The segment that is being filled.
struct OpenSegment {
    buffer: PooledBuffer,
    filled: usize,
    capacity: usize,
    is_sampled: bool,
    lease: MemoryLease,
    group: Option<GroupPlan>,
}

/// What the runs of an input have taken of a merge's memory so far.
#[derive(Default)]
struct RunHistory {
    chains: usize,
    index_memory: usize,
    last_run: Weak<SortedRun>,
}

impl RunHistory {
    fn add(&mut self, run: &Arc<SortedRun>) {
        let index = &run.index;
        let joins =
            |last: Arc<SortedRun>| last.index.is_not_after(index) || index.is_before(&last.index);
        self.chains += usize::from(!self.last_run.upgrade().is_some_and(joins));
        self.index_memory += plan::index_memory(index.blocks(), index.fence_bytes());
        self.last_run = Arc::downgrade(run);
    }
}

/// Takes the bytes of one input, and reports its segments in order.
pub struct RunBuilder {
    target: RunTarget,
    codec: Option<Arc<dyn RecordCodec>>,
    purpose: RunPurpose,
    /// The offset in the input of the first byte that is in no segment yet.
    offset: u64,
    open: Option<OpenSegment>,
    /// While no segment is open, the start of a record that the last did not hold whole.
    carry: Option<BufferSlice>,
    sample: BatchSize,
    /// The most bytes that are still to come, if that is known.
    bytes_remaining: Option<u64>,
    history: RunHistory,
    grouper: Option<Arc<SegmentGrouper>>,
    /// The pool's count of evictions when the builder was made.
    evictions_before: u64,
    /// The channels of the segments that are not reported yet, in input order.
    reports: VecDeque<SegmentReports>,
}

impl RunBuilder {
    /// A builder for the input from `offset` on, where a record begins. Without a `codec`, bytes
    /// are stored as written.
    pub fn new(
        engine: &Arc<SortEngine>,
        stripes: &Arc<StripeSet>,
        codec: Option<Arc<dyn RecordCodec>>,
        purpose: RunPurpose,
        offset: u64,
    ) -> Self {
        engine.add_run_builder();
        let budget = engine.budget.bytes();
        let block_size = stripes.block_size.unwrap_or(plan::block_size(budget)).min(budget / 16);
        Self {
            target: RunTarget { engine: engine.clone(), stripes: stripes.clone(), block_size },
            codec,
            purpose,
            offset,
            open: None,
            carry: None,
            sample: BatchSize::default(),
            bytes_remaining: None,
            history: RunHistory::default(),
            grouper: None,
            evictions_before: engine.budget.pool.evictions(),
            reports: VecDeque::new(),
        }
    }

    /// Whether segments are sorted, and not stored as written.
    pub fn is_sorting(&self) -> bool {
        self.codec.is_some()
    }

    /// Sets the codec of the pending bytes and of those that follow.
    pub fn set_codec(&mut self, codec: Option<Arc<dyn RecordCodec>>) {
        self.end_group();
        self.codec = codec;
    }

    /// Sets the purpose of the pending bytes and of those that follow.
    pub fn set_purpose(&mut self, purpose: RunPurpose) {
        self.end_group();
        self.purpose = purpose;
    }

    /// The filter of a view's runs, which can be narrowed for later segments.
    pub fn filter_mut(&mut self) -> Option<&mut RecordFilter> {
        match &mut self.purpose {
            RunPurpose::View { filter, .. } => Some(filter),
            RunPurpose::Store { .. } => None,
        }
    }

    /// Says that at most so many bytes are still to come, or that this is not known.
    pub fn expect_bytes(&mut self, bytes: Option<u64>) {
        self.bytes_remaining = bytes;
    }

    /// Says that the input has so many more runs than this builder makes. They take places in the
    /// same merge, so later runs must be longer.
    pub fn count_earlier_runs(&mut self, runs: usize) {
        self.history.chains += runs;
    }

    /// The bytes that are in no segment yet, and their offset in the input.
    pub fn pending(&mut self) -> (u64, &mut [u8]) {
        let bytes = match (&mut self.open, &mut self.carry) {
            (Some(open), _) => &mut open.buffer[..open.filled],
            (None, Some(carry)) => &mut carry.buffer[carry.range.clone()],
            (None, None) => &mut [],
        };
        (self.offset, bytes)
    }

    /// Takes the pending bytes away, and gives back the memory for them.
    pub fn take_pending(&mut self) -> Option<BufferSlice> {
        self.release_open_segment();
        let pending = self.carry.take()?;
        self.offset += pending.len() as u64;
        Some(pending)
    }

    /// Passes over `length` bytes that are a run already. Nothing may be pending.
    pub fn skip(&mut self, length: u64) {
        self.open = None;
        self.offset += length;
        self.count_earlier_runs(1);
    }

    /// Room for the next bytes. Waits for memory, and fails if a record is over the limit.
    pub fn spare_room(&mut self) -> Result<&mut [u8], RecordFault> {
        if self.open.as_ref().is_some_and(|open| open.filled == open.capacity) {
            self.cut_segment();
        }
        let open = match self.open.take() {
            Some(open) => open,
            None => self.open_segment()?,
        };
        let open = self.open.insert(open);
        // The sample may lower the capacity, so no more than that is taken before it.
        let end = if open.is_sampled { open.capacity } else { open.capacity.min(SAMPLE_BYTES) };
        Ok(&mut open.buffer[open.filled..end])
    }

    /// Takes the first `count` bytes of [`Self::spare_room`] as written.
    pub fn advance(&mut self, count: usize) {
        let Some(open) = &mut self.open else { return };
        open.filled += count;
        self.bytes_remaining =
            self.bytes_remaining.and_then(|bytes| bytes.checked_sub(count as u64));
        if !open.is_sampled && open.filled >= SAMPLE_BYTES {
            open.is_sampled = true;
            if let Some(codec) = &self.codec {
                self.sample = BatchSize::sample(&**codec, &open.buffer[..open.filled]);
                let fitting = plan::segment_bytes(open.lease.bytes(), self.sample);
                open.capacity = open.capacity.min(fitting.max(open.filled));
            }
        }
    }

    /// Takes all of `data`. On failure `data` is what was not taken.
    pub fn push(&mut self, data: &mut &[u8]) -> Result<(), RecordFault> {
        while !data.is_empty() {
            let room = self.spare_room()?;
            let (now, later) = data.split_at(room.len().min(data.len()));
            room[..now.len()].copy_from_slice(now);
            self.advance(now.len());
            *data = later;
        }
        Ok(())
    }

    /// How many bytes of records like `sample` make the next run, if writers may lease `room`. It is
    /// for a caller that seals each run itself, and whose segments are therefore never grouped.
    #[cfg(feature = "cluster")]
    pub fn next_run_bytes(&self, sample: BatchSize, room: usize) -> usize {
        let state = FormationState { may_group: false, ..self.formation_state() };
        plan::segment_bytes(state.next_segment(room).memory, sample)
    }

    /// How many bytes of records like `sample` would make a run at `offset`, after so many `chains`.
    pub fn planned_run_bytes(&self, chains: usize, offset: u64, sample: BatchSize) -> usize {
        let state = FormationState {
            chains,
            bytes_before: offset,
            bytes_remaining: Some(0),
            // The measured speed varies, and a slow moment must not make all earlier runs look short.
            disks: DiskClass::Fast,
            ..self.formation_state()
        };
        let next =
            state.next_segment(self.target.engine.budget.leases.capacity(LeaseKind::Writing));
        plan::segment_bytes(next.group.map_or(next.memory, |group| group.held_memory), sample)
    }

    fn formation_state(&self) -> FormationState {
        let RunTarget { engine, stripes, block_size } = &self.target;
        FormationState {
            budget: engine.budget.bytes(),
            threads: engine.threads,
            builders: engine.run_builders(),
            fan_in: plan::fan_in(engine.merge_block_budget(), *block_size),
            disks: DiskClass::of(stripes),
            chains: self.history.chains,
            index_memory: self.history.index_memory,
            bytes_before: self.offset,
            bytes_remaining: self.bytes_remaining,
            // Under a limit, each run lowers the ceiling for the next, so none is held back.
            may_group: self.is_sorting() && !self.purpose.has_limit(),
        }
    }

    /// Waits for the memory for a segment, and moves the carry there.
    fn open_segment(&mut self) -> Result<OpenSegment, RecordFault> {
        let budget = &self.target.engine.budget;
        let record_limit = budget.record_limit();
        let carry = self.carry.as_deref().unwrap_or_default();
        if let Some(codec) = self.codec.as_ref().filter(|_| carry.len() >= record_limit) {
            return Err(codec.oversized_fault(carry, record_limit));
        }
        let carried = carry.len();
        // Segments double until they hold a long record whole.
        let least_bytes = (2 * carried).min(record_limit).max(carried + 1);
        // One byte more than remains, so that the end of the input shows before the segment is full.
        let to_the_end = self.bytes_remaining.map_or(u64::MAX, |rest| rest + 1 + carried as u64);
        let longest = if self.is_sorting() { record_limit } else { PLAIN_SEGMENT_BYTES };
        let most_bytes = to_the_end.min(longest as u64) as usize;
        let most_memory = most_bytes
            * if self.is_sorting() {
                MAX_MEMORY_PER_SORTED_BYTE
            } else {
                MAX_MEMORY_PER_PLAIN_BYTE
            };

        let group = Cell::new(None);
        let lease = budget.leases.take(LeaseKind::Writing, |room, _| {
            let plan = self.formation_state().next_segment(room);
            group.set(plan.group);
            // A long record needs itself, its sorted copy and its key.
            plan.memory.min(most_memory).max(3 * least_bytes)
        });
        let fitting = plan::segment_bytes(lease.bytes(), self.sample);
        let capacity = fitting.min(most_bytes).max(least_bytes);
        let mut buffer = budget.pool.buffer(capacity);
        buffer[..carried].copy_from_slice(carry);
        self.carry = None;
        // A segment that begins with a long record has no sample of whole ones to give.
        let is_sampled = !self.is_sorting() || carried >= SAMPLE_BYTES;
        Ok(OpenSegment { buffer, filled: carried, capacity, is_sampled, lease, group: group.get() })
    }

    /// Makes the open segment's bytes the carry, and gives its lease back.
    fn release_open_segment(&mut self) {
        if let Some(open) = self.open.take().filter(|open| open.filled > 0) {
            self.carry = Some(BufferSlice { buffer: open.buffer, range: 0..open.filled });
        }
    }

    /// Makes a segment of the whole records that are pending, and ends the run with it: no run
    /// holds bytes from both before and after this call. The builder then holds no lease.
    pub fn seal(&mut self) {
        self.cut_segment();
        self.end_group();
    }

    /// As [`Self::seal`], for pending bytes that the caller knows to be whole records. A codec may
    /// be unable to tell that of the last record without seeing the next.
    pub fn seal_all(&mut self) -> Result<(), RecordFault> {
        if self.open.is_none() && self.carry.is_some() {
            self.open = Some(self.open_segment()?);
        }
        self.cut_segment_at(self.open.as_ref().map_or(0, |open| open.filled));
        self.end_group();
        Ok(())
    }

    /// Hands the whole records of the open segment to a sorting thread. The rest is the carry.
    fn cut_segment(&mut self) {
        let Some(open) = &self.open else { return };
        let pending = &open.buffer[..open.filled];
        let length = self.codec.as_ref().map_or(pending.len(), |it| it.whole_records_len(pending));
        self.cut_segment_at(length);
    }

    fn cut_segment_at(&mut self, length: usize) {
        let Some(open) = &self.open else { return };
        let pending = &open.buffer[..open.filled];
        if length == 0 {
            return self.release_open_segment();
        }
        if let rest @ [_, ..] = &pending[length..] {
            let mut buffer = self.target.engine.budget.pool.buffer(rest.len());
            buffer[..rest.len()].copy_from_slice(rest);
            self.carry = Some(BufferSlice { buffer, range: 0..rest.len() });
        }
        let OpenSegment { buffer, lease, group, .. } = self.open.take().expect("it was open above");
        self.spill_if_runs_are_evicted();

        let may_group = self.formation_state().may_group;
        let ticket = match group.filter(|_| may_group) {
            Some(plan) => Some(self.group_ticket(plan)),
            None => {
                self.end_group();
                None
            }
        };
        let (reporter, reports) = segment_channel();
        let task = SegmentTask {
            target: self.target.clone(),
            purpose: self.purpose.clone(),
            codec: self.codec.clone(),
            offset: self.offset,
            length,
            sample: self.sample,
            reporter,
        };
        self.reports.push_back(reports);
        self.offset += length as u64;
        self.target.engine.sort_segment(move || task.run(buffer, lease, ticket));
    }

    /// Once runs are being evicted, writing new ones at once overlaps the disks with the sort.
    fn spill_if_runs_are_evicted(&mut self) {
        let has_evicted = self.target.engine.budget.pool.evictions() > self.evictions_before;
        // Under a limit, most runs are soon dropped.
        if let RunPurpose::View { spill: spill @ false, filter, .. } = &mut self.purpose
            && has_evicted
            && filter.limit.is_none()
        {
            log::debug!("memory is short: runs from byte {} on are written at once", self.offset);
            *spill = true;
        }
    }

    /// A place in the current group for the segment that is being cut.
    fn group_ticket(&mut self, plan: GroupPlan) -> GroupTicket {
        let grouper = self.grouper.get_or_insert_with(|| {
            log::debug!("after {} chains, segments are merged in groups", self.history.chains);
            SegmentGrouper::new(self.target.clone(), self.purpose.needs_permutation())
        });
        grouper.ticket(self.offset, plan)
    }

    /// Lets the segments that are held back be merged, as soon as the last of them is sorted.
    fn end_group(&mut self) {
        self.grouper = None;
    }

    /// What became of the next stretch of the input, if that is known or if `wait`. After a
    /// failure, the later results are of no use.
    pub fn next_built(&mut self, wait: bool) -> Option<SegmentResult> {
        if wait {
            self.end_group();
        }
        loop {
            match self.reports.front_mut()?.next(wait) {
                NextReport::NotYet => return None,
                NextReport::Finished => drop(self.reports.pop_front()),
                NextReport::Result(result) => {
                    if let Ok(SegmentContents::Sorted(run, _)) =
                        result.as_ref().map(|it| &it.contents)
                    {
                        self.history.add(run);
                    }
                    return Some(result);
                }
            }
        }
    }
}

impl Drop for RunBuilder {
    fn drop(&mut self) {
        self.grouper.take().inspect(|grouper| grouper.abandon());
        self.target.engine.remove_run_builder();
    }
}
