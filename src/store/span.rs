//! The contents of an input, as a table of spans of segments.
//!
//! An overwrite or a truncation only trims the spans that it touches, so no stored block is ever
//! read in order to be changed, or changed at all. What no span covers is a hole.

use std::collections::{BTreeMap, HashMap};
use std::ops::Range;
use std::sync::Arc;

use super::segment::{SegmentId, StoredSegment};
use crate::stripe::checksum;

/// Bytes of a segment, at their place in an input.
#[derive(Clone)]
pub struct Span {
    /// The place.
    pub range: Range<u64>,
    /// The segment.
    pub segment: Arc<StoredSegment>,
    /// Where in the segment they begin.
    pub skip: usize,
}

impl Span {
    /// All of `segment`, at `offset`.
    pub fn whole(offset: u64, segment: Arc<StoredSegment>) -> Self {
        Self { range: offset..offset + segment.length as u64, segment, skip: 0 }
    }

    /// Its length.
    pub fn length(&self) -> usize {
        (self.range.end - self.range.start) as usize
    }

    /// Whether it is all of its segment.
    pub fn is_whole(&self) -> bool {
        self.length() == self.segment.length
    }

    /// What it has within `range`.
    pub fn within(&self, range: Range<u64>) -> Option<Self> {
        let range = self.range.start.max(range.start)..self.range.end.min(range.end);
        (!range.is_empty()).then(|| {
            let skip = self.skip + (range.start - self.range.start) as usize;
            Self { range, segment: self.segment.clone(), skip }
        })
    }

    fn checksum(&self) -> u64 {
        let row = [self.range.start, self.range.end, self.segment.id.0 as u64, self.skip as u64];
        checksum(row.map(u64::to_le_bytes).as_flattened()).into()
    }
}

/// An edit of the table, worked out but not yet made.
#[derive(Default)]
pub struct SpanEdit {
    /// The spans that go.
    pub removed: Vec<Span>,
    /// The spans that come.
    pub added: Vec<Span>,
    /// The segment that comes.
    pub new_segment: Option<Arc<StoredSegment>>,
    /// The segments of which nothing remains.
    pub dead_segments: Vec<Arc<StoredSegment>>,
}

/// The spans of one input.
#[derive(Default)]
pub struct SpanMap {
    spans: BTreeMap<u64, Span>,
    /// How many spans each segment has.
    uses: HashMap<SegmentId, usize>,
    /// The sum of the checksums of the spans.
    sum: u64,
}

impl SpanMap {
    /// The table of `spans`.
    pub fn new(spans: Vec<Span>) -> Self {
        let mut content = Self::default();
        content.apply(&SpanEdit { added: spans, ..SpanEdit::default() });
        content
    }

    /// All spans, in order.
    pub fn spans(&self) -> impl DoubleEndedIterator<Item = &Span> + ExactSizeIterator + Clone {
        self.spans.values()
    }

    /// How many spans a segment has.
    pub fn uses(&self, segment: SegmentId) -> usize {
        self.uses.get(&segment).copied().unwrap_or(0)
    }

    /// The spans that reach into `range`, in order.
    pub fn overlapping(&self, range: Range<u64>) -> impl Iterator<Item = &Span> {
        let before = self.spans.range(..range.start).next_back();
        let before = before.filter(|(_, span)| span.range.end > range.start);
        before.into_iter().chain(self.spans.range(range)).map(|(_, span)| span)
    }

    /// The change that clears `range`, and puts `segment` at its start.
    pub fn plan_replace(&self, range: Range<u64>, segment: Option<Arc<StoredSegment>>) -> SpanEdit {
        let removed: Vec<_> = self.overlapping(range.clone()).cloned().collect();
        let outside = |span: &Span| [span.within(0..range.start), span.within(range.end..u64::MAX)];
        let mut added: Vec<_> = removed.iter().flat_map(outside).flatten().collect();
        added.extend(segment.clone().map(|segment| Span::whole(range.start, segment)));
        let mut lost = HashMap::<_, usize>::new();
        let dead = removed.iter().map(|span| &span.segment).filter(|segment| {
            let lost = lost.entry(segment.id).or_default();
            *lost += 1;
            *lost == self.uses[&segment.id]
                && added.iter().all(|span| span.segment.id != segment.id)
        });
        SpanEdit { dead_segments: dead.cloned().collect(), removed, added, new_segment: segment }
    }

    /// The digest of a file of `size` that has these spans, once `change` is made to them.
    pub fn digest_after(&self, change: &SpanEdit, size: u64) -> u64 {
        let sum = |spans: &[Span]| spans.iter().map(Span::checksum).sum::<u64>();
        size.wrapping_add(self.sum - sum(&change.removed) + sum(&change.added))
    }

    /// Makes a change.
    pub fn apply(&mut self, change: &SpanEdit) {
        self.sum = self.digest_after(change, 0);
        for span in &change.removed {
            self.spans.remove(&span.range.start);
            self.uses.entry(span.segment.id).and_modify(|uses| *uses -= 1);
        }
        for span in &change.added {
            self.spans.insert(span.range.start, span.clone());
            *self.uses.entry(span.segment.id).or_default() += 1;
        }
        for segment in &change.dead_segments {
            self.uses.remove(&segment.id);
        }
    }
}
