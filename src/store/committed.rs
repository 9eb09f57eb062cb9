//! An input as the catalog has it: committing changes to that, and making them durable.
//!
//! One number says which segments are durable, since they are numbered as they are committed. A
//! sync raises it twice: in memory before it waits for the disks, so that from then on nothing
//! unsynced replaces what it vouches for, and in the catalog afterwards. No writer waits with it.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use parking_lot::MutexGuard;

use super::node::SyncMark;
use super::segment::{SegmentId, StoredSegment};
use super::span::{Span, SpanEdit, SpanMap};
use super::{CatalogTransaction, FileCondition, FileRow, StoredFile};
use crate::error::{Result, SortfsError};
use crate::stripe::{Stripe, StripeId};

/// How long written blocks may stay unsynced when no one asks for a sync.
const SYNC_AFTER: Duration = Duration::from_secs(5);

/// How long the table of an input that nothing uses stays in memory.
const UNLOAD_AFTER: Duration = Duration::from_secs(2);

/// The committed state of an input.
pub struct CommittedFile {
    /// Its spans, if they are loaded.
    pub content: SpanMap,
    /// Its row.
    pub stored: FileRow,
    loaded: bool,
    /// What is durable, or is being made so.
    promised: SyncMark,
    /// It was deleted, and lives on only for its open handles.
    detached: bool,
    used: Instant,
    unsynced_since: Option<Instant>,
}

impl CommittedFile {
    /// The table of a row, not yet loaded.
    pub fn new(stored: FileRow) -> Self {
        let (content, loaded, detached, unsynced_since) = Default::default();
        let (promised, used) = (stored.synced, Instant::now());
        Self { content, stored, loaded, promised, detached, used, unsynced_since }
    }

    /// The segments that are not known to be durable, some more than once.
    fn unsynced(&self) -> impl Iterator<Item = &Arc<StoredSegment>> {
        let segments = self.content.spans().map(|span| &span.segment);
        segments.filter(|segment| segment.id > self.stored.synced.segment)
    }

    /// Whether it is idle, and alone holds its blocks. Were it loaded twice, a deletion through one
    /// copy would free blocks that the other still reads.
    fn is_unused(&self) -> bool {
        let unshared = |span: &Span| {
            let run = span.segment.order.as_ref().map(|order| &order.run);
            Arc::strong_count(&span.segment) == self.content.uses(span.segment.id)
                && run.is_none_or(|run| Arc::strong_count(run) == 1 && run.resident().is_none())
        };
        !self.detached && self.used.elapsed() > UNLOAD_AFTER && self.content.spans().all(unshared)
    }
}

