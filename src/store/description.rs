//! The bytes that describe a segment in the catalog, as `docs/format.md` gives them.
//!
//! A description ends in a checksum of its own. SQLite has none, and a flipped bit in a run's index
//! would misorder a view rather than fail it.

use std::sync::Arc;

use super::segment::{SegmentId, SegmentOrder, StoredSegment};
use crate::sort::permutation::{PermutationLayout, StoredPermutation};
use crate::sort::{BatchSize, FenceKey, RunIndex, RunLocation, SortedRun};
use crate::stripe::{Blob, Extent, StoredBlock, Stripe, StripeId, checksum};

/// The kind of a segment that is stored as written.
const PLAIN: u64 = 0;
/// The kind of a run that was written in sorted order.
const IN_ORDER: u64 = 1;
/// The kind of a run with a permutation.
const PERMUTED: u64 = 2;

/// The most bytes that a 64-bit number takes in LEB128.
const MAX_NUMBER_BYTES: usize = 10;

/// Finds the stripe of a number.
type StripeLookup<'a> = &'a dyn Fn(StripeId) -> Option<Arc<Stripe>>;

/// The description of `segment`.
pub fn encode(segment: &StoredSegment) -> Vec<u8> {
    let mut writer = DescriptionWriter(Vec::new());
    let kind = match &segment.order {
        None => PLAIN,
        Some(SegmentOrder { permutation: None, .. }) => IN_ORDER,
        Some(SegmentOrder { permutation: Some(_), .. }) => PERMUTED,
    };
    writer.number(kind);
    writer.number(segment.stripe_fingerprint);
    writer.blob(&segment.blob);
    if let Some(order) = &segment.order {
        writer.bytes(order.codec_identity.as_bytes());
        writer.number(order.lines);
        writer.index(&order.run.index);
    }
    if let Some(permutation) = segment.permutation() {
        writer.number(permutation.layout.width);
        writer.number(permutation.layout.length);
        writer.blob(&permutation.blob);
    }
    let mut description = writer.0;
    description.extend(checksum(&description).to_le_bytes());
    description
}

/// The committed segment that `description` describes, or `None` if the description is damaged.
pub fn decode(id: SegmentId, description: &[u8], stripes: StripeLookup) -> Option<StoredSegment> {
    let (body, stored_checksum) = description.split_last_chunk()?;
    if checksum(body) != u32::from_le_bytes(*stored_checksum) {
        return None;
    }
    let mut reader = DescriptionReader(body);
    let kind: u64 = reader.number()?;
    let stripe_fingerprint = reader.number()?;
    let blob = reader.blob(stripes)?;
    let mut order = None;
    if kind != PLAIN {
        let codec_identity = str::from_utf8(reader.bytes()?).ok()?.into();
        let lines = reader.number()?;
        let index = reader.index(&blob)?;
        let mut permutation = None;
        if kind == PERMUTED {
            let layout = PermutationLayout { width: reader.number()?, length: reader.number()? };
            permutation = Some(StoredPermutation { layout, blob: reader.blob(stripes)? });
        }
        let run = SortedRun::stored(index, RunLocation::Stripes(blob.clone()), None);
        order = Some(SegmentOrder { codec_identity, lines, run, permutation });
    }
    Some(StoredSegment { id, length: blob.length(), stripe_fingerprint, blob, order })
}

struct DescriptionWriter(Vec<u8>);

impl DescriptionWriter {
    /// Appends a number in unsigned LEB128.
    fn number(&mut self, number: impl Into<u64>) {
        let mut rest = number.into();
        while rest >= 0x80 {
            self.0.push(rest as u8 | 0x80);
            rest >>= 7;
        }
        self.0.push(rest as u8);
    }

    fn bytes(&mut self, bytes: &[u8]) {
        self.number(bytes.len() as u64);
        self.0.extend_from_slice(bytes);
    }

    fn blob(&mut self, blob: &Blob) {
        self.number(blob.extents.len() as u64);
        self.number(blob.blocks.len() as u64);
        for extent in &blob.extents {
            self.number(extent.stripe.id.0);
            self.number(extent.range.start);
            self.number(extent.range.end);
        }
        for block in &blob.blocks {
            self.number(block.extent);
            self.number(block.start);
            self.number(block.stored_length);
            self.number(block.length);
            self.number(block.checksum);
        }
    }

    /// Appends a mark for the start of each block, and one for the end of the run.
    fn index(&mut self, index: &RunIndex) {
        for block in 0..=index.blocks() {
            let before = index.size_of(0..block);
            let fence = index.fence(block);
            self.number(before.records as u64);
            self.number(before.key_bytes as u64);
            self.number(fence.truncated);
            self.bytes(fence.bytes);
        }
    }
}

/// The unread rest of a description. Each method gives `None` if the rest is malformed.
struct DescriptionReader<'a>(&'a [u8]);

impl<'a> DescriptionReader<'a> {
    fn number<T: TryFrom<u64>>(&mut self) -> Option<T> {
        let length = self.0.iter().take(MAX_NUMBER_BYTES).position(|&byte| byte < 0x80)? + 1;
        let digits = self.0.split_off(..length)?.iter().rev();
        digits.fold(0, |number, byte| number << 7 | u64::from(byte & 0x7F)).try_into().ok()
    }

    fn bytes(&mut self) -> Option<&'a [u8]> {
        let length: usize = self.number()?;
        self.0.split_off(..length)
    }

    fn blob(&mut self, stripes: StripeLookup) -> Option<Arc<Blob>> {
        let extent_count: usize = self.number()?;
        let block_count: usize = self.number()?;
        let extents = (0..extent_count).map(|_| self.extent(stripes)).collect::<Option<_>>()?;
        let blocks = (0..block_count).map(|_| self.block()).collect::<Option<_>>()?;
        let blob = Blob::new(extents, blocks);
        blob.set_committed(true);
        Some(blob.into())
    }

    fn extent(&mut self, stripes: StripeLookup) -> Option<Extent> {
        let stripe = stripes(StripeId(self.number()?))?;
        Some(Extent { stripe, range: self.number()?..self.number()? })
    }

    fn block(&mut self) -> Option<StoredBlock> {
        Some(StoredBlock {
            extent: self.number()?,
            start: self.number()?,
            stored_length: self.number()?,
            length: self.number()?,
            checksum: self.number()?,
        })
    }

    /// Reads the marks of the run in `blob`. Their byte counts follow from the blob's blocks.
    fn index(&mut self, blob: &Blob) -> Option<RunIndex> {
        let mut index = RunIndex::default();
        for bytes in blob.block_ranges().map(|place| place.start).chain([blob.length()]) {
            let before = BatchSize { bytes, records: self.number()?, key_bytes: self.number()? };
            let truncated = self.number::<u8>()? != 0;
            index.push(before, FenceKey { truncated, bytes: self.bytes()? });
        }
        Some(index)
    }
}
