//! Writes one record for each key group of a merge.
//!
//! Pieces are cut anywhere and merged in parallel, so a thread cannot know whether the first and
//! the last group of its piece are whole. The thread writes only the groups between those two, and
//! hands the two over as copies. The reader joins them to their neighbours, in order. A group may
//! thus span any number of pieces, and every piece that comes out begins where a group does.

use std::collections::VecDeque;
use std::sync::Arc;

use super::piece::MergedPiece;
use crate::memory::{BufferPool, PooledBuffer};
use crate::record::CountFormat;
use crate::sort::aggregation::{Aggregation, KeptRecord};
use crate::sort::batch::BOUND_BYTES;
use crate::sort::counted::{COUNT_HEADER_BYTES, CountedRecord};

/// Which key groups a merge writes, and how.
#[derive(Clone, Copy)]
pub struct GroupOutput {
    pub aggregation: Aggregation,
    /// Without a format, counts are written as a run holds them.
    pub count_format: Option<CountFormat>,
    /// A group is written only if its kept record lies before this offset of the merged order.
    pub end: u64,
}

impl GroupOutput {
    /// The bytes by which a record usually grows.
    pub fn usual_growth(&self) -> usize {
        match self.count_format {
            _ if !self.aggregation.counts => 0,
            Some(format) => format.usual_growth(),
            None => COUNT_HEADER_BYTES,
        }
    }
}

/// Consecutive records of one key group, combined. `B` holds bytes, borrowed or copied.
#[derive(Clone, Copy)]
pub struct KeyGroup<B> {
    /// The record that is kept.
    pub record: B,
    pub count: u64,
    /// Where the records begin and end in the merged order.
    pub start: u64,
    pub end: u64,
}

impl<B> KeyGroup<B> {
    /// Takes in the records that come next.
    #[inline(always)]
    pub fn absorb(&mut self, next: Self, keep: KeptRecord) {
        self.count += next.count;
        self.end = next.end;
        if keep == KeptRecord::Last {
            self.record = next.record;
        }
    }
}

/// A group at the start or the end of a piece, of which other pieces may hold more.
pub struct EdgeGroup {
    group_key: Vec<u8>,
    group: KeyGroup<Vec<u8>>,
}

impl EdgeGroup {
    /// A copy of `group`, which outlives the blocks of its piece.
    pub fn new(group_key: &[u8], group: KeyGroup<&[u8]>) -> Self {
        let KeyGroup { record, count, start, end } = group;
        let group = KeyGroup { record: record.into(), count, start, end };
        Self { group_key: group_key.into(), group }
    }
}

/// The key groups of one piece.
pub enum PieceGroups {
    /// All its records are of one group.
    One(EdgeGroup),
    /// Its `inner` groups, which may be none, are whole and written.
    Several { first: EdgeGroup, inner: MergedPiece, last: EdgeGroup },
}

/// Fills one piece with whole groups.
pub struct GroupWriter {
    output: GroupOutput,
    buffer: PooledBuffer,
    ends: PooledBuffer,
    bytes: usize,
    records: usize,
}

impl GroupWriter {
    /// A writer with room for about so many `bytes` and `records`.
    pub fn new(output: GroupOutput, bytes: usize, records: usize, pool: &Arc<BufferPool>) -> Self {
        let buffer = pool.buffer(bytes);
        Self { output, buffer, ends: pool.buffer(BOUND_BYTES * records), bytes: 0, records: 0 }
    }

    pub fn aggregation(&self) -> Aggregation {
        self.output.aggregation
    }

    /// Appends the record of a whole group.
    #[inline(always)]
    pub fn write(&mut self, group: &KeyGroup<impl AsRef<[u8]>>) {
        let GroupOutput { aggregation, count_format, end } = self.output;
        let is_wanted = match aggregation.keep {
            KeptRecord::First => group.start < end,
            KeptRecord::Last => group.end <= end,
        };
        if !is_wanted {
            return;
        }
        let record = group.record.as_ref();
        self.buffer.reserve(self.bytes + record.len() + CountFormat::MAX_GROWTH, self.bytes);
        let out = &mut self.buffer[self.bytes..];
        self.bytes += match count_format {
            _ if !aggregation.counts => {
                out[..record.len()].copy_from_slice(record);
                record.len()
            }
            Some(format) => format.write(group.count, record, out),
            None => CountedRecord { record, count: group.count }.write(out),
        };
        self.ends.reserve(BOUND_BYTES * (self.records + 1), BOUND_BYTES * self.records);
        self.ends.words_mut()[self.records] = self.bytes as u32;
        self.records += 1;
    }

    /// The piece, whose first group begins at `offset` of the merged order.
    pub fn finish(self, offset: u64) -> MergedPiece {
        let Self { buffer, ends, bytes, records, .. } = self;
        MergedPiece { buffer, bytes, records, offset, ends: Some(ends) }
    }
}

/// Joins the groups at the edges of consecutive pieces.
pub struct GroupJoiner {
    output: GroupOutput,
    pool: Arc<BufferPool>,
    /// The last group so far, which the next piece may continue.
    open: Option<EdgeGroup>,
    ready: VecDeque<MergedPiece>,
}

impl GroupJoiner {
    /// A joiner for pieces of which the first begins where a group does.
    pub fn new(output: GroupOutput, pool: Arc<BufferPool>) -> Self {
        Self { output, pool, open: None, ready: VecDeque::new() }
    }

    /// Takes the groups of the next piece. At least one piece becomes ready, if only an empty one,
    /// so that a reader can be cancelled within a long group.
    pub fn add(&mut self, groups: PieceGroups) {
        let (first, rest) = match groups {
            PieceGroups::One(group) => (group, None),
            PieceGroups::Several { first, inner, last } => (first, Some((inner, last))),
        };
        let mut writer = self.writer();
        let offset = self.open.as_ref().unwrap_or(&first).group.start;
        let current = match self.open.take() {
            Some(mut open) if open.group_key == first.group_key => {
                open.group.absorb(first.group, self.output.aggregation.keep);
                open
            }
            ended => {
                ended.inspect(|ended| writer.write(&ended.group));
                first
            }
        };
        let Some((inner, last)) = rest else {
            self.open = Some(current);
            return self.ready.push_back(writer.finish(offset));
        };
        writer.write(&current.group);
        self.open = Some(last);
        self.ready.extend([writer.finish(offset), inner]);
    }

    /// Says that no piece follows, which ends the last group.
    pub fn finish(&mut self) {
        let Some(EdgeGroup { group, .. }) = self.open.take() else { return };
        let mut writer = self.writer();
        writer.write(&group);
        self.ready.push_back(writer.finish(group.start));
    }

    /// The next piece of the output, if it is ready.
    pub fn next_ready(&mut self) -> Option<MergedPiece> {
        self.ready.pop_front()
    }

    /// A writer for a group or two.
    fn writer(&self) -> GroupWriter {
        GroupWriter::new(self.output, 0, 0, &self.pool)
    }
}
