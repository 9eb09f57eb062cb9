//! The latest build of each view, whether it is running, ready or failed.
//!
//! A build takes these steps, of which only the first and the last hold the cache's lock:
//!
//! 1. A thread *claims* the view with a fresh definition. It gets the finished build if that
//!    serves, or the running build to wait for, or else the duty to build.
//! 2. The thread builds. The entry meanwhile keeps the last version's sorts alive for reuse.
//! 3. The thread reports the outcome, which counts only if no other version has taken the entry.
//!
//! Small views are quick to build again, so only the latest are kept, and the [`BuildHistory`]
//! answers for the status of the others.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

use super::build_history::BuildHistory;
use super::built_view::BuiltView;
use super::cached_build::{BuildStage, CachedBuild};
use super::definition::ViewDefinition;
use super::names::ViewName;
use crate::error::{Result, SortfsError};
use crate::sort::SortProgress;
use crate::store::NodeId;

/// So many small views are kept.
const MAX_SMALL_VIEWS: u64 = 256;

/// The cache looks for views to evict once in so many new entries.
const EVICTION_INTERVAL: u64 = 32;

/// The history takes at most half the memory budget, and at most this.
const MAX_HISTORY_BYTES: usize = 32 << 20;

/// What a thread that wants a view is to do. A build is known by its progress.
pub enum BuildClaim {
    /// Take this outcome.
    Finished(Result<Arc<BuiltView>>),
    /// Wait for this build, and ask again.
    Running(Arc<SortProgress>),
    /// Run this build, and report it to [`ViewCache::finish`].
    Granted(Arc<SortProgress>),
}

/// What is known of a view's build.
#[derive(Default)]
pub struct BuildReport {
    /// How far the build is.
    pub stage: BuildStage,
    /// The build's counters.
    pub progress: Arc<SortProgress>,
    /// Whether the build is of an earlier version of linked inputs that keep changing.
    pub is_behind: bool,
}

/// All builds.
pub struct ViewCache {
    state: Mutex<ViewCacheState>,
    build_ended: Condvar,
}

struct ViewCacheState {
    builds: HashMap<ViewName, CachedBuild>,
    history: BuildHistory,
    /// The number of entries made so far.
    entries_made: u64,
    /// The number of builds that were granted and have not finished, with the cancelled ones.
    running: usize,
    is_closed: bool,
}

impl ViewCache {
    /// An empty cache, for a mount with a memory budget of `budget` bytes.
    pub fn new(budget: usize) -> Self {
        let state = ViewCacheState {
            builds: HashMap::new(),
            history: BuildHistory::new(MAX_HISTORY_BYTES.min(budget / 2)),
            entries_made: 0,
            running: 0,
            is_closed: false,
        };
        Self { state: Mutex::new(state), build_ended: Condvar::new() }
    }

    /// What is known of the build of `definition`.
    pub fn report(&self, definition: &ViewDefinition) -> BuildReport {
        let state = self.state.lock();
        if let Some(build) = state.builds.get(&definition.name) {
            let is_behind = build.is_behind(definition);
            if is_behind || build.has_signature_of(definition) {
                return BuildReport { stage: build.stage(), progress: build.progress(), is_behind };
            }
        }
        let stage = match state.history.get(definition.version.signature).cloned() {
            Some(Ok(summary)) => BuildStage::Ready { view: None, summary },
            Some(Err(error)) => BuildStage::Failed(*error),
            None => BuildStage::Waiting,
        };
        BuildReport { stage, ..BuildReport::default() }
    }

    /// Claims the view of `definition` for an `open` that began at `opened_at`.
    pub fn claim_for_open(&self, definition: &ViewDefinition, opened_at: Instant) -> BuildClaim {
        let mut state = self.state.lock();
        if state.is_closed {
            return BuildClaim::Finished(Err(SortfsError::Cancelled));
        }
        if let Some(build) = state.builds.get(&definition.name) {
            if build.is_running_for(definition) {
                return BuildClaim::Running(build.progress());
            }
            if let Some(outcome) = build.outcome_for_open(definition, opened_at) {
                return BuildClaim::Finished(outcome);
            }
        }
        BuildClaim::Granted(state.start(definition))
    }

    /// Claims the view of `definition` for no reader in particular, unless its status is known or
    /// someone is building it.
    pub fn claim_for_background(&self, definition: &ViewDefinition) -> Option<Arc<SortProgress>> {
        let mut state = self.state.lock();
        let is_needless = match state.builds.get(&definition.name) {
            Some(build) => build.is_running_for(definition) || build.has_finished(definition),
            None => state.history.get(definition.version.signature).is_some(),
        };
        (!is_needless && !state.is_closed).then(|| state.start(definition))
    }

