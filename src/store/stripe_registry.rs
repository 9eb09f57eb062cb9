//! The stripes of a store: finding them, adding one, and freeing their dead space.
//!
//! Free space is never stored. Opening a store reads the description of every segment and cached run, and takes what
//! none of them names to be free. That costs a scan of the catalog, and needs no clean-up after a
//! crash.

use std::collections::{BTreeMap, HashMap};
use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;

use super::catalog::{Catalog, StripeRow};
use super::description;
use crate::error::{Result, SortfsError};
use crate::stripe::{Stripe, StripeId, StripeOwner};
use crate::sys::storage::{PAGE, Storage};

/// The stripe in the store's own directory. It has no row, so that a store can be moved.
const HOME_STRIPE: StripeId = StripeId(0);

/// Ranges of one stripe that no segment needs any more.
struct DeadRanges {
    stripe: Arc<Stripe>,
    ranges: Vec<Range<u64>>,
}

/// Every stripe that a store has had.
pub struct StripeRegistry {
    storage: Arc<dyn Storage>,
    store_directory: PathBuf,
    /// The name of the store's file on each stripe, which no other store uses.
    blocks_file: String,
    stripes: Mutex<BTreeMap<StripeId, Arc<Stripe>>>,
    /// Dead ranges that wait for a sync of the catalog.
    dead: Mutex<Vec<DeadRanges>>,
    store_lock: Arc<File>,
}

impl StripeRegistry {
    /// The stripes that `catalog` lists, each with the space that its segments take there.
    pub fn load(
        catalog: &Catalog,
        storage: Arc<dyn Storage>,
        store_directory: &Path,
        store_id: &str,
        store_lock: File,
    ) -> Result<Self> {
        let registry = Self {
            storage,
            store_directory: store_directory.into(),
            blocks_file: format!("sortfs-{store_id}.blocks"),
            stripes: Mutex::default(),
            dead: Mutex::default(),
            store_lock: store_lock.into(),
        };
        let mut rows = catalog.stripes()?;
        rows.push(StripeRow { id: HOME_STRIPE, directory: store_directory.into() });
        let mut used = registry.find_used_ranges(catalog, &rows)?;
        for StripeRow { id, directory } in rows {
            let stripe = registry.new_stripe(id, &directory, used.remove(&id).unwrap_or_default());
            registry.stripes.lock().insert(id, stripe);
        }
        Ok(registry)
    }

    /// The ranges of each stripe that must not be reused.
    fn find_used_ranges(
        &self,
        catalog: &Catalog,
        rows: &[StripeRow],
    ) -> Result<HashMap<StripeId, Vec<Range<u64>>>> {
        // Decoding needs stripes, and the real ones need the result, so empty ones stand in.
        let stand_in = |row: &StripeRow| (row.id, self.new_stripe(row.id, &row.directory, vec![]));
        let stand_ins: HashMap<_, _> = rows.iter().map(stand_in).collect();
        let mut used = HashMap::<_, Vec<_>>::new();
        let mut damaged_count = 0;
        catalog.each_description(|id, bytes| {
            let Some(segment) = description::decode(id, bytes, &|id| stand_ins.get(&id).cloned())
            else {
                damaged_count += 1;
                return;
            };
            for extent in segment.blobs().flat_map(|blob| &blob.extents) {
                used.entry(extent.stripe.id).or_default().push(extent.range.clone());
            }
        })?;
        // A cached run whose description is damaged is never read, so its space may be reused.
        catalog.each_cached_run(|bytes| {
            let run = description::decode_cached_run(bytes, &|id| stand_ins.get(&id).cloned());
            for extent in run.iter().filter_map(|run| run.blob()).flat_map(|blob| &blob.extents) {
                used.entry(extent.stripe.id).or_default().push(extent.range.clone());
            }
        })?;
        if damaged_count == 0 {
            return Ok(used);
        }
        // A damaged description may own any range, so all of each file counts as used.
        log::warn!("{damaged_count} segment descriptions are damaged, so no old space is reused");
        for row in rows {
            let Ok(file) = row.directory.join(&self.blocks_file).metadata() else { continue };
            let ranges = used.entry(row.id).or_default();
            let end = ranges.drain(..).map(|range| range.end).fold(file.len(), u64::max);
            ranges.push(0..end.next_multiple_of(PAGE as u64));
        }
        Ok(used)
    }

