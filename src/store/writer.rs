//! An input that is open for writing: its writes, truncations and closes.
//!
//! A write is acknowledged before it is stored. So a failure to store is final for all who have the
//! file open, and marks the file as incomplete: no later write may succeed and hide the gap.

use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::flow::Flow;
use super::{Condition, Input, Stored};
use crate::error::{Error, Result, contain};
use crate::ingest::SMALLEST_STORED;
use crate::layout::HEAD;
use crate::manifest::Spec;
use crate::memory::{Holder, Share};
use crate::stripe::Placement;

/// A flow that has stored nothing for this long is ended, so that a crash keeps what arrived.
const PAUSE: Duration = Duration::from_millis(500);
const LONGEST_UNSTORED: Duration = Duration::from_secs(5);

/// Where an input's writes go, and how they are sorted.
#[derive(Clone)]
pub struct Orders {
    /// Takes the blocks.
    pub placement: Arc<Placement>,
    /// The specification and the name of its view, if that is served by stored runs.
    pub sort: Option<(Spec, String)>,
}

/// The state of an input that is open for writing.
pub struct Writer {
    /// Those of the first handle.
    pub orders: Orders,
    /// The bytes that are acknowledged but not yet committed.
    pub flow: Option<Flow>,
    /// When the latest write ended.
    pub last_write: Instant,
    /// After a wait for an earlier write was in vain, so many writes do not wait.
    pub impatience: u32,
    /// Why acknowledged bytes were lost.
    failure: Option<Error>,
    /// Whether there were changes since the last close.
    changed: bool,
    /// Whether there was an `fsync` since the last change.
    durable: bool,
}

impl Input {
    /// Opens it for writing. Each call is matched by one of [`Self::release`].
    pub fn open_writer(self: &Arc<Self>, orders: Orders) {
        let mut writer = self.writer.lock();
        if writer.is_none() {
            let last_write = Instant::now();
            let (flow, impatience, failure, changed, durable) = Default::default();
            let state = Writer { orders, flow, last_write, impatience, failure, changed, durable };
            *writer = Some(state.into());
            self.store.engine.budget.leases.register(Share::Writing, Arc::downgrade(self) as _);
            let mut facts = self.facts.lock();
            (facts.arrival, facts.sorted) = (Some((last_write, 0)), (0, 0));
        }
        self.facts.lock().writers += 1;
    }

    /// Writes `data` at `offset`. With `from_cache`, the kernel may have let it overtake another.
    ///
    /// `accepted` is called before the bytes are copied, once all later calls are sure to see them
    /// or to report their loss. The writer can then prepare its next bytes meanwhile.
    pub fn write(
        self: &Arc<Self>,
        offset: u64,
        data: &[u8],
        from_cache: bool,
        accepted: impl FnOnce(),
    ) -> Result<()> {
        let end = offset.checked_add(data.len() as u64).filter(|&end| end <= i64::MAX as u64);
        let end = end.ok_or(Error::Refused(libc::EFBIG))?;
        if data.is_empty() {
            return Ok(());
        }
        let mut guard = self.writer.lock();
        if from_cache {
            self.await_turn(&mut guard, offset);
        }
        let writer = guard.as_deref_mut().ok_or(Error::Refused(libc::EBADF))?;
        let written = self.guarded(writer, |writer| {
            // The kernel writes whole pages back, so an append repeats the end of the file.
            let repeated = if from_cache { self.repeated(writer, offset, data)? } else { 0 };
            let (offset, data) = (offset + repeated as u64, &data[repeated..]);
            self.begin_change(writer, offset, end.max(self.facts().size))?;
            if let Some((_, arrived)) = &mut self.facts.lock().arrival {
                *arrived += data.len() as u64;
            }
            accepted();
            self.take(writer, offset, data)
        });
        writer.last_write = Instant::now();
        self.advanced.notify_all();
        written
    }

    /// Notes that the bytes from `offset` on change, and that the file then has `size`.
    fn begin_change(self: &Arc<Self>, writer: &mut Writer, offset: u64, size: u64) -> Result<()> {
        if !std::mem::replace(&mut writer.changed, true) {
            self.mark(Condition::Open)?;
        }
        writer.durable = false;
        let mut facts = self.facts.lock();
        facts.version += 1;
        facts.rewrites += u64::from(offset < facts.size);
        (facts.size, facts.failure) = (size, None);
        Ok(())
    }

    /// Runs `work` unless the writer has failed, and makes its failure final.
    fn guarded(
        self: &Arc<Self>,
        writer: &mut Writer,
        work: impl FnOnce(&mut Writer) -> Result<()>,
    ) -> Result<()> {
        if writer.failure.is_none()
            && let Err(error) = contain(|| work(writer))
        {
            log::error!("a write failed: {error}");
            (writer.flow, writer.failure) = (None, Some(error.clone()));
            // If this fails too, the catalog says `Open`, which is incomplete as well.
            let _ = self.mark(Condition::Failed);
            let size = self.stored_size();
            let mut facts = self.facts.lock();
            (facts.size, facts.condition, facts.failure) = (size, Condition::Failed, Some(error));
            (facts.version, facts.rewrites, facts.losses) =
                (facts.version + 1, facts.rewrites + 1, facts.losses + 1);
        }
        writer.failure.clone().map_or(Ok(()), Err)
    }

