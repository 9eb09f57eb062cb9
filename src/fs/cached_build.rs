//! One entry of the view cache: a build, and the rules for whom its outcome serves.
//!
//! The rules are simple for stored inputs: a build serves its own version. Linked and live inputs
//! need two more, since they may change faster than they can be sorted:
//!
//! - An `open` takes any build that was defined after the `open` began. So all who wait together
//!   share one build, and each gets at least what the file held when they asked.
//! - While a link keeps changing, the status tells of the latest build. A status for the current
//!   version alone would say `sorting` for ever, and hide every error.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use super::build_history::BuildHistory;
use super::built_view::{BuiltView, ViewSummary};
use super::definition::{ViewDefinition, ViewVersion};
use super::shared_sorts::{SharedSort, SharedSortKey};
use crate::error::{Result, SortfsError};
use crate::sort::SortProgress;
use crate::store::NodeId;

/// A view is small if its inputs are shorter than this.
const SMALL_VIEW_BYTES: u64 = 8 << 20;

/// A view fails once changes to linked inputs have cancelled so many builds in a row.
pub const MAX_BUILD_ATTEMPTS: u32 = 4;

/// Linked inputs count as changing once they have outdated so many builds in a row. After a single
/// change, a status that says `sorting` is soon followed by an exact one.
const OUTDATED_BUILDS_OF_CHANGING_LINK: u32 = 2;

/// How far a build is.
#[derive(Clone, Default)]
pub enum BuildStage {
    /// Not begun, or cancelled.
    #[default]
    Waiting,
    /// Under way since then.
    Running(Instant),
    /// Done.
    Ready {
        /// The view, unless it was dropped since.
        view: Option<Arc<BuiltView>>,
        /// The view's figures.
        summary: ViewSummary,
    },
    /// Failed.
    Failed(SortfsError),
}

/// How linked inputs have treated the latest builds of a view.
#[derive(Clone, Copy, Default)]
struct LinkActivity {
    /// The builds in a row that a change has outdated.
    outdated_builds: u32,
    /// The builds in a row that a change has cancelled.
    cancelled_builds: u32,
}

/// The build of one version of a view.
pub struct CachedBuild {
    version: ViewVersion,
    defined_at: Instant,
    finished_at: Option<Instant>,
    /// Tells older entries of the cache from newer ones.
    serial: u64,
    has_globs: bool,
    is_small: bool,
    stage: BuildStage,
    progress: Arc<SortProgress>,
    /// What the last version sorted, and this one may reuse.
    reusable_sorts: Vec<Arc<SharedSort>>,
    links: LinkActivity,
}

impl CachedBuild {
    /// A waiting build of `definition`, which cancels and inherits from the `previous` one.
    pub fn new(definition: &ViewDefinition, serial: u64, previous: Option<Self>) -> Self {
        let mut build = Self {
            version: definition.version,
            defined_at: definition.defined_at,
            finished_at: None,
            serial,
            has_globs: !definition.is_own_view,
            is_small: definition.input_bytes() < SMALL_VIEW_BYTES,
            stage: BuildStage::Waiting,
            progress: Arc::default(),
            reusable_sorts: Vec::new(),
            links: LinkActivity::default(),
        };
        let Some(previous) = previous else { return build };
        previous.cancel();
        if definition.may_be_growing() {
            build.links = previous.links;
            if previous.has_structure_of(definition) && !previous.has_signature_of(definition) {
                build.links.outdated_builds = build.links.outdated_builds.saturating_add(1);
            }
        }
        let sorts = match previous.stage {
            BuildStage::Ready { view: Some(view), .. } => view.sorts.clone(),
            _ => previous.reusable_sorts,
        };
        build.reusable_sorts = keep_reusable(sorts, definition);
        build
    }

    /// How far the build is.
    pub fn stage(&self) -> BuildStage {
        self.stage.clone()
    }

    /// The build's counters.
    pub fn progress(&self) -> Arc<SortProgress> {
        self.progress.clone()
    }

    /// Whether the view's inputs are named by globs.
    pub fn has_globs(&self) -> bool {
        self.has_globs
    }

    /// Whether the build is of the version of `definition`, as far as stamps can tell.
    pub fn has_signature_of(&self, definition: &ViewDefinition) -> bool {
        self.version.signature == definition.version.signature
    }

    /// Whether the build differs from `definition` in the bytes of linked inputs at most.
    pub fn has_structure_of(&self, definition: &ViewDefinition) -> bool {
        self.version.structure == definition.version.structure
    }

    fn is_running(&self) -> bool {
        matches!(self.stage, BuildStage::Running(_))
    }

    /// Whether this is the running build that was granted with `progress`.
    pub fn is_running_as(&self, progress: &Arc<SortProgress>) -> bool {
        self.is_running() && Arc::ptr_eq(&self.progress, progress)
    }

    /// Whether the build is running, and is worth waiting for by someone who wants `definition`.
    pub fn is_running_for(&self, definition: &ViewDefinition) -> bool {
        self.is_running() && self.has_structure_of(definition)
    }

    /// Whether the build is of `definition`, and is ready or has failed.
    pub fn has_finished(&self, definition: &ViewDefinition) -> bool {
        self.finished_at.is_some() && self.has_signature_of(definition)
    }

