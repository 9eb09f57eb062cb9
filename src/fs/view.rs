//! A built view, and one open handle of it.
//!
//! A view holds its runs, and runs never change, so an open view is a snapshot by construction. A
//! handle holds merge memory only while it reads: it gives it up when idle, and seeks back later.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::build::SharedSort;
use super::log_failure;
use crate::error::{Result, SortfsError};
use crate::memory::{LeaseHolder, LeaseKind};
use crate::sort::{OutputReader, SortJob, SortedOutput, passes};

/// When others wait for memory, a reader gives its own up if it has been idle for the first of
/// these, or has had it for the second.
const IDLE: Duration = Duration::from_millis(10);
const TURN: Duration = Duration::from_millis(250);

/// It does so unasked after this long.
const ABANDONED: Duration = Duration::from_secs(3);

/// Once its readers have had to make way so often, a view is merged down to fewer chains. Two wide
/// merges that take turns, as under `join`, would otherwise spend their time seeking.
const CROWDED: u32 = 24;

/// What a view's status tells of it, which is kept even when the view is dropped.
#[derive(Clone, Default)]
pub struct ViewSummary {
    /// Its length.
    pub size: u64,
    /// The records of its inputs.
    pub records: u64,
    /// The number of chains that their runs made.
    pub runs: usize,
    /// The merge passes before the last.
    pub merge_passes: u32,
    /// What was detected about its input, as JSON.
    pub detected: Box<str>,
    /// What its user should know.
    pub warnings: Vec<String>,
}

/// A view that is ready to be read.
pub struct BuiltView {
    /// Its path below `sorted/` when it was built, for the log.
    pub path: PathBuf,
    /// The sort that made it.
    pub job: SortJob,
    /// Its inputs, sorted.
    pub sorted: Vec<Arc<SharedSort>>,
    /// Its figures.
    pub summary: Arc<ViewSummary>,
    /// Why the latest read failed.
    pub failure: Mutex<Option<SortfsError>>,
    output: Mutex<SortedOutput>,
    narrowing: Mutex<()>,
    displaced: AtomicU32,
}

impl BuiltView {
    /// The view of `output`.
    pub fn new(
        path: PathBuf,
        job: SortJob,
        output: SortedOutput,
        sorted: Vec<Arc<SharedSort>>,
        summary: ViewSummary,
    ) -> Self {
        let (failure, narrowing, displaced) = Default::default();
        Self {
            path,
            job,
            sorted,
            summary: summary.into(),
            failure,
            output: output.into(),
            narrowing,
            displaced,
        }
    }

    /// Its bytes.
    pub fn output(&self) -> SortedOutput {
        self.output.lock().clone()
    }

    /// Fails if a stripe that it needs is missing, so that no reader gets a part.
    pub fn reach(&self) -> Result<()> {
        let merge = self.output().merge;
        let runs = merge.chains.iter().flat_map(|chain| chain.runs());
        let blobs = runs.filter(|run| run.resident().is_none()).filter_map(|run| run.blob());
        let reached =
            blobs.flat_map(|blob| &blob.extents).try_for_each(|it| it.stripe.ensure_open());
        *self.failure.lock() = reached.clone().err();
        reached.inspect_err(|error| log_failure(&self.path, error))
    }

    fn reader(&self) -> OutputReader {
        let _one_at_a_time = self.narrowing.lock();
        let (merge, target) = (self.output().merge, passes::merge_block_budget(&self.job) / 16);
        if self.displaced.load(Relaxed) >= CROWDED && merge.demand.block_memory > 2 * target {
            self.displaced.store(0, Relaxed);
            let job = SortJob { progress: Arc::default(), ..self.job.clone() };
            match passes::reduce_fan_in(&job, merge.chains.clone(), target, None) {
                Ok((merge, _)) => self.output.lock().merge = merge,
                Err(error) => log::warn!("a crowded view stays wide: {error}"),
            }
        }
        self.output().reader()
    }
}

/// An open view.
pub struct ViewHandle {
    /// The snapshot.
    pub view: Arc<BuiltView>,
    turn: Mutex<Option<ActiveReader>>,
    has_turn: AtomicBool,
}

struct ActiveReader {
    reader: OutputReader,
    began: Instant,
    used: Instant,
}

impl ViewHandle {
    /// Opens `view`.
    pub fn open(view: Arc<BuiltView>) -> Arc<Self> {
        let handle = Arc::new(Self { view, turn: Mutex::default(), has_turn: false.into() });
        handle
            .view
            .job
            .engine
            .budget
            .leases
            .register(LeaseKind::Reading, Arc::downgrade(&handle) as _);
        handle
    }

    /// Whether a read may have to wait for more than its own next piece.
    pub fn may_wait(&self) -> bool {
        !self.has_turn.load(Relaxed) || self.view.job.unique
    }

    /// Calls `take` with the `length` bytes at `offset`, or as many as there are, in parts.
    pub fn read(&self, offset: u64, length: usize, take: impl FnOnce(&[&[u8]])) -> Result<()> {
        if offset >= self.view.summary.size {
            take(&[]);
            return Ok(());
        }
        let mut turn = self.turn.lock();
        let turn = turn.get_or_insert_with(|| {
            let reader = self.view.reader();
            self.has_turn.store(true, Relaxed);
            ActiveReader { reader, began: Instant::now(), used: Instant::now() }
        });
        let read = turn.reader.read(offset, length, take);
        turn.used = Instant::now();
        read.inspect_err(|error| {
            if self.view.failure.lock().replace(error.clone()).is_none() {
                log_failure(&self.view.path, error);
            }
        })
    }

    /// The memory that it holds.
    pub fn memory(&self) -> usize {
        self.turn.try_lock().and_then(|turn| Some(turn.as_ref()?.reader.memory())).unwrap_or(0)
    }

    /// Gives its memory up if its reader seems to have gone.
    pub fn tend(&self) {
        self.end_turn_if(|turn| turn.used.elapsed() > ABANDONED);
    }

    fn end_turn_if(&self, due: impl Fn(&ActiveReader) -> bool) -> bool {
        let ended = self.turn.try_lock_for(IDLE / 4).and_then(|mut turn| {
            turn.take_if(|turn| due(turn)).inspect(|_| self.has_turn.store(false, Relaxed))
        });
        ended.is_some()
    }
}

impl LeaseHolder for ViewHandle {
    fn yield_memory(self: Arc<Self>) {
        let due = |turn: &ActiveReader| turn.used.elapsed() > IDLE || turn.began.elapsed() > TURN;
        if self.has_turn.load(Relaxed) && self.end_turn_if(due) {
            self.view.displaced.fetch_add(1, Relaxed);
        }
    }
}

impl Drop for ViewHandle {
    fn drop(&mut self) {
        self.view.job.engine.budget.leases.unregister(LeaseKind::Reading, self);
    }
}
