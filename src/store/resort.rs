//! Makes the runs of a stored input, from those that it is stored as wherever they still serve.
//!
//! For the input's own view, each new run replaces the bytes that it was made from, in a commit of
//! its own. So a change of keys or stripes needs the space of a few segments, and after a crash it
//! goes on where it was.

use std::ops::Range;
use std::sync::Arc;

use super::segment::StoredSegment;
use super::{StoredFile, fingerprint};
use crate::error::{Result, SortfsError};
use crate::ingest::{InputSorter, ReusableRun, SortedInput, head};
use crate::manifest::SortSpec;
use crate::sort::{BuiltSegment, SortJob};
use crate::stripe::{BufferSlice, StripeSet};

/// How much is moved between stripes at a time.
const MOVE: u64 = 1 << 20;

/// So many short spans at the end of a file, as from `>>` in a loop, are stored again as one.
const CRUMBS: usize = 32;
const CRUMB: usize = 16 << 10;

/// How a sort treats the stored form of its input.
#[derive(Clone, Copy, Debug)]
pub struct RewritePolicy {
    /// The version of the input that is sorted. If it changes, nothing more is replaced.
    pub version: u64,
    /// Store the input in this order.
    pub order: bool,
    /// Move it to the job's stripes.
    pub stripes: bool,
}

impl StoredFile {
    /// Sorts the input `name` for a view. `earlier` is what the same sort made of it before it was
    /// last appended to.
    pub fn sort_for_view(
        self: &Arc<Self>,
        job: &SortJob,
        spec: &SortSpec,
        name: &str,
        rewrite: RewritePolicy,
        earlier: Option<&SortedInput>,
    ) -> Result<SortedInput> {
        let _alone = self.resorting.lock();
        let (size, placement) = (self.stored_size(), fingerprint(&job.stripes));
        let layout = head::layout_of(job, spec, name, &mut self.reader(0..size))?;
        let codec = layout.codec.clone();
        let table = self.table()?;
        // A change is announced before it is committed, so size, layout and spans now agree.
        if self.state().version != rewrite.version {
            return Err(SortfsError::Cancelled);
        }
        let stored = table.content.spans().filter(|span| span.is_whole()).filter_map(|span| {
            let order = span.segment.order.as_ref()?;
            let in_place =
                !(rewrite.order && rewrite.stripes) || span.segment.stripe_fingerprint == placement;
            (*order.codec_identity == *codec.identity() && in_place).then(|| ReusableRun {
                range: span.range.clone(),
                records: order.run.index.total().records as u64,
                lines: order.lines,
                run: order.run.clone(),
            })
        });
        let mut stretches: Vec<_> = stored.collect();
        drop(table);
        let earlier =
            earlier.filter(|it| !rewrite.order && it.layout.codec.identity() == codec.identity());
        stretches.extend(earlier.iter().flat_map(|earlier| earlier.reusable_runs.iter().cloned()));
        stretches.sort_by_key(|stretch| stretch.range.start);

        let mut keep = |formed: BuiltSegment| {
            let offset = formed.offset;
            self.replace(
                offset,
                StoredSegment::from_built(formed, codec.identity(), placement)?,
                rewrite,
            )
        };
        let mut intake = InputSorter::new(job, name, layout, None);
        if rewrite.order {
            intake.store_with(&mut keep);
        }
        intake.read_reusing(stretches, size, |range| self.reader(range))?;
        intake.finish()
    }

    /// Moves what lies on other stripes to those of the job, as written, if `rewrite` says so.
    pub fn relocate(self: &Arc<Self>, job: &SortJob, rewrite: RewritePolicy) -> Result<()> {
        if !rewrite.stripes {
            return Ok(());
        }
        let _alone = self.resorting.lock();
        let placement = fingerprint(&job.stripes);
        let table = self.table()?;
        let astray =
            table.content.spans().filter(|span| span.segment.stripe_fingerprint != placement);
        let astray: Vec<_> = astray.map(|span| span.range.clone()).collect();
        drop(table);
        let step = (job.engine.budget.bytes() as u64 / 32).clamp(MOVE / 4, 16 * MOVE);
        for range in astray {
            for start in range.clone().step_by(step as usize) {
                job.progress.check_cancelled()?;
                let segment = self.copy(start..range.end.min(start + step), &job.stripes)?;
                self.replace(start, segment, rewrite)?;
            }
        }
        Ok(())
    }

    /// Stores the short spans at the end of the file as one, if there are many. The caller holds
    /// the writer, which has nothing pending.
    pub(super) fn coalesce_tail_spans(self: &Arc<Self>, placement: &Arc<StripeSet>) -> Result<()> {
        let table = self.table()?;
        let (end, mut count) = (table.stored.size, 0);
        let mut start = end;
        for span in table.content.spans().rev().take(2 * CRUMBS) {
            if span.range.end != start || span.length() > CRUMB {
                break;
            }
            (start, count) = (span.range.start, count + 1);
        }
        drop(table);
        if count < CRUMBS {
            return Ok(());
        }
        self.put(start, self.copy(start..end, placement)?, || true)
    }

    /// A new segment of the bytes in `range`, as written.
    fn copy(
        self: &Arc<Self>,
        range: Range<u64>,
        placement: &Arc<StripeSet>,
    ) -> Result<StoredSegment> {
        let (pool, length) = (&self.store.engine.budget.pool, (range.end - range.start) as usize);
        let mut buffer = pool.buffer(length);
        if self.read_committed(range.start, &mut buffer[..length])? < length {
            return Err(SortfsError::Cancelled);
        }
        StoredSegment::write_plain(BufferSlice { buffer, range: 0..length }, placement, pool)
    }

    fn replace(
        self: &Arc<Self>,
        offset: u64,
        segment: StoredSegment,
        rewrite: RewritePolicy,
    ) -> Result<()> {
        self.put(offset, segment, || self.state().version == rewrite.version)?;
        self.store.free_dead_space();
        Ok(())
    }
}
