//! Divides the sorted order into parts of like size, from a sample.
//!
//! The order is that of the key and then of the record's position in the input, which is the order
//! of a stable sort. No two records tie in it, so even equal keys spread over the parts. Any
//! splitters give a right result: the sample decides only the balance.

use std::sync::OnceLock;

use serde::{Deserialize, Serialize};

use crate::stripe::scramble;

/// A shortened key keeps so many bytes beyond those that it shares with a neighbour.
const KEPT_KEY_BYTES: usize = 128;

/// The memory that a candidate takes beside its key, with room for the list to grow.
const CANDIDATE_OVERHEAD: usize = 96;

/// A place in the sorted order.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
struct OrderPosition {
    key: Box<[u8]>,
    /// The record's position in the input, or `u64::MAX` if the key was shortened and so is no
    /// record's.
    position: u64,
}

/// A sampled record, which stands for `weight` bytes of the input.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct SplitterCandidate {
    point: OrderPosition,
    weight: u64,
}

impl SplitterCandidate {
    fn memory(&self) -> usize {
        self.point.key.len() + CANDIDATE_OVERHEAD
    }
}

/// Records drawn in proportion to their lengths, in bounded memory.
///
/// One byte is drawn at random from each stratum of `stratum_bytes`. A fixed place in the stratum
/// would fall in step with periodic data; wholly random places would balance sorted data worse.
pub struct KeySample {
    candidates: Vec<SplitterCandidate>,
    memory: usize,
    memory_limit: usize,
    candidate_limit: usize,
    stratum_bytes: u64,
    /// The bytes of all records passed so far.
    passed_bytes: u64,
    /// The next byte that is drawn, and the end of its stratum.
    next_draw: u64,
    stratum_end: u64,
    seed: u64,
}

impl KeySample {
    /// A sample of about `count` records out of about `bytes`, or of as many as fit in `memory`.
    pub fn new(count: usize, bytes: u64, memory: usize, seed: u64) -> Self {
        let mut sample = Self {
            candidates: Vec::new(),
            memory: 0,
            memory_limit: memory,
            candidate_limit: 2 * count,
            stratum_bytes: (bytes / count as u64).max(1),
            passed_bytes: 0,
            next_draw: 0,
            stratum_end: 0,
            seed: scramble(seed),
        };
        sample.draw_from_next_stratum();
        sample
    }

    /// Passes a record of `length` bytes. If the record is drawn, returns the weight to
    /// [`add`](Self::add) it with.
    #[inline]
    pub fn pass(&mut self, length: usize) -> Option<u64> {
        self.passed_bytes += length as u64;
        let mut weight = 0;
        while self.next_draw < self.passed_bytes {
            weight += self.stratum_bytes;
            self.draw_from_next_stratum();
        }
        (weight > 0).then_some(weight)
    }

    /// Adds a record that was drawn.
    pub fn add(&mut self, key: &[u8], position: u64, weight: u64) {
        let point = OrderPosition { key: key.into(), position };
        self.adopt(SplitterCandidate { point, weight });
    }

    /// Adds a candidate of another sample.
    pub fn adopt(&mut self, candidate: SplitterCandidate) {
        self.memory += candidate.memory();
        self.candidates.push(candidate);
        if self.exceeds(self.memory_limit) {
            // Well below the limit, or the next candidate would call for another sort.
            self.shrink(self.memory_limit / 4 * 3);
        }
    }

    /// Makes the records that were passed stand for the `bytes` that they were picked from.
    #[cfg(feature = "cluster")]
    pub fn stand_for(&mut self, bytes: u64) {
        let scale = bytes as f64 / self.passed_bytes as f64;
        for candidate in &mut self.candidates {
            candidate.weight = (candidate.weight as f64 * scale) as u64;
        }
    }

    /// The candidates, thinned to fit in `memory`.
    #[cfg(feature = "cluster")]
    pub fn into_candidates(mut self, memory: usize) -> Vec<SplitterCandidate> {
        self.shrink(memory);
        self.candidates
    }

    /// The splitters of `parts` parts. With fewer than two candidates there are none. Otherwise the
    /// first candidate and the last are in different parts, so that a caller who splits a part
    /// again always makes progress.
    pub fn splitters(mut self, parts: usize, unique: bool) -> Splitters {
        self.sort_and_shorten();
        let candidates = self.candidates;
        let weight = |index: usize| u128::from(candidates[index].weight);
        let total_weight: u128 = (0..candidates.len()).map(weight).sum();
        let parts = if candidates.len() < 2 { 1 } else { parts };
        log::debug!("choosing splitters for {parts} parts from {} keys", candidates.len());
        let mut points = Vec::new();
        let mut index = 0;
        let mut weight_before = 0;
        for part in 1..parts {
            let goal = total_weight * part as u128 / parts as u128;
            while index + 1 < candidates.len() {
                let reached_goal = weight_before + weight(index) / 2 >= goal;
                if reached_goal && index > 0 {
                    break;
                }
                weight_before += weight(index);
                index += 1;
            }
            let mut chosen = index;
            if unique {
                // The earliest of equal keys, so that most of their records are known duplicates.
                let key = &candidates[index].point.key;
                chosen = candidates.partition_point(|candidate| candidate.point.key < *key);
            }
            points.push(candidates[chosen].point.clone());
        }
        Splitters { points, unique, first_words: OnceLock::new() }
    }

