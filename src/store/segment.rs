//! A stretch of an input on the stripes: as written, or as a run and its permutation.

use std::ops::Range;
use std::sync::Arc;

use super::fingerprint;
use crate::error::{Result, SortfsError};
use crate::memory::BufferPool;
use crate::sort::permutation::StoredPermutation;
use crate::sort::{BuiltSegment, SegmentContents, SortedRun};
use crate::stripe::{Blob, BlobSource, BufferSlice, Stripe, StripeSet, StripeTraffic};

/// How much of a segment that lies in input order is read at a time.
const PLAIN_WINDOW_BYTES: usize = 1 << 20;
const PLAIN_BLOCK_BYTES: usize = 256 << 10;

/// A segment's number in its store. Later segments have greater numbers.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct SegmentId(pub i64);

/// Bytes of an input that were stored together. They never change.
pub struct StoredSegment {
    /// Its number.
    pub id: SegmentId,
    /// Its length.
    pub length: usize,
    /// Tells the set of stripes and weights that it was written to from others.
    pub stripe_fingerprint: u32,
    /// Its bytes, in input order or sorted.
    pub blob: Arc<Blob>,
    /// If they are sorted, how.
    pub order: Option<SegmentOrder>,
}

/// What makes a segment a run.
pub struct SegmentOrder {
    /// The identity of the codec that sorted it.
    pub codec_identity: Box<str>,
    /// The number of its line ends.
    pub lines: u64,
    /// The run.
    pub run: Arc<SortedRun>,
    /// Restores the input order, unless that is the sorted order.
    pub permutation: Option<StoredPermutation>,
}

impl StoredSegment {
    /// The segment that was formed for the store by the codec `identity`. It has no number yet.
    pub fn from_built(formed: BuiltSegment, identity: &str, placement: u32) -> Result<Self> {
        let (blob, order) = match formed.contents {
            SegmentContents::Plain(blob) => (Some(blob), None),
            SegmentContents::Sorted(run, permutation) => {
                let (identity, lines) = (identity.into(), formed.lines.unwrap_or(0));
                (
                    run.blob().cloned(),
                    Some(SegmentOrder { codec_identity: identity, lines, run, permutation }),
                )
            }
            SegmentContents::Dropped => (None, None),
        };
        let blob = blob.ok_or_else(|| SortfsError::Internal("a segment was not stored".into()))?;
        Ok(Self {
            id: SegmentId::default(),
            length: formed.length,
            stripe_fingerprint: placement,
            blob,
            order,
        })
    }

    /// Writes `bytes` as they are. The segment has no number yet.
    pub fn write_plain(
        bytes: BufferSlice,
        placement: &Arc<StripeSet>,
        pool: &Arc<BufferPool>,
    ) -> Result<Self> {
        let length = bytes.len();
        let part = BlobSource::in_blocks(bytes.buffer.into(), bytes.range, PLAIN_BLOCK_BYTES);
        let blob = placement.write_and_wait(part, pool)?.into();
        let (id, placement) = (SegmentId::default(), fingerprint(placement));
        Ok(Self { id, length, stripe_fingerprint: placement, blob, order: None })
    }

    fn permutation(&self) -> Option<&StoredPermutation> {
        self.order.as_ref()?.permutation.as_ref()
    }

    /// All that it has on the stripes.
    pub fn blobs(&self) -> impl Iterator<Item = &Arc<Blob>> {
        [&self.blob].into_iter().chain(self.permutation().map(|permutation| &permutation.blob))
    }

    /// The stripes that it lies on, some more than once.
    pub fn stripes(&self) -> impl Iterator<Item = &Arc<Stripe>> {
        self.blobs().flat_map(|blob| &blob.extents).map(|extent| &extent.stripe)
    }

    /// Says whether the catalog names it.
    pub fn set_committed(&self, kept: bool) {
        self.blobs().for_each(|blob| blob.set_committed(kept));
    }

    /// The part around `offset` that is read back in one go, in up to `memory`.
    pub fn window_around(&self, offset: usize, memory: usize) -> Range<usize> {
        let most =
            if self.permutation().is_some() { memory } else { memory.min(PLAIN_WINDOW_BYTES) };
        let size = self.length.div_ceil(self.length.div_ceil(most));
        let start = offset - offset % size;
        start..self.length.min(start + size)
    }

    /// Reads back `window`, with up to `ahead` bytes of blocks in flight.
    pub fn restore(
        &self,
        window: Range<usize>,
        ahead: usize,
        pool: &Arc<BufferPool>,
        traffic: &Arc<StripeTraffic>,
    ) -> Result<BufferSlice> {
        let mut buffer = pool.buffer(window.len());
        let out = &mut buffer[..window.len()];
        let blocks = &self.blob.blocks;
        if let Some(permutation) = self.permutation() {
            let blocks = self.blob.read_blocks(0..blocks.len(), ahead, pool, traffic);
            permutation.restore(blocks, window.start, out, pool, traffic)?;
        } else {
            let ends = blocks.iter().scan(0, |end, block| {
                *end += block.length as usize;
                Some(*end)
            });
            let before = ends.clone().take_while(|&end| end <= window.start);
            let (first, mut at) = (before.clone().count(), before.last().unwrap_or(0));
            let last = ends.take_while(|&end| end < window.end).count();
            for block in self.blob.read_blocks(first..last + 1, ahead, pool, traffic) {
                let block = block?;
                let (start, end) = (at.max(window.start), window.end.min(at + block.len()));
                out[start - window.start..end - window.start]
                    .copy_from_slice(&block[start - at..end - at]);
                at += block.len();
            }
        }
        Ok(BufferSlice { buffer, range: 0..window.len() })
    }

    /// Reads every block, and checks it.
    pub fn verify(&self, pool: &Arc<BufferPool>) -> Result<()> {
        let traffic = Arc::default();
        self.blobs().try_for_each(|blob| {
            blob.read_blocks(0..blob.blocks.len(), 2 << 20, pool, &traffic)
                .try_for_each(|block| block.map(drop))
        })
    }
}
