//! Writes blocks over a set of stripes, on all of them at once.
//!
//! Blocks end where records end, but direct I/O wants whole pages. Rather than copy and pad, a
//! transfer writes the pages that enclose its blocks straight from the caller's buffer, at the
//! price of storing one page twice.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::Mutex;

use super::cycle::StripeCycle;
use super::{Blob, Extent, StoredBlock, Stripe, StripeId, StripeTraffic, checksum};
use crate::error::{Result, SortfsError};
use crate::memory::{BufferPool, PooledBuffer};
use crate::sys::storage::PAGE;

/// The least that one transfer carries: much on a lone disk, little where disks take turns.
const SINGLE_STRIPE_TRANSFER_BYTES: usize = 8 << 20;
const STRIPED_TRANSFER_BYTES: usize = 192 << 10;

/// Bytes a second that one core compresses. Slower disks than that make compression pay.
const LZ4_SPEED: u64 = 300 << 20;

/// Counts the blobs written, to seed the order in which each goes round the stripes.
static BLOBS: AtomicU64 = AtomicU64::new(0);

/// Frees the space that can be freed.
pub type ReclaimHook = Arc<dyn Fn() + Send + Sync>;

/// Where and how the blocks of one sort are written.
pub struct StripeSet {
    /// The stripes, each with its weight.
    pub stripes: Vec<(Arc<Stripe>, f64)>,
    /// Whether to compress, or `None` to decide by the disks and the data.
    pub compress: Option<bool>,
    /// The size of blocks, or `None` for the plan's.
    pub block_size: Option<usize>,
    /// Counts the transfers.
    pub traffic: Arc<StripeTraffic>,
    /// The last resort when all stripes are full.
    pub reclaim: Option<ReclaimHook>,
    cycle: Mutex<StripeCycle>,
}

/// Bytes to be stored as one blob.
pub struct BlobSource {
    /// Holds them.
    pub buffer: Arc<PooledBuffer>,
    /// The offsets in it at which the blocks begin, and the one at which the last ends.
    pub bounds: Vec<usize>,
}

impl BlobSource {
    /// The bytes `range` of `buffer`, in blocks of `size`.
    pub fn in_blocks(buffer: Arc<PooledBuffer>, range: Range<usize>, size: usize) -> Self {
        Self { buffer, bounds: range.clone().step_by(size).chain([range.end]).collect() }
    }

    /// Its blocks.
    pub fn blocks(&self) -> impl Iterator<Item = &[u8]> {
        self.bounds.windows(2).map(|pair| &self.buffer[pair[0]..pair[1]])
    }

    /// The same blocks, each compressed if that makes it shorter.
    fn compressed(&self, pool: &Arc<BufferPool>) -> Self {
        let longest = self.blocks().map(<[u8]>::len).max().unwrap_or(0);
        let margin = lz4_flex::block::get_maximum_output_size(longest) - longest;
        let mut buffer = pool.buffer(self.blocks().map(<[u8]>::len).sum::<usize>() + margin);
        let (mut bounds, mut end) = (vec![0], 0);
        for block in self.blocks() {
            end += match lz4_flex::block::compress_into(block, &mut buffer[end..]) {
                Ok(length) if length < block.len() => length,
                _ => {
                    buffer[end..][..block.len()].copy_from_slice(block);
                    block.len()
                }
            };
            bounds.push(end);
        }
        Self { buffer: Arc::new(buffer), bounds }
    }
}

impl StripeSet {
    /// A placement over `stripes`, of which there is at least one.
    pub fn new(stripes: Vec<(Arc<Stripe>, f64)>) -> Self {
        Self {
            cycle: Mutex::new(StripeCycle::new(
                stripes.iter().map(|(_, weight)| *weight).collect(),
            )),
            stripes,
            compress: None,
            block_size: None,
            traffic: Arc::default(),
            reclaim: None,
        }
    }

    /// The weight of a stripe, if it is one of these.
    pub fn weight(&self, id: StripeId) -> Option<f64> {
        self.stripes.iter().find(|(stripe, _)| stripe.id == id).map(|(_, weight)| *weight)
    }

