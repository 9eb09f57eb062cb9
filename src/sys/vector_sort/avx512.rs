//! The sorting network and the partition for AVX-512, where a row holds eight whole words.

use std::arch::x86_64::*;

use super::network::{NETWORK_WORDS, NetworkRow, sort_pair, sort_row, sort_square};

pub fn is_present() -> bool {
    is_x86_feature_detected!("avx512f")
        && is_x86_feature_detected!("bmi2")
        && is_x86_feature_detected!("popcnt")
}

#[target_feature(enable = "avx512f,bmi2,popcnt")]
pub fn run<T>(work: impl FnOnce() -> T) -> T {
    work()
}

/// For each mask, the lanes in the mask and then the others.
static SPLITS: [[u8; 8]; 256] = {
    let mut splits = [[0; 8]; 256];
    let mut mask = 0usize;
    while mask < 256 {
        // The next place for a lane outside the mask, and for one in the mask.
        let mut next = [mask.count_ones() as usize, 0];
        let mut lane = 0;
        while lane < 8 {
            splits[mask][next[mask >> lane & 1]] = lane as u8;
            next[mask >> lane & 1] += 1;
            lane += 1;
        }
        mask += 1;
    }
    splits
};

#[target_feature(enable = "avx512f,popcnt")]
pub fn partition(from: &[u64], to: &mut [u64], pivot: u64) -> usize {
    assert!(from.len() == to.len() && from.len() >= 16);
    let pivot = _mm512_set1_epi64(pivot as i64);
    // `to` fills from both ends, and `low..high` is still free.
    let mut low = 0;
    let mut high = to.len();
    // The `absent` lanes hold the greatest word, so they come last and are not stored.
    let mut place = |words: __m512i, absent: usize| {
        let below = _mm512_cmplt_epu64_mask(words, pivot);
        let split = _mm_cvtsi64_si128(i64::from_le_bytes(SPLITS[usize::from(below)]));
        let words = _mm512_permutexvar_epi64(_mm512_cvtepu8_epi64(split), words);
        // SAFETY: `high - low` counts the words not yet placed, which are eight or more, so
        // both stores stay inside `to`. What lands between the two ends is overwritten later.
        unsafe {
            _mm512_storeu_epi64(to.as_mut_ptr().add(low).cast(), words);
            let back = to.as_mut_ptr().add(high - (8 - absent));
            _mm512_mask_storeu_epi64(back.cast(), lanes(8 - absent), words);
        }
        let lows = below.count_ones() as usize;
        low += lows;
        high -= 8 - absent - lows;
    };
    // The odd words go first, so that the two stores of the last step coincide.
    let (whole, rest) = from.as_chunks::<8>();
    place(load(rest), 8 - rest.len());
    for words in whole {
        // SAFETY: there are eight words, and the load needs no alignment.
        place(unsafe { _mm512_loadu_epi64(words.as_ptr().cast()) }, 0);
    }
    low
}

/// The mask of the first `count` lanes, of eight at most.
fn lanes(count: usize) -> u8 {
    ((1u32 << count) - 1) as u8
}

/// The first eight words, padded with the greatest.
#[target_feature(enable = "avx512f")]
fn load(words: &[u64]) -> __m512i {
    let mask = lanes(words.len().min(8));
    // SAFETY: the load touches only the lanes of the mask, which lie inside `words`.
    unsafe { _mm512_mask_loadu_epi64(_mm512_set1_epi64(-1), mask, words.as_ptr().cast()) }
}

#[target_feature(enable = "avx512f,bmi2")]
pub fn sort_few(here: &mut [u64], there: &mut [u64], stay: bool) {
    assert!(here.len() == there.len() && here.len() <= NETWORK_WORDS);
    let masks = _bzhi_u64(!0, here.len() as u32).to_le_bytes();
    let from = here.as_mut_ptr();
    let to = if stay { from } else { there.as_mut_ptr() };
    let get = |row: usize| {
        let padding = _mm512_set1_epi64(-1);
        let from = from.wrapping_add(8 * row);
        // SAFETY: the load touches only the lanes of the mask, which lie inside `here`.
        WordRow(unsafe { _mm512_mask_loadu_epi64(padding, masks[row], from.cast()) })
    };
    let put = |row: usize, WordRow(words)| {
        // SAFETY: the store touches only the lanes of the mask, and `there` is as long as `here`.
        unsafe { _mm512_mask_storeu_epi64(to.wrapping_add(8 * row).cast(), masks[row], words) }
    };
    if here.len() <= 8 {
        return put(0, sort_row(get(0)));
    }
    if here.len() <= 16 {
        let [less, greater] = sort_pair(get(0), get(1));
        put(0, less);
        return put(1, greater);
    }
    let rows = sort_square([get(0), get(1), get(2), get(3), get(4), get(5), get(6), get(7)]);
    for (row, words) in rows.into_iter().enumerate() {
        put(row, words);
    }
}

/// Eight words. A `WordRow` is made only in functions that have AVX-512.
#[derive(Clone, Copy)]
struct WordRow(__m512i);

impl NetworkRow for WordRow {
    #[inline(always)]
    fn order(self, other: Self) -> (Self, Self) {
        // SAFETY: that a `WordRow` exists proves that the processor has AVX-512.
        unsafe {
            (Self(_mm512_min_epu64(self.0, other.0)), Self(_mm512_max_epu64(self.0, other.0)))
        }
    }

    #[inline(always)]
    fn swap<const FLIP: i32>(self) -> Self {
        // SAFETY: as in `order`.
        Self(unsafe {
            let lanes = _mm512_setr_epi64(0, 1, 2, 3, 4, 5, 6, 7);
            _mm512_permutexvar_epi64(
                _mm512_xor_si512(lanes, _mm512_set1_epi64(FLIP.into())),
                self.0,
            )
        })
    }

    #[inline(always)]
    fn blend<const FLIP: i32>(self, upper: Self) -> Self {
        let mask = [0xAA, 0xCC, 0xF0][FLIP.ilog2() as usize];
        // SAFETY: as in `order`.
        Self(unsafe { _mm512_mask_blend_epi64(mask, self.0, upper.0) })
    }

    #[inline(always)]
    fn transpose(mut rows: [Self; 8]) -> [Self; 8] {
        let [low, high]: [__m512i; 2] =
            bytemuck::cast([[0i64, 8, 1, 9, 2, 10, 3, 11], [4, 12, 5, 13, 6, 14, 7, 15]]);
        // Three perfect shuffles of 64 lanes exchange the row and the column of each.
        for _ in 0..3 {
            let before = rows;
            for (at, row) in rows.iter_mut().enumerate() {
                let a = before[at / 2].0;
                let b = before[at / 2 + 4].0;
                // SAFETY: as in `order`.
                *row = Self(unsafe { _mm512_permutex2var_epi64(a, [low, high][at % 2], b) });
            }
        }
        rows
    }
}
