//! Holds sorted segments in memory until they are enough for one long run.
//!
//! Segments are sorted in any order, but a run must cover one stretch of the input. So a segment
//! gets a ticket when it is cut, and only those before the earliest open ticket are merged.
//!
//! Held segments keep their leases while their writer waits for its next one. That cannot deadlock:
//! a waiter asks the grouper to yield, which then merges what it has, however little.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use parking_lot::Mutex;

use super::group_merge::{GroupMerge, HeldSegment, RunTarget};
use crate::memory::{LeaseHolder, LeaseKind};
use crate::sort::plan::GroupPlan;

/// The longest stretch of input in one run, whose origins have 32 bits.
const LONGEST_GROUP: u64 = 3 << 30;

/// Groups the segments of one stretch of an input. What it holds is merged when it is dropped.
pub struct SegmentGrouper {
    target: RunTarget,
    needs_permutation: bool,
    state: Mutex<GrouperState>,
    /// Each merge that is under way holds a clone.
    merges: Arc<()>,
}

#[derive(Default)]
struct GrouperState {
    /// The offsets of the segments whose tickets are open.
    sorting: BTreeSet<u64>,
    /// The sorted segments, by offset.
    held: BTreeMap<u64, HeldSegment>,
    /// That of the latest ticket.
    plan: GroupPlan,
    is_abandoned: bool,
}

/// The place of one segment in a group. To drop it says that the segment will not join.
pub struct GroupTicket {
    grouper: Arc<SegmentGrouper>,
    offset: u64,
}

impl SegmentGrouper {
    pub fn new(target: RunTarget, needs_permutation: bool) -> Arc<Self> {
        let state = Mutex::default();
        let grouper = Arc::new(Self { target, needs_permutation, state, merges: Arc::default() });
        let leases = &grouper.target.engine.budget.leases;
        leases.register(LeaseKind::Writing, Arc::downgrade(&grouper) as _);
        grouper
    }

    /// A ticket for the segment at `offset`, which follows those of all earlier tickets.
    pub fn ticket(self: &Arc<Self>, offset: u64, plan: GroupPlan) -> GroupTicket {
        let mut state = self.state.lock();
        state.sorting.insert(offset);
        state.plan = plan;
        GroupTicket { grouper: self.clone(), offset }
    }

    /// Makes sure that nothing more is merged: nobody wants the result.
    pub fn abandon(&self) {
        self.state.lock().is_abandoned = true;
    }

    /// Starts to merge the segments before the earliest open ticket, if they take `least_memory`.
    fn merge_ready_segments(&self, least_memory: usize) {
        let mut state = self.state.lock();
        let first_sorting = state.sorting.first().copied().unwrap_or(u64::MAX);
        let ready_memory: usize =
            state.held.range(..first_sorting).map(|(_, it)| it.memory()).sum();
        if ready_memory < least_memory || state.is_abandoned {
            return;
        }
        let later = state.held.split_off(&first_sorting);
        let ready = std::mem::replace(&mut state.held, later);
        drop(state);

        for segments in adjacent_groups(ready.into_values()) {
            let merge = GroupMerge::new(self.target.clone(), self.needs_permutation, segments);
            let under_way = self.merges.clone();
            self.target.engine.merge_group(move || {
                merge.run();
                drop(under_way);
            });
        }
    }
}

/// Divides `segments`, in input order, where one between them did not join.
fn adjacent_groups(segments: impl Iterator<Item = HeldSegment>) -> Vec<Vec<HeldSegment>> {
    let mut groups: Vec<Vec<HeldSegment>> = Vec::new();
    for segment in segments {
        let joins = |group: &&mut Vec<HeldSegment>| {
            let is_adjacent = group[group.len() - 1].end() == segment.built.offset;
            is_adjacent && segment.end() - group[0].built.offset <= LONGEST_GROUP
        };
        match groups.last_mut().filter(joins) {
            Some(group) => group.push(segment),
            None => groups.push(vec![segment]),
        }
    }
    groups
}

impl GroupTicket {
    /// Adds the sorted segment to the group, and gives back the memory that its sort took.
    pub fn hold(self, mut segment: HeldSegment) {
        if !self.grouper.needs_permutation {
            segment.parts.iter_mut().for_each(|part| part.origins = None);
        }
        let mut state = self.grouper.state.lock();
        // Each segment brings its share of the memory for the group's output.
        let output_share = state.plan.output_memory as f64 / state.plan.held_memory.max(1) as f64;
        let memory = segment.memory();
        segment.lease.shrink(memory + (memory as f64 * output_share) as usize);
        state.held.insert(self.offset, segment);
    }
}

impl Drop for GroupTicket {
    fn drop(&mut self) {
        let mut state = self.grouper.state.lock();
        state.sorting.remove(&self.offset);
        let full = state.plan.held_memory;
        drop(state);
        self.grouper.merge_ready_segments(full);
    }
}

impl LeaseHolder for SegmentGrouper {
    fn yield_memory(self: Arc<Self>) {
        // While a merge or a sort is under way, memory is about to come back anyway.
        let is_merging = Arc::strong_count(&self.merges) > 1;
        if !is_merging && self.state.lock().sorting.is_empty() {
            self.merge_ready_segments(0);
        }
    }
}

impl Drop for SegmentGrouper {
    fn drop(&mut self) {
        self.target.engine.budget.leases.unregister(LeaseKind::Writing, self);
        self.merge_ready_segments(0);
    }
}
