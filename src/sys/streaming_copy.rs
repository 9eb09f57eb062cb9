//! Copies many strings into one large buffer, from front to back and past the cache.
//!
//! An ordinary store first reads its cache line from memory, and then evicts a line that is still
//! needed. So the strings collect in a small *stage*, which is written out by non-temporal stores
//! that do neither. A short string is copied at a fixed width, with no branch on its length, and
//! the next string overwrites the excess. A long string needs no stage, and is copied just once.

use std::marker::PhantomData;

use super::machine::with_avx2_if_present;
use super::scan::prefetch;

/// The stage is flushed once it holds this much.
const STAGE_BYTES: usize = 4096;

/// From this length on, most of a string goes past the stage.
const LEAST_UNSTAGED: usize = 512;

/// The greatest fixed width.
const MAX_WIDTH: usize = 128;

const CACHE_LINE: usize = 64;

/// How many strings ahead the bytes are prefetched. A processor drops prefetches that it
/// has no room for, so further would not help.
const PREFETCH_DISTANCE: usize = 16;

/// A string, from whose start at least [`MAX_WIDTH`] bytes can be read.
#[derive(Clone, Copy)]
pub struct PaddedBytes<'a> {
    start: *const u8,
    length: usize,
    data: PhantomData<&'a [u8]>,
}

impl<'a> PaddedBytes<'a> {
    /// The empty string.
    pub const EMPTY: Self = Self { start: [0; MAX_WIDTH].as_ptr(), length: 0, data: PhantomData };

    /// The bytes `start..end` of `data`, which has slack behind them.
    #[inline(always)]
    pub fn new(data: &'a [u8], start: u32, end: u32) -> Self {
        let length = end.wrapping_sub(start);
        assert!(u64::from(start) + u64::from(length) + MAX_WIDTH as u64 <= data.len() as u64);
        let start = data.as_ptr().wrapping_add(start as usize);
        Self { start, length: length as usize, data: PhantomData }
    }

    /// The string's bytes, and the slack behind them.
    #[inline(always)]
    fn padded(self) -> &'a [u8] {
        // SAFETY: `new` has checked that so many bytes lie in a slice that lives for `'a`.
        unsafe { std::slice::from_raw_parts(self.start, self.length + MAX_WIDTH) }
    }

    /// The first `N` bytes of [`Self::padded`].
    #[inline(always)]
    fn window<const N: usize>(self) -> &'a [u8; N] {
        const { assert!(N <= MAX_WIDTH) };
        // SAFETY: as in `padded`, since `N` is no more than the slack.
        unsafe { &*self.start.cast() }
    }
}

#[repr(align(64))]
struct StagingBuffer([u8; STAGE_BYTES + MAX_WIDTH]);

/// Appends to a buffer. The staged bytes are lost unless the writer is
/// [finished](Self::finish).
pub struct StreamingWriter<'a> {
    stage: StagingBuffer,
    filled: usize,
    out: &'a mut [u8],
    written: usize,
}

impl<'a> StreamingWriter<'a> {
    /// Begins at the front of `out`, which is best aligned to a cache line.
    pub fn new(out: &'a mut [u8]) -> Self {
        Self { stage: StagingBuffer([0; STAGE_BYTES + MAX_WIDTH]), filled: 0, out, written: 0 }
    }

    /// Appends `strings`, whose length is `typical` on average. `COLD` strings are prefetched.
    pub fn extend<const COLD: bool>(&mut self, strings: &[PaddedBytes], typical: usize) {
        // The width is the least that most strings fit in.
        match typical {
            0..=14 => self.extend_at::<COLD, 16>(strings),
            15..=25 => self.extend_at::<COLD, 32>(strings),
            26..=45 => self.extend_at::<COLD, 64>(strings),
            46..=75 => self.extend_at::<COLD, 96>(strings),
            _ => self.extend_at::<COLD, MAX_WIDTH>(strings),
        }
    }

    #[inline(never)]
    fn extend_at<const COLD: bool, const WIDTH: usize>(&mut self, strings: &[PaddedBytes]) {
        with_avx2_if_present(
            #[inline(always)]
            move || {
                // Copies of what the closure captured can live in registers.
                let writer = self;
                let strings = strings;
                let mut filled = writer.filled;
                for (at, string) in strings.iter().enumerate() {
                    // The loop for short strings is so brief that their misses overlap unaided.
                    let prefetching = COLD && WIDTH > 32;
                    if prefetching && let Some(ahead) = strings.get(at + PREFETCH_DISTANCE) {
                        let last_byte = ahead.length.wrapping_sub(1);
                        for line in 0..=WIDTH.div_ceil(CACHE_LINE) {
                            prefetch(ahead.padded(), last_byte.min(CACHE_LINE * line));
                        }
                    }
                    filled = writer.put::<WIDTH>(filled, *string);
                }
                writer.filled = filled;
            },
        );
    }

