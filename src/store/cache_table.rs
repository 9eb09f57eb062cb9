//! The caches that the catalog names, and the ownership of their blocks.
//!
//! A blob frees its extents when it is dropped, unless the catalog names it. So each cached run
//! must be in memory at most once: this table remembers those that are, and hands the same value
//! to all who ask.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::sync::{Arc, Weak};
use std::time::SystemTime;

use super::cache_entry::{
    CacheContents, CacheId, CacheKey, CacheOffer, CacheRecord, CacheRow, CachedRunId, RunReference,
};
use super::catalog::Catalog;
use super::description::{self, CachedRunDescription};
use super::stripe_registry::StripeRegistry;
use crate::error::Result;
use crate::sort::{RunSource, SortedRun};
use crate::stripe::StripeId;

/// The setting that holds the number up to which cached runs are durable.
const SYNCED_SETTING: &str = "cached_runs_synced";

/// Orphans are removed so many to a commit, which then fits the reserves of a full disk.
const ORPHANS_PER_COMMIT: usize = 16;

/// The committed caches of a store.
pub struct CacheTable {
    /// Declared, and so closed, before the stripes, which hold the store's lock.
    catalog: Arc<Catalog>,
    stripes: Arc<StripeRegistry>,
    loaded: HashMap<CachedRunId, Weak<SortedRun>>,
    /// The last number that was given to a cache or to a run.
    last_number: i64,
    last_run: CachedRunId,
    synced: CachedRunId,
}

/// A run on its way into the catalog.
struct NewCachedRun<'a> {
    id: CachedRunId,
    run: &'a Arc<SortedRun>,
    description: Vec<u8>,
}

impl CacheTable {
    /// The caches in `catalog`.
    pub fn open(catalog: Arc<Catalog>, stripes: Arc<StripeRegistry>) -> Result<Self> {
        let synced = catalog.setting(SYNCED_SETTING)?.and_then(|text| text.parse().ok());
        let synced = CachedRunId(synced.unwrap_or(0));
        // A new run at or below the mark would pass for durable.
        let last_number = catalog.last_cache_number()?.max(synced.0);
        let last_run = catalog.cached_runs_after(synced)?.into_iter().fold(synced, Ord::max);
        Ok(Self { catalog, stripes, loaded: HashMap::new(), last_number, last_run, synced })
    }

    /// The catalog that holds the caches.
    pub fn catalog(&self) -> &Catalog {
        &self.catalog
    }

    /// The cache of `key`. Runs that are only indexes will read from `source`.
    pub fn load(
        &mut self,
        key: CacheKey,
        source: Option<&Arc<dyn RunSource>>,
    ) -> Result<Option<CacheContents>> {
        let Some(row) = self.catalog.cache(key)? else { return Ok(None) };
        let Some(record) = CacheRecord::decode(&row) else {
            log::warn!("the record of a cache of file {} is damaged; sorting again", key.node.0);
            return Ok(None);
        };
        let mut runs = Vec::new();
        for reference in record.runs {
            runs.push(reference.map_or(Ok(None), |reference| self.load_run(reference, source))?);
        }
        // The time only orders evictions, so a full disk need not take it.
        let _ = self.catalog.commit(|transaction| transaction.touch_cache(row.id, now()));
        Ok(Some(CacheContents { note: record.note, runs }))
    }

    fn load_run(
        &mut self,
        reference: RunReference,
        source: Option<&Arc<dyn RunSource>>,
    ) -> Result<Option<Arc<SortedRun>>> {
        let run = match self.loaded_run(reference.id) {
            Some(run) => Some(run),
            None => self.describe(reference.id)?.and_then(|described| described.into_run(source)),
        };
        let run = run.filter(|run| run.fingerprint() == reference.fingerprint);
        Ok(run.inspect(|run| self.remember(reference.id, run)))
    }

    /// The description of the run `id`, unless it is gone or damaged.
    pub fn describe(&self, id: CachedRunId) -> Result<Option<CachedRunDescription>> {
        let bytes = self.catalog.cached_run(id)?.unwrap_or_default();
        Ok(description::decode_cached_run(&bytes, &|stripe| self.stripes.get(stripe)))
    }

    fn loaded_run(&self, id: CachedRunId) -> Option<Arc<SortedRun>> {
        self.loaded.get(&id)?.upgrade()
    }

    fn remember(&mut self, id: CachedRunId, run: &Arc<SortedRun>) {
        if self.loaded.len() == self.loaded.capacity() {
            self.loaded.retain(|_, run| run.strong_count() > 0);
        }
        self.loaded.insert(id, Arc::downgrade(run));
    }

    fn next_number(&mut self) -> i64 {
        self.last_number += 1;
        self.last_number
    }

