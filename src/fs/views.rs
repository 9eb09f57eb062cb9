//! The views that are built or being built, and when they are.
//!
//! A change to the tree only leaves a note. A moment later the views that it may touch are brought
//! up to date in the background: stale ones are dropped, which frees their space, and new ones are
//! built. Whoever opens a view does not wait for that, but builds it at once.

use std::collections::{HashMap, HashSet, VecDeque};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

use super::build::{SharedSort, sorted_key};
use super::names::{self, FileRole};
use super::recipe::{ViewDefinition, ViewName};
use super::view::{BuiltView, ViewSummary};
use super::{Filesystem, log_failure};
use crate::error::{Result, SortfsError, contain};
use crate::sort::SortProgress;
use crate::store::NodeId;

/// So many views of small inputs are kept. The others are built again when they are opened.
const SMALL_VIEWS: usize = 256;
const SMALL: u64 = 8 << 20;

/// How often a view of a linked file is begun again, before the file is called restless.
const ATTEMPTS: usize = 4;

/// How far a build is.
#[derive(Clone)]
pub enum BuildStage {
    /// Not begun.
    Waiting,
    /// Under way since then.
    Running(Instant),
    /// Done, in so long. The view is `None` if it was dropped since.
    Ready(Option<Arc<BuiltView>>, Arc<ViewSummary>, Duration),
    /// Failed.
    Failed(SortfsError),
}

/// The build of one version of a view.
pub struct ViewBuild {
    signature: u64,
    /// Whether its inputs are named by globs, so that any new file may belong to it.
    globbed: bool,
    /// How far it is, in bytes.
    pub progress: Mutex<Arc<SortProgress>>,
    stage: Mutex<BuildStage>,
    done: Condvar,
    /// What the last version sorted, and this one can use.
    inherited: Mutex<Vec<Arc<SharedSort>>>,
}

impl ViewBuild {
    /// How far it is.
    pub fn stage(&self) -> BuildStage {
        self.stage.lock().clone()
    }

    fn cancel(&self) {
        self.progress.lock().cancelled.store(true, Relaxed);
    }

    /// Drops its view, unless that is open.
    fn retire(&self) {
        if let BuildStage::Ready(view, ..) = &mut *self.stage.lock() {
            view.take_if(|view| Arc::strong_count(view) == 1);
        }
    }
}

/// What has changed in the tree.
#[derive(Clone, PartialEq, Eq, Hash)]
pub enum TreeChange {
    /// The input or the manifest of this view.
    View(ViewName),
    /// Something that bears on all views below this directory.
    Below(NodeId),
}

/// All builds.
#[derive(Default)]
pub struct ViewCache {
    builds: Mutex<HashMap<ViewName, Arc<ViewBuild>>>,
    small: Mutex<VecDeque<std::sync::Weak<ViewBuild>>>,
    notes: Mutex<HashSet<TreeChange>>,
    /// Counts changes, for those who wait for a writer to close.
    changes: Mutex<u64>,
    changed: Condvar,
}

impl ViewCache {
    /// Notes a change to the entry `name` of `directory`.
    pub fn note(&self, directory: NodeId, name: &std::ffi::OsStr) {
        match names::role(name) {
            FileRole::Input(view) | FileRole::ViewManifest(view) => {
                self.add(TreeChange::View(ViewName { directory, name: view.into() }));
            }
            FileRole::DirectoryManifest => self.add(TreeChange::Below(directory)),
            FileRole::Hidden => {}
        }
    }

    /// Notes a change.
    pub fn add(&self, note: TreeChange) {
        self.notes.lock().insert(note);
        *self.changes.lock() += 1;
        self.changed.notify_all();
    }

    /// The build of `recipe`, if there is one.
    pub fn find(&self, recipe: &ViewDefinition) -> Option<Arc<ViewBuild>> {
        self.builds.lock().get(&recipe.view).filter(|it| it.signature == recipe.signature).cloned()
    }

