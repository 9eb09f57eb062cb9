//! Vector scans of long buffers, and hints to the cache. The search for line ends uses the widest
//! vectors that the processor has, which are found at run time.

/// Writes the offset just past each `byte` in `data` to `ends`, until either runs out, and
/// returns how many it wrote. What lies in `ends` beyond that count is unspecified.
pub fn find_line_ends(byte: u8, data: &[u8], ends: &mut [u32]) -> usize {
    #[cfg(target_arch = "x86_64")]
    if let Some(found) = x86::find_line_ends(byte, data, ends) {
        return found;
    }
    portable_find_line_ends(byte, data, 0, ends)
}

fn portable_find_line_ends(byte: u8, data: &[u8], from: usize, ends: &mut [u32]) -> usize {
    let found = memchr::memchr_iter(byte, &data[from..]).zip(ends);
    found.map(|(at, end)| *end = (from + at + 1) as u32).count()
}

/// The index of the first byte at which two windows differ, or 32 if they are equal.
#[inline(always)]
pub fn mismatch(a: &[u8; 32], b: &[u8; 32]) -> usize {
    #[cfg(target_arch = "x86_64")]
    return x86::mismatch(a, b);
    #[cfg(not(target_arch = "x86_64"))]
    portable_mismatch(a, b)
}

#[cfg(any(test, not(target_arch = "x86_64")))]
fn portable_mismatch(a: &[u8; 32], b: &[u8; 32]) -> usize {
    let words = a.as_chunks::<8>().0.iter().zip(b.as_chunks::<8>().0);
    let differences = words.map(|(a, b)| u64::from_le_bytes(*a) ^ u64::from_le_bytes(*b));
    let first = differences.enumerate().find(|(_, difference)| *difference != 0);
    first.map_or(32, |(word, difference)| word * 8 + difference.trailing_zeros() as usize / 8)
}

/// Asks for the cache line of `items[index]`. An index out of range is harmless.
#[inline(always)]
pub fn prefetch<T>(items: &[T], index: usize) {
    let address = items.as_ptr().wrapping_add(index);
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch is a hint that never faults, and SSE is part of x86-64.
    unsafe {
        std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T0 }>(address.cast());
    }
    #[cfg(not(target_arch = "x86_64"))]
    let _ = address;
}

/// Reads a byte of each cache line of `items`, in order. The processor drops most of a burst of
/// prefetches, but reads bring every line.
#[inline(always)]
pub fn touch<T: bytemuck::Pod>(items: &[T]) {
    let bytes: &[u8] = bytemuck::cast_slice(items);
    let mut at = 0;
    while at < bytes.len() {
        // SAFETY: `at` is within `bytes`.
        unsafe { bytes.as_ptr().add(at).read_volatile() };
        at += 64;
    }
    // Unless the items begin a cache line, the steps may have missed the last line.
    if let Some(last) = bytes.last() {
        // SAFETY: the pointer comes from a reference.
        unsafe { std::ptr::read_volatile(last) };
    }
}

#[cfg(target_arch = "x86_64")]
mod x86 {
    use std::arch::x86_64::*;

    use bytemuck::cast;

    /// `None` on a processor without the instructions.
    pub fn find_line_ends(byte: u8, data: &[u8], ends: &mut [u32]) -> Option<usize> {
        if !(is_x86_feature_detected!("bmi1") && is_x86_feature_detected!("popcnt")) {
            None
        } else if is_x86_feature_detected!("avx512bw") {
            // SAFETY: the processor has the features, as just checked.
            Some(unsafe { ends_avx512(byte, data, ends) })
        } else if is_x86_feature_detected!("avx2") {
            // SAFETY: the processor has the features, as just checked.
            Some(unsafe { ends_avx2(byte, data, ends) })
        } else {
            None
        }
    }

    #[target_feature(enable = "avx512bw,bmi1,popcnt")]
    fn ends_avx512(byte: u8, data: &[u8], ends: &mut [u32]) -> usize {
        let wanted = _mm512_set1_epi8(byte as i8);
        ends_by_masks(byte, data, ends, |chunk| {
            // SAFETY: the chunk has 64 bytes, and the load needs no alignment.
            _mm512_cmpeq_epi8_mask(unsafe { _mm512_loadu_si512(chunk.as_ptr().cast()) }, wanted)
        })
    }

