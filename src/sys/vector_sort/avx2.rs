//! The sorting network and the partition for AVX2.
//!
//! AVX2 has no minimum and maximum of 64-bit lanes. So its network sorts *tags* of half that
//! width: a word's highest bits that not all the words share, above the word's index. The words are
//! then put in the order of their tags.

use std::arch::x86_64::*;

use bytemuck::cast;

use super::network::{NETWORK_WORDS, NetworkRow, sort_pair, sort_square};

pub fn is_present() -> bool {
    is_x86_feature_detected!("avx2")
        && is_x86_feature_detected!("bmi2")
        && is_x86_feature_detected!("popcnt")
}

#[target_feature(enable = "avx2,bmi2,popcnt")]
pub fn run<T>(work: impl FnOnce() -> T) -> T {
    work()
}

/// For each mask of four words, the 32-bit lanes of the words in the mask, packed to the front.
static PACKINGS: [[u32; 8]; 16] = {
    let mut packings = [[0; 8]; 16];
    let mut mask = 0;
    while mask < 16 {
        let mut packed = 0;
        let mut lane = 0;
        while lane < 8 {
            packings[mask][packed] = lane as u32;
            packed += mask >> (lane / 2) & 1;
            lane += 1;
        }
        mask += 1;
    }
    packings
};

/// Keeps the order within each side, so that words whose tags tie tend to be in order already.
#[target_feature(enable = "avx2,popcnt")]
pub fn partition(from: &mut [u64], to: &mut [u64], pivot: u64) -> usize {
    assert!(from.len() == to.len());
    // AVX2 compares only signed words. Flipping the top bit makes those order as unsigned ones.
    let signed = |words| _mm256_xor_si256(words, _mm256_set1_epi64x(i64::MIN));
    let pivots = signed(_mm256_set1_epi64x(pivot as i64));
    let in_vectors = from.len() / 4 * 4;
    let source = from.as_mut_ptr();
    let target = to.as_mut_ptr();
    // The low words collect in `to`, and the high ones in `from`, over words already loaded.
    let mut lows = 0;
    let mut highs = 0;
    for at in (0..in_vectors).step_by(4) {
        // SAFETY: `lows + highs` is `at`, so all three accesses end within `in_vectors`.
        unsafe {
            let words = _mm256_loadu_si256(source.add(at).cast());
            let below = _mm256_castsi256_pd(_mm256_cmpgt_epi64(pivots, signed(words)));
            let below = _mm256_movemask_pd(below) as usize;
            let pack = |mask: usize| _mm256_permutevar8x32_epi32(words, cast(PACKINGS[mask % 16]));
            _mm256_storeu_si256(target.add(lows).cast(), pack(below));
            _mm256_storeu_si256(source.add(highs).cast(), pack(!below));
            lows += below.count_ones() as usize;
            highs = at + 4 - lows;
        }
    }
    for at in in_vectors..from.len() {
        let word = from[at];
        to[lows] = word;
        from[highs] = word;
        lows += usize::from(word < pivot);
        highs = at + 1 - lows;
    }
    to[lows..].copy_from_slice(&from[..highs]);
    lows
}

