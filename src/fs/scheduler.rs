//! Decides when views are built.
//!
//! A moment after the tree has changed, the views that the change may touch are brought up to
//! date: outdated ones are dropped, which frees their space, and new ones are built in the
//! background. Whoever opens a view does not wait for that, but builds it on its own thread.

use std::collections::HashSet;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use parking_lot::RwLock;

use super::backlog::BuildBacklog;
use super::builder::ViewBuilder;
use super::built_view::BuiltView;
use super::cached_build::MAX_BUILD_ATTEMPTS;
use super::changes::{ChangeLog, TreeChange};
use super::definition::ViewDefinition;
use super::failure_log::log_failure;
use super::link::LinkTarget;
use super::names::ViewName;
use super::resolver::NameResolver;
use super::snapshot::InputView;
use super::view_cache::{BuildClaim, ViewCache};
use crate::error::{Result, SortfsError, contain};
use crate::sort::SortProgress;
use crate::sys::workers::WorkerPool;

/// How many views are built at once for no reader in particular.
const BACKGROUND_BUILDERS: usize = 2;

/// How often an `open` that waits checks whether it is still wanted.
const WAIT_STEP: Duration = Duration::from_millis(100);

/// A built view, with the definition that tells its owner and who may read it.
#[derive(Clone)]
pub struct CurrentView {
    /// The definition, as of the `open`.
    pub definition: Arc<ViewDefinition>,
    /// The view, which reflects every change before the `open` began.
    pub view: Arc<BuiltView>,
}

/// Builds views for those who open them, and in the background.
pub struct ViewScheduler {
    resolver: Arc<NameResolver>,
    changes: Arc<ChangeLog>,
    cache: Arc<ViewCache>,
    builder: ViewBuilder,
    backlog: BuildBacklog,
    workers: WorkerPool,
    /// Held shared while a background builder has a view's definition, and so its files.
    background_work: RwLock<()>,
}

impl ViewScheduler {
    /// A scheduler that fills `cache`. Its threads start with their first work.
    pub fn new(
        resolver: Arc<NameResolver>,
        changes: Arc<ChangeLog>,
        cache: Arc<ViewCache>,
        builder: ViewBuilder,
        backlog: BuildBacklog,
    ) -> Self {
        let workers = WorkerPool::new("sortfs-build", BACKGROUND_BUILDERS);
        Self {
            resolver,
            changes,
            cache,
            builder,
            backlog,
            workers,
            background_work: RwLock::default(),
        }
    }

    /// The current version of a view, once its writers have closed and it is built. Cancelled
    /// when the view is no longer `wanted`.
    pub fn wait_for_view(&self, name: &ViewName, wanted: &dyn Fn() -> bool) -> Result<CurrentView> {
        let opened_at = Instant::now();
        let mut attempts = 0;
        while wanted() && !self.cache.is_closed() {
            let changes_seen = self.changes.count();
            let definition = self.resolver.define(name)?;
            if definition.is_busy {
                self.changes.wait_for_change(changes_seen, WAIT_STEP);
                continue;
            }
            let outcome = match self.cache.claim_for_open(&definition, opened_at) {
                BuildClaim::Finished(outcome) => outcome,
                BuildClaim::Granted(progress) => self.run_build(&definition, &progress),
                BuildClaim::Running(progress) => {
                    while !self.cache.wait_for(name, &progress, WAIT_STEP) && wanted() {}
                    continue;
                }
            };
            match outcome {
                Ok(view) => return Ok(CurrentView { definition: Arc::new(definition), view }),
                // With no change in the tree, it was a linked input that changed.
                Err(SortfsError::Cancelled) if self.changes.count() == changes_seen => {
                    attempts += 1
                }
                Err(SortfsError::Cancelled) => {}
                Err(error) => return Err(error),
            }
            if attempts == MAX_BUILD_ATTEMPTS {
                let error = definition.keeps_changing();
                log_failure(&definition.path, &error);
                return Err(error);
            }
        }
        Err(SortfsError::Cancelled)
    }

    /// Cancels every build, and waits until the background builders hold no file and no view. The
    /// space of a deleted file would otherwise stay taken until the next mount.
    pub fn close(&self) {
        self.cache.close();
        drop(self.background_work.write());
    }

