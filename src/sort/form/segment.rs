//! The work on one segment: frame, key, sort, index, store.
//!
//! A segment is sized from a sample. If its records turn out to need more memory than was leased,
//! it becomes several runs, one after the other, and the budget still holds.

use std::sync::Arc;

use crossbeam_channel::Sender;

use super::gather::{Selection, Sorted, sort_batch};
use super::{Body, Formed, Purpose, Report, Stop};
use crate::error::{Error, Result, contain};
use crate::memory::{Buffer, Lease};
use crate::record::Codec;
use crate::sort::batch::{Batch, Records, Tally};
use crate::sort::index::Index;
use crate::sort::order::{Prefixes, is_sorted};
use crate::sort::permutation::{self, Permutation};
use crate::sort::run::{Home, Run, blocks_of};
use crate::sort::{Engine, plan};
use crate::stripe::{Blob, Part, Placement, checksum, scramble};

/// A segment on its way to a worker.
pub struct Segment {
    pub engine: Arc<Engine>,
    pub placement: Arc<Placement>,
    pub purpose: Purpose,
    pub offset: u64,
    pub length: usize,
    pub sample: Tally,
    pub block_size: usize,
    /// Takes a report for each part, and then `None`.
    pub reports: Sender<Option<Report>>,
}

/// What is left to do for a part of the segment: write some blobs, and make a body of them.
struct Storing {
    formed: Formed,
    parts: Vec<Part>,
    body: Box<dyn FnOnce(Vec<Blob>) -> Body + Send>,
}

impl Segment {
    /// Forms the runs of the segment in `buffer`, and reports each once it is stored.
    pub fn form(self, codec: Option<Arc<dyn Codec>>, buffer: Buffer, mut lease: Lease) {
        let room = lease.bytes().saturating_sub(self.length);
        let (data, mut start) = (Arc::new(buffer), 0);
        loop {
            let sorted = codec.as_deref().map(|codec| {
                let sorted = contain(|| Ok(self.sort_part(codec, &data, start, room)));
                sorted.map_err(Stop::Failed).flatten()
            });
            let storing = match (sorted, &self.purpose) {
                (Some(Ok(storing)), _) => storing,
                // Neither a bad record nor a panic is a reason to lose what was written.
                (None, _) | (_, Purpose::Store { tolerant: true }) => self.plain_part(&data, start),
                (Some(Err(stop)), _) => return drop(self.reports.send(Some(Err(stop)))),
            };
            start += storing.formed.length;
            if start == self.length {
                drop(data);
                // Only the run and its permutation remain, and the next segment can begin.
                lease.shrink(lease.bytes() / 2);
                let reports = self.reports.clone();
                return self.store(storing, move || drop((lease, reports.send(None))));
            }
            let (done, stored) = crossbeam_channel::bounded(1);
            self.store(storing, move || done.send(()).unwrap_or_default());
            let _ = stored.recv();
        }
    }

    fn plain_part(&self, data: &Arc<Buffer>, start: usize) -> Storing {
        Storing {
            formed: self.formed(start, self.length - start),
            parts: vec![Part::in_blocks(
                data.clone(),
                start..self.length,
                self.block_size.min(256 << 10),
            )],
            body: Box::new(|mut blobs| Body::Plain(blobs.swap_remove(0).into())),
        }
    }

    fn formed(&self, start: usize, length: usize) -> Formed {
        let offset = self.offset + start as u64;
        Formed { offset, length, records: 0, lines: None, body: Body::Dropped }
    }

    /// Sorts as many records from `start` on as `room` allows.
    fn sort_part(
        &self,
        codec: &dyn Codec,
        data: &Arc<Buffer>,
        start: usize,
        room: usize,
    ) -> Result<Storing, Stop> {
        let (pool, range) = (&self.engine.budget.pool, start..self.length);
        let expected = self.sample.scaled(range.len() + range.len() / 32);
        let enough = |tally| plan::sort_memory(tally) > room;
        let mut prefixes = Prefixes::new(expected.records, pool);
        let framed = |records: Records| prefixes.note(records);
        let (batch, fault) =
            Batch::parse(codec, pool, data.clone(), range, expected, enough, framed);
        let span = batch.records().span();
        let lines = codec.lines(&data[span.clone()], batch.count);
        if let Some(fault) = fault {
            return Err(Stop::Bad { offset: self.offset + span.end as u64, lines, fault });
        }
        if span.is_empty() {
            return Err(Stop::Failed(Error::Internal("a segment ends within a record".into())));
        }
        let formed =
            Formed { records: batch.count as u64, lines, ..self.formed(start, span.len()) };
        let sorted = match &self.purpose {
            Purpose::Store { .. } => sort_batch(batch, prefixes, &Selection::default(), pool),
            Purpose::View { source: Some(_), .. } if is_sorted(batch.records()) => {
                Sorted { batch, origins: None }
            }
            Purpose::View { selection, .. } => sort_batch(batch, prefixes, selection, pool),
        };
        Ok(self.house(formed, sorted))
    }

    /// Indexes a sorted batch, and decides where its run lives.
    fn house(&self, formed: Formed, Sorted { batch, origins }: Sorted) -> Storing {
        let pool = self.engine.budget.pool.clone();
        if batch.count == 0 {
            return Storing::nothing(formed, Body::Dropped);
        }
        // Runs of like data would all need their next block at the same moment of the merge. A
        // first block of random size spreads those moments out.
        let first_size = (scramble(formed.offset) % self.block_size as u64) as usize;
        let index = Index::build(&batch, first_size, self.block_size);
        let mut parts = vec![blocks_of(&batch, &index)];
        let mut form = None;
        match (&self.purpose, origins) {
            (Purpose::Store { .. }, Some(origins)) => {
                let encoded = permutation::encode(batch.records(), origins.words(), &pool);
                form = Some(encoded.0);
                parts.push(encoded.1);
            }
            (Purpose::View { source: Some(source), .. }, None) => {
                let checksums = parts[0].blocks().map(checksum).collect();
                let home =
                    Home::Source { source: source.clone(), offset: formed.offset, checksums };
                return Storing::nothing(
                    formed,
                    Body::Sorted(Run::housed(index, home, None), None),
                );
            }
            (Purpose::View { spill: false, .. }, _) => {
                let run = Run::unwritten(index, batch, self.placement.clone(), &pool);
                return Storing::nothing(formed, Body::Sorted(run, None));
            }
            _ => {}
        }
        let body = move |blobs: Vec<Blob>| {
            let mut blobs = blobs.into_iter().map(Arc::new);
            let Some(blob) = blobs.next() else { return Body::Dropped };
            let permutation = form.zip(blobs.next()).map(|(form, blob)| Permutation { form, blob });
            Body::Sorted(Run::housed(index, Home::Stripes(blob), Some((batch, &pool))), permutation)
        };
        Storing { formed, parts, body: Box::new(body) }
    }

    /// Queues the writes of a part. When they are done it is reported, and `then` is called.
    fn store(&self, storing: Storing, then: impl FnOnce() + Send + 'static) {
        let (Storing { formed, parts, body }, reports) = (storing, self.reports.clone());
        self.placement.write(parts, &self.engine.budget.pool, move |blobs| {
            let report = blobs.map(|blobs| Formed { body: body(blobs), ..formed });
            let _ = reports.send(Some(report.map_err(Stop::Failed)));
            then();
        });
    }
}

impl Storing {
    fn nothing(formed: Formed, body: Body) -> Self {
        Self { formed, parts: Vec::new(), body: Box::new(|_| body) }
    }
}
