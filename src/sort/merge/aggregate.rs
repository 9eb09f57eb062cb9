//! Merges the slices of a piece into key groups.
//!
//! Where groups are large, each slice is a few long *spans* of one group each. A galloping search
//! finds the spans without visiting their records, and only the spans are put in order. Otherwise
//! the records are sorted in [rounds](super::rounds), and each is compared with the one before.

use std::ops::Range;

use super::group_writer::{EdgeGroup, GroupWriter, KeyGroup, PieceGroups};
use super::prefetcher::BatchSlice;
use super::rounds::RoundSplitter;
use crate::memory::PooledBuffer;
use crate::sort::aggregation::{Aggregation, KeptRecord};
use crate::sort::batch::{RecordSlice, partition_point};
use crate::sort::counted::CountedRecord;
use crate::sort::padded_key::PaddedKey;
use crate::sys::machine::with_avx2_if_present;

/// Spans that hold fewer records than this on average cost more to sort than the records do.
const MIN_RECORDS_PER_SPAN: usize = 16;

/// So many spans are found before their length is judged.
const SPANS_ON_TRIAL: usize = 64;

/// One record, or several of one slice and one group.
#[derive(Clone, Copy)]
struct GroupSpan<'a> {
    /// The whole key of the record that is kept.
    key: PaddedKey<'a>,
    /// That record, with the count of the span.
    kept: CountedRecord<'a>,
    /// The bytes that the span takes in its run.
    bytes: usize,
}

impl<'a> GroupSpan<'a> {
    #[inline(always)]
    fn of_record(records: &RecordSlice<'a>, index: usize, has_counts: bool) -> Self {
        let end = records.bounds[index + 1] as usize;
        let bytes = &records.data[records.bounds[index] as usize..end];
        let kept = CountedRecord::read(bytes, has_counts);
        Self { key: records.key(index), kept, bytes: bytes.len() }
    }

    fn of_range(slice: &'a BatchSlice, range: Range<usize>, keep: KeptRecord) -> Self {
        let records = slice.records();
        let has_counts = slice.batch.has_counts;
        let record = |index| Self::of_record(&records, index, has_counts);
        let mut span = match keep {
            KeptRecord::First => record(range.start),
            KeptRecord::Last => record(range.end - 1),
        };
        span.bytes = (records.bounds[range.end] - records.bounds[range.start]) as usize;
        span.kept.count = match has_counts {
            true => range.map(|index| record(index).kept.count).sum(),
            false => range.len() as u64,
        };
        span
    }
}

/// The groups of `slices`, which begin at `offset` of the merged order. There is at least one slice,
/// and none is empty. `room` grows to hold the entries of a round.
pub fn aggregate(
    slices: &[BatchSlice],
    offset: u64,
    writer: GroupWriter,
    room: &mut PooledBuffer,
) -> PieceGroups {
    let aggregation = writer.aggregation();
    let mut groups = GroupCollector { writer, offset, first: None, open: None };
    if let Some(mut spans) = long_spans(slices, aggregation) {
        // A stable sort leaves equal keys in the order of their slices, which is the merged order.
        spans.sort_by_key(|span| span.key.bytes());
        spans.into_iter().for_each(|span| groups.add(span));
        return groups.finish();
    }
    let records = Vec::from_iter(slices.iter().map(BatchSlice::records));
    let have_counts = Vec::from_iter(slices.iter().map(|slice| slice.batch.has_counts));
    let any_has_counts = have_counts.contains(&true);
    let mut rounds = RoundSplitter::new(&records);
    while let Some(round) = rounds.next() {
        room.reserve(round.room_bytes(), 0);
        let entries = round.sort(room.words_mut());
        let layout = round.entry_layout();
        with_avx2_if_present(
            #[inline(always)]
            || {
                for record in entries.iter().map(|&entry| layout.record(entry)) {
                    let has_counts = any_has_counts && have_counts[round.source_of(record).slice];
                    let (stretch, place) = round.find(record);
                    groups.add(GroupSpan::of_record(stretch, place, has_counts));
                }
            },
        );
    }
    groups.finish()
}

/// The spans of all `slices`, in the order of the slices, unless they turn out to be short.
fn long_spans(slices: &[BatchSlice], aggregation: Aggregation) -> Option<Vec<GroupSpan<'_>>> {
    let mut spans = Vec::new();
    let mut records_passed = 0;
    for slice in slices {
        let records = slice.records();
        let mut start = 0;
        while start < records.count() {
            if spans.len() > SPANS_ON_TRIAL + records_passed / MIN_RECORDS_PER_SPAN {
                return None;
            }
            let end = span_end(records, start, aggregation);
            spans.push(GroupSpan::of_range(slice, start..end, aggregation.keep));
            records_passed += end - start;
            start = end;
        }
    }
    Some(spans)
}

/// The end of the span of `records` that begins at `start`.
fn span_end(records: RecordSlice, start: usize, aggregation: Aggregation) -> usize {
    let group_key = |index: usize| aggregation.padded_group_key(records.key(index));
    let own_key = group_key(start);
    let is_within = |index: usize| group_key(index).compare(own_key, 0).is_eq();
    let mut last_within = start;
    let mut step = 1;
    while last_within + step < records.count() && is_within(last_within + step) {
        last_within += step;
        step *= 2;
    }
    partition_point(last_within + 1..records.count().min(last_within + step), is_within)
}

/// The group that the next span may continue.
struct OpenGroup<'a> {
    group_key: PaddedKey<'a>,
    group: KeyGroup<&'a [u8]>,
}

impl OpenGroup<'_> {
    fn to_edge(&self) -> EdgeGroup {
        EdgeGroup::new(self.group_key.bytes(), self.group)
    }
}

/// Combines the spans of a piece, which come in order.
struct GroupCollector<'a> {
    writer: GroupWriter,
    /// Where the next span begins in the merged order.
    offset: u64,
    /// The piece's first group, once it has ended.
    first: Option<OpenGroup<'a>>,
    open: Option<OpenGroup<'a>>,
}

impl<'a> GroupCollector<'a> {
    #[inline(always)]
    fn add(&mut self, span: GroupSpan<'a>) {
        let aggregation = self.writer.aggregation();
        let group_key = aggregation.padded_group_key(span.key);
        let CountedRecord { record, count } = span.kept;
        let start = self.offset;
        self.offset += span.bytes as u64;
        let group = KeyGroup { record, count, start, end: self.offset };
        match &mut self.open {
            Some(open) if open.group_key.compare(group_key, 0).is_eq() => {
                return open.group.absorb(group, aggregation.keep);
            }
            Some(ended) if self.first.is_some() => self.writer.write(&ended.group),
            ended => self.first = ended.take(),
        }
        self.open = Some(OpenGroup { group_key, group });
    }

    fn finish(self) -> PieceGroups {
        let last = self.open.expect("a piece has records").to_edge();
        match self.first {
            Some(first) => {
                let inner = self.writer.finish(first.group.end);
                PieceGroups::Several { first: first.to_edge(), inner, last }
            }
            None => PieceGroups::One(last),
        }
    }
}
