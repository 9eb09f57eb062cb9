//! The files that are in memory: at most one value for each node, and only while it is needed.
//!
//! Two values for one node would each own the same blocks, and a deletion through one would free
//! what the other still reads. So every file is loaded here, and leaves memory only when no one
//! else holds the file, its segments or its runs. It must be synced first, since nothing would
//! remember to sync it later.

use std::collections::HashMap;
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;

use super::backend::StoreBackend;
use super::catalog::CatalogTransaction;
use super::file::{FileState, StoredFile};
use super::node::{FileRow, NodeId, NodeKind};
use super::version::VersionClock;
use crate::error::{Result, SortfsError};

/// How long a file that nothing uses stays in memory.
const EVICT_AFTER: Duration = Duration::from_secs(2);

/// When this many files have been loaded since the last eviction, maintenance evicts all that it
/// can without waiting for them to age. They share one sync of the stripes.
const EVICTION_BATCH: usize = 1024;

/// At this many, maintenance is falling behind, and whoever loads a file has to evict first.
const MAX_UNEVICTED: usize = 3 * EVICTION_BATCH;

/// Loads files on demand, and evicts the idle ones.
pub struct FileRegistry {
    backend: Arc<StoreBackend>,
    clock: Arc<VersionClock>,
    files: Mutex<LoadedFiles>,
    eviction_lock: Mutex<()>,
}

#[derive(Default)]
struct LoadedFiles {
    named: HashMap<NodeId, Arc<StoredFile>>,
    /// Deleted files. Their blocks must go as soon as their last handle does.
    deleted: HashMap<NodeId, Weak<StoredFile>>,
    /// How many named files the last eviction had to leave.
    survivors: usize,
}

impl LoadedFiles {
    fn get(&self, id: NodeId) -> Option<Arc<StoredFile>> {
        self.named.get(&id).cloned().or_else(|| self.deleted.get(&id)?.upgrade())
    }

    fn loaded_since_eviction(&self) -> usize {
        self.named.len().saturating_sub(self.survivors)
    }
}

impl FileRegistry {
    /// A registry with no file in memory.
    pub fn new(backend: Arc<StoreBackend>) -> Self {
        Self {
            backend,
            clock: Arc::default(),
            files: Mutex::default(),
            eviction_lock: Mutex::default(),
        }
    }

    /// The file of the node `id`.
    pub fn get_or_load(&self, id: NodeId) -> Result<Arc<StoredFile>> {
        self.evict_if_over(MAX_UNEVICTED);
        // The row is read under the lock, or the file could be changed and evicted in between.
        let mut files = self.files.lock();
        if let Some(file) = files.get(id) {
            return Ok(file);
        }
        let file = StoredFile::new(&self.backend, &self.clock, id, self.read_row(id)?);
        files.named.insert(id, file.clone());
        Ok(file)
    }

    /// The state of the file `id`, as it would be if the file were loaded.
    pub fn state_of(&self, id: NodeId) -> Result<FileState> {
        let files = self.files.lock();
        match files.get(id) {
            Some(file) => Ok(file.state()),
            None => Ok(FileState::of_row(self.read_row(id)?, self.clock.version_of_evicted(id))),
        }
    }

    fn read_row(&self, id: NodeId) -> Result<FileRow> {
        match self.backend.catalog.node(id)?.map(|node| node.kind) {
            Some(NodeKind::File(row)) => Ok(row),
            Some(NodeKind::Directory) => Err(SortfsError::Refused(libc::EISDIR)),
            Some(NodeKind::Link(_)) => Err(SortfsError::Refused(libc::EINVAL)),
            None => Err(SortfsError::Refused(libc::ESTALE)),
        }
    }

    /// Commits `work`, which removes the node of `file`.
    pub fn delete(
        &self,
        file: &Arc<StoredFile>,
        work: impl Fn(&CatalogTransaction) -> rusqlite::Result<()>,
    ) -> Result<()> {
        file.delete(work)?;
        let mut files = self.files.lock();
        files.named.remove(&file.id);
        files.deleted.insert(file.id, Arc::downgrade(file));
        Ok(())
    }

    /// Stores what stalled writers hold, syncs old writes, and evicts idle files.
    pub fn maintain(&self) {
        let mut files = self.all();
        for file in &files {
            file.store_stalled_writes();
            file.unload_if_idle_for(EVICT_AFTER);
        }
        files.retain(|file| file.take_due_sync());
        sync_in_background(files);
        self.remove_idle_for(EVICT_AFTER);
        self.evict_if_over(EVICTION_BATCH);
    }

    /// Stores all pending writes, and syncs their blocks. The catalog is left to the caller.
    pub fn sync_all(&self) -> Result<()> {
        let mut files = self.all();
        for file in &files {
            file.store_pending_writes();
        }
        files.retain(|file| file.has_loaded_spans());
        StoredFile::sync_committed_blocks(&files)
    }

    fn all(&self) -> Vec<Arc<StoredFile>> {
        let mut files = self.files.lock();
        files.deleted.retain(|_, file| file.strong_count() > 0);
        let deleted = files.deleted.values().filter_map(Weak::upgrade);
        files.named.values().cloned().chain(deleted).collect()
    }

    /// Evicts every file that can go, if more than `limit` were loaded since the last time.
    fn evict_if_over(&self, limit: usize) {
        let is_over = || self.files.lock().loaded_since_eviction() > limit;
        if !is_over() {
            return;
        }
        let _one_at_a_time = self.eviction_lock.lock();
        if !is_over() {
            return;
        }
        let files = self.files.lock();
        let count_before = files.named.len();
        let mut unheld: Vec<_> = files.named.values().filter(|f| is_unheld(f)).cloned().collect();
        drop(files);
        unheld.retain(|file| file.has_unsynced_blocks());
        sync_in_background(unheld);
        let evicted = self.remove_idle_for(Duration::ZERO);
        self.files.lock().survivors = count_before.saturating_sub(evicted);
        log::debug!("evicted {evicted} of the {count_before} files in memory");
    }

    /// Removes the files that are synced and have been idle for `time`, and returns their number.
    fn remove_idle_for(&self, time: Duration) -> usize {
        let mut files = self.files.lock();
        let count_before = files.named.len();
        // While the map is locked, no one can come to hold a file that is unheld.
        files.named.retain(|&id, file| {
            let evict = is_unheld(file) && file.is_evictable_after(time);
            if evict {
                self.clock.record_eviction(id, file.state().version);
            }
            !evict
        });
        files.survivors = files.survivors.min(files.named.len());
        count_before - files.named.len()
    }
}

/// Whether only the registry holds `file`.
fn is_unheld(file: &Arc<StoredFile>) -> bool {
    Arc::strong_count(file) == 1
}

/// Syncs the blocks of `files` when no one waits to be told of a failure.
fn sync_in_background(files: Vec<Arc<StoredFile>>) {
    if let Err(error) = StoredFile::sync_committed_blocks(&files) {
        log::warn!("cannot sync: {error}");
    }
}
