//! Writes to an input, and sorts them while they arrive.
//!
//! Consecutive writes make a *flow* into run formation. A flow begins as plain storage. Once it has
//! shown itself to be a long append, it goes back to the end of the last run and sorts from there.
//! Anything else (a close, a seek, a pause, a want of memory) simply ends the flow: what it held is
//! stored, and the next write begins another.

use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::MutexGuard;

use super::segment::{Segment, SegmentId};
use super::{Condition, Input, Stored, fingerprint};
use crate::error::{Error, Result, contain};
use crate::ingest::SMALLEST_STORED;
use crate::layout::{Detection, HEAD, Layout, detect};
use crate::manifest::Spec;
use crate::memory::{Holder, Share};
use crate::sort::{Body, Former, Purpose, Stop};
use crate::stripe::{Contents, Part, Placement};

/// A flow begins to sort once it has taken this much.
const PROBATION: u64 = HEAD as u64 + 1;

/// A flow that has stored nothing for this long is ended, so that a crash keeps what arrived.
const PAUSE: Duration = Duration::from_millis(500);
const LONGEST_UNSTORED: Duration = Duration::from_secs(5);

/// The kernel writes its cache back in order, but several threads carry the requests. One that is
/// early by no more than this waits so long for its turn.
const OVERTAKING: (u64, Duration) = (16 << 20, Duration::from_millis(100));

/// So many short spans at the end of a file, as from `>>` in a loop, are stored again as one.
const CRUMBS: usize = 32;
const CRUMB: usize = 16 << 10;

/// Where an input's writes go, and how they are sorted.
#[derive(Clone)]
pub struct Orders {
    /// Takes the blocks.
    pub placement: Arc<Placement>,
    /// The specification and the name of its view, if that is served by stored runs.
    pub sort: Option<(Spec, String)>,
}

/// The state of an input that is open for writing.
pub struct Writer {
    orders: Orders,
    flow: Option<Flow>,
    /// Acknowledged bytes were lost, so no later write may succeed and hide the gap.
    failure: Option<Error>,
    /// Whether there were changes since the last close.
    changed: bool,
    last_write: Instant,
    /// After a wait for an earlier write was in vain, so many writes do not wait.
    impatience: u32,
}

struct Flow {
    former: Former,
    identity: String,
    start: u64,
    /// The bytes before this are stored already, as written.
    stored_to: u64,
    /// Where to try sorting next.
    promote_at: Option<u64>,
    last_commit: Instant,
}

impl Flow {
    fn position(&mut self) -> u64 {
        let (offset, pending) = self.former.pending();
        offset + pending.len() as u64
    }
}

impl Input {
    /// Opens it for writing. Each call is matched by one of [`Self::release`].
    pub fn open_writer(self: &Arc<Self>, orders: Orders) {
        let mut writer = self.writer.lock();
        if writer.is_none() {
            let (flow, failure, last_write) = (None, None, Instant::now());
            let state = Writer { orders, flow, failure, changed: false, last_write, impatience: 0 };
            *writer = Some(state.into());
            self.store.engine.budget.leases.register(Share::Writing, Arc::downgrade(self) as _);
            let mut facts = self.facts.lock();
            (facts.arrival, facts.sorted) = (Some((last_write, 0)), (0, 0));
        }
        self.facts.lock().writers += 1;
    }

    /// Writes `data` at `offset`. With `from_cache`, the kernel may have let it overtake another.
    pub fn write(self: &Arc<Self>, offset: u64, data: &[u8], from_cache: bool) -> Result<()> {
        let end = offset.checked_add(data.len() as u64).filter(|&end| end <= i64::MAX as u64);
        let end = end.ok_or(Error::Refused(libc::EFBIG))?;
        let mut guard = self.writer.lock();
        if from_cache {
            self.await_turn(&mut guard, offset);
        }
        let writer = guard.as_deref_mut().ok_or(Error::Refused(libc::EBADF))?;
        let written = self.guarded(writer, |writer| {
            // The kernel writes whole pages back, so an append repeats the end of the file.
            let repeated = if from_cache { self.repeated(writer, offset, data)? } else { 0 };
            let (offset, data) = (offset + repeated as u64, &data[repeated..]);
            self.begin_change(writer, offset, end.max(self.facts().size))?;
            if let Some((_, arrived)) = &mut self.facts.lock().arrival {
                *arrived += data.len() as u64;
            }
            self.take(writer, offset, data)
        });
        writer.last_write = Instant::now();
        self.advanced.notify_all();
        written
    }

