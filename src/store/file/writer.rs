//! A file that is open for writing: its writes, truncations and closes.
//!
//! A write is acknowledged before it is stored. So a failure to store is final for all who have the
//! file open, and marks the file as incomplete: no later write may succeed and hide the gap.

use std::sync::Weak;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex, MutexGuard};

use super::contents::FileContents;
use super::write_back::{self, OVERTAKING_TIMEOUT, OvertakingDetector};
use super::write_buffer::{WriteBuffer, WritePolicy, min_run_at_a_pause};
use crate::error::{Result, SortfsError, contain};
use crate::ingest::MIN_STORED_RUN_BYTES;
use crate::layout::HEAD_BYTES;
use crate::memory::{LeaseHolder, LeaseKind};
use crate::store::node::FileCondition;

/// Pending bytes are committed after a pause of this length, so that a crash keeps what arrived.
const COMMIT_AFTER_PAUSE: Duration = Duration::from_millis(500);

/// The bytes of a writer that is slow but never pauses are committed this often.
const COMMIT_INTERVAL: Duration = Duration::from_secs(5);

/// A writer that has paused for this long gives its memory to those who wait for some.
const YIELD_AFTER_PAUSE: Duration = Duration::from_millis(30);

/// What a writer holds when it gives its memory up is worth a run from this length on. Otherwise
/// many writers that take turns would never get to sort.
const MIN_RUN_WHEN_YIELDING: u64 = HEAD_BYTES as u64 / 2;

/// The write side of a file, which all its writing handles share.
#[derive(Default)]
pub struct FileWriter {
    /// Present while any handle is open for writing. Boxed, since most files have none.
    session: Mutex<Option<Box<OpenWriter>>>,
    /// Signalled after each write, for the requests that have overtaken it.
    write_finished: Condvar,
}

/// The state from the first open for writing to the last close.
struct OpenWriter {
    buffer: WriteBuffer,
    overtaking: OvertakingDetector,
    /// When the latest write ended.
    last_write: Instant,
    /// Why acknowledged bytes were lost.
    failure: Option<SortfsError>,
    /// Whether the next flush has changes to mark as complete.
    has_unflushed_changes: bool,
    /// Whether there was an `fsync` since the last change.
    is_synced: bool,
}

impl OpenWriter {
    fn new(policy: WritePolicy) -> Self {
        Self {
            buffer: WriteBuffer::new(policy),
            overtaking: OvertakingDetector::default(),
            last_write: Instant::now(),
            failure: None,
            has_unflushed_changes: false,
            is_synced: false,
        }
    }

    /// Notes that the bytes of `file` from `offset` on change, and that it then has `new_size`.
    fn begin_change(&mut self, file: &FileContents, offset: u64, new_size: u64) -> Result<()> {
        if !self.has_unflushed_changes {
            self.has_unflushed_changes = true;
            // From here on a crash leaves the file without a view, and not with a partial one.
            file.set_condition(FileCondition::Open)?;
        }
        self.is_synced = false;
        let is_rewrite = offset < file.state.size();
        file.state.announce_change(offset, new_size);
        if is_rewrite { file.discard_caches() } else { Ok(()) }
    }

    /// Runs `work` unless the session has failed, and makes a failure of `work` final.
    fn run_unless_failed(
        &mut self,
        file: &FileContents,
        work: impl FnOnce(&mut Self) -> Result<()>,
    ) -> Result<()> {
        self.check_no_loss()?;
        contain(|| work(self)).inspect_err(|error| {
            log::error!("a write failed: {error}");
            self.buffer.discard();
            self.failure = Some(error.clone());
            // If this fails too, the catalog says `Open`, which is incomplete as well.
            let _ = file.set_condition(FileCondition::Failed);
            file.state.record_loss(file.committed.size(), error.clone());
        })
    }

    fn check_no_loss(&self) -> Result<()> {
        self.failure.clone().map_or(Ok(()), Err)
    }

    /// Commits the pending bytes for someone else's sake. A failure is kept for the writer.
    fn commit_pending(&mut self, file: &FileContents, min_run_bytes: u64) {
        let _ = self.run_unless_failed(file, |session| session.buffer.commit(file, min_run_bytes));
    }
}

impl FileWriter {
    /// Adds a writer. Those who wait for memory ask `holder` for that of the pending bytes.
    pub fn open(&self, file: &FileContents, policy: WritePolicy, holder: Weak<dyn LeaseHolder>) {
        let mut session = self.session.lock();
        if session.is_none() {
            *session = Some(Box::new(OpenWriter::new(policy)));
            file.engine().budget.leases.register(LeaseKind::Writing, holder);
        }
        file.state.add_writer();
    }

    /// Writes `data` at `offset`, as [`StoredFile::write`](super::StoredFile::write) describes.
    pub fn write(
        &self,
        file: &FileContents,
        offset: u64,
        data: &[u8],
        from_cache: bool,
        accepted: impl FnOnce(),
    ) -> Result<()> {
        // The catalog's numbers are signed.
        let end = offset.checked_add(data.len() as u64).filter(|&end| end <= i64::MAX as u64);
        let end = end.ok_or(SortfsError::Refused(libc::EFBIG))?;
        if data.is_empty() {
            return Ok(());
        }
        let mut guard = self.session.lock();
        if from_cache {
            self.wait_for_overtaken_writes(file, &mut guard, offset);
        }
        let session = guard.as_deref_mut().ok_or(SortfsError::Refused(libc::EBADF))?;
        let written = session.run_unless_failed(file, |session| {
            let mut repeated = 0;
            if from_cache {
                repeated = write_back::repeated_bytes(file, &mut session.buffer, offset, data)?;
            }
            let offset = offset + repeated as u64;
            let data = &data[repeated..];
            session.begin_change(file, offset, end.max(file.state.size()))?;
            file.state.count_arrived_bytes(data.len());
            accepted();
            session.buffer.write(file, offset, data)
        });
        session.last_write = Instant::now();
        self.write_finished.notify_all();
        written
    }

