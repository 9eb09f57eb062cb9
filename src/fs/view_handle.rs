//! One open handle of a view, or of a selection from one.
//!
//! A merge needs a block of each chain in memory, and any number of handles may be open. So a
//! handle holds a reader only while it reads. It gives the reader up when it is idle or others
//! wait, at the cost of a seek when it goes on.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::built_view::BuiltView;
use super::selection::{Selection, SelectionRead};
use crate::error::Result;
use crate::memory::{LeaseHolder, LeaseKind};
use crate::sort::OutputReader;

/// When others wait for memory, a reader that has been idle for this long gives its own up.
const IDLE_BEFORE_YIELDING: Duration = Duration::from_millis(10);

/// When others wait for memory, even a busy reader gives its own up after this long.
const LONGEST_TURN: Duration = Duration::from_millis(250);

/// The readers of selections are so many times as patient. The parts of a view are opened all at
/// once, and those that do not fit in memory do best to wait: each change of turns costs a seek.
const SELECTION_IDLE_FACTOR: u32 = 5;
const SELECTION_TURN_FACTOR: u32 = 12;

/// A reader that has been idle for this long gives its memory up unasked.
const IDLE_BEFORE_CLOSING: Duration = Duration::from_secs(3);

/// An open view.
pub struct ViewHandle {
    view: Arc<BuiltView>,
    /// The part of the view that is open, unless that is all of it.
    selection: Option<Arc<Selection>>,
    active: Mutex<Option<ActiveReader>>,
    /// Whether `active` holds a reader, for those who must not wait for a read to end.
    is_active: AtomicBool,
}

struct ActiveReader {
    reader: OutputReader,
    began: Instant,
    last_used: Instant,
}

impl ViewHandle {
    /// Opens `view`, or a `selection` from it.
    pub fn open(view: Arc<BuiltView>, selection: Option<Arc<Selection>>) -> Arc<Self> {
        let is_active = AtomicBool::new(false);
        let handle = Arc::new(Self { view, selection, active: Mutex::default(), is_active });
        let leases = &handle.view.job.engine.budget.leases;
        leases.register(LeaseKind::Reading, Arc::downgrade(&handle) as _);
        handle
    }

    /// Whether this is a handle of `view`.
    pub fn reads(&self, view: &Arc<BuiltView>) -> bool {
        Arc::ptr_eq(&self.view, view)
    }

    /// Whether a read may take long: to get memory, or to pass over any number of duplicates.
    pub fn may_wait(&self) -> bool {
        !self.is_active.load(Relaxed) || self.view.job.aggregation.is_some()
    }

    /// Calls `take` with the `length` bytes at `offset`, or as many as there are, in parts.
    pub fn read(&self, offset: u64, length: usize, take: impl FnOnce(&[&[u8]])) -> Result<()> {
        let Some(selection) = &self.selection else {
            if offset >= self.view.summary.size {
                take(&[]);
                return Ok(());
            }
            return self.read_merged(offset, length, take);
        };
        let SelectionRead { top, merged, bottom } = selection.divide_read(offset, length);
        let take_between = |merged: &[&[u8]]| {
            let mut parts = [&[top], merged, &[bottom]].concat();
            parts.retain(|part| !part.is_empty());
            take(&parts)
        };
        if merged.is_empty() {
            take_between(&[]);
            return Ok(());
        }
        self.read_merged(merged.start, (merged.end - merged.start) as usize, take_between)
    }

    /// Reads at `offset` of the reader's output.
    fn read_merged(&self, offset: u64, length: usize, take: impl FnOnce(&[&[u8]])) -> Result<()> {
        let mut slot = self.active.lock();
        let active = match &mut *slot {
            Some(active) => active,
            empty => {
                let reader = match &self.selection {
                    Some(selection) => selection.reader()?,
                    None => self.view.reader(),
                };
                self.is_active.store(true, Relaxed);
                empty.insert(ActiveReader {
                    reader,
                    began: Instant::now(),
                    last_used: Instant::now(),
                })
            }
        };
        let outcome = active.reader.read(offset, length, take);
        active.last_used = Instant::now();
        outcome.inspect_err(|error| self.view.note_read_failure(error))
    }

    /// The memory that the handle holds. During a read it is not known, and counts as none.
    pub fn memory(&self) -> usize {
        let Some(active) = self.active.try_lock() else { return 0 };
        active.as_ref().map_or(0, |active| active.reader.memory())
    }

    /// Gives the memory up if the process that was reading seems to have stopped.
    pub fn close_idle_reader(&self) {
        self.close_reader_if(|active| active.last_used.elapsed() > IDLE_BEFORE_CLOSING);
    }

    /// Drops the reader if `is_due` says so, and then tells for how long it was in use.
    fn close_reader_if(&self, is_due: impl Fn(&ActiveReader) -> bool) -> Option<Duration> {
        // A read that holds the lock may itself be waiting for memory.
        let mut active = self.active.try_lock_for(IDLE_BEFORE_YIELDING / 4)?;
        let closed = active.take_if(|active| is_due(active))?;
        self.is_active.store(false, Relaxed);
        drop(active);
        Some(closed.last_used - closed.began)
    }
}

impl LeaseHolder for ViewHandle {
    fn yield_memory(self: Arc<Self>) {
        let mut longest_idle = IDLE_BEFORE_YIELDING;
        let mut longest_turn = LONGEST_TURN;
        if self.selection.is_some() {
            longest_idle *= SELECTION_IDLE_FACTOR;
            longest_turn *= SELECTION_TURN_FACTOR;
        }
        let is_due = |active: &ActiveReader| {
            active.last_used.elapsed() > longest_idle || active.began.elapsed() > longest_turn
        };
        // A long turn has paid for its seek, and is no reason to merge the view down.
        if self.is_active.load(Relaxed)
            && let Some(turn) = self.close_reader_if(is_due)
            && (self.selection.is_none() || turn < LONGEST_TURN)
        {
            self.view.note_displacement();
        }
    }
}

impl Drop for ViewHandle {
    fn drop(&mut self) {
        self.view.job.engine.budget.leases.unregister(LeaseKind::Reading, self);
    }
}
