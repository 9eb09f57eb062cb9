//! Bytes on the stripes: a list of checksummed blocks, and the extents that hold them.
//!
//! A blob owns its extents and frees them when it is dropped, unless a catalog names it. So a write
//! that fails or is cancelled needs no clean-up, and a reader keeps its blocks by holding the blob.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use super::disk::Stripe;
use super::traffic::StripeTraffic;
use crate::error::{Result, SortfsError, contain};
use crate::memory::{BufferPool, PooledBuffer};
use crate::sys::storage::PAGE;

/// The checksum of every block: CRC-32C.
pub fn checksum(bytes: &[u8]) -> u32 {
    crc_fast::crc32_iscsi(bytes)
}

/// Whole pages of one stripe, written by one transfer.
#[derive(Clone)]
pub struct Extent {
    /// The stripe.
    pub stripe: Arc<Stripe>,
    /// The addresses in the stripe's file.
    pub range: Range<u64>,
}

/// The unit of reading and of checksums.
#[derive(Clone, Copy, Debug)]
pub struct StoredBlock {
    /// The index of the extent that holds the block.
    pub extent: u32,
    /// Where in that extent the block begins.
    pub start: u32,
    /// The bytes that the block takes there. If that is less than `length`, it is compressed.
    pub stored_length: u32,
    /// The length of the block's contents.
    pub length: u32,
    /// The checksum of the stored bytes.
    pub checksum: u32,
}

/// Stored bytes.
pub struct Blob {
    /// The space that the blob owns.
    pub extents: Vec<Extent>,
    /// The contents, in order.
    pub blocks: Vec<StoredBlock>,
    committed: AtomicBool,
}

impl Blob {
    /// A blob that owns `extents`, and that no catalog names.
    pub fn new(extents: Vec<Extent>, blocks: Vec<StoredBlock>) -> Self {
        Self { extents, blocks, committed: AtomicBool::new(false) }
    }

    /// One blob with the contents of `blobs` in order, none of which a catalog names.
    pub fn concatenate(blobs: Vec<Self>) -> Self {
        let mut extents = Vec::with_capacity(blobs.iter().map(|blob| blob.extents.len()).sum());
        let mut blocks = Vec::with_capacity(blobs.iter().map(|blob| blob.blocks.len()).sum());
        for mut blob in blobs {
            let extents_before = extents.len() as u32;
            let renumbered = |block: &StoredBlock| StoredBlock {
                extent: extents_before + block.extent,
                ..*block
            };
            blocks.extend(blob.blocks.iter().map(renumbered));
            // The emptied blob frees nothing when it is dropped.
            extents.append(&mut blob.extents);
        }
        Self::new(extents, blocks)
    }

    /// Says whether a catalog names the blob. If so, its extents outlive this value.
    pub fn set_committed(&self, committed: bool) {
        self.committed.store(committed, Ordering::Release);
    }

    /// Whether a catalog names the blob.
    pub fn is_committed(&self) -> bool {
        self.committed.load(Ordering::Acquire)
    }

    /// The length of the contents.
    pub fn length(&self) -> usize {
        self.blocks.iter().map(|block| block.length as usize).sum()
    }

    /// The place of each block in the contents.
    pub fn block_ranges(&self) -> impl Iterator<Item = Range<usize>> {
        self.blocks.iter().scan(0, |end, block| {
            let start = *end;
            *end += block.length as usize;
            Some(start..*end)
        })
    }

    /// The stripe of the block `index`.
    pub fn stripe(&self, index: usize) -> &Arc<Stripe> {
        &self.extents[self.blocks[index].extent as usize].stripe
    }

    /// Queues one read of the blocks `indexes`, which lie in one extent, on their disk. Calls `done`
    /// on that disk's thread.
    pub fn fetch(
        self: &Arc<Self>,
        indexes: Range<usize>,
        pool: &Arc<BufferPool>,
        traffic: &Arc<StripeTraffic>,
        done: impl FnOnce(Result<FetchedBlocks>) + Send + 'static,
    ) {
        let stripe = self.stripe(indexes.start);
        let mut blocks = self.prepare_read(indexes, pool);
        // The blob must outlive the read, or its space could be reused under the read.
        let blob = self.clone();
        let traffic = traffic.clone();
        stripe.enqueue(move || {
            let read = contain(|| blocks.read(&traffic));
            drop(blob);
            done(read.map(|()| blocks));
        });
    }

    /// Reads and verifies the block `index` on this thread.
    pub fn read(
        &self,
        index: usize,
        pool: &Arc<BufferPool>,
        traffic: &StripeTraffic,
    ) -> Result<BufferSlice> {
        let mut block = self.prepare_read(index..index + 1, pool);
        block.read(traffic)?;
        block.decode(pool)
    }