    fn wait_for_overtaken_writes(
        &self,
        file: &FileContents,
        guard: &mut MutexGuard<Option<Box<OpenWriter>>>,
        offset: u64,
    ) {
        while let Some(session) = guard.as_deref_mut() {
            let expected = session.buffer.position().unwrap_or_else(|| file.state.size());
            if !session.overtaking.should_wait(offset, expected) {
                return;
            }
            let last_write = session.last_write;
            let timed_out = self.write_finished.wait_for(guard, OVERTAKING_TIMEOUT).timed_out();
            if let Some(session) = guard.as_deref_mut()
                && timed_out
                && session.last_write == last_write
            {
                session.overtaking.record_vain_wait();
            }
        }
    }

    /// Sets the length of `file`.
    pub fn truncate(&self, file: &FileContents, size: u64) -> Result<()> {
        let mut guard = self.session.lock();
        let session = guard.as_deref_mut().ok_or(SortfsError::Refused(libc::EBADF))?;
        if size == 0 {
            // Nothing is left that a lost write could be missing from.
            session.buffer.discard();
            session.failure = None;
            session.has_unflushed_changes = false;
        }
        session.run_unless_failed(file, |session| {
            session.buffer.commit(file, MIN_STORED_RUN_BYTES)?;
            session.begin_change(file, size, size)?;
            if size == 0 {
                // For `command > file`, a shell closes a copy of the descriptor before the command
                // has written anything. That flush must not mark the empty file complete.
                session.has_unflushed_changes = false;
            }
            file.committed.truncate(size)
        })
    }

    /// Commits all that was written, and marks `file` complete.
    pub fn flush(&self, file: &FileContents) -> Result<()> {
        let mut guard = self.session.lock();
        let Some(session) = guard.as_deref_mut() else { return Ok(()) };
        let mut catalog_synced = Ok(());
        session.run_unless_failed(file, |session| {
            session.buffer.commit(file, MIN_STORED_RUN_BYTES)?;
            if !std::mem::take(&mut session.has_unflushed_changes) {
                return Ok(());
            }
            file.set_condition(FileCondition::Complete)?;
            if session.is_synced {
                // Otherwise a power cut would leave a file that was synced and closed as cut off.
                catalog_synced = file.sync_catalog();
            }
            if let Err(error) = session.buffer.coalesce_tail_spans(file) {
                log::debug!("short spans stay as they are: {error}");
            }
            Ok(())
        })?;
        // If that sync failed no byte is lost, so the file stays complete, but its writer is told.
        catalog_synced
    }

    /// Flushes, and removes a writer. `emptied` says that this writer made or truncated `file`.
    pub fn close(&self, file: &FileContents, emptied: bool, holder: &dyn LeaseHolder) {
        if let Some(session) = self.session.lock().as_deref_mut() {
            session.has_unflushed_changes |= emptied;
        }
        // No one is left to tell of a failure but the view, which finds it in the file's state.
        let _ = self.flush(file);
        let mut session = self.session.lock();
        if file.state.remove_writer() == 0 {
            *session = None;
            file.engine().budget.leases.unregister(LeaseKind::Writing, holder);
        }
    }

    /// Notes an `fsync`, so that the flush after it is made durable too.
    pub fn note_sync(&self) {
        if let Some(session) = self.session.lock().as_deref_mut() {
            session.is_synced = true;
        }
    }

    /// Fails if the current writers have lost acknowledged bytes.
    pub fn check_no_loss(&self) -> Result<()> {
        self.session.lock().as_deref().map_or(Ok(()), OpenWriter::check_no_loss)
    }

    /// Commits the pending bytes, if a read that ends at `end` needs them.
    pub fn store_pending_below(&self, file: &FileContents, end: u64) {
        if let Some(session) = self.session.lock().as_deref_mut()
            && session.buffer.affects_read_below(file, end)
        {
            session.commit_pending(file, min_run_at_a_pause(file));
        }
    }

    /// Commits all pending bytes for a view that does not wait for the writer.
    pub fn store_for_live_view(&self, file: &FileContents) {
        let mut guard = self.session.lock();
        let Some(session) = guard.as_deref_mut() else { return };
        session.commit_pending(file, min_run_at_a_pause(file));
        // A writer that never closes would otherwise leave a span for each pause and each reader.
        if session.failure.is_none()
            && let Err(error) = session.buffer.coalesce_tail_spans(file)
        {
            log::debug!("short spans stay as they are: {error}");
        }
    }

    /// Commits the pending bytes if the writer has paused or crawls. Never waits for a write.
    pub fn store_if_stalled(&self, file: &FileContents) {
        let Some(mut guard) = self.session.try_lock() else { return };
        let Some(session) = guard.as_deref_mut() else { return };
        let Some(time_since_commit) = session.buffer.time_since_commit() else { return };
        let has_paused = session.last_write.elapsed() > COMMIT_AFTER_PAUSE;
        if has_paused || time_since_commit > COMMIT_INTERVAL {
            session.commit_pending(file, min_run_at_a_pause(file));
        }
    }

    /// Commits the pending bytes to free their memory, if the writer is idle. Never waits for a
    /// write, which may itself be waiting for memory.
    pub fn yield_memory(&self, file: &FileContents) {
        let Some(mut guard) = self.session.try_lock() else { return };
        let Some(session) = guard.as_deref_mut() else { return };
        if session.last_write.elapsed() > YIELD_AFTER_PAUSE {
            session.commit_pending(file, MIN_RUN_WHEN_YIELDING);
        }
    }
}
