//! Reads lines that hold a plain integer, four at a time with AVX2.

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
    if is_x86_feature_detected!("avx2") {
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

    /// The [`WINDOW`] bytes before the ends of four lines, a line in each lane.
    #[derive(Clone, Copy)]
    struct LineWindows {
        first_halves: __m256i,
        second_halves: __m256i,
    }

    #[target_feature(enable = "avx2")]
    pub fn read_lines(data: &[u8], mut start: u32, ends: &[u32], values: &mut [i64]) {
        let (fours, rest) = values.as_chunks_mut::<4>();
        rest.fill(0);
        for (ends, values) in ends.as_chunks::<4>().0.iter().zip(fours) {
            let starts = _mm_alignr_epi8::<12>(cast(*ends), _mm_set1_epi32(start as i32));
            let spans = _mm256_cvtepu32_epi64(_mm_sub_epi32(cast(*ends), starts));
            let lengths = _mm256_sub_epi64(spans, splat(1));
            *values = match load_windows(data, ends) {
                Some(windows) => cast(read(windows, lengths)),
                None => [0; 4],
            };
            start = ends[3];
        }
    }

    /// `None` if a window would begin before `data` does.
    #[target_feature(enable = "avx2")]
    #[inline]
    fn load_windows(data: &[u8], ends: &[u32; 4]) -> Option<LineWindows> {
        let window = |line: usize| {
            let bytes =
                data.get(..(ends[line] as usize).wrapping_sub(1))?.last_chunk::<WINDOW>()?;
            Some(cast::<_, __m128i>(*bytes))
        };
        let even_lines = _mm256_set_m128i(window(2)?, window(0)?);
        let odd_lines = _mm256_set_m128i(window(3)?, window(1)?);
        Some(LineWindows {
            first_halves: _mm256_unpacklo_epi64(even_lines, odd_lines),
            second_halves: _mm256_unpackhi_epi64(even_lines, odd_lines),
        })
    }

    /// The integers that the last `lengths` bytes of the windows spell, or else 0.
    #[target_feature(enable = "avx2")]
    #[inline]
    fn read(windows: LineWindows, lengths: __m256i) -> __m256i {
        // A comparison gives -1 in each lane where it holds.
        let line_start = _mm256_slli_epi64::<3>(_mm256_sub_epi64(splat(WINDOW as i64), lengths));
        let negative = _mm256_cmpeq_epi64(byte_at(windows, line_start), splat(b'-'.into()));
        let digits_start = _mm256_add_epi64(line_start, _mm256_and_si256(negative, splat(8)));

        let digits = |halves: __m256i, start: __m256i| {
            let values = _mm256_xor_si256(halves, _mm256_set1_epi8(b'0' as i8));
            _mm256_and_si256(values, _mm256_sllv_epi64(splat(-1), start))
        };
        let high = digits(windows.first_halves, digits_start);
        let low = digits(windows.second_halves, _mm256_subs_epu16(digits_start, splat(64)));
        let high_value = _mm256_mul_epu32(eight_digits(high), splat(100_000_000));
        let magnitude = _mm256_add_epi64(high_value, eight_digits(low));
        let value = _mm256_sub_epi64(_mm256_xor_si256(magnitude, negative), negative);

        let above_nine = _mm256_subs_epu8(_mm256_max_epu8(high, low), _mm256_set1_epi8(9));
        let all_digits = _mm256_cmpeq_epi64(above_nine, splat(0));
        // This also fails for a line that has no digits, or that begins before its window.
        let no_leading_zero =
            _mm256_cmpgt_epi64(byte_at(windows, digits_start), splat(b'0'.into()));
        _mm256_and_si256(value, _mm256_and_si256(all_digits, no_leading_zero))
    }

    /// The byte of each window that begins at its `bit`, or 0 if that lies outside the window.
    #[target_feature(enable = "avx2")]
    #[inline]
    fn byte_at(windows: LineWindows, bit: __m256i) -> __m256i {
        // A shift by less than 0 or more than 63 gives 0, so one half at most contributes.
        let from_first = _mm256_srlv_epi64(windows.first_halves, bit);
        let from_second =
            _mm256_srlv_epi64(windows.second_halves, _mm256_sub_epi64(bit, splat(64)));
        _mm256_and_si256(_mm256_or_si256(from_first, from_second), splat(0xFF))
    }

    /// The number that the eight digits of each lane spell.
    #[target_feature(enable = "avx2")]
    #[inline]
    fn eight_digits(digits: __m256i) -> __m256i {
        let pairs = _mm256_maddubs_epi16(digits, _mm256_set1_epi16(1 << 8 | 10));
        let fours = _mm256_madd_epi16(pairs, _mm256_set1_epi32(1 << 16 | 100));
        _mm256_add_epi64(_mm256_mul_epu32(fours, splat(10_000)), _mm256_srli_epi64::<32>(fours))
    }

    /// `value` in every lane.
    #[target_feature(enable = "avx2")]
    #[inline]
    fn splat(value: i64) -> __m256i {
        _mm256_set1_epi64x(value)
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
            let mut data = vec![b'7'; WINDOW];
            let mut ends = Vec::new();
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
