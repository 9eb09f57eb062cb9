//! A place in the merged order, and the cutting of the next piece from it.
//!
//! Records order by key, then chain, then place in the chain, so any record cuts every chain at
//! one point, even among millions of equal keys. A cut costs a binary search in each chain and
//! moves no record. Threads merge the pieces between cuts independently, and a seek is a jump by
//! the fences followed by cuts whose pieces are thrown away.

use std::hint::select_unpredictable;
use std::ops::Range;
use std::sync::Arc;

use super::prefetcher::{ArrivedBlocks, BatchSlice, BlockPrefetcher};
use super::{BlockId, MultiwayMerge};
use crate::error::Result;

/// The most slices between two cuts.
const MOST_SLICES: usize = 2048;

/// The share of a piece that a cut aims to fill.
const FILL: f64 = 0.85;

/// The records between two cuts.
pub struct PieceInput {
    /// Where they begin in the merged order, in bytes.
    pub offset: u64,
    /// In order of chain, and within a chain in order of key.
    pub slices: Vec<BatchSlice>,
    /// Their bytes.
    pub bytes: usize,
    /// In a merge that drops duplicates, the key before them.
    pub previous: Option<Vec<u8>>,
}

/// A record or a fence, as a point in the merged order.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct CutPoint<'a> {
    key: &'a [u8],
    chain: usize,
}

impl CutPoint<'_> {
    /// How many records of each slice, given with its chain, come no later than this point. The
    /// searches go in step, so that their cache misses overlap.
    fn admits<'a>(self, slices: impl Iterator<Item = (&'a BatchSlice, usize)>) -> Vec<usize> {
        let search =
            |(slice, chain): (&'a BatchSlice, _)| (slice.records(), chain, 0..slice.range.len());
        let mut searches: Vec<_> = slices.map(search).collect();
        // Among equal keys, and in data that is nearly in order, most slices have nothing to give.
        searches.iter().for_each(|(records, ..)| records.touch_key(0, 0));
        for (records, chain, range) in &mut searches {
            if (CutPoint { key: records.key(0).bytes(), chain: *chain }) > self {
                range.end = 0;
            }
        }
        let middle = |range: &Range<usize>| range.start + range.len() / 2;
        let longest = searches.iter().map(|(.., range)| range.len()).max().unwrap_or(0);
        for _ in 0..usize::BITS - longest.leading_zeros() {
            for (records, _, range) in &searches {
                records.touch_key(middle(range), 0);
            }
            for (records, chain, range) in searches.iter_mut().filter(|it| !it.2.is_empty()) {
                let at = middle(range);
                let early = CutPoint { key: records.key(at).bytes(), chain: *chain } <= self;
                (range.start, range.end) =
                    select_unpredictable(early, (at + 1, range.end), (range.start, at));
            }
        }
        searches.into_iter().map(|(.., range)| range.start).collect()
    }
}

/// The next records of one chain.
struct ChainWindow {
    chain: usize,
    slices: Vec<BatchSlice>,
    end: WindowEnd,
}

/// Why an offer goes no further.
#[derive(Clone, Copy, PartialEq)]
enum WindowEnd {
    /// It has as many records as were asked for.
    Enough,
    /// The chain has no more.
    Exhausted,
    /// This block is not at hand.
    Missing(BlockId),
}

/// Every offered slice, with its chain.
fn slices_of(offers: &[ChainWindow]) -> impl Iterator<Item = (&BatchSlice, usize)> {
    offers.iter().flat_map(|offer| offer.slices.iter().map(|slice| (slice, offer.chain)))
}

/// How many chains have something to give.
fn giving(offers: &[ChainWindow]) -> usize {
    offers.iter().filter(|offer| !offer.slices.is_empty()).count()
}

/// Leaves so many records of each slice.
fn shorten(offers: &mut [ChainWindow], counts: Vec<usize>) {
    let slices = offers.iter_mut().flat_map(|offer| &mut offer.slices);
    slices.zip(counts).for_each(|(slice, count)| slice.range.end = slice.range.start + count);
    offers.iter_mut().for_each(|offer| offer.slices.retain(|slice| !slice.range.is_empty()));
}

