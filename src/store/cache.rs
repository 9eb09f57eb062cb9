//! Runs that outlast a mount, but that can be made again: those of links, of compressed inputs, of
//! further views and of merge passes.
//!
//! A sort *offers* its runs and goes on at once. The offer waits here until the
//! [`CacheWriter`](super::cache_writer::CacheWriter) has written and committed it, and answers
//! look-ups meanwhile. No failure of a cache fails a sort: it only makes the next one longer.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Instant;

use parking_lot::{Mutex, MutexGuard};

use super::cache_entry::{CacheContents, CacheKey, CacheOffer};
use super::cache_table::CacheTable;
use super::node::NodeId;
use crate::error::Result;
use crate::sort::{RunSource, SortedRun};
use crate::stripe::StripeId;

/// An offer that is not yet committed with all its runs.
#[derive(Clone)]
pub struct PendingOffer {
    /// The latest offer for its key.
    pub offer: Arc<CacheOffer>,
    /// When the key began to wait. An offer that is withdrawn and made again has a later time.
    pub waiting_since: Instant,
    /// When the latest offer was made.
    pub offered_at: Instant,
    /// Whether the runs that were on the stripes at that time have been committed.
    pub is_recorded: bool,
}

/// The caches of a store.
pub struct RunCache {
    /// Locked before `pending`. It is held during commits, but never while blocks are written.
    table: Mutex<CacheTable>,
    pending: Mutex<HashMap<CacheKey, PendingOffer>>,
}

impl RunCache {
    /// The caches of `table`, with no offers.
    pub(super) fn new(table: CacheTable) -> Self {
        Self { table: table.into(), pending: Mutex::default() }
    }

    /// Takes `offer`, unless it has ceased to be `current`. A file announces a change before it
    /// [discards](Self::discard_node) its caches, so an offer that checks for one is never late.
    pub fn offer(&self, offer: CacheOffer, is_current: impl FnOnce() -> bool) {
        let mut pending = self.pending.lock();
        if !is_current() {
            return;
        }
        let key = offer.key;
        pending.retain(|other, waiting| {
            let is_rival = other.kind == key.kind && other.recipe != key.recipe;
            !is_rival || waiting.offer.view != offer.view
        });
        let offered_at = Instant::now();
        let waiting_since = pending.get(&key).map_or(offered_at, |earlier| earlier.waiting_since);
        let offer = Arc::new(offer);
        pending.insert(key, PendingOffer { offer, waiting_since, offered_at, is_recorded: false });
    }

    /// What there is of the cache of `key`. Runs that are only indexes will read from `source`.
    pub fn find(
        &self,
        key: CacheKey,
        source: Option<&Arc<dyn RunSource>>,
    ) -> Option<CacheContents> {
        if let Some(PendingOffer { offer, .. }) = self.pending.lock().get(&key) {
            let runs = offer.runs.iter().cloned().map(Some).collect();
            return Some(CacheContents { note: offer.note.clone(), runs });
        }
        let loaded = self.table.lock().load(key, source);
        let mut contents =
            loaded.inspect_err(|error| log::warn!("a cache is unreadable: {error}")).ok()??;
        for run in &mut contents.runs {
            run.take_if(|run| !are_stripes_present(run));
        }
        Some(contents)
    }

    /// Removes the cache of `key`.
    pub fn discard(&self, key: CacheKey) -> Result<()> {
        let table = self.table.lock();
        self.pending.lock().remove(&key);
        let row = table.catalog().cache(key)?;
        table.remove(row.map(|row| row.id).as_slice())
    }

    /// Removes the caches that were made for `view`.
    pub fn discard_view(&self, view: &[u8]) -> Result<()> {
        let table = self.table.lock();
        self.pending.lock().retain(|_, waiting| waiting.offer.view != view);
        table.remove(&table.catalog().caches_of_view(view)?)
    }

    /// Removes the caches of the file `node`. This must be committed before any of its bytes change.
    pub(super) fn discard_node(&self, node: NodeId) -> Result<()> {
        let table = self.table.lock();
        self.pending.lock().retain(|key, _| key.node != node);
        table.remove(&table.catalog().caches_of_node(node)?)
    }

    /// How many offers are not yet committed with all their runs.
    pub fn pending_count(&self) -> usize {
        self.pending.lock().len()
    }

    /// The offers that wait.
    pub(super) fn pending(&self) -> Vec<PendingOffer> {
        self.pending.lock().values().cloned().collect()
    }

    /// Whether the key of `taken` has waited without a break since `taken` was read.
    pub(super) fn still_waits(&self, taken: &PendingOffer) -> bool {
        let pending = self.pending.lock();
        pending.get(&taken.offer.key).is_some_and(|now| now.waiting_since == taken.waiting_since)
    }

    /// Commits an offer with the runs that are written by now, unless it was withdrawn. If that is
    /// the `last` attempt, the offer then stops waiting, whatever the outcome.
    pub(super) fn commit(&self, taken: &PendingOffer, is_last: bool) -> Result<()> {
        let mut table = self.table.lock();
        if !self.still_waits(taken) {
            return Ok(());
        }
        let committed = table.commit(&taken.offer);
        let mut pending = self.pending.lock();
        let key = taken.offer.key;
        match pending.get_mut(&key) {
            Some(now) if Arc::ptr_eq(&now.offer, &taken.offer) && is_last => {
                drop(pending.remove(&key))
            }
            Some(now) if Arc::ptr_eq(&now.offer, &taken.offer) => now.is_recorded = true,
            // The runs of a later offer begin their own wait.
            Some(now) if is_last => now.waiting_since = now.offered_at,
            _ => {}
        }
        committed
    }

    /// Frees what belonged to caches and to files that have been removed.
    pub(super) fn sweep(&self) {
        let mut table = self.table.lock();
        if !table.catalog().take_note_of_orphans() {
            return;
        }
        let keys: Vec<_> = self.pending.lock().keys().copied().collect();
        for key in keys {
            if matches!(table.catalog().node(key.node), Ok(None)) {
                self.pending.lock().remove(&key);
            }
        }
        if let Err(error) = table.sweep_orphans() {
            log::debug!("the runs of removed caches keep their space for now: {error}");
            table.catalog().note_orphans();
        }
    }

    /// Removes up to `count` caches that no view uses and that lie on a stripe which `is_short` of
    /// space, beginning with the one that has been unused for longest. Returns how many it removed.
    pub(super) fn evict(&self, count: usize, is_short: impl Fn(StripeId) -> bool) -> Result<usize> {
        let table = self.table.lock();
        let mut evicted = 0;
        for id in table.catalog().caches_by_last_use()? {
            if evicted < count && table.would_free_space(id, &is_short)? {
                log::info!("space is short: dropping cache {}", id.0);
                table.remove(&[id])?;
                evicted += 1;
            }
        }
        Ok(evicted)
    }

    /// Forgets the offers that wait, so that they hold no runs.
    pub(super) fn withdraw_offers(&self) {
        self.pending.lock().clear();
    }

    /// The committed caches.
    pub(super) fn table(&self) -> MutexGuard<'_, CacheTable> {
        self.table.lock()
    }
}

fn are_stripes_present(run: &SortedRun) -> bool {
    let mut extents = run.blob().into_iter().flat_map(|blob| &blob.extents);
    extents.all(|extent| extent.stripe.ensure_open().is_ok())
}
