//! One stored file: reading it back, and committing changes to it.
//!
//! Its three locks are taken in the order `writer`, `table`, `facts`. Only the first is held while
//! waiting for memory, and the last is never held for long, so `stat` and status never wait.

use std::collections::VecDeque;
use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, MappedMutexGuard, Mutex, MutexGuard};

use super::content::{Change, Content, Span};
use super::segment::{Segment, SegmentId};
use super::writer::Writer;
use super::{Condition, Edit, NodeId, Store, Stored};
use crate::error::{Error, Result};
use crate::memory::{Cached, Share};
use crate::stripe::{Contents, Traffic};

/// How long written blocks may stay unsynced when no one asks for a sync.
const SYNC_AFTER: Duration = Duration::from_secs(5);

/// How long the table of an input that nothing uses stays in memory.
const UNLOAD_AFTER: Duration = Duration::from_secs(2);

/// How many restored windows an input keeps, for readers at different places.
const WINDOWS: usize = 4;

/// What can be known of an input at once.
#[derive(Clone, Debug, Default)]
pub struct Facts {
    /// Its length, with what is still on its way to the stripes.
    pub size: u64,
    /// Changes with every write and truncation.
    pub version: u64,
    /// Changes with those that do more than append.
    pub rewrites: u64,
    /// Changes when acknowledged writes are lost, and the size falls back.
    pub losses: u64,
    /// Whether it is whole.
    pub condition: Condition,
    /// Why a write failed.
    pub failure: Option<Error>,
    /// How many handles have it open for writing.
    pub writers: usize,
    /// When the first of them opened it, and how many bytes have come since.
    pub arrival: Option<(Instant, u64)>,
    /// How long they had it open.
    pub arrived_in: Option<Duration>,
    /// The records and runs that were sorted on arrival.
    pub sorted: (u64, u64),
}

/// A file in the store.
pub struct Input {
    /// Its node.
    pub id: NodeId,
    /// Counts its transfers.
    pub traffic: Arc<Traffic>,
    pub(super) store: Arc<Store>,
    pub(super) writer: Mutex<Option<Box<Writer>>>,
    /// Signalled when the writer moves on.
    pub(super) advanced: Condvar,
    /// Held by a re-sort.
    pub(super) resorting: Mutex<()>,
    table: Mutex<Table>,
    pub(super) facts: Mutex<Facts>,
    windows: Mutex<VecDeque<(SegmentId, usize, Arc<Cached<Contents>>)>>,
}

/// The input as the catalog has it.
pub(super) struct Table {
    /// Loaded on first use.
    content: Option<Content>,
    pub stored: Stored,
    /// It was deleted, and lives on only for its open handles.
    detached: bool,
    used: Instant,
    unsynced_since: Option<Instant>,
}

impl Input {
    /// The input of node `id`, which the catalog holds as `stored`.
    pub fn new(store: &Arc<Store>, id: NodeId, stored: Stored) -> Arc<Self> {
        let used = Instant::now();
        Arc::new(Self {
            id,
            traffic: Arc::default(),
            store: store.clone(),
            writer: Mutex::default(),
            advanced: Condvar::new(),
            resorting: Mutex::default(),
            table: Table { content: None, stored, detached: false, used, unsynced_since: None }
                .into(),
            facts: Facts { size: stored.size, condition: stored.condition, ..Facts::default() }
                .into(),
            windows: Mutex::default(),
        })
    }

    /// What is known of it now.
    pub fn facts(&self) -> Facts {
        self.facts.lock().clone()
    }

