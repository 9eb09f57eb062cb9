//! Inputs that last: their segments on the stripes, and the catalog that names them.
//!
//! Three rules keep every promise across a crash. Blocks are written before the catalog names
//! them. Blocks that replace durable ones are synced before it does. And space is reused only
//! after the catalog that gave it up is synced.

mod catalog;
mod committed;
mod description;
mod directory;
mod file;
mod node;
mod recovery;
mod resort;
mod segment;
mod span;
mod write_back;
mod write_stream;
mod writer;

use std::collections::hash_map::Entry;
use std::collections::{BTreeMap, HashMap};
use std::hash::{BuildHasher, RandomState};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock, Weak};

use catalog::Catalog;
pub use catalog::CatalogTransaction;
pub use file::{FileState, StoredFile};
pub use node::{FileCondition, FileRow, NodeAttributes, NodeId, NodeKind, NodeRow};
use parking_lot::Mutex;
pub use recovery::check;
pub use resort::RewritePolicy;
use segment::SegmentId;
use span::{Span, SpanEdit, SpanMap};
pub use writer::WritePolicy;

use crate::error::{Result, SortfsError, WithPath};
use crate::sort::SortEngine;
use crate::stripe::{ReclaimHook, Stripe, StripeId, StripeSet, checksum};
use crate::sys::storage::{PAGE, Storage};

/// The stripe in the store's own directory. It has no row, so a store can be moved.
const HOME_STRIPE: StripeId = StripeId(0);

/// Some ranges of one stripe.
type DeadRanges = (Arc<Stripe>, Vec<std::ops::Range<u64>>);

/// An open store.
pub struct Store {
    /// Sorts for it.
    pub engine: Arc<SortEngine>,
    /// Its directory.
    pub directory: PathBuf,
    /// Drops caches that lie on the stripes, when those are full.
    pub drop_caches: OnceLock<ReclaimHook>,
    catalog: Catalog,
    storage: Arc<dyn Storage>,
    /// The name of its file on each stripe, which no other store uses.
    blocks_file: String,
    stripes: Mutex<BTreeMap<StripeId, Arc<Stripe>>>,
    last_segment: AtomicI64,
    /// The inputs whose contents are in memory.
    active: Mutex<HashMap<NodeId, Weak<StoredFile>>>,
    /// Dead ranges that still wait for a sync of the catalog.
    dead: Mutex<Vec<DeadRanges>>,
    lock: Arc<std::fs::File>,
}

impl Store {
    /// Opens the store in `directory`, making it if need be, and recovers from any crash.
    pub fn open(
        engine: Arc<SortEngine>,
        storage: Arc<dyn Storage>,
        directory: &Path,
    ) -> Result<Arc<Self>> {
        let store = Self::load(engine, storage, directory, true)?;
        store.recover()?;
        store.stripes().iter().for_each(|stripe| stripe.trim_free_space());
        store.catalog.restore_ballast();
        Ok(store)
    }

    fn load(
        engine: Arc<SortEngine>,
        storage: Arc<dyn Storage>,
        directory: &Path,
        create: bool,
    ) -> Result<Arc<Self>> {
        let lock = directory::lock(directory, create)?;
        let directory = directory.canonicalize().at(directory)?;
        let catalog = Catalog::open(storage.clone(), &directory)?;
        let id = match catalog.setting("id")? {
            Some(id) => id,
            None => {
                let id = format!("{:016x}", RandomState::new().hash_one(&directory));
                catalog.commit(|edit| edit.set_setting("id", &id))?;
                id
            }
        };
        // The last process may have committed what it did not sync, and its free space is reused.
        catalog.sync()?;
        storage.sync_directory(&directory).at(&directory)?;
        let store = Self {
            engine,
            directory,
            drop_caches: OnceLock::new(),
            catalog,
            storage,
            blocks_file: format!("sortfs-{id}.blocks"),
            stripes: Mutex::default(),
            last_segment: AtomicI64::new(0),
            active: Mutex::default(),
            dead: Mutex::default(),
            lock: lock.into(),
        };
        store.find_space()?;
        Ok(store.into())
    }

