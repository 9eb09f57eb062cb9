//! Writes blocks over a set of stripes, on all of them at once.
//!
//! Blocks end where records end, but direct I/O wants whole pages. Rather than copy and pad, a
//! transfer writes the pages that enclose its blocks straight from the caller's buffer, at the
//! cost of storing one page twice.
//!
//! A transfer that a stripe refuses goes on in this order:
//!
//! 1. It overflows to each of the other stripes.
//! 2. If any was full, caches and dead space are freed, once, and the full ones are tried again.
//! 3. If the stripes have enough freed space but only in short gaps, it is split in two.
//! 4. It fails the write, which frees what the other transfers have written.

use std::ops::Range;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, LazyLock};

use parking_lot::Mutex;

use super::blob::{Blob, Extent, StoredBlock, checksum};
use super::cycle::StripeCycle;
use super::disk::{Stripe, StripeId};
use super::source::BlobSource;
use super::traffic::StripeTraffic;
use crate::error::{Result, SortfsError};
use crate::memory::BufferPool;
use crate::sys::{machine, storage};

/// The least that one transfer carries to a lone disk, which is fastest with long writes.
const SINGLE_STRIPE_TRANSFER_BYTES: usize = 8 << 20;

/// The least that one transfer carries where disks take turns, so that each run reaches them all.
const STRIPED_TRANSFER_BYTES: usize = 384 << 10;

/// Compression pays on disks that are slower together than this many bytes a second for each core.
/// A core compresses several times as much, but must sort too.
const COMPRESSION_PAYS_BELOW: u64 = 125 << 20;

/// One writer keeps no more cores than this busy, however many there are.
const CORES_FOR_ONE_WRITER: usize = 8;

/// Counts the blobs written, to seed the order in which each goes round the stripes.
static BLOB_COUNT: AtomicU64 = AtomicU64::new(0);

/// Frees the space that can be freed.
pub type ReclaimHook = Arc<dyn Fn() + Send + Sync>;

/// A member of a [`StripeSet`].
#[derive(Clone)]
pub struct WeightedStripe {
    /// The stripe.
    pub stripe: Arc<Stripe>,
    /// Its share of the bytes, relative to the other members.
    pub weight: f64,
}

/// Where and how the blocks of one sort are written.
pub struct StripeSet {
    /// The members, of which there is at least one.
    pub stripes: Vec<WeightedStripe>,
    /// Whether to compress, or `None` to decide by the disks and the data.
    pub compress: Option<bool>,
    /// The size of blocks, or `None` for the plan's.
    pub block_size: Option<usize>,
    /// Counts the transfers.
    pub traffic: Arc<StripeTraffic>,
    /// Called when all stripes are full.
    pub reclaim: Option<ReclaimHook>,
    cycle: Mutex<StripeCycle>,
    /// The last answer of [`Self::disks_set_the_pace`].
    are_slow: AtomicBool,
}

impl StripeSet {
    /// The set of `stripes`, each paired with its weight. There must be at least one.
    pub fn new(stripes: Vec<(Arc<Stripe>, f64)>) -> Self {
        let stripes = stripes.into_iter().map(|(stripe, weight)| WeightedStripe { stripe, weight });
        let stripes: Vec<_> = stripes.collect();
        let cycle = StripeCycle::new(stripes.iter().map(|member| member.weight).collect());
        Self {
            stripes,
            compress: None,
            block_size: None,
            traffic: Arc::default(),
            reclaim: None,
            cycle: Mutex::new(cycle),
            are_slow: AtomicBool::new(false),
        }
    }

    /// The weight of a stripe, if it is a member.
    pub fn weight(&self, id: StripeId) -> Option<f64> {
        self.stripes.iter().find(|member| member.stripe.id == id).map(|member| member.weight)
    }

    /// A number that tells one choice of stripes and weights from another, whatever their order.
    /// Stores keep it, so `docs/format.md` fixes how it is computed.
    pub fn fingerprint(&self) -> u32 {
        let checksums = self.stripes.iter().map(|WeightedStripe { stripe, weight }| {
            checksum(&[&stripe.id.0.to_le_bytes()[..], &weight.to_le_bytes()].concat())
        });
        checksums.fold(0, u32::wrapping_add)
    }

    /// Whether any member has just failed a write.
    pub fn has_failed_write(&self) -> bool {
        self.stripes.iter().any(|member| member.stripe.is_backing_off())
    }

    /// The bytes a second of the slowest stripe that has been measured.
    pub fn slowest_speed(&self) -> Option<u64> {
        self.stripes.iter().filter_map(|member| member.stripe.speed()).min()
    }

