//! The bytes that describe a segment in the catalog, as `docs/format.md` gives them.
//!
//! They end in a checksum of their own, since SQLite has none, and a flipped bit in an index would
//! misorder a view rather than fail it.

use std::sync::Arc;

use super::segment::{SegmentId, SegmentOrder, StoredSegment};
use crate::sort::permutation::{PermutationLayout, StoredPermutation};
use crate::sort::{BatchSize, FenceKey, RunIndex, RunLocation, SortedRun};
use crate::stripe::{Blob, Extent, StoredBlock, Stripe, StripeId, checksum};

const PLAIN: u64 = 0;
const IN_ORDER: u64 = 1;
const PERMUTED: u64 = 2;

/// Describes `segment`.
pub fn encode(segment: &StoredSegment) -> Vec<u8> {
    let mut out = DescriptionWriter(Vec::new());
    let kind = segment.order.as_ref().map_or(PLAIN, |order| match order.permutation {
        Some(_) => PERMUTED,
        None => IN_ORDER,
    });
    out.numbers([kind, segment.stripe_fingerprint.into()]);
    out.blob(&segment.blob);
    if let Some(SegmentOrder { codec_identity: identity, lines, run, permutation }) = &segment.order
    {
        out.bytes(identity.as_bytes());
        out.numbers([*lines]);
        for block in 0..=run.index.blocks() {
            let (before, fence) = (run.index.size_of(0..block), run.index.fence(block));
            out.numbers([before.records as u64, before.key_bytes as u64, fence.truncated.into()]);
            out.bytes(fence.bytes);
        }
        if let Some(StoredPermutation { layout: form, blob }) = permutation {
            out.numbers([form.width.into(), form.length.into()]);
            out.blob(blob);
        }
    }
    let sum = checksum(&out.0);
    [out.0, sum.to_le_bytes().into()].concat()
}

/// The segment that `description` describes, or `None` if it is damaged.
pub fn decode(
    id: SegmentId,
    description: &[u8],
    stripe: &dyn Fn(StripeId) -> Option<Arc<Stripe>>,
) -> Option<StoredSegment> {
    let (body, sum) = description.split_last_chunk()?;
    let mut from = DescriptionReader((checksum(body) == u32::from_le_bytes(*sum)).then_some(body)?);
    let (kind, placement) = (from.number::<u64>()?, from.number()?);
    let blob = from.blob(stripe)?;
    let mut order = None;
    if kind != PLAIN {
        let (identity, lines) = (str::from_utf8(from.bytes()?).ok()?.into(), from.number()?);
        let (mut index, mut bytes) = (RunIndex::default(), 0);
        for length in blob.blocks.iter().map(|block| block.length as usize).chain([0]) {
            let before = BatchSize { bytes, records: from.number()?, key_bytes: from.number()? };
            index.push(
                before,
                FenceKey { truncated: from.number::<u8>()? != 0, bytes: from.bytes()? },
            );
            bytes += length;
        }
        let mut permutation = None;
        if kind == PERMUTED {
            let form = PermutationLayout { width: from.number()?, length: from.number()? };
            permutation = Some(StoredPermutation { layout: form, blob: from.blob(stripe)? });
        }
        let run = SortedRun::stored(index, RunLocation::Stripes(blob.clone()), None);
        order = Some(SegmentOrder { codec_identity: identity, lines, run, permutation });
    }
    let length = blob.blocks.iter().map(|block| block.length as usize).sum();
    Some(StoredSegment { id, length, stripe_fingerprint: placement, blob, order })
}

struct DescriptionWriter(Vec<u8>);

impl DescriptionWriter {
    fn numbers<const N: usize>(&mut self, numbers: [u64; N]) {
        for mut number in numbers {
            while number >= 0x80 {
                self.0.push(number as u8 | 0x80);
                number >>= 7;
            }
            self.0.push(number as u8);
        }
    }

    fn bytes(&mut self, bytes: &[u8]) {
        self.numbers([bytes.len() as u64]);
        self.0.extend_from_slice(bytes);
    }

    fn blob(&mut self, blob: &Blob) {
        self.numbers([blob.extents.len() as u64, blob.blocks.len() as u64]);
        for Extent { stripe, range } in &blob.extents {
            self.numbers([stripe.id.0.into(), range.start, range.end]);
        }
        for &StoredBlock { extent, start, stored_length: stored, length, checksum } in &blob.blocks
        {
            self.numbers([extent, start, stored, length, checksum].map(u64::from));
        }
    }
}

struct DescriptionReader<'a>(&'a [u8]);

impl<'a> DescriptionReader<'a> {
    fn number<T: TryFrom<u64>>(&mut self) -> Option<T> {
        let length = self.0.iter().take(10).position(|&byte| byte < 0x80)? + 1;
        let digits = self.0.split_off(..length)?.iter().rev();
        digits.fold(0, |number, byte| number << 7 | u64::from(byte & 0x7F)).try_into().ok()
    }

    fn bytes(&mut self) -> Option<&'a [u8]> {
        let length: usize = self.number()?;
        self.0.split_off(..length)
    }

    fn blob(&mut self, stripe: &dyn Fn(StripeId) -> Option<Arc<Stripe>>) -> Option<Arc<Blob>> {
        let (extents, blocks): (usize, usize) = (self.number()?, self.number()?);
        let extents = (0..extents).map(|_| {
            let stripe = stripe(StripeId(self.number()?))?;
            Some(Extent { stripe, range: self.number()?..self.number()? })
        });
        let extents = extents.collect::<Option<_>>()?;
        let blocks = (0..blocks).map(|_| {
            let [extent, start, stored, length, checksum] = [(); 5].map(|()| self.number());
            let (extent, start, stored, length) = (extent?, start?, stored?, length?);
            Some(StoredBlock { extent, start, stored_length: stored, length, checksum: checksum? })
        });
        let blob = Blob::new(extents, blocks.collect::<Option<_>>()?);
        blob.set_committed(true);
        Some(blob.into())
    }
}