    /// Takes the `outcome` of the granted build `progress`. `links_changed` tells whether a linked
    /// input is no longer as `definition` has it.
    pub fn finish(
        &self,
        definition: &ViewDefinition,
        progress: &Arc<SortProgress>,
        outcome: &Result<Arc<BuiltView>>,
        links_changed: bool,
    ) {
        let mut state = self.state.lock();
        if let Some(build) = state.builds.get_mut(&definition.name)
            && build.is_running_as(progress)
        {
            build.finish(definition, outcome, links_changed);
        }
        state.running -= 1;
        self.build_ended.notify_all();
    }

    /// Waits up to `timeout` for the build `progress` of the view `name`. True if it has ended.
    pub fn wait_for(
        &self,
        name: &ViewName,
        progress: &Arc<SortProgress>,
        timeout: Duration,
    ) -> bool {
        let is_running = |state: &mut ViewCacheState| {
            state.builds.get(name).is_some_and(|build| build.is_running_as(progress))
        };
        let mut state = self.state.lock();
        !self.build_ended.wait_while_for(&mut state, is_running, timeout).timed_out()
    }

    /// Cancels or drops the cached build of a view that `definition` has outdated. That frees its
    /// space, but for what the next build can reuse.
    pub fn drop_if_outdated(&self, definition: &ViewDefinition) {
        let mut state = self.state.lock();
        let needs_new_entry = match state.builds.get(&definition.name) {
            Some(build) => !build.has_structure_of(definition),
            // Only its entry tells that a change to any file may bear on a view with `inputs`.
            None => !definition.is_own_view && definition.is_busy,
        };
        if needs_new_entry && !state.is_closed {
            state.replace(definition);
        }
    }

    /// Cancels or drops the build of a view that no longer exists.
    pub fn remove(&self, name: &ViewName) {
        let removed = self.state.lock().builds.remove(name);
        if let Some(build) = removed {
            build.cancel();
        }
    }

    /// Whether the view `name` has an entry.
    pub fn contains(&self, name: &ViewName) -> bool {
        self.state.lock().builds.contains_key(name)
    }

    /// The views that have an entry.
    pub fn names(&self) -> Vec<ViewName> {
        self.state.lock().builds.keys().cloned().collect()
    }

    /// The views with an entry whose inputs are named by globs, so that any file may join them.
    pub fn names_with_globs(&self) -> Vec<ViewName> {
        let state = self.state.lock();
        let with_globs = state.builds.iter().filter(|(_, build)| build.has_globs());
        with_globs.map(|(name, _)| name.clone()).collect()
    }

    /// Drops every view that is not open, to free its space on the stripes.
    pub fn drop_unused_views(&self) {
        log::debug!("dropping the views that are not open");
        self.state.lock().builds.values_mut().for_each(CachedBuild::drop_unused_runs);
    }

    /// Drops the views of the file `input`, which has better runs by now.
    pub fn drop_views_of(&self, input: NodeId) {
        self.state.lock().builds.values_mut().for_each(|build| build.drop_view_of(input));
    }

    /// Whether [`Self::close`] was called.
    pub fn is_closed(&self) -> bool {
        self.state.lock().is_closed
    }

    /// Cancels every build, waits for them all to end, and grants no more.
    pub fn close(&self) {
        let mut state = self.state.lock();
        state.is_closed = true;
        state.builds.drain().for_each(|(_, build)| build.cancel());
        self.build_ended.wait_while(&mut state, |state| state.running > 0);
    }
}

impl ViewCacheState {
    /// Grants the build of `definition`.
    fn start(&mut self, definition: &ViewDefinition) -> Arc<SortProgress> {
        self.running += 1;
        self.replace(definition).start()
    }

    /// Makes a waiting entry for `definition`, in place of any other version.
    fn replace(&mut self, definition: &ViewDefinition) -> &mut CachedBuild {
        self.entries_made += 1;
        let previous = self.builds.remove(&definition.name);
        let build = CachedBuild::new(definition, self.entries_made, previous);
        if self.entries_made.is_multiple_of(EVICTION_INTERVAL) {
            self.evict_small_views();
        }
        self.builds.entry(definition.name.clone()).or_insert(build)
    }

    fn evict_small_views(&mut self) {
        if self.builds.len() as u64 <= MAX_SMALL_VIEWS {
            return;
        }
        let oldest_kept = self.entries_made.saturating_sub(MAX_SMALL_VIEWS);
        let evicted = self.builds.extract_if(|_, build| build.may_be_evicted(oldest_kept));
        for (name, build) in evicted {
            log::debug!("evicting the idle view {:?}", name.name);
            build.record_in(&mut self.history);
        }
    }
}
