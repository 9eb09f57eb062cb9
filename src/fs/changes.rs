//! Announces changes of the tree to the views.
//!
//! An edit only records what it touched, and never waits for a view. The scheduler takes the
//! records a moment later. They only save time: a view is right without them, since each use of a
//! view works out its definition afresh.

use std::collections::HashSet;
use std::ffi::OsStr;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

use super::names::{self, FileRole, ViewName};
use crate::store::NodeId;

/// What has changed in the tree.
#[derive(Clone, PartialEq, Eq, Hash)]
pub enum TreeChange {
    /// The input or the manifest of this view.
    View(ViewName),
    /// Something that bears on all views below this directory.
    Below(NodeId),
}

/// The changes that the scheduler has yet to see.
#[derive(Default)]
pub struct ChangeLog {
    state: Mutex<ChangeLogState>,
    changed: Condvar,
}

#[derive(Default)]
struct ChangeLogState {
    pending: HashSet<TreeChange>,
    /// The number of changes since mounting.
    count: u64,
}

impl ChangeLog {
    /// Records a change to the entry `name` of `directory`.
    pub fn record_entry(&self, directory: NodeId, name: &OsStr) {
        match names::role(name) {
            FileRole::Input(view) | FileRole::ViewManifest(view) => {
                self.record(TreeChange::View(ViewName::new(directory, view)));
            }
            FileRole::DirectoryManifest => self.record(TreeChange::Below(directory)),
            FileRole::Hidden => {}
        }
        if let Some(view) = names::second_view_of(name) {
            self.record(TreeChange::View(ViewName::new(directory, view)));
        }
    }

    /// Records a change, and wakes those who wait for one.
    pub fn record(&self, change: TreeChange) {
        let mut state = self.state.lock();
        state.pending.insert(change);
        state.count += 1;
        self.changed.notify_all();
    }

    /// Takes the changes since the last call.
    pub fn take_pending(&self) -> HashSet<TreeChange> {
        std::mem::take(&mut self.state.lock().pending)
    }

    /// The number of changes since mounting.
    pub fn count(&self) -> u64 {
        self.state.lock().count
    }

    /// Waits up to `timeout` for the count of changes to pass `seen`.
    pub fn wait_for_change(&self, seen: u64, timeout: Duration) {
        let mut state = self.state.lock();
        if state.count == seen {
            self.changed.wait_for(&mut state, timeout);
        }
    }
}
