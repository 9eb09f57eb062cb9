//! The bytes that describe a segment or a cached run in the catalog, as `docs/format.md` gives them.
//!
//! A description ends in a checksum of its own. SQLite has none, and a flipped bit in a run's index
//! would misorder a view rather than fail it. The reader also refuses parts that do not fit one
//! another, since the rest of the store indexes by them without a check.

use std::sync::Arc;

use super::segment::{SegmentId, SegmentOrder, StoredSegment};
use crate::sort::permutation::{PermutationLayout, StoredPermutation};
use crate::sort::{BatchSize, FenceKey, RunIndex, RunLocation, RunSource, SortedRun};
use crate::stripe::{Blob, Extent, StoredBlock, Stripe, StripeId, checksum};

/// The kind of a segment that is stored as written.
const PLAIN: u64 = 0;
/// The kind of a run that was written in sorted order.
const IN_ORDER: u64 = 1;
/// The kind of a run with a permutation.
const PERMUTED: u64 = 2;

/// The kind of a cached run that has blocks of its own.
const CACHED_BLOCKS: u64 = 3;
/// The kind of a cached run that is an index into a linked file.
const CACHED_INDEX: u64 = 4;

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
    writer.finish()
}

/// The committed segment that `description` describes, or `None` if the description is damaged.
pub fn decode(id: SegmentId, description: &[u8], stripes: StripeLookup) -> Option<StoredSegment> {
    let mut reader = DescriptionReader::verify(description)?;
    let kind: u64 = reader.number()?;
    let stripe_fingerprint = reader.number()?;
    let blob = reader.blob(stripes)?;
    let mut order = None;
    if kind != PLAIN {
        let codec_identity = str::from_utf8(reader.bytes()?).ok()?.into();
        let lines = reader.number()?;
        let index = reader.index(blob.block_ranges().map(|place| place.len()))?;
        let mut permutation = None;
        if kind == PERMUTED {
            let layout = PermutationLayout { width: reader.number()?, length: reader.number()? };
            if !(1..=size_of::<u32>()).contains(&layout.width.into()) {
                return None;
            }
            permutation = Some(StoredPermutation { layout, blob: reader.blob(stripes)? });
        }
        let run = SortedRun::stored(index, RunLocation::Stripes(blob.clone()));
        order = Some(SegmentOrder { codec_identity, lines, run, permutation });
    }
    Some(StoredSegment { id, length: blob.length(), stripe_fingerprint, blob, order })
}

/// A cached run as the catalog describes it.
pub struct CachedRunDescription {
    fingerprint: u64,
    index: RunIndex,
    place: CachedRunPlace,
}

enum CachedRunPlace {
    Stripes(Arc<Blob>),
    LinkedFile { offset: u64, checksums: Vec<u32> },
}

impl CachedRunDescription {
    /// The run's committed blocks, unless it is an index into a linked file.
    pub fn blob(&self) -> Option<&Arc<Blob>> {
        match &self.place {
            CachedRunPlace::Stripes(blob) => Some(blob),
            CachedRunPlace::LinkedFile { .. } => None,
        }
    }

    /// The run. One that is an index into a linked file needs that file as its `source`.
    pub fn into_run(self, source: Option<&Arc<dyn RunSource>>) -> Option<Arc<SortedRun>> {
        let location = match self.place {
            CachedRunPlace::Stripes(blob) => RunLocation::Stripes(blob),
            CachedRunPlace::LinkedFile { offset, checksums } => {
                RunLocation::Source { source: source?.clone(), offset, checksums }
            }
        };
        Some(SortedRun::stored_with_fingerprint(self.index, location, self.fingerprint))
    }
}

/// The description of `run` as a cache, or `None` if the run is only in memory.
pub fn encode_cached_run(run: &SortedRun) -> Option<Vec<u8>> {
    let mut writer = DescriptionWriter(Vec::new());
    match run.location()? {
        RunLocation::Stripes(blob) => {
            writer.number(CACHED_BLOCKS);
            writer.blob(blob);
        }
        RunLocation::Source { offset, checksums, .. } => {
            writer.number(CACHED_INDEX);
            writer.number(*offset);
            writer.number(checksums.len() as u64);
            for (block, &checksum) in checksums.iter().enumerate() {
                writer.number(run.index.size_of(block..block + 1).bytes as u64);
                writer.number(checksum);
            }
        }
    }
    writer.index(&run.index);
    writer.number(run.index.has_counts);
    writer.number(run.fingerprint());
    Some(writer.finish())
}

/// The cached run that `description` describes, or `None` if the description is damaged.
pub fn decode_cached_run(
    description: &[u8],
    stripes: StripeLookup,
) -> Option<CachedRunDescription> {
    let mut reader = DescriptionReader::verify(description)?;
    let mut block_lengths = Vec::new();
    let place = match reader.number()? {
        CACHED_BLOCKS => {
            let blob = reader.blob(stripes)?;
            block_lengths.extend(blob.block_ranges().map(|place| place.len()));
            CachedRunPlace::Stripes(blob)
        }
        CACHED_INDEX => {
            let offset = reader.number()?;
            let mut checksums = Vec::new();
            for _ in 0..reader.number::<usize>()? {
                block_lengths.push(reader.number::<u32>()? as usize);
                checksums.push(reader.number()?);
            }
            CachedRunPlace::LinkedFile { offset, checksums }
        }
        _ => return None,
    };
    let mut index = reader.index(block_lengths.into_iter())?;
    index.has_counts = reader.number::<u8>()? != 0;
    Some(CachedRunDescription { fingerprint: reader.number()?, index, place })
}

