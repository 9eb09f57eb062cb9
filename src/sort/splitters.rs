//! Divides the sorted order into parts of like size, from a sample.
//!
//! The order is that of the key and then of the record's position in the input, which is the order
//! of a stable sort. No two records tie in it, so even equal keys spread over the parts. Any
//! splitters give a right result: the sample decides only the balance.

use std::sync::OnceLock;

use serde::{Deserialize, Serialize};

use crate::stripe::scramble;

/// A key is never shortened to fewer bytes than this.
const SHORT_KEY: usize = 128;

/// The memory that a candidate takes beside its key, with room for the list to grow.
const OVERHEAD: usize = 96;

/// A place in the sorted order.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
struct OrderPosition {
    key: Box<[u8]>,
    /// `u64::MAX` if the key was shortened, and so is not that of a record.
    position: u64,
}

/// A record that stands for `weight` bytes of the input.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct SplitterCandidate {
    point: OrderPosition,
    weight: u64,
}

/// Records drawn in proportion to their lengths, in bounded memory.
///
/// One byte is drawn from each stretch of `step` bytes. A fixed place in the stretch would fall in
/// with periodic data; wholly random places would balance sorted data worse.
pub struct KeySample {
    candidates: Vec<SplitterCandidate>,
    memory: usize,
    most_memory: usize,
    most_candidates: usize,
    step: u64,
    /// The bytes passed so far, the next one to draw, and the end of its stretch.
    passed: u64,
    next: u64,
    stretch_end: u64,
    seed: u64,
}

impl KeySample {
    /// A sample of about `count` records out of about `bytes`, or as many as fit in `memory`.
    pub fn new(count: usize, bytes: u64, memory: usize, seed: u64) -> Self {
        let mut sample = Self {
            candidates: Vec::new(),
            memory: 0,
            most_memory: memory,
            most_candidates: 2 * count,
            step: (bytes / count as u64).max(1),
            passed: 0,
            next: 0,
            stretch_end: 0,
            seed: scramble(seed),
        };
        sample.draw();
        sample
    }

    /// Passes a record of `length` bytes. If it is drawn, returns the weight to add it with.
    #[inline]
    pub fn pass(&mut self, length: usize) -> Option<u64> {
        self.passed += length as u64;
        let mut weight = 0;
        while self.next < self.passed {
            weight += self.step;
            self.draw();
        }
        (weight > 0).then_some(weight)
    }

    /// Adds a record that was drawn.
    pub fn add(&mut self, key: &[u8], position: u64, weight: u64) {
        self.adopt(SplitterCandidate {
            point: OrderPosition { key: key.into(), position },
            weight,
        });
    }

    /// Adds a candidate of another sample.
    pub fn adopt(&mut self, candidate: SplitterCandidate) {
        self.memory += candidate.point.key.len() + OVERHEAD;
        self.candidates.push(candidate);
        if self.memory > self.most_memory || self.candidates.len() > self.most_candidates {
            self.shrink(self.most_memory / 4 * 3);
        }
    }

    /// The candidates, thinned to fit in `memory`.
    #[cfg(feature = "cluster")]
    pub fn into_candidates(mut self, memory: usize) -> Vec<SplitterCandidate> {
        self.shrink(memory);
        self.candidates
    }

    /// The splitters of `parts` parts. With under two candidates there are none; else neither the
    /// first candidate nor the last shares its part with all the others.
    pub fn splitters(mut self, parts: usize, unique: bool) -> Splitters {
        self.shorten();
        let Self { candidates, .. } = self;
        let total: u128 = candidates.iter().map(|candidate| u128::from(candidate.weight)).sum();
        let (mut points, mut at, mut before) = (Vec::new(), 0, 0);
        for part in (1..parts).take_while(|_| candidates.len() > 1) {
            let goal = total * part as u128 / parts as u128;
            let weight = |at: usize| u128::from(candidates[at].weight);
            while at == 0 || (at + 1 < candidates.len() && before + weight(at) / 2 < goal) {
                (before, at) = (before + weight(at), at + 1);
            }
            let key = &candidates[at].point.key;
            let first = candidates.partition_point(|candidate| candidate.point.key < *key);
            points.push(candidates[if unique { first } else { at }].point.clone());
        }
        Splitters { points, unique, heads: OnceLock::new() }
    }

    fn random(&mut self, bound: u64) -> u64 {
        self.seed = self.seed.wrapping_add(1);
        scramble(self.seed) % bound
    }

    fn draw(&mut self) {
        self.next = self.stretch_end + self.random(self.step);
        self.stretch_end += self.step;
    }

    fn shrink(&mut self, memory: usize) {
        if self.memory > memory {
            self.shorten();
        }
        while (self.memory > memory || self.candidates.len() > self.most_candidates)
            && self.candidates.len() > 3
        {
            self.halve();
        }
    }

    /// Sorts the candidates, and cuts each long key after what tells it from its neighbours.
    fn shorten(&mut self) {
        self.candidates.sort_unstable();
        let mut shared_before = 0;
        for at in 0..self.candidates.len() {
            let (point, later) = self.candidates[at..].split_at_mut(1);
            let point = &mut point[0].point;
            let next = later.first().map_or(&[][..], |next| &next.point.key);
            let shared = point.key.iter().zip(next).take_while(|(own, next)| own == next).count();
            let length = shared.max(shared_before) + SHORT_KEY;
            if point.key.len() > length {
                self.memory -= point.key.len() - length;
                *point = OrderPosition { key: point.key[..length].into(), position: u64::MAX };
            }
            shared_before = shared;
        }
    }