    /// The build of `recipe`, in place of that of any other version.
    fn adopt(&self, recipe: &ViewDefinition) -> Arc<ViewBuild> {
        let mut builds = self.builds.lock();
        let old = builds.get(&recipe.view);
        if let Some(same) = old.filter(|old| old.signature == recipe.signature) {
            return same.clone();
        }
        let mut inherited = old.map_or(Vec::new(), |old| {
            old.cancel();
            match old.stage() {
                BuildStage::Ready(Some(view), ..) => view.sorted.clone(),
                _ => old.inherited.lock().clone(),
            }
        });
        if !inherited.is_empty() {
            let usable = recipe.inputs.iter().filter(|member| !(recipe.own && member.is_stored()));
            let usable = usable.filter_map(|member| {
                Some((
                    sorted_key(member, recipe.spec.as_ref().ok()?),
                    member.facts().map(|it| it.rewrites),
                ))
            });
            let usable: HashMap<_, _> = usable.collect();
            inherited.retain(|old| {
                usable.get(&old.key).is_some_and(|it| it.is_none_or(|it| it == old.lineage))
            });
        }
        let build = Arc::new(ViewBuild {
            signature: recipe.signature,
            globbed: !recipe.own,
            progress: Mutex::default(),
            stage: BuildStage::Waiting.into(),
            done: Condvar::new(),
            inherited: inherited.into(),
        });
        builds.insert(recipe.view.clone(), build.clone());
        build
    }

    /// Drops every view that is not open.
    pub fn retire_all(&self) {
        self.all().iter().for_each(|build| build.retire());
    }

    /// Stops every build, and forgets it.
    pub fn clear(&self) {
        self.builds.lock().drain().for_each(|(_, build)| build.cancel());
        self.changed.notify_all();
    }

    fn all(&self) -> Vec<Arc<ViewBuild>> {
        self.builds.lock().values().cloned().collect()
    }
}

impl Filesystem {
    /// The current version of a view, once its writers have closed and it is built. Gives up when
    /// it is no longer `wanted`.
    pub(super) fn await_view(
        &self,
        name: &ViewName,
        wanted: &dyn Fn() -> bool,
    ) -> Result<(ViewDefinition, Arc<BuiltView>)> {
        let mut attempts = 0;
        while wanted() && !self.is_closing() {
            let seen = *self.views.changes.lock();
            let recipe = self.recipe(name)?;
            if recipe.busy {
                let mut changes = self.views.changes.lock();
                if *changes == seen {
                    self.views.changed.wait_for(&mut changes, Duration::from_millis(100));
                }
                continue;
            }
            let build = self.views.adopt(&recipe);
            match self.complete(&build, &recipe, true) {
                Err(SortfsError::Cancelled) if *self.views.changes.lock() == seen => attempts += 1,
                Err(SortfsError::Cancelled) => {}
                built => return built.map(|view| (recipe, view)),
            }
            if attempts == ATTEMPTS {
                let error = SortfsError::Invalid(format!(
                    "a linked input of {:?} keeps changing while it is sorted; copy it in, or wait \
                     until it rests",
                    name.name
                ));
                *self.views.adopt(&self.recipe(name)?).stage.lock() =
                    BuildStage::Failed(error.clone());
                return Err(error);
            }
        }
        Err(SortfsError::Cancelled)
    }

