//! Sorts consecutive writes while they arrive.
//!
//! They make a *flow* into run formation. A flow begins as plain storage. Once it has shown itself
//! to be a long append, it goes back to the end of the last run and sorts from there. Anything else
//! (a close, a seek, a pause, a want of memory) simply ends the flow: what it held is stored, and
//! the next write begins another. Whatever keeps bytes from being sorted, they are still stored.

use std::sync::Arc;
use std::time::Instant;

use super::segment::StoredSegment;
use super::writer::{FileWriter, WritePolicy};
use super::{StoredFile, fingerprint};
use crate::error::{Result, SortfsError, contain};
use crate::ingest::MIN_STORED_RUN_BYTES;
use crate::layout::{FileLayout, HEAD_BYTES, LayoutDetection, detect};
use crate::sort::{RunBuilder, RunPurpose, SegmentContents, SegmentFailure};

/// A flow begins to sort once it has taken this much.
const BYTES_BEFORE_SORTING: u64 = HEAD_BYTES as u64 + 1;

/// Consecutive bytes on their way to the stripes.
pub struct WriteStream {
    former: RunBuilder,
    /// That of the codec, if it sorts.
    identity: String,
    /// Where its new bytes begin. Those before are stored already, and only being sorted.
    pub start: u64,
    /// Whether they begin at the end of the file.
    pub appends: bool,
    /// Where to try sorting next.
    promote_at: Option<u64>,
    /// When it last committed a segment, or else began.
    pub last_commit: Instant,
}

impl WriteStream {
    /// The bytes that are in no segment yet, and their offset in the input.
    pub fn pending(&mut self) -> (u64, &[u8]) {
        let (offset, pending) = self.former.pending();
        (offset, pending)
    }

    /// The offset of its next byte.
    pub fn position(&mut self) -> u64 {
        let (offset, pending) = self.pending();
        offset + pending.len() as u64
    }

    /// Takes `data`. From a record over the limit on, or one that the codec panics at, it stores as
    /// written.
    fn push(&mut self, data: &[u8]) -> Result<()> {
        let start = self.position();
        let Err(error) = contain(|| {
            self.former
                .push(&mut &data[..])
                .map_err(|fault| SortfsError::Internal(fault.to_string()))
        }) else {
            return Ok(());
        };
        match self.former.codec.take().and(self.position().checked_sub(start)) {
            Some(taken) => self.push(&data[taken as usize..]),
            None => Err(error),
        }
    }
}

impl StoredFile {
    /// Gives the bytes of a write to the flow that they continue, or to a new one.
    pub(super) fn take(
        self: &Arc<Self>,
        writer: &mut FileWriter,
        mut offset: u64,
        mut data: &[u8],
    ) -> Result<()> {
        if writer.flow.as_mut().is_some_and(|flow| flow.position() != offset) {
            self.end_flow(writer, MIN_STORED_RUN_BYTES)?;
        }
        while !data.is_empty() {
            let flow = writer.flow.take().map(Ok);
            let mut flow = flow.unwrap_or_else(|| self.flow(&writer.orders, offset, None))?;
            let room =
                flow.promote_at.map_or(data.len(), |at| data.len().min((at - offset) as usize));
            flow.push(&data[..room])?;
            (offset, data) = (offset + room as u64, &data[room..]);
            let promote = flow.promote_at.take_if(|at| *at == offset).is_some();
            self.collect(&writer.orders, &mut flow, false)?;
            writer.flow = Some(flow);
            if promote {
                self.promote(writer, offset)?;
            }
        }
        Ok(())
    }

    fn flow(
        self: &Arc<Self>,
        orders: &WritePolicy,
        start: u64,
        layout: Option<&FileLayout>,
    ) -> Result<WriteStream> {
        let (codec, purpose) =
            (layout.map(|it| it.codec.clone()), RunPurpose::Store { tolerant: true });
        let mut former =
            RunBuilder::new(&self.store.engine, &orders.stripes, codec, purpose, start);
        let table = self.table()?;
        former.segments = table.content.spans().len();
        let appends = layout.is_some() || start == table.stored.size;
        let may_sort = appends && layout.is_none() && orders.sort.is_some();
        Ok(WriteStream {
            former,
            identity: layout.map_or("", |layout| layout.codec.identity()).into(),
            start,
            appends,
            promote_at: may_sort.then_some(start + BYTES_BEFORE_SORTING),
            last_commit: Instant::now(),
        })
    }