    fn await_turn(&self, guard: &mut MutexGuard<Option<Box<Writer>>>, offset: u64) {
        while let Some(writer) = guard.as_deref_mut() {
            let position = writer.flow.as_mut().map_or_else(|| self.facts().size, Flow::position);
            writer.impatience = writer.impatience.saturating_sub(1);
            if offset <= position || offset - position > OVERTAKING.0 || writer.impatience > 0 {
                return;
            }
            let before = writer.last_write;
            if self.advanced.wait_for(guard, OVERTAKING.1).timed_out()
                && let Some(writer) =
                    guard.as_deref_mut().filter(|writer| writer.last_write == before)
            {
                writer.impatience = 1024;
            }
        }
    }

    /// How many leading bytes of a write repeat the last, partial page of the file.
    fn repeated(self: &Arc<Self>, writer: &mut Writer, offset: u64, data: &[u8]) -> Result<usize> {
        let mut page = [0; 4096];
        let overlap = self.facts().size.saturating_sub(offset) as usize;
        if overlap == 0 || overlap >= page.len().min(data.len()) {
            return Ok(0);
        }
        let old = match writer.flow.as_mut().map(|flow| flow.former.pending()) {
            Some((start, pending))
                if start <= offset && start + pending.len() as u64 == offset + overlap as u64 =>
            {
                &pending[(offset - start) as usize..]
            }
            _ => {
                self.end_flow(writer, SMALLEST_STORED)?;
                self.read_stored(offset, &mut page[..overlap])?;
                &page[..overlap]
            }
        };
        Ok(if *old == data[..overlap] { overlap } else { 0 })
    }

    /// Notes that the bytes from `offset` on change, and that the file then has `size`.
    fn begin_change(self: &Arc<Self>, writer: &mut Writer, offset: u64, size: u64) -> Result<()> {
        if !std::mem::replace(&mut writer.changed, true) {
            self.mark(Condition::Open)?;
        }
        let mut facts = self.facts.lock();
        facts.version += 1;
        facts.rewrites += u64::from(offset < facts.size);
        (facts.size, facts.failure) = (size, None);
        Ok(())
    }

    fn take(self: &Arc<Self>, writer: &mut Writer, mut offset: u64, mut data: &[u8]) -> Result<()> {
        if writer.flow.as_mut().is_some_and(|flow| flow.position() != offset) {
            self.end_flow(writer, SMALLEST_STORED)?;
        }
        while !data.is_empty() {
            let mut flow = writer.flow.take().unwrap_or_else(|| self.flow(writer, offset, None));
            let room =
                flow.promote_at.map_or(data.len(), |at| data.len().min((at - offset) as usize));
            push(&mut flow.former, &data[..room]);
            (offset, data) = (offset + room as u64, &data[room..]);
            let promote = flow.promote_at.take_if(|at| *at == offset).is_some();
            self.collect(writer, &mut flow, false)?;
            writer.flow = Some(flow);
            if promote {
                self.promote(writer, offset)?;
            }
        }
        Ok(())
    }

    fn flow(self: &Arc<Self>, writer: &Writer, start: u64, layout: Option<&Layout>) -> Flow {
        let (Orders { placement, sort }, engine) = (&writer.orders, &self.store.engine);
        let codec = layout.map(|layout| layout.codec.clone());
        let mut former =
            Former::new(engine, placement, codec, Purpose::Store { tolerant: true }, start);
        former.segments = self.content().map_or(0, |content| content.spans().len());
        let appends = layout.is_none() && sort.is_some() && start == self.stored_size();
        Flow {
            former,
            identity: layout.map_or("", |layout| layout.codec.identity()).into(),
            start,
            stored_to: start,
            promote_at: appends.then_some(start + PROBATION),
            last_commit: Instant::now(),
        }
    }

    /// Turns the plain flow that has reached `position` into one that sorts, if the layout is
    /// certain and the last run is near. Otherwise the view sorts the rest when it is built.
    fn promote(self: &Arc<Self>, writer: &mut Writer, position: u64) -> Result<()> {
        self.end_flow(writer, 0)?;
        let budget = &self.store.engine.budget;
        let (mut head, mut detection) = (Vec::new(), None);
        if let Some((spec, name)) = &writer.orders.sort {
            head.resize(HEAD, 0);
            // An old head that cannot be read is no reason to refuse new bytes.
            detection =
                self.read_stored(0, &mut head).and_then(|_| detect(spec, name, &head, false)).ok();
        }
        if let Some(Detection::Settled(layout)) = detection {
            let last_run = self.content()?.spans().rev().find_map(|span| {
                let order = span.segment.order.as_ref().filter(|_| span.is_whole())?;
                (*order.identity == *layout.codec.identity()).then_some(span.range.end)
            });
            let frontier = last_run.unwrap_or(layout.skip as u64);
            if position - frontier <= 2 * self.least_run_at_a_pause() + budget.bytes() as u64 / 64 {
                let mut flow =
                    Flow { stored_to: position, ..self.flow(writer, frontier, Some(&layout)) };
                let mut at = frontier;
                while let Ok(count @ 1..) = self.read_stored(at, &mut head) {
                    push(&mut flow.former, &head[..count]);
                    at += count as u64;
                }
                if at == position {
                    writer.flow = Some(flow);
                    return Ok(());
                }
            }
        }
        writer.flow = Some(Flow { promote_at: None, ..self.flow(writer, position, None) });
        Ok(())
    }

