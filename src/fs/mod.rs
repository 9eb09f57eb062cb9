//! The filesystem as a plain type: the tree, its views and its handles, with no FUSE in it.

mod access;
mod browse;
mod build;
mod edit;
mod handles;
mod inode;
mod link;
mod manifests;
mod names;
mod recipe;
mod status;
#[cfg(test)]
mod tests;
mod tree;
mod view;
mod views;

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::thread::JoinHandle;
use std::time::{Duration, SystemTime};

pub use access::Caller;
pub use edit::AttributeChanges;
pub use handles::{AccessMode, HandleId};
pub use inode::{FileKind, FileStat, Inode};
pub use link::resolve_outside_mount;
use parking_lot::{Mutex, RwLock};

use self::tree::NodeTree;
use crate::error::{Result, SortfsError, contain};
use crate::manifest::{Manifest, SortSpec};
use crate::store::{NodeAttributes, NodeId, NodeKind, NodeRow, Store};
use crate::sys::workers::{WorkerPool, spawn};

/// The length of the longest name.
pub const LONGEST_NAME: usize = 255;

/// How often the upkeep runs. It is also how long an editor has to put a manifest back before the
/// views are sorted without it.
const UPKEEP: Duration = Duration::from_millis(50);

/// How long free buffers are kept for the next sort.
const KEEP_BUFFERS: Duration = Duration::from_secs(60);

/// How many views are built at once for no reader in particular.
const BUILDERS: usize = 2;

/// The settings of a mount.
#[derive(Clone, Debug, Default)]
pub struct FilesystemConfig {
    /// Where it is mounted, as a canonical path. The daemon never looks there.
    pub mountpoint: PathBuf,
    /// The defaults for all views.
    pub manifest: Manifest,
    /// The stripes, unless a manifest names others.
    pub stripes: Vec<PathBuf>,
    /// The mounting user.
    pub uid: u32,
    /// That user's group.
    pub gid: u32,
    /// Whether other users get in.
    pub shared: bool,
    /// Whether the kernel keeps the times of writes, as it does with its write-back cache. It then
    /// takes no correction, so a time that the daemon moved on would only show after a remount.
    pub kernel_keeps_times: bool,
    /// Whether the process is there for it alone, so that all its memory counts.
    pub owns_process: bool,
    /// The log file.
    pub log: Option<PathBuf>,
}

/// A store as a tree of inputs, views and status files.
pub struct Filesystem {
    store: Arc<Store>,
    config: FilesystemConfig,
    tree: RwLock<NodeTree>,
    manifests: Mutex<HashMap<NodeId, manifests::ParsedManifest>>,
    views: views::ViewCache,
    sorted_inputs: build::SharedSorts,
    versions: Mutex<inode::DerivedInodes>,
    handles: handles::HandleTable,
    builders: WorkerPool,
    /// Every build holds this shared, so that closing can wait for them all.
    builds_running: RwLock<()>,
    upkeep: Mutex<Option<JoinHandle<()>>>,
    closing: AtomicBool,
    /// A mistake that only an errno could be returned for.
    refusal: Mutex<Option<&'static str>>,
}

impl Filesystem {
    /// The filesystem of `store`. It runs until [`Self::close`].
    pub fn open_store(store: Arc<Store>, config: FilesystemConfig) -> Result<Arc<Self>> {
        let mut rows = store.nodes()?;
        if rows.is_empty() {
            let (uid, gid, time) = (config.uid, config.gid, now());
            let attributes = NodeAttributes {
                mode: 0o755,
                uid,
                gid,
                accessed: time,
                modified: time,
                changed: time,
            };
            let (id, name) = (NodeId::ROOT, Default::default());
            rows.push(NodeRow { id, parent: id, name, attributes, kind: NodeKind::Directory });
            store.commit(|edit| edit.add_node(&rows[0]))?;
        }
        let this = Arc::new(Self {
            tree: NodeTree::new(&store, rows)?.into(),
            store,
            config,
            manifests: Mutex::default(),
            views: views::ViewCache::default(),
            sorted_inputs: build::SharedSorts::default(),
            versions: Mutex::default(),
            handles: handles::HandleTable::default(),
            builders: WorkerPool::new("sortfs-build", BUILDERS),
            builds_running: RwLock::default(),
            upkeep: Mutex::default(),
            closing: AtomicBool::new(false),
            refusal: Mutex::default(),
        });
        // The mount's own stripes are checked now, while there is someone to tell.
        this.placement(None, Arc::default())?;
        this.placement(SortSpec::resolve(&[&this.config.manifest]).ok().as_ref(), Arc::default())?;
        let (weak, for_caches) = (Arc::downgrade(&this), Arc::downgrade(&this));
        this.store.drop_caches.get_or_init(|| {
            Arc::new(move || for_caches.upgrade().iter().for_each(|this| this.views.retire_all()))
        });
        *this.upkeep.lock() = Some(spawn("sortfs-upkeep", move || Self::keep_up(&weak)));
        Ok(this)
    }

    fn keep_up(this: &Weak<Self>) {
        while let Some(this) = this.upgrade().filter(|this| !this.is_closing()) {
            let kept = contain(|| {
                this.refresh_views();
                this.versions.lock().expire();
                this.handles.views().iter().for_each(|handle| handle.tend());
                this.store.maintain();
                this.store.engine.budget.pool.trim(KEEP_BUFFERS);
                if this.config.owns_process {
                    this.store.engine.budget.pool.shrink_to_resident_memory();
                }
                Ok(())
            });
            kept.unwrap_or_else(|error| log::error!("{error}"));
            drop(this);
            std::thread::park_timeout(UPKEEP);
        }
    }

    /// The memory budget.
    pub fn budget(&self) -> usize {
        self.store.engine.budget.bytes()
    }

    fn is_closing(&self) -> bool {
        self.closing.load(Relaxed)
    }

    /// Stops all work, and makes all that has arrived durable. A file that is still open for
    /// writing stays incomplete.
    pub fn close(&self) -> Result<()> {
        self.closing.store(true, Relaxed);
        if let Some(upkeep) = self.upkeep.lock().take() {
            upkeep.thread().unpark();
            let _ = upkeep.join();
        }
        self.views.clear();
        drop(self.builds_running.write());
        self.views.clear();
        self.handles.clear();
        *self.versions.lock() = inode::DerivedInodes::default();
        self.store.close()
    }
}

/// Logs why the file or view at `path` failed. A fault of a disk does not name it by itself.
fn log_failure(path: &Path, error: &SortfsError) {
    match error {
        SortfsError::Data { .. } => log::error!("{error}"),
        _ => log::error!("{}: {error}", path.display()),
    }
}

/// The time in nanoseconds since 1970.
fn now() -> i64 {
    SystemTime::UNIX_EPOCH.elapsed().map_or(0, |time| time.as_nanos() as i64)
}
