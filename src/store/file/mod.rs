//! One stored file, made of parts that each own their fields and their lock.
//!
//! | Part | Holds |
//! |---|---|
//! | [`FileWriter`] | The bytes that are acknowledged but not yet committed. |
//! | [`Resorter`] | The right to store the file in another order or on other stripes. |
//! | [`CommittedFile`] | The spans and the row, as the catalog has them. |
//! | [`state::FileStateCell`] | The size and the version that `stat` and the views go by. |
//! | [`read_cache::ReadCache`] | Windows of segments, restored to input order. |
//!
//! The first two work on the last three, which [`FileContents`] groups. The order of their locks is
//! stated [with the store](super#locks).

mod committed;
mod contents;
mod read_cache;
mod resort;
mod state;
mod write_back;
mod write_buffer;
mod write_stream;
mod writer;

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

pub use committed::CommittedFile;
use contents::{FileContents, RangeReader};
use resort::Resorter;
pub use resort::{RewritePolicy, ViewSortRequest};
pub use state::FileState;
pub use write_buffer::{ArrivalSort, WritePolicy};
use writer::FileWriter;

use super::backend::StoreBackend;
use super::catalog::CatalogTransaction;
use super::node::{FileRow, NodeId};
use super::version::VersionClock;
use crate::error::Result;
use crate::ingest::{SortedInput, is_read_as_stream};
use crate::manifest::SortSpec;
use crate::memory::LeaseHolder;
use crate::sort::SortJob;
use crate::stripe::StripeTraffic;

/// A file in the store: an input or a manifest.
pub struct StoredFile {
    /// The file's node.
    pub id: NodeId,
    /// Counts the file's transfers since it was loaded.
    pub traffic: Arc<StripeTraffic>,
    writer: FileWriter,
    resorter: Resorter,
    contents: FileContents,
}

impl StoredFile {
    /// The file of the node `id`, whose row in the catalog is `row`. Its spans load on first use.
    pub(super) fn new(
        backend: &Arc<StoreBackend>,
        clock: &Arc<VersionClock>,
        id: NodeId,
        row: FileRow,
    ) -> Arc<Self> {
        let traffic = Arc::<StripeTraffic>::default();
        Arc::new(Self {
            id,
            writer: FileWriter::default(),
            resorter: Resorter::default(),
            contents: FileContents::new(backend, clock, id, row, traffic.clone()),
            traffic,
        })
    }

    /// What is known of the file now. Never waits for a disk.
    pub fn state(&self) -> FileState {
        self.contents.state.snapshot()
    }

    /// Fills `out` from `offset` unless the file ends first, and returns the count of bytes read.
    pub fn read(&self, offset: u64, out: &mut [u8]) -> Result<usize> {
        let end = offset.saturating_add(out.len() as u64);
        self.writer.store_pending_below(&self.contents, end);
        self.contents.read(offset, out)
    }

    /// A reader of the committed bytes in `range`.
    pub fn reader(self: &Arc<Self>, range: Range<u64>) -> impl io::Read + use<> {
        let file = self.clone();
        RangeReader::new(range, move |offset, out: &mut [u8]| file.contents.read(offset, out))
    }

    /// Opens the file for writing. Each call is matched by one of [`Self::close_writer`], and the
    /// `policy` of the first writer holds until the last has closed.
    pub fn open_writer(self: &Arc<Self>, policy: WritePolicy) {
        self.writer.open(&self.contents, policy, Arc::downgrade(self) as _);
    }

    /// Writes `data` at `offset`. With `from_cache`, the write comes from the kernel's write-back
    /// cache and may have overtaken another.
    ///
    /// `accepted` is called before the bytes are copied, once all later calls are sure to see them
    /// or to report their loss. The program can then prepare its next bytes meanwhile.
    pub fn write(
        &self,
        offset: u64,
        data: &[u8],
        from_cache: bool,
        accepted: impl FnOnce(),
    ) -> Result<()> {
        self.writer.write(&self.contents, offset, data, from_cache, accepted)
    }

    /// Sets the length. The file must be open for writing.
    pub fn truncate(&self, size: u64) -> Result<()> {
        self.writer.truncate(&self.contents, size)
    }

    /// Commits all that was written, so that it survives the daemon, and marks the file complete.
    pub fn flush(&self) -> Result<()> {
        self.writer.flush(&self.contents)
    }

    /// Closes one of the writers. `emptied` says that this writer made the file, or truncated it.
    pub fn close_writer(&self, emptied: bool) {
        self.writer.close(&self.contents, emptied, self);
    }

