//! Brings the units of a merge into memory before they are needed.
//!
//! The fences predict the order of use, and the prefetch schedule turns that into an order of
//! reads. Nothing depends on the prediction being right: a unit that is missed is read on demand.
//! Prefetching starts at the first miss and deepens with each unit, so `head` reads little.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::{Arc, Weak};

use parking_lot::{Condvar, Mutex};

use super::schedule::{BlockRead, prefetch_order};
use super::units::{UnitBlocks, UnitId, UnitTable};
use super::use_order;
use crate::error::{Result, contain};
use crate::sort::batch::{RecordBatch, RecordSlice};
use crate::sort::plan::block_memory;
use crate::stripe::FetchedBlocks;

/// A schedule covers so many reads for each buffer. Its ends are not optimal, so it must be long.
const SCHEDULED_READS_PER_BUFFER: usize = 32;

/// Some records of a batch, which this keeps alive.
#[derive(Clone)]
pub struct BatchSlice {
    pub batch: Arc<RecordBatch>,
    pub range: Range<usize>,
}

impl BatchSlice {
    /// The records.
    pub fn records(&self) -> RecordSlice<'_> {
        self.batch.slice(self.range.clone())
    }

    /// Keeps the first `count` records, if there are more.
    pub fn truncate(&mut self, count: usize) {
        self.range.end = self.range.end.min(self.range.start + count);
    }
}

enum UnitState {
    /// In a stripe's queue.
    Reading,
    /// Read from a stripe, but not checked.
    Fetched(FetchedBlocks),
    /// In its source file, which the thread that decodes it reads.
    InSource,
    /// Checked, framed and keyed.
    Ready(Result<Arc<RecordBatch>>),
}

/// One unit that was asked for.
struct RequestedUnit {
    id: UnitId,
    memory: usize,
    state: Mutex<UnitState>,
    arrived: Condvar,
}

impl RequestedUnit {
    /// Waits for the unit, and checks, frames and keys it unless another thread has.
    fn decode(&self, table: &UnitTable) -> Result<Arc<RecordBatch>> {
        let mut state = self.state.lock();
        self.arrived.wait_while(&mut state, |state| matches!(state, UnitState::Reading));
        if let UnitState::Ready(batch) = &*state {
            return batch.clone();
        }
        let arrived = std::mem::replace(&mut *state, UnitState::Reading);
        let batch = contain(|| {
            let UnitBlocks { run, blocks } = table.locate(self.id);
            let contents = match arrived {
                UnitState::Fetched(fetched) => fetched.decode(&table.pool)?,
                _ => run.read_source(blocks.clone(), &table.pool)?,
            };
            run.decode(blocks, contents, table.codec(self.id.chain), &table.pool).map(Arc::new)
        });
        *state = UnitState::Ready(batch.clone());
        batch
    }
}

/// Units that have come from the disks, and wait for any merging thread to decode them. That keeps
/// the work off the disks' threads, and out of the cut, which only one thread makes at a time.
#[derive(Default)]
pub struct ArrivedUnits(Mutex<VecDeque<Weak<RequestedUnit>>>);

impl ArrivedUnits {
    /// Decodes them all.
    pub fn decode_all(&self, table: &UnitTable) {
        for unit in std::iter::from_fn(|| self.0.lock().pop_front()) {
            // A failure stays in the unit until the merge needs it.
            let _ = unit.upgrade().map(|unit| unit.decode(table));
        }
    }
}

/// Where a reader is in one chain.
#[derive(Clone, Default)]
struct ChainPosition {
    /// The unit that the merge is at.
    current: usize,
    /// That unit and later ones, as far as they were asked for.
    requested: Vec<Arc<RequestedUnit>>,
    /// The first unit that no schedule has covered.
    unscheduled: usize,
}

/// The units in memory for one reader.
pub struct BlockPrefetcher {
    table: Arc<UnitTable>,
    arrivals: Arc<ArrivedUnits>,
    positions: Vec<ChainPosition>,
    /// The memory that units ahead of the current ones may take.
    memory_limit: usize,
    /// The memory of those units, and their number.
    memory_ahead: usize,
    units_ahead: usize,
    /// How many units may be ahead; 0 until the first miss.
    depth: usize,
    /// The reads to come.
    scheduled: VecDeque<UnitId>,
    /// Whether the schedules have covered every unit.
    all_scheduled: bool,
    /// The pool's count of evictions when the schedule began.
    evictions_seen: u64,
}