    /// Commits `offer` with those of its runs that are written, in place of any cache of its key.
    pub fn commit(&mut self, offer: &CacheOffer) -> Result<()> {
        let cache = match self.catalog.cache(offer.key)? {
            Some(row) => row.id,
            None => CacheId(self.next_number()),
        };
        let old_ids = self.catalog.runs_of_cache(cache)?;
        let old_runs = old_ids.iter().filter_map(|&id| Some((self.loaded_run(id)?, id)));
        // The map holds its runs, so that no other run can come to have one of these addresses.
        let old_runs: HashMap<_, _> = old_runs.map(|old| (Arc::as_ptr(&old.0), old)).collect();
        let mut unneeded: HashSet<_> = old_ids.into_iter().collect();

        let mut record = CacheRecord { note: offer.note.clone(), ..CacheRecord::default() };
        let mut new_runs = Vec::new();
        let mut stripes = BTreeSet::new();
        for run in &offer.runs {
            let mut id = old_runs.get(&Arc::as_ptr(run)).map(|&(_, id)| id);
            // A run of a stored file belongs to that file.
            let has_other_owner = run.blob().is_some_and(|blob| blob.is_committed());
            if let Some(id) = id {
                unneeded.remove(&id);
            } else if !has_other_owner
                && let Some(description) = description::encode_cached_run(run)
            {
                let new_id = CachedRunId(self.next_number());
                new_runs.push(NewCachedRun { id: new_id, run, description });
                id = Some(new_id);
            }
            let extents =
                run.blob().filter(|_| id.is_some()).into_iter().flat_map(|it| &it.extents);
            stripes.extend(extents.map(|extent| extent.stripe.id.0));
            record.runs.push(id.map(|id| RunReference { id, fingerprint: run.fingerprint() }));
        }
        record.stripes = stripes.into_iter().collect();

        let row = CacheRow { id: cache, key: offer.key, record: record.encode(offer.key) };
        self.catalog.commit(|transaction| {
            transaction.put_cache(&row, &offer.view, now())?;
            unneeded.iter().try_for_each(|&id| transaction.orphan_cached_run(id))?;
            let mut new_runs = new_runs.iter();
            new_runs.try_for_each(|new| transaction.add_cached_run(new.id, cache, &new.description))
        })?;
        for NewCachedRun { id, run, .. } in new_runs {
            run.blob().inspect(|blob| blob.set_committed(true));
            self.remember(id, run);
            self.last_run = id;
        }
        // A later offer may want a run back, and can have it only once it is no orphan.
        self.sweep_orphans().inspect_err(|_| self.catalog.note_orphans())
    }

    /// Removes `caches`. Their blocks stay until [`Self::sweep_orphans`].
    pub fn remove(&self, caches: &[CacheId]) -> Result<()> {
        for &id in caches {
            self.catalog.commit(|transaction| transaction.remove_cache(id))?;
        }
        Ok(())
    }

    /// Whether removing the cache `id` would free space on a stripe that `is_short` of it.
    pub fn would_free_space(
        &self,
        id: CacheId,
        is_short: impl Fn(StripeId) -> bool,
    ) -> Result<bool> {
        let Some(row) = self.catalog.cache_by_id(id)? else { return Ok(false) };
        // No one can use a damaged cache.
        let Some(record) = CacheRecord::decode(&row) else { return Ok(true) };
        let is_in_use = record.runs.iter().flatten().any(|run| self.loaded_run(run.id).is_some());
        Ok(!is_in_use && record.stripes.into_iter().map(StripeId).any(is_short))
    }

    /// Removes the runs whose cache is gone. Their blocks go with their last user.
    pub fn sweep_orphans(&mut self) -> Result<()> {
        let orphans = self.catalog.orphaned_runs()?;
        self.remove_runs(&orphans)
    }

    fn remove_runs(&mut self, ids: &[CachedRunId]) -> Result<()> {
        for ids in ids.chunks(ORPHANS_PER_COMMIT) {
            let mut blobs = Vec::new();
            for &id in ids {
                blobs.extend(match self.loaded_run(id) {
                    Some(run) => run.blob().cloned(),
                    None => self.describe(id)?.and_then(|described| described.blob().cloned()),
                });
            }
            self.catalog.commit(|transaction| {
                ids.iter().try_for_each(|&id| transaction.remove_cached_run(id))
            })?;
            blobs.iter().for_each(|blob| blob.set_committed(false));
            for id in ids {
                self.loaded.remove(id);
            }
        }
        Ok(())
    }

    /// Removes the runs whose blocks a power cut may have lost.
    pub fn drop_unsynced_runs(&mut self) -> Result<()> {
        let unsynced = self.catalog.cached_runs_after(self.synced)?;
        if !unsynced.is_empty() {
            log::info!("dropping {} cached runs that were not synced", unsynced.len());
        }
        self.remove_runs(&unsynced)
    }

    /// Whether the run `id` is known to be durable.
    pub fn is_synced(&self, id: CachedRunId) -> bool {
        id <= self.synced
    }

    /// The newest run, unless it is known to be durable.
    pub fn last_unsynced_run(&self) -> Option<CachedRunId> {
        Some(self.last_run).filter(|&id| !self.is_synced(id))
    }

    /// Commits that the runs up to `mark` are durable.
    pub fn set_synced(&mut self, mark: CachedRunId) -> Result<()> {
        let text = mark.0.to_string();
        self.catalog.commit(|transaction| transaction.set_setting(SYNCED_SETTING, &text))?;
        self.synced = mark;
        Ok(())
    }
}

/// Milliseconds since 1970.
fn now() -> i64 {
    SystemTime::UNIX_EPOCH.elapsed().map_or(0, |time| time.as_millis() as i64)
}
