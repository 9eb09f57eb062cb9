//! A file as the catalog has it: committing changes, and making them durable.
//!
//! The step numbers in this file are those of [a commit](crate::store#commit) and of
//! [a sync](crate::store#sync).

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Mutex, MutexGuard};

use crate::error::{Result, SortfsError};
use crate::store::backend::StoreBackend;
use crate::store::catalog::CatalogTransaction;
use crate::store::node::{FileCondition, FileRow, NodeId, SyncMark};
use crate::store::segment::StoredSegment;
use crate::store::span::{Span, SpanEdit, SpanMap};
use crate::stripe::{Stripe, StripeId};

/// How long written blocks may stay unsynced when no one asks for a sync.
const SYNC_AFTER: Duration = Duration::from_secs(5);

/// The committed spans and row of one file.
pub struct CommittedFile {
    id: NodeId,
    table: Mutex<FileTable>,
    /// Held from step 2 to step 4 of a sync, so that no other sync raises the promise in between.
    sync_lock: Mutex<()>,
    backend: Arc<StoreBackend>,
}

struct FileTable {
    row: FileRow,
    /// Empty unless `is_loaded`.
    spans: SpanMap,
    is_loaded: bool,
    /// What is durable, or is being made so. Never below the row's sync mark.
    promised: SyncMark,
    /// Whether the file has left the catalog, and lives on only for its open handles.
    is_deleted: bool,
    last_used: Instant,
    /// Since when a commit has awaited a sync.
    unsynced_since: Option<Instant>,
}

impl FileTable {
    /// The segments that are not known to be durable, some more than once.
    fn unsynced_segments(&self) -> impl Iterator<Item = &Arc<StoredSegment>> {
        let segments = self.spans.iter().map(|span| &span.segment);
        segments.filter(|segment| segment.id > self.row.synced.segment)
    }

    /// Whether the spans have been unused for `time`, and can be loaded again without harm.
    fn is_idle_for(&self, time: Duration) -> bool {
        let is_synced = self.unsynced_since.is_none();
        let is_old = self.last_used.elapsed() >= time;
        !self.is_deleted && is_synced && is_old && self.spans.iter().all(|s| !self.is_in_use(s))
    }

    /// Whether anything but this table holds the blocks of `span`, or has them cached. If the spans
    /// were loaded a second time, a deletion through that copy would free blocks under the holder.
    fn is_in_use(&self, span: &Span) -> bool {
        let segment = &span.segment;
        let segment_is_held = Arc::strong_count(segment) > self.spans.span_count(segment.id);
        let run = segment.order.as_ref().map(|order| &order.run);
        let run_is_held = run.is_some_and(|run| Arc::strong_count(run) > 1);
        segment_is_held || run_is_held || run.is_some_and(|run| run.resident().is_some())
    }
}

/// A sync between its steps 2 and 4.
struct PendingSync<'a> {
    file: &'a CommittedFile,
    stripes: Vec<Arc<Stripe>>,
    began: Instant,
    _exclusive: MutexGuard<'a, ()>,
}

impl CommittedFile {
    /// The file of the node `id`, whose row in the catalog is `row`.
    pub fn new(backend: &Arc<StoreBackend>, id: NodeId, row: FileRow) -> Self {
        let table = FileTable {
            row,
            spans: SpanMap::default(),
            is_loaded: false,
            promised: row.synced,
            is_deleted: false,
            last_used: Instant::now(),
            unsynced_since: None,
        };
        Self { id, table: table.into(), sync_lock: Mutex::default(), backend: backend.clone() }
    }

    /// The file's node.
    pub fn id(&self) -> NodeId {
        self.id
    }

