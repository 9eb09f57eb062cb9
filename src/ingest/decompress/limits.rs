//! The memory and the threads that the decompression of one input may use.

use crate::sort::SortEngine;

/// The window that every budget allows. The default levels of xz and zstd need no more.
const MIN_WINDOW_BYTES: usize = 8 << 20;

/// What one [`Decompressor`](super::Decompressor) may use.
#[derive(Clone, Copy, Debug)]
pub struct DecoderLimits {
    /// For one member's window, or for all the parts that are decoded at once.
    pub memory: usize,
    pub threads: usize,
}

impl DecoderLimits {
    /// An eighth of the budget, which leases leave free, and all the engine's threads.
    pub fn of(engine: &SortEngine) -> Self {
        Self { memory: engine.budget.bytes() / 8, threads: engine.threads }
    }

    /// The same memory, for a decoder that runs beside many others.
    pub fn on_one_thread(self) -> Self {
        Self { threads: 1, ..self }
    }

    /// The largest window, which is how far back compressed data may refer.
    pub fn window_bytes(self) -> usize {
        self.memory.max(MIN_WINDOW_BYTES)
    }

    /// The most that one independent part may take, so that two fit. With one thread it is 0.
    pub fn part_memory(self) -> usize {
        if self.threads > 1 { self.memory / 2 } else { 0 }
    }
}
