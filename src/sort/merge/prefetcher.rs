//! Brings the blocks of a merge into memory before they are needed.
//!
//! The fences predict the order of use, and the prefetch schedule turns that into an order of
//! reads. Nothing depends on the prediction being right: a block that is missed is read on demand.
//! Prefetching starts at the first miss and deepens with each block, so `head` reads little.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::{Arc, Weak};

use parking_lot::{Condvar, Mutex};

use super::schedule::{BlockRead, prefetch_order};
use super::{BlockId, MultiwayMerge};
use crate::error::{Result, contain};
use crate::sort::batch::{RecordBatch, RecordSlice};
use crate::sort::plan::block_memory;
use crate::stripe::FetchedBlock;

/// Some records of a batch, which it keeps alive.
#[derive(Clone)]
pub struct BatchSlice {
    /// The batch.
    pub batch: Arc<RecordBatch>,
    /// Which records.
    pub range: Range<usize>,
}

impl BatchSlice {
    /// The records.
    pub fn records(&self) -> RecordSlice<'_> {
        self.batch.slice(self.range.clone())
    }
}

enum BlockState {
    Reading,
    /// Read but not checked. A block in its source file is not even read.
    Arrived(Option<FetchedBlock>),
    Ready(Result<Arc<RecordBatch>>),
}

/// One block that was asked for.
struct RequestedBlock {
    id: BlockId,
    memory: usize,
    state: Mutex<BlockState>,
    changed: Condvar,
}

impl RequestedBlock {
    /// Waits for the block, and checks, frames and keys it unless another thread has.
    fn finish(&self, merge: &MultiwayMerge) -> Result<Arc<RecordBatch>> {
        let mut state = self.state.lock();
        loop {
            match &mut *state {
                BlockState::Reading => self.changed.wait(&mut state),
                BlockState::Ready(batch) => return batch.clone(),
                BlockState::Arrived(fetched) => {
                    let (chain, pool) = (&merge.chains[self.id.chain()], &merge.engine.budget.pool);
                    let (run, block) = chain.locate(self.id.block());
                    let batch = contain(|| {
                        let contents = match fetched.take() {
                            Some(fetched) => fetched.decode(pool)?,
                            None => run.read_source(block, pool)?,
                        };
                        run.decode(block, contents, &*chain.codec, pool)
                    });
                    *state = BlockState::Ready(batch.map(Arc::new));
                }
            }
        }
    }
}

/// Blocks that have come from the disks and wait for any merging thread to decode them.
#[derive(Default)]
pub struct ArrivedBlocks(Mutex<VecDeque<Weak<RequestedBlock>>>);

impl ArrivedBlocks {
    /// Decodes them all.
    pub fn decode(&self, merge: &MultiwayMerge) {
        for slot in std::iter::from_fn(|| self.0.lock().pop_front()) {
            // A failure stays in the slot until the block is needed.
            let _ = slot.upgrade().map(|slot| slot.finish(merge));
        }
    }
}

/// The blocks in memory for one reader.
pub struct BlockPrefetcher {
    merge: Arc<MultiwayMerge>,
    arrivals: Arc<ArrivedBlocks>,
    /// For each chain: the block that it is at, and the slots of that and later ones.
    lanes: Vec<(usize, Vec<Arc<RequestedBlock>>)>,
    /// The memory that blocks ahead of the current ones may take, and what they do take.
    allowance: usize,
    ahead: usize,
    /// How many blocks may be asked for and not yet used; 0 until the first miss.
    depth: usize,
    unused: usize,
    /// The reads to come, and how far into the predicted order they reach.
    queue: VecDeque<BlockId>,
    predicted: usize,
    evictions: u64,
}

impl BlockPrefetcher {
    /// A supply that may prefetch `allowance` bytes.
    pub fn new(merge: Arc<MultiwayMerge>, arrivals: Arc<ArrivedBlocks>, allowance: usize) -> Self {
        Self {
            lanes: vec![(0, Vec::new()); merge.chains.len()],
            evictions: merge.engine.budget.pool.evictions(),
            merge,
            arrivals,
            allowance,
            ahead: 0,
            depth: 0,
            unused: 0,
            queue: VecDeque::new(),
            predicted: 0,
        }
    }

    /// The block that a chain is at.
    pub fn current(&self, chain: usize) -> usize {
        self.lanes[chain].0
    }

    fn slot(&self, id: BlockId) -> Option<&Arc<RequestedBlock>> {
        self.lanes[id.chain()].1.iter().find(|slot| slot.id == id)
    }

    /// Whether a block is on its way or here.
    pub fn is_requested(&self, id: BlockId) -> bool {
        self.slot(id).is_some()
    }

    /// The records of a block, if they are at hand.
    pub fn get(&self, id: BlockId) -> Option<BatchSlice> {
        if let Some(slot) = self.slot(id) {
            let BlockState::Ready(Ok(batch)) = &*slot.state.try_lock()? else { return None };
            return Some(BatchSlice { batch: batch.clone(), range: 0..batch.count });
        }
        let (run, block) = self.merge.chains[id.chain()].locate(id.block());
        let [start, end] = [block, block + 1].map(|block| run.index.size_of(0..block).records);
        Some(BatchSlice { batch: run.resident()?, range: start..end })
    }

