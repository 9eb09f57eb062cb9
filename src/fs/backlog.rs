//! The views that wait to be built in the background.
//!
//! Files can arrive faster than their views are built, and one manifest can outdate a million
//! views. So the backlog names only a limited number of views. For the rest it remembers their
//! directories, and reads those from the catalog a page at a time.

use std::collections::{BTreeMap, HashSet, VecDeque};
use std::ffi::OsString;

use parking_lot::Mutex;

use super::names::{self, ViewName};
use super::tree::{ROWS_PER_PAGE, SharedTree, is_directory};
use crate::store::NodeId;

/// The most views that the backlog names one by one.
const MAX_NAMED_VIEWS: usize = 1024;

/// A queue of views, and a count of the threads that work on it.
pub struct BuildBacklog {
    tree: SharedTree,
    state: Mutex<BacklogState>,
}

#[derive(Default)]
struct BacklogState {
    queue: VecDeque<ViewName>,
    /// The names in `queue`.
    queued: HashSet<ViewName>,
    /// Directories whose views all wait, each with whether those of its subdirectories do.
    directories: BTreeMap<NodeId, bool>,
    scan: Option<DirectoryScan>,
    workers: usize,
}

/// A directory that has been read in part.
struct DirectoryScan {
    directory: NodeId,
    is_recursive: bool,
    last_name: OsString,
}

impl BuildBacklog {
    /// An empty backlog of the views of `tree`.
    pub fn new(tree: SharedTree) -> Self {
        Self { tree, state: Mutex::default() }
    }

    /// Adds the view `name`.
    pub fn add_view(&self, name: ViewName) {
        let mut state = self.state.lock();
        if state.queue.len() < MAX_NAMED_VIEWS {
            state.enqueue(name);
        } else {
            state.directories.entry(name.directory).or_insert(false);
        }
    }

    /// Adds all views in and below `directory`.
    pub fn add_subtree(&self, directory: NodeId) {
        self.state.lock().directories.insert(directory, true);
    }

    /// Counts one more worker if there is work and there are fewer than `max_workers`. The caller
    /// must then start one, which calls [`Self::next_view`] until that gives `None`.
    pub fn enlist_worker(&self, max_workers: usize) -> bool {
        let mut state = self.state.lock();
        let has_work =
            !state.queue.is_empty() || !state.directories.is_empty() || state.scan.is_some();
        let is_needed = has_work && state.workers < max_workers;
        state.workers += usize::from(is_needed);
        is_needed
    }

    /// The next view for a worker. With `None`, the worker no longer counts.
    pub fn next_view(&self) -> Option<ViewName> {
        let mut state = self.state.lock();
        loop {
            if let Some(name) = state.queue.pop_front() {
                state.queued.remove(&name);
                return Some(name);
            }
            let Some(scan) = state.scan.take().or_else(|| state.begin_scan()) else {
                state.workers -= 1;
                return None;
            };
            self.read_page(&mut state, scan);
        }
    }

    /// Queues the views of the next page of `scan`.
    fn read_page(&self, state: &mut BacklogState, mut scan: DirectoryScan) {
        let page = self.tree.read().children(scan.directory, &scan.last_name, ROWS_PER_PAGE);
        // A view that is passed over here is still built when it is opened.
        let rows = page.inspect_err(|error| log::warn!("{error}")).unwrap_or_default();
        for row in rows.iter().filter(|row| !names::is_hidden(&row.name)) {
            if is_directory(row) {
                state.directories.extend(scan.is_recursive.then_some((row.id, true)));
            } else if let Some(view) = names::view_of(&row.name) {
                state.enqueue(ViewName::new(scan.directory, view));
            }
        }
        if let Some(last) = rows.last() {
            scan.last_name.clone_from(&last.name);
            state.scan = Some(scan);
        }
    }
}

impl BacklogState {
    fn enqueue(&mut self, name: ViewName) {
        if self.queued.insert(name.clone()) {
            self.queue.push_back(name);
        }
    }

    fn begin_scan(&mut self) -> Option<DirectoryScan> {
        let (directory, is_recursive) = self.directories.pop_first()?;
        Some(DirectoryScan { directory, is_recursive, last_name: OsString::new() })
    }
}