    /// Sets up the stripes, with the space that the catalog's segments take in each.
    fn find_space(&self) -> Result<()> {
        let mut listed = self.catalog.stripes()?;
        listed.push((HOME_STRIPE, self.directory.clone()));
        let blank = |(id, directory): &(_, PathBuf)| (*id, self.new_stripe(*id, directory, vec![]));
        let blank: HashMap<_, _> = listed.iter().map(blank).collect();
        let (mut used, mut sound) = (HashMap::<_, Vec<_>>::new(), true);
        self.catalog.each_description(|id, bytes| {
            self.last_segment.fetch_max(id.0, Relaxed);
            let segment = description::decode(id, bytes, &|id| blank.get(&id).cloned());
            sound &= segment.is_some();
            for extent in segment.iter().flat_map(|it| it.blobs()).flat_map(|blob| &blob.extents) {
                used.entry(extent.stripe.id).or_default().push(extent.range.clone());
            }
        })?;
        // Numbers must not fall below a mark of what is synced, even if that segment is gone.
        for node in self.catalog.nodes()? {
            if let NodeKind::File(stored) = node.kind {
                self.last_segment.fetch_max(stored.synced.segment.0, Relaxed);
            }
        }
        self.stripes.lock().extend(listed.into_iter().map(|(id, directory)| {
            let mut used = used.remove(&id).unwrap_or_default();
            // What an undecodable segment owns is unknown, so no space is taken to be free.
            if !sound && let Ok(file) = directory.join(&self.blocks_file).metadata() {
                let end = used.iter().map(|range| range.end).fold(file.len(), u64::max);
                used = Vec::from_iter(Some(0..end.next_multiple_of(PAGE as u64)));
            }
            (id, self.new_stripe(id, &directory, used))
        }));
        Ok(())
    }

    fn new_stripe(
        &self,
        id: StripeId,
        directory: &Path,
        used: Vec<std::ops::Range<u64>>,
    ) -> Arc<Stripe> {
        let device = |path: &Path| Some(path.ancestors().find_map(|at| at.metadata().ok())?.dev());
        let beside_catalog = device(directory) == device(&self.directory);
        let stripe = Stripe::temporary(self.storage.clone(), id, directory);
        stripe
            .into_persistent(self.lock.clone(), self.blocks_file.clone(), used, beside_catalog)
            .into()
    }

    /// Every stripe that the store has had.
    pub fn stripes(&self) -> Vec<Arc<Stripe>> {
        self.stripes.lock().values().cloned().collect()
    }

    /// The stripe in `directory`, a canonical path.
    pub fn stripe(&self, directory: &Path) -> Result<Arc<Stripe>> {
        let mut stripes = self.stripes.lock();
        let identity = |path: &Path| path.metadata().ok().map(|it| (it.dev(), it.ino()));
        let named = stripes.values().find(|stripe| stripe.directory() == directory);
        if let Some(known) = named.or_else(|| {
            let wanted = identity(directory)?;
            stripes.values().find(|stripe| identity(stripe.directory()) == Some(wanted))
        }) {
            return Ok(known.clone());
        }
        // The blocks in this file belong to a stripe that was moved, and would be overwritten.
        if directory.join(&self.blocks_file).metadata().is_ok_and(|file| file.len() > 0) {
            return Err(SortfsError::Invalid(format!(
                "the stripe {} is known to the store under another path; name it by that one",
                directory.display()
            )));
        }
        let id = StripeId(stripes.len() as u32);
        let stripe = self.new_stripe(id, directory, Vec::new());
        stripe.ensure_open().map_err(|error| {
            SortfsError::Invalid(format!(
                "cannot use the stripe {error}; name a writable directory"
            ))
        })?;
        self.catalog.commit(|edit| edit.add_stripe(id, directory))?;
        // A power cut must not leave blocks in a directory that the catalog does not know.
        self.catalog.sync()?;
        Ok(stripes.entry(id).or_insert(stripe).clone())
    }