    #[target_feature(enable = "avx2,bmi1,popcnt")]
    pub fn ends_avx2(byte: u8, data: &[u8], ends: &mut [u32]) -> usize {
        let wanted = _mm256_set1_epi8(byte as i8);
        let bits = |half| u64::from(_mm256_movemask_epi8(_mm256_cmpeq_epi8(half, wanted)) as u32);
        ends_by_masks(byte, data, ends, |chunk| {
            let [low, high]: [__m256i; 2] = cast(*chunk);
            bits(low) | bits(high) << 32
        })
    }

    /// Writes a fixed number of ends for each chunk, found or not, so that lines of uneven length
    /// cost no mispredicted branch. `mask_of` gives a bit for each line end in a chunk.
    #[inline(always)]
    fn ends_by_masks(
        byte: u8,
        data: &[u8],
        ends: &mut [u32],
        mask_of: impl Fn(&[u8; 64]) -> u64,
    ) -> usize {
        let mut found = 0;
        let mut at = 0;
        for chunk in data.as_chunks::<64>().0 {
            let Some(slots) = ends[found..].first_chunk_mut::<64>() else { break };
            super::prefetch(data, at + 1024);
            let mut mask = mask_of(chunk);
            let count = mask.count_ones() as usize;
            let mut fill = |slots: &mut [u32]| {
                for slot in slots {
                    *slot = at as u32 + mask.trailing_zeros() + 1;
                    mask &= mask.wrapping_sub(1);
                }
            };
            fill(&mut slots[..2]);
            if count > 2 {
                fill(&mut slots[2..8]);
                if count > 8 {
                    fill(&mut slots[8..count]);
                }
            }
            found += count;
            at += 64;
        }
        found + super::portable_find_line_ends(byte, data, at, &mut ends[found..])
    }

    #[inline(always)]
    pub fn mismatch(a: &[u8; 32], b: &[u8; 32]) -> usize {
        let [a0, a1]: [__m128i; 2] = cast(*a);
        let [b0, b1]: [__m128i; 2] = cast(*b);
        // SAFETY: SSE2 is part of x86-64.
        let equal = unsafe {
            _mm_movemask_epi8(_mm_cmpeq_epi8(a0, b0)) as u32
                | (_mm_movemask_epi8(_mm_cmpeq_epi8(a1, b1)) as u32) << 16
        };
        (!u64::from(equal)).trailing_zeros() as usize
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::testing::seeded(256))]

        #[test]
        fn every_path_finds_the_same_ends(
            noise in prop::collection::vec(any::<u8>(), 0..700),
            rarity in 1..120u8,
            room in 0..400usize,
        ) {
            let data: Vec<u8> = noise.iter().map(|byte| byte % rarity).collect();
            let expected: Vec<u32> =
                (1..).zip(&data).filter(|(_, b)| **b == 0).map(|(end, _)| end).take(room).collect();
            let run = |path: &dyn Fn(&mut [u32]) -> usize| {
                let mut ends = vec![0; room];
                let found = path(&mut ends);
                ends[..found].to_vec()
            };
            prop_assert_eq!(&run(&|ends| find_line_ends(0, &data, ends)), &expected);
            prop_assert_eq!(&run(&|ends| portable_find_line_ends(0, &data, 0, ends)), &expected);
            #[cfg(target_arch = "x86_64")]
            if is_x86_feature_detected!("avx2") && is_x86_feature_detected!("bmi1") {
                // SAFETY: the processor has AVX2 and BMI1, and with them POPCNT.
                prop_assert_eq!(&run(&|ends| unsafe { x86::ends_avx2(0, &data, ends) }), &expected);
            }
        }

        #[test]
        fn every_path_finds_the_same_mismatch(a: [u8; 32], at in 0..=32usize) {
            let mut b = a;
            b[at..].iter_mut().for_each(|byte| *byte ^= 0x80);
            prop_assert_eq!((mismatch(&a, &b), portable_mismatch(&a, &b)), (at, at));
        }
    }
}
