//! Divides the slices of a piece into rounds, each small enough to stay in a core's cache.
//!
//! A sample of the records, in order, gives each round its last record. A round's bytes are first
//! read from end to end in each slice, so that the sort and the copy find them in the cache.

use crate::sort::batch::{RecordSlice, partition_point};
use crate::sort::order::{EntryLayout, NumberedRecords, sort_stretches};
use crate::sort::padded_key::PaddedKey;
use crate::sys::machine::{self, with_avx2_if_present};

/// A record takes an entry and a spare one.
const ENTRY_BYTES: usize = 16;

/// A round aims at this share of a core's cache, but at no fewer records than this for each slice.
const CACHE_PERCENT: usize = 40;
const LEAST_STRETCH: usize = 12;

/// So many records are sampled for each round.
const SAMPLES: usize = 8;

/// The search for a round's end in a slice goes forward by so many records at a time.
const STRIDE: usize = 8;

/// Records that all come before those of later rounds.
#[derive(Clone, Copy)]
pub struct MergeRound<'r, 'a> {
    /// In the order of their slices, and none empty.
    pub stretches: &'r [RecordSlice<'a>],
    /// How many records they have.
    pub count: usize,
    /// Their keys agree before this.
    pub depth: usize,
    /// A record's number is that of its stretch, above so many bits for its place there.
    place_bits: u32,
}

impl<'a> MergeRound<'_, 'a> {
    /// The numbering of its records.
    pub fn numbering(&self) -> EntryLayout {
        EntryLayout::new(self.stretches.len() << self.place_bits)
    }

    /// Fills `entries` with one for each of its records, and sorts them. `spare` is as long.
    pub fn sort(self, entries: &mut [u64], spare: &mut [u64]) {
        let stretches = self.stretches.iter().copied().zip((0..).step_by(1 << self.place_bits));
        sort_stretches(self, stretches, self.numbering(), self.depth, entries, spare);
    }

    /// As [`NumberedRecords::locate`], for as long as the slices last.
    #[inline(always)]
    pub fn find(&self, record: usize) -> (&RecordSlice<'a>, usize) {
        (&self.stretches[record >> self.place_bits], record & ((1 << self.place_bits) - 1))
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

/// A record of a piece, as a point in the merged order.
#[derive(Clone, Copy)]
struct RoundEnd<'a> {
    key: PaddedKey<'a>,
    slice: usize,
    /// How many records of its slice follow it.
    later: usize,
}

/// What is left of a slice.
struct SliceRest<'a> {
    rest: RecordSlice<'a>,
    /// How many of its records a round is unlikely to exceed, and how many are in the cache.
    reach: usize,
    warmed: usize,
}

/// The rounds of one piece.
pub struct RoundSplitter<'a> {
    lanes: Vec<SliceRest<'a>>,
    /// The last record of each round, but the last.
    ends: std::vec::IntoIter<RoundEnd<'a>>,
    /// No key that is left is less than the first of these, or greater than the second.
    range: (PaddedKey<'a>, PaddedKey<'a>),
    /// All keys agree before this.
    depth: usize,
    stretches: Vec<RecordSlice<'a>>,
}

impl<'a> RoundSplitter<'a> {
    /// The rounds of `slices`, which are sorted and not empty.
    pub fn new(slices: &[RecordSlice<'a>]) -> Self {
        let records: usize = slices.iter().map(RecordSlice::count).sum();
        let bytes =
            slices.iter().map(RecordSlice::footprint).sum::<usize>() + ENTRY_BYTES * records;
        let rounds = (bytes / (machine::l2_cache_bytes() * CACHE_PERCENT / 100))
            .min(records / (LEAST_STRETCH * slices.len()))
            .max(1);
        let least = slices.iter().map(|slice| slice.key(0)).min_by(|a, b| a.compare(*b, 0));
        let lasts = slices.iter().map(|slice| slice.key(slice.count() - 1));
        let range = least.zip(lasts.max_by(|a, b| a.compare(*b, 0))).expect("there are slices");
        let depth = range.0.common_prefix(range.1, 0);
        let ends = ends(slices, records, rounds, depth).into_iter();
        let lane = |&rest: &RecordSlice<'a>| {
            let reach = rest.count() * 5 / 4 / rounds + STRIDE;
            SliceRest { rest, reach, warmed: 0 }
        };
        let stretches = Vec::with_capacity(slices.len());
        Self { lanes: slices.iter().map(lane).collect(), ends, range, depth, stretches }
    }