    /// Adds `string` to the `filled` bytes of the stage, and returns how many the stage then holds.
    #[inline(always)]
    fn put<const WIDTH: usize>(&mut self, filled: usize, string: PaddedBytes) -> usize {
        if string.length > WIDTH {
            self.filled = filled;
            self.append(&string.padded()[..string.length]);
            return self.filled;
        }
        // The remainder changes nothing, but lets the compiler drop the bounds check.
        let to = &mut self.stage.0[filled % STAGE_BYTES..][..WIDTH];
        let from = string.window::<WIDTH>();
        if WIDTH <= CACHE_LINE {
            to.copy_from_slice(from);
        } else {
            // Two halves that overlap read no cache line beyond the string's end.
            let half = WIDTH / 2;
            let second = string.length.max(half) - half;
            to[..half].copy_from_slice(&from[..half]);
            to[second..second + half].copy_from_slice(&from[second..second + half]);
        }
        if filled + string.length < STAGE_BYTES {
            return filled + string.length;
        }
        self.flush_stage();
        filled + string.length - STAGE_BYTES
    }

    /// Appends `bytes`.
    #[inline(never)]
    pub fn append(&mut self, mut bytes: &[u8]) {
        if bytes.len() >= LEAST_UNSTAGED || self.filled + bytes.len() >= STAGE_BYTES {
            // The stage is topped up to a whole cache line and written out. The whole lines that
            // follow then need no stage, and are copied just once.
            let staged = self.filled.next_multiple_of(CACHE_LINE);
            let (head, rest) = bytes.split_at(staged - self.filled);
            let (lines, tail) = rest.split_at(rest.len() / CACHE_LINE * CACHE_LINE);
            self.stage.0[self.filled..staged].copy_from_slice(head);
            for part in [&self.stage.0[..staged], lines] {
                stream(&mut self.out[self.written..][..part.len()], part);
                self.written += part.len();
            }
            self.filled = 0;
            bytes = tail;
        }
        self.stage.0[self.filled..][..bytes.len()].copy_from_slice(bytes);
        self.filled += bytes.len();
    }

    /// Writes out a full stage, and moves what lies beyond it to the front.
    #[cold]
    #[inline(never)]
    fn flush_stage(&mut self) {
        stream(&mut self.out[self.written..][..STAGE_BYTES], &self.stage.0[..STAGE_BYTES]);
        self.stage.0.copy_within(STAGE_BYTES.., 0);
        self.written += STAGE_BYTES;
    }

    /// Writes what is left, and returns the count of all bytes.
    pub fn finish(self) -> usize {
        self.out[self.written..][..self.filled].copy_from_slice(&self.stage.0[..self.filled]);
        self.written + self.filled
    }
}

impl Drop for StreamingWriter<'_> {
    fn drop(&mut self) {
        // Without a fence, another thread might not see the non-temporal stores.
        #[cfg(target_arch = "x86_64")]
        // SAFETY: SSE is part of x86-64.
        unsafe {
            std::arch::x86_64::_mm_sfence();
        }
    }
}

/// Copies whole cache lines, past the cache where that is possible.
#[inline(always)]
fn stream(to: &mut [u8], from: &[u8]) {
    #[cfg(target_arch = "x86_64")]
    if to.as_ptr().addr().is_multiple_of(CACHE_LINE) {
        use std::arch::x86_64::_mm_stream_si128;
        for (to, from) in to.as_chunks_mut::<16>().0.iter_mut().zip(from.as_chunks::<16>().0) {
            // SAFETY: `to` is aligned. The writer borrows `to` until its drop, which fences.
            unsafe { _mm_stream_si128(to.as_mut_ptr().cast(), bytemuck::cast(*from)) };
        }
        return;
    }
    to.copy_from_slice(from);
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::SeededRng;

    #[test]
    fn strings_of_any_length_arrive_at_any_width_and_alignment() {
        let mut rng = SeededRng(0);
        let data: Vec<u8> = (0..30_000).map(|_| rng.below(256) as u8).collect();
        for (skip, typical) in (0..=CACHE_LINE).zip([1, 20, 40, 70, 100].into_iter().cycle()) {
            let ranges = (0..500).map(|_| {
                let start = rng.below(9000);
                let most = if rng.below(40) == 0 { 3 * STAGE_BYTES } else { 2 * typical };
                start..start + rng.below(most + 1)
            });
            let ranges = Vec::from_iter(ranges);
            let strings =
                ranges.iter().map(|at| PaddedBytes::new(&data, at.start as u32, at.end as u32));
            let expected = ranges.iter().flat_map(|at| &data[at.clone()]).copied();
            let strings = Vec::from_iter(strings);
            let expected = Vec::from_iter(expected);
            let mut out = vec![0; skip + expected.len()];
            let mut writer = StreamingWriter::new(&mut out[skip..]);
            writer.extend::<true>(&strings[..200], typical);
            writer.extend::<false>(&strings[200..], typical);
            assert_eq!(writer.finish(), expected.len());
            assert!(out[skip..] == expected, "after {skip} bytes, typically {typical}");
        }
    }
}
