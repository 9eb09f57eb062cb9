//! Records in memory, framed and keyed: a segment before its sort, a run after it, or a block
//! that was read back.

use std::ops::Range;
use std::sync::Arc;

use super::padded_key::PaddedKey;
use crate::error::RecordFault;
use crate::memory::{BufferPool, PooledBuffer};
use crate::record::{KeyLocation, RecordCodec};
use crate::sys::scan::{prefetch, touch};

/// Records are framed and keyed in groups that stay in the first-level cache between the two.
const GROUP_BYTES: usize = 16 << 10;
const GROUP_RECORDS: usize = 2048;

const KEYS_TOO_LONG: &str = "the keys of this record pass the limit of a third of the memory \
                             budget, or of 2G; use fewer or shorter keys, or give more memory";

/// Byte strings that lie end to end in a buffer.
pub struct PackedStrings {
    /// Holds them.
    pub bytes: Arc<PooledBuffer>,
    /// The offset of each, and the end of the last, as `u32`.
    pub bounds: PooledBuffer,
    /// Their length, if it is known to be the same for all.
    pub width: Option<usize>,
}

/// The keys of a batch.
pub enum BatchKeys {
    /// Each is its record, less some bytes at either end.
    Inside { skip: usize, trim: usize },
    /// They are strings of their own.
    Derived(PackedStrings),
}

/// Records and their keys.
pub struct RecordBatch {
    /// The records.
    pub records: PackedStrings,
    /// Their keys.
    pub keys: BatchKeys,
    /// How many there are.
    pub count: usize,
}

/// How much a batch holds.
#[derive(Clone, Copy, Debug, Default)]
pub struct BatchSize {
    /// Bytes of records.
    pub bytes: usize,
    /// Records.
    pub records: usize,
    /// Bytes of derived keys, and of their bounds.
    pub key_bytes: usize,
}

impl BatchSize {
    /// The tally of the whole records at the front of `data`, as far as they are valid.
    pub fn sample(codec: &dyn RecordCodec, data: &[u8]) -> Self {
        let (mut ends, mut key_ends, mut keys) = ([0; 256], [0; 256], Vec::new());
        let records = codec.frame(&data[..data.len().min(GROUP_BYTES)], &mut ends);
        let mut key_bytes = 0;
        if codec.key_location() == KeyLocation::Derived {
            let _ = codec.append_keys(data, &ends[..records], &mut keys, &mut key_ends[..records]);
            key_bytes = keys.len() + 4 * records;
        }
        Self { bytes: ends[..records].last().map_or(0, |&end| end as usize), records, key_bytes }
    }

    /// What `bytes` of like records would come to.
    pub fn scaled(self, bytes: usize) -> Self {
        let scale = |amount: usize| (amount as f64 * bytes as f64 / self.bytes.max(1) as f64) as _;
        Self { bytes, records: scale(self.records), key_bytes: scale(self.key_bytes) }
    }
}

