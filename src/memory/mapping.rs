//! The anonymous memory map behind one buffer, placed to suit the processor's caches.

use std::io;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use memmap2::{Advice, MmapMut, MmapOptions};

use crate::sys::address_space;
use crate::sys::storage::PAGE;

const HUGE_PAGE: usize = 2 << 20;

/// Buffers of at least this length get a [colour offset](next_colour_offset).
const MIN_COLOURED_LENGTH: usize = 512 << 10;

/// Aligning a buffer to a huge page takes up to twice its address space. That is free unless
/// `ulimit` counts address space.
static ALIGN_TO_HUGE_PAGES: LazyLock<bool> =
    LazyLock::new(|| address_space::tightest_limit().is_none());

/// Page-aligned memory, which returns to the system when dropped.
pub struct PageMapping {
    map: MmapMut,
    /// Where the usable bytes begin in `map`.
    start: usize,
    length: usize,
}

impl PageMapping {
    /// Maps `length` usable bytes.
    pub fn new(length: usize) -> io::Result<Self> {
        let is_huge = length >= HUGE_PAGE;
        let padding = if is_huge && *ALIGN_TO_HUGE_PAGES { HUGE_PAGE } else { 0 };
        let colour_offset = if length >= MIN_COLOURED_LENGTH { next_colour_offset() } else { 0 };
        let mapped_length = length + padding + colour_offset;
        let map = MmapOptions::new().len(mapped_length).no_reserve_swap().map_anon()?;
        let aligned_start = map.as_ptr().align_offset(padding.max(1));
        if is_huge {
            // Without huge pages everything works the same, only slower.
            let _ = map.advise_range(Advice::HugePage, aligned_start, length);
        }
        Ok(Self { map, start: aligned_start + colour_offset, length })
    }

    /// The number of usable bytes.
    pub fn length(&self) -> usize {
        self.length
    }

    /// The usable bytes.
    pub fn bytes(&self) -> &[u8] {
        &self.map[self.start..][..self.length]
    }

    /// The usable bytes.
    pub fn bytes_mut(&mut self) -> &mut [u8] {
        &mut self.map[self.start..][..self.length]
    }
}

/// A few pages by which to shift a buffer (cache colouring).
///
/// A merge reads all its runs at about the same offset. If every run began on a huge page, those
/// reads would compete for the same few sets of the processor's cache.
fn next_colour_offset() -> usize {
    const COLOURS: usize = 32;
    const GOLDEN_RATIO: u32 = 0x9E37_79B1;
    static BUFFERS_MAPPED: AtomicU32 = AtomicU32::new(0);
    // Each segment maps its buffers in the same order, so a plain count would give all runs the
    // same few colours. A multiplicative hash scatters the count.
    let hash = BUFFERS_MAPPED.fetch_add(1, Relaxed).wrapping_mul(GOLDEN_RATIO) >> 16;
    hash as usize % COLOURS * PAGE
}