    fn random_below(&mut self, bound: u64) -> u64 {
        self.seed = self.seed.wrapping_add(1);
        scramble(self.seed) % bound
    }

    fn draw_from_next_stratum(&mut self) {
        self.next_draw = self.stratum_end + self.random_below(self.stratum_bytes);
        self.stratum_end += self.stratum_bytes;
    }

    fn exceeds(&self, memory: usize) -> bool {
        self.memory > memory || self.candidates.len() > self.candidate_limit
    }

    /// Brings the sample within `memory`: first by shorter keys, which costs no accuracy, and then
    /// by fewer. At least two candidates stay, since a split needs them.
    fn shrink(&mut self, memory: usize) {
        if self.memory > memory {
            self.sort_and_shorten();
        }
        while self.exceeds(memory) && self.candidates.len() > 3 {
            self.halve();
        }
    }

    /// Sorts the candidates, and cuts each long key after what tells it from its neighbours.
    fn sort_and_shorten(&mut self) {
        self.candidates.sort_unstable();
        let mut shared_with_previous = 0;
        for index in 0..self.candidates.len() {
            let key = &self.candidates[index].point.key;
            let next_key = self.candidates.get(index + 1).map_or(&[][..], |next| &next.point.key);
            let shared_with_next = key.iter().zip(next_key).take_while(|(a, b)| a == b).count();
            let length = shared_with_next.max(shared_with_previous) + KEPT_KEY_BYTES;
            if key.len() > length {
                self.memory -= key.len() - length;
                self.candidates[index].point =
                    OrderPosition { key: key[..length].into(), position: u64::MAX };
            }
            shared_with_previous = shared_with_next;
        }
    }

    /// Keeps one of every two neighbours in the order, which loses far less than a random half.
    fn halve(&mut self) {
        self.candidates.sort_unstable();
        let mut all = std::mem::take(&mut self.candidates).into_iter();
        while let Some(mut kept) = all.next() {
            if let Some(neighbour) = all.next() {
                kept.weight += neighbour.weight;
                if self.random_below(kept.weight) < neighbour.weight {
                    kept.point = neighbour.point;
                }
            }
            self.candidates.push(kept);
        }
        self.memory = self.candidates.iter().map(SplitterCandidate::memory).sum();
        // Later records are drawn as thinly. The cap keeps sums of weights from overflowing.
        self.stratum_bytes = self.stratum_bytes.saturating_mul(2).min(1 << 48);
    }
}

/// The places at which the second and later parts begin. An unfinished in-place sort stores them.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Splitters {
    points: Vec<OrderPosition>,
    unique: bool,
    /// The [`first_word`] of each point's key. A search of these places most records, with no
    /// branch to mispredict.
    #[serde(skip)]
    first_words: OnceLock<Vec<u64>>,
}

impl Splitters {
    /// The number of parts.
    pub fn parts(&self) -> usize {
        self.points.len() + 1
    }

    /// The part of the record with this `key`, at this `position` in the input.
    ///
    /// Under `unique`, equal keys must meet in one part. A key that is common enough to crowd that
    /// part is a splitter's, and the splitter is a record. So the later records with that key are
    /// known to be duplicates, and have no part at all.
    #[inline]
    pub fn part(&self, key: &[u8], position: u64) -> Option<usize> {
        let first_words = self
            .first_words
            .get_or_init(|| self.points.iter().map(|point| first_word(&point.key)).collect());
        let own_word = first_word(key);
        let lesser_words = first_words.partition_point(|&word| word < own_word);
        if first_words.get(lesser_words) != Some(&own_word) {
            return Some(lesser_words);
        }
        if !self.unique {
            let precedes = |point: &OrderPosition| (&*point.key, point.position) <= (key, position);
            return Some(self.points.partition_point(precedes));
        }
        let part = self.points.partition_point(|point| &*point.key <= key);
        let splitter = self.points[..part].last();
        let is_duplicate =
            splitter.is_some_and(|point| position > point.position && *point.key == *key);
        (!is_duplicate).then_some(part)
    }
}

/// The first eight bytes of `key`, padded with zeros, as a big-endian number.
#[inline]
fn first_word(key: &[u8]) -> u64 {
    if let Some(bytes) = key.first_chunk() {
        return u64::from_be_bytes(*bytes);
    }
    key.iter().zip(1..).fold(0, |word, (&byte, count)| word | u64::from(byte) << (64 - 8 * count))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::SeededRng;

    const RECORDS: usize = 40_000;

    fn keys(shape: &str) -> Vec<Vec<u8>> {
        let mut rng = SeededRng(1);
        let key = |at: usize| match shape {
            "uniform" => format!("{:06}", rng.below(1_000_000)),
            "skewed" => format!("{:06}", 1000 / (1 + rng.below(1000))),
            "sorted" => format!("{at:06}"),
            "periodic" => format!("{:06}", at % 10),
            "long prefix" => format!("{:0>300}", rng.below(1000)),
            "one giant" if at == 7 => "5".repeat(3 << 20),
            "one giant" => format!("{:06}", rng.below(1_000_000)),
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
            let mut firsts = std::collections::HashMap::new();
            let mut kept = 0;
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