    /// Waits for a block that the merge needs next, and takes the hint to prefetch deeper.
    pub fn miss(&mut self, id: BlockId) -> Result<()> {
        if self.is_wanted(id) {
            self.request(id);
            // The prediction passed over blocks that were resident then.
            let evictions = self.merge.engine.budget.pool.evictions();
            if std::mem::replace(&mut self.evictions, evictions) != evictions {
                self.queue.clear();
                self.predicted = 0;
            }
        }
        self.depth += 2;
        self.prefetch();
        self.load(id).map(drop)
    }

    /// Waits for the records of a block.
    pub fn load(&mut self, id: BlockId) -> Result<BatchSlice> {
        loop {
            if let Some(slice) = self.get(id) {
                return Ok(slice);
            }
            match self.slot(id) {
                Some(slot) => drop(slot.finish(&self.merge)?),
                None => self.request(id),
            }
        }
    }

    /// Moves a chain on to `block`, and lets go of the blocks before it.
    pub fn advance(&mut self, chain: usize, block: usize) {
        let (current, slots) = &mut self.lanes[chain];
        for slot in slots.iter().filter(|slot| (*current + 1..=block).contains(&slot.id.block())) {
            self.ahead -= slot.memory;
            self.unused -= 1;
            self.depth += 1;
        }
        slots.retain(|slot| slot.id.block() >= block);
        *current = block;
    }

    /// Asks for the next blocks of the schedule, as far as memory and depth allow.
    pub fn prefetch(&mut self) {
        let mut issued = 0;
        while self.unused + issued < self.depth {
            if self.queue.is_empty() {
                self.schedule();
            }
            let Some(&id) = self.queue.front() else { return };
            if self.is_wanted(id) {
                if id.block() == self.current(id.chain()) {
                    issued += 1;
                } else if self.ahead + self.memory(id) > self.allowance {
                    return;
                }
                self.request(id);
            }
            self.queue.pop_front();
        }
    }

    /// Asks for a block unless it is resident or was asked for before.
    pub fn request_if_wanted(&mut self, id: BlockId) {
        if self.is_wanted(id) {
            self.request(id);
        }
    }

    fn is_wanted(&self, id: BlockId) -> bool {
        id.block() >= self.current(id.chain())
            && !self.is_requested(id)
            && self.merge.chains[id.chain()].locate(id.block()).0.resident().is_none()
    }

    fn memory(&self, id: BlockId) -> usize {
        let (run, block) = self.merge.chains[id.chain()].locate(id.block());
        block_memory(run.index.size_of(block..block + 1))
    }

    /// Schedules the next stretch of the predicted order.
    fn schedule(&mut self) {
        let merge = self.merge.clone();
        let typical = merge.demand.block_memory / merge.chains.len();
        let buffers = (self.allowance / typical.max(1)).clamp(1, self.depth);
        let (mut ids, mut reads) = (Vec::new(), Vec::new());
        while let Some(&id) = merge.order().get(self.predicted).filter(|_| ids.len() < 32 * buffers)
        {
            self.predicted += 1;
            if !self.is_wanted(id) {
                continue;
            }
            let (run, block) = merge.chains[id.chain()].locate(id.block());
            reads.push(run.blob().map_or(BlockRead { disk: u32::MAX, time: 1 }, |blob| {
                let disk = blob.stripe(block).id;
                let weight = merge.stripes.weight(disk).unwrap_or(1.0);
                let time =
                    (f64::from(blob.blocks[block].stored_length) * 1e3 / weight).clamp(1.0, 1e12);
                BlockRead { disk: disk.0, time: time as u64 }
            }));
            ids.push(id);
        }
        self.queue.extend(prefetch_order(&reads, buffers).into_iter().map(|index| ids[index]));
    }

    fn request(&mut self, id: BlockId) {
        let (state, changed) = (Mutex::new(BlockState::Reading), Condvar::new());
        let slot = Arc::new(RequestedBlock { id, memory: self.memory(id), state, changed });
        if id.block() > self.current(id.chain()) {
            self.ahead += slot.memory;
            self.unused += 1;
        }
        let (waiting, arrivals) = (Arc::downgrade(&slot), self.arrivals.clone());
        let arrive = move |state: BlockState| {
            if let Some(slot) = waiting.upgrade() {
                *slot.state.lock() = state;
                slot.changed.notify_all();
                arrivals.0.lock().push_back(waiting);
            }
        };
        let MultiwayMerge { engine, stripes: placement, chains, .. } = &*self.merge;
        let (run, block) = chains[id.chain()].locate(id.block());
        match run.blob() {
            Some(blob) => {
                blob.fetch(block, &engine.budget.pool, &placement.traffic, |fetched| {
                    arrive(fetched.map_or_else(
                        |e| BlockState::Ready(Err(e)),
                        |f| BlockState::Arrived(Some(f)),
                    ));
                })
            }
            None => arrive(BlockState::Arrived(None)),
        }
        self.lanes[id.chain()].1.push(slot);
    }
}
