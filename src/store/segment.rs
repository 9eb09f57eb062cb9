//! A stretch of a file on the stripes: as written, or as a sorted run with its permutation.
//!
//! A sorted segment is stored only once, as its run. Reading it back in input order takes the whole
//! run and the permutation, however few bytes are wanted, so reads go by large windows.

use std::ops::Range;
use std::sync::Arc;

use crate::error::{Result, SortfsError};
use crate::memory::BufferPool;
use crate::sort::permutation::StoredPermutation;
use crate::sort::{BuiltSegment, SegmentContents, SortedRun};
use crate::stripe::{Blob, BlobSource, BufferSlice, Stripe, StripeSet, StripeTraffic};

/// How much is read at a time of a segment that lies in input order.
const PLAIN_WINDOW_BYTES: usize = 1 << 20;

/// The block size of a segment that is stored as written.
const PLAIN_BLOCK_BYTES: usize = 256 << 10;

/// How far the reads of a verification run ahead.
const VERIFY_READ_AHEAD_BYTES: usize = 2 << 20;

/// A segment's number in its store. Segments that were committed later have greater numbers.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct SegmentId(pub i64);

/// Bytes of a file that were stored together. They never change.
pub struct StoredSegment {
    /// The segment's number, which its commit assigns.
    pub id: SegmentId,
    /// The number of bytes.
    pub length: usize,
    /// The [`StripeSet::fingerprint`] of the stripes that the segment was written to.
    pub stripe_fingerprint: u32,
    /// The bytes, in input order or sorted.
    pub blob: Arc<Blob>,
    /// Present if the bytes are sorted.
    pub order: Option<SegmentOrder>,
}

/// How a segment is sorted.
pub struct SegmentOrder {
    /// The identity of the codec that sorted the segment.
    pub codec_identity: Box<str>,
    /// The number of line ends, or 0 in a binary format.
    pub lines: u64,
    /// The segment as a run, which shares its blob.
    pub run: Arc<SortedRun>,
    /// Restores the input order. Absent if the input was in sorted order.
    pub permutation: Option<StoredPermutation>,
}

impl StoredSegment {
    /// The segment that a run builder has written to `stripes`, using the codec `codec_identity`.
    pub fn from_built(
        built: BuiltSegment,
        codec_identity: &str,
        stripes: &StripeSet,
    ) -> Result<Self> {
        let not_stored = || SortfsError::Internal("a segment was not stored".into());
        let mut order = None;
        let blob = match built.contents {
            SegmentContents::Plain(blob) => blob,
            SegmentContents::Sorted(run, permutation) => {
                let blob = run.blob().cloned().ok_or_else(not_stored)?;
                let codec_identity = codec_identity.into();
                let lines = built.lines.unwrap_or(0);
                order = Some(SegmentOrder { codec_identity, lines, run, permutation });
                blob
            }
            SegmentContents::Dropped => return Err(not_stored()),
        };
        let stripe_fingerprint = stripes.fingerprint();
        Ok(Self { id: SegmentId::default(), length: built.length, stripe_fingerprint, blob, order })
    }

    /// Writes `bytes` to `stripes` as they are, and waits for that.
    pub fn write_plain(
        bytes: BufferSlice,
        stripes: &Arc<StripeSet>,
        pool: &Arc<BufferPool>,
    ) -> Result<Self> {
        let length = bytes.len();
        let source = BlobSource::in_blocks(bytes.buffer.into(), bytes.range, PLAIN_BLOCK_BYTES);
        let blob = stripes.write_and_wait(source, pool)?.into();
        let stripe_fingerprint = stripes.fingerprint();
        Ok(Self { id: SegmentId::default(), length, stripe_fingerprint, blob, order: None })
    }

    /// The permutation, unless the blob is in input order.
    pub fn permutation(&self) -> Option<&StoredPermutation> {
        self.order.as_ref()?.permutation.as_ref()
    }

    /// The segment's order, if the codec `codec_identity` sorted it.
    pub fn order_by(&self, codec_identity: &str) -> Option<&SegmentOrder> {
        self.order.as_ref().filter(|order| *order.codec_identity == *codec_identity)
    }

    /// All that the segment has on the stripes.
    pub fn blobs(&self) -> impl Iterator<Item = &Arc<Blob>> {
        [&self.blob].into_iter().chain(self.permutation().map(|permutation| &permutation.blob))
    }

    /// The stripes that the segment lies on, some more than once.
    pub fn stripes(&self) -> impl Iterator<Item = &Arc<Stripe>> {
        self.blobs().flat_map(|blob| &blob.extents).map(|extent| &extent.stripe)
    }

    /// Says whether the catalog names the segment. If not, dropping it frees its blocks.
    pub fn set_committed(&self, committed: bool) {
        for blob in self.blobs() {
            blob.set_committed(committed);
        }
    }

    /// The part around `offset` that is read back in one go, in up to `memory` bytes.
    pub fn window_around(&self, offset: usize, memory: usize) -> Range<usize> {
        let is_permuted = self.permutation().is_some();
        let max_size = if is_permuted { memory } else { memory.min(PLAIN_WINDOW_BYTES) };
        let window_count = self.length.div_ceil(max_size);
        let size = self.length.div_ceil(window_count);
        let start = offset - offset % size;
        start..self.length.min(start + size)
    }

    /// Reads `window` in input order, with up to `read_ahead` bytes of blocks in flight.
    pub fn restore(
        &self,
        window: Range<usize>,
        read_ahead: usize,
        pool: &Arc<BufferPool>,
        traffic: &Arc<StripeTraffic>,
    ) -> Result<BufferSlice> {
        let mut buffer = pool.buffer(window.len());
        let out = &mut buffer[..window.len()];
        if let Some(permutation) = self.permutation() {
            let all = 0..self.blob.blocks.len();
            let blocks = self.blob.read_blocks(all, read_ahead, pool, traffic);
            permutation.restore(blocks, window.start, out, pool, traffic)?;
        } else {
            let places = || self.blob.block_ranges();
            let first = places().take_while(|place| place.end <= window.start).count();
            let end = places().take_while(|place| place.start < window.end).count();
            let blocks = self.blob.read_blocks(first..end, read_ahead, pool, traffic);
            for (block, place) in blocks.zip(places().skip(first)) {
                let wanted = place.start.max(window.start)..place.end.min(window.end);
                let bytes = &block?[wanted.start - place.start..][..wanted.len()];
                out[wanted.start - window.start..][..wanted.len()].copy_from_slice(bytes);
            }
        }
        Ok(BufferSlice { buffer, range: 0..window.len() })
    }

    /// Reads every block, and checks its checksum.
    pub fn verify(&self, pool: &Arc<BufferPool>) -> Result<()> {
        self.blobs().try_for_each(|blob| verify_blob(blob, pool))
    }
}

/// Reads every block of `blob`, and checks its checksum.
pub fn verify_blob(blob: &Arc<Blob>, pool: &Arc<BufferPool>) -> Result<()> {
    let traffic = Arc::default();
    let mut blocks =
        blob.read_blocks(0..blob.blocks.len(), VERIFY_READ_AHEAD_BYTES, pool, &traffic);
    blocks.try_for_each(|block| block.map(drop))
}
