//! An open store, as the filesystem uses it: the tree, the files and the stripes.
//!
//! The tree stays in the catalog and is looked up there. A file is in memory only while it is used,
//! so a store's memory does not grow with the number of its files.

use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};

use super::backend::StoreBackend;
use super::cache::RunCache;
use super::cache_writer::CacheWriter;
use super::catalog::CatalogTransaction;
use super::directory;
use super::file::{FileState, StoredFile};
use super::file_registry::FileRegistry;
use super::node::{NodeId, NodeRow};
use super::recovery::recover;
use crate::error::Result;
use crate::sort::SortEngine;
use crate::stripe::{ReclaimHook, Stripe, StripeSet};
use crate::sys::storage::Storage;

/// An open store.
pub struct Store {
    /// Sorts the store's files.
    pub engine: Arc<SortEngine>,
    /// The directory of the catalog, as a canonical path.
    pub directory: PathBuf,
    /// Drops the caches that lie on the stripes. Called when all stripes are full.
    pub drop_caches: OnceLock<ReclaimHook>,
    files: FileRegistry,
    cache_writer: Arc<CacheWriter>,
    backend: Arc<StoreBackend>,
}

impl Store {
    /// Opens the store in `directory`, making it if need be, and recovers from any crash.
    pub fn open(
        engine: Arc<SortEngine>,
        storage: Arc<dyn Storage>,
        directory: &Path,
    ) -> Result<Arc<Self>> {
        let lock = directory::create_and_lock(directory)?;
        let backend = StoreBackend::open(engine.clone(), storage, directory, lock)?;
        recover(&backend)?;
        for stripe in backend.stripes.all() {
            stripe.trim_free_space();
        }
        backend.catalog.restore_reserves();
        backend.catalog.add_name_index();
        if let Err(error) = upgrade_format(&backend) {
            log::warn!("caches will not outlast this mount, as the store is not upgraded: {error}");
        }
        Ok(Arc::new(Self {
            engine,
            directory: backend.directory.clone(),
            drop_caches: OnceLock::new(),
            files: FileRegistry::new(backend.clone()),
            cache_writer: CacheWriter::new(backend.clone()),
            backend,
        }))
    }

    /// The runs that outlast a mount, but can be made again.
    pub fn caches(&self) -> &Arc<RunCache> {
        &self.backend.caches
    }

    /// The name of the machine's current boot, if the system tells it.
    pub fn boot_id(&self) -> Option<String> {
        self.backend.boot_id()
    }

    /// Every stripe that the store has had.
    pub fn stripes(&self) -> Vec<Arc<Stripe>> {
        self.backend.stripes.all()
    }

    /// The stripe in `directory`, a canonical path. A new one is added to the catalog.
    pub fn stripe(&self, directory: &Path) -> Result<Arc<Stripe>> {
        self.backend.stripes.find_or_add(directory, &self.backend.catalog)
    }

    /// A set of `stripes` with their weights, which frees what it can before it calls them full.
    pub fn stripe_set(self: &Arc<Self>, stripes: Vec<(Arc<Stripe>, f64)>) -> StripeSet {
        let store = Arc::downgrade(self);
        let members: Vec<_> = stripes.iter().map(|(stripe, _)| stripe.id).collect();
        let mut set = StripeSet::new(stripes);
        set.reclaim = Some(Arc::new(move || {
            let Some(store) = store.upgrade() else { return };
            log::debug!("the stripes are full: dropping caches and freeing dead space");
            if let Some(drop_caches) = store.drop_caches.get() {
                drop_caches();
            }
            store.caches().withdraw_offers();
            if let Err(error) = store.caches().evict(usize::MAX, |id| members.contains(&id)) {
                log::warn!("no cache can be dropped: {error}");
            }
            store.free_dead_space();
        }));
        set
    }

    /// The node `id`, if it exists.
    pub fn node(&self, id: NodeId) -> Result<Option<NodeRow>> {
        self.backend.catalog.node(id)
    }

    /// The entry `name` of the directory `parent`, if there is one.
    pub fn child(&self, parent: NodeId, name: &OsStr) -> Result<Option<NodeRow>> {
        self.backend.catalog.child(parent, name)
    }

    /// Up to `limit` entries of `parent` whose names come after `after`, in byte order.
    pub fn children(&self, parent: NodeId, after: &OsStr, limit: usize) -> Result<Vec<NodeRow>> {
        self.backend.catalog.children(parent, after, limit)
    }

    /// The number of nodes. Scans the catalog.
    pub fn node_count(&self) -> Result<usize> {
        self.backend.catalog.node_count()
    }

    /// The greatest node number in the catalog. No number may be used twice while a store is open.
    pub fn last_node_id(&self) -> Result<NodeId> {
        self.backend.catalog.last_node_id()
    }

    /// The file of the node `id`. Fails with `ESTALE` if it was deleted and no one holds it.
    pub fn file(&self, id: NodeId) -> Result<Arc<StoredFile>> {
        self.files.get_or_load(id)
    }

    /// The state of the file `id`, without bringing the file into memory.
    pub fn file_state(&self, id: NodeId) -> Result<FileState> {
        self.files.state_of(id)
    }

    /// Makes the edits of `work` to the tree, all or none. `work` may be called more than once.
    pub fn commit(&self, work: impl Fn(&CatalogTransaction) -> rusqlite::Result<()>) -> Result<()> {
        self.backend.catalog.commit(work)
    }

    /// Commits `work`, which removes the node of `file`. The blocks go with the file's last user.
    pub fn delete_file(
        &self,
        file: &Arc<StoredFile>,
        work: impl Fn(&CatalogTransaction) -> rusqlite::Result<()>,
    ) -> Result<()> {
        self.files.delete(file, work)
    }

    /// Makes the tree durable as it is.
    pub fn sync(&self) -> Result<()> {
        self.backend.catalog.sync()
    }

    /// Frees the space of the blocks that nothing needs any more.
    pub fn free_dead_space(&self) {
        self.backend.free_dead_space();
    }

    /// Does the work that time calls for. To be called a few times a second.
    pub fn maintain(&self) {
        self.files.maintain();
        self.cache_writer.maintain();
        self.free_dead_space();
    }

    /// Stores all pending writes, and makes them durable.
    pub fn close(&self) -> Result<()> {
        let files_synced = self.files.sync_all();
        self.cache_writer.close();
        self.free_dead_space();
        self.sync()?;
        for stripe in self.stripes().iter().filter(|stripe| stripe.counts().stored == 0) {
            stripe.trim_free_space();
        }
        files_synced
    }
}

/// Takes a store of format 1 to format 2, which only adds tables. The number is raised first, since
/// a release that does not know the tables would free the blocks that they name.
fn upgrade_format(backend: &StoreBackend) -> Result<()> {
    if backend.catalog.has_cache_tables()? {
        return Ok(());
    }
    log::debug!("adding the tables of caches to the catalog");
    directory::raise_format(&backend.directory)?;
    backend.catalog.add_cache_tables()
}