    /// The next round.
    #[inline(never)]
    pub fn next(&mut self) -> Option<MergeRound<'_, 'a>> {
        let (end, depth) = (self.ends.next(), self.depth);
        let (mut count, mut longest) = (0, 0);
        self.stretches.clear();
        with_avx2_if_present(
            #[inline(always)]
            || {
                let cold = |lane: &SliceRest| lane.warmed..lane.reach.min(lane.rest.count());
                for lane in &self.lanes {
                    lane.rest.warm_bounds(cold(lane));
                }
                for lane in &mut self.lanes {
                    lane.rest.warm(cold(lane));
                    lane.warmed = cold(lane).end;
                }
                for (number, SliceRest { rest: slice, warmed, .. }) in
                    self.lanes.iter_mut().enumerate()
                {
                    let taken = end.map_or(slice.count(), |end| end.admits(slice, number, depth));
                    if taken > 0 {
                        let stretch = slice.split_off_front(taken);
                        *warmed = warmed.saturating_sub(taken);
                        self.stretches.push(stretch);
                        (count, longest) = (count + taken, longest.max(taken));
                    }
                }
            },
        );
        let last = end.map_or(self.range.1, |end| end.key);
        let depth = std::mem::replace(&mut self.range.0, last).common_prefix(last, depth);
        // The numbers of two stretches must not be consecutive.
        let place_bits = (longest + 1).next_power_of_two().ilog2();
        (count > 0).then_some(MergeRound { stretches: &self.stretches, count, depth, place_bits })
    }
}

impl RoundEnd<'_> {
    /// How many of `records`, which are left of slice `number`, come no later than this point.
    #[inline(always)]
    fn admits(self, records: &RecordSlice, number: usize, depth: usize) -> usize {
        if number == self.slice {
            return records.count() - self.later;
        }
        let (word, wins_ties) = (self.key.word(depth), number < self.slice);
        let mut at = 0;
        while at + STRIDE <= records.count()
            && self.follows(records.key(at + STRIDE - 1), word, depth, wins_ties)
        {
            at += STRIDE;
        }
        if at + STRIDE > records.count() {
            let early = |at| self.follows(records.key(at), word, depth, wins_ties);
            return partition_point(at..records.count(), early);
        }
        for step in [STRIDE / 2, STRIDE / 4, STRIDE / 8] {
            let key = records.key(at + step - 1);
            at += step * usize::from(self.follows(key, word, depth, wins_ties));
        }
        at
    }

    /// Whether it comes after `key`. Its own `word` begins at `depth`, before which they agree.
    #[inline(always)]
    fn follows(self, key: PaddedKey, word: u64, depth: usize, key_wins_ties: bool) -> bool {
        match key.word(depth) == word {
            true => (key.compare(self.key, depth) as i8) < i8::from(key_wins_ties),
            false => key.word(depth) < word,
        }
    }
}

/// The records that divide `slices`, which have so many `records`, into about so many `rounds`.
fn ends<'a>(
    slices: &[RecordSlice<'a>],
    records: usize,
    rounds: usize,
    depth: usize,
) -> Vec<RoundEnd<'a>> {
    if rounds == 1 {
        return Vec::new();
    }
    let gap = records.div_ceil(rounds * SAMPLES);
    let (mut places, mut at) = (Vec::with_capacity(rounds * SAMPLES), gap / 2);
    for (number, slice) in slices.iter().enumerate() {
        while at < slice.count() {
            places.push((number, at));
            at += gap;
        }
        at -= slice.count();
    }
    places.iter().for_each(|&(slice, at)| slices[slice].touch_key(at, depth));
    let point = |(slice, at): (usize, usize)| RoundEnd {
        key: slices[slice].key(at),
        slice,
        later: slices[slice].count() - at - 1,
    };
    let mut sample: Vec<_> = places.into_iter().map(point).collect();
    sample.sort_by(|a, b| a.key.compare(b.key, depth));
    sample.into_iter().skip(SAMPLES - 1).step_by(SAMPLES).take(rounds - 1).collect()
}
