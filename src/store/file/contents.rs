//! The parts of a file that its writer, its re-sort and its readers all work on.

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use super::committed::CommittedFile;
use super::read_cache::ReadCache;
use super::state::{FileState, FileStateCell};
use crate::error::{Result, SortfsError};
use crate::sort::SortEngine;
use crate::store::backend::StoreBackend;
use crate::store::node::{FileCondition, FileRow, NodeId};
use crate::store::segment::StoredSegment;
use crate::store::version::VersionClock;
use crate::stripe::{BufferSlice, StripeSet, StripeTraffic};

/// The committed bytes of a file, and its state.
pub struct FileContents {
    /// The size and the version, with the writes that are not committed yet.
    pub state: FileStateCell,
    /// The spans and the row.
    pub committed: CommittedFile,
    read_cache: ReadCache,
    backend: Arc<StoreBackend>,
}

impl FileContents {
    /// The contents of the node `id`, whose row in the catalog is `row`.
    pub fn new(
        backend: &Arc<StoreBackend>,
        clock: &Arc<VersionClock>,
        id: NodeId,
        row: FileRow,
        traffic: Arc<StripeTraffic>,
    ) -> Self {
        let state = FileState::of_row(row, clock.version_of_evicted(id));
        Self {
            state: FileStateCell::new(state, clock.clone()),
            committed: CommittedFile::new(backend, id, row),
            read_cache: ReadCache::new(traffic),
            backend: backend.clone(),
        }
    }

    /// The store's engine.
    pub fn engine(&self) -> &Arc<SortEngine> {
        &self.backend.engine
    }

    /// Reads committed bytes from `offset` into `out`, and returns their count.
    pub fn read(&self, offset: u64, out: &mut [u8]) -> Result<usize> {
        // The spans hold their segments, so they can be read with the table unlocked.
        let mut wanted_spans = Vec::new();
        let length = self.committed.inspect(|spans, row| {
            let length = row.size.saturating_sub(offset).min(out.len() as u64);
            let range = offset..offset + length;
            let overlapping = spans.overlapping(range.clone());
            wanted_spans.extend(overlapping.filter_map(|span| span.within(range.clone())));
            length as usize
        })?;
        let mut filled = 0;
        for span in wanted_spans {
            let start = (span.range.start - offset) as usize;
            // What no span covers is a hole.
            out[filled..start].fill(0);
            filled = start + span.length();
            self.read_cache.read(&span, &mut out[start..filled], &self.engine().budget)?;
        }
        out[filled..length].fill(0);
        Ok(length)
    }

    /// A reader of the committed bytes in `range`.
    pub fn reader(&self, range: Range<u64>) -> impl io::Read + '_ {
        RangeReader::new(range, |offset, out: &mut [u8]| self.read(offset, out))
    }

    /// Writes the committed bytes in `range` to `stripes` again, as a plain segment. Cancelled if
    /// the file has been truncated meanwhile.
    pub fn copy(&self, range: Range<u64>, stripes: &Arc<StripeSet>) -> Result<StoredSegment> {
        let pool = &self.engine().budget.pool;
        let length = (range.end - range.start) as usize;
        let mut buffer = pool.buffer(length);
        if self.read(range.start, &mut buffer[..length])? < length {
            return Err(SortfsError::Cancelled);
        }
        StoredSegment::write_plain(BufferSlice { buffer, range: 0..length }, stripes, pool)
    }

    /// Commits `condition`, and then shows it in the state.
    pub fn set_condition(&self, condition: FileCondition) -> Result<()> {
        self.committed.set_condition(condition)?;
        self.state.set_condition(condition);
        Ok(())
    }

    /// Removes the caches that were made from the file, whose bytes are about to change.
    pub fn discard_caches(&self) -> Result<()> {
        self.backend.caches.discard_node(self.committed.id())
    }

    /// Makes every commit of the store durable.
    pub fn sync_catalog(&self) -> Result<()> {
        self.backend.catalog.sync()
    }

    /// Frees the space of the segments that commits have replaced.
    pub fn free_dead_space(&self) {
        self.backend.free_dead_space();
    }

    /// Drops the spans and the read cache, if nothing has used them for `time`.
    pub fn unload_if_idle_for(&self, time: Duration) {
        // An unmount syncs only files whose spans are loaded, so a writer keeps them loaded.
        if !self.state.has_writers() && self.committed.unload_if_idle_for(time) {
            self.read_cache.clear();
        }
    }
}

/// Reads a range in order, through a function that reads at an offset.
pub struct RangeReader<F> {
    unread: Range<u64>,
    read_at: F,
}

impl<F: Fn(u64, &mut [u8]) -> Result<usize>> RangeReader<F> {
    /// A reader of `range`.
    pub fn new(range: Range<u64>, read_at: F) -> Self {
        Self { unread: range, read_at }
    }
}

impl<F: Fn(u64, &mut [u8]) -> Result<usize>> io::Read for RangeReader<F> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let length = self.unread.end.saturating_sub(self.unread.start).min(buffer.len() as u64);
        let count = (self.read_at)(self.unread.start, &mut buffer[..length as usize])?;
        self.unread.start += count as u64;
        Ok(count)
    }
}