/// Keeps about the first `share` of the offered records in the merged order, and at least one.
fn narrow(offers: &mut [ChainWindow], share: f64) {
    let part = |count: usize| (count as f64 * share) as usize;
    let points = slices_of(offers).map(|(slice, chain)| {
        let count = slice.range.len();
        (CutPoint { key: slice.records().key(part(count)).bytes(), chain }, count)
    });
    let mut points = Vec::from_iter(points);
    points.sort_unstable();
    let (goal, mut passed) = (part(points.iter().map(|(_, count)| count).sum()), 0);
    let chosen = points.iter().find(|(_, count)| {
        passed += count;
        passed > goal
    });
    if let Some(admitted) = chosen.map(|(point, _)| point.admits(slices_of(offers))) {
        shorten(offers, admitted);
    }
}

/// One reader's place in a merge.
pub struct MergeCursor {
    merge: Arc<MultiwayMerge>,
    supply: BlockPrefetcher,
    /// For each chain, how many records of its current block are behind.
    passed: Vec<usize>,
    offset: u64,
    /// How many records each chain offers for a piece. It follows the data.
    step: usize,
    previous: Option<Vec<u8>>,
}

impl MergeCursor {
    /// A cursor at the start, which may prefetch `allowance` bytes.
    pub fn new(merge: Arc<MultiwayMerge>, arrivals: Arc<ArrivedBlocks>, allowance: usize) -> Self {
        let supply = BlockPrefetcher::new(merge.clone(), arrivals, allowance);
        let passed = vec![0; merge.chains.len()];
        Self { merge, supply, passed, offset: 0, step: 64, previous: None }
    }

    /// Moves a new cursor to at most `target`, and to within `tolerance` of it if a record begins
    /// there. Returns where it is.
    pub fn seek(&mut self, target: u64, tolerance: u64) -> Result<u64> {
        if target > tolerance {
            // To stop short means that a cut follows, which finds the previous key.
            self.jump(target - 1)?;
        }
        while target - self.offset > tolerance {
            let distance = (target - self.offset).min(1 << 30) as usize;
            match self.find_cut(distance, usize::MAX)? {
                Some((offers, bytes)) if bytes <= distance => drop(self.commit(offers)),
                _ => break,
            }
        }
        Ok(self.offset)
    }

    /// Goes to the last fence that is sure to lie before `target`, reading one block of each chain.
    fn jump(&mut self, target: u64) -> Result<()> {
        let merge = self.merge.clone();
        let chains = &merge.chains;
        let (mut begun, mut best) = (0, None);
        for (rank, id) in merge.order().iter().enumerate() {
            let chain = &chains[id.chain()];
            if begun > target {
                break;
            }
            best = if chain.fence(id.block()).truncated { best } else { Some(rank) };
            begun += chain.offset(id.block() + 1) - chain.offset(id.block());
        }
        let Some(rank) = best else { return Ok(()) };
        let start = merge.order()[rank];
        let point = CutPoint {
            key: chains[start.chain()].fence(start.block()).bytes,
            chain: start.chain(),
        };
        let mut latest = vec![None; chains.len()];
        merge.order()[..=rank].iter().for_each(|&id| latest[id.chain()] = Some(id));
        for &id in latest.iter().flatten() {
            self.supply.advance(id.chain(), id.block());
            self.supply.request_if_wanted(id);
        }
        for &id in latest.iter().flatten() {
            self.offset += chains[id.chain()].offset(id.block());
            if id != start {
                let mut slice = self.supply.load(id)?;
                slice.range.end =
                    slice.range.start + point.admits([(&slice, id.chain())].into_iter())[0];
                self.pass(id.chain(), &slice);
            }
        }
        Ok(())
    }

    /// The next piece: up to `bytes` and `records`, or else a single record. `None` at the end.
    pub fn cut(&mut self, bytes: usize, records: usize) -> Result<Option<PieceInput>> {
        Ok(self.find_cut(bytes, records)?.map(|(offers, _)| self.commit(offers)))
    }