#[target_feature(enable = "avx2,bmi2,popcnt")]
pub fn sort_few(here: &mut [u64], there: &mut [u64], stay: bool) {
    const INDEX_MASK: u32 = NETWORK_WORDS as u32 - 1;
    assert!(here.len() == there.len() && here.len() <= NETWORK_WORDS);
    let Some(&first) = here.first() else { return };
    let differing = here.iter().fold(0, |bits, word| bits | (word ^ first));
    let shared_bits = differing.leading_zeros() % u64::BITS;
    // The unused tags are the greatest, and so stay behind the others.
    let mut tags = [u32::MAX; NETWORK_WORDS];
    let mut words = [0; NETWORK_WORDS];
    for (((tag, copy), &word), index) in tags.iter_mut().zip(&mut words).zip(&*here).zip(0..) {
        *tag = (word << shared_bits >> 32) as u32 & !INDEX_MASK | index;
        *copy = word;
    }
    let mut rows = cast::<_, [__m256i; 8]>(tags).map(TagRow);
    if here.len() <= 16 {
        let sorted = sort_pair(rows[0], rows[1]);
        rows[..2].copy_from_slice(&sorted);
    } else {
        rows = sort_square(rows);
    }
    let tags: [u32; NETWORK_WORDS] = cast(rows.map(|row| row.0));
    let out = if stay { here } else { there };
    let mut previous = 0;
    let mut in_order = true;
    for (word, tag) in out.iter_mut().zip(&tags) {
        *word = words[(tag & INDEX_MASK) as usize];
        in_order &= previous <= *word;
        previous = *word;
    }
    if !in_order {
        insertion_sort(out);
    }
}

/// Finishes words that are in order except for those whose tags tied.
#[inline(never)]
fn insertion_sort(words: &mut [u64]) {
    for end in 1..words.len() {
        let word = words[end];
        let mut at = end;
        while at > 0 && words[at - 1] > word {
            words[at] = words[at - 1];
            at -= 1;
        }
        words[at] = word;
    }
}

/// Eight tags. A `TagRow` is made only in functions that have AVX2.
#[derive(Clone, Copy)]
struct TagRow(__m256i);

impl NetworkRow for TagRow {
    #[inline(always)]
    fn order(self, other: Self) -> (Self, Self) {
        // SAFETY: that a `TagRow` exists proves that the processor has AVX2.
        unsafe {
            (Self(_mm256_min_epu32(self.0, other.0)), Self(_mm256_max_epu32(self.0, other.0)))
        }
    }

    #[inline(always)]
    fn swap<const FLIP: i32>(self) -> Self {
        let lanes =
            const { [FLIP, 1 ^ FLIP, 2 ^ FLIP, 3 ^ FLIP, 4 ^ FLIP, 5 ^ FLIP, 6 ^ FLIP, 7 ^ FLIP] };
        // SAFETY: as in `order`.
        Self(unsafe { _mm256_permutevar8x32_epi32(self.0, cast(lanes)) })
    }

    #[inline(always)]
    fn blend<const FLIP: i32>(self, upper: Self) -> Self {
        // SAFETY: as in `order`.
        Self(unsafe {
            match FLIP {
                1 => _mm256_blend_epi32::<0xAA>(self.0, upper.0),
                2 | 3 => _mm256_blend_epi32::<0xCC>(self.0, upper.0),
                _ => _mm256_blend_epi32::<0xF0>(self.0, upper.0),
            }
        })
    }

    #[inline(always)]
    fn transpose(rows: [Self; 8]) -> [Self; 8] {
        // Interleaves single lanes, then pairs, then halves.
        let mut pairs = rows;
        let mut fours = rows;
        let mut columns = rows;
        // SAFETY: as in `order`.
        unsafe {
            for at in [0, 2, 4, 6] {
                pairs[at].0 = _mm256_unpacklo_epi32(rows[at].0, rows[at + 1].0);
                pairs[at + 1].0 = _mm256_unpackhi_epi32(rows[at].0, rows[at + 1].0);
            }
            for (at, to) in [(0, 0), (1, 2), (4, 4), (5, 6)] {
                fours[to].0 = _mm256_unpacklo_epi64(pairs[at].0, pairs[at + 2].0);
                fours[to + 1].0 = _mm256_unpackhi_epi64(pairs[at].0, pairs[at + 2].0);
            }
            for at in 0..4 {
                columns[at].0 = _mm256_permute2x128_si256::<0x20>(fours[at].0, fours[at + 4].0);
                columns[at + 4].0 = _mm256_permute2x128_si256::<0x31>(fours[at].0, fours[at + 4].0);
            }
        }
        columns
    }
}
