//! One stored file: what is known of it, and reading it back.
//!
//! Its three locks are taken in the order `writer`, `table`, `facts`. Only the first is held while
//! waiting for memory, and the last is never held for long, so `stat` and status never wait.

use std::collections::VecDeque;
use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

use super::committed::CommittedFile;
use super::segment::{SegmentId, StoredSegment};
use super::span::Span;
use super::writer::FileWriter;
use super::{FileCondition, FileRow, NodeId, Store};
use crate::error::{Result, SortfsError};
use crate::memory::{CachedValue, LeaseKind};
use crate::stripe::{BufferSlice, StripeTraffic};

/// How many restored windows an input keeps, for readers at different places.
const WINDOWS: usize = 4;

/// What can be known of an input at once.
#[derive(Clone, Debug, Default)]
pub struct FileState {
    /// Its length, with what is still on its way to the stripes.
    pub size: u64,
    /// Changes with every write and truncation.
    pub version: u64,
    /// Changes with those that do more than append.
    pub rewrites: u64,
    /// Changes when acknowledged writes are lost, and the size falls back.
    pub losses: u64,
    /// Whether it is whole.
    pub condition: FileCondition,
    /// Why a write failed.
    pub failure: Option<SortfsError>,
    /// How many handles have it open for writing.
    pub writers: usize,
    /// When the first of them opened it, and how many bytes have come since.
    pub arrival: Option<(Instant, u64)>,
    /// How long they had it open.
    pub arrived_in: Option<Duration>,
    /// The records and runs that were sorted on arrival.
    pub sorted_on_arrival: (u64, u64),
}

/// Restored bytes: their segment, where in it they begin, and the bytes until they are evicted.
pub(super) type RestoredWindow = (SegmentId, usize, Arc<CachedValue<BufferSlice>>);

/// A file in the store.
pub struct StoredFile {
    /// Its node.
    pub id: NodeId,
    /// Counts its transfers.
    pub traffic: Arc<StripeTraffic>,
    pub(super) store: Arc<Store>,
    pub(super) writer: Mutex<Option<Box<FileWriter>>>,
    /// Signalled when the writer moves on.
    pub(super) advanced: Condvar,
    /// Held by a re-sort.
    pub(super) resorting: Mutex<()>,
    /// Held by a sync.
    pub(super) syncing: Mutex<()>,
    pub(super) table: Mutex<CommittedFile>,
    pub(super) state: Mutex<FileState>,
    pub(super) windows: Mutex<VecDeque<RestoredWindow>>,
}

impl StoredFile {
    /// The input of node `id`, which the catalog holds as `stored`.
    pub fn new(store: &Arc<Store>, id: NodeId, stored: FileRow) -> Arc<Self> {
        Arc::new(Self {
            id,
            traffic: Arc::default(),
            store: store.clone(),
            writer: Mutex::default(),
            advanced: Condvar::new(),
            resorting: Mutex::default(),
            syncing: Mutex::default(),
            table: CommittedFile::new(stored).into(),
            state: FileState {
                size: stored.size,
                condition: stored.condition,
                ..FileState::default()
            }
            .into(),
            windows: Mutex::default(),
        })
    }

    /// What is known of it now.
    pub fn state(&self) -> FileState {
        self.state.lock().clone()
    }

    /// Reads what is there at `offset`, and returns its length.
    pub fn read(self: &Arc<Self>, offset: u64, out: &mut [u8]) -> Result<usize> {
        self.store_pending(offset..offset.saturating_add(out.len() as u64));
        self.read_committed(offset, out)
    }

    /// Reads from the committed spans alone.
    pub(super) fn read_committed(self: &Arc<Self>, offset: u64, out: &mut [u8]) -> Result<usize> {
        let table = self.table()?;
        let length = table.stored.size.saturating_sub(offset).min(out.len() as u64) as usize;
        let range = offset..offset + length as u64;
        let spans = table.content.overlapping(range.clone());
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
        let memory = budget.read_back_leases.capacity(LeaseKind::Writing);
        let mut at = span.skip;
        while !out.is_empty() {
            let window = span.segment.window_around(at, memory);
            let cached = || {
                let windows = self.windows.lock();
                let mut same =
                    windows.iter().filter(|it| (it.0, it.1) == (span.segment.id, window.start));
                same.find_map(|it| it.2.get())
            };
            let lease = cached()
                .is_none()
                .then(|| budget.read_back_leases.take(LeaseKind::Writing, |_, _| window.len()));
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

    fn restore(&self, segment: &StoredSegment, window: Range<usize>) -> Result<Arc<BufferSlice>> {
        let budget = &self.store.engine.budget;
        let (start, ahead) = (window.start, (budget.bytes() / 64).min(8 << 20));
        let contents = Arc::new(segment.restore(window, ahead, &budget.pool, &self.traffic)?);
        let cached = Arc::new(CachedValue::new(Some(contents.clone())));
        budget.pool.cache(Arc::downgrade(&cached) as _, false);
        let mut windows = self.windows.lock();
        windows.truncate(WINDOWS - 1);
        windows.push_front((segment.id, start, cached));
        Ok(contents)
    }

    /// A reader of the committed bytes in `range`.
    pub fn reader(self: &Arc<Self>, range: Range<u64>) -> impl io::Read + use<> {
        StoredFileReader { input: self.clone(), range }
    }
}

struct StoredFileReader {
    input: Arc<StoredFile>,
    range: Range<u64>,
}

impl io::Read for StoredFileReader {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let length = self.range.end.saturating_sub(self.range.start).min(buffer.len() as u64);
        let count = self.input.read_committed(self.range.start, &mut buffer[..length as usize])?;
        self.range.start += count as u64;
        Ok(count)
    }
}