    /// A slow writer's records wait, stored as written, until they make a run of this length.
    fn least_run_at_a_pause(&self) -> u64 {
        (self.store.engine.budget.bytes() as u64 / 64).clamp(SMALLEST_STORED, 4 << 20)
    }

    /// Commits the segments that are done, or with `wait` all.
    fn collect(self: &Arc<Self>, writer: &Writer, flow: &mut Flow, wait: bool) -> Result<()> {
        while let Some(report) = flow.former.report(wait) {
            let formed = report.map_err(|stop| match stop {
                Stop::Failed(error) => error,
                Stop::Bad { fault, .. } => Error::Internal(fault.to_string()),
            })?;
            if let Body::Sorted(..) = formed.body {
                let sorted = &mut self.facts.lock().sorted;
                *sorted = (sorted.0 + formed.records, sorted.1 + 1);
            } else {
                // After a bad record the view fails, and sorting more would be in vain.
                flow.former.codec = None;
            }
            let (offset, placement) = (formed.offset, fingerprint(&writer.orders.placement));
            self.put(offset, Segment::formed(formed, &flow.identity, placement)?, || true)?;
            flow.last_commit = Instant::now();
        }
        Ok(())
    }

    /// Stores all that the flow holds: as a run if that is at least `least_run` long.
    fn end_flow(self: &Arc<Self>, writer: &mut Writer, least_run: u64) -> Result<()> {
        let Some(mut flow) = writer.flow.take() else { return Ok(()) };
        if flow.former.codec.is_some() && flow.former.pending().1.len() as u64 >= least_run {
            flow.former.seal();
        }
        let offset = flow.former.pending().0;
        let stored = flow.stored_to.saturating_sub(offset);
        let rest =
            flow.former.take_pending().filter(|rest| rest.len() as u64 > stored).map(|mut rest| {
                rest.range.start += stored as usize;
                self.plain_segment(&writer.orders.placement, rest)
            });
        self.collect(writer, &mut flow, true)?;
        rest.map_or(Ok(()), |segment| self.put(offset + stored, segment?, || true))
    }

    pub(super) fn plain_segment(
        &self,
        placement: &Arc<Placement>,
        bytes: Contents,
    ) -> Result<Segment> {
        let length = bytes.len();
        let part = Part::in_blocks(bytes.buffer.into(), bytes.range, 256 << 10);
        let blob = placement.write_now(part, &self.store.engine.budget.pool)?.into();
        let (id, placement) = (SegmentId::default(), fingerprint(placement));
        Ok(Segment { id, length, placement, blob, order: None })
    }

    /// Runs `work` unless the writer has failed, and makes its failure final.
    fn guarded(
        self: &Arc<Self>,
        writer: &mut Writer,
        work: impl FnOnce(&mut Writer) -> Result<()>,
    ) -> Result<()> {
        if writer.failure.is_none()
            && let Err(error) = contain(|| work(writer))
        {
            log::error!("a write failed: {error}");
            (writer.flow, writer.failure) = (None, Some(error.clone()));
            // If this fails too, the catalog says `Open`, which is incomplete as well.
            let _ = self.mark(Condition::Failed);
            let size = self.stored_size();
            let mut facts = self.facts.lock();
            (facts.size, facts.condition, facts.failure) = (size, Condition::Failed, Some(error));
            (facts.version, facts.rewrites, facts.losses) =
                (facts.version + 1, facts.rewrites + 1, facts.losses + 1);
        }
        writer.failure.clone().map_or(Ok(()), Err)
    }

    /// Sets the length. The input must be open for writing.
    pub fn truncate(self: &Arc<Self>, size: u64) -> Result<()> {
        let mut writer = self.writer.lock();
        let writer = writer.as_deref_mut().ok_or(Error::Refused(libc::EBADF))?;
        if size == 0 {
            // Nothing is left that a lost write could be missing from.
            (writer.flow, writer.failure, writer.changed) = (None, None, false);
        }
        self.guarded(writer, |writer| {
            self.end_flow(writer, SMALLEST_STORED)?;
            self.begin_change(writer, size, size)?;
            // A shell closes a copy of the descriptor before the command has written anything.
            writer.changed &= size > 0;
            let mut table = self.table()?;
            let change = table.content().replace(size..u64::MAX, None);
            let stored = Stored { size, ..table.stored };
            self.commit(&mut table, &change, stored)
        })
    }