    /// Locks the table, with its content loaded.
    pub(super) fn table(self: &Arc<Self>) -> Result<MutexGuard<'_, Table>> {
        let mut table = self.table.lock();
        if table.content.is_none() {
            table.content = Some(self.store.content(self.id)?);
            self.store.active.lock().insert(self.id, Arc::downgrade(self));
        }
        table.used = Instant::now();
        Ok(table)
    }

    pub(super) fn content(self: &Arc<Self>) -> Result<MappedMutexGuard<'_, Content>> {
        Ok(MutexGuard::map(self.table()?, Table::content))
    }

    /// The length that the catalog has.
    pub(super) fn stored_size(&self) -> u64 {
        self.table.lock().stored.size
    }

    /// Reads what is there at `offset`, and returns its length.
    pub fn read(self: &Arc<Self>, offset: u64, out: &mut [u8]) -> Result<usize> {
        self.store_pending(offset..offset.saturating_add(out.len() as u64));
        self.read_stored(offset, out)
    }

    /// Reads from the committed spans alone.
    pub(super) fn read_stored(self: &Arc<Self>, offset: u64, out: &mut [u8]) -> Result<usize> {
        let mut table = self.table()?;
        let length = table.stored.size.saturating_sub(offset).min(out.len() as u64) as usize;
        let range = offset..offset + length as u64;
        let spans = table.content().touching(range.clone());
        let spans: Vec<_> = spans.filter_map(|span| span.within(range.clone())).collect();
        drop(table);
        let mut done = 0;
        for span in spans {
            let start = (span.range.start - offset) as usize;
            out[done..start].fill(0);
            done = start + span.length();
            self.read_span(&span, &mut out[start..done])?;
        }
        out[done..length].fill(0);
        Ok(length)
    }

    fn read_span(&self, span: &Span, mut out: &mut [u8]) -> Result<()> {
        let budget = &self.store.engine.budget;
        let memory = budget.restoring.capacity(Share::Writing);
        let mut at = span.skip;
        while !out.is_empty() {
            let window = span.segment.window(at, memory);
            let cached = || {
                let windows = self.windows.lock();
                let mut same =
                    windows.iter().filter(|it| (it.0, it.1) == (span.segment.id, window.start));
                same.find_map(|it| it.2.get())
            };
            let lease = cached()
                .is_none()
                .then(|| budget.restoring.take(Share::Writing, |_, _| window.len()));
            let restore = || self.restore(&span.segment, window.clone());
            let contents = cached().map_or_else(restore, Ok)?;
            drop(lease);
            let count = out.len().min(window.end - at);
            let (now, later) = out.split_at_mut(count);
            now.copy_from_slice(&contents[at - window.start..][..count]);
            (out, at) = (later, at + count);
        }
        Ok(())
    }

    fn restore(&self, segment: &Segment, window: Range<usize>) -> Result<Arc<Contents>> {
        let budget = &self.store.engine.budget;
        let (start, ahead) = (window.start, (budget.bytes() / 64).min(8 << 20));
        let contents = Arc::new(segment.restore(window, ahead, &budget.pool, &self.traffic)?);
        let cached = Arc::new(Cached::new(Some(contents.clone())));
        budget.pool.cache(Arc::downgrade(&cached) as _, false);
        let mut windows = self.windows.lock();
        windows.truncate(WINDOWS - 1);
        windows.push_front((segment.id, start, cached));
        Ok(contents)
    }

    /// A reader of the committed bytes in `range`.
    pub fn reader(self: &Arc<Self>, range: Range<u64>) -> impl io::Read + use<> {
        Reader { input: self.clone(), range }
    }

    /// Commits `segment` at `offset`, if `wanted` still holds once no other commit can come between.
    pub(super) fn put(
        self: &Arc<Self>,
        offset: u64,
        mut segment: Segment,
        wanted: impl FnOnce() -> bool,
    ) -> Result<()> {
        let mut table = self.table()?;
        if !wanted() {
            return Err(Error::Cancelled);
        }
        segment.id = SegmentId(self.store.last_segment.fetch_add(1, Relaxed) + 1);
        let (range, segment) = (offset..offset + segment.length as u64, Arc::new(segment));
        let change = table.content().replace(range.clone(), Some(segment.clone()));
        let mut stored = Stored { size: table.stored.size.max(range.end), ..table.stored };
        if change.removed.iter().any(|span| span.segment.id <= stored.synced) {
            table.unsynced().iter().chain([&segment]).try_for_each(|segment| sync(segment))?;
            stored.synced = segment.id;
        }
        table.unsynced_since.get_or_insert_with(Instant::now);
        self.commit(&mut table, &change, stored)
    }

    /// Commits a change of the table.
    pub(super) fn commit(&self, table: &mut Table, change: &Change, stored: Stored) -> Result<()> {
        if !table.detached {
            self.store.catalog.commit(|edit| {
                edit.change(self.id, change)?;
                edit.set_stored(self.id, stored)
            })?;
            change.born.iter().for_each(|segment| segment.keep(true));
            change.dead.iter().for_each(|segment| segment.keep(false));
        }
        table.content().apply(change);
        table.stored = stored;
        Ok(())
    }

    /// Commits the condition.
    pub(super) fn mark(self: &Arc<Self>, condition: Condition) -> Result<()> {
        let mut table = self.table()?;
        if table.stored.condition != condition {
            let stored = Stored { condition, ..table.stored };
            self.commit(&mut table, &Change::default(), stored)?;
        }
        self.facts.lock().condition = condition;
        Ok(())
    }

    /// Stores what is pending, and makes all blocks durable. The catalog is not yet.
    pub(super) fn sync_blocks(self: &Arc<Self>) -> Result<()> {
        self.store_pending(0..u64::MAX);
        self.sync_stored()
    }

    fn sync_stored(self: &Arc<Self>) -> Result<()> {
        // The first round does the waiting without the lock, which a writer needs.
        let unsynced = self.table()?.unsynced();
        unsynced.iter().try_for_each(|segment| sync(segment))?;
        let mut table = self.table()?;
        let unsynced = table.unsynced();
        unsynced.iter().try_for_each(|segment| sync(segment))?;
        if let Some(synced) = unsynced.iter().map(|segment| segment.id).max() {
            let stored = Stored { synced, ..table.stored };
            self.commit(&mut table, &Change::default(), stored)?;
        }
        table.unsynced_since = None;
        Ok(())
    }

    /// Makes all that was written durable.
    pub fn sync(self: &Arc<Self>) -> Result<()> {
        self.sync_blocks()?;
        self.writer_failure()?;
        self.store.sync()
    }

    /// Commits `work`, which removes its node. Its blocks go with its last user.
    pub fn delete(self: &Arc<Self>, work: impl Fn(&Edit) -> rusqlite::Result<()>) -> Result<()> {
        // A file can be deleted even if its description is damaged.
        let mut table = self.table().unwrap_or_else(|_| self.table.lock());
        self.store.catalog.commit(work)?;
        table.detached = true;
        table.content().spans().for_each(|span| span.segment.keep(false));
        Ok(())
    }

    /// Stores what an idle writer left, syncs in due course, and unloads an unused table.
    pub(super) fn tend(self: &Arc<Self>) {
        self.tend_writer();
        let Some(mut table) = self.table.try_lock() else { return };
        if table.unsynced_since.is_some_and(|since| since.elapsed() > SYNC_AFTER) {
            table.unsynced_since = Some(Instant::now());
            drop(table);
            self.sync_stored().unwrap_or_else(|error| log::warn!("cannot sync: {error}"));
        } else if table.unsynced_since.is_none() && !table.detached && table.is_unused() {
            table.content = None;
            self.windows.lock().clear();
            self.store.active.lock().remove(&self.id);
        }
    }
}

