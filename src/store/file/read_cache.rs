//! Reads spans back through a few cached windows.
//!
//! Restoring any part of a sorted segment reads its whole run, so a window is restored once and
//! serves many requests. The pool evicts a window when it needs the memory.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::error::Result;
use crate::memory::{CachedValue, LeaseKind, MemoryBudget};
use crate::store::segment::{SegmentId, StoredSegment};
use crate::store::span::Span;
use crate::stripe::{BufferSlice, StripeTraffic};

/// How many windows a file keeps, for readers at different places.
const MAX_WINDOWS: usize = 4;

const MAX_READ_AHEAD_BYTES: usize = 8 << 20;

/// Bytes of a segment, in input order.
struct RestoredWindow {
    segment: SegmentId,
    /// Where in the segment the bytes begin.
    start: usize,
    bytes: Arc<CachedValue<BufferSlice>>,
}

/// The windows of one file that were restored last.
pub struct ReadCache {
    /// The newest first.
    windows: Mutex<VecDeque<RestoredWindow>>,
    traffic: Arc<StripeTraffic>,
}

impl ReadCache {
    /// An empty cache, which counts its reads in `traffic`.
    pub fn new(traffic: Arc<StripeTraffic>) -> Self {
        Self { windows: Mutex::default(), traffic }
    }

    /// Fills `out`, which is as long as `span`.
    pub fn read(&self, span: &Span, out: &mut [u8], budget: &MemoryBudget) -> Result<()> {
        let memory = budget.read_back_leases.capacity(LeaseKind::Writing);
        let mut filled = 0;
        while filled < out.len() {
            let offset = span.skip + filled;
            let window = span.segment.window_around(offset, memory);
            let bytes = self.window(&span.segment, window.clone(), budget)?;
            let count = (out.len() - filled).min(window.end - offset);
            out[filled..][..count].copy_from_slice(&bytes[offset - window.start..][..count]);
            filled += count;
        }
        Ok(())
    }

    /// The bytes `window` of `segment`, from the cache or else from the stripes.
    fn window(
        &self,
        segment: &StoredSegment,
        window: Range<usize>,
        budget: &MemoryBudget,
    ) -> Result<Arc<BufferSlice>> {
        let start = window.start;
        if let Some(bytes) = self.find(segment.id, start) {
            return Ok(bytes);
        }
        let _lease = budget.read_back_leases.take(LeaseKind::Writing, |_, _| window.len());
        // Another reader may have restored the window while this one waited for memory.
        if let Some(bytes) = self.find(segment.id, start) {
            return Ok(bytes);
        }
        let read_ahead = (budget.bytes() / 64).min(MAX_READ_AHEAD_BYTES);
        let bytes = Arc::new(segment.restore(window, read_ahead, &budget.pool, &self.traffic)?);
        let cached = Arc::new(CachedValue::new(Some(bytes.clone())));
        budget.pool.cache(Arc::downgrade(&cached) as _, false);
        let mut windows = self.windows.lock();
        windows.truncate(MAX_WINDOWS - 1);
        windows.push_front(RestoredWindow { segment: segment.id, start, bytes: cached });
        Ok(bytes)
    }

    fn find(&self, segment: SegmentId, start: usize) -> Option<Arc<BufferSlice>> {
        let windows = self.windows.lock();
        let is_wanted =
            |window: &&RestoredWindow| window.segment == segment && window.start == start;
        windows.iter().filter(is_wanted).find_map(|window| window.bytes.get())
    }

    /// Drops all windows.
    pub fn clear(&self) {
        self.windows.lock().clear();
    }
}
