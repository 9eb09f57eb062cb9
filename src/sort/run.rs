//! A run: sorted records with their index, in memory, on disk or both.
//!
//! A run of one segment is born in memory and stays there until the budget evicts it. A sort of one
//! pass and one of two differ only in how many of their runs are still resident when they merge.

use std::ops::Range;
use std::sync::{Arc, OnceLock};

use super::batch::RecordBatch;
use super::counted::{CountedCodec, without_counts};
use super::index::RunIndex;
use super::job::SortJob;
use crate::error::{Result, SortfsError};
use crate::memory::{BufferPool, CachedValue, Evictable, HeapCharge};
use crate::record::RecordCodec;
use crate::stripe::{Blob, BlobSource, BufferSlice, StripeSet, checksum};

/// A file outside sortfs that runs can be read from, where it is in order already.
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
    /// The file that the run came from, which was in order there.
    Source {
        /// The file.
        source: Arc<dyn RunSource>,
        /// Where the run begins in the file.
        offset: u64,
        /// The checksum of each block, which shows whether the file has changed.
        checksums: Vec<u32>,
    },
}

/// Where a run is written if it is evicted before it has a location.
struct SpillTarget {
    stripes: Arc<StripeSet>,
    pool: Arc<BufferPool>,
}

/// Sorted records. A run never changes.
pub struct SortedRun {
    /// The blocks and their fences.
    pub index: RunIndex,
    location: OnceLock<RunLocation>,
    resident: CachedValue<RecordBatch>,
    spill_target: Option<SpillTarget>,
    fingerprint: OnceLock<u64>,
    /// Counts the index of a long run against the budget. Those of short runs have a share of the
    /// budget set aside.
    _index_charge: Option<HeapCharge>,
}

impl SortedRun {
    fn new(index: RunIndex, location: Option<RunLocation>, batch: Option<RecordBatch>) -> Self {
        Self {
            index,
            location: location.map_or_else(OnceLock::new, OnceLock::from),
            resident: CachedValue::new(batch.map(Arc::new)),
            spill_target: None,
            fingerprint: OnceLock::new(),
            _index_charge: None,
        }
    }

    /// A run that lies at `location`, and not in memory.
    pub fn stored(index: RunIndex, location: RunLocation) -> Arc<Self> {
        Arc::new(Self::new(index, Some(location), None))
    }

    /// A run that lies at `location`, and had this `fingerprint` when it was stored there.
    pub fn stored_with_fingerprint(
        index: RunIndex,
        location: RunLocation,
        fingerprint: u64,
    ) -> Arc<Self> {
        Arc::new(Self { fingerprint: fingerprint.into(), ..Self::new(index, Some(location), None) })
    }

    /// A run that lies on the stripes as `blob`, and holds the `charge` for its index.
    pub fn stored_and_charged(index: RunIndex, blob: Arc<Blob>, charge: HeapCharge) -> Arc<Self> {
        let run = Self::new(index, Some(RunLocation::Stripes(blob)), None);
        Arc::new(Self { _index_charge: Some(charge), ..run })
    }

    /// A run that lies on the stripes as `blob`, and in memory as `batch` until it is evicted.
    pub fn stored_and_resident(
        index: RunIndex,
        blob: Arc<Blob>,
        batch: RecordBatch,
        pool: &BufferPool,
    ) -> Arc<Self> {
        let run = Arc::new(Self::new(index, Some(RunLocation::Stripes(blob)), Some(batch)));
        pool.cache(Arc::downgrade(&run) as _, false);
        run
    }

    /// A run in memory, which is written to `stripes` only if it is evicted.
    pub fn unwritten(
        index: RunIndex,
        batch: RecordBatch,
        stripes: Arc<StripeSet>,
        pool: &Arc<BufferPool>,
    ) -> Arc<Self> {
        let spill_target = Some(SpillTarget { stripes, pool: pool.clone() });
        let run = Arc::new(Self { spill_target, ..Self::new(index, None, Some(batch)) });
        pool.cache(Arc::downgrade(&run) as _, true);
        run
    }

    /// All the records, if they are in memory. An eviction waits for whoever holds them, so hold
    /// them only briefly.
    pub fn resident(&self) -> Option<Arc<RecordBatch>> {
        self.resident.get()
    }

    /// Where the blocks can be read. A run that is not resident always has a location.
    pub fn location(&self) -> Option<&RunLocation> {
        self.location.get()
    }

    /// The blocks on the stripes, if that is where they are.
    pub fn blob(&self) -> Option<&Arc<Blob>> {
        match self.location()? {
            RunLocation::Stripes(blob) => Some(blob),
            RunLocation::Source { .. } => None,
        }
    }