    /// The bytes a second of the slowest stripe that has been measured.
    pub fn slowest_speed(&self) -> Option<u64> {
        self.stripes.iter().filter_map(|(stripe, _)| stripe.speed()).min()
    }

    /// Queues the writing of `parts`, none of them empty. `done` gets a blob for each, from the
    /// thread of the last transfer.
    pub fn write(
        self: &Arc<Self>,
        parts: Vec<BlobSource>,
        pool: &Arc<BufferPool>,
        done: impl FnOnce(Result<Vec<Blob>>) + Send + 'static,
    ) {
        let write = Arc::new(BlobWrite {
            placement: self.clone(),
            progress: Mutex::new(BlobWriteState {
                done: Some(Box::new(done)),
                ..BlobWriteState::default()
            }),
        });
        let least = if self.stripes.len() == 1 {
            SINGLE_STRIPE_TRANSFER_BYTES
        } else {
            STRIPED_TRANSFER_BYTES
        };
        for (index, plain) in parts.into_iter().enumerate() {
            let lengths: Vec<_> = plain.blocks().map(|block| block.len() as u32).collect();
            let part = if self.should_compress(&plain) { plain.compressed(pool) } else { plain };
            let (blocks, transfers) = lay_out(&part, &lengths, least);
            write.progress.lock().blobs.push((vec![None; transfers.len()], blocks));
            let seed = BLOBS.fetch_add(1, Ordering::Relaxed);
            for (extent, pages) in transfers.into_iter().enumerate() {
                let (buffer, write) = (part.buffer.clone(), write.clone());
                let slot = (index, extent);
                let (refusals, reclaimed) = Default::default();
                ExtentTransfer { buffer, write, pages, slot, seed, refusals, reclaimed }.dispatch();
            }
        }
    }

    /// Writes one part, and waits for it.
    pub fn write_and_wait(
        self: &Arc<Self>,
        part: BlobSource,
        pool: &Arc<BufferPool>,
    ) -> Result<Blob> {
        let (sender, receiver) = crossbeam_channel::bounded(1);
        self.write(vec![part], pool, move |blobs| drop(sender.send(blobs)));
        receiver.recv().map_err(|_| SortfsError::Cancelled)??.pop().ok_or(SortfsError::Cancelled)
    }

    fn should_compress(&self, part: &BlobSource) -> bool {
        self.compress.unwrap_or_else(|| {
            let speeds = self.stripes.iter().map(|(stripe, _)| stripe.speed());
            speeds.sum::<Option<u64>>().is_some_and(|speed| speed < LZ4_SPEED)
                && part.blocks().nth((part.bounds.len() - 1) / 2).is_some_and(|block| {
                    let sample = &block[..block.len().min(32 << 10)];
                    lz4_flex::block::compress(sample).len() < sample.len() / 8 * 7
                })
        })
    }
}

/// Groups blocks into transfers of at least `least` bytes, and gives the pages of each.
fn lay_out(
    part: &BlobSource,
    lengths: &[u32],
    least: usize,
) -> (Vec<StoredBlock>, Vec<Range<usize>>) {
    let mut transfers: Vec<Range<usize>> = Vec::new();
    let mut blocks = Vec::with_capacity(lengths.len());
    for ((stored, pair), &length) in part.blocks().zip(part.bounds.windows(2)).zip(lengths) {
        if transfers.last().is_none_or(|pages| pages.len() >= least) {
            transfers.push(pair[0] / PAGE * PAGE..0);
        }
        let extent = transfers.len() - 1;
        transfers[extent].end = pair[1].next_multiple_of(PAGE);
        blocks.push(StoredBlock {
            extent: extent as u32,
            start: (pair[0] - transfers[extent].start) as u32,
            stored_length: stored.len() as u32,
            length,
            checksum: checksum(stored),
        });
    }
    (blocks, transfers)
}

/// One call of [`StripeSet::write`]. Each transfer holds it, and the last to let go reports.
struct BlobWrite {
    placement: Arc<StripeSet>,
    progress: Mutex<BlobWriteState>,
}