impl RecordBatch {
    /// Frames and keys the whole records in `range` of `data`, expecting about `expected`. Stops
    /// early once the tally is `enough`, or before a bad record, whose fault it returns. Where the
    /// keys are inside the records, `framed` sees all those so far, each time that there are more.
    pub fn parse(
        codec: &dyn RecordCodec,
        pool: &Arc<BufferPool>,
        data: Arc<PooledBuffer>,
        range: Range<usize>,
        expected: BatchSize,
        enough: impl Fn(BatchSize) -> bool,
        mut framed: impl FnMut(RecordSlice),
    ) -> (Self, Option<RecordFault>) {
        let bounds_for = |first: usize| {
            let mut bounds = pool.buffer(4 * (expected.records + 1));
            bounds.words_mut::<u32>()[0] = first as u32;
            bounds
        };
        let mut bounds = bounds_for(range.start);
        let mut derived = (codec.key_location() == KeyLocation::Derived).then(|| {
            (pool.buffer(expected.key_bytes.saturating_sub(4 * expected.records)), bounds_for(0))
        });
        let (mut ends, mut key_ends, mut keys) = ([0; GROUP_RECORDS], [0; GROUP_RECORDS], vec![]);
        let (mut tally, mut key_end, mut fault) = (BatchSize::default(), 0, None);
        let [mut lengths, mut key_lengths] = [WidthDetector::default(); 2];
        while fault.is_none() && (tally.records == 0 || !enough(tally)) {
            let at = range.start + tally.bytes;
            let rest = &data[at..range.end];
            let mut count = match codec.frame(&rest[..rest.len().min(GROUP_BYTES)], &mut ends) {
                0 => codec.frame(rest, &mut ends[..1]),
                count => count,
            };
            if count == 0 {
                break;
            }
            if let Some((key_bytes, key_bounds)) = &mut derived {
                keys.clear();
                let (rest, key_ends) = (&rest[..ends[count - 1] as usize], &mut key_ends[..count]);
                if let Err(bad) = codec.append_keys(rest, &ends[..count], &mut keys, key_ends) {
                    (count, fault) = (bad.index, Some(bad.fault));
                }
                if keys.len() > pool.key_limit() || key_end + keys.len() > u32::MAX as usize {
                    (count, fault) = (0, Some(RecordFault::new(KEYS_TOO_LONG)));
                }
                let length = key_ends[..count].last().map_or(0, |&end| end as usize);
                key_bytes.reserve(key_end + length, key_end);
                key_bytes[key_end..][..length].copy_from_slice(&keys[..length]);
                append_bounds(key_bounds, tally.records, key_end, &key_ends[..count]);
                key_lengths.note(&key_ends[..count]);
                key_end += length;
                tally.key_bytes += length + 4 * count;
            }
            append_bounds(&mut bounds, tally.records, at, &ends[..count]);
            lengths.note(&ends[..count]);
            tally.records += count;
            tally.bytes += ends[..count].last().map_or(0, |&end| end as usize);
            if let KeyLocation::Inside { skip, trim } = codec.key_location() {
                let (bounds, key_data) = (&bounds.words()[..=tally.records], &data[skip..]);
                let (key_bounds, outside) = (bounds, skip + trim);
                framed(RecordSlice {
                    data: &data,
                    bounds,
                    key_data,
                    key_bounds,
                    non_key_bytes: outside,
                    keys_are_words: false,
                });
            }
        }
        let keys = match (derived, codec.key_location()) {
            (Some((bytes, bounds)), _) => BatchKeys::Derived(PackedStrings {
                bytes: bytes.into(),
                bounds,
                width: key_lengths.width(),
            }),
            (None, KeyLocation::Inside { skip, trim }) => BatchKeys::Inside { skip, trim },
            (None, KeyLocation::Derived) => unreachable!("derived keys have buffers"),
        };
        let records = PackedStrings { bytes: data, bounds, width: lengths.width() };
        (Self { records, keys, count: tally.records }, fault)
    }

    /// All its records.
    pub fn records(&self) -> RecordSlice<'_> {
        self.slice(0..self.count)
    }

    /// Some of its records.
    pub fn slice(&self, range: Range<usize>) -> RecordSlice<'_> {
        let (keys, skip, trim) = match &self.keys {
            BatchKeys::Inside { skip, trim } => (&self.records, *skip, *trim),
            BatchKeys::Derived(keys) => (keys, 0, 0),
        };
        RecordSlice {
            data: &self.records.bytes,
            bounds: &self.records.bounds.words()[range.start..=range.end],
            key_data: &keys.bytes[skip..],
            key_bounds: &keys.bounds.words()[range.start..=range.end],
            non_key_bytes: skip + trim,
            keys_are_words: keys.width == Some(8) && skip + trim == 0,
        }
    }

    /// The tally of some of its records.
    pub fn size_of(&self, range: Range<usize>) -> BatchSize {
        let span = |strings: &PackedStrings| {
            let bounds = strings.bounds.words::<u32>();
            (bounds[range.end] - bounds[range.start]) as usize
        };
        let key_bytes = match &self.keys {
            BatchKeys::Inside { .. } => 0,
            BatchKeys::Derived(keys) => span(keys) + 4 * range.len(),
        };
        BatchSize { bytes: span(&self.records), records: range.len(), key_bytes }
    }
}

/// Finds out whether strings are all as long.
#[derive(Clone, Copy, Default)]
struct WidthDetector {
    first: Option<u32>,
    varied: bool,
}

impl WidthDetector {
    /// Takes in the strings that have these `ends`, counted from the start of the first.
    fn note(&mut self, ends: &[u32]) {
        if let Some(&end) = ends.first().filter(|_| !self.varied) {
            let first = *self.first.get_or_insert(end);
            let lengths = ends[1..].iter().zip(ends).map(|(end, start)| end - start);
            self.varied = lengths.fold(end ^ first, |bits, length| bits | (length ^ first)) != 0;
        }
    }

    fn width(self) -> Option<usize> {
        self.first.filter(|_| !self.varied).map(|first| first as usize)
    }
}

/// Adds `ends`, which count from `base`, to the bounds of `count` strings.
fn append_bounds(bounds: &mut PooledBuffer, count: usize, base: usize, ends: &[u32]) {
    bounds.reserve(4 * (count + ends.len() + 1), 4 * (count + 1));
    for (bound, end) in bounds.words_mut::<u32>()[count + 1..].iter_mut().zip(ends) {
        *bound = base as u32 + end;
    }
}