impl BlockPrefetcher {
    /// A prefetcher at the start of every chain, which may hold `memory_limit` bytes ahead.
    pub fn new(table: Arc<UnitTable>, arrivals: Arc<ArrivedUnits>, memory_limit: usize) -> Self {
        Self {
            positions: vec![ChainPosition::default(); table.chains()],
            evictions_seen: table.pool.evictions(),
            table,
            arrivals,
            memory_limit,
            memory_ahead: 0,
            units_ahead: 0,
            depth: 0,
            scheduled: VecDeque::new(),
            all_scheduled: false,
        }
    }

    /// The unit that a chain is at. Past the chain's end, that is the number of its units.
    pub fn current(&self, chain: usize) -> UnitId {
        UnitId { chain, unit: self.positions[chain].current }
    }

    fn requested(&self, id: UnitId) -> Option<&Arc<RequestedUnit>> {
        self.positions[id.chain].requested.iter().find(|unit| unit.id == id)
    }

    /// Whether a unit is on its way or here.
    pub fn is_requested(&self, id: UnitId) -> bool {
        self.requested(id).is_some()
    }

    /// The records of a unit, if they are at hand: decoded, or part of a resident run.
    pub fn get(&self, id: UnitId) -> Option<BatchSlice> {
        if let Some(unit) = self.requested(id) {
            let UnitState::Ready(Ok(batch)) = &*unit.state.try_lock()? else { return None };
            return Some(BatchSlice { batch: batch.clone(), range: self.table.own_records(id) });
        }
        let UnitBlocks { run, blocks } = self.table.locate(id);
        let start = run.index.size_of(0..blocks.start).records;
        let batch = run.resident()?;
        let own = self.table.own_records(id);
        Some(BatchSlice { batch, range: start + own.start..start + own.end })
    }

    /// Waits for a unit that the merge needs next, and takes the hint to prefetch deeper.
    pub fn handle_miss(&mut self, id: UnitId) -> Result<()> {
        if self.needs_reading(id) {
            self.request(id);
            self.reschedule_after_evictions();
        }
        self.depth += 2;
        self.prefetch();
        self.load(id).map(drop)
    }

    /// A schedule passes over units that are resident, so an eviction makes it incomplete.
    fn reschedule_after_evictions(&mut self) {
        let evictions = self.table.pool.evictions();
        if evictions != self.evictions_seen {
            self.evictions_seen = evictions;
            self.scheduled.clear();
            self.all_scheduled = false;
            self.positions.iter_mut().for_each(|position| position.unscheduled = 0);
        }
    }

    /// Waits for the records of a unit.
    pub fn load(&mut self, id: UnitId) -> Result<BatchSlice> {
        loop {
            if let Some(slice) = self.get(id) {
                return Ok(slice);
            }
            match self.requested(id) {
                Some(unit) => drop(unit.decode(&self.table)?),
                None => self.request(id),
            }
        }
    }

    /// Moves a chain on to the unit `id`, and lets go of the units before it.
    pub fn advance_to(&mut self, id: UnitId) {
        let position = &mut self.positions[id.chain];
        let no_longer_ahead = position.current + 1..=id.unit;
        for unit in position.requested.iter().filter(|it| no_longer_ahead.contains(&it.id.unit)) {
            self.memory_ahead -= unit.memory;
            self.units_ahead -= 1;
            // The reader has used a prefetched unit, so it is likely to use more.
            self.depth += 1;
        }
        position.requested.retain(|unit| unit.id.unit >= id.unit);
        position.current = id.unit;
    }

