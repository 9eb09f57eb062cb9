//! Sorts 64-bit words: one wide radix pass where the words are spread evenly, and then a sorting
//! network for each group of neighbouring buckets.
//!
//! A pass takes its digit from the range that the words span and, where the processor can, only
//! from the bits that differ, which makes digits and letters nearly as even as random bytes. Words
//! that would crowd a few buckets are partitioned as in quicksort, until their parts are even.
//!
//! Each step moves the words between two buffers of one size, `here` and `there`. `stay` says
//! whether the sorted words must end up `here`, so that no step copies them back.

use crate::sys::machine;
use crate::sys::scan::touch;
use crate::sys::vector_sort::{self, VectorKernel};

/// A pass aims at about two to the power of this many words in a bucket.
const BUCKET_BITS: u32 = 3;

/// Words that fill a core's cache more than this many times get a digit of [`NARROW_DIGIT_BITS`]
/// first, since the line that each bucket writes next must stay in the cache.
const MOST_CACHES_FOR_WIDE_DIGIT: usize = 4;
const NARROW_DIGIT_BITS: u32 = 8;

/// Up to so many words, partitions cost less than a pass.
const MOST_BY_PARTITIONS: usize = 256;

/// So many words show whether a digit spreads the others.
const SAMPLE: usize = 16;

/// A buffer for more words than this has likely left the cache.
const MOST_CACHED_WORDS: usize = 8192;

/// The steps that depend on the processor.
trait SortKernel: Copy {
    /// The most words that [`Self::sort_few`] sorts quickly.
    const FEW: usize;
    /// Runs `work`, compiled for this kernel's instructions.
    fn run<T>(self, work: impl FnOnce() -> T) -> T;
    /// A number that orders as `word` does among words that differ only in the bits of `mask`.
    fn extract(self, word: u64, mask: u64) -> u64;
    /// Sorts the words `here`, and leaves them `here` if `stay`, or else `there`.
    fn sort_few(self, here: &mut [u64], there: &mut [u64], stay: bool);
    /// As [`VectorKernel::partition`], or `None` if this kernel has no quick way to partition.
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
///
/// Words that differ only in the bits of `number_mask` tie. If those that tie are in order, as
/// entries are, they are kept together and cost no sorting.
pub fn sort_words(words: &mut [u64], spare: &mut [u64], number_mask: u64) {
    sort_by(VectorKernel::best(), words, spare, number_mask);
}

/// As [`sort_words`], with these `vectors` or with none.
pub fn sort_by(
    vectors: Option<VectorKernel>,
    words: &mut [u64],
    spare: &mut [u64],
    number_mask: u64,
) {
    let levels = 2 * words.len().max(1).ilog2();
    match vectors {
        Some(kernel) => WordSorter { kernel, number_mask }.sort(words, spare, true, levels),
        None => WordSorter { kernel: PortableKernel, number_mask }.sort(words, spare, true, levels),
    }
}

#[derive(Clone, Copy)]
struct WordSorter<K> {
    kernel: K,
    number_mask: u64,
}

impl<K: SortKernel> WordSorter<K> {
    /// Sorts the words `here`, and leaves them `here` if `stay`, or else `there`. Below so many
    /// more `levels` the standard sort takes over, which bounds the cost of bad pivots.
    fn sort(self, here: &mut [u64], there: &mut [u64], stay: bool, levels: u32) {
        let kernel = self.kernel;
        if here.len() <= K::FEW {
            return kernel.sort_few(here, there, stay);
        }
        // The standard sort passes words that are in order just once.
        if levels == 0 || here.is_sorted() {
            return PortableKernel.sort_few(here, there, stay);
        }
        // Sorts a part that a partition or a pass has moved `there`.
        let sort_part = |here: &mut [u64], there: &mut [u64], start: usize, end: usize| {
            self.sort(&mut there[start..end], &mut here[start..end], !stay, levels - 1);
        };
        let digit = self.even_digit(here);
        if digit.is_none() {
            let pivot = self.choose_pivot(here);
            if let Some(split) = kernel.partition(here, there, pivot) {
                sort_part(here, there, 0, split);
                return sort_part(here, there, split, here.len());
            }
        }
        let digit = digit.unwrap_or_else(|| RadixDigit::new(kernel, here, here.len()));
        // A network costs the same however full it is, so it takes as many whole buckets as fit.
        let mut group_start = 0;
        let mut group_end = 0;
        for bucket_end in digit.distribute(here, there) {
            let bucket_fits = bucket_end as usize - group_start <= K::FEW;
            if !bucket_fits && group_end > group_start {
                sort_part(here, there, group_start, group_end);
                group_start = group_end;
            }
            group_end = bucket_end as usize;
        }
        sort_part(here, there, group_start, group_end);
    }