    /// Keeps one of every two neighbours in the order, which loses far less than a random half.
    fn halve(&mut self) {
        self.candidates.sort_unstable();
        let mut all = std::mem::take(&mut self.candidates).into_iter();
        while let Some(mut kept) = all.next() {
            if let Some(other) = all.next() {
                kept.weight += other.weight;
                if self.random(kept.weight) < other.weight {
                    kept.point = other.point;
                }
            }
            self.candidates.push(kept);
        }
        self.memory = self.candidates.iter().map(|kept| kept.point.key.len() + OVERHEAD).sum();
        self.step = self.step.saturating_mul(2).min(1 << 48);
    }
}

/// The places at which the second and later parts begin.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Splitters {
    points: Vec<OrderPosition>,
    unique: bool,
    /// The [`head`] of each point's key. They place most records with no branch to mispredict.
    #[serde(skip)]
    heads: OnceLock<Vec<u64>>,
}

impl Splitters {
    /// The number of parts.
    pub fn parts(&self) -> usize {
        self.points.len() + 1
    }

    /// The part of a record.
    ///
    /// Under `unique`, equal keys must meet in one part. A key that is common enough to crowd that
    /// part is a splitter's, and the splitter is a record: so those that follow it are known to be
    /// duplicates, and have no part at all.
    #[inline]
    pub fn part(&self, key: &[u8], position: u64) -> Option<usize> {
        let heads = self.heads.get_or_init(|| self.points.iter().map(|at| head(&at.key)).collect());
        let own = head(key);
        let before = heads.partition_point(|&head| head < own);
        if heads.get(before) != Some(&own) {
            return Some(before);
        }
        if !self.unique {
            let record = (key, position);
            return Some(self.points.partition_point(|at| (&*at.key, at.position) <= record));
        }
        let part = self.points.partition_point(|at| &*at.key <= key);
        let first = self.points[..part].last();
        first.is_none_or(|first| position <= first.position || *first.key != *key).then_some(part)
    }
}

/// The first eight bytes of `key`, padded with zeros, as a number.
#[inline]
fn head(key: &[u8]) -> u64 {
    match key.first_chunk() {
        Some(bytes) => u64::from_be_bytes(*bytes),
        None => {
            key.iter().zip(1..).fold(0, |head, (&byte, at)| head | u64::from(byte) << (64 - 8 * at))
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::SeededRng;

    const RECORDS: usize = 40_000;

    fn keys(shape: &str) -> Vec<Vec<u8>> {
        let mut dice = SeededRng(1);
        let key = |at: usize| match shape {
            "uniform" => format!("{:06}", dice.below(1_000_000)),
            "skewed" => format!("{:06}", 1000 / (1 + dice.below(1000))),
            "sorted" => format!("{at:06}"),
            "periodic" => format!("{:06}", at % 10),
            "long prefix" => format!("{:0>300}", dice.below(1000)),
            "one giant" if at == 7 => "5".repeat(3 << 20),
            "one giant" => format!("{:06}", dice.below(1_000_000)),
            _ => "equal".into(),
        };
        (0..RECORDS).map(key).map(String::into_bytes).collect()
    }

    /// Splitters for records of 100 bytes, whose size was misjudged.
    fn split(keys: &[Vec<u8>], unique: bool) -> Splitters {
        let mut sample = KeySample::new(8192, RECORDS as u64, 2 << 20, 1);
        for (position, key) in (0..).zip(keys) {
            sample.pass(100).into_iter().for_each(|weight| sample.add(key, position, weight));
            assert!(sample.memory <= 2 << 20);
        }
        sample.splitters(8, unique)
    }

    #[test]
    fn parts_follow_the_stable_order_and_balance() {
        for shape in
            ["uniform", "skewed", "sorted", "periodic", "long prefix", "one giant", "equal"]
        {
            let keys = keys(shape);
            let splitters = split(&keys, false);
            let mut order: Vec<_> = keys.iter().zip(0..).collect();
            order.sort();
            let parts: Vec<_> = order.iter().map(|&(key, at)| splitters.part(key, at)).collect();
            let largest = parts.chunk_by(|a, b| a == b).map(<[_]>::len).max().unwrap();
            assert!(parts.is_sorted() && parts[0].is_some(), "{shape}");
            assert!(largest <= RECORDS / 8 * 11 / 10, "{shape}: {largest}");
        }
    }

    #[test]
    fn unique_keeps_each_first_record_with_its_equals_and_drops_a_crowd() {
        for shape in ["skewed", "equal"] {
            let keys = keys(shape);
            let splitters = split(&keys, true);
            let (mut firsts, mut kept) = (std::collections::HashMap::new(), 0);
            for (position, key) in (0..).zip(&keys) {
                let part = splitters.part(key, position);
                let first = *firsts.entry(key).or_insert_with(|| part.unwrap());
                assert!(part.is_none_or(|part| part == first));
                kept += usize::from(part.is_some());
            }
            assert!(kept < RECORDS / 3, "{shape}: {kept}");
        }
    }
}
