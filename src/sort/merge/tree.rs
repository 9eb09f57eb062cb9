//! Merges sorted slices with a loser tree and offset-value codes.
//!
//! Keys are read as columns of six bytes, after the prefix that the whole piece shares. A key's
//! code is one word: how early it first differs from the key before it in the output, its value in
//! that column, and its leaf. The lesser code is the lesser key, and the loser's code stays valid,
//! so a match is a `min` and a `max` with no branch. Keys are looked at only when two codes tie.

use crate::sort::batch::Records;
use crate::sort::bytes::{CopyLoop, Key, copy};
use crate::sys::machine::at_best;
use crate::sys::scan::prefetch;

const LEAF_BITS: u32 = 11;
const LEAF: u64 = (1 << LEAF_BITS) - 1;

/// The most slices in one merge.
pub const MOST_SLICES: usize = 1 << LEAF_BITS;

const COLUMN: usize = 6;
const COLUMNS: usize = 29;
const RANK_SHIFT: u32 = 59;

/// The code of a key that equals the one before it.
const EQUAL: u64 = 0;
/// The code of one that differs only after the last column, or only in length.
const FAR: u64 = 1 << RANK_SHIFT;
/// The code of a slice that has run out.
const DONE: u64 = 31 << RANK_SHIFT;

/// How much a merge wrote.
#[derive(Clone, Copy, Debug, Default)]
pub struct Merged {
    /// Bytes.
    pub bytes: usize,
    /// Records.
    pub records: usize,
}

/// Which records with equal keys are written.
#[derive(Clone, Copy)]
pub enum Duplicates<'a> {
    /// All.
    Keep,
    /// The first, and none if the key is this one, which was written before.
    Drop(Option<&'a [u8]>),
}

/// Merges `slices`, none of them empty, into `out`. Earlier slices win ties. `codes` has room for
/// a word for each record and two for each slice.
pub fn merge(
    slices: &[Records],
    duplicates: Duplicates,
    codes: &mut [u64],
    out: &mut [u8],
) -> Merged {
    let records = slices.iter().map(Records::count).sum();
    let bytes = slices.iter().map(|slice| slice.span().len()).sum();
    let in_order =
        |pair: &[Records]| pair[0].key(pair[0].count() - 1).order(pair[1].key(0), 0).is_le();
    if matches!(duplicates, Duplicates::Keep) && slices.windows(2).all(in_order) {
        let mut rest = out;
        for slice in slices.iter().map(|slice| &slice.data[slice.span()]) {
            let (now, later) = rest.split_at_mut(slice.len());
            now.copy_from_slice(slice);
            rest = later;
        }
        return Merged { bytes, records };
    }
    let mut tree = Tree::new(slices, codes);
    let (mut winner, mut least_written) = (tree.build(), EQUAL);
    if let Duplicates::Drop(previous) = duplicates {
        least_written = FAR;
        if previous == Some(tree.key(winner).bytes()) {
            winner = EQUAL | winner & LEAF;
        }
    }
    Drain { tree, winner, least_written, records, out }.run_for(bytes, records)
}

/// Takes all records from a tree.
struct Drain<'a> {
    tree: Tree<'a>,
    winner: u64,
    /// Records with a lesser code are dropped.
    least_written: u64,
    records: usize,
    out: &'a mut [u8],
}

impl CopyLoop for Drain<'_> {
    type Output = Merged;

    #[inline(always)]
    fn run<const WIDTH: usize>(self) -> Merged {
        let Self { mut tree, mut winner, least_written, records, out } = self;
        let (mut merged, mut losers) = (Merged::default(), std::mem::take(&mut tree.losers));
        let losers = &mut losers[..];
        for _ in 0..records {
            let number = (winner & LEAF) as usize;
            let leaf = &mut tree.leaves[number];
            let (end, start) = (leaf.bounds[leaf.at + 1] as usize, leaf.bounds[leaf.at] as usize);
            if winner >= least_written {
                copy::<WIDTH>(out, merged.bytes, leaf.data, start, end - start);
                merged.bytes += end - start;
                merged.records += 1;
            }
            for line in 1..=WIDTH.div_ceil(64) {
                prefetch(leaf.data, end + 64 * line + WIDTH / 2);
            }
            leaf.at += 1;
            winner = std::mem::replace(&mut leaf.next, leaf.codes[leaf.at + 1]);
            let mut node = (losers.len() + number) / 2;
            while node > 0 {
                (winner, losers[node]) = tree.play(winner, losers[node]);
                node /= 2;
            }
        }
        merged
    }
}

struct Leaf<'a> {
    data: &'a [u8],
    bounds: &'a [u32],
    codes: &'a [u64],
    /// The number of its current record.
    at: usize,
    /// The code of the record after that, ready so that the next match need not wait for it.
    next: u64,
}

struct Tree<'a> {
    slices: &'a [Records<'a>],
    leaves: Vec<Leaf<'a>>,
    /// The code of the loser at each node. The root is node 1.
    losers: Vec<u64>,
    coder: Coder,
}

