//! Makes the runs of a stored file for a view, reusing the stored runs wherever they still serve.
//!
//! For the file's own view, each new run replaces the bytes that it was made from, in a commit of
//! its own. So a change of keys or stripes needs the space of only a few segments, and after a
//! crash it goes on where it was. The cost is a sync for each segment that replaces durable bytes.

use parking_lot::Mutex;

use super::contents::FileContents;
use crate::error::{Result, SortfsError};
use crate::ingest::{InputSorter, ReusableRun, SortedInput, head};
use crate::manifest::SortSpec;
use crate::sort::{BuiltSegment, SortJob};
use crate::store::segment::StoredSegment;
use crate::store::span::Span;

/// The bounds on how much is moved between stripes at a time.
const MIN_MOVE_BYTES: u64 = 256 << 10;
const MAX_MOVE_BYTES: u64 = 16 << 20;

/// How a sort treats the stored form of its input.
#[derive(Clone, Copy, Debug)]
pub struct RewritePolicy {
    /// The version of the file that is sorted. Once that changes, nothing more is replaced.
    pub version: u64,
    /// Whether to store the file in the order of this sort.
    pub order: bool,
    /// Whether to move the file to the stripes of this sort.
    pub stripes: bool,
}

/// Lets one sort at a time rewrite a file.
#[derive(Default)]
pub struct Resorter {
    one_at_a_time: Mutex<()>,
}

impl Resorter {
    /// Sorts `file`, whose path is `name`. `earlier` is what the same sort made of the file before
    /// it was last appended to.
    pub fn sort(
        &self,
        file: &FileContents,
        job: &SortJob,
        spec: &SortSpec,
        name: &str,
        rewrite: RewritePolicy,
        earlier: Option<&SortedInput>,
    ) -> Result<SortedInput> {
        let _exclusive = self.one_at_a_time.lock();
        let size = file.committed.size();
        let layout = head::layout_of(job, spec, name, &mut file.reader(0..size))?;
        let codec = layout.codec.clone();
        let mut reusable = stored_runs(file, job, codec.identity(), rewrite)?;
        // The runs of an earlier sort are caches, and cannot serve as the file's stored form.
        if let Some(earlier) = earlier
            && !rewrite.order
            && earlier.layout.codec.identity() == codec.identity()
        {
            reusable.extend(earlier.reusable_runs.iter().cloned());
        }
        reusable.sort_by_key(|run| run.range.start);
        log::debug!(
            "{name}: sorting {size} bytes with {} runs to reuse, {rewrite:?}",
            reusable.len()
        );

        let mut store_segment = |built: BuiltSegment| {
            let offset = built.offset;
            let segment = StoredSegment::from_built(built, codec.identity(), &job.stripes)?;
            replace(file, offset, segment, rewrite.version)
        };
        let mut sorter = InputSorter::new(job, name, layout, None);
        if rewrite.order {
            sorter.store_with(&mut store_segment);
        }
        sorter.read_reusing(reusable, size, |range| file.reader(range))?;
        sorter.finish()
    }

    /// Moves what `file` has on other stripes to those of `job`, unsorted, if `rewrite` says so.
    pub fn relocate(
        &self,
        file: &FileContents,
        job: &SortJob,
        rewrite: RewritePolicy,
    ) -> Result<()> {
        if !rewrite.stripes {
            return Ok(());
        }
        let _exclusive = self.one_at_a_time.lock();
        let fingerprint = job.stripes.fingerprint();
        let misplaced = file.committed.inspect(|spans, _| {
            let spans = spans.iter().filter(|span| span.segment.stripe_fingerprint != fingerprint);
            spans.map(|span| span.range.clone()).collect::<Vec<_>>()
        })?;
        if !misplaced.is_empty() {
            let id = file.committed.id().0;
            log::debug!("moving {} spans of file {id} to other stripes", misplaced.len());
        }
        let step = (job.engine.budget.bytes() as u64 / 32).clamp(MIN_MOVE_BYTES, MAX_MOVE_BYTES);
        for range in misplaced {
            for start in range.clone().step_by(step as usize) {
                job.progress.check_cancelled()?;
                let segment = file.copy(start..range.end.min(start + step), &job.stripes)?;
                replace(file, start, segment, rewrite.version)?;
            }
        }
        Ok(())
    }
}

/// The segments of `file` that can serve as runs of `job` as they are.
fn stored_runs(
    file: &FileContents,
    job: &SortJob,
    codec_identity: &str,
    rewrite: RewritePolicy,
) -> Result<Vec<ReusableRun>> {
    let fingerprint = job.stripes.fingerprint();
    let as_run = |span: &Span| {
        // A trimmed run still holds the records that were overwritten or cut off.
        let order = span.segment.order_by(codec_identity).filter(|_| span.is_whole())?;
        // Sorting a run again is how it moves to other stripes and stays a run.
        let is_misplaced = span.segment.stripe_fingerprint != fingerprint;
        let must_move = rewrite.order && rewrite.stripes && is_misplaced;
        (!must_move).then(|| ReusableRun {
            range: span.range.clone(),
            records: order.run.index.total().records as u64,
            lines: order.lines,
            run: order.run.clone(),
        })
    };
    file.committed.inspect(|spans, _| {
        // A change is announced before it is committed. So under the same version, these spans
        // agree with the size and the layout that the caller has read.
        if file.state.version() != rewrite.version {
            return Err(SortfsError::Cancelled);
        }
        Ok(spans.iter().filter_map(as_run).collect())
    })?
}

/// Commits `segment` in place of the same bytes, unless `file` has moved on from `version`.
fn replace(file: &FileContents, offset: u64, segment: StoredSegment, version: u64) -> Result<()> {
    file.committed.put_if(offset, segment, || file.state.version() == version)?;
    // The next segment may need the space of the one that was replaced.
    file.free_dead_space();
    Ok(())
}
