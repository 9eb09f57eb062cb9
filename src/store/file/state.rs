//! What can be known of a file at once, while a writer or a sync holds its other locks.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::error::SortfsError;
use crate::store::node::{FileCondition, FileRow};
use crate::store::version::VersionClock;

/// A snapshot of a file's size, version and writers.
#[derive(Clone, Debug, Default)]
pub struct FileState {
    /// The length, with the bytes that are still on their way to the stripes.
    pub size: u64,
    /// Changes with every write and truncation. Equal versions of one file have equal contents.
    pub version: u64,
    /// Changes with those that do more than append.
    pub rewrites: u64,
    /// How often acknowledged writes were lost, so that the size fell back.
    pub losses: u64,
    /// Whether the last writer finished.
    pub condition: FileCondition,
    /// Why the latest write failed.
    pub failure: Option<SortfsError>,
    /// How many handles have the file open for writing.
    pub writers: usize,
    /// What the current writers have written, or else the last ones.
    pub arrival: Option<Arrival>,
    /// How long the last writers had the file open.
    pub arrived_in: Option<Duration>,
}

/// The progress of a file's writers, for its status.
#[derive(Clone, Copy, Debug)]
pub struct Arrival {
    /// When the first of the writers opened the file.
    pub began: Instant,
    /// The bytes written since.
    pub bytes: u64,
    /// The records that were sorted while they arrived.
    pub sorted_records: u64,
    /// The runs that those records made.
    pub sorted_runs: u64,
}

impl FileState {
    /// The state of a file that has just been loaded from `row`.
    pub fn of_row(row: FileRow, version: u64) -> Self {
        let FileRow { size, condition, .. } = row;
        // Any change up to this version may have been a rewrite.
        Self { size, condition, version, rewrites: version, ..Self::default() }
    }
}

/// The current [`FileState`] of a file.
pub struct FileStateCell {
    state: Mutex<FileState>,
    clock: Arc<VersionClock>,
}

impl FileStateCell {
    /// A cell that begins with `state`, and takes later versions from `clock`.
    pub fn new(state: FileState, clock: Arc<VersionClock>) -> Self {
        Self { state: state.into(), clock }
    }

    /// The whole state.
    pub fn snapshot(&self) -> FileState {
        self.state.lock().clone()
    }

    /// The length, with all acknowledged writes.
    pub fn size(&self) -> u64 {
        self.state.lock().size
    }

    /// The version of the last change that did more than append.
    pub fn rewrites(&self) -> u64 {
        self.state.lock().rewrites
    }

    /// Whether any handle has the file open for writing.
    pub fn has_writers(&self) -> bool {
        self.state.lock().writers > 0
    }

    /// Counts a new writer.
    pub fn add_writer(&self) {
        let mut state = self.state.lock();
        if state.writers == 0 {
            let began = Instant::now();
            state.arrival = Some(Arrival { began, bytes: 0, sorted_records: 0, sorted_runs: 0 });
        }
        state.writers += 1;
    }

    /// Counts a writer out, and returns how many remain.
    pub fn remove_writer(&self) -> usize {
        let mut state = self.state.lock();
        state.writers -= 1;
        if state.writers == 0 {
            state.arrived_in = state.arrival.map(|arrival| arrival.began.elapsed());
        }
        state.writers
    }

    /// Announces that the bytes from `offset` on change, and that the file then has `new_size`.
    /// This precedes the commit, so that no view of the old version is made from the new bytes.
    pub fn announce_change(&self, offset: u64, new_size: u64) {
        let mut state = self.state.lock();
        state.version = self.clock.next();
        if offset < state.size {
            state.rewrites = state.version;
        }
        state.size = new_size;
        state.failure = None;
    }

    /// Records that `cause` has lost acknowledged writes, and left `committed_size` bytes.
    pub fn record_loss(&self, committed_size: u64, cause: SortfsError) {
        let mut state = self.state.lock();
        state.version = self.clock.next();
        state.rewrites = state.version;
        state.losses += 1;
        state.size = committed_size;
        state.condition = FileCondition::Failed;
        state.failure = Some(cause);
    }

    /// Records a condition that has been committed.
    pub fn set_condition(&self, condition: FileCondition) {
        self.state.lock().condition = condition;
    }

    /// Counts the `bytes` of a write.
    pub fn count_arrived_bytes(&self, bytes: usize) {
        if let Some(arrival) = &mut self.state.lock().arrival {
            arrival.bytes += bytes as u64;
        }
    }

    /// Counts a run of `records` that were sorted on arrival.
    pub fn count_sorted_run(&self, records: u64) {
        if let Some(arrival) = &mut self.state.lock().arrival {
            arrival.sorted_records += records;
            arrival.sorted_runs += 1;
        }
    }
}
