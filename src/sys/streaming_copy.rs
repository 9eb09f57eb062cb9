//! Copies many strings into one large buffer, from front to back and past the cache.
//!
//! An ordinary store first reads its line from memory, and then pushes out one that is still
//! needed. So the strings collect in a small stage, which leaves in whole lines that do neither. A
//! short string is copied at a fixed width, with no branch on its length.

use std::marker::PhantomData;

use super::machine::with_avx2_if_present;
use super::scan::prefetch;

/// The stage is emptied once it holds this much.
const STAGE: usize = 4096;

/// The greatest fixed width.
const WIDEST: usize = 128;

const LINE: usize = 64;

/// How many strings ahead the bytes are prefetched. A processor drops what it has no room for.
const AHEAD: usize = 16;

/// A string, from whose start at least [`WIDEST`] bytes can be read.
#[derive(Clone, Copy)]
pub struct PaddedBytes<'a> {
    start: *const u8,
    length: usize,
    data: PhantomData<&'a [u8]>,
}

impl<'a> PaddedBytes<'a> {
    /// An empty one.
    pub const EMPTY: Self = Self { start: [0; WIDEST].as_ptr(), length: 0, data: PhantomData };

    /// The bytes `start..end` of `data`, which has slack behind them.
    #[inline(always)]
    pub fn new(data: &'a [u8], start: u32, end: u32) -> Self {
        let length = end.wrapping_sub(start);
        assert!(u64::from(start) + u64::from(length) + WIDEST as u64 <= data.len() as u64);
        let start = data.as_ptr().wrapping_add(start as usize);
        Self { start, length: length as usize, data: PhantomData }
    }

    /// Its bytes, and the slack.
    #[inline(always)]
    fn padded(self) -> &'a [u8] {
        // SAFETY: `new` has checked that so many bytes lie in a slice that lives for `'a`.
        unsafe { std::slice::from_raw_parts(self.start, self.length + WIDEST) }
    }

    #[inline(always)]
    fn window<const N: usize>(self) -> &'a [u8; N] {
        const { assert!(N <= WIDEST) };
        // SAFETY: likewise.
        unsafe { &*self.start.cast() }
    }
}

#[repr(align(64))]
struct StagingBuffer([u8; STAGE + WIDEST]);

/// Appends to a buffer. What it holds is lost unless it is [finished](Self::finish).
pub struct StreamingWriter<'a> {
    stage: StagingBuffer,
    filled: usize,
    out: &'a mut [u8],
    written: usize,
}

impl<'a> StreamingWriter<'a> {
    /// Begins at the front of `out`, which is best aligned to a line.
    pub fn new(out: &'a mut [u8]) -> Self {
        Self { stage: StagingBuffer([0; STAGE + WIDEST]), filled: 0, out, written: 0 }
    }

    /// Appends `strings`, whose length is `typical` on average. It prefetches them if `COLD`.
    pub fn extend<const COLD: bool>(&mut self, strings: &[PaddedBytes], typical: usize) {
        match typical {
            0..=14 => self.extend_at::<COLD, 16>(strings),
            15..=25 => self.extend_at::<COLD, 32>(strings),
            26..=45 => self.extend_at::<COLD, 64>(strings),
            46..=75 => self.extend_at::<COLD, 96>(strings),
            _ => self.extend_at::<COLD, WIDEST>(strings),
        }
    }

    #[inline(never)]
    fn extend_at<const COLD: bool, const WIDTH: usize>(&mut self, strings: &[PaddedBytes]) {
        with_avx2_if_present(
            #[inline(always)]
            move || {
                let (this, strings) = (self, strings);
                let mut filled = this.filled;
                for (at, string) in strings.iter().enumerate() {
                    if let Some(ahead) = strings.get(at + AHEAD).filter(|_| COLD && WIDTH > 32) {
                        for line in 0..=WIDTH.div_ceil(LINE) {
                            prefetch(ahead.padded(), ahead.length.wrapping_sub(1).min(LINE * line));
                        }
                    }
                    filled = this.put::<WIDTH>(filled, *string);
                }
                this.filled = filled;
            },
        );
    }