    /// A hash of the checksums of the blocks. Runs with equal fingerprints hold the same records.
    pub fn fingerprint(&self) -> u64 {
        *self.fingerprint.get_or_init(|| {
            // Asked first, since a run gets its location before it leaves memory.
            let batch = self.resident();
            let checksums: Vec<u32> = match self.location() {
                Some(RunLocation::Stripes(blob)) => {
                    blob.blocks.iter().map(|it| it.checksum).collect()
                }
                Some(RunLocation::Source { checksums, .. }) => checksums.clone(),
                None => {
                    let batch = batch.expect("a run with no location is resident");
                    blocks_of(&batch, &self.index).blocks().map(checksum).collect()
                }
            };
            let mut digest = crc_fast::Digest::new(crc_fast::CrcAlgorithm::Crc64Nvme);
            digest.update(&[self.index.has_counts.into()]);
            for (block, checksum) in checksums.into_iter().enumerate() {
                let length = self.index.size_of(block..block + 1).bytes as u32;
                digest.update([length, checksum].map(u32::to_le_bytes).as_flattened());
            }
            digest.finalize()
        })
    }

    /// Reads and checks consecutive `blocks` of a run that lies in its source file.
    pub fn read_source(&self, blocks: Range<usize>, pool: &Arc<BufferPool>) -> Result<BufferSlice> {
        let Some(RunLocation::Source { source, offset, checksums }) = self.location() else {
            return Err(SortfsError::Internal("a run is neither resident nor stored".into()));
        };
        let length = self.index.size_of(blocks.clone()).bytes;
        let bytes_before = self.index.size_of(0..blocks.start).bytes;
        let mut buffer = pool.buffer(length);
        source.read_at(&mut buffer[..length], offset + bytes_before as u64)?;
        for block in blocks.clone() {
            let start = self.index.size_of(blocks.start..block).bytes;
            let end = self.index.size_of(blocks.start..block + 1).bytes;
            if checksum(&buffer[start..end]) != checksums[block] {
                return Err(source.changed());
            }
        }
        Ok(BufferSlice { buffer, range: 0..length })
    }

    /// Calls `inspect` with the records of one block, wherever they are, and without counts.
    pub fn inspect_block<T>(
        &self,
        block: usize,
        job: &SortJob,
        inspect: impl FnOnce(&[u8]) -> T,
    ) -> Result<T> {
        self.inspect_stored_block(block, job, |records| match self.index.has_counts {
            true => inspect(&without_counts(records)),
            false => inspect(records),
        })
    }

    /// As [`Self::inspect_block`], with the records as the run holds them.
    pub fn inspect_stored_block<T>(
        &self,
        block: usize,
        job: &SortJob,
        inspect: impl FnOnce(&[u8]) -> T,
    ) -> Result<T> {
        let pool = &job.engine.budget.pool;
        if let Some(batch) = self.resident() {
            let start = batch.records().span().start + self.index.size_of(0..block).bytes;
            let length = self.index.size_of(block..block + 1).bytes;
            return Ok(inspect(&batch.records.bytes[start..start + length]));
        }
        let records = match self.blob() {
            Some(blob) => blob.read(block, pool, &job.stripes.traffic)?,
            None => self.read_source(block..block + 1, pool)?,
        };
        Ok(inspect(&records))
    }

    /// Frames and keys the `contents` of consecutive `blocks`.
    pub fn decode(
        &self,
        blocks: Range<usize>,
        contents: BufferSlice,
        codec: &dyn RecordCodec,
        pool: &Arc<BufferPool>,
    ) -> Result<RecordBatch> {
        let expected = self.index.size_of(blocks);
        let BufferSlice { buffer, range } = contents;
        let counted = CountedCodec(codec);
        let codec: &dyn RecordCodec = if self.index.has_counts { &counted } else { codec };
        // A bad record ends the batch early, which the comparison with the index finds.
        let (batch, _fault) =
            RecordBatch::parse(codec, pool, buffer.into(), range, expected, |_| false, |_| ());
        let found = batch.size_of(0..batch.count);
        if found.records != expected.records || found.bytes != expected.bytes {
            return Err(SortfsError::Damaged("a block does not match the index of its run".into()));
        }
        Ok(batch)
    }

    /// Writes the run to the stripes, unless it has a location already.
    pub fn spill(&self) -> Result<()> {
        if self.location().is_none()
            && let Some(target) = &self.spill_target
            && let Some(batch) = self.resident()
        {
            log::debug!("spilling a run of {} bytes", self.index.total().bytes);
            let blob =
                target.stripes.write_and_wait(blocks_of(&batch, &self.index), &target.pool)?;
            self.location.get_or_init(|| RunLocation::Stripes(blob.into()));
        }
        Ok(())
    }
}

impl Evictable for SortedRun {
    fn evict(&self) {
        match self.spill() {
            Ok(()) => self.resident.evict(),
            // The only copy stays. The sort meets the same error at its next write.
            Err(error) => log::warn!("a run stays in memory: {error}"),
        }
    }
}

/// The bytes of a sorted batch, cut into blocks as its `index` says.
pub fn blocks_of(batch: &RecordBatch, index: &RunIndex) -> BlobSource {
    let start = batch.records().span().start;
    let bounds = (0..=index.blocks()).map(|block| start + index.size_of(0..block).bytes);
    BlobSource { buffer: batch.records.bytes.clone(), bounds: bounds.collect() }
}
