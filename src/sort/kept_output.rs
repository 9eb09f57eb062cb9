//! The output of a counting merge, kept in memory that nothing else needs.
//!
//! A view that groups or limits its records is merged once to learn its size. Its reader would then
//! make the same merge again. So the first merge keeps what it has made, as far as memory is idle.

use std::ops::Range;
use std::sync::Arc;

use crate::memory::{BUFFER_SLACK, BufferPool, CachedValue, PooledBuffer};

/// The output is kept, and evicted, in chunks of this length. With its slack, one is a huge page.
const CHUNK_BYTES: usize = (2 << 20) - BUFFER_SLACK;

/// The first bytes of an output, less the chunks that were evicted.
#[derive(Clone, Default)]
pub struct KeptOutput {
    chunks: Vec<Arc<CachedValue<PooledBuffer>>>,
    /// The bytes of all chunks. Only the last may be short.
    length: u64,
}

/// Some bytes of a chunk, which this keeps in memory.
pub struct KeptBytes {
    chunk: Arc<PooledBuffer>,
    range: Range<usize>,
}

impl KeptBytes {
    /// The bytes.
    pub fn bytes(&self) -> &[u8] {
        &self.chunk[self.range.clone()]
    }
}

impl KeptOutput {
    /// The bytes `wanted` in parts, if all of them are in memory.
    pub fn get(&self, wanted: Range<u64>) -> Option<Vec<KeptBytes>> {
        if wanted.end > self.length {
            return None;
        }
        let mut parts = Vec::new();
        let mut position = wanted.start as usize;
        while position < wanted.end as usize {
            let start = position % CHUNK_BYTES;
            let length = (wanted.end as usize - position).min(CHUNK_BYTES - start);
            let chunk = self.chunks[position / CHUNK_BYTES].get()?;
            parts.push(KeptBytes { chunk, range: start..start + length });
            position += length;
        }
        Some(parts)
    }
}

/// Takes an output from front to back, and keeps it until memory is no longer idle.
pub struct OutputKeeper {
    pool: Arc<BufferPool>,
    kept: KeptOutput,
    /// The chunk that is being filled. `None` once memory has run short.
    open: Option<PooledBuffer>,
    filled: usize,
}

impl OutputKeeper {
    /// A keeper for the output of a merge of so many bytes. A short merge is as quickly made again.
    pub fn new(pool: &Arc<BufferPool>, merged_bytes: u64) -> Self {
        let is_worth_keeping = merged_bytes >= CHUNK_BYTES as u64;
        let open = is_worth_keeping.then(|| pool.idle_buffer(CHUNK_BYTES)).flatten();
        Self { pool: pool.clone(), kept: KeptOutput::default(), open, filled: 0 }
    }

    /// Takes the next `bytes` of the output.
    pub fn append(&mut self, mut bytes: &[u8]) {
        while let Some(chunk) = self.open.as_mut().filter(|_| !bytes.is_empty()) {
            let (now, later) = bytes.split_at(bytes.len().min(CHUNK_BYTES - self.filled));
            chunk[self.filled..][..now.len()].copy_from_slice(now);
            self.filled += now.len();
            bytes = later;
            if self.filled == CHUNK_BYTES {
                self.close_chunk();
                self.open = self.pool.idle_buffer(CHUNK_BYTES);
            }
        }
    }

    /// Ends the output.
    pub fn finish(mut self) -> KeptOutput {
        self.close_chunk();
        self.kept
    }

    fn close_chunk(&mut self) {
        let Some(buffer) = self.open.take().filter(|_| self.filled > 0) else { return };
        let chunk = Arc::new(CachedValue::new(Some(Arc::new(buffer))));
        self.pool.cache(Arc::downgrade(&chunk) as _, false);
        self.kept.chunks.push(chunk);
        self.kept.length += std::mem::take(&mut self.filled) as u64;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::memory::MemoryBudget;

    fn keep(output: &[u8], pool: &Arc<BufferPool>) -> KeptOutput {
        let mut keeper = OutputKeeper::new(pool, output.len() as u64);
        output.chunks(700_001).for_each(|piece| keeper.append(piece));
        keeper.finish()
    }

    fn read(kept: &KeptOutput, range: Range<usize>) -> Option<Vec<u8>> {
        let parts = kept.get(range.start as u64..range.end as u64)?;
        Some(parts.iter().flat_map(KeptBytes::bytes).copied().collect())
    }

    #[test]
    fn any_range_reads_back_until_its_memory_is_needed() {
        let pool = MemoryBudget::unchecked(32 << 20).pool;
        let output = Vec::from_iter((0..1_500_000u32).flat_map(u32::to_le_bytes));
        let kept = keep(&output, &pool);
        for range in [0..output.len(), 5..CHUNK_BYTES, CHUNK_BYTES - 1..2 * CHUNK_BYTES + 1] {
            assert!(read(&kept, range.clone()).unwrap() == output[range]);
        }
        assert!(read(&kept, 0..output.len() + 1).is_none());

        let _needed = pool.buffer(26 << 20);
        assert!(read(&kept, 0..1).is_none());
    }

    #[test]
    fn an_output_that_does_not_fit_keeps_its_start_and_evicts_nothing() {
        let pool = MemoryBudget::unchecked(16 << 20).pool;
        let output = Vec::from_iter((0..5_000_000u32).flat_map(u32::to_le_bytes));
        let kept = keep(&output, &pool);
        assert_eq!(pool.evictions(), 0);
        assert!(read(&kept, 0..2 * CHUNK_BYTES).unwrap() == output[..2 * CHUNK_BYTES]);
        assert!(read(&kept, output.len() - 1..output.len()).is_none());
    }
}