    /// Ends the plain flow that has reached `position`, and begins one that sorts if it can.
    /// Otherwise the view sorts the rest when it is built.
    fn promote(self: &Arc<Self>, writer: &mut FileWriter, position: u64) -> Result<()> {
        self.end_flow(writer, 0)?;
        // Old bytes that cannot be read or understood are no reason to refuse new ones.
        writer.flow = Some(match contain(|| self.sorting_flow(&writer.orders, position)) {
            Ok(Some(flow)) => flow,
            _ => WriteStream { promote_at: None, ..self.flow(&writer.orders, position, None)? },
        });
        Ok(())
    }

    /// A flow that holds the bytes from the end of the last run to `position`, the end of the file,
    /// if the layout is certain and that run is near.
    fn sorting_flow(
        self: &Arc<Self>,
        orders: &WritePolicy,
        position: u64,
    ) -> Result<Option<WriteStream>> {
        let Some((spec, name)) = &orders.sort else { return Ok(None) };
        let mut bytes = vec![0; HEAD_BYTES];
        self.read_committed(0, &mut bytes)?;
        let LayoutDetection::Complete(layout) = detect(spec, name, &bytes, false)? else {
            return Ok(None);
        };
        let last_run = self.table()?.content.spans().rev().find_map(|span| {
            let order = span.segment.order.as_ref().filter(|_| span.is_whole())?;
            (*order.codec_identity == *layout.codec.identity()).then_some(span.range.end)
        });
        let frontier = last_run.unwrap_or(layout.records_offset as u64);
        let near = 2 * self.least_run_at_a_pause() + self.store.engine.budget.bytes() as u64 / 64;
        if position - frontier > near {
            return Ok(None);
        }
        let mut flow =
            WriteStream { start: position, ..self.flow(orders, frontier, Some(&layout))? };
        while let count @ 1.. = self.read_committed(flow.position(), &mut bytes)? {
            flow.push(&bytes[..count])?;
        }
        Ok(Some(flow))
    }

    /// A slow writer's records wait, stored as written, until they make a run of this length.
    pub(super) fn least_run_at_a_pause(&self) -> u64 {
        (self.store.engine.budget.bytes() as u64 / 64).clamp(MIN_STORED_RUN_BYTES, 4 << 20)
    }

    /// Commits the segments that are done, or with `wait` all.
    fn collect(
        self: &Arc<Self>,
        orders: &WritePolicy,
        flow: &mut WriteStream,
        wait: bool,
    ) -> Result<()> {
        while let Some(report) = flow.former.next_built(wait) {
            let formed = report.map_err(|stop| match stop {
                SegmentFailure::Failed(error) => error,
                SegmentFailure::BadRecord { fault, .. } => SortfsError::Internal(fault.to_string()),
            })?;
            if let SegmentContents::Sorted(..) = formed.contents {
                let sorted = &mut self.state.lock().sorted_on_arrival;
                *sorted = (sorted.0 + formed.records, sorted.1 + 1);
            } else {
                // After a bad record the view fails, and sorting more would be in vain.
                flow.former.codec = None;
            }
            let (offset, placement) = (formed.offset, fingerprint(&orders.stripes));
            self.put(
                offset,
                StoredSegment::from_built(formed, &flow.identity, placement)?,
                || true,
            )?;
            flow.last_commit = Instant::now();
        }
        Ok(())
    }

    /// Stores all that the flow holds: as a run if that is at least `least_run` long.
    pub(super) fn end_flow(
        self: &Arc<Self>,
        writer: &mut FileWriter,
        least_run: u64,
    ) -> Result<()> {
        let Some(mut flow) = writer.flow.take() else { return Ok(()) };
        if flow.former.codec.is_some() && flow.pending().1.len() as u64 >= least_run {
            let position = flow.position();
            // If the codec panics, the bytes are still pending, and are stored as written.
            if let Err(error) = contain(|| Ok(flow.former.seal()))
                && flow.position() != position
            {
                return Err(error);
            }
        }
        let offset = flow.pending().0;
        let stored = flow.start.saturating_sub(offset);
        let rest =
            flow.former.take_pending().filter(|rest| rest.len() as u64 > stored).map(|mut rest| {
                rest.range.start += stored as usize;
                StoredSegment::write_plain(
                    rest,
                    &writer.orders.stripes,
                    &self.store.engine.budget.pool,
                )
            });
        self.collect(&writer.orders, &mut flow, true)?;
        rest.map_or(Ok(()), |segment| self.put(offset + stored, segment?, || true))
    }
}
