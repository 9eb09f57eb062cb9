//! Vector searches in short text, such as cells and JSON strings.
//!
//! A cell is so short that choosing a kernel at run time would cost more than the search. These
//! searches use only what every processor of the architecture has, so that they can be inlined.

/// One bit for each byte of `block` that equals `byte`, with the first byte's bit lowest.
#[inline(always)]
pub fn match_mask<const N: usize>(block: &[u8; N], byte: u8) -> u64 {
    const { assert!(N <= 64 && N.is_multiple_of(16)) };
    let lanes = block.as_chunks::<16>().0.iter().enumerate();
    lanes.fold(0, |bits, (index, lane)| bits | u64::from(matches(lane, byte)) << (16 * index))
}

/// Given a bit for each quote, the bits from each opening quote up to its closing quote, which is
/// left out. Each bit is the parity of the quotes up to its place.
#[inline(always)]
pub fn inside_quotes_mask(quotes: u64) -> u64 {
    [1, 2, 4, 8, 16, 32].into_iter().fold(quotes, |bits, shift| bits ^ bits << shift)
}

/// The index of the first of `wanted` in `window[from..end]`, or else `end`. Bytes of `window`
/// past `end` never count, but their presence saves a byte-wise tail.
#[inline(always)]
pub fn find<const N: usize>(window: &[u8], from: usize, end: usize, wanted: [u8; N]) -> usize {
    let mut at = from;
    while at < end {
        let Some(lane) = window[at..].first_chunk::<16>() else {
            return (at..end).find(|&at| wanted.contains(&window[at])).unwrap_or(end);
        };
        let bits = wanted.iter().fold(0, |bits, &byte| bits | matches(lane, byte));
        if bits != 0 {
            return end.min(at + bits.trailing_zeros() as usize);
        }
        at += 16;
    }
    end
}

/// [`match_mask`] for one vector.
#[cfg(target_arch = "x86_64")]
#[inline(always)]
fn matches(lane: &[u8; 16], byte: u8) -> u16 {
    use std::arch::x86_64::{_mm_cmpeq_epi8, _mm_loadu_si128, _mm_movemask_epi8, _mm_set1_epi8};
    // SAFETY: SSE2 is part of x86-64, and the unaligned load reads exactly the bytes of `lane`.
    unsafe {
        let equal =
            _mm_cmpeq_epi8(_mm_loadu_si128(lane.as_ptr().cast()), _mm_set1_epi8(byte as i8));
        _mm_movemask_epi8(equal) as u16
    }
}

#[cfg(not(target_arch = "x86_64"))]
use portable_matches as matches;

/// [`match_mask`] for 16 bytes, in ordinary registers. Marks the equal bytes of each word, and
/// gathers the marks with one multiplication.
#[cfg(any(test, not(target_arch = "x86_64")))]
#[inline(always)]
fn portable_matches(lane: &[u8; 16], byte: u8) -> u16 {
    const LOW: u64 = 0x7F7F_7F7F_7F7F_7F7F;
    let half = |word: [u8; 8]| {
        let difference = u64::from_le_bytes(word) ^ u64::from_le_bytes([byte; 8]);
        let zeros = !(((difference & LOW) + LOW) | difference | LOW);
        ((zeros >> 7).wrapping_mul(0x0102_0408_1020_4080) >> 56) as u16
    };
    let words = lane.as_chunks::<8>().0;
    half(words[0]) | half(words[1]) << 8
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::sample::select;

    use super::*;

    fn byte() -> impl Strategy<Value = u8> {
        select(&[0, 1, b',', 0x7F, 0x80, 0xFF][..])
    }

    proptest! {
        #![proptest_config(crate::testing::seeded(256))]

        #[test]
        fn both_kernels_mark_exactly_the_equal_bytes(
            lane in prop::array::uniform16(byte()),
            wanted in byte(),
        ) {
            let expected = (0..16).map(|at| u16::from(lane[at] == wanted) << at).sum::<u16>();
            prop_assert_eq!(matches(&lane, wanted), expected);
            prop_assert_eq!(portable_matches(&lane, wanted), expected);
        }

        #[test]
        fn find_keeps_within_its_range(
            window in prop::collection::vec(0..24u8, 70),
            from in 0..=70usize,
            end in 0..=70usize,
        ) {
            let expected = (from..end).find(|&at| window[at] < 2).unwrap_or(end);
            prop_assert_eq!(find(&window, from, end, [0, 1]), expected);
        }
    }
}