type BlobWriteCallback = Box<dyn FnOnce(Result<Vec<Blob>>) + Send>;

#[derive(Default)]
struct BlobWriteState {
    blobs: Vec<(Vec<Option<Extent>>, Vec<StoredBlock>)>,
    error: Option<SortfsError>,
    done: Option<BlobWriteCallback>,
}

impl Drop for BlobWrite {
    fn drop(&mut self) {
        let BlobWriteState { blobs, mut error, done } = std::mem::take(self.progress.get_mut());
        if std::thread::panicking() || blobs.iter().any(|blob| blob.0.iter().any(Option::is_none)) {
            error.get_or_insert(SortfsError::Internal("a write was abandoned".into()));
        }
        // Even after a failure the blobs are made, since dropping them frees what was written.
        let blobs = blobs
            .into_iter()
            .map(|(extents, blocks)| Blob::new(extents.into_iter().flatten().collect(), blocks));
        let result = Ok(blobs.collect()).and_then(|blobs| error.map_or(Ok(blobs), Err));
        if let Some(done) = done {
            done(result);
        }
    }
}

struct ExtentTransfer {
    // Declared, and so dropped, before `write`: the buffer is free when the write is reported.
    buffer: Arc<PooledBuffer>,
    write: Arc<BlobWrite>,
    pages: Range<usize>,
    /// Which blob, and which extent of it.
    slot: (usize, usize),
    seed: u64,
    /// The stripes that have failed it, and why.
    refusals: Vec<(usize, SortfsError)>,
    /// Whether space was freed for it already.
    reclaimed: bool,
}

impl ExtentTransfer {
    /// The next stripe that has not failed this transfer. One that has just failed another is the
    /// last resort, since that may have been a larger one, or room may have been made since.
    fn choose(&self) -> Option<usize> {
        let StripeSet { stripes, cycle, .. } = &*self.write.placement;
        let untried = |index: usize| self.refusals.iter().all(|(other, _)| *other != index);
        let rested = |index: usize| untried(index) && !stripes[index].0.is_backing_off();
        let (mut cycle, bytes) = (cycle.lock(), self.pages.len());
        cycle.choose(self.seed, bytes, rested).or_else(|| cycle.choose(self.seed, bytes, untried))
    }

    /// Frees what space can be freed, once, and gives the full stripes another try.
    fn make_room(&mut self) -> Option<usize> {
        let reclaim = self.write.placement.reclaim.as_ref().filter(|_| !self.reclaimed)?;
        let before = self.refusals.len();
        self.refusals.retain(|(_, why)| why.errno() != libc::ENOSPC);
        if self.refusals.len() < before {
            reclaim();
        }
        self.reclaimed = true;
        self.choose()
    }

    /// Why no stripe takes it.
    fn refusal(&self) -> SortfsError {
        let broken = self.refusals.iter().find(|(_, why)| why.errno() != libc::ENOSPC);
        broken.map(|(_, why)| why.clone()).unwrap_or_else(|| {
            let stripes = self.write.placement.stripes.iter();
            let names = stripes.map(|(stripe, _)| stripe.directory().to_string_lossy());
            SortfsError::Full(names.collect::<Vec<_>>().join(", "))
        })
    }

    /// Queues the transfer on a stripe. If that fails it, it overflows to another.
    fn dispatch(mut self) {
        let placement = self.write.placement.clone();
        let Some(index) = self.choose().or_else(|| self.make_room()) else {
            self.write.progress.lock().error.get_or_insert_with(|| self.refusal());
            return;
        };
        let stripe = placement.stripes[index].0.clone();
        placement.stripes[index].0.queue.run(move || {
            let address = match stripe.write(&self.buffer[self.pages.clone()]) {
                Ok(address) => address,
                Err(error) => {
                    self.refusals.push((index, error));
                    return self.dispatch();
                }
            };
            let length = self.pages.len() as u64;
            self.write.placement.traffic.add(stripe.id, length, 0);
            let extent = Extent { stripe, range: address..address + length };
            self.write.progress.lock().blobs[self.slot.0].0[self.slot.1] = Some(extent);
        });
    }
}