    /// Adds `string` to the `filled` bytes of the stage, and returns how many it then holds.
    #[inline(always)]
    fn put<const WIDTH: usize>(&mut self, filled: usize, string: PaddedBytes) -> usize {
        if string.length > WIDTH {
            self.filled = filled;
            self.append(&string.padded()[..string.length]);
            return self.filled;
        }
        let (to, from) = (&mut self.stage.0[filled % STAGE..][..WIDTH], string.window::<WIDTH>());
        if WIDTH <= LINE {
            to.copy_from_slice(from);
        } else {
            // Two halves that overlap read no cache line beyond the end.
            let (half, second) = (WIDTH / 2, string.length.max(WIDTH / 2) - WIDTH / 2);
            to[..half].copy_from_slice(&from[..half]);
            to[second..second + half].copy_from_slice(&from[second..second + half]);
        }
        if filled + string.length < STAGE {
            return filled + string.length;
        }
        self.empty();
        filled + string.length - STAGE
    }

    /// Appends `bytes`.
    #[inline(never)]
    pub fn append(&mut self, mut bytes: &[u8]) {
        while let Some(now) = bytes.split_off(..STAGE - self.filled) {
            self.stage.0[self.filled..STAGE].copy_from_slice(now);
            self.empty();
            self.filled = 0;
        }
        self.stage.0[self.filled..][..bytes.len()].copy_from_slice(bytes);
        self.filled += bytes.len();
    }

    /// Writes out a full stage, and moves what lies beyond it to the front.
    #[cold]
    #[inline(never)]
    fn empty(&mut self) {
        stream(&mut self.out[self.written..][..STAGE], &self.stage.0[..STAGE]);
        self.stage.0.copy_within(STAGE.., 0);
        self.written += STAGE;
    }

    /// Writes what is left, and returns the count of all bytes.
    pub fn finish(self) -> usize {
        self.out[self.written..][..self.filled].copy_from_slice(&self.stage.0[..self.filled]);
        self.written + self.filled
    }
}

impl Drop for StreamingWriter<'_> {
    fn drop(&mut self) {
        #[cfg(target_arch = "x86_64")]
        // SAFETY: SSE is part of x86-64.
        unsafe {
            std::arch::x86_64::_mm_sfence();
        }
    }
}

/// Copies whole lines, past the cache where that is possible.
#[inline(always)]
fn stream(to: &mut [u8], from: &[u8]) {
    #[cfg(target_arch = "x86_64")]
    if to.as_ptr().addr().is_multiple_of(LINE) {
        use std::arch::x86_64::_mm_stream_si128;
        for (to, from) in to.as_chunks_mut::<16>().0.iter_mut().zip(from.as_chunks::<16>().0) {
            // SAFETY: `to` is aligned. The outflow borrows it until its drop, which fences.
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
        let mut dice = SeededRng(0);
        let data: Vec<u8> = (0..30_000).map(|_| dice.below(256) as u8).collect();
        for (skip, typical) in (0..=LINE).zip([1, 20, 40, 70, 100].into_iter().cycle()) {
            let ranges = (0..500).map(|_| {
                let (start, most) =
                    (dice.below(9000), [2 * typical, 3 * STAGE][dice.below(40) / 39]);
                start..start + dice.below(most + 1)
            });
            let ranges = Vec::from_iter(ranges);
            let strings =
                ranges.iter().map(|at| PaddedBytes::new(&data, at.start as u32, at.end as u32));
            let expected = ranges.iter().flat_map(|at| &data[at.clone()]).copied();
            let (strings, expected) = (Vec::from_iter(strings), Vec::from_iter(expected));
            let mut out = vec![0; skip + expected.len()];
            let mut outflow = StreamingWriter::new(&mut out[skip..]);
            outflow.extend::<true>(&strings[..200], typical);
            outflow.extend::<false>(&strings[200..], typical);
            assert_eq!(outflow.finish(), expected.len());
            assert!(out[skip..] == expected, "after {skip} bytes, typically {typical}");
        }
    }
}
