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

    /// Says whether a catalog names the blob. If so, its extents outlive this value.
    pub fn set_committed(&self, committed: bool) {
        self.committed.store(committed, Ordering::Release);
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

    /// Queues the read of the block `index` on its disk, and calls `done` on that disk's thread.
    pub fn fetch(
        self: &Arc<Self>,
        index: usize,
        pool: &Arc<BufferPool>,
        traffic: &Arc<StripeTraffic>,
        done: impl FnOnce(Result<FetchedBlock>) + Send + 'static,
    ) {
        let mut block = self.prepare_read(index, pool);
        // The blob must outlive the read, or its space could be reused under the read.
        let blob = self.clone();
        let traffic = traffic.clone();
        self.stripe(index).enqueue(move || {
            let read = contain(|| block.read(&traffic));
            drop(blob);
            done(read.map(|()| block));
        });
    }

    /// Reads and verifies the block `index` on this thread.
    pub fn read(
        &self,
        index: usize,
        pool: &Arc<BufferPool>,
        traffic: &StripeTraffic,
    ) -> Result<BufferSlice> {
        let mut block = self.prepare_read(index, pool);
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
                self.fetch(index, pool, traffic, move |fetched| drop(sender.send(fetched)));
                in_flight.push_back(receiver);
                bytes_in_flight += self.blocks[index].length as usize;
            }
            bytes_in_flight -= block.length as usize;
            let fetched = in_flight.pop_front().and_then(|receiver| receiver.recv().ok());
            fetched.unwrap_or(Err(SortfsError::Cancelled))?.decode(pool)
        })
    }

    fn prepare_read(&self, index: usize, pool: &Arc<BufferPool>) -> FetchedBlock {
        let block = self.blocks[index];
        let extent = &self.extents[block.extent as usize];
        FetchedBlock {
            // The block may begin anywhere in the buffer's first page.
            buffer: pool.buffer(block.stored_length as usize + PAGE),
            stripe: extent.stripe.clone(),
            address: extent.range.start + u64::from(block.start),
            block,
        }
    }
}

impl Drop for Blob {
    fn drop(&mut self) {
        if !self.committed.load(Ordering::Acquire) {
            for extent in &self.extents {
                extent.stripe.retire(extent.range.clone());
            }
        }
    }
}

/// A block as it came from the disk. Verifying it is left to the thread that wants its contents,
/// so that the disk's threads only wait for the disk.
pub struct FetchedBlock {
    buffer: PooledBuffer,
    stripe: Arc<Stripe>,
    address: u64,
    block: StoredBlock,
}

impl FetchedBlock {
    fn read(&mut self, traffic: &StripeTraffic) -> Result<()> {
        self.stripe.read(self.address, self.block.stored_length as usize, &mut self.buffer)?;
        traffic.add_read(self.stripe.id, self.block.stored_length.into());
        Ok(())
    }

    /// Verifies the checksum, and decompresses.
    pub fn decode(self, pool: &Arc<BufferPool>) -> Result<BufferSlice> {
        let start = self.address as usize % PAGE;
        let stored = start..start + self.block.stored_length as usize;
        let length = self.block.length as usize;
        if checksum(&self.buffer[stored.clone()]) != self.block.checksum {
            return Err(self.report_damage());
        }
        if stored.len() == length {
            return Ok(BufferSlice { buffer: self.buffer, range: stored });
        }
        let mut buffer = pool.buffer(length);
        match lz4_flex::block::decompress_into(&self.buffer[stored], &mut buffer) {
            Ok(count) if count == length => Ok(BufferSlice { buffer, range: 0..length }),
            _ => Err(self.report_damage()),
        }
    }

    fn report_damage(&self) -> SortfsError {
        self.stripe.reopen_later();
        SortfsError::Damaged(format!(
            "the block at {} of the stripe {} fails its checksum",
            self.address,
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