    /// The digit for a pass over `words`, if it would spread them well enough to be worth one.
    fn even_digit(self, words: &[u64]) -> Option<RadixDigit<K>> {
        if words.len() <= MOST_BY_PARTITIONS {
            return None;
        }
        let sample: [u64; SAMPLE] =
            std::array::from_fn(|index| words[index * (words.len() / SAMPLE)]);
        let spreading_digit = |seen: &[u64]| {
            let digit = RadixDigit::new(self.kernel, seen, words.len());
            digit.spreads(&sample).then_some(digit)
        };
        // The true digit takes a read of all the words, so that of the sample is tried first.
        spreading_digit(&sample).and_then(|_| spreading_digit(words))
    }

    /// A word near the median that does not divide words that tie, unless all seem to.
    fn choose_pivot(self, words: &[u64]) -> u64 {
        let sample: [u64; 9] = std::array::from_fn(|index| words[index * (words.len() / 9)]);
        let median = |[a, b, c]: [u64; 3]| a.min(b).max(a.max(b).min(c));
        let third = |index: usize| median([sample[index], sample[index + 3], sample[index + 6]]);
        let pivot = median([third(0), third(1), third(2)]);
        let first_tied = pivot & !self.number_mask;
        let last_tied = pivot | self.number_mask;
        if sample.iter().any(|&word| word < first_tied) {
            first_tied
        } else if sample.iter().any(|&word| word > last_tied) {
            last_tied + 1
        } else {
            pivot
        }
    }
}

/// Gives each of some words a bucket, such that a greater word never has a lesser bucket.
#[derive(Clone, Copy)]
struct RadixDigit<K> {
    kernel: K,
    /// The bits that are not the same in all the words.
    differing: u64,
    /// Those bits of the least word.
    least: u64,
    shift: u32,
    buckets: usize,
}

impl<K: SortKernel> RadixDigit<K> {
    /// The digit for `count` words, whose range and differing bits are those of `words`.
    fn new(kernel: K, words: &[u64], count: usize) -> Self {
        let [least, greatest, differing] = kernel.run(
            #[inline(always)]
            || {
                words.iter().fold([u64::MAX, 0, 0], |[least, greatest, differing], &word| {
                    [least.min(word), greatest.max(word), differing | (word ^ words[0])]
                })
            },
        );
        let least = kernel.extract(least, differing);
        let span = kernel.extract(greatest, differing) - least;
        let beyond_cache = 8 * count > MOST_CACHES_FOR_WIDE_DIGIT * machine::l2_cache_bytes();
        let digit_bits =
            if beyond_cache { NARROW_DIGIT_BITS } else { count.ilog2() + 1 - BUCKET_BITS };
        let shift = (u64::BITS - span.leading_zeros()).saturating_sub(digit_bits);
        Self { kernel, differing, least, shift, buckets: (span >> shift) as usize + 1 }
    }

    #[inline(always)]
    fn bucket(self, word: u64) -> usize {
        ((self.kernel.extract(word, self.differing) - self.least) >> self.shift) as usize
    }

    /// Whether most of the words of a `sample` have buckets of their own.
    fn spreads(self, sample: &[u64; SAMPLE]) -> bool {
        // Each bucket is hashed to one bit of a word, and the bits that are set are counted.
        let hash = |word: u64| (self.bucket(word) as u64).wrapping_mul(0x9E37_79B9_7F4A_7C15) >> 58;
        sample.iter().fold(0u64, |seen, &word| seen | 1 << hash(word)).count_ones() >= 10
    }

    /// Moves the words into their buckets in `to`, and returns the end of each bucket.
    fn distribute(self, from: &[u64], to: &mut [u64]) -> Vec<u32> {
        let mut ends = vec![0u32; self.buckets];
        let cursors = &mut ends[..];
        self.kernel.run(
            #[inline(always)]
            move || {
                // Copies of what the closure captured can live in registers.
                let digit = self;
                let from = from;
                let to = to;
                if from.len() > MOST_CACHED_WORDS {
                    // Read in order, the buffer arrives far sooner than by scattered stores.
                    touch(to);
                }
                for &word in from {
                    cursors[digit.bucket(word)] += 1;
                }
                let mut start = 0;
                for cursor in &mut *cursors {
                    start += std::mem::replace(cursor, start);
                }
                for &word in from {
                    let cursor = &mut cursors[digit.bucket(word)];
                    let at = std::mem::replace(cursor, *cursor + 1);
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
        let mut rng = SeededRng(0);
        for count in (0..200).chain([1000, 5000, 600_000]) {
            for (spread, skew) in [(1, 1), (7, 1), (1 << 20, 1), (usize::MAX, 1), (usize::MAX, 64)]
            {
                let mut word = || !(rng.below(spread) as u64 >> rng.below(skew));
                let words: Vec<_> = (0..count).map(|_| word()).collect();
                let mut expected = words.clone();
                expected.sort();
                for vectors in VectorKernel::all().map(Some).chain([None]) {
                    let mut words = words.clone();
                    sort_by(vectors, &mut words, &mut vec![0; count], count as u64 % 2 * 0xFF);
                    assert!(words == expected, "{vectors:?}: {count} words below {spread}");
                }
            }
        }
    }
}