impl Table {
    pub fn content(&mut self) -> &mut Content {
        self.content.get_or_insert_default()
    }

    fn unsynced(&mut self) -> Vec<Arc<Segment>> {
        let synced = self.stored.synced;
        let segments = self.content().spans().map(|span| &span.segment);
        segments.filter(|segment| segment.id > synced).cloned().collect()
    }

    /// Whether it is idle, and alone holds its blocks. Were it loaded twice, a deletion through one
    /// copy would free blocks that the other still reads.
    fn is_unused(&mut self) -> bool {
        let unshared = |content: &Content, span: &Span| {
            let run = span.segment.order.as_ref().map(|order| &order.run);
            Arc::strong_count(&span.segment) == content.uses(span.segment.id)
                && run.is_none_or(|run| Arc::strong_count(run) == 1 && run.resident().is_none())
        };
        self.used.elapsed() > UNLOAD_AFTER
            && self
                .content
                .iter()
                .all(|content| content.spans().all(|span| unshared(content, span)))
    }
}

fn sync(segment: &Segment) -> Result<()> {
    segment.stripes().try_for_each(|stripe| stripe.sync())
}

struct Reader {
    input: Arc<Input>,
    range: Range<u64>,
}

impl io::Read for Reader {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let length = self.range.end.saturating_sub(self.range.start).min(buffer.len() as u64);
        let count = self.input.read_stored(self.range.start, &mut buffer[..length as usize])?;
        self.range.start += count as u64;
        Ok(count)
    }
}