    /// Stores all that was written, so that it survives the daemon, and calls the file whole.
    pub fn flush(self: &Arc<Self>) -> Result<()> {
        let mut writer = self.writer.lock();
        let Some(writer) = writer.as_deref_mut() else { return Ok(()) };
        self.guarded(writer, |writer| {
            self.end_flow(writer, SMALLEST_STORED)?;
            if std::mem::take(&mut writer.changed) {
                self.mark(Condition::Complete)?;
                self.sweep_crumbs(writer).unwrap_or_else(|error| log::debug!("{error}"));
            }
            Ok(())
        })
    }

    /// Closes one of its writers. `emptied` says that this one made the file, or truncated it.
    pub fn release(self: &Arc<Self>, emptied: bool) {
        if let Some(writer) = self.writer.lock().as_deref_mut() {
            writer.changed |= emptied;
        }
        // No one is left to tell of a failure but the view, which learns of it from the facts.
        let _ = self.flush();
        let mut writer = self.writer.lock();
        let mut facts = self.facts.lock();
        facts.writers -= 1;
        if facts.writers == 0 {
            *writer = None;
            facts.arrived_in = facts.arrival.map(|(since, _)| since.elapsed());
            self.store.engine.budget.leases.unregister(Share::Writing, &**self);
        }
    }

    fn sweep_crumbs(self: &Arc<Self>, writer: &Writer) -> Result<()> {
        let content = self.content()?;
        let (mut start, mut count) = (self.facts().size, 0);
        for span in content.spans().rev().take(2 * CRUMBS) {
            if span.range.end != start || span.length() > CRUMB {
                break;
            }
            (start, count) = (span.range.start, count + 1);
        }
        drop(content);
        if count < CRUMBS {
            return Ok(());
        }
        let range = 0..(self.facts().size - start) as usize;
        let mut buffer = self.store.engine.budget.pool.buffer(range.end);
        self.read_stored(start, &mut buffer[range.clone()])?;
        self.put(
            start,
            self.plain_segment(&writer.orders.placement, Contents { buffer, range })?,
            || true,
        )
    }

    /// Commits what the writer holds of `range`, so that it can be read.
    pub(super) fn store_pending(self: &Arc<Self>, range: Range<u64>) {
        let mut writer = self.writer.lock();
        let Some(writer) = writer.as_deref_mut() else { return };
        let stored = self.stored_size();
        let overwrites = |flow: &Flow| flow.former.codec.is_none() && flow.promote_at.is_none();
        let pending = |flow: &Flow| {
            range.end > if overwrites(flow) { flow.start.min(stored) } else { stored }
        };
        if writer.flow.as_ref().is_some_and(pending) {
            // A failure is kept for the writer, and the reader gets what was stored.
            let _ =
                self.guarded(writer, |writer| self.end_flow(writer, self.least_run_at_a_pause()));
        }
    }

    /// The failure that lost some of the open writers' bytes.
    pub(super) fn writer_failure(&self) -> Result<()> {
        self.writer.lock().as_ref().and_then(|writer| writer.failure.clone()).map_or(Ok(()), Err)
    }

    /// Ends a flow that has paused or crawls.
    pub(super) fn tend_writer(self: &Arc<Self>) {
        self.end_flow_if(self.least_run_at_a_pause(), |idle, flow| {
            idle > PAUSE || flow.last_commit.elapsed() > LONGEST_UNSTORED
        });
    }

    fn end_flow_if(self: &Arc<Self>, least_run: u64, due: impl Fn(Duration, &Flow) -> bool) {
        if let Some(mut writer) = self.writer.try_lock()
            && let Some(writer) = writer.as_deref_mut()
            && writer.flow.as_ref().is_some_and(|flow| due(writer.last_write.elapsed(), flow))
        {
            let _ = self.guarded(writer, |writer| self.end_flow(writer, least_run));
        }
    }
}

impl Holder for Input {
    fn yield_memory(self: Arc<Self>) {
        self.end_flow_if(HEAD as u64 / 2, |idle, _| idle > Duration::from_millis(30));
    }
}

/// Gives `data` to a former. From a record over the limit on, it stores as written.
fn push(former: &mut Former, mut data: &[u8]) {
    while former.push(&mut data).is_err() {
        former.codec = None;
    }
}
