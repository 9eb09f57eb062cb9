//! Sorts 64-bit words: one wide radix pass where they are spread evenly, and then a small sort for
//! each group of neighbouring buckets.
//!
//! A pass takes its digit from the range that the words span and, with vector instructions, only
//! from the bits that differ, which makes digits and letters nearly as even as random bytes. Words
//! that would crowd a few buckets are partitioned instead, until their parts are even.

use crate::sys::machine;
use crate::sys::scan::touch;
use crate::sys::vector_sort::{self, VectorKernel};

/// A pass aims at about two to the power of this many words in a bucket.
const BUCKET_BITS: u32 = 3;

/// Words that are this many times the size of a core's cache are spread over few buckets first,
/// since each bucket's next line must stay in the cache.
const CACHES: usize = 4;
const NARROW_BITS: u32 = 8;

/// Up to so many words, partitions cost less than a pass.
const BY_PARTITIONS: usize = 256;

/// The room for more words than this has likely left the cache, and is read ahead of a pass.
const COLD: usize = 8192;

/// The steps that depend on the processor.
trait SortKernel: Copy {
    /// The most words that [`Self::sort_few`] is given at a time, by choice.
    const FEW: usize;
    /// Runs `work`, compiled for this kernel.
    fn run<T>(self, work: impl FnOnce() -> T) -> T;
    /// A number that orders as `word` among words that differ only in the bits of `mask`.
    fn extract(self, word: u64, mask: u64) -> u64;
    /// Sorts the words `here`, and leaves them there if `stay`, or else `there`.
    fn sort_few(self, here: &mut [u64], there: &mut [u64], stay: bool);
    /// As [`VectorKernel::partition`], if it can be done quickly.
    fn partition(self, from: &mut [u64], to: &mut [u64], pivot: u64) -> Option<usize>;
}

/// The kernel for any processor.
#[derive(Clone, Copy)]
struct PortableKernel;

impl SortKernel for PortableKernel {
    const FEW: usize = 32;

    #[inline(always)]
    fn run<T>(self, work: impl FnOnce() -> T) -> T {
        machine::with_avx2_if_present(work)
    }

    #[inline(always)]
    fn extract(self, word: u64, _: u64) -> u64 {
        word
    }

    fn sort_few(self, here: &mut [u64], there: &mut [u64], stay: bool) {
        here.sort_unstable();
        if !stay {
            there.copy_from_slice(here);
        }
    }

    fn partition(self, _: &mut [u64], _: &mut [u64], _: u64) -> Option<usize> {
        None
    }
}

impl SortKernel for VectorKernel {
    const FEW: usize = vector_sort::NETWORK_WORDS;

    #[inline(always)]
    fn run<T>(self, work: impl FnOnce() -> T) -> T {
        self.run(work)
    }

    #[inline(always)]
    fn extract(self, word: u64, mask: u64) -> u64 {
        self.extract(word, mask)
    }

    #[inline(always)]
    fn sort_few(self, here: &mut [u64], there: &mut [u64], stay: bool) {
        self.sort_few(here, there, stay);
    }

    #[inline(always)]
    fn partition(self, from: &mut [u64], to: &mut [u64], pivot: u64) -> Option<usize> {
        Some(self.partition(from, to, pivot))
    }
}

/// Sorts `words`. `spare` is as long, and its contents are lost.
pub fn sort_words(words: &mut [u64], spare: &mut [u64]) {
    sort_by(VectorKernel::best(), words, spare);
}

/// As [`sort_words`], with these `vectors` or with none.
pub fn sort_by(vectors: Option<VectorKernel>, words: &mut [u64], spare: &mut [u64]) {
    let patience = 2 * words.len().max(1).ilog2();
    match vectors {
        Some(vectors) => sort(vectors, words, spare, true, patience),
        None => sort(PortableKernel, words, spare, true, patience),
    }
}