    /// Queues the writing of `sources`, none of them empty. `done` gets a blob for each, on the
    /// thread of the last transfer.
    pub fn write(
        self: &Arc<Self>,
        sources: Vec<BlobSource>,
        pool: &Arc<BufferPool>,
        done: impl FnOnce(Result<Vec<Blob>>) + Send + 'static,
    ) {
        let state = BlobWriteState { done: Some(Box::new(done)), ..BlobWriteState::default() };
        let write = Arc::new(BlobWrite { set: self.clone(), state: Mutex::new(state) });
        let min_transfer = match self.stripes.len() {
            1 => SINGLE_STRIPE_TRANSFER_BYTES,
            _ => STRIPED_TRANSFER_BYTES,
        };
        for (blob, plain) in sources.into_iter().enumerate() {
            let lengths: Vec<_> = plain.blocks().map(<[u8]>::len).collect();
            let source = if self.should_compress(&plain) { plain.compressed(pool) } else { plain };
            let source = Arc::new(source);
            let pending = PendingBlob::new(&source, &lengths);
            write.state.lock().blobs.push(pending);
            let seed = BLOB_COUNT.fetch_add(1, Ordering::Relaxed);
            for blocks in source.group_blocks(min_transfer) {
                let transfer = ExtentTransfer {
                    source: source.clone(),
                    write: write.clone(),
                    blob,
                    blocks,
                    seed,
                    refusals: Vec::new(),
                    has_reclaimed: false,
                };
                transfer.dispatch();
            }
        }
    }

    /// Writes one blob, and waits for it.
    pub fn write_and_wait(
        self: &Arc<Self>,
        source: BlobSource,
        pool: &Arc<BufferPool>,
    ) -> Result<Blob> {
        let (sender, receiver) = crossbeam_channel::bounded(1);
        self.write(vec![source], pool, move |blobs| drop(sender.send(blobs)));
        let mut blobs = receiver.recv().unwrap_or(Err(SortfsError::Cancelled))?;
        blobs.pop().ok_or(SortfsError::Cancelled)
    }

    fn should_compress(&self, source: &BlobSource) -> bool {
        self.compress.unwrap_or_else(|| self.disks_set_the_pace() && source.is_compressible())
    }

    /// Whether the disks are so slow that compression pays. Once they are, they must become twice
    /// as fast to change the answer, so that it stays the same for disks near the limit.
    fn disks_set_the_pace(&self) -> bool {
        let speeds = self.stripes.iter().map(|member| member.stripe.speed());
        let Some(speed) = speeds.sum::<Option<u64>>() else { return false };
        static CORES: LazyLock<usize> = LazyLock::new(machine::cores);
        let limit = COMPRESSION_PAYS_BELOW * (*CORES).min(CORES_FOR_ONE_WRITER) as u64;
        let were_slow = self.are_slow.load(Ordering::Relaxed);
        let are_slow = speed < if were_slow { 2 * limit } else { limit };
        if are_slow != were_slow {
            log::debug!("the stripes take {speed} bytes a second; compression pays: {are_slow}");
            self.are_slow.store(are_slow, Ordering::Relaxed);
        }
        are_slow
    }
}

/// One call of [`StripeSet::write`]. Each transfer holds it, and the last to let go reports.
struct BlobWrite {
    set: Arc<StripeSet>,
    state: Mutex<BlobWriteState>,
}

type BlobWriteCallback = Box<dyn FnOnce(Result<Vec<Blob>>) + Send>;

#[derive(Default)]
struct BlobWriteState {
    blobs: Vec<PendingBlob>,
    error: Option<SortfsError>,
    done: Option<BlobWriteCallback>,
}

impl Drop for BlobWrite {
    fn drop(&mut self) {
        let BlobWriteState { blobs, mut error, done } = std::mem::take(self.state.get_mut());
        if std::thread::panicking() || !blobs.iter().all(PendingBlob::is_complete) {
            error.get_or_insert(SortfsError::Internal("a write was abandoned".into()));
        }
        // Even after a failure the blobs are made, since dropping them frees what was written.
        let blobs: Vec<_> = blobs.into_iter().map(PendingBlob::into_blob).collect();
        let result = match error {
            None => Ok(blobs),
            Some(error) => {
                drop(blobs);
                Err(error)
            }
        };
        if let Some(done) = done {
            done(result);
        }
    }
}

/// A blob whose transfers are under way.
struct PendingBlob {
    /// A block's `start` is set when it is written, and its `extent` when all are.
    blocks: Vec<StoredBlock>,
    written: Vec<WrittenExtent>,
}

struct WrittenExtent {
    extent: Extent,
    blocks: Range<usize>,
}

impl PendingBlob {
    /// The blob of `source`, whose blocks had `lengths` before any compression.
    fn new(source: &BlobSource, lengths: &[usize]) -> Self {
        let blocks = source.blocks().zip(lengths).map(|(stored, &length)| StoredBlock {
            extent: 0,
            start: 0,
            stored_length: stored.len() as u32,
            length: length as u32,
            checksum: checksum(stored),
        });
        Self { blocks: blocks.collect(), written: Vec::new() }
    }

    /// Notes that `extent` holds the pages around `blocks` of `source`.
    fn add_extent(&mut self, extent: Extent, source: &BlobSource, blocks: Range<usize>) {
        let first_page = source.pages_of(&blocks).start;
        for block in blocks.clone() {
            self.blocks[block].start = (source.bounds[block] - first_page) as u32;
        }
        self.written.push(WrittenExtent { extent, blocks });
    }

    fn is_complete(&self) -> bool {
        self.written.iter().map(|written| written.blocks.len()).sum::<usize>() == self.blocks.len()
    }

