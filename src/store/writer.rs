//! An input that is open for writing: its writes, truncations and closes.
//!
//! A write is acknowledged before it is stored. So a failure to store is final for all who have the
//! file open, and marks the file as incomplete: no later write may succeed and hide the gap.

use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::write_stream::WriteStream;
use super::{FileCondition, FileRow, StoredFile};
use crate::error::{Result, SortfsError, contain};
use crate::ingest::MIN_STORED_RUN_BYTES;
use crate::layout::HEAD_BYTES;
use crate::manifest::SortSpec;
use crate::memory::{LeaseHolder, LeaseKind};
use crate::stripe::StripeSet;

/// A flow that has stored nothing for this long is ended, so that a crash keeps what arrived.
const PAUSE: Duration = Duration::from_millis(500);
const LONGEST_UNSTORED: Duration = Duration::from_secs(5);

/// Where an input's writes go, and how they are sorted.
#[derive(Clone)]
pub struct WritePolicy {
    /// Takes the blocks.
    pub stripes: Arc<StripeSet>,
    /// The specification and the name of its view, if that is served by stored runs.
    pub sort: Option<(SortSpec, String)>,
}

/// The state of an input that is open for writing.
pub struct FileWriter {
    /// Those of the first handle.
    pub orders: WritePolicy,
    /// The bytes that are acknowledged but not yet committed.
    pub flow: Option<WriteStream>,
    /// When the latest write ended.
    pub last_write: Instant,
    /// After a wait for an earlier write was in vain, so many writes do not wait.
    pub writes_before_next_wait: u32,
    /// Why acknowledged bytes were lost.
    failure: Option<SortfsError>,
    /// Whether there were changes since the last close.
    changed: bool,
    /// Whether there was an `fsync` since the last change.
    durable: bool,
}

