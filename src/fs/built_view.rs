//! A view that is ready to be read.
//!
//! A built view holds its runs, and runs never change, so an open view is a snapshot by
//! construction. Its bytes are on no disk: readers merge them from the runs.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};

use parking_lot::Mutex;

use super::cache_access::{CacheAccess, may_be_damage};
use super::definition::{ViewDefinition, ViewVersion};
use super::failure_log::log_failure;
use super::selection_frame::SelectionFrame;
use super::shared_sorts::SharedSort;
use crate::error::{Result, SortfsError};
use crate::sort::{OutputReader, SortJob, SortedOutput, passes};

/// Once its readers have had to give up their memory so often, a view is merged down to fewer
/// chains. Two wide merges that take turns, as under `join`, would spend their time seeking.
const DISPLACEMENTS_BEFORE_NARROWING: u32 = 24;

/// So many readers of a view that was merged down fit in the memory for merging.
const NARROW_READERS: usize = 16;

/// What a view's status tells of its build. It is kept even when the view is dropped.
#[derive(Clone)]
pub struct ViewSummary {
    /// The view's length in bytes.
    pub size: u64,
    /// The number of records in the inputs.
    pub records: u64,
    /// How long the build took.
    pub build_seconds: f64,
    /// The rest, which is the same for many small views.
    pub findings: Arc<BuildFindings>,
}

/// What a build found out about its inputs.
#[derive(Default, PartialEq, Eq, Hash)]
pub struct BuildFindings {
    /// The number of chains that the runs made.
    pub runs: usize,
    /// The number of merge passes before the last.
    pub merge_passes: u32,
    /// What was detected about the input, as JSON.
    pub detected: String,
    /// What the view's user should know.
    pub warnings: Vec<String>,
}

/// One version of a view.
pub struct BuiltView {
    /// The version of the definition that the view was built from.
    pub version: ViewVersion,
    /// The sort that made the view.
    pub job: SortJob,
    /// The sorted inputs.
    pub sorts: Vec<Arc<SharedSort>>,
    /// The figures for the status.
    pub summary: ViewSummary,
    /// What surrounds the records of a selection.
    pub selection_frame: SelectionFrame,
    /// The path below `sorted/` at the time of the build, for the log.
    path: PathBuf,
    output: Mutex<SortedOutput>,
    caches: CacheAccess,
    is_suspect: AtomicBool,
    /// Why the latest open or read failed.
    failure: Mutex<Option<SortfsError>>,
    /// Why the latest bad selection was refused.
    bad_selection: Mutex<Option<SortfsError>>,
    /// Held while the view is merged down, so that one reader does it for all.
    narrowing: Mutex<()>,
    displacements: AtomicU32,
}

impl BuiltView {
    /// The view of `definition`, whose bytes are `output`.
    pub fn new(
        definition: &ViewDefinition,
        job: SortJob,
        caches: CacheAccess,
        output: SortedOutput,
        selection_frame: SelectionFrame,
        sorts: Vec<Arc<SharedSort>>,
        summary: ViewSummary,
    ) -> Self {
        Self {
            version: definition.version,
            job,
            sorts,
            summary,
            path: definition.path.clone(),
            output: Mutex::new(output),
            caches,
            is_suspect: AtomicBool::new(false),
            selection_frame,
            failure: Mutex::default(),
            bad_selection: Mutex::default(),
            narrowing: Mutex::default(),
            displacements: AtomicU32::new(0),
        }
    }

    /// The view's bytes.
    pub fn output(&self) -> SortedOutput {
        self.output.lock().clone()
    }

    /// Why the latest open or read failed.
    pub fn failure(&self) -> Option<SortfsError> {
        self.failure.lock().clone()
    }

    /// Keeps `error` for the status. Only the first of a series is logged. If a cache may be damaged,
    /// all that the view has used are dropped.
    pub fn note_read_failure(&self, error: &SortfsError) {
        if self.failure.lock().replace(error.clone()).is_none() {
            log_failure(&self.path, error);
        }
        if may_be_damage(error) && !self.is_suspect.swap(true, Relaxed) {
            self.sorts.iter().for_each(|sort| sort.mark_suspect());
            self.caches.discard_all();
        }
    }

    /// Whether a read has met damage, so that the next `open` must build the view again.
    pub fn is_suspect(&self) -> bool {
        self.is_suspect.load(Relaxed)
    }

    /// Whether each record of the view stands for a group of equal keys.
    pub fn groups_records(&self) -> bool {
        self.job.aggregation.is_some()
    }

    /// Why the latest bad selection was refused.
    pub fn bad_selection(&self) -> Option<SortfsError> {
        self.bad_selection.lock().clone()
    }

    /// Keeps the `error` of a bad selection for the status.
    pub fn note_bad_selection(&self, error: &SortfsError) {
        log::debug!("{:?}: refusing a selection: {error}", self.path);
        *self.bad_selection.lock() = Some(error.clone());
    }

    /// Notes that a reader had to give its memory to someone else.
    pub fn note_displacement(&self) {
        self.displacements.fetch_add(1, Relaxed);
    }

    /// Fails if a stripe that the view needs is missing, so that no reader gets a part.
    pub fn check_stripes(&self) -> Result<()> {
        let merge = self.output().merge;
        let runs = merge.chains.iter().flat_map(|chain| chain.runs());
        let blobs = runs.filter(|run| run.resident().is_none()).filter_map(|run| run.blob());
        let mut extents = blobs.flat_map(|blob| &blob.extents);
        let checked = extents.try_for_each(|extent| extent.stripe.ensure_open());
        *self.failure.lock() = checked.clone().err();
        checked.inspect_err(|error| log_failure(&self.path, error))
    }

    /// A new reader.
    pub fn reader(&self) -> OutputReader {
        self.uncrowded_output().reader()
    }

    /// The view's bytes. If readers keep displacing each other, the view is merged down first.
    pub fn uncrowded_output(&self) -> SortedOutput {
        let _narrowing = self.narrowing.lock();
        let merge = self.output().merge;
        let target_memory = self.job.engine.merge_block_budget() / NARROW_READERS;
        let is_crowded = self.displacements.load(Relaxed) >= DISPLACEMENTS_BEFORE_NARROWING;
        if is_crowded && merge.demand.block_memory > 2 * target_memory {
            log::debug!("{:?}: readers compete for memory; merging it down", self.path);
            self.displacements.store(0, Relaxed);
            // The build's progress is final, and may have been cancelled since.
            let job = SortJob { progress: Arc::default(), ..self.job.clone() };
            let narrow = passes::reduce_fan_in(&job, merge.chains.clone(), target_memory);
            match narrow.and_then(|narrow| self.output().with_narrower_merge(&job, &narrow.merge)) {
                Ok(output) => *self.output.lock() = output,
                Err(error) => log::warn!("a crowded view stays wide: {error}"),
            }
        }
        self.output()
    }
}
