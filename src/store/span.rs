//! The contents of a file, as a table of spans of segments.
//!
//! An overwrite or a truncation only trims the spans that it touches, so no stored block is ever
//! changed, or read in order to be changed. The cost is that a segment keeps all its space until
//! its last span goes. What no span covers is a hole.

use std::collections::{BTreeMap, HashMap};
use std::ops::Range;
use std::sync::Arc;

use super::segment::{SegmentId, StoredSegment};
use crate::stripe::checksum;

/// Bytes of a segment, at their place in a file.
#[derive(Clone)]
pub struct Span {
    /// The place in the file.
    pub range: Range<u64>,
    /// The segment that holds the bytes.
    pub segment: Arc<StoredSegment>,
    /// Where in the segment the bytes begin.
    pub skip: usize,
}

impl Span {
    /// All of `segment`, at `offset`.
    pub fn whole(offset: u64, segment: Arc<StoredSegment>) -> Self {
        Self { range: offset..offset + segment.length as u64, segment, skip: 0 }
    }

    /// The number of bytes.
    pub fn length(&self) -> usize {
        (self.range.end - self.range.start) as usize
    }

    /// Whether the span covers all of its segment.
    pub fn is_whole(&self) -> bool {
        self.length() == self.segment.length
    }

    /// The part of the span that lies in `range`, if there is any.
    pub fn within(&self, range: Range<u64>) -> Option<Self> {
        let range = self.range.start.max(range.start)..self.range.end.min(range.end);
        if range.is_empty() {
            return None;
        }
        let skip = self.skip + (range.start - self.range.start) as usize;
        Some(Self { range, segment: self.segment.clone(), skip })
    }

    fn checksum(&self) -> u64 {
        let row = [self.range.start, self.range.end, self.segment.id.0 as u64, self.skip as u64];
        checksum(row.map(u64::to_le_bytes).as_flattened()).into()
    }
}

/// An edit of a [`SpanMap`]. It is planned first, so that the catalog can refuse it.
#[derive(Default)]
pub struct SpanEdit {
    /// The spans that go.
    pub removed: Vec<Span>,
    /// The spans that come: the new segment's, and what remains of the removed ones.
    pub added: Vec<Span>,
    /// The segment that comes.
    pub new_segment: Option<Arc<StoredSegment>>,
    /// The segments that lose their last span.
    pub dead_segments: Vec<Arc<StoredSegment>>,
}

/// The spans of one file.
#[derive(Default)]
pub struct SpanMap {
    by_start: BTreeMap<u64, Span>,
    span_counts: HashMap<SegmentId, usize>,
    checksum_sum: u64,
}

impl SpanMap {
    /// The map of `spans`, which do not overlap.
    pub fn new(spans: Vec<Span>) -> Self {
        let mut map = Self::default();
        map.apply(&SpanEdit { added: spans, ..SpanEdit::default() });
        map
    }

    /// All spans, in file order.
    pub fn iter(&self) -> impl DoubleEndedIterator<Item = &Span> + ExactSizeIterator {
        self.by_start.values()
    }

    /// How many spans `segment` has.
    pub fn span_count(&self, segment: SegmentId) -> usize {
        self.span_counts.get(&segment).copied().unwrap_or(0)
    }

    /// The spans that reach into `range`, in file order.
    pub fn overlapping(&self, range: Range<u64>) -> impl Iterator<Item = &Span> {
        let previous = self.by_start.range(..range.start).next_back();
        let straddling = previous.filter(|(_, span)| span.range.end > range.start);
        straddling.into_iter().chain(self.by_start.range(range)).map(|(_, span)| span)
    }

    /// The edit that clears `range`, and puts `new_segment` at the start of that range.
    pub fn plan_replace(
        &self,
        range: Range<u64>,
        new_segment: Option<Arc<StoredSegment>>,
    ) -> SpanEdit {
        let removed: Vec<_> = self.overlapping(range.clone()).cloned().collect();
        let mut added = Vec::new();
        for span in &removed {
            added.extend(span.within(0..range.start));
            added.extend(span.within(range.end..u64::MAX));
        }
        added.extend(new_segment.clone().map(|segment| Span::whole(range.start, segment)));

        let mut removed_counts = HashMap::<_, usize>::new();
        let mut dead_segments = Vec::new();
        for Span { segment, .. } in &removed {
            let removed_count = removed_counts.entry(segment.id).or_default();
            *removed_count += 1;
            let has_remnant = added.iter().any(|span| span.segment.id == segment.id);
            if *removed_count == self.span_count(segment.id) && !has_remnant {
                dead_segments.push(segment.clone());
            }
        }
        SpanEdit { removed, added, new_segment, dead_segments }
    }

    /// The digest of a file of `size` bytes with these spans.
    pub fn digest(&self, size: u64) -> u64 {
        size.wrapping_add(self.checksum_sum)
    }

    /// The digest that the file will have once `edit` is applied.
    pub fn digest_after(&self, edit: &SpanEdit, size: u64) -> u64 {
        size.wrapping_add(self.checksum_sum_after(edit))
    }

    fn checksum_sum_after(&self, edit: &SpanEdit) -> u64 {
        let sum = |spans: &[Span]| spans.iter().map(Span::checksum).sum::<u64>();
        self.checksum_sum - sum(&edit.removed) + sum(&edit.added)
    }

    /// Makes an edit that was planned on this map as it is now.
    pub fn apply(&mut self, edit: &SpanEdit) {
        self.checksum_sum = self.checksum_sum_after(edit);
        for span in &edit.removed {
            self.by_start.remove(&span.range.start);
            self.span_counts.entry(span.segment.id).and_modify(|count| *count -= 1);
        }
        for span in &edit.added {
            self.by_start.insert(span.range.start, span.clone());
            *self.span_counts.entry(span.segment.id).or_default() += 1;
        }
        for segment in &edit.dead_segments {
            self.span_counts.remove(&segment.id);
        }
    }
}