impl StoredFile {
    /// Locks the table, with its content loaded.
    pub(super) fn table(self: &Arc<Self>) -> Result<MutexGuard<'_, CommittedFile>> {
        let mut table = self.table.lock();
        if !table.loaded {
            (table.content, table.loaded) = (self.store.content(self.id, table.stored)?, true);
            self.store.active.lock().insert(self.id, Arc::downgrade(self));
        }
        table.used = Instant::now();
        Ok(table)
    }

    /// The length that the catalog has.
    pub(super) fn stored_size(&self) -> u64 {
        self.table.lock().stored.size
    }

    /// Whether a power cut would leave anything of it.
    pub(super) fn has_durable_bytes(&self) -> bool {
        self.table.lock().promised.size > 0
    }

    /// Commits `segment` at `offset`, if `wanted` still holds once no other commit can come between.
    pub(super) fn put(
        self: &Arc<Self>,
        offset: u64,
        mut segment: StoredSegment,
        wanted: impl FnOnce() -> bool,
    ) -> Result<()> {
        let mut table = self.table()?;
        if !wanted() {
            return Err(SortfsError::Cancelled);
        }
        segment.id = SegmentId(self.store.last_segment.fetch_add(1, Relaxed) + 1);
        let (range, segment) = (offset..offset + segment.length as u64, Arc::new(segment));
        let change = table.content.plan_replace(range.clone(), Some(segment.clone()));
        let mut stored = FileRow { size: table.stored.size.max(range.end), ..table.stored };
        let promised = table.promised.segment;
        if !table.detached && change.removed.iter().any(|span| span.segment.id <= promised) {
            self.store.sync_stripes(stripes_of(table.unsynced().chain([&segment])))?;
            stored.synced = SyncMark { segment: segment.id, size: stored.size };
        }
        table.unsynced_since.get_or_insert_with(Instant::now);
        self.commit(&mut table, &change, stored)
    }

    /// Commits a change of the table.
    pub(super) fn commit(
        &self,
        table: &mut CommittedFile,
        change: &SpanEdit,
        mut stored: FileRow,
    ) -> Result<()> {
        stored.synced.size = stored.synced.size.min(stored.size);
        stored.digest = table.content.digest_after(change, stored.size);
        if !table.detached {
            self.store.catalog.commit(|edit| {
                edit.edit_spans(self.id, change)?;
                edit.set_file_row(self.id, stored)
            })?;
            change.new_segment.iter().for_each(|segment| segment.set_committed(true));
            change.dead_segments.iter().for_each(|segment| segment.set_committed(false));
        }
        table.content.apply(change);
        table.stored = stored;
        table.promised = SyncMark {
            segment: table.promised.segment.max(stored.synced.segment),
            size: table.promised.size.clamp(stored.synced.size, stored.size),
        };
        Ok(())
    }

    /// Commits the condition.
    pub(super) fn mark(self: &Arc<Self>, condition: FileCondition) -> Result<()> {
        let mut table = self.table()?;
        if table.stored.condition != condition {
            let stored = FileRow { condition, ..table.stored };
            self.commit(&mut table, &SpanEdit::default(), stored)?;
        }
        self.state.lock().condition = condition;
        Ok(())
    }

    /// Makes the committed blocks durable.
    pub(super) fn sync_stored(self: &Arc<Self>) -> Result<()> {
        let _alone = self.syncing.lock();
        let mut table = self.table()?;
        let (stripes, began) = (stripes_of(table.unsynced()), Instant::now());
        let segment = table.unsynced().map(|it| it.id).fold(table.promised.segment, Ord::max);
        table.promised = SyncMark { segment, size: table.stored.size };
        drop(table);
        self.store.sync_stripes(stripes)?;
        let mut table = self.table()?;
        if table.stored.synced != table.promised {
            let stored = FileRow { synced: table.promised, ..table.stored };
            self.commit(&mut table, &SpanEdit::default(), stored)?;
        }
        let unsynced = table.unsynced().next().is_some();
        table.unsynced_since = unsynced.then_some(began);
        Ok(())
    }

    /// Commits `work`, which removes its node. Its blocks go with its last user.
    pub fn delete(
        self: &Arc<Self>,
        work: impl Fn(&CatalogTransaction) -> rusqlite::Result<()>,
    ) -> Result<()> {
        // A file can be deleted even if it cannot be loaded. Its digest then keeps it from loading.
        let mut table = self.table().unwrap_or_else(|_| self.table.lock());
        self.store.catalog.commit_deletion(work)?;
        table.detached = true;
        table.content.spans().for_each(|span| span.segment.set_committed(false));
        Ok(())
    }

    /// Stores what an idle writer left, syncs in due course, and unloads an unused table.
    pub(super) fn tend(self: &Arc<Self>) {
        self.tend_writer();
        let Some(mut table) = self.table.try_lock() else { return };
        match table.unsynced_since {
            Some(since) if since.elapsed() > SYNC_AFTER && !table.detached => {
                table.unsynced_since = Some(Instant::now());
                drop(table);
                self.sync_stored().unwrap_or_else(|error| log::warn!("cannot sync: {error}"));
            }
            // Only a loaded input is tended, and stored at an unmount, so a writer keeps it loaded.
            None if self.state.lock().writers == 0 && table.is_unused() => {
                (table.content, table.loaded) = Default::default();
                self.windows.lock().clear();
                self.store.active.lock().remove(&self.id);
            }
            _ => {}
        }
    }
}

/// The stripes that `segments` lie on, each once.
fn stripes_of<'a>(segments: impl Iterator<Item = &'a Arc<StoredSegment>>) -> Vec<Arc<Stripe>> {
    let stripes = segments.flat_map(|segment| segment.stripes());
    let distinct: BTreeMap<StripeId, _> = stripes.map(|stripe| (stripe.id, stripe)).collect();
    distinct.into_values().cloned().collect()
}