    /// The contents of the blocks `indexes` in order, with up to `read_ahead` bytes in flight.
    pub fn read_blocks<'a>(
        self: &'a Arc<Self>,
        indexes: Range<usize>,
        read_ahead: usize,
        pool: &'a Arc<BufferPool>,
        traffic: &'a Arc<StripeTraffic>,
    ) -> impl Iterator<Item = Result<BufferSlice>> + 'a {
        let mut unrequested = indexes.clone();
        let mut in_flight = VecDeque::new();
        let mut bytes_in_flight = 0;
        self.blocks[indexes].iter().map(move |block| {
            while in_flight.is_empty() || bytes_in_flight < read_ahead {
                let Some(index) = unrequested.next() else { break };
                let (sender, receiver) = crossbeam_channel::bounded(1);
                self.fetch(index..index + 1, pool, traffic, move |fetched| {
                    drop(sender.send(fetched))
                });
                in_flight.push_back(receiver);
                bytes_in_flight += self.blocks[index].length as usize;
            }
            bytes_in_flight -= block.length as usize;
            let fetched = in_flight.pop_front().and_then(|receiver| receiver.recv().ok());
            fetched.unwrap_or(Err(SortfsError::Cancelled))?.decode(pool)
        })
    }

    fn prepare_read(&self, indexes: Range<usize>, pool: &Arc<BufferPool>) -> FetchedBlocks {
        let blocks = &self.blocks[indexes];
        let first = blocks[0];
        let last = blocks[blocks.len() - 1];
        let extent = &self.extents[first.extent as usize];
        let stored_length = (last.start + last.stored_length - first.start) as usize;
        FetchedBlocks {
            // The first block may begin anywhere in the buffer's first page.
            buffer: pool.buffer(stored_length + PAGE),
            stripe: extent.stripe.clone(),
            address: extent.range.start + u64::from(first.start),
            stored_length,
            blocks: blocks.into(),
        }
    }
}

impl Drop for Blob {
    fn drop(&mut self) {
        if !self.is_committed() {
            for extent in &self.extents {
                extent.stripe.retire(extent.range.clone());
            }
        }
    }
}

/// Consecutive blocks as they came from the disk. Verifying them is left to the thread that wants
/// their contents, so that the disk's threads only wait for the disk.
pub struct FetchedBlocks {
    buffer: PooledBuffer,
    stripe: Arc<Stripe>,
    /// Where the first block lies in the stripe's file.
    address: u64,
    /// From the start of the first block to the end of the last.
    stored_length: usize,
    blocks: Box<[StoredBlock]>,
}

impl FetchedBlocks {
    fn read(&mut self, traffic: &StripeTraffic) -> Result<()> {
        self.stripe.read(self.address, self.stored_length, &mut self.buffer)?;
        traffic.add_read(self.stripe.id, self.stored_length as u64);
        Ok(())
    }

    /// Verifies the checksums, and decompresses. Returns the contents of the blocks, end to end.
    pub fn decode(self, pool: &Arc<BufferPool>) -> Result<BufferSlice> {
        if let Some(damaged) =
            self.blocks.iter().find(|it| checksum(self.stored(it)) != it.checksum)
        {
            return Err(self.report_damage(damaged));
        }
        let length = self.blocks.iter().map(|block| block.length as usize).sum();
        let is_compressed = |block: &StoredBlock| block.stored_length != block.length;
        if length == self.stored_length && !self.blocks.iter().any(is_compressed) {
            let start = self.address as usize % PAGE;
            return Ok(BufferSlice { buffer: self.buffer, range: start..start + length });
        }
        let mut buffer = pool.buffer(length);
        let mut end = 0;
        for block in &self.blocks {
            let stored = self.stored(block);
            let length = block.length as usize;
            if !is_compressed(block) {
                buffer[end..][..length].copy_from_slice(stored);
            } else if lz4_flex::block::decompress_into(stored, &mut buffer[end..]).ok()
                != Some(length)
            {
                return Err(self.report_damage(block));
            }
            end += length;
        }
        Ok(BufferSlice { buffer, range: 0..length })
    }

    /// How far `block` lies behind the first.
    fn distance(&self, block: &StoredBlock) -> usize {
        (block.start - self.blocks[0].start) as usize
    }

    /// The bytes of `block` as they are stored.
    fn stored(&self, block: &StoredBlock) -> &[u8] {
        let start = self.address as usize % PAGE + self.distance(block);
        &self.buffer[start..][..block.stored_length as usize]
    }

    fn report_damage(&self, block: &StoredBlock) -> SortfsError {
        self.stripe.reopen_later();
        SortfsError::Damaged(format!(
            "the block at {} of the stripe {} fails its checksum",
            self.address + self.distance(block) as u64,
            self.stripe.directory().display()
        ))
    }
}

/// Some bytes of a buffer, which this value owns.
pub struct BufferSlice {
    /// The buffer.
    pub buffer: PooledBuffer,
    /// Which of its bytes.
    pub range: Range<usize>,
}

impl std::ops::Deref for BufferSlice {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.buffer[self.range.clone()]
    }
}
