//! Makes the runs of a stored input, from those that it is stored as wherever they still serve.
//!
//! For the input's own view, each new run replaces the bytes that it was made from, in a commit of
//! its own. So a change of keys or stripes needs the space of a few segments, and after a crash it
//! goes on where it was.

use std::io::Read;
use std::sync::Arc;

use super::segment::Segment;
use super::{Input, fingerprint};
use crate::error::{At, Result};
use crate::ingest::{Formation, Intake, Stretch, head};
use crate::manifest::Spec;
use crate::sort::{Formed, Job};
use crate::stripe::Contents;

/// How much is moved between stripes at a time.
const MOVE: u64 = 1 << 20;

/// How a sort treats the stored form of its input.
#[derive(Clone, Copy, Debug)]
pub struct Rewrite {
    /// The version of the input that is sorted. If it changes, nothing more is replaced.
    pub version: u64,
    /// Store the input in this order.
    pub order: bool,
    /// Move it to the job's stripes.
    pub stripes: bool,
}

impl Input {
    /// Sorts the input `name` for a view. `earlier` is what the same sort made of it before it was
    /// last appended to.
    pub fn form(
        self: &Arc<Self>,
        job: &Job,
        spec: &Spec,
        name: &str,
        rewrite: Rewrite,
        earlier: Option<&Formation>,
    ) -> Result<Formation> {
        let _alone = self.resorting.lock();
        let (size, placement) = (self.stored_size(), fingerprint(&job.placement));
        let layout = head::layout_of(job, spec, name, &mut self.reader(0..size))?;
        let codec = layout.codec.clone();
        let content = self.content()?;
        let stored = content.spans().filter(|span| span.is_whole()).filter_map(|span| {
            let order = span.segment.order.as_ref()?;
            let in_place =
                !(rewrite.order && rewrite.stripes) || span.segment.placement == placement;
            (*order.identity == *codec.identity() && in_place).then(|| Stretch {
                range: span.range.clone(),
                records: order.run.index.total().records as u64,
                lines: order.lines,
                run: order.run.clone(),
            })
        });
        let mut stretches: Vec<_> = stored.collect();
        drop(content);
        let earlier =
            earlier.filter(|it| !rewrite.order && it.layout.codec.identity() == codec.identity());
        stretches.extend(earlier.iter().flat_map(|earlier| earlier.stretches.iter().cloned()));
        stretches.sort_by_key(|stretch| stretch.range.start);

        let mut keep = |formed: Formed| {
            let offset = formed.offset;
            self.replace(offset, Segment::formed(formed, codec.identity(), placement)?, rewrite)
        };
        let mut intake = Intake::new(job, name, layout, None);
        if rewrite.order {
            intake.store_with(&mut keep);
        }
        intake.resume(stretches, size, |range| self.reader(range))?;
        intake.finish()
    }

    /// Moves what lies on other stripes to those of the job, as written, if `rewrite` says so.
    pub fn relocate(self: &Arc<Self>, job: &Job, rewrite: Rewrite) -> Result<()> {
        if !rewrite.stripes {
            return Ok(());
        }
        let _alone = self.resorting.lock();
        let placement = fingerprint(&job.placement);
        let content = self.content()?;
        let astray = content.spans().filter(|span| span.segment.placement != placement);
        let astray: Vec<_> = astray.map(|span| span.range.clone()).collect();
        drop(content);
        let step = (job.engine.budget.bytes() as u64 / 32).clamp(MOVE / 4, 16 * MOVE);
        for range in astray {
            for start in range.clone().step_by(step as usize) {
                job.progress.check()?;
                let length = step.min(range.end - start) as usize;
                let mut buffer = job.engine.budget.pool.buffer(length);
                self.reader(start..range.end).read_exact(&mut buffer[..length]).at("input")?;
                let bytes = Contents { buffer, range: 0..length };
                self.replace(start, self.plain_segment(&job.placement, bytes)?, rewrite)?;
            }
        }
        Ok(())
    }

    fn replace(self: &Arc<Self>, offset: u64, segment: Segment, rewrite: Rewrite) -> Result<()> {
        self.put(offset, segment, || self.facts().version == rewrite.version)?;
        self.store.reap();
        Ok(())
    }
}