    fn new_stripe(&self, id: StripeId, directory: &Path, used: Vec<Range<u64>>) -> Arc<Stripe> {
        // The directory may not exist yet. It will be on the device of its nearest ancestor.
        let device = |path: &Path| Some(path.ancestors().find_map(|up| up.metadata().ok())?.dev());
        let owner = StripeOwner {
            file_name: self.blocks_file.clone(),
            shares_disk_with_catalog: device(directory) == device(&self.store_directory),
            _store_lock: self.store_lock.clone(),
        };
        Arc::new(Stripe::persistent(self.storage.clone(), id, directory, owner, used))
    }

    /// Every stripe, by number.
    pub fn all(&self) -> Vec<Arc<Stripe>> {
        self.stripes.lock().values().cloned().collect()
    }

    /// The stripe `id`, if there is one.
    pub fn get(&self, id: StripeId) -> Option<Arc<Stripe>> {
        self.stripes.lock().get(&id).cloned()
    }

    /// The stripe in `directory`, a canonical path. A new one is added to `catalog`.
    pub fn find_or_add(&self, directory: &Path, catalog: &Catalog) -> Result<Arc<Stripe>> {
        let mut stripes = self.stripes.lock();
        let by_path = stripes.values().find(|stripe| stripe.directory() == directory);
        let by_inode = || stripes.values().find(|stripe| same_inode(stripe.directory(), directory));
        if let Some(known) = by_path.or_else(by_inode) {
            return Ok(known.clone());
        }
        // Such blocks belong to a stripe that was moved here, and a new one would overwrite them.
        if directory.join(&self.blocks_file).metadata().is_ok_and(|file| file.len() > 0) {
            return Err(SortfsError::Invalid(format!(
                "the stripe {} is known to the store under another path; name it by that one",
                directory.display()
            )));
        }
        let id = StripeId(stripes.len() as u32);
        let stripe = self.new_stripe(id, directory, Vec::new());
        stripe.ensure_open().map_err(|error| {
            let message = format!("cannot use the stripe {error}; name a writable directory");
            SortfsError::Invalid(message)
        })?;
        catalog.commit(|transaction| transaction.add_stripe(id, directory))?;
        // A power cut must not leave blocks in a directory that the catalog does not know.
        catalog.sync()?;
        log::debug!("added {} as stripe {}", directory.display(), id.0);
        stripes.insert(id, stripe.clone());
        Ok(stripe)
    }

    /// Steps 3 and 4 of [freeing space](super#freeing-space).
    pub fn free_dead_space(&self, catalog: &Catalog) {
        let mut dead = self.dead.lock();
        for stripe in self.all() {
            let ranges = stripe.take_dead();
            if !ranges.is_empty() {
                dead.push(DeadRanges { stripe, ranges });
            }
        }
        if dead.is_empty() {
            return;
        }
        if let Err(error) = catalog.sync_to_free_space() {
            log::warn!("space cannot be freed: {error}");
            return;
        }
        for DeadRanges { stripe, ranges } in dead.drain(..) {
            stripe.release(ranges);
        }
        catalog.restore_reserves();
    }
}

/// Whether two paths lead to one existing file.
fn same_inode(one: &Path, other: &Path) -> bool {
    match (one.metadata(), other.metadata()) {
        (Ok(one), Ok(other)) => one.dev() == other.dev() && one.ino() == other.ino(),
        _ => false,
    }
}