    fn into_blob(mut self) -> Blob {
        self.written.sort_by_key(|written| written.blocks.start);
        for (index, written) in self.written.iter().enumerate() {
            for block in &mut self.blocks[written.blocks.clone()] {
                block.extent = index as u32;
            }
        }
        Blob::new(self.written.iter().map(|written| written.extent.clone()).collect(), self.blocks)
    }
}

/// A stripe's failure to take a transfer.
struct StripeRefusal {
    /// The stripe's index in its set.
    member: usize,
    error: SortfsError,
}

impl StripeRefusal {
    /// If the stripe is full, its name for a message.
    fn full_stripe(&self) -> Option<String> {
        match &self.error {
            SortfsError::Io { path, errno, .. } => storage::describe_full(path, *errno),
            _ => None,
        }
    }
}

/// The write of some consecutive blocks as one extent.
struct ExtentTransfer {
    // Declared, and so dropped, before `write`: the buffer is free when the write is reported.
    source: Arc<BlobSource>,
    write: Arc<BlobWrite>,
    /// The index of the blob in its write.
    blob: usize,
    blocks: Range<usize>,
    /// Chooses the blob's order of stripes.
    seed: u64,
    refusals: Vec<StripeRefusal>,
    has_reclaimed: bool,
}

impl ExtentTransfer {
    /// Queues the transfer on a stripe, or takes the next of the steps in this file's header.
    fn dispatch(mut self) {
        if let Some(member) = self.choose_stripe().or_else(|| self.reclaim_and_choose()) {
            let stripe = self.write.set.stripes[member].stripe.clone();
            stripe.enqueue(move || self.run(member));
        } else if self.may_fit_in_halves() {
            let middle = self.blocks.start + self.blocks.len() / 2;
            self.with_blocks(self.blocks.start..middle).dispatch();
            self.with_blocks(middle..self.blocks.end).dispatch();
        } else {
            let error = self.failure();
            self.write.state.lock().error.get_or_insert(error);
        }
    }

    /// Writes the pages, on the thread of the stripe `member`.
    fn run(mut self, member: usize) {
        let stripe = self.write.set.stripes[member].stripe.clone();
        let pages = self.source.pages_of(&self.blocks);
        let length = pages.len() as u64;
        match stripe.write(&self.source.buffer[pages]) {
            Ok(address) => {
                self.write.set.traffic.add_written(stripe.id, length);
                let extent = Extent { stripe, range: address..address + length };
                let mut state = self.write.state.lock();
                state.blobs[self.blob].add_extent(extent, &self.source, self.blocks.clone());
            }
            Err(error) => {
                log::debug!("a stripe refused {length} bytes: {error}");
                self.refusals.push(StripeRefusal { member, error });
                self.dispatch();
            }
        }
    }

    /// The next stripe that has not refused this transfer. One that has just refused another is the
    /// last resort: the other may have been larger, or room may have been made since.
    fn choose_stripe(&self) -> Option<usize> {
        let StripeSet { stripes, cycle, .. } = &*self.write.set;
        let is_untried = |member| self.refusals.iter().all(|refusal| refusal.member != member);
        let is_promising =
            |member: usize| is_untried(member) && !stripes[member].stripe.is_backing_off();
        let bytes = self.source.pages_of(&self.blocks).len();
        let mut cycle = cycle.lock();
        let promising = cycle.choose(self.seed, bytes, is_promising);
        promising.or_else(|| cycle.choose(self.seed, bytes, is_untried))
    }

    fn reclaim_and_choose(&mut self) -> Option<usize> {
        let reclaim = self.write.set.reclaim.as_ref().filter(|_| !self.has_reclaimed)?;
        self.has_reclaimed = true;
        let refusal_count = self.refusals.len();
        self.refusals.retain(|refusal| refusal.full_stripe().is_none());
        if self.refusals.len() < refusal_count {
            reclaim();
        }
        self.choose_stripe()
    }

    fn may_fit_in_halves(&self) -> bool {
        let stripes = self.write.set.stripes.iter();
        let reusable: u64 = stripes.map(|member| member.stripe.unreturned_bytes()).sum();
        let would_fit = reusable >= self.source.pages_of(&self.blocks).len() as u64;
        let write_has_failed = self.write.state.lock().error.is_some();
        self.blocks.len() > 1 && would_fit && !write_has_failed
    }

    /// A transfer of only `blocks`, which no stripe has refused yet.
    fn with_blocks(&self, blocks: Range<usize>) -> Self {
        let source = self.source.clone();
        let write = self.write.clone();
        Self { source, write, blocks, refusals: Vec::new(), ..*self }
    }

    /// Why no stripe takes the transfer. A broken stripe is worse news than a full one.
    fn failure(&mut self) -> SortfsError {
        self.refusals.sort_by_key(|refusal| refusal.member);
        let mut full_stripes = Vec::new();
        for refusal in &self.refusals {
            match refusal.full_stripe() {
                Some(name) => full_stripes.push(name),
                None => return refusal.error.clone(),
            }
        }
        SortfsError::Full(full_stripes.join(", "))
    }
}