/// Consecutive records of a batch. Both kinds of key have one shape here, so that the loops over
/// them need no branch.
#[derive(Clone, Copy)]
pub struct RecordSlice<'a> {
    /// The buffer that they lie in.
    pub data: &'a [u8],
    /// The offset of each, and the end of the last.
    pub bounds: &'a [u32],
    key_data: &'a [u8],
    key_bounds: &'a [u32],
    non_key_bytes: usize,
    keys_are_words: bool,
}

impl<'a> RecordSlice<'a> {
    /// How many there are.
    #[inline(always)]
    pub fn count(&self) -> usize {
        self.bounds.len() - 1
    }

    /// Where they all lie in the buffer.
    pub fn span(&self) -> Range<usize> {
        self.bounds[0] as usize..self.bounds[self.count()] as usize
    }

    /// The key of a record.
    #[inline(always)]
    pub fn key(&self, index: usize) -> PaddedKey<'a> {
        let (end, start) = (self.key_bounds[index + 1] as usize, self.key_bounds[index] as usize);
        PaddedKey::new(&self.key_data[start..], end - start - self.non_key_bytes)
    }

    /// The keys in order.
    #[inline(always)]
    pub fn keys(self) -> impl Iterator<Item = PaddedKey<'a>> {
        self.key_bounds.windows(2).map(move |pair| {
            let (start, end) = (pair[0] as usize, pair[1] as usize);
            PaddedKey::new(&self.key_data[start..], end - start - self.non_key_bytes)
        })
    }

    /// The keys, if they lie end to end and each is one big-endian word.
    #[inline(always)]
    pub fn key_words(&self) -> Option<&'a [[u8; 8]]> {
        let keys = &self.key_data[self.key_bounds[0] as usize..];
        self.keys_are_words.then(|| &keys.as_chunks().0[..self.count()])
    }

    /// Takes the first `count` of them away.
    #[inline(always)]
    pub fn split_off_front(&mut self, count: usize) -> Self {
        let (bounds, key_bounds) = (&self.bounds[..=count], &self.key_bounds[..=count]);
        (self.bounds, self.key_bounds) = (&self.bounds[count..], &self.key_bounds[count..]);
        Self { bounds, key_bounds, ..*self }
    }

    /// Their bytes in memory, with their bounds and keys.
    pub fn footprint(&self) -> usize {
        let keys = self.key_span().map_or(0, |keys| keys.len() + 4 * self.count());
        self.span().len() + 4 * self.count() + keys
    }

    /// Where their keys lie, if that is not within them.
    #[inline(always)]
    fn key_span(&self) -> Option<Range<usize>> {
        let span = || self.key_bounds[0] as usize..self.key_bounds[self.count()] as usize;
        (!std::ptr::eq(self.key_bounds, self.bounds)).then(span)
    }

    /// Brings their bounds into the cache.
    #[inline(always)]
    pub fn warm_bounds(&self, range: Range<usize>) {
        touch(&self.bounds[range.start..=range.end]);
        if !std::ptr::eq(self.key_bounds, self.bounds) {
            touch(&self.key_bounds[range.start..=range.end]);
        }
    }

    /// Brings them and their keys into the cache.
    #[inline(always)]
    pub fn warm(&self, range: Range<usize>) {
        let span = |bounds: &[u32]| bounds[range.start] as usize..bounds[range.end] as usize;
        touch(&self.data[span(self.bounds)]);
        if !std::ptr::eq(self.key_bounds, self.bounds) {
            touch(&self.key_data[span(self.key_bounds)]);
        }
    }

    /// Brings the byte of a key at `depth`, which it has, into the cache.
    #[inline(always)]
    pub fn touch_key(&self, index: usize, depth: usize) {
        let at = self.key_bounds[index] as usize + depth;
        touch(&self.key_data[at..=at]);
    }

    /// Asks for the bounds of a key, some time before [`Self::prefetch_key`].
    #[inline(always)]
    pub fn prefetch_bounds(&self, index: usize) {
        prefetch(self.key_bounds, index);
    }

    /// Asks for a key's bytes from `depth` on, as far as one comparison reaches.
    #[inline(always)]
    pub fn prefetch_key(&self, index: usize, depth: usize) {
        let at = self.key_bounds[index] as usize + depth;
        prefetch(self.key_data, at);
        prefetch(self.key_data, at + 40);
        prefetch(self.key_data, (self.key_bounds[index + 1] as usize).min(at + 104));
    }
}

/// The first number in `range` for which `holds` does not, where it holds for a prefix only.
pub fn partition_point(mut range: Range<usize>, holds: impl Fn(usize) -> bool) -> usize {
    while !range.is_empty() {
        let middle = range.start + range.len() / 2;
        if holds(middle) { range.start = middle + 1 } else { range.end = middle }
    }
    range.start
}