    /// Has the view `name` built in the background, unless it is up to date.
    pub fn request_build(&self, name: ViewName) {
        self.backlog.add_view(name);
    }

    /// Drops the views that recent changes have outdated, and sets the background builders to work.
    pub fn apply_changes(self: &Arc<Self>) {
        let changes = self.changes.take_pending();
        let mut affected = HashSet::new();
        if changes.iter().any(|change| matches!(change, TreeChange::Below(_))) {
            affected.extend(self.cache.names());
        } else if !changes.is_empty() {
            affected.extend(self.cache.names_with_globs());
        }
        for change in changes {
            match change {
                TreeChange::View(name) => affected.extend([name]),
                TreeChange::Below(directory) => self.backlog.add_subtree(directory),
            }
        }
        for name in affected {
            // The builders may be busy for hours, and space must not wait for them.
            if self.cache.contains(&name) {
                self.define_and_drop_outdated(&name);
            }
            self.backlog.add_view(name);
        }
        while self.backlog.enlist_worker(BACKGROUND_BUILDERS) {
            let scheduler = Arc::downgrade(self);
            self.workers.run(move || Self::work_off_backlog(&scheduler));
        }
    }

    /// The definition of the view `name`, if there is one. Any other version leaves the cache.
    fn define_and_drop_outdated(&self, name: &ViewName) -> Option<ViewDefinition> {
        let definition = self.resolver.define(name);
        match &definition {
            Ok(definition) => self.cache.drop_if_outdated(definition),
            Err(_) => self.cache.remove(name),
        }
        if let Err(SortfsError::Refused(libc::ENOENT)) = definition {
            self.builder.discard_caches(name);
        }
        definition.ok()
    }

    /// A background builder. It holds the scheduler weakly, so that it keeps no closed store open.
    fn work_off_backlog(scheduler: &Weak<Self>) {
        while let Some(scheduler) = scheduler.upgrade().filter(|this| !this.cache.is_closed())
            && let Some(name) = scheduler.backlog.next_view()
        {
            // The outcome is in the cache, for the view's status and its next reader.
            let _ = contain(|| scheduler.build_in_background(&name));
        }
    }

    fn build_in_background(&self, name: &ViewName) -> Result<()> {
        let _working = self.background_work.read();
        if !self.cache.is_closed()
            && let Some(definition) = self.define_and_drop_outdated(name)
            && !definition.is_busy
            && let Some(progress) = self.cache.claim_for_background(&definition)
        {
            self.run_build(&definition, &progress)?;
        }
        Ok(())
    }

    /// The view `input`, for the build that has this `progress`. No build waits for itself, since
    /// the definition of a view in a cycle has no inputs.
    fn wait_for_input(&self, input: &InputView, progress: &SortProgress) -> Result<Arc<BuiltView>> {
        match self.wait_for_view(&input.name, &|| progress.check_cancelled().is_ok()) {
            Ok(CurrentView { view, .. }) if view.version.structure == input.structure => Ok(view),
            Ok(_) | Err(SortfsError::Refused(libc::ENOENT)) => Err(SortfsError::Cancelled),
            Err(error) => Err(error),
        }
    }

    /// Runs a build that the cache has granted, and reports the outcome to it.
    fn run_build(
        &self,
        definition: &ViewDefinition,
        progress: &Arc<SortProgress>,
    ) -> Result<Arc<BuiltView>> {
        let path = &definition.path;
        log::debug!("{path:?}: building from {} bytes of input", definition.input_bytes());
        let views = |input: &InputView| self.wait_for_input(input, progress);
        let outcome = contain(|| self.builder.build(definition, progress, &views)).map(Arc::new);
        match &outcome {
            Ok(view) => log::debug!("{path:?}: ready, with {} bytes", view.summary.size),
            Err(SortfsError::Cancelled) => log::debug!("{path:?}: the build was cancelled"),
            Err(error) => log_failure(path, error),
        }
        let links_changed = definition.link_targets().any(LinkTarget::is_outdated);
        self.cache.finish(definition, progress, &outcome, links_changed);
        outcome
    }
}