    /// A placement over `stripes`, which frees what it can before it calls them full.
    pub fn stripe_set(self: &Arc<Self>, stripes: Vec<(Arc<Stripe>, f64)>) -> StripeSet {
        let (mut placement, store) = (StripeSet::new(stripes), Arc::downgrade(self));
        placement.reclaim = Some(Arc::new(move || {
            if let Some(store) = store.upgrade() {
                store.drop_caches.get().into_iter().for_each(|drop_caches| drop_caches());
                store.free_dead_space();
            }
        }));
        placement
    }

    /// Every node.
    pub fn nodes(&self) -> Result<Vec<NodeRow>> {
        self.catalog.nodes()
    }

    /// Edits the tree.
    pub fn commit(&self, work: impl Fn(&CatalogTransaction) -> rusqlite::Result<()>) -> Result<()> {
        self.catalog.commit(work)
    }

    /// Makes the tree durable as it is.
    pub fn sync(&self) -> Result<()> {
        self.catalog.sync()
    }

    /// Frees the space of the blocks that nothing needs any more.
    pub fn free_dead_space(&self) {
        let mut dead = self.dead.lock();
        let fresh = self.stripes().into_iter().map(|stripe| (stripe.clone(), stripe.take_dead()));
        dead.extend(fresh.filter(|(_, ranges)| !ranges.is_empty()));
        if dead.is_empty() {
            return;
        }
        match self.catalog.sync() {
            Ok(()) => dead.drain(..).for_each(|(stripe, ranges)| stripe.release(ranges)),
            Err(error) => log::warn!("space cannot be freed: {error}"),
        }
        self.catalog.restore_ballast();
    }

    /// The upkeep that time calls for. To be called a few times a second.
    pub fn maintain(&self) {
        self.active_inputs().iter().for_each(StoredFile::tend);
        self.free_dead_space();
    }

    /// Stores all that is pending, and makes it durable.
    pub fn close(&self) -> Result<()> {
        let synced: Vec<_> = self.active_inputs().iter().map(|input| input.sync_blocks()).collect();
        self.free_dead_space();
        self.sync()?;
        for stripe in self.stripes().iter().filter(|stripe| stripe.counts()[2] == 0) {
            stripe.trim_free_space();
        }
        synced.into_iter().collect()
    }

    fn active_inputs(&self) -> Vec<Arc<StoredFile>> {
        let mut active = self.active.lock();
        active.retain(|_, input| input.strong_count() > 0);
        active.values().filter_map(Weak::upgrade).collect()
    }

    fn content(&self, node: NodeId, stored: FileRow) -> Result<SpanMap> {
        let mut segments = HashMap::new();
        let spans = self.catalog.spans(node)?.into_iter().map(|row| {
            let segment = match segments.entry(row.segment) {
                Entry::Occupied(known) => known.into_mut(),
                Entry::Vacant(new) => new.insert(Arc::new(self.segment(row.segment)?)),
            };
            Ok(Span { range: row.range, segment: segment.clone(), skip: row.skip })
        });
        let content = SpanMap::new(spans.collect::<Result<_>>()?);
        if content.digest_after(&SpanEdit::default(), stored.size) != stored.digest {
            return Err(SortfsError::Damaged(format!(
                "the catalog's spans of file {} are damaged",
                node.0
            )));
        }
        Ok(content)
    }

    fn segment(&self, id: SegmentId) -> Result<segment::StoredSegment> {
        let bytes = self.catalog.description(id)?.unwrap_or_default();
        description::decode(id, &bytes, &|id| self.stripes.lock().get(&id).cloned()).ok_or_else(
            || {
                SortfsError::Damaged(format!(
                    "the catalog's description of segment {} is damaged",
                    id.0
                ))
            },
        )
    }
}

/// A number that tells one choice of stripes and weights from another.
fn fingerprint(placement: &StripeSet) -> u32 {
    let each = placement.stripes.iter().map(|(stripe, weight)| {
        checksum(&[&stripe.id.0.to_le_bytes()[..], &weight.to_le_bytes()].concat())
    });
    each.fold(0, u32::wrapping_add)
}
