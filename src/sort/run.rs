//! A run: sorted records with their index, in memory, on disk or both.
//!
//! A run is born in memory and stays there until the budget evicts it. A sort of one pass and one
//! of two differ in nothing but how many of their runs are still resident when they are merged.

use std::sync::{Arc, OnceLock};

use super::batch::RecordBatch;
use super::index::RunIndex;
use crate::error::{Result, SortfsError};
use crate::memory::{BufferPool, CachedValue, Evictable};
use crate::record::RecordCodec;
use crate::stripe::{Blob, BlobSource, BufferSlice, StripeSet, checksum};

/// A file that stays where it lies.
pub trait RunSource: Send + Sync {
    /// Fills `buffer` from `offset`.
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> Result<()>;
    /// The error for bytes that are no longer what they were.
    fn changed(&self) -> SortfsError;
}

/// Where the blocks of a run are read from once it has left memory.
pub enum RunLocation {
    /// The stripes.
    Stripes(Arc<Blob>),
    /// The file that it came from, which was in order there.
    Source {
        /// The file.
        source: Arc<dyn RunSource>,
        /// Where the run begins in it.
        offset: u64,
        /// Of each block.
        checksums: Vec<u32>,
    },
}

/// Sorted records.
pub struct SortedRun {
    /// Its blocks and their fences.
    pub index: RunIndex,
    location: OnceLock<RunLocation>,
    resident: CachedValue<RecordBatch>,
    /// Where it goes if it is evicted before it has a home.
    spill: Option<(Arc<StripeSet>, Arc<BufferPool>)>,
}

impl SortedRun {
    /// A run with a home, and `resident` until it is evicted.
    pub fn stored(
        index: RunIndex,
        home: RunLocation,
        resident: Option<(RecordBatch, &BufferPool)>,
    ) -> Arc<Self> {
        let (batch, pool) = resident.unzip();
        let resident = CachedValue::new(batch.map(Arc::new));
        let run = Arc::new(Self { index, location: home.into(), resident, spill: None });
        if let Some(pool) = pool {
            pool.cache(Arc::downgrade(&run) as _, false);
        }
        run
    }

    /// A run that is written only if it is evicted.
    pub fn unwritten(
        index: RunIndex,
        batch: RecordBatch,
        placement: Arc<StripeSet>,
        pool: &Arc<BufferPool>,
    ) -> Arc<Self> {
        let (resident, spill) =
            (CachedValue::new(Some(batch.into())), Some((placement, pool.clone())));
        let run = Arc::new(Self { index, location: OnceLock::new(), resident, spill });
        pool.cache(Arc::downgrade(&run) as _, true);
        run
    }

    /// All its records, if they are in memory. Hold them only briefly.
    pub fn resident(&self) -> Option<Arc<RecordBatch>> {
        self.resident.get()
    }

    /// Its home. A run that is not resident has one.
    pub fn location(&self) -> Option<&RunLocation> {
        self.location.get()
    }

    /// Its blocks on the stripes, if that is its home.
    pub fn blob(&self) -> Option<&Arc<Blob>> {
        match self.location()? {
            RunLocation::Stripes(blob) => Some(blob),
            RunLocation::Source { .. } => None,
        }
    }

    /// Reads a block from the file that is its home.
    pub fn read_source(&self, block: usize, pool: &Arc<BufferPool>) -> Result<BufferSlice> {
        let Some(RunLocation::Source { source, offset, checksums }) = self.location() else {
            return Err(SortfsError::Internal("a run has no home".into()));
        };
        let range = 0..self.index.size_of(block..block + 1).bytes;
        let mut buffer = pool.buffer(range.end);
        let bytes = &mut buffer[range.clone()];
        source.read_at(bytes, offset + self.index.size_of(0..block).bytes as u64)?;
        if checksum(bytes) != checksums[block] {
            return Err(source.changed());
        }
        Ok(BufferSlice { buffer, range })
    }

    /// Frames and keys the contents of a block.
    pub fn decode(
        &self,
        block: usize,
        contents: BufferSlice,
        codec: &dyn RecordCodec,
        pool: &Arc<BufferPool>,
    ) -> Result<RecordBatch> {
        let (BufferSlice { buffer, range }, expected) =
            (contents, self.index.size_of(block..block + 1));
        let (batch, _) =
            RecordBatch::parse(codec, pool, buffer.into(), range, expected, |_| false, |_| ());
        let found = batch.size_of(0..batch.count);
        match (found.records, found.bytes) == (expected.records, expected.bytes) {
            true => Ok(batch),
            false => {
                Err(SortfsError::Damaged("a block does not match the index of its run".into()))
            }
        }
    }
}

impl Evictable for SortedRun {
    fn evict(&self) {
        if let (None, Some((placement, pool)), Some(batch)) =
            (self.location(), &self.spill, self.resident())
        {
            match placement.write_and_wait(blocks_of(&batch, &self.index), pool) {
                Ok(blob) => drop(self.location.set(RunLocation::Stripes(blob.into()))),
                // The only copy stays. The sort meets the same error at its next write.
                Err(error) => return log::warn!("a run stays in memory: {error}"),
            }
        }
        self.resident.evict();
    }
}

/// The bytes of a sorted batch, cut as `index` says.
pub fn blocks_of(batch: &RecordBatch, index: &RunIndex) -> BlobSource {
    let base = batch.records().span().start;
    let bounds = (0..=index.blocks()).map(|block| base + index.size_of(0..block).bytes);
    BlobSource { buffer: batch.records.bytes.clone(), bounds: bounds.collect() }
}