    /// Makes all that was written durable, by [the steps of a sync](super#sync).
    pub fn sync(&self) -> Result<()> {
        self.writer.note_sync();
        self.sync_blocks()?;
        self.contents.sync_catalog()?;
        self.writer.check_no_loss()
    }

    /// Syncs this file before it is renamed over `target`, if `target` has durable bytes. Otherwise
    /// a power cut just after the rename would lose both.
    pub fn sync_before_replacing(&self, target: &Self) -> Result<()> {
        if target.contents.committed.has_durable_bytes() { self.sync_blocks() } else { Ok(()) }
    }

    fn sync_blocks(&self) -> Result<()> {
        self.store_pending_writes();
        self.contents.committed.sync_blocks()
    }

    /// Commits all that has been written, so that a view which waits for no writer can sort it.
    pub fn store_for_live_view(&self) {
        self.writer.store_for_live_view(&self.contents);
    }

    /// Sorts the file for a view.
    pub fn sort_for_view(&self, request: &ViewSortRequest) -> Result<SortedInput> {
        self.resorter.sort(&self.contents, request)
    }

    /// Whether the file has changed by enough for a run since [`Self::merge_short_runs`].
    pub fn is_due_for_merging(&self) -> bool {
        self.resorter.is_due_for_merging(&self.contents)
    }

    /// Stores what has been appended to the file, whose path is `name`, as runs of its own view, and
    /// merges short runs. Returns whether it merged any.
    pub fn merge_short_runs(
        self: &Arc<Self>,
        job: &SortJob,
        spec: &SortSpec,
        name: &str,
    ) -> Result<bool> {
        let rewrite =
            RewritePolicy { rewrites: self.state().rewrites, order: true, stripes: false };
        if is_read_as_stream(job, spec, name, self.reader(0..u64::MAX))? {
            return Ok(false);
        }
        let checkpoint = &|_: &SortedInput| {};
        let request =
            ViewSortRequest { job, spec, name, rewrite, size: None, earlier: None, checkpoint };
        self.resorter.merge_short_runs(&self.contents, &request)
    }

    /// Moves what lies on other stripes to those of `job`, if `rewrite` says so.
    pub fn relocate(&self, job: &SortJob, rewrite: RewritePolicy) -> Result<()> {
        self.resorter.relocate(&self.contents, job, rewrite)
    }

    /// Commits `work`, which removes the file's node.
    pub(super) fn delete(
        &self,
        work: impl Fn(&CatalogTransaction) -> rusqlite::Result<()>,
    ) -> Result<()> {
        self.contents.committed.delete(work)
    }

    /// Commits all that the writer holds. A failure is kept for the writer.
    pub(super) fn store_pending_writes(&self) {
        self.writer.store_pending_below(&self.contents, u64::MAX);
    }

    /// Commits what the writer holds, if the writer has paused or crawls.
    pub(super) fn store_stalled_writes(&self) {
        self.writer.store_if_stalled(&self.contents);
    }

    /// Whether the file's blocks have been unsynced for too long. If so, the wait begins anew.
    pub(super) fn take_due_sync(&self) -> bool {
        self.contents.committed.take_due_sync()
    }

    /// Whether a commit since the file was loaded still awaits a sync.
    pub(super) fn has_unsynced_blocks(&self) -> bool {
        self.contents.committed.has_unsynced_blocks()
    }

    /// Whether the spans are in memory, as they are after any change.
    pub(super) fn has_loaded_spans(&self) -> bool {
        self.contents.committed.is_loaded()
    }

    /// Syncs the committed blocks of `files`, with one sync for each stripe.
    pub(super) fn sync_committed_blocks(files: &[Arc<Self>]) -> Result<()> {
        CommittedFile::sync_together(files.iter().map(|file| &file.contents.committed).collect())
    }

    /// Drops the spans and the read cache, if nothing has used them for `time`.
    pub(super) fn unload_if_idle_for(&self, time: Duration) {
        self.contents.unload_if_idle_for(time);
    }

    /// Whether the file has been idle for `time`, and the catalog has all that is known of it.
    pub(super) fn is_evictable_after(&self, time: Duration) -> bool {
        // The catalog has neither the cause of a lost write nor the count of losses.
        let state = self.state();
        state.writers == 0 && state.losses == 0 && self.contents.committed.is_idle_for(time)
    }
}

impl LeaseHolder for StoredFile {
    fn yield_memory(self: Arc<Self>) {
        self.writer.yield_memory(&self.contents);
    }
}
