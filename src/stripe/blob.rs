//! Bytes on the stripes: a list of checksummed blocks, and the extents that hold them.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use crossbeam_channel::Receiver;

use super::{Stripe, StripeTraffic};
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
    /// The addresses in its file.
    pub range: Range<u64>,
}

/// The unit of reading and of checking.
#[derive(Clone, Copy, Debug)]
pub struct StoredBlock {
    /// The extent that it lies in.
    pub extent: u32,
    /// Where in the extent it begins.
    pub start: u32,
    /// Its length there. If that is less than `length`, it is compressed.
    pub stored_length: u32,
    /// The length of its contents.
    pub length: u32,
    /// The checksum of the stored bytes.
    pub checksum: u32,
}

/// Stored bytes. Their space is freed when the blob is dropped, unless a catalog keeps it.
pub struct Blob {
    /// Where it lies.
    pub extents: Vec<Extent>,
    /// Its contents, in order.
    pub blocks: Vec<StoredBlock>,
    committed: AtomicBool,
}

impl Blob {
    /// A blob that owns `extents`.
    pub fn new(extents: Vec<Extent>, blocks: Vec<StoredBlock>) -> Self {
        Self { extents, blocks, committed: AtomicBool::new(false) }
    }

    /// Says whether a catalog names the blob, which then outlives this value.
    pub fn set_committed(&self, kept: bool) {
        self.committed.store(kept, Ordering::Release);
    }

    /// The stripe of a block.
    pub fn stripe(&self, block: usize) -> &Arc<Stripe> {
        &self.extents[self.blocks[block].extent as usize].stripe
    }

    /// Queues the read of a block on its disk, and calls `done` from that disk's thread.
    pub fn fetch(
        self: &Arc<Self>,
        index: usize,
        pool: &Arc<BufferPool>,
        traffic: &Arc<StripeTraffic>,
        done: impl FnOnce(Result<FetchedBlock>) + Send + 'static,
    ) {
        let mut fetched = self.prepare(index, pool);
        // The blob must outlive the read, or its space could be reused under it.
        let (blob, traffic) = (self.clone(), traffic.clone());
        self.stripe(index).queue.run(move || {
            let read = contain(|| fetched.read(&traffic));
            drop(blob);
            done(read.map(|()| fetched));
        });
    }

    /// Reads and checks a block on this thread.
    pub fn read(
        &self,
        index: usize,
        pool: &Arc<BufferPool>,
        traffic: &StripeTraffic,
    ) -> Result<BufferSlice> {
        let mut fetched = self.prepare(index, pool);
        fetched.read(traffic)?;
        fetched.decode(pool)
    }

    /// The contents of some blocks in order, with reads queued up to `ahead` bytes in advance.
    pub fn read_blocks<'a>(
        self: &'a Arc<Self>,
        blocks: Range<usize>,
        ahead: usize,
        pool: &'a Arc<BufferPool>,
        traffic: &'a Arc<StripeTraffic>,
    ) -> impl Iterator<Item = Result<BufferSlice>> + 'a {
        let mut queued = std::collections::VecDeque::<Receiver<Result<FetchedBlock>>>::new();
        let (mut next, mut bytes) = (blocks.start, 0);
        self.blocks[blocks.clone()].iter().map(move |block| {
            while next < blocks.end && (queued.is_empty() || bytes < ahead) {
                let (sender, receiver) = crossbeam_channel::bounded(1);
                self.fetch(next, pool, traffic, move |fetched| drop(sender.send(fetched)));
                queued.push_back(receiver);
                bytes += self.blocks[next].length as usize;
                next += 1;
            }
            bytes -= block.length as usize;
            let fetched = queued.pop_front().and_then(|receiver| receiver.recv().ok());
            fetched.unwrap_or(Err(SortfsError::Cancelled))?.decode(pool)
        })
    }

    fn prepare(&self, index: usize, pool: &Arc<BufferPool>) -> FetchedBlock {
        let block = self.blocks[index];
        let extent = &self.extents[block.extent as usize];
        FetchedBlock {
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
            for extents in self.extents.chunk_by(|a, b| a.stripe.id == b.stripe.id) {
                extents[0]
                    .stripe
                    .retire(extents.iter().map(|extent| extent.range.clone()).collect());
            }
        }
    }
}

/// A block as it came from the disk. Checking it is left to the thread that wants its contents.
pub struct FetchedBlock {
    buffer: PooledBuffer,
    stripe: Arc<Stripe>,
    address: u64,
    block: StoredBlock,
}

impl FetchedBlock {
    fn read(&mut self, traffic: &StripeTraffic) -> Result<()> {
        self.stripe.read(self.address, self.block.stored_length as usize, &mut self.buffer)?;
        traffic.add(self.stripe.id, 0, self.block.stored_length.into());
        Ok(())
    }

    /// Verifies the checksum, and decompresses.
    pub fn decode(self, pool: &Arc<BufferPool>) -> Result<BufferSlice> {
        let start = self.address as usize % PAGE;
        let range = start..start + self.block.stored_length as usize;
        let length = self.block.length as usize;
        if checksum(&self.buffer[range.clone()]) != self.block.checksum {
            return Err(self.damaged());
        }
        if range.len() == length {
            return Ok(BufferSlice { buffer: self.buffer, range });
        }
        let mut buffer = pool.buffer(length);
        match lz4_flex::block::decompress_into(&self.buffer[range], &mut buffer) {
            Ok(count) if count == length => Ok(BufferSlice { buffer, range: 0..length }),
            _ => Err(self.damaged()),
        }
    }

    fn damaged(&self) -> SortfsError {
        self.stripe.reopen_later();
        let (directory, address) = (self.stripe.directory().display(), self.address);
        SortfsError::Damaged(format!(
            "the block at {address} of the stripe {directory} fails its checksum"
        ))
    }
}

/// Some bytes of a buffer.
pub struct BufferSlice {
    /// The buffer.
    pub buffer: PooledBuffer,
    /// Which bytes.
    pub range: Range<usize>,
}

impl std::ops::Deref for BufferSlice {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.buffer[self.range.clone()]
    }
}