/// Sorts the words `here`, and leaves them there if `stay`, or else `there`. After `patience` more
/// steps, they are left to the standard sort.
fn sort<K: SortKernel>(kernel: K, here: &mut [u64], there: &mut [u64], stay: bool, patience: u32) {
    if here.len() <= K::FEW {
        return kernel.sort_few(here, there, stay);
    }
    if patience == 0 {
        return PortableKernel.sort_few(here, there, stay);
    }
    let digit = (here.len() > BY_PARTITIONS).then(|| RadixDigit::new(kernel, here));
    let uneven = digit.is_none_or(|digit| !digit.spreads(here));
    let split = uneven.then(|| pivot(here)).and_then(|pivot| kernel.partition(here, there, pivot));
    let finish = |here: &mut [u64], there: &mut [u64], start: usize, end: usize| {
        sort(kernel, &mut there[start..end], &mut here[start..end], !stay, patience - 1);
    };
    if let Some(split) = split {
        finish(here, there, 0, split);
        return finish(here, there, split, here.len());
    }
    let (mut start, mut last) = (0, 0);
    for end in digit.unwrap_or_else(|| RadixDigit::new(kernel, here)).spread(here, there) {
        if end as usize - start > K::FEW && last > start {
            finish(here, there, start, last);
            start = last;
        }
        last = end as usize;
    }
    finish(here, there, start, last);
}

/// The median of three medians of three.
fn pivot(words: &[u64]) -> u64 {
    let median = |[a, b, c]: [u64; 3]| a.min(b).max(a.max(b).min(c));
    let step = words.len() / 9;
    let third = |i| median([words[i * step], words[(i + 3) * step], words[(i + 6) * step]]);
    median([third(0), third(1), third(2)])
}

/// Gives each of some words a bucket, in their order.
#[derive(Clone, Copy)]
struct RadixDigit<K> {
    kernel: K,
    differing: u64,
    least: u64,
    shift: u32,
    buckets: usize,
}

impl<K: SortKernel> RadixDigit<K> {
    fn new(kernel: K, words: &[u64]) -> Self {
        let (least, most, differing) = kernel.run(
            #[inline(always)]
            || {
                words.iter().fold((u64::MAX, 0, 0), |(least, most, bits), &word| {
                    (least.min(word), most.max(word), bits | (word ^ words[0]))
                })
            },
        );
        let [least, most] = [least, most].map(|word| kernel.extract(word, differing));
        let bits = match size_of_val(words) > CACHES * machine::l2_cache_bytes() {
            true => NARROW_BITS,
            false => words.len().ilog2() + 1 - BUCKET_BITS,
        };
        let shift = (u64::BITS - (most - least).leading_zeros()).saturating_sub(bits);
        Self { kernel, differing, least, shift, buckets: ((most - least) >> shift) as usize + 1 }
    }

    #[inline(always)]
    fn of(self, word: u64) -> usize {
        ((self.kernel.extract(word, self.differing) - self.least) >> self.shift) as usize
    }

    /// Whether most of a sample of sixteen have buckets of their own.
    fn spreads(self, words: &[u64]) -> bool {
        let hash = |&word: &u64| (self.of(word) as u64).wrapping_mul(0x9E37_79B9_7F4A_7C15) >> 58;
        let sample = words.iter().step_by(words.len() / 16).take(16);
        sample.fold(0u64, |seen, word| seen | 1 << hash(word)).count_ones() >= 10
    }

    /// Moves the words into their buckets in `to`, and returns the end of each.
    fn spread(self, from: &[u64], to: &mut [u64]) -> Vec<u32> {
        let mut ends = vec![0u32; self.buckets];
        let slots = &mut ends[..];
        self.kernel.run(
            #[inline(always)]
            move || {
                let (digit, from, to) = (self, from, to);
                if from.len() > COLD {
                    touch(to);
                }
                from.iter().for_each(|&word| slots[digit.of(word)] += 1);
                slots.iter_mut().fold(0, |total, slot| total + std::mem::replace(slot, total));
                for &word in from {
                    let slot = &mut slots[digit.of(word)];
                    let at = std::mem::replace(slot, *slot + 1);
                    to[at as usize] = word;
                }
            },
        );
        ends
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::SeededRng;

    #[test]
    fn all_kernels_agree_with_the_standard_sort() {
        let mut dice = SeededRng(0);
        for count in (0..200).chain([1000, 5000, 600_000]) {
            for (spread, skew) in [(1, 1), (7, 1), (1 << 20, 1), (usize::MAX, 1), (usize::MAX, 64)]
            {
                let mut word = || !(dice.below(spread) as u64 >> dice.below(skew));
                let words: Vec<_> = (0..count).map(|_| word()).collect();
                let mut expected = words.clone();
                expected.sort();
                for vectors in VectorKernel::all().map(Some).chain([None]) {
                    let mut words = words.clone();
                    sort_by(vectors, &mut words, &mut vec![0; count]);
                    assert!(words == expected, "{vectors:?}: {count} words below {spread}");
                }
            }
        }
    }
}
