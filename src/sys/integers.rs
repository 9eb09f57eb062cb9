//! Reads lines that hold a plain integer, eight at a time with AVX-512.

/// The longest line that is read, without its end.
const WINDOW: usize = 16;

/// Writes to `values` the integer in each line of `data`, or 0 for a line that it has not read. The
/// first line begins at `start`, and each ends just before one of `ends`. Only the usual spelling
/// of an integer other than 0 is read, in up to sixteen bytes.
///
/// Returns false, and writes nothing, on a processor without the instructions.
pub fn read_lines(data: &[u8], start: u32, ends: &[u32], values: &mut [i64]) -> bool {
    assert_eq!(ends.len(), values.len());
    #[cfg(target_arch = "x86_64")]
    if is_x86_feature_detected!("avx512bw") {
        // SAFETY: the processor has the feature, as just checked.
        unsafe { x86::read_lines(data, start, ends, values) };
        return true;
    }
    let _ = (data, start, WINDOW);
    false
}

#[cfg(target_arch = "x86_64")]
mod x86 {
    use std::arch::x86_64::*;

    use bytemuck::cast;

    use super::WINDOW;

    /// The least integer with each count of digits, from 1 on.
    const LEAST: [i64; WINDOW] = {
        let mut powers = [1; WINDOW];
        let mut at = 1;
        while at < WINDOW {
            powers[at] = 10 * powers[at - 1];
            at += 1;
        }
        powers
    };

    #[target_feature(enable = "avx512bw")]
    pub fn read_lines(data: &[u8], mut start: u32, ends: &[u32], values: &mut [i64]) {
        let (eights, rest) = values.as_chunks_mut::<8>();
        rest.fill(0);
        for (ends, values) in ends.as_chunks::<8>().0.iter().zip(eights) {
            let wide_ends = _mm512_cvtepu32_epi64(cast(*ends));
            let starts = _mm512_alignr_epi64::<7>(wide_ends, splat(start.into()));
            let lengths = _mm512_sub_epi64(_mm512_sub_epi64(wide_ends, starts), splat(1));
            *values = windows(data, ends).map_or([0; 8], |windows| cast(read(windows, lengths)));
            start = ends[7];
        }
    }

    /// The 16 bytes before each line's end: one vector with the first eight bytes of every window,
    /// and one with the last eight. `None` if the first window would begin before `data`.
    #[target_feature(enable = "avx512bw")]
    #[inline]
    fn windows(data: &[u8], ends: &[u32; 8]) -> Option<[__m512i; 2]> {
        let last = data.len().checked_sub(WINDOW).filter(|_| ends[0] as usize > WINDOW)?;
        let window = |line: usize| {
            let at = (ends[line] as usize).wrapping_sub(WINDOW + 1).min(last);
            // SAFETY: a whole window follows `last`, and the load needs no alignment.
            unsafe { _mm_loadu_si128(data.as_ptr().add(at).cast()) }
        };
        let four = |line: usize| {
            let low = _mm512_castsi256_si512(_mm256_set_m128i(window(line + 1), window(line)));
            _mm512_inserti64x4::<1>(low, _mm256_set_m128i(window(line + 3), window(line + 2)))
        };
        let a = four(0);
        let b = four(4);
        let even = _mm512_setr_epi64(0, 2, 4, 6, 8, 10, 12, 14);
        let odd = _mm512_add_epi64(even, splat(1));
        Some([_mm512_permutex2var_epi64(a, even, b), _mm512_permutex2var_epi64(a, odd, b)])
    }

    /// The integers that the last `lengths` bytes of the windows spell, or else 0.
    #[target_feature(enable = "avx512bw")]
    #[inline]
    fn read([high, low]: [__m512i; 2], lengths: __m512i) -> __m512i {
        // How many bits of each half come before the last `count` bytes. A shift by 64 gives 0.
        let before = |count: __m512i| {
            let high = _mm512_slli_epi64::<3>(_mm512_sub_epi64(splat(WINDOW as i64), count));
            [high, _mm512_max_epi64(_mm512_sub_epi64(high, splat(64)), splat(0))]
        };

        // 1. Find the sign, in the first byte of each line.
        let [skip_high, skip_low] = before(lengths);
        let short = _mm512_cmple_epu64_mask(lengths, splat(8));
        let first =
            _mm512_mask_srlv_epi64(_mm512_srlv_epi64(high, skip_high), short, low, skip_low);
        let negative =
            _mm512_cmpeq_epi64_mask(_mm512_and_si512(first, splat(0xFF)), splat(b'-'.into()));
        let count = _mm512_mask_sub_epi64(lengths, negative, lengths, splat(1));

        // 2. Turn the digits into their values, clear the bytes before them, and join them.
        let digits = |half: __m512i, skip: __m512i| {
            let values = _mm512_xor_si512(half, _mm512_set1_epi8(b'0' as i8));
            _mm512_and_si512(values, _mm512_sllv_epi64(splat(-1), skip))
        };
        let [skip_high, skip_low] = before(count);
        let high = digits(high, skip_high);
        let low = digits(low, skip_low);
        let excess = _mm512_subs_epu8(_mm512_max_epu8(high, low), _mm512_set1_epi8(9));
        let value = _mm512_add_epi64(_mm512_mul_epu32(eight(high), splat(100_000_000)), eight(low));

        // 3. Keep the lines that fit, are all digits, and do not begin with 0.
        let [least_low, least_high]: [__m512i; 2] = cast(LEAST);
        let least =
            _mm512_permutex2var_epi64(least_low, _mm512_sub_epi64(count, splat(1)), least_high);
        let valid = _mm512_cmple_epu64_mask(lengths, splat(WINDOW as i64))
            & _mm512_testn_epi64_mask(excess, excess)
            & _mm512_cmpge_epu64_mask(value, least);
        _mm512_maskz_mov_epi64(valid, _mm512_mask_sub_epi64(value, negative, splat(0), value))
    }

    /// The number that the eight digits of each word spell.
    #[target_feature(enable = "avx512bw")]
    #[inline]
    fn eight(digits: __m512i) -> __m512i {
        let pairs = _mm512_maddubs_epi16(digits, _mm512_set1_epi16(1 << 8 | 10));
        let fours = _mm512_madd_epi16(pairs, _mm512_set1_epi32(1 << 16 | 100));
        _mm512_add_epi64(_mm512_mul_epu32(fours, splat(10_000)), _mm512_srli_epi64::<32>(fours))
    }

    /// `value` in every lane.
    #[target_feature(enable = "avx512f")]
    #[inline]
    fn splat(value: i64) -> __m512i {
        _mm512_set1_epi64(value)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::testing::seeded(512))]

        #[test]
        fn exactly_the_usual_spellings_are_read(
            lines in prop::collection::vec("-?[0-9]{0,18}|[-0-9]{0,6}[/: .]?[0-9]{0,9}", 24),
        ) {
            let (mut data, mut ends) = (vec![b'7'; WINDOW], Vec::new());
            for line in &lines {
                data.extend(line.bytes().chain([b'\n']));
                ends.push(data.len() as u32);
            }
            let mut values = vec![0; lines.len()];
            let able = read_lines(&data, WINDOW as u32, &ends, &mut values);
            for (line, value) in lines.iter().zip(values) {
                let usual = line.parse::<i64>().ok().filter(|value| value.to_string() == *line);
                let expected = usual.filter(|_| able && line.len() <= WINDOW).unwrap_or(0);
                prop_assert_eq!(value, expected, "{:?}", line);
            }
        }
    }
}