    /// Sets the length. The input must be open for writing.
    pub fn truncate(self: &Arc<Self>, size: u64) -> Result<()> {
        let mut writer = self.writer.lock();
        let writer = writer.as_deref_mut().ok_or(Error::Refused(libc::EBADF))?;
        if size == 0 {
            // Nothing is left that a lost write could be missing from.
            (writer.flow, writer.failure, writer.changed) = (None, None, false);
        }
        self.guarded(writer, |writer| {
            self.end_flow(writer, SMALLEST_STORED)?;
            self.begin_change(writer, size, size)?;
            // A shell closes a copy of the descriptor before the command has written anything.
            writer.changed &= size > 0;
            let mut table = self.table()?;
            let change = table.content.replace(size..u64::MAX, None);
            let stored = Stored { size, ..table.stored };
            self.commit(&mut table, &change, stored)
        })
    }

    /// Stores all that was written, so that it survives the daemon, and calls the file whole.
    pub fn flush(self: &Arc<Self>) -> Result<()> {
        let mut writer = self.writer.lock();
        let Some(writer) = writer.as_deref_mut() else { return Ok(()) };
        let mut synced = Ok(());
        self.guarded(writer, |writer| {
            self.end_flow(writer, SMALLEST_STORED)?;
            if std::mem::take(&mut writer.changed) {
                self.mark(Condition::Complete)?;
                // Else a power cut would leave a file that was synced and closed as cut off.
                if writer.durable {
                    synced = self.store.sync();
                }
                let swept = self.sweep_crumbs(&writer.orders.placement);
                swept.unwrap_or_else(|error| log::debug!("{error}"));
            }
            Ok(())
        })?;
        // No byte is lost, so the file stays whole, but its writer is told.
        synced
    }

    /// Closes one of its writers. `emptied` says that this one made the file, or truncated it.
    pub fn release(self: &Arc<Self>, emptied: bool) {
        if let Some(writer) = self.writer.lock().as_deref_mut() {
            writer.changed |= emptied;
        }
        // No one is left to tell of a failure but the view, which learns of it from the facts.
        let _ = self.flush();
        let mut writer = self.writer.lock();
        let mut facts = self.facts.lock();
        facts.writers -= 1;
        if facts.writers == 0 {
            *writer = None;
            facts.arrived_in = facts.arrival.map(|(since, _)| since.elapsed());
            self.store.engine.budget.leases.unregister(Share::Writing, &**self);
        }
    }

    /// Commits what the writer holds of `range`, so that it can be read.
    pub(super) fn store_pending(self: &Arc<Self>, range: Range<u64>) {
        let mut writer = self.writer.lock();
        let Some(writer) = writer.as_deref_mut() else { return };
        let stored = self.stored_size();
        // A flow that appends holds nothing below the stored size that is not stored.
        let pending =
            |flow: &Flow| range.end > if flow.appends { stored } else { flow.start.min(stored) };
        if writer.flow.as_ref().is_some_and(pending) {
            // A failure is kept for the writer, and the reader gets what was stored.
            let _ =
                self.guarded(writer, |writer| self.end_flow(writer, self.least_run_at_a_pause()));
        }
    }

    /// Makes all that was written durable.
    pub fn sync(self: &Arc<Self>) -> Result<()> {
        if let Some(writer) = self.writer.lock().as_deref_mut() {
            writer.durable = true;
        }
        self.sync_blocks()?;
        self.store.sync()?;
        self.writer.lock().as_ref().and_then(|writer| writer.failure.clone()).map_or(Ok(()), Err)
    }

    /// Stores what is pending, and makes all blocks durable. The catalog is not yet.
    pub(super) fn sync_blocks(self: &Arc<Self>) -> Result<()> {
        self.store_pending(0..u64::MAX);
        self.sync_stored()
    }

    /// Readies it to take the name of `victim`. If that has durable bytes, a power cut after the
    /// rename must find either those or these.
    pub fn succeed(self: &Arc<Self>, victim: &Self) -> Result<()> {
        if victim.has_durable_bytes() { self.sync_blocks() } else { Ok(()) }
    }

    /// Ends a flow that has paused or crawls.
    pub(super) fn tend_writer(self: &Arc<Self>) {
        self.end_flow_if(self.least_run_at_a_pause(), |idle, flow| {
            idle > PAUSE || flow.last_commit.elapsed() > LONGEST_UNSTORED
        });
    }

    fn end_flow_if(self: &Arc<Self>, least_run: u64, due: impl Fn(Duration, &Flow) -> bool) {
        if let Some(mut writer) = self.writer.try_lock()
            && let Some(writer) = writer.as_deref_mut()
            && writer.flow.as_ref().is_some_and(|flow| due(writer.last_write.elapsed(), flow))
        {
            let _ = self.guarded(writer, |writer| self.end_flow(writer, least_run));
        }
    }
}

impl Holder for Input {
    fn yield_memory(self: Arc<Self>) {
        self.end_flow_if(HEAD as u64 / 2, |idle, _| idle > Duration::from_millis(30));
    }
}
