//! Sorts 64-bit words: radix passes down to buckets that fit the cache, then a small sort.
//!
//! Each pass takes its digit from the highest bits in which the words differ, so bits that all of
//! them share cost nothing.

use crate::sys::{machine, vector_sort};

const DIGIT_BITS: u32 = 8;

/// Partitions read and write in order, so they outrun a radix pass until the words are this many
/// times the size of a core's cache.
const VECTOR_CACHES: usize = 4;

/// How the buckets are finished.
#[derive(Clone, Copy, Debug)]
pub enum Finish {
    /// By vector instructions, from a few times the size of a core's cache down.
    Vector,
    /// By further passes, and then by comparisons.
    Portable,
}

impl Finish {
    /// The faster on this processor.
    pub fn best() -> Self {
        if vector_sort::available() { Self::Vector } else { Self::Portable }
    }

    fn largest_bucket(self) -> usize {
        match self {
            Self::Vector => VECTOR_CACHES * machine::core_cache() / size_of::<u64>(),
            Self::Portable => 96,
        }
    }
}

/// Sorts `words`. `spare` is as long, and its contents are lost.
pub fn sort_words(words: &mut [u64], spare: &mut [u64], finish: Finish) {
    if words.len() <= finish.largest_bucket() {
        return match finish {
            Finish::Vector => vector_sort::sort(words, spare),
            Finish::Portable => words.sort_unstable(),
        };
    }
    let differing = words.iter().fold(0, |bits, word| bits | (word ^ words[0]));
    let Some(highest) = differing.checked_ilog2() else { return };
    let shift = (highest + 1).saturating_sub(DIGIT_BITS);
    let digit = |word: u64| usize::from((word >> shift) as u8);

    let mut ends = [0u32; 1 << DIGIT_BITS];
    words.iter().for_each(|&word| ends[digit(word)] += 1);
    let mut total = 0;
    for slot in &mut ends {
        total += std::mem::replace(slot, total);
    }
    for &word in &*words {
        let slot = &mut ends[digit(word)];
        spare[*slot as usize] = word;
        *slot += 1;
    }
    let mut start = 0;
    for end in ends.map(|end| end as usize) {
        if end - start > 1 {
            sort_words(&mut spare[start..end], &mut words[start..end], finish);
        }
        start = end;
    }
    words.copy_from_slice(spare);
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::Dice;

    #[test]
    fn both_finishes_agree_with_the_standard_sort() {
        let mut dice = Dice(0);
        for count in (0..200).chain([1000, 5000, 1_100_000]) {
            for spread in [1, 7, 1 << 20, usize::MAX] {
                let words: Vec<_> = (0..count).map(|_| !(dice.below(spread) as u64)).collect();
                let mut expected = words.clone();
                expected.sort();
                for finish in [Finish::Vector, Finish::Portable] {
                    let mut sorted = words.clone();
                    sort_words(&mut sorted, &mut vec![0; count], finish);
                    assert!(sorted == expected, "{finish:?} on {count} words below {spread}");
                }
            }
        }
    }
}