    /// Locks the table, with its spans loaded.
    fn lock_loaded(&self) -> Result<MutexGuard<'_, FileTable>> {
        let mut table = self.table.lock();
        if !table.is_loaded {
            table.spans = self.backend.load_spans(self.id, table.row)?;
            table.is_loaded = true;
        }
        table.last_used = Instant::now();
        Ok(table)
    }

    /// Calls `look` with the spans and the row, while no commit can change them.
    pub fn inspect<T>(&self, look: impl FnOnce(&SpanMap, FileRow) -> T) -> Result<T> {
        let table = self.lock_loaded()?;
        Ok(look(&table.spans, table.row))
    }

    /// The committed length.
    pub fn size(&self) -> u64 {
        self.table.lock().row.size
    }

    /// Whether a sync has promised that a power cut leaves any bytes.
    pub fn has_durable_bytes(&self) -> bool {
        self.table.lock().promised.size > 0
    }

    /// Commits `segment`, whose blocks are written, at `offset`.
    pub fn put(&self, offset: u64, segment: StoredSegment) -> Result<()> {
        self.put_if(offset, segment, || true)
    }

    /// Like [`Self::put`], but cancelled unless `is_wanted` holds once no other commit can come
    /// between.
    pub fn put_if(
        &self,
        offset: u64,
        mut segment: StoredSegment,
        is_wanted: impl FnOnce() -> bool,
    ) -> Result<()> {
        // Step 2.
        let mut table = self.lock_loaded()?;
        if !is_wanted() {
            return Err(SortfsError::Cancelled);
        }
        segment.id = self.backend.next_segment_id();
        let segment = Arc::new(segment);
        let range = offset..offset + segment.length as u64;
        let mut row = FileRow { size: table.row.size.max(range.end), ..table.row };
        let edit = table.spans.plan_replace(range, Some(segment.clone()));

        // Step 3. One mark covers all earlier segments, so the unsynced ones are synced too.
        let is_promised = |span: &Span| span.segment.id <= table.promised.segment;
        if !table.is_deleted && edit.removed.iter().any(is_promised) {
            for stripe in stripes_of(table.unsynced_segments().chain([&segment])) {
                self.backend.sync_stripe(&stripe)?;
            }
            row.synced = SyncMark { segment: segment.id, size: row.size };
        }
        table.unsynced_since.get_or_insert_with(Instant::now);
        self.commit(&mut table, &edit, row)
    }

    /// Commits a new length.
    pub fn truncate(&self, size: u64) -> Result<()> {
        let mut table = self.lock_loaded()?;
        let edit = table.spans.plan_replace(size..u64::MAX, None);
        let row = FileRow { size, ..table.row };
        self.commit(&mut table, &edit, row)
    }

    /// Commits a condition.
    pub fn set_condition(&self, condition: FileCondition) -> Result<()> {
        let mut table = self.lock_loaded()?;
        if table.row.condition == condition {
            return Ok(());
        }
        let row = FileRow { condition, ..table.row };
        self.commit(&mut table, &SpanEdit::default(), row)
    }

    /// Removes the span at `range`, which a crash has lost, and marks the file as cut off. The file
    /// ends at `first_lost_byte`, unless other spans or a sync's promise reach further.
    pub fn drop_lost_span(&self, range: Range<u64>, first_lost_byte: u64) -> Result<()> {
        let mut table = self.lock_loaded()?;
        let last_kept = table.spans.iter().rfind(|span| span.range != range);
        let kept_end = last_kept.map_or(0, |span| span.range.end);
        let size = first_lost_byte.max(kept_end).max(table.row.synced.size);
        let row = FileRow { size, condition: FileCondition::Open, ..table.row };
        let edit = table.spans.plan_replace(range, None);
        self.commit(&mut table, &edit, row)
    }

    /// Steps 4 and 5 of a commit.
    fn commit(&self, table: &mut FileTable, edit: &SpanEdit, mut row: FileRow) -> Result<()> {
        // A truncation takes back the promise of a greater length.
        row.synced.size = row.synced.size.min(row.size);
        row.digest = table.spans.digest_after(edit, row.size);
        if !table.is_deleted {
            self.backend.catalog.commit(|transaction| {
                transaction.edit_spans(self.id, edit)?;
                transaction.set_file_row(self.id, row)
            })?;
            if let Some(segment) = &edit.new_segment {
                segment.set_committed(true);
            }
            for segment in &edit.dead_segments {
                segment.set_committed(false);
            }
        }
        table.spans.apply(edit);
        table.row = row;
        table.promised.segment = table.promised.segment.max(row.synced.segment);
        table.promised.size = table.promised.size.clamp(row.synced.size, row.size);
        Ok(())
    }

    /// Commits `work`, which removes the file's node. The blocks go with their last user.
    pub fn delete(&self, work: impl Fn(&CatalogTransaction) -> rusqlite::Result<()>) -> Result<()> {
        // A file whose spans are damaged can be deleted too. Its handles go on failing, since no
        // spans at all do not match its digest either.
        let mut table = self.lock_loaded().unwrap_or_else(|_| self.table.lock());
        self.backend.catalog.commit(work)?;
        table.is_deleted = true;
        for span in table.spans.iter() {
            span.segment.set_committed(false);
        }
        Ok(())
    }

    /// Steps 2 to 4 of a sync.
    pub fn sync_blocks(&self) -> Result<()> {
        Self::sync_together(vec![self])
    }

    /// Steps 2 to 4 of a sync for all `files`, with one sync of each stripe. A failure holds up
    /// only the files that it concerns, and the first one is returned.
    pub fn sync_together(mut files: Vec<&Self>) -> Result<()> {
        files.sort_by_key(|file| file.id);
        // Every promise is raised before any stripe is synced, so that each sync covers all files.
        let pending: Vec<_> = files.into_iter().map(Self::begin_sync).collect();
        let mut stripe_results = BTreeMap::new();
        let mut outcome = Ok(());
        for sync in pending {
            let synced = sync.and_then(|sync| {
                for stripe in &sync.stripes {
                    let result = stripe_results.entry(stripe.id);
                    result.or_insert_with(|| sync.file.backend.sync_stripe(stripe)).clone()?;
                }
                sync.file.finish_sync(sync.began)
            });
            outcome = outcome.and(synced);
        }
        outcome
    }

    /// Step 2 of a sync.
    fn begin_sync(&self) -> Result<PendingSync<'_>> {
        let exclusive = self.sync_lock.lock();
        let mut table = self.lock_loaded()?;
        let unsynced_ids = table.unsynced_segments().map(|segment| segment.id);
        let newest = unsynced_ids.fold(table.promised.segment, Ord::max);
        table.promised = SyncMark { segment: newest, size: table.row.size };
        let stripes = stripes_of(table.unsynced_segments());
        Ok(PendingSync { file: self, stripes, began: Instant::now(), _exclusive: exclusive })
    }

    /// Step 4 of the sync that `began` then.
    fn finish_sync(&self, began: Instant) -> Result<()> {
        let mut table = self.lock_loaded()?;
        if table.row.synced != table.promised {
            let row = FileRow { synced: table.promised, ..table.row };
            self.commit(&mut table, &SpanEdit::default(), row)?;
        }
        let was_written_meanwhile = table.unsynced_segments().next().is_some();
        table.unsynced_since = was_written_meanwhile.then_some(began);
        Ok(())
    }

    /// Whether a commit still awaits a sync.
    pub fn has_unsynced_blocks(&self) -> bool {
        self.table.lock().unsynced_since.is_some()
    }

    /// Whether a commit has awaited a sync for too long. If so the wait begins anew, so that a sync
    /// that fails is not tried again at once.
    pub fn take_due_sync(&self) -> bool {
        let Some(mut table) = self.table.try_lock() else { return false };
        let is_overdue = table.unsynced_since.is_some_and(|since| since.elapsed() > SYNC_AFTER);
        let is_due = is_overdue && !table.is_deleted;
        if is_due {
            table.unsynced_since = Some(Instant::now());
        }
        is_due
    }

    /// Whether the spans are in memory.
    pub fn is_loaded(&self) -> bool {
        self.table.lock().is_loaded
    }

    /// Whether the spans are synced, and nothing has used or held them for `time`. Never waits.
    pub fn is_idle_for(&self, time: Duration) -> bool {
        self.table.try_lock().is_some_and(|table| table.is_idle_for(time))
    }

    /// Drops the spans if they are loaded and [idle](Self::is_idle_for), and says whether it did.
    pub fn unload_if_idle_for(&self, time: Duration) -> bool {
        let Some(mut table) = self.table.try_lock() else { return false };
        let unload = table.is_loaded && table.is_idle_for(time);
        if unload {
            table.spans = SpanMap::default();
            table.is_loaded = false;
        }
        unload
    }
}

/// The stripes that `segments` lie on, each once.
fn stripes_of<'a>(segments: impl Iterator<Item = &'a Arc<StoredSegment>>) -> Vec<Arc<Stripe>> {
    let stripes = segments.flat_map(|segment| segment.stripes());
    let distinct: BTreeMap<StripeId, _> = stripes.map(|stripe| (stripe.id, stripe)).collect();
    distinct.into_values().cloned().collect()
}