    /// Whether the build is older than `definition`, and yet is what its status should tell of.
    pub fn is_behind(&self, definition: &ViewDefinition) -> bool {
        let links_keep_changing = self.links.outdated_builds >= OUTDATED_BUILDS_OF_CHANGING_LINK
            && definition.may_be_growing();
        let only_links_differ =
            self.has_structure_of(definition) && !self.has_signature_of(definition);
        only_links_differ && (self.is_running() || links_keep_changing)
    }

    /// The build's outcome, if it serves an `open` of `definition` that began at `opened_at`.
    pub fn outcome_for_open(
        &self,
        definition: &ViewDefinition,
        opened_at: Instant,
    ) -> Option<Result<Arc<BuiltView>>> {
        let is_newer_than_open = self.has_structure_of(definition) && self.defined_at >= opened_at;
        if !is_newer_than_open && !self.version.is_same_as(definition.version) {
            return None;
        }
        match &self.stage {
            BuildStage::Ready { view, .. } => {
                view.clone().filter(|view| !view.is_suspect()).map(Ok)
            }
            BuildStage::Failed(error) => {
                // Bad data stays bad, but a disk may have been mended since an earlier failure.
                let is_lasting = matches!(error, SortfsError::Data { .. });
                let is_fresh = self.finished_at.is_some_and(|time| time >= opened_at);
                (is_lasting || is_fresh).then(|| Err(error.clone()))
            }
            BuildStage::Waiting | BuildStage::Running(_) => None,
        }
    }

    /// Marks the build as running, and returns its counters.
    pub fn start(&mut self) -> Arc<SortProgress> {
        self.stage = BuildStage::Running(Instant::now());
        self.progress()
    }

    /// Tells the thread that runs the build, if any, to give up.
    pub fn cancel(&self) {
        self.progress.cancelled.store(true, Relaxed);
    }

    /// Takes the build's `outcome`. `links_changed` tells whether a linked input changed meanwhile.
    pub fn finish(
        &mut self,
        definition: &ViewDefinition,
        outcome: &Result<Arc<BuiltView>>,
        links_changed: bool,
    ) {
        if links_changed {
            self.links.outdated_builds = OUTDATED_BUILDS_OF_CHANGING_LINK;
        }
        self.stage = match outcome {
            Ok(view) => {
                self.reusable_sorts.clear();
                self.links.cancelled_builds = 0;
                BuildStage::Ready { view: Some(view.clone()), summary: view.summary.clone() }
            }
            Err(SortfsError::Cancelled) => {
                self.links.cancelled_builds += u32::from(links_changed);
                if !links_changed || self.links.cancelled_builds < MAX_BUILD_ATTEMPTS {
                    self.stage = BuildStage::Waiting;
                    self.progress = Arc::default();
                    return;
                }
                BuildStage::Failed(definition.keeps_changing())
            }
            Err(error) => BuildStage::Failed(error.clone()),
        };
        self.finished_at = Some(Instant::now());
    }

    /// Drops the runs that no reader and no running build needs. The status stays.
    pub fn drop_unused_runs(&mut self) {
        if !self.is_running() {
            self.reusable_sorts.clear();
        }
        if let BuildStage::Ready { view, .. } = &mut self.stage {
            view.take_if(|view| Arc::strong_count(view) == 1);
        }
    }

    /// Drops the view if it has runs of the file `input`. Its readers and its status stay.
    pub fn drop_view_of(&mut self, input: NodeId) {
        if let BuildStage::Ready { view, .. } = &mut self.stage {
            view.take_if(|view| view.sorts.iter().any(|sort| sort.input() == input));
        }
    }

    /// Whether the view is small, idle and older than the entry `oldest_kept`.
    pub fn may_be_evicted(&self, oldest_kept: u64) -> bool {
        let is_in_use = match &self.stage {
            BuildStage::Running(_) => true,
            BuildStage::Ready { view: Some(view), .. } => Arc::strong_count(view) > 1,
            _ => false,
        };
        self.is_small && self.serial < oldest_kept && !is_in_use
    }

    /// Leaves the outcome, if there is one, to `history`.
    pub fn record_in(self, history: &mut BuildHistory) {
        match self.stage {
            BuildStage::Ready { summary, .. } => {
                history.record(self.version.signature, Ok(summary))
            }
            BuildStage::Failed(error) => history.record(self.version.signature, Err(error.into())),
            BuildStage::Waiting | BuildStage::Running(_) => {}
        }
    }
}

/// Those of `sorts` that a build of `definition` may reuse. The others would only take space.
fn keep_reusable(
    mut sorts: Vec<Arc<SharedSort>>,
    definition: &ViewDefinition,
) -> Vec<Arc<SharedSort>> {
    let Ok(spec) = &definition.spec else { return Vec::new() };
    // A stored file holds the runs of its own view itself.
    let cached =
        definition.inputs.iter().filter(|input| !(definition.is_own_view && input.is_stored()));
    let inputs: HashMap<_, _> =
        cached.map(|input| (SharedSortKey::new(input, spec), input)).collect();
    sorts.retain(|sort| inputs.get(&sort.key()).is_some_and(|input| sort.may_be_prefix_of(input)));
    sorts
}
