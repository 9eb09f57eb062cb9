//! AVX2 has no least and greatest of 64-bit lanes. So its network sorts tags of half that width:
//! a word's first bits that not all share, above its place. The words then follow the tags.

use std::arch::x86_64::*;

use bytemuck::cast;

use super::NETWORK_WORDS;
use super::network::{NetworkRow, sort_pair, sort_square};

pub fn is_present() -> bool {
    is_x86_feature_detected!("avx2")
        && is_x86_feature_detected!("bmi2")
        && is_x86_feature_detected!("popcnt")
}

#[target_feature(enable = "avx2,bmi2,popcnt")]
pub fn run<T>(work: impl FnOnce() -> T) -> T {
    work()
}

/// For each mask of four words, the half-words of those that it has, first.
static PACKINGS: [[u32; 8]; 16] = {
    let (mut packings, mut mask) = ([[0; 8]; 16], 0);
    while mask < 16 {
        let (mut next, mut half) = (0, 0);
        while half < 8 {
            packings[mask][next] = half as u32;
            next += mask >> (half / 2) & 1;
            half += 1;
        }
        mask += 1;
    }
    packings
};

/// It keeps the order within each side, so that words whose tags tie tend to be in order already.
#[target_feature(enable = "avx2,popcnt")]
pub fn partition(from: &mut [u64], to: &mut [u64], pivot: u64) -> usize {
    assert!(from.len() == to.len());
    let signed = |words| _mm256_xor_si256(words, _mm256_set1_epi64x(i64::MIN));
    let pivots = signed(_mm256_set1_epi64x(pivot as i64));
    let (mut low, mut high, whole) = (0, 0, from.len() / 4 * 4);
    let (source, target) = (from.as_mut_ptr(), to.as_mut_ptr());
    for at in (0..whole).step_by(4) {
        // SAFETY: `low + high` is `at`, so all three accesses end within `whole`. The high words
        // collect in `from`, over words that were loaded before.
        unsafe {
            let words = _mm256_loadu_si256(source.add(at).cast());
            let below = _mm256_castsi256_pd(_mm256_cmpgt_epi64(pivots, signed(words)));
            let below = _mm256_movemask_pd(below) as usize;
            let pack = |mask: usize| _mm256_permutevar8x32_epi32(words, cast(PACKINGS[mask % 16]));
            _mm256_storeu_si256(target.add(low).cast(), pack(below));
            _mm256_storeu_si256(source.add(high).cast(), pack(!below));
            low += below.count_ones() as usize;
            high = at + 4 - low;
        }
    }
    for at in whole..from.len() {
        let word = from[at];
        (to[low], from[high]) = (word, word);
        low += usize::from(word < pivot);
        high = at + 1 - low;
    }
    to[low..].copy_from_slice(&from[..high]);
    low
}

#[target_feature(enable = "avx2,bmi2,popcnt")]
pub fn sort_few(here: &mut [u64], there: &mut [u64], stay: bool) {
    assert!(here.len() == there.len() && here.len() <= NETWORK_WORDS);
    let Some(&first) = here.first() else { return };
    let differing = here.iter().fold(0, |bits, word| bits | (word ^ first));
    let shift = differing.leading_zeros() % u64::BITS;
    let (mut tags, mut words) = ([u32::MAX; NETWORK_WORDS], [0; NETWORK_WORDS]);
    for (((tag, copy), &word), place) in tags.iter_mut().zip(&mut words).zip(&*here).zip(0..) {
        (*tag, *copy) = ((word << shift >> 32) as u32 & !(NETWORK_WORDS as u32 - 1) | place, word);
    }
    let mut rows = cast::<_, [__m256i; 8]>(tags).map(TagRow);
    if here.len() <= 16 {
        [rows[0], rows[1]] = sort_pair(rows[0], rows[1]);
    } else {
        rows = sort_square(rows);
    }
    let (tags, out): ([u32; NETWORK_WORDS], _) =
        (cast(rows.map(|row| row.0)), if stay { here } else { there });
    let (mut last, mut in_order) = (0, true);
    for (word, tag) in out.iter_mut().zip(&tags) {
        *word = words[*tag as usize % NETWORK_WORDS];
        in_order &= std::mem::replace(&mut last, *word) <= *word;
    }
    if !in_order {
        settle(out);
    }
}

/// Finishes words that are in order but for those whose tags tied.
#[inline(never)]
fn settle(words: &mut [u64]) {
    for end in 1..words.len() {
        let (word, mut at) = (words[end], end);
        while at > 0 && words[at - 1] > word {
            words[at] = words[at - 1];
            at -= 1;
        }
        words[at] = word;
    }
}

/// Made only in functions that have AVX2.
#[derive(Clone, Copy)]
struct TagRow(__m256i);

impl NetworkRow for TagRow {
    #[inline(always)]
    fn order(self, other: Self) -> (Self, Self) {
        // SAFETY: that a `Tags` exists proves the feature.
        unsafe {
            (Self(_mm256_min_epu32(self.0, other.0)), Self(_mm256_max_epu32(self.0, other.0)))
        }
    }

    #[inline(always)]
    fn swap<const FLIP: i32>(self) -> Self {
        let lanes =
            const { [FLIP, 1 ^ FLIP, 2 ^ FLIP, 3 ^ FLIP, 4 ^ FLIP, 5 ^ FLIP, 6 ^ FLIP, 7 ^ FLIP] };
        // SAFETY: likewise.
        Self(unsafe { _mm256_permutevar8x32_epi32(self.0, cast(lanes)) })
    }

    #[inline(always)]
    fn blend<const FLIP: i32>(self, upper: Self) -> Self {
        // SAFETY: likewise.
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
        let (mut pairs, mut fours, mut columns) = (rows, rows, rows);
        // SAFETY: likewise.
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
