//! What all files of a store share: the catalog, the stripes and the numbering of segments.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::fs::File;
use std::hash::{BuildHasher, RandomState};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};

use super::cache::RunCache;
use super::cache_table::CacheTable;
use super::catalog::Catalog;
use super::description;
use super::node::{FileRow, NodeId};
use super::segment::{SegmentId, StoredSegment};
use super::span::{Span, SpanMap};
use super::stripe_registry::StripeRegistry;
use crate::error::{Result, SortfsError, WithPath};
use crate::sort::SortEngine;
use crate::stripe::Stripe;
use crate::sys::storage::Storage;

/// The setting that tells this store's block files from those of others in the same directory.
const ID_SETTING: &str = "id";

/// The setting that names the boot in which all unsynced blocks were last known to be there.
const BOOT_SETTING: &str = "boot";

/// The catalog and the stripes of a locked store.
pub struct StoreBackend {
    /// Sorts the store's files, and holds the memory budget.
    pub engine: Arc<SortEngine>,
    /// The directory of the catalog, as a canonical path.
    pub directory: PathBuf,
    /// The catalog. Declared, and so closed, before the stripes, which hold the store's lock.
    pub catalog: Arc<Catalog>,
    /// The runs that can be made again.
    pub caches: Arc<RunCache>,
    /// The stripes.
    pub stripes: Arc<StripeRegistry>,
    storage: Arc<dyn Storage>,
    last_segment: AtomicI64,
}

impl StoreBackend {
    /// Opens the catalog and the stripes of the store in `directory`, which `lock` holds.
    pub fn open(
        engine: Arc<SortEngine>,
        storage: Arc<dyn Storage>,
        directory: &Path,
        lock: File,
    ) -> Result<Arc<Self>> {
        let directory = directory.canonicalize().at(directory)?;
        let catalog = Arc::new(Catalog::open(storage.clone(), &directory)?);
        let store_id = match catalog.setting(ID_SETTING)? {
            Some(id) => id,
            None => {
                log::debug!("making a new store in {}", directory.display());
                let id = format!("{:016x}", RandomState::new().hash_one(&directory));
                catalog.commit(|transaction| transaction.set_setting(ID_SETTING, &id))?;
                id
            }
        };
        // The last process may have committed a deletion without syncing it, and this process is
        // about to reuse that space.
        catalog.sync_to_free_space()?;
        storage.sync_directory(&directory).at(&directory)?;
        let last_segment = AtomicI64::new(catalog.last_segment_id()?.0);
        // Cloned so that a failure below closes the catalog before it lets go of the lock.
        let lock = lock.try_clone().at(&directory)?;
        let stripes = StripeRegistry::load(&catalog, storage.clone(), &directory, &store_id, lock)?;
        let stripes = Arc::new(stripes);
        let caches = Arc::new(RunCache::new(CacheTable::open(catalog.clone(), stripes.clone())?));
        Ok(Arc::new(Self { engine, directory, catalog, caches, stripes, storage, last_segment }))
    }

    /// A number greater than that of every segment so far.
    pub fn next_segment_id(&self) -> SegmentId {
        SegmentId(self.last_segment.fetch_add(1, Relaxed) + 1)
    }

    /// Reads the spans of the file `node`, and checks them against the digest in its `row`.
    pub fn load_spans(&self, node: NodeId, row: FileRow) -> Result<SpanMap> {
        // Spans of one segment must share one value, since that value owns the blocks.
        let mut segments = HashMap::new();
        let mut spans = Vec::new();
        for span in self.catalog.spans(node)? {
            let segment = match segments.entry(span.segment) {
                Entry::Occupied(known) => known.into_mut(),
                Entry::Vacant(new) => new.insert(Arc::new(self.load_segment(span.segment)?)),
            };
            spans.push(Span { range: span.range, segment: segment.clone(), skip: span.skip });
        }
        let spans = SpanMap::new(spans);
        if spans.digest(row.size) != row.digest {
            let message = format!("the catalog's spans of file {} are damaged", node.0);
            return Err(SortfsError::Damaged(message));
        }
        Ok(spans)
    }

    /// Reads the description of a segment.
    pub fn load_segment(&self, id: SegmentId) -> Result<StoredSegment> {
        let bytes = self.catalog.description(id)?.unwrap_or_default();
        description::decode(id, &bytes, &|stripe| self.stripes.get(stripe)).ok_or_else(|| {
            let message = format!("the catalog's description of segment {} is damaged", id.0);
            SortfsError::Damaged(message)
        })
    }

    /// Syncs `stripe`. After a failure the stripe may have lost writes, as in a power cut, so the
    /// next mount is made to look for them.
    pub fn sync_stripe(&self, stripe: &Stripe) -> Result<()> {
        stripe.sync().inspect_err(|_| drop(self.set_boot("")))
    }

    /// The name of the machine's current boot, if the system tells it.
    pub fn boot_id(&self) -> Option<String> {
        self.storage.boot_id()
    }

    /// Whether blocks that were written but not synced may be gone.
    pub fn may_have_lost_writes(&self) -> Result<bool> {
        let boot = self.storage.boot_id();
        Ok(boot.is_none() || boot != self.catalog.setting(BOOT_SETTING)?)
    }

    /// Records that no unsynced block is missing, which holds until the machine restarts.
    pub fn record_no_lost_writes(&self) -> Result<()> {
        self.set_boot(&self.storage.boot_id().unwrap_or_default())
    }

    fn set_boot(&self, boot: &str) -> Result<()> {
        self.catalog.commit(|transaction| transaction.set_setting(BOOT_SETTING, boot))
    }

    /// Frees the space of the blocks that nothing needs any more.
    pub fn free_dead_space(&self) {
        self.caches.sweep();
        self.stripes.free_dead_space(&self.catalog);
    }
}