impl<'a> Tree<'a> {
    /// Codes each record against the one before it in its slice. This pass reads each slice from
    /// end to end, which the processor prefetches, and leaves it in the cache for the merge.
    fn new(slices: &'a [Records<'a>], mut room: &'a mut [u64]) -> Self {
        let first = slices[0].key(0);
        let ends = slices.iter().flat_map(|slice| [slice.key(0), slice.key(slice.count() - 1)]);
        let coder = Coder { depth: ends.map(|key| first.shared(key, 0)).min().unwrap_or(0) };
        let leaves = (0..).zip(slices).map(|(leaf, slice)| {
            let (codes, rest) = std::mem::take(&mut room).split_at_mut(slice.count() + 2);
            room = rest;
            at_best(
                #[inline(always)]
                || coder.code_slice(*slice, leaf, codes),
            );
            Leaf { data: slice.data, bounds: slice.bounds, next: codes[1], codes, at: 0 }
        });
        let leaves = leaves.collect();
        Self { slices, leaves, losers: vec![DONE; slices.len().next_power_of_two()], coder }
    }

    /// Plays all matches once, and returns the winner.
    fn build(&mut self) -> u64 {
        let width = self.losers.len();
        let mut winners = vec![DONE; 2 * width];
        for (winner, leaf) in winners[width..].iter_mut().zip(&self.leaves) {
            *winner = leaf.codes[0];
        }
        for node in (1..width).rev() {
            (winners[node], self.losers[node]) =
                self.play(winners[2 * node], winners[2 * node + 1]);
        }
        winners[1]
    }

    /// The winner and the loser of a match.
    #[inline(always)]
    fn play(&self, a: u64, b: u64) -> (u64, u64) {
        // Two keys that both equal the last one out are ordered by their leaves alone.
        if ((a ^ b) <= LEAF) & (a > LEAF) { self.break_tie(a, b) } else { (a.min(b), a.max(b)) }
    }

    #[inline(never)]
    #[cold]
    fn break_tie(&self, a: u64, b: u64) -> (u64, u64) {
        let (early, late) = (a.min(b), a.max(b));
        if early >= DONE {
            return (early, late);
        }
        let (early_key, late_key) = (self.key(early), self.key(late));
        let agreed = (COLUMNS + 2 - (early >> RANK_SHIFT) as usize).min(COLUMNS);
        let shared = early_key.shared(late_key, self.coder.depth + agreed * COLUMN);
        let ((winner, base), (loser, key)) = std::hint::select_unpredictable(
            early_key.order_at(late_key, shared).is_le(),
            ((early, early_key), (late, late_key)),
            ((late, late_key), (early, early_key)),
        );
        (winner, self.coder.code(key, base, shared) | loser & LEAF)
    }

    #[inline(always)]
    fn key(&self, code: u64) -> Key<'a> {
        let leaf = (code & LEAF) as usize;
        self.slices[leaf].key(self.leaves[leaf].at)
    }
}

/// Makes codes for keys that agree before `depth`.
#[derive(Clone, Copy)]
struct Coder {
    depth: usize,
}

impl Coder {
    /// Fills `codes` for the slice at `leaf`. Neighbours mostly differ in the first column, or
    /// else mostly do not, so the branch between the two ways is well predicted.
    #[inline(always)]
    fn code_slice(self, slice: Records, leaf: u64, codes: &mut [u64]) {
        let (codes, past_the_end) = codes.split_at_mut(slice.count());
        past_the_end.fill(DONE | leaf);
        let (mut before, mut first_before) = (slice.key(0), DONE);
        for (key, code) in slice.keys().zip(codes) {
            key.prefetch(1536);
            let first = self.column(key, 0);
            *code = match first == first_before {
                true => self.code(key, before, key.shared(before, self.depth)) | leaf,
                false => first | leaf,
            };
            (before, first_before) = (key, first);
        }
    }

    /// The code of `key` against `base`, which is no greater and shares `shared` bytes with it.
    #[inline(always)]
    fn code(self, key: Key, base: Key, shared: usize) -> u64 {
        let column = (shared - self.depth) / COLUMN;
        if shared < base.length() && column < COLUMNS {
            self.column(key, column)
        } else if key.length() == shared {
            EQUAL
        } else {
            // `base` has ended, and counts as zeros from there on, which `key` may hold too.
            let codes = (column..COLUMNS).map(|at| (self.column(key, at), self.column(base, at)));
            codes.into_iter().find(|(own, base)| own != base).map_or(FAR, |(own, _)| own)
        }
    }

    #[inline(always)]
    fn column(self, key: Key, column: usize) -> u64 {
        let value = key.word(self.depth + column * COLUMN) >> (64 - 8 * COLUMN);
        ((COLUMNS + 1 - column) as u64) << RANK_SHIFT | value << LEAF_BITS
    }
}
