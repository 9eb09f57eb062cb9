//! Makes offered runs last, on a thread of its own and at times when no sort would notice.
//!
//! 1. Runs that are on the stripes already are committed within a moment. That costs no writes of
//!    blocks, and is what a killed sort goes on from.
//! 2. Runs that are only in memory are written once the mount is quiet, or after [`MAX_WAIT`], or
//!    at the unmount. They are not written to a disk that is short of space.
//! 3. Committed runs are synced every [`SYNC_INTERVAL`], and a mark in the catalog is raised over
//!    them. After a power cut, the runs above the mark are dropped.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::backend::StoreBackend;
use super::cache::PendingOffer;
use crate::error::Result;
use crate::stripe::{Stripe, StripeSet};
use crate::sys::workers::WorkerPool;

/// The time between two rounds of work. An offer must be this old for the mount to count as quiet,
/// since the reader of a view comes just after its sort.
const ROUND_INTERVAL: Duration = Duration::from_millis(200);

/// How long runs stay in memory alone while the mount is busy.
const MAX_WAIT: Duration = Duration::from_secs(5);

/// How long a deferred offer waits.
const DEFERRED_WAIT: Duration = Duration::from_secs(60);

/// How often committed runs are synced, and the free space of the disks is looked at.
const SYNC_INTERVAL: Duration = Duration::from_secs(5);

/// A disk is short of space if less than one part in so many is free, and less than so many bytes.
const SHORT_SHARE: u64 = 20;
const SHORT_BYTES: u64 = 1 << 30;

/// Writes, commits, syncs and evicts the caches of a store.
pub struct CacheWriter {
    backend: Arc<StoreBackend>,
    thread: WorkerPool,
    last_round: Mutex<Instant>,
    /// Held during a round. It guards the time of the last sync.
    round: Mutex<Instant>,
    is_closed: AtomicBool,
}

impl CacheWriter {
    /// A writer for the caches of `backend`.
    pub fn new(backend: Arc<StoreBackend>) -> Arc<Self> {
        Arc::new(Self {
            backend,
            thread: WorkerPool::new("sortfs-cache", 1),
            last_round: Instant::now().into(),
            round: Instant::now().into(),
            is_closed: AtomicBool::new(false),
        })
    }

    /// Starts a round of work if one is due. Never waits for it.
    pub fn maintain(self: &Arc<Self>) {
        let mut last_round = self.last_round.lock();
        if last_round.elapsed() < ROUND_INTERVAL {
            return;
        }
        let Some(last_sync) = self.round.try_lock().map(|time| *time) else { return };
        if self.backend.caches.pending_count() == 0 && last_sync.elapsed() < SYNC_INTERVAL {
            return;
        }
        *last_round = Instant::now();
        let writer = Arc::downgrade(self);
        self.thread.run(move || writer.upgrade().iter().for_each(|writer| writer.run_round()));
    }

    fn run_round(&self) {
        let mut last_sync = self.round.lock();
        if self.is_closed.load(Relaxed) {
            return;
        }
        self.keep_offers(|pending| self.may_write(pending));
        if last_sync.elapsed() >= SYNC_INTERVAL {
            *last_sync = Instant::now();
            self.sync().unwrap_or_else(|error| log::warn!("cached runs are not synced: {error}"));
            self.give_way().unwrap_or_else(|error| log::warn!("no cache can be dropped: {error}"));
        }
    }

    /// Makes every offer durable, as far as the disks allow, and ends the work in the background.
    pub fn close(&self) {
        self.is_closed.store(true, Relaxed);
        let _round = self.round.lock();
        self.backend.caches.sweep();
        self.keep_offers(|_| true);
        self.sync().unwrap_or_else(|error| log::warn!("cached runs are not synced: {error}"));
    }

    fn may_write(&self, pending: &PendingOffer) -> bool {
        let waited = pending.waiting_since.elapsed();
        if pending.offer.is_deferred {
            return waited >= DEFERRED_WAIT;
        }
        let is_quiet = self.backend.engine.budget.leases.is_idle()
            && pending.offered_at.elapsed() >= ROUND_INTERVAL;
        is_quiet || waited >= MAX_WAIT
    }

    /// Steps 1 and 2 for each offer that waits.
    fn keep_offers(&self, may_write: impl Fn(&PendingOffer) -> bool) {
        for pending in self.backend.caches.pending() {
            let is_done = self.write_runs(&pending, &may_write).unwrap_or_else(|error| {
                log::info!("some runs will not outlast the mount: {error}");
                true
            });
            if (is_done || !pending.is_recorded)
                && let Err(error) = self.backend.caches.commit(&pending, is_done)
            {
                log::info!("some runs will not outlast the mount: {error}");
            }
        }
    }

    /// Writes the runs of an offer that are only in memory. Returns false if some are left for a
    /// better time.
    fn write_runs(
        &self,
        pending: &PendingOffer,
        may_write: impl Fn(&PendingOffer) -> bool,
    ) -> Result<bool> {
        let offer = &pending.offer;
        for run in offer.runs.iter().filter(|run| run.location().is_none()) {
            if !may_write(pending) || !self.backend.caches.still_waits(pending) {
                return Ok(false);
            }
            if !has_room(&offer.stripes, run.index.total().bytes as u64) {
                log::info!("some runs will not outlast the mount, since space is short");
                break;
            }
            run.spill()?;
        }
        Ok(true)
    }

    /// Step 3.
    fn sync(&self) -> Result<()> {
        let Some(mark) = self.backend.caches.table().last_unsynced_run() else { return Ok(()) };
        for stripe in self.backend.stripes.all() {
            // This process has written nothing to a stripe that is away.
            if stripe.counts().stored > 0 && stripe.ensure_open().is_ok() {
                self.backend.sync_stripe(&stripe)?;
            }
        }
        self.backend.caches.table().set_synced(mark)
    }

    /// Drops unused caches from the disks that are short of space, until they no longer are.
    fn give_way(&self) -> Result<()> {
        loop {
            let stripes = self.backend.stripes.all().into_iter();
            let short = stripes.filter(|stripe| stripe.counts().stored > 0 && !fits(stripe, 0));
            let short: Vec<_> = short.map(|stripe| stripe.id).collect();
            if short.is_empty() || self.backend.caches.evict(1, |id| short.contains(&id))? == 0 {
                return Ok(());
            }
            self.backend.free_dead_space();
        }
    }
}

fn has_room(stripes: &StripeSet, bytes: u64) -> bool {
    stripes.stripes.iter().any(|member| fits(&member.stripe, bytes))
}

/// Whether `stripe` can take `bytes` more without being short of space.
fn fits(stripe: &Stripe, bytes: u64) -> bool {
    // A filesystem that has no size, such as ramfs, reports 0 for everything.
    let disk = stripe.capacity().ok().filter(|disk| disk.total > 0);
    disk.is_none_or(|disk| disk.available >= bytes + SHORT_BYTES.min(disk.total / SHORT_SHARE))
}