    /// Lets each chain offer its next records, and cuts at the earliest end of an offer.
    fn find_cut(
        &mut self,
        most: usize,
        most_records: usize,
    ) -> Result<Option<(Vec<ChainWindow>, usize)>> {
        loop {
            self.supply.prefetch();
            let chains = 0..self.merge.chains.len();
            let live = chains.filter(|&at| self.supply.current(at) < self.merge.chains[at].blocks);
            let mut offers: Vec<_> = live.map(|chain| self.offer(chain)).collect();
            if offers.is_empty() {
                return Ok(None);
            }
            let end = self.trim(&mut offers);
            let weigh = |offers: &[ChainWindow]| {
                let slices = || offers.iter().flat_map(|offer| &offer.slices);
                let bytes: usize = slices().map(|slice| slice.records().span().len()).sum();
                let records: usize = slices().map(|slice| slice.range.len()).sum();
                let shares = (bytes as f64 / most as f64, records as f64 / most_records as f64);
                (bytes, records, shares.0.max(shares.1))
            };
            let (bytes, records, fullness) = weigh(&offers);
            let too_much = fullness > 1.0 && self.step > 1;
            if too_much {
                // Among equal keys the chains follow one another, and no step gives a piece from
                // just some of them.
                let before = giving(&offers);
                narrow(&mut offers, FILL / fullness);
                let (bytes, _, fullness) = weigh(&offers);
                if (FILL / 2.0..=1.0).contains(&fullness) && giving(&offers) <= before * 3 / 4 {
                    return Ok(Some((offers, bytes)));
                }
            }
            match end {
                WindowEnd::Missing(id)
                    if records == 0 || (fullness < 0.25 && self.supply.is_requested(id)) =>
                {
                    drop(offers);
                    self.supply.miss(id)?;
                    continue;
                }
                WindowEnd::Missing(_) | WindowEnd::Exhausted if !too_much => {}
                _ => {
                    let step = self.step as f64 * (FILL / fullness).min(4.0);
                    self.step = (step as usize).clamp(1, 1 << 24);
                }
            }
            if !too_much {
                return Ok(Some((offers, bytes)));
            }
        }
    }

    fn offer(&self, chain: usize) -> ChainWindow {
        let (mut slices, mut wanted, mut skip) = (Vec::new(), self.step, self.passed[chain]);
        let mut blocks = self.supply.current(chain)..self.merge.chains[chain].blocks;
        let end = loop {
            if wanted == 0 || slices.len() == MOST_SLICES / self.merge.chains.len() {
                break WindowEnd::Enough;
            }
            let Some(block) = blocks.next() else { break WindowEnd::Exhausted };
            let id = BlockId::new(chain, block);
            let Some(mut slice) = self.supply.get(id) else { break WindowEnd::Missing(id) };
            slice.range.start += std::mem::take(&mut skip);
            slice.range.end = slice.range.end.min(slice.range.start + wanted);
            wanted -= slice.range.len();
            slices.push(slice);
        };
        ChainWindow { chain, slices, end }
    }

    /// Shortens the offers to what is sure to precede all that was not offered. Returns the end
    /// of the offer that set the bound.
    fn trim(&self, offers: &mut [ChainWindow]) -> WindowEnd {
        let bounds = offers.iter().filter_map(|ChainWindow { chain, slices, end }| {
            let key = match (end, slices.last()) {
                (WindowEnd::Exhausted, _) | (WindowEnd::Enough, None) => return None,
                (_, Some(last)) => last.records().key(last.range.len() - 1).bytes(),
                (WindowEnd::Missing(id), None) => self.merge.chains[*chain].fence(id.block()).bytes,
            };
            Some((CutPoint { key, chain: *chain }, *end))
        });
        let Some((point, end)) = bounds.min_by_key(|(point, _)| *point) else {
            return WindowEnd::Exhausted;
        };
        let admitted = point.admits(slices_of(offers));
        shorten(offers, admitted);
        end
    }

    fn commit(&mut self, offers: Vec<ChainWindow>) -> PieceInput {
        let (offset, mut slices) = (self.offset, Vec::new());
        for ChainWindow { chain, slices: offered, .. } in offers {
            offered.iter().for_each(|slice| self.pass(chain, slice));
            slices.extend(offered);
        }
        let previous = self.previous.take();
        if self.merge.unique {
            let lasts =
                slices.iter().map(|slice| slice.records().key(slice.range.len() - 1).bytes());
            self.previous = lasts.max().map(<[u8]>::to_vec);
        }
        PieceInput { offset, slices, bytes: (self.offset - offset) as usize, previous }
    }

    /// Moves a chain past the records of `slice`, which are the next of its current block.
    fn pass(&mut self, chain: usize, slice: &BatchSlice) {
        let current = self.supply.current(chain);
        let (run, block) = self.merge.chains[chain].locate(current);
        self.offset += slice.records().span().len() as u64;
        self.passed[chain] += slice.range.len();
        if self.passed[chain] == run.index.size_of(block..block + 1).records {
            self.passed[chain] = 0;
            self.supply.advance(chain, current + 1);
        }
    }
}