    /// Asks for the next units of the schedule, as far as memory and depth allow.
    pub fn prefetch(&mut self) {
        let mut current_units_requested = 0;
        while self.units_ahead + current_units_requested < self.depth {
            if self.scheduled.is_empty() && !self.all_scheduled {
                self.extend_schedule();
            }
            let Some(&id) = self.scheduled.front() else { return };
            if self.needs_reading(id) {
                // The reader's lease has room for the current unit of each chain anyway.
                if id == self.current(id.chain) {
                    current_units_requested += 1;
                } else if self.memory_ahead + self.memory_of(id) > self.memory_limit {
                    return;
                }
                self.request(id);
            }
            self.scheduled.pop_front();
        }
    }

    /// Asks for a unit unless it is resident or was asked for before.
    pub fn request_if_needed(&mut self, id: UnitId) {
        if self.needs_reading(id) {
            self.request(id);
        }
    }

    fn needs_reading(&self, id: UnitId) -> bool {
        id >= self.current(id.chain)
            && !self.is_requested(id)
            && self.table.locate(id).run.resident().is_none()
    }

    fn memory_of(&self, id: UnitId) -> usize {
        block_memory(self.table.size_of(id))
    }

    /// Schedules the reads of the next stretch of the order of use.
    fn extend_schedule(&mut self) {
        let table = self.table.clone();
        let typical_unit = (table.memory() / table.chains()).max(1);
        let buffers = (self.memory_limit / typical_unit).clamp(1, self.depth);
        let firsts = self.positions.iter().map(|chain| chain.unscheduled.max(chain.current));
        let mut order_of_use = use_order::units_from(&table, &Vec::from_iter(firsts));
        let mut ids = Vec::new();
        while ids.len() < SCHEDULED_READS_PER_BUFFER * buffers {
            let Some(id) = order_of_use.next() else {
                self.all_scheduled = true;
                break;
            };
            self.positions[id.chain].unscheduled = id.unit + 1;
            if self.needs_reading(id) {
                ids.push(id);
            }
        }
        let reads: Vec<_> = ids.iter().map(|&id| self.cost_of(id)).collect();
        self.scheduled.extend(prefetch_order(&reads, buffers).into_iter().map(|index| ids[index]));
    }

    /// The disk of a unit, and how long reading the unit keeps that disk busy.
    fn cost_of(&self, id: UnitId) -> BlockRead {
        const SOURCE_FILES: BlockRead = BlockRead { disk: u32::MAX, time: 1 };
        let UnitBlocks { run, blocks } = self.table.locate(id);
        let Some(blob) = run.blob() else { return SOURCE_FILES };
        let disk = blob.stripe(blocks.start).id;
        let bytes: u32 = blob.blocks[blocks].iter().map(|block| block.stored_length).sum();
        let weight = self.table.stripes.weight(disk).unwrap_or(1.0);
        // Scaled, so that rounding does not matter, and bounded, so that sums cannot overflow.
        let time = (f64::from(bytes) * 1e3 / weight).clamp(1.0, 1e12);
        BlockRead { disk: disk.0, time: time as u64 }
    }

    fn request(&mut self, id: UnitId) {
        let unit = Arc::new(RequestedUnit {
            id,
            memory: self.memory_of(id),
            state: Mutex::new(UnitState::Reading),
            arrived: Condvar::new(),
        });
        if id > self.current(id.chain) {
            self.memory_ahead += unit.memory;
            self.units_ahead += 1;
        }
        // The read holds the unit only weakly: a reader that has moved on does not need it.
        let awaited = Arc::downgrade(&unit);
        let arrivals = self.arrivals.clone();
        let arrive = move |state: UnitState| {
            if let Some(unit) = awaited.upgrade() {
                *unit.state.lock() = state;
                unit.arrived.notify_all();
                arrivals.0.lock().push_back(awaited);
            }
        };
        let UnitBlocks { run, blocks } = self.table.locate(id);
        match run.blob() {
            Some(blob) => {
                blob.fetch(blocks, &self.table.pool, &self.table.stripes.traffic, |fetched| {
                    arrive(
                        fetched
                            .map_or_else(|error| UnitState::Ready(Err(error)), UnitState::Fetched),
                    );
                });
            }
            None => arrive(UnitState::InSource),
        }
        self.positions[id.chain].requested.push(unit);
    }
}
