//! Keeps live files in few, long runs while they are appended to, on a thread of its own.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;

use super::resolver::NameResolver;
use super::view_cache::ViewCache;
use crate::error::{Result, contain};
use crate::sort::{SortEngine, SortJob, SortProgress};
use crate::store::{ArrivalSort, NodeId, StoredFile};
use crate::sys::workers::WorkerPool;

/// Sorts the new bytes of live files, and merges their short runs.
pub struct RunMerger {
    engine: Arc<SortEngine>,
    resolver: Arc<NameResolver>,
    views: Arc<ViewCache>,
    waiting: Mutex<HashMap<NodeId, Arc<StoredFile>>>,
    /// Held while a file is worked on.
    working: Mutex<()>,
    /// Cancelled at the unmount.
    progress: Arc<SortProgress>,
    thread: WorkerPool,
}

impl RunMerger {
    /// A merger that has `views` let go of the runs that it has merged.
    pub fn new(
        engine: Arc<SortEngine>,
        resolver: Arc<NameResolver>,
        views: Arc<ViewCache>,
    ) -> Self {
        Self {
            engine,
            resolver,
            views,
            waiting: Mutex::default(),
            working: Mutex::default(),
            progress: Arc::default(),
            thread: WorkerPool::new("sortfs-live", 1),
        }
    }

    /// Has the live `file` looked at, if it has grown by enough for a run since the last time.
    pub fn request(self: &Arc<Self>, file: &Arc<StoredFile>) {
        let id = file.id;
        if !file.is_due_for_merging() || self.waiting.lock().insert(id, file.clone()).is_some() {
            return;
        }
        // Held weakly, so that the queue keeps no closed store open.
        let merger = Arc::downgrade(self);
        self.thread.run(move || merger.upgrade().iter().for_each(|merger| merger.work_on(id)));
    }

    fn work_on(&self, id: NodeId) {
        let _working = self.working.lock();
        let Some(file) = self.waiting.lock().remove(&id) else { return };
        // Whatever is wrong with the file, its view will tell.
        if let Err(error) = contain(|| self.merge(&file)) {
            log::debug!("the runs of file {} stay as they are: {error}", id.0);
        }
    }

    fn merge(&self, file: &Arc<StoredFile>) -> Result<()> {
        self.progress.check_cancelled()?;
        let policy = self.resolver.write_policy(file)?;
        let sort = policy.sort.filter(|_| policy.is_live);
        let Some(ArrivalSort { spec, name }) = sort else { return Ok(()) };
        let job = SortJob {
            engine: self.engine.clone(),
            stripes: policy.stripes,
            aggregation: None,
            limit: None,
            progress: self.progress.clone(),
        };
        if file.merge_short_runs(&job, &spec, &name)? {
            self.views.drop_views_of(file.id);
        }
        Ok(())
    }

    /// Stops the work, and waits for that.
    pub fn close(&self) {
        self.progress.cancelled.store(true, Relaxed);
        self.waiting.lock().clear();
        drop(self.working.lock());
    }
}