    /// Runs a build, or waits for whoever does. With `insist`, one whose view was dropped or whose
    /// failure may have passed is run again.
    fn complete(
        &self,
        build: &Arc<ViewBuild>,
        recipe: &ViewDefinition,
        mut insist: bool,
    ) -> Result<Arc<BuiltView>> {
        let mut stage = build.stage.lock();
        loop {
            match &*stage {
                BuildStage::Ready(Some(view), ..) => return Ok(view.clone()),
                BuildStage::Running(_) => {
                    build.done.wait(&mut stage);
                    insist &= !matches!(*stage, BuildStage::Failed(_));
                }
                BuildStage::Failed(error)
                    if !insist || matches!(error, SortfsError::Data { .. }) =>
                {
                    return Err(error.clone());
                }
                BuildStage::Ready(None, ..) if !insist => return Err(SortfsError::Cancelled),
                _ => break,
            }
        }
        let began = Instant::now();
        *stage = BuildStage::Running(began);
        drop(stage);
        let progress = Arc::<SortProgress>::default();
        *build.progress.lock() = progress.clone();
        let _running = self.builds_running.read();
        let current =
            !self.is_closing() && self.views.find(recipe).is_some_and(|it| Arc::ptr_eq(&it, build));
        let built = if current {
            contain(|| self.build(recipe, &progress)).map(Arc::new)
        } else {
            Err(SortfsError::Cancelled)
        };
        let stage = match &built {
            Ok(view) => {
                BuildStage::Ready(Some(view.clone()), view.summary.clone(), began.elapsed())
            }
            Err(SortfsError::Cancelled) => BuildStage::Waiting,
            Err(error) => {
                log_failure(&self.path_of(&recipe.view), error);
                BuildStage::Failed(error.clone())
            }
        };
        *build.stage.lock() = stage;
        build.done.notify_all();
        if built.is_ok() {
            build.inherited.lock().clear();
            self.remember_small(build, recipe);
        }
        built
    }

    fn remember_small(&self, build: &Arc<ViewBuild>, recipe: &ViewDefinition) {
        if recipe.input_bytes() < SMALL {
            let mut small = self.views.small.lock();
            small.push_back(Arc::downgrade(build));
            if small.len() > SMALL_VIEWS {
                small.pop_front().and_then(|old| old.upgrade()).inspect(|old| old.retire());
            }
        }
    }

    /// Brings the views that the notes name up to date.
    pub(super) fn refresh_views(self: &Arc<Self>) {
        let notes = std::mem::take(&mut *self.views.notes.lock());
        if notes.is_empty() {
            return;
        }
        let everything = notes.iter().any(|note| matches!(note, TreeChange::Below(_)));
        let builds = self.views.builds.lock();
        let known = builds.iter().filter(|(_, build)| everything || build.globbed);
        let mut names: HashSet<_> = known.map(|(name, _)| name.clone()).collect();
        drop(builds);
        for note in notes {
            match note {
                TreeChange::View(name) => names.extend([name]),
                TreeChange::Below(directory) => {
                    names.extend(self.tree.read().leaves(directory, true).iter().filter_map(
                        |(_, node)| {
                            let (FileRole::Input(view) | FileRole::ViewManifest(view)) =
                                names::role(&node.name)
                            else {
                                return None;
                            };
                            Some(ViewName { directory: node.parent?, name: view.into() })
                        },
                    ));
                }
            }
        }
        names.into_iter().for_each(|name| self.refresh(name));
    }

    /// Drops the view `name` if it is stale, and builds the current one in the background.
    pub(super) fn refresh(self: &Arc<Self>, name: ViewName) {
        let Ok(recipe) = self.recipe(&name) else {
            self.views.builds.lock().remove(&name).inspect(|build| build.cancel());
            return;
        };
        let build = self.views.adopt(&recipe);
        if !recipe.busy && matches!(build.stage(), BuildStage::Waiting) {
            let this = Arc::downgrade(self);
            self.builders.run(move || {
                let Some(this) = this.upgrade() else { return };
                if let Some(recipe) = this.recipe(&name).ok().filter(|recipe| !recipe.busy)
                    && let build = this.views.adopt(&recipe)
                    && matches!(build.stage(), BuildStage::Waiting)
                {
                    // The outcome is in the build, for its status and its next reader.
                    let _ = this.complete(&build, &recipe, false);
                }
            });
        }
    }
}
