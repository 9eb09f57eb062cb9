//! Merges sorted slices with a loser tree.
//!
//! A match is a `min` and a `max` of two [codes](super::code), with no branch. Keys are looked at
//! only when two codes tie.

use super::code::{Coder, DONE, EQUAL, FAR, LEAF, WholeCoder};
use crate::sort::batch::Records;
use crate::sort::bytes::{CopyLoop, Key, copy};
use crate::sys::machine::at_best;
use crate::sys::scan::prefetch;

/// The most slices in one merge.
pub const MOST_SLICES: usize = LEAF as usize + 1;

/// So many records are picked, and then copied. In one loop, matches would wait for the copies.
const PICKS: usize = 256;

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
    let mut tree = Tree::new(slices, duplicates, codes);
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
        let (mut merged, mut picks) = (Merged::default(), [Pick::default(); PICKS]);
        for done in (0..records).step_by(PICKS) {
            let picks = &mut picks[..PICKS.min(records - done)];
            let picked = match tree.may_tie {
                true => tree.pick::<true>(&mut winner, least_written, picks),
                false => tree.pick::<false>(&mut winner, least_written, picks),
            };
            for &Pick { leaf, at } in &picks[..picked] {
                let (Records { data, bounds, .. }, at) = (&tree.slices[leaf as usize], at as usize);
                let (end, start) = (bounds[at + 1] as usize, bounds[at] as usize);
                // There are more streams here than the processor follows by itself.
                prefetch(bounds, at + 16);
                for line in 1..=WIDTH.div_ceil(64) {
                    prefetch(data, end + 64 * line + WIDTH / 2);
                }
                copy::<WIDTH>(out, merged.bytes, data, start, end - start);
                merged.bytes += end - start;
            }
            merged.records += picked;
        }
        merged
    }
}

/// A record: the leaf of its slice, and its number there.
#[derive(Clone, Copy, Default)]
struct Pick {
    leaf: u32,
    at: u32,
}

struct Leaf<'a> {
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
    losers: Box<[u64; MOST_SLICES]>,
    coder: Coder,
    /// Whether the codes are the coder's, and not whole keys.
    may_tie: bool,
}

impl<'a> Tree<'a> {
    /// Codes each record against the one before it in its slice. This pass reads each slice from
    /// end to end, which the processor prefetches, and leaves it in the cache for the merge.
    fn new(slices: &'a [Records<'a>], duplicates: Duplicates, mut room: &'a mut [u64]) -> Self {
        let each = slices.iter().filter_map(|slice| room.split_off_mut(..slice.count() + 2));
        let (coder, mut codes) = (Coder::new(slices), Vec::from_iter(each));
        let mut code = |fill: &dyn Fn(Records, u64, &mut [u64]) -> bool| {
            (0..)
                .zip(slices)
                .zip(&mut codes)
                .all(|((leaf, slice), codes)| fill(*slice, leaf, codes))
        };
        let whole = WholeCoder::new(slices).filter(|_| matches!(duplicates, Duplicates::Keep));
        let may_tie = !whole.is_some_and(|whole| {
            code(&|slice, leaf, codes| {
                at_best(
                    #[inline(always)]
                    || whole.fill(slice, leaf, codes),
                )
            })
        });
        if may_tie {
            code(&|slice, leaf, codes| {
                at_best(
                    #[inline(always)]
                    || coder.fill(slice, leaf, codes),
                );
                true
            });
        }
        let leaves = codes.into_iter().map(|codes| Leaf { next: codes[1], codes, at: 0 }).collect();
        Self { slices, leaves, losers: Box::new([DONE; MOST_SLICES]), coder, may_tie }
    }

    /// Plays all matches once, and returns the winner.
    fn build(&mut self) -> u64 {
        let width = self.leaves.len().next_power_of_two();
        let mut winners = vec![DONE; 2 * width];
        for (winner, leaf) in winners[width..].iter_mut().zip(&self.leaves) {
            *winner = leaf.codes[0];
        }
        for node in (1..width).rev() {
            (winners[node], self.losers[node]) =
                self.play(winners[2 * node], winners[2 * node + 1], self.may_tie);
        }
        winners[1]
    }

    /// Takes a record for each of `picks`, beginning with `winner`. Keeps those with a code of
    /// `least` or more, and returns their count.
    #[inline(never)]
    fn pick<const MAY_TIE: bool>(
        &mut self,
        winner: &mut u64,
        least: u64,
        picks: &mut [Pick],
    ) -> usize {
        let (mut code, mut picked, width) = (*winner, 0, self.leaves.len().next_power_of_two());
        for _ in 0..picks.len() {
            let number = (code & LEAF) as usize;
            let leaf = &mut self.leaves[number];
            picks[picked] = Pick { leaf: number as u32, at: leaf.at as u32 };
            picked += usize::from(code >= least);
            prefetch(leaf.codes, leaf.at + 10);
            code = std::mem::replace(&mut leaf.next, leaf.codes[leaf.at + 2]);
            leaf.at += 1;
            let mut node = (width + number) / 2 % MOST_SLICES;
            while node > 0 {
                (code, self.losers[node]) = self.play(code, self.losers[node], MAY_TIE);
                node /= 2;
            }
        }
        *winner = code;
        picked
    }

    /// The winner and the loser of a match.
    #[inline(always)]
    fn play(&self, a: u64, b: u64, may_tie: bool) -> (u64, u64) {
        if may_tie && a ^ b <= LEAF {
            std::hint::cold_path();
            // Two keys that both equal the last one out are ordered by their leaves alone.
            if std::hint::black_box(a) > LEAF {
                return self.break_tie(a, b);
            }
        }
        (a.min(b), a.min(b) ^ (a ^ b))
    }

    #[inline(never)]
    #[cold]
    fn break_tie(&self, a: u64, b: u64) -> (u64, u64) {
        let (early, late) = (a.min(b), a.max(b));
        if early >= DONE {
            return (early, late);
        }
        self.coder.break_tie((early, self.key(early)), (late, self.key(late)))
    }

    #[inline(always)]
    fn key(&self, code: u64) -> Key<'a> {
        let leaf = (code & LEAF) as usize;
        self.slices[leaf].key(self.leaves[leaf].at)
    }
}
