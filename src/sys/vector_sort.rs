//! Sorts 64-bit words with AVX-512: partitions eight words a step, and ends in sorting networks.
//!
//! Unlike a radix pass, a partition costs the same whatever the bytes of the keys, which in text
//! are far from uniform.

/// Whether [`sort`] uses vector instructions on this processor.
pub fn available() -> bool {
    #[cfg(target_arch = "x86_64")]
    return is_x86_feature_detected!("avx512f") && is_x86_feature_detected!("popcnt");
    #[cfg(not(target_arch = "x86_64"))]
    false
}

/// Sorts `words`. `spare` is as long, and its contents are lost.
pub fn sort(words: &mut [u64], spare: &mut [u64]) {
    assert_eq!(words.len(), spare.len());
    #[cfg(target_arch = "x86_64")]
    if available() {
        let patience = 2 * words.len().max(1).ilog2();
        // SAFETY: the processor has the features, as just checked.
        return unsafe { x86::sort(words, spare, true, patience) };
    }
    words.sort_unstable();
}

#[cfg(target_arch = "x86_64")]
mod x86 {
    use std::arch::x86_64::*;

    /// Sorts the words in `here`, and leaves them there if `stay`, or else in `there`.
    #[target_feature(enable = "avx512f,popcnt")]
    pub fn sort(here: &mut [u64], there: &mut [u64], stay: bool, patience: u32) {
        match here.len() {
            0..=8 => network::<1>(here, there, stay),
            9..=16 => network::<2>(here, there, stay),
            17..=32 => network::<4>(here, there, stay),
            33..=64 => network::<8>(here, there, stay),
            _ if patience == 0 => {
                here.sort_unstable();
                there.copy_from_slice(here);
            }
            _ => {
                let split = partition(here, there, pivot(here));
                let (here, there) = (here.split_at_mut(split), there.split_at_mut(split));
                sort(there.0, here.0, !stay, patience - 1);
                sort(there.1, here.1, !stay, patience - 1);
            }
        }
    }

    /// The median of three medians of three.
    fn pivot(words: &[u64]) -> u64 {
        let median = |[a, b, c]: [u64; 3]| a.min(b).max(a.max(b).min(c));
        let step = words.len() / 9;
        let third = |i| median([words[i * step], words[(i + 3) * step], words[(i + 6) * step]]);
        median([third(0), third(1), third(2)])
    }

    /// For each mask, the lanes that it has and then those that it has not.
    static SPLITS: [[u8; 8]; 256] = {
        let (mut splits, mut mask) = ([[0; 8]; 256], 0usize);
        while mask < 256 {
            let (mut next, mut lane) = ([mask.count_ones() as usize, 0], 0);
            while lane < 8 {
                splits[mask][next[mask >> lane & 1]] = lane as u8;
                next[mask >> lane & 1] += 1;
                lane += 1;
            }
            mask += 1;
        }
        splits
    };

    /// Moves the words below `pivot` to the front of `to` and the others to its back.
    #[target_feature(enable = "avx512f,popcnt")]
    fn partition(from: &[u64], to: &mut [u64], pivot: u64) -> usize {
        assert!(from.len() == to.len() && from.len() >= 16);
        let pivot = _mm512_set1_epi64(pivot as i64);
        let (mut low, mut high) = (0, to.len());
        // The lanes that are not present hold the greatest word, and count among the others.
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
            (low, high) = (low + lows, high + lows + absent - 8);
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

    /// A bitonic sort of up to `8 * N` words in `N` registers.
    #[target_feature(enable = "avx512f")]
    fn network<const N: usize>(here: &mut [u64], there: &mut [u64], stay: bool) {
        let count = here.len();
        let mut rows = [_mm512_setzero_si512(); N];
        for (i, row) in rows.iter_mut().enumerate() {
            let pairs = exchange::<1, 0xAA>(load(&here[count.min(8 * i)..]));
            let fours = exchange::<1, 0xAA>(exchange::<3, 0xCC>(pairs));
            *row = exchange::<1, 0xAA>(exchange::<2, 0xCC>(exchange::<7, 0xF0>(fours)));
        }
        merge::<N, 2>(&mut rows);
        merge::<N, 4>(&mut rows);
        merge::<N, 8>(&mut rows);
        let out = if stay { here } else { there };
        for (i, row) in rows.into_iter().enumerate() {
            let words = &mut out[count.min(8 * i)..];
            let mask = lanes(words.len().min(8));
            // SAFETY: the store touches only the lanes of the mask, which lie inside `words`.
            unsafe { _mm512_mask_storeu_epi64(words.as_mut_ptr().cast(), mask, row) };
        }
    }

    /// Merges the two sorted halves of each group of `WIDTH` rows.
    #[target_feature(enable = "avx512f")]
    #[inline]
    fn merge<const N: usize, const WIDTH: usize>(rows: &mut [__m512i; N]) {
        if WIDTH > N {
            return;
        }
        for group in rows.as_chunks_mut::<WIDTH>().0 {
            let before = *group;
            for i in 0..WIDTH / 2 {
                let mirrored = swap_lanes::<7>(before[WIDTH - 1 - i]);
                group[i] = _mm512_min_epu64(before[i], mirrored);
                group[WIDTH / 2 + i] = _mm512_max_epu64(before[i], mirrored);
            }
            for gap in [2, 1] {
                for i in 0..WIDTH {
                    if gap < WIDTH / 2 && i & gap == 0 {
                        let (a, b) = (group[i], group[i + gap]);
                        (group[i], group[i + gap]) =
                            (_mm512_min_epu64(a, b), _mm512_max_epu64(a, b));
                    }
                }
            }
            for row in group {
                *row = exchange::<1, 0xAA>(exchange::<2, 0xCC>(exchange::<4, 0xF0>(*row)));
            }
        }
    }

    /// Compares each lane `i` with lane `i ^ FLIP`. The lanes in `UPPER` get the greater word.
    #[target_feature(enable = "avx512f")]
    #[inline]
    fn exchange<const FLIP: i64, const UPPER: u8>(row: __m512i) -> __m512i {
        let partner = swap_lanes::<FLIP>(row);
        _mm512_mask_max_epu64(_mm512_min_epu64(row, partner), UPPER, row, partner)
    }

    #[target_feature(enable = "avx512f")]
    #[inline]
    fn swap_lanes<const FLIP: i64>(row: __m512i) -> __m512i {
        let lanes = _mm512_setr_epi64(0, 1, 2, 3, 4, 5, 6, 7);
        _mm512_permutexvar_epi64(_mm512_xor_si512(lanes, _mm512_set1_epi64(FLIP)), row)
    }
}
