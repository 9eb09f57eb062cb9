//! Divides the slices of a piece into rounds, each small enough to stay in a core's cache.
//!
//! A sorted sample of the records gives each round its last record. A round's bytes are first read
//! from end to end in each slice, so that the sort and the copy find them in the cache.

use crate::sort::batch::{RecordSlice, partition_point};
use crate::sort::order::{EntryLayout, NumberedRecords, sort_stretches};
use crate::sort::padded_key::PaddedKey;
use crate::sys::machine::{self, with_avx2_if_present};

/// A record takes an entry and a spare one.
const ENTRY_BYTES: usize = 16;

/// A round aims at this share of a core's cache.
const CACHE_PERCENT: usize = 40;

/// A round has at least so many records for each slice, or finding its end would cost too much.
const MIN_RECORDS_PER_SLICE: usize = 12;

/// So many records are sampled for each round.
const SAMPLES_PER_ROUND: usize = 8;

/// The search for a round's end in a slice goes forward by so many records at a time.
const STRIDE: usize = 8;

/// Where a stretch of a round lies among the slices of its piece.
#[derive(Clone, Copy)]
pub struct StretchSource {
    /// The slice.
    pub slice: usize,
    /// How many records of that slice went to earlier rounds.
    pub skipped: usize,
}

/// Records that all come before those of later rounds.
#[derive(Clone, Copy)]
pub struct MergeRound<'r, 'a> {
    /// The round's part of each slice, in the order of the slices. None is empty.
    stretches: &'r [RecordSlice<'a>],
    sources: &'r [StretchSource],
    /// The number of records.
    pub count: usize,
    /// All keys agree before this byte.
    pub depth: usize,
    /// A record's number is that of its stretch, above so many bits for its place there.
    place_bits: u32,
}

impl<'a> MergeRound<'_, 'a> {
    /// How the entries of this round hold the numbers of their records.
    #[inline(always)]
    pub fn entry_layout(&self) -> EntryLayout {
        EntryLayout::new(self.stretches.len() << self.place_bits)
    }

    /// Sorts the round in `room`, which has two words for each record. Returns the sorted entries.
    pub fn sort(self, room: &mut [u64]) -> &mut [u64] {
        let (entries, spare) = room[..2 * self.count].split_at_mut(self.count);
        let first_numbers = (0..).step_by(1 << self.place_bits);
        let stretches = self.stretches.iter().copied().zip(first_numbers);
        sort_stretches(self, stretches, self.entry_layout(), self.depth, entries, spare);
        entries
    }

    /// The bytes of room that [`Self::sort`] needs.
    pub fn room_bytes(&self) -> usize {
        ENTRY_BYTES * self.count
    }

    /// The stretch that holds a record, and the record's place there.
    #[inline(always)]
    pub fn find(&self, record: usize) -> (&RecordSlice<'a>, usize) {
        (&self.stretches[record >> self.place_bits], self.place_of(record))
    }

    /// Where the stretch that holds a record lies among the slices.
    #[inline(always)]
    pub fn source_of(&self, record: usize) -> StretchSource {
        self.sources[record >> self.place_bits]
    }

    #[inline(always)]
    fn place_of(&self, record: usize) -> usize {
        record & ((1 << self.place_bits) - 1)
    }
}

impl NumberedRecords for MergeRound<'_, '_> {
    const CACHED: bool = true;
    const ORDERED: bool = true;

    #[inline(always)]
    fn locate(&self, record: usize) -> (&RecordSlice<'_>, usize) {
        self.find(record)
    }
}

/// The last record of a round, as a point in the merged order.
#[derive(Clone, Copy)]
struct RoundEnd<'a> {
    key: PaddedKey<'a>,
    slice: usize,
    /// How many records of its slice follow it.
    records_after: usize,
}

/// What is left of a slice.
struct SliceRest<'a> {
    records: RecordSlice<'a>,
    /// How many records went to earlier rounds.
    taken: usize,
    /// How many records a round is unlikely to exceed.
    likely_reach: usize,
    /// How many of `records` are in the cache.
    warmed: usize,
}

impl SliceRest<'_> {
    /// The records that the next round may need, and that are not in the cache.
    #[inline(always)]
    fn cold(&self) -> std::ops::Range<usize> {
        self.warmed..self.likely_reach.min(self.records.count())
    }
}

/// Hands out the rounds of one piece.
pub struct RoundSplitter<'a> {
    rests: Vec<SliceRest<'a>>,
    /// The end of each round but the last.
    ends: std::vec::IntoIter<RoundEnd<'a>>,
    /// No key that is left is less than `least`, or greater than `greatest`.
    least: PaddedKey<'a>,
    greatest: PaddedKey<'a>,
    /// All keys of the piece agree before this byte.
    depth: usize,
    stretches: Vec<RecordSlice<'a>>,
    sources: Vec<StretchSource>,
}

