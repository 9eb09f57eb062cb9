//! Consecutive records of a batch, in the shape that the hot loops of sorting and merging read.

use std::ops::Range;

use super::packed::PackedStrings;
use super::size::BOUND_BYTES;
use crate::sort::padded_key::PaddedKey;
use crate::sys::scan::{prefetch, touch};

/// Consecutive records and their keys.
///
/// Keys inside the records and derived keys have one shape here, so that loops over them need no
/// branch: a key begins at its bound in `key_data`, and ends `non_key_bytes` before the next.
#[derive(Clone, Copy)]
pub struct RecordSlice<'a> {
    /// The buffer that the records lie in.
    pub data: &'a [u8],
    /// The offset of each record, and the end of the last.
    pub bounds: &'a [u32],
    key_data: &'a [u8],
    key_bounds: &'a [u32],
    non_key_bytes: usize,
    keys_are_words: bool,
}

impl<'a> RecordSlice<'a> {
    /// Records whose keys are their own bytes, less `skip` in front and `trim` behind. `width` is
    /// the length of every record, if all are known to be equally long.
    #[inline(always)]
    pub(super) fn with_keys_inside(
        data: &'a [u8],
        bounds: &'a [u32],
        width: Option<usize>,
        skip: usize,
        trim: usize,
    ) -> Self {
        Self {
            data,
            bounds,
            key_data: &data[skip..],
            key_bounds: bounds,
            non_key_bytes: skip + trim,
            keys_are_words: width == Some(8) && skip + trim == 0,
        }
    }

    /// The `records` in `range`, with their `keys`.
    #[inline(always)]
    pub(super) fn with_derived_keys(
        records: &'a PackedStrings,
        keys: &'a PackedStrings,
        range: Range<usize>,
    ) -> Self {
        Self {
            data: &records.bytes,
            bounds: &records.bounds.words()[range.start..=range.end],
            key_data: &keys.bytes,
            key_bounds: &keys.bounds.words()[range.start..=range.end],
            non_key_bytes: 0,
            keys_are_words: keys.width == Some(8),
        }
    }

    /// The number of records.
    #[inline(always)]
    pub fn count(&self) -> usize {
        self.bounds.len() - 1
    }

    /// Where all the records lie in [`Self::data`].
    pub fn span(&self) -> Range<usize> {
        self.bounds[0] as usize..self.bounds[self.count()] as usize
    }

    /// The key of a record.
    #[inline(always)]
    pub fn key(&self, index: usize) -> PaddedKey<'a> {
        // The greater index goes first, so that one bounds check covers both.
        let end = self.key_bounds[index + 1] as usize;
        let start = self.key_bounds[index] as usize;
        PaddedKey::new(&self.key_data[start..], end - start - self.non_key_bytes)
    }

    /// The key of the last record.
    #[inline(always)]
    pub fn last_key(&self) -> PaddedKey<'a> {
        self.key(self.count() - 1)
    }

    /// The keys, in the order of their records.
    #[inline(always)]
    pub fn keys(self) -> impl Iterator<Item = PaddedKey<'a>> {
        self.key_bounds.windows(2).map(move |pair| {
            let start = pair[0] as usize;
            let end = pair[1] as usize;
            PaddedKey::new(&self.key_data[start..], end - start - self.non_key_bytes)
        })
    }

    /// The lengths of the keys. Unlike a loop over [`Self::keys`], one over these is vectorized.
    #[inline(always)]
    pub fn key_lengths(self) -> impl Iterator<Item = usize> {
        let spans = self.key_bounds[1..].iter().zip(self.key_bounds);
        spans.map(move |(end, start)| (end - start) as usize - self.non_key_bytes)
    }

    /// The keys, if they lie end to end and each is one big-endian word.
    #[inline(always)]
    pub fn key_words(&self) -> Option<&'a [[u8; 8]]> {
        let keys = &self.key_data[self.key_bounds[0] as usize..];
        self.keys_are_words.then(|| &keys.as_chunks().0[..self.count()])
    }

    /// The derived keys as a slice of records of their own, so that they can be copied like records.
    #[inline(always)]
    pub fn derived_keys(&self) -> Option<Self> {
        self.has_derived_keys().then_some(Self {
            data: self.key_data,
            bounds: self.key_bounds,
            ..*self
        })
    }

    #[inline(always)]
    fn has_derived_keys(&self) -> bool {
        !std::ptr::eq(self.key_bounds, self.bounds)
    }

    /// Takes the first `count` records away, and returns them.
    #[inline(always)]
    pub fn split_off_front(&mut self, count: usize) -> Self {
        let bounds = &self.bounds[..=count];
        let key_bounds = &self.key_bounds[..=count];
        self.bounds = &self.bounds[count..];
        self.key_bounds = &self.key_bounds[count..];
        Self { bounds, key_bounds, ..*self }
    }

    /// The bytes that the records take in memory, with their bounds and keys.
    pub fn footprint(&self) -> usize {
        let with_bounds = |strings: Self| strings.span().len() + BOUND_BYTES * strings.count();
        with_bounds(*self) + self.derived_keys().map_or(0, with_bounds)
    }

    /// Brings the bounds of the records in `range` into the cache.
    #[inline(always)]
    pub fn warm_bounds(&self, range: Range<usize>) {
        touch(&self.bounds[range.start..=range.end]);
        if self.has_derived_keys() {
            touch(&self.key_bounds[range.start..=range.end]);
        }
    }

    /// Brings the records in `range` and their keys into the cache.
    #[inline(always)]
    pub fn warm(&self, range: Range<usize>) {
        let span = |bounds: &[u32]| bounds[range.start] as usize..bounds[range.end] as usize;
        touch(&self.data[span(self.bounds)]);
        if self.has_derived_keys() {
            touch(&self.key_data[span(self.key_bounds)]);
        }
    }

    /// Brings the byte at `depth` of a key into the cache. The key must be that long.
    #[inline(always)]
    pub fn touch_key(&self, index: usize, depth: usize) {
        let at = self.key_bounds[index] as usize + depth;
        touch(&self.key_data[at..=at]);
    }

    /// Prefetches the bounds of a key, some time before [`Self::prefetch_key`] reads them.
    #[inline(always)]
    pub fn prefetch_bounds(&self, index: usize) {
        prefetch(self.key_bounds, index);
    }

    /// Prefetches a key's bytes from `depth` on: the up to three cache lines that a comparison
    /// usually reaches.
    #[inline(always)]
    pub fn prefetch_key(&self, index: usize, depth: usize) {
        let at = self.key_bounds[index] as usize + depth;
        prefetch(self.key_data, at);
        prefetch(self.key_data, at + 40);
        prefetch(self.key_data, (self.key_bounds[index + 1] as usize).min(at + 104));
    }
}

/// The first number in `range` for which `holds` is false, by binary search. `holds` must be true
/// for a prefix of the range and for nothing else.
pub fn partition_point(mut range: Range<usize>, holds: impl Fn(usize) -> bool) -> usize {
    while !range.is_empty() {
        let middle = range.start + range.len() / 2;
        if holds(middle) { range.start = middle + 1 } else { range.end = middle }
    }
    range.start
}
