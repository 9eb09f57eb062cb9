//! A run: sorted records with their index, in memory, on disk or both.
//!
//! A run is born in memory and stays there until the budget evicts it. A sort of one pass and one
//! of two differ in nothing but how many of their runs are still resident when they are merged.

use std::sync::{Arc, OnceLock};

use super::batch::Batch;
use super::index::Index;
use crate::error::{Error, Result};
use crate::memory::{Cached, Evict, Pool};
use crate::record::Codec;
use crate::stripe::{Blob, Contents, Part, Placement, checksum};

/// A file that stays where it lies.
pub trait Source: Send + Sync {
    /// Fills `buffer` from `offset`.
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> Result<()>;
    /// The error for bytes that are no longer what they were.
    fn changed(&self) -> Error;
}

/// Where the blocks of a run are read from once it has left memory.
pub enum Home {
    /// The stripes.
    Stripes(Arc<Blob>),
    /// The file that it came from, which was in order there.
    Source {
        /// The file.
        source: Arc<dyn Source>,
        /// Where the run begins in it.
        offset: u64,
        /// Of each block.
        checksums: Vec<u32>,
    },
}

/// Sorted records.
pub struct Run {
    /// Its blocks and their fences.
    pub index: Index,
    home: OnceLock<Home>,
    resident: Cached<Batch>,
    /// Where it goes if it is evicted before it has a home.
    spill: Option<(Arc<Placement>, Arc<Pool>)>,
}

impl Run {
    /// A run with a home, and `resident` until it is evicted.
    pub fn housed(index: Index, home: Home, resident: Option<(Batch, &Pool)>) -> Arc<Self> {
        let (batch, pool) = resident.unzip();
        let resident = Cached::new(batch.map(Arc::new));
        let run = Arc::new(Self { index, home: home.into(), resident, spill: None });
        if let Some(pool) = pool {
            pool.cache(Arc::downgrade(&run) as _, false);
        }
        run
    }

    /// A run that is written only if it is evicted.
    pub fn unwritten(
        index: Index,
        batch: Batch,
        placement: Arc<Placement>,
        pool: &Arc<Pool>,
    ) -> Arc<Self> {
        let (resident, spill) = (Cached::new(Some(batch.into())), Some((placement, pool.clone())));
        let run = Arc::new(Self { index, home: OnceLock::new(), resident, spill });
        pool.cache(Arc::downgrade(&run) as _, true);
        run
    }

    /// All its records, if they are in memory. Hold them only briefly.
    pub fn resident(&self) -> Option<Arc<Batch>> {
        self.resident.get()
    }

    /// Its home. A run that is not resident has one.
    pub fn home(&self) -> Option<&Home> {
        self.home.get()
    }

    /// Its blocks on the stripes, if that is its home.
    pub fn blob(&self) -> Option<&Arc<Blob>> {
        match self.home()? {
            Home::Stripes(blob) => Some(blob),
            Home::Source { .. } => None,
        }
    }

    /// Reads a block from the file that is its home.
    pub fn read_source(&self, block: usize, pool: &Arc<Pool>) -> Result<Contents> {
        let Some(Home::Source { source, offset, checksums }) = self.home() else {
            return Err(Error::Internal("a run has no home".into()));
        };
        let range = 0..self.index.tally(block..block + 1).bytes;
        let mut buffer = pool.buffer(range.end);
        let bytes = &mut buffer[range.clone()];
        source.read_at(bytes, offset + self.index.tally(0..block).bytes as u64)?;
        if checksum(bytes) != checksums[block] {
            return Err(source.changed());
        }
        Ok(Contents { buffer, range })
    }

    /// Frames and keys the contents of a block.
    pub fn decode(
        &self,
        block: usize,
        contents: Contents,
        codec: &dyn Codec,
        pool: &Arc<Pool>,
    ) -> Result<Batch> {
        let (Contents { buffer, range }, expected) = (contents, self.index.tally(block..block + 1));
        let (batch, _) =
            Batch::parse(codec, pool, buffer.into(), range, expected, |_| false, |_| ());
        let found = batch.tally(0..batch.count);
        match (found.records, found.bytes) == (expected.records, expected.bytes) {
            true => Ok(batch),
            false => Err(Error::Damaged("a block does not match the index of its run".into())),
        }
    }
}

impl Evict for Run {
    fn evict(&self) {
        if let (None, Some((placement, pool)), Some(batch)) =
            (self.home(), &self.spill, self.resident())
        {
            match placement.write_now(blocks_of(&batch, &self.index), pool) {
                Ok(blob) => drop(self.home.set(Home::Stripes(blob.into()))),
                // The only copy stays. The sort meets the same error at its next write.
                Err(error) => return log::warn!("a run stays in memory: {error}"),
            }
        }
        self.resident.evict();
    }
}

/// The bytes of a sorted batch, cut as `index` says.
pub fn blocks_of(batch: &Batch, index: &Index) -> Part {
    let base = batch.records().span().start;
    let bounds = (0..=index.blocks()).map(|block| base + index.tally(0..block).bytes);
    Part { buffer: batch.records.bytes.clone(), bounds: bounds.collect() }
}