impl<'a> RoundSplitter<'a> {
    /// The rounds of `slices`, which are sorted. There is at least one, and none is empty.
    pub fn new(slices: &[RecordSlice<'a>]) -> Self {
        let records: usize = slices.iter().map(RecordSlice::count).sum();
        let footprint: usize = slices.iter().map(RecordSlice::footprint).sum();
        let round_bytes = machine::l2_cache_bytes() * CACHE_PERCENT / 100;
        let rounds_by_cache = (footprint + ENTRY_BYTES * records) / round_bytes;
        let rounds = rounds_by_cache.min(records / (MIN_RECORDS_PER_SLICE * slices.len())).max(1);

        let by_key = |a: &PaddedKey, b: &PaddedKey| a.compare(*b, 0);
        let least = slices.iter().map(|slice| slice.key(0)).min_by(by_key);
        let greatest = slices.iter().map(RecordSlice::last_key).max_by(by_key);
        let (least, greatest) = least.zip(greatest).expect("a piece has slices");
        let depth = least.common_prefix(greatest, 0);

        let rest_of = |&records: &RecordSlice<'a>| {
            let likely_reach = records.count() * 5 / 4 / rounds + STRIDE;
            SliceRest { records, taken: 0, likely_reach, warmed: 0 }
        };
        Self {
            rests: slices.iter().map(rest_of).collect(),
            ends: sample_round_ends(slices, records, rounds, depth).into_iter(),
            least,
            greatest,
            depth,
            stretches: Vec::with_capacity(slices.len()),
            sources: Vec::with_capacity(slices.len()),
        }
    }

    /// The next round.
    #[inline(never)]
    pub fn next(&mut self) -> Option<MergeRound<'_, 'a>> {
        let end = self.ends.next();
        with_avx2_if_present(
            #[inline(always)]
            || {
                self.warm();
                self.take_stretches(end);
            },
        );
        let last_key = end.map_or(self.greatest, |end| end.key);
        let depth = self.least.common_prefix(last_key, self.depth);
        self.least = last_key;

        let counts = self.stretches.iter().map(RecordSlice::count);
        let longest = counts.clone().max()?;
        Some(MergeRound {
            stretches: &self.stretches,
            sources: &self.sources,
            count: counts.sum(),
            depth,
            // One number is left out after each stretch: consecutive numbers mean "in order".
            place_bits: (longest + 1).next_power_of_two().ilog2(),
        })
    }

    /// Brings what the next round is likely to hold into the cache. All bounds go first, so that
    /// the reads of the records do not wait for them one by one.
    #[inline(always)]
    fn warm(&mut self) {
        for rest in &self.rests {
            rest.records.warm_bounds(rest.cold());
        }
        for rest in &mut self.rests {
            rest.records.warm(rest.cold());
            rest.warmed = rest.cold().end;
        }
    }

    /// Takes from each slice its records up to `end`, or with `None` all that are left.
    #[inline(always)]
    fn take_stretches(&mut self, end: Option<RoundEnd>) {
        self.stretches.clear();
        self.sources.clear();
        for (slice, rest) in self.rests.iter_mut().enumerate() {
            let count = match end {
                Some(end) => end.count_up_to(&rest.records, slice, self.depth),
                None => rest.records.count(),
            };
            if count > 0 {
                self.stretches.push(rest.records.split_off_front(count));
                self.sources.push(StretchSource { slice, skipped: rest.taken });
                rest.taken += count;
                rest.warmed = rest.warmed.saturating_sub(count);
            }
        }
    }
}

impl RoundEnd<'_> {
    /// How many of `records`, which are what is left of `slice`, come no later than this point.
    #[inline(always)]
    fn count_up_to(self, records: &RecordSlice, slice: usize, depth: usize) -> usize {
        if slice == self.slice {
            return records.count() - self.records_after;
        }
        let own_word = self.key.word(depth);
        let slice_wins_ties = slice < self.slice;
        let is_early = {
            #[inline(always)]
            |record: usize| self.follows(records.key(record), own_word, depth, slice_wins_ties)
        };
        // A linear search stays within the records that were just brought into the cache.
        let mut count = 0;
        while count + STRIDE <= records.count() && is_early(count + STRIDE - 1) {
            count += STRIDE;
        }
        if count + STRIDE > records.count() {
            return partition_point(count..records.count(), is_early);
        }
        for step in [STRIDE / 2, STRIDE / 4, STRIDE / 8] {
            count += step * usize::from(is_early(count + step - 1));
        }
        count
    }

    /// Whether this point comes after `key`. `own_word` is this point's word at `depth`, before
    /// which the two keys agree.
    #[inline(always)]
    fn follows(self, key: PaddedKey, own_word: u64, depth: usize, key_wins_ties: bool) -> bool {
        if key.word(depth) != own_word {
            return key.word(depth) < own_word;
        }
        // Less is -1 and equal is 0, so this is "less, or equal and winning" with no branch.
        (key.compare(self.key, depth) as i8) < i8::from(key_wins_ties)
    }
}

/// The records that divide `slices`, which have so many `records`, into about so many `rounds`.
fn sample_round_ends<'a>(
    slices: &[RecordSlice<'a>],
    records: usize,
    rounds: usize,
    depth: usize,
) -> Vec<RoundEnd<'a>> {
    if rounds == 1 {
        return Vec::new();
    }
    // Every so many records are drawn, counting through the slices as if they were one.
    let gap = records.div_ceil(rounds * SAMPLES_PER_ROUND);
    let mut sample = Vec::with_capacity(rounds * SAMPLES_PER_ROUND);
    let mut next = gap / 2;
    for (slice, records) in slices.iter().enumerate() {
        while next < records.count() {
            // The cache misses of all the sample overlap here, before the sort needs the keys.
            records.touch_key(next, depth);
            let records_after = records.count() - next - 1;
            sample.push(RoundEnd { key: records.key(next), slice, records_after });
            next += gap;
        }
        next -= records.count();
    }
    // A stable sort leaves equal keys in the order of their slices, which is the merged order.
    sample.sort_by(|a, b| a.key.compare(b.key, depth));
    let ends = sample.into_iter().skip(SAMPLES_PER_ROUND - 1).step_by(SAMPLES_PER_ROUND);
    ends.take(rounds - 1).collect()
}