impl StoredFile {
    /// Opens it for writing. Each call is matched by one of [`Self::close_writer`].
    pub fn open_writer(self: &Arc<Self>, orders: WritePolicy) {
        let mut writer = self.writer.lock();
        if writer.is_none() {
            let last_write = Instant::now();
            let (flow, impatience, failure, changed, durable) = Default::default();
            let state = FileWriter {
                orders,
                flow,
                last_write,
                writes_before_next_wait: impatience,
                failure,
                changed,
                durable,
            };
            *writer = Some(state.into());
            self.store.engine.budget.leases.register(LeaseKind::Writing, Arc::downgrade(self) as _);
            let mut facts = self.state.lock();
            (facts.arrival, facts.sorted_on_arrival) = (Some((last_write, 0)), (0, 0));
        }
        self.state.lock().writers += 1;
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
        let end = end.ok_or(SortfsError::Refused(libc::EFBIG))?;
        if data.is_empty() {
            return Ok(());
        }
        let mut guard = self.writer.lock();
        if from_cache {
            self.await_turn(&mut guard, offset);
        }
        let writer = guard.as_deref_mut().ok_or(SortfsError::Refused(libc::EBADF))?;
        let written = self.guarded(writer, |writer| {
            // The kernel writes whole pages back, so an append repeats the end of the file.
            let repeated = if from_cache { self.repeated(writer, offset, data)? } else { 0 };
            let (offset, data) = (offset + repeated as u64, &data[repeated..]);
            self.begin_change(writer, offset, end.max(self.state().size))?;
            if let Some((_, arrived)) = &mut self.state.lock().arrival {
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
    fn begin_change(
        self: &Arc<Self>,
        writer: &mut FileWriter,
        offset: u64,
        size: u64,
    ) -> Result<()> {
        if !std::mem::replace(&mut writer.changed, true) {
            self.mark(FileCondition::Open)?;
        }
        writer.durable = false;
        let mut facts = self.state.lock();
        facts.version += 1;
        facts.rewrites += u64::from(offset < facts.size);
        (facts.size, facts.failure) = (size, None);
        Ok(())
    }

    /// Runs `work` unless the writer has failed, and makes its failure final.
    fn guarded(
        self: &Arc<Self>,
        writer: &mut FileWriter,
        work: impl FnOnce(&mut FileWriter) -> Result<()>,
    ) -> Result<()> {
        if writer.failure.is_none()
            && let Err(error) = contain(|| work(writer))
        {
            log::error!("a write failed: {error}");
            (writer.flow, writer.failure) = (None, Some(error.clone()));
            // If this fails too, the catalog says `Open`, which is incomplete as well.
            let _ = self.mark(FileCondition::Failed);
            let size = self.stored_size();
            let mut facts = self.state.lock();
            (facts.size, facts.condition, facts.failure) =
                (size, FileCondition::Failed, Some(error));
            (facts.version, facts.rewrites, facts.losses) =
                (facts.version + 1, facts.rewrites + 1, facts.losses + 1);
        }
        writer.failure.clone().map_or(Ok(()), Err)
    }

    /// Sets the length. The input must be open for writing.
    pub fn truncate(self: &Arc<Self>, size: u64) -> Result<()> {
        let mut writer = self.writer.lock();
        let writer = writer.as_deref_mut().ok_or(SortfsError::Refused(libc::EBADF))?;
        if size == 0 {
            // Nothing is left that a lost write could be missing from.
            (writer.flow, writer.failure, writer.changed) = (None, None, false);
        }
        self.guarded(writer, |writer| {
            self.end_flow(writer, MIN_STORED_RUN_BYTES)?;
            self.begin_change(writer, size, size)?;
            // A shell closes a copy of the descriptor before the command has written anything.
            writer.changed &= size > 0;
            let mut table = self.table()?;
            let change = table.content.plan_replace(size..u64::MAX, None);
            let stored = FileRow { size, ..table.stored };
            self.commit(&mut table, &change, stored)
        })
    }

    /// Stores all that was written, so that it survives the daemon, and calls the file whole.
    pub fn flush(self: &Arc<Self>) -> Result<()> {
        let mut writer = self.writer.lock();
        let Some(writer) = writer.as_deref_mut() else { return Ok(()) };
        let mut synced = Ok(());
        self.guarded(writer, |writer| {
            self.end_flow(writer, MIN_STORED_RUN_BYTES)?;
            if std::mem::take(&mut writer.changed) {
                self.mark(FileCondition::Complete)?;
                // Else a power cut would leave a file that was synced and closed as cut off.
                if writer.durable {
                    synced = self.store.sync();
                }
                let swept = self.coalesce_tail_spans(&writer.orders.stripes);
                swept.unwrap_or_else(|error| log::debug!("{error}"));
            }
            Ok(())
        })?;
        // No byte is lost, so the file stays whole, but its writer is told.
        synced
    }

    /// Closes one of its writers. `emptied` says that this one made the file, or truncated it.
    pub fn close_writer(self: &Arc<Self>, emptied: bool) {
        if let Some(writer) = self.writer.lock().as_deref_mut() {
            writer.changed |= emptied;
        }
        // No one is left to tell of a failure but the view, which learns of it from the facts.
        let _ = self.flush();
        let mut writer = self.writer.lock();
        let mut facts = self.state.lock();
        facts.writers -= 1;
        if facts.writers == 0 {
            *writer = None;
            facts.arrived_in = facts.arrival.map(|(since, _)| since.elapsed());
            self.store.engine.budget.leases.unregister(LeaseKind::Writing, &**self);
        }
    }

    /// Commits what the writer holds of `range`, so that it can be read.
    pub(super) fn store_pending(self: &Arc<Self>, range: Range<u64>) {
        let mut writer = self.writer.lock();
        let Some(writer) = writer.as_deref_mut() else { return };
        let stored = self.stored_size();
        // A flow that appends holds nothing below the stored size that is not stored.
        let pending = |flow: &WriteStream| {
            range.end > if flow.appends { stored } else { flow.start.min(stored) }
        };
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
    pub fn sync_before_replacing(self: &Arc<Self>, victim: &Self) -> Result<()> {
        if victim.has_durable_bytes() { self.sync_blocks() } else { Ok(()) }
    }

    /// Ends a flow that has paused or crawls.
    pub(super) fn tend_writer(self: &Arc<Self>) {
        self.end_flow_if(self.least_run_at_a_pause(), |idle, flow| {
            idle > PAUSE || flow.last_commit.elapsed() > LONGEST_UNSTORED
        });
    }

    fn end_flow_if(self: &Arc<Self>, least_run: u64, due: impl Fn(Duration, &WriteStream) -> bool) {
        if let Some(mut writer) = self.writer.try_lock()
            && let Some(writer) = writer.as_deref_mut()
            && writer.flow.as_ref().is_some_and(|flow| due(writer.last_write.elapsed(), flow))
        {
            let _ = self.guarded(writer, |writer| self.end_flow(writer, least_run));
        }
    }
}

impl LeaseHolder for StoredFile {
    fn yield_memory(self: Arc<Self>) {
        self.end_flow_if(HEAD_BYTES as u64 / 2, |idle, _| idle > Duration::from_millis(30));
    }
}