struct DescriptionWriter(Vec<u8>);

impl DescriptionWriter {
    /// The description, with its checksum.
    fn finish(mut self) -> Vec<u8> {
        self.0.extend(checksum(&self.0).to_le_bytes());
        self.0
    }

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
    /// A reader of `description`, if its checksum is right.
    fn verify(description: &'a [u8]) -> Option<Self> {
        let (body, stored_checksum) = description.split_last_chunk()?;
        (checksum(body) == u32::from_le_bytes(*stored_checksum)).then_some(Self(body))
    }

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
        let extents: Vec<_> =
            (0..extent_count).map(|_| self.extent(stripes)).collect::<Option<_>>()?;
        let blocks = (0..block_count).map(|_| self.block(&extents)).collect::<Option<_>>()?;
        let blob = Blob::new(extents, blocks);
        blob.set_committed(true);
        Some(blob.into())
    }

    fn extent(&mut self, stripes: StripeLookup) -> Option<Extent> {
        let stripe = stripes(StripeId(self.number()?))?;
        Some(Extent { stripe, range: self.number()?..self.number()? })
    }

    /// Reads a block, which must lie within one of `extents`.
    fn block(&mut self, extents: &[Extent]) -> Option<StoredBlock> {
        let block = StoredBlock {
            extent: self.number()?,
            start: self.number()?,
            stored_length: self.number()?,
            length: self.number()?,
            checksum: self.number()?,
        };
        let extent = &extents.get(block.extent as usize)?.range;
        let end_in_extent = u64::from(block.start) + u64::from(block.stored_length);
        (end_in_extent <= extent.end.checked_sub(extent.start)?).then_some(block)
    }

    /// Reads the marks of a run. Their byte counts follow from its `block_lengths`.
    fn index(&mut self, block_lengths: impl Iterator<Item = usize>) -> Option<RunIndex> {
        let mut index = RunIndex::default();
        let mut previous = None;
        let mut bytes = 0;
        for length in [0].into_iter().chain(block_lengths) {
            bytes += length;
            let before = BatchSize { bytes, records: self.number()?, key_bytes: self.number()? };
            let fence = FenceKey { truncated: self.number::<u8>()? != 0, bytes: self.bytes()? };
            if !can_follow(previous, before) || u16::try_from(fence.bytes.len()).is_err() {
                return None;
            }
            index.push(before, fence);
            previous = Some(before);
        }
        (index.blocks() > 0).then_some(index)
    }
}

/// Whether the running counts of a run can go from `previous` to `next` in one block. The first
/// counts, which have none before them, are zero.
fn can_follow(previous: Option<BatchSize>, next: BatchSize) -> bool {
    let Some(previous) = previous else { return next.records == 0 && next.key_bytes == 0 };
    let records = next.records.saturating_sub(previous.records);
    let fits_index = u32::try_from(next.bytes.max(next.key_bytes)).is_ok();
    (1..=next.bytes - previous.bytes).contains(&records)
        && next.key_bytes >= previous.key_bytes
        && fits_index
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sys::storage::SystemStorage;

    /// A permuted run of one block, with three records in ten bytes. Every number takes one byte.
    #[rustfmt::skip]
    const SOUND: [u8; 35] = [
        2, 0,
        1, 1, 0, 0, 100, 0, 0, 10, 10, 0,
        1, b'x', 3,
        0, 0, 0, 0, 3, 0, 0, 0,
        1, 0,
        1, 1, 0, 100, 120, 0, 0, 6, 6, 0,
    ];

    fn is_accepted(body: [u8; 35]) -> bool {
        let stripe = Stripe::temporary(Arc::new(SystemStorage), StripeId(0), "unused".as_ref());
        let stripe = Arc::new(stripe);
        let description = [&body[..], &checksum(&body).to_le_bytes()].concat();
        decode(SegmentId::default(), &description, &|_| Some(stripe.clone())).is_some()
    }

    #[test]
    fn parts_that_do_not_fit_are_refused_in_spite_of_a_right_checksum() {
        assert!(is_accepted(SOUND));
        for (flaw, place, value) in [
            ("an extent that ends before it begins", 5, 101),
            ("a block in an extent that is not there", 7, 1),
            ("a block that passes its extent's end", 8, 91),
            ("records before the first block", 15, 4),
            ("a block with no records", 19, 0),
            ("more records than bytes", 19, 11),
            ("origins of no bytes", 23, 0),
            ("origins of nine bytes", 23, 9),
        ] {
            let mut body = SOUND;
            body[place] = value;
            assert!(!is_accepted(body), "{flaw}");
        }
    }
}
