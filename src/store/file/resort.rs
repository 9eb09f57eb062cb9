//! Makes the runs of a stored file for a view, reusing the stored runs wherever they still serve.
//!
//! For the file's own view, each new run replaces the bytes that it was made from, in a commit of
//! its own. So a change of keys or stripes needs the space of only a few segments, and after a
//! crash it goes on where it was. The cost is a sync for each segment that replaces durable bytes.

use std::cmp::Reverse;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use parking_lot::Mutex;

use super::contents::FileContents;
use crate::error::{FilePosition, RecordFault, Result, SortfsError};
use crate::ingest::{
    EarlierSort, InputSorter, MIN_STORED_RUN_BYTES, RUNS_MERGED_FOR_A_READER, ReusableRun,
    SortCheckpoint, SortedInput, head,
};
use crate::layout::{HEAD_BYTES, format_of};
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
    /// The [`rewrites`](super::FileState::rewrites) of the version that is sorted. Once they change,
    /// nothing more is replaced. An append leaves the sorted bytes as they are.
    pub rewrites: u64,
    /// Whether to store the file in the order of this sort.
    pub order: bool,
    /// Whether to move the file to the stripes of this sort.
    pub stripes: bool,
}

/// A sort of a stored file for a view.
#[derive(Clone, Copy)]
pub struct ViewSortRequest<'a> {
    /// The view's sort.
    pub job: &'a SortJob,
    /// The view's settings.
    pub spec: &'a SortSpec,
    /// The file's path.
    pub name: &'a str,
    /// What becomes of the file's stored form.
    pub rewrite: RewritePolicy,
    /// The length of the file, or `None` for the whole records that a growing file has committed.
    pub size: Option<u64>,
    /// What the same sort made of the file before. Its runs cannot serve as the stored form.
    pub earlier: Option<&'a EarlierSort>,
    /// Is told of the runs as they are finished.
    pub checkpoint: SortCheckpoint<'a>,
}

/// Lets one sort at a time rewrite a file.
#[derive(Default)]
pub struct Resorter {
    one_at_a_time: Mutex<()>,
    /// The committed length of the file when its runs were last looked over for short ones.
    size_at_last_merge: AtomicU64,
}

impl Resorter {
    /// Sorts `file`.
    pub fn sort(&self, file: &FileContents, request: &ViewSortRequest) -> Result<SortedInput> {
        let _exclusive = self.one_at_a_time.lock();
        // Short runs that are the stored form are merged in the background, and not for a reader.
        let merges_short_runs = request.spec.live && !request.rewrite.order;
        let runs_to_merge = if merges_short_runs { RUNS_MERGED_FOR_A_READER } else { 0 };
        Ok(sort_file(file, request, runs_to_merge)?.sorted)
    }

    /// Whether `file` has changed by enough for a run since [`Self::merge_short_runs`].
    pub fn is_due_for_merging(&self, file: &FileContents) -> bool {
        file.committed.size().abs_diff(self.size_at_last_merge.load(Relaxed))
            >= MIN_STORED_RUN_BYTES
    }

    /// Stores the new bytes of a growing `file` as runs, and merges short runs. Returns whether it
    /// merged any.
    pub fn merge_short_runs(&self, file: &FileContents, request: &ViewSortRequest) -> Result<bool> {
        self.size_at_last_merge.store(file.committed.size(), Relaxed);
        // A reader would have to sort the new bytes itself, so it may as well wait for this step.
        self.sort(file, request)?;
        // No reader waits for this one. If two sorts replace the same bytes, either result is right.
        Ok(sort_file(file, request, usize::MAX)?.merged_short_runs)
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
                replace(file, start, segment, rewrite)?;
            }
        }
        Ok(())
    }
}

/// What [`sort_file`] did.
struct SortedFile {
    sorted: SortedInput,
    merged_short_runs: bool,
}

/// Sorts `file`, and merges up to `runs_to_merge` of each stretch of short runs.
fn sort_file(
    file: &FileContents,
    request: &ViewSortRequest,
    runs_to_merge: usize,
) -> Result<SortedFile> {
    let ViewSortRequest { job, spec, name, rewrite, earlier, checkpoint, .. } = *request;
    let (spans, committed_size) = file
        .committed
        .inspect(|spans, row| {
            // A change is announced before it is committed. So with no rewrite since the caller's
            // version, these spans begin with the bytes of that version.
            let is_current = file.state.rewrites() == rewrite.rewrites;
            is_current.then(|| (Vec::from_iter(spans.iter().cloned()), row.size))
        })?
        .ok_or(SortfsError::Cancelled)?;
    let size = match request.size {
        Some(size) => size,
        None => size_for_detection(file, request, committed_size)?,
    };
    let layout = head::layout_of(job, spec, name, &mut file.reader(0..size))?;
    if let Some(sorted) = earlier.and_then(|earlier| earlier.restore(&layout)) {
        return Ok(SortedFile { sorted, merged_short_runs: false });
    }
    if request.size.is_none() && layout.is_json_array {
        let message = "a JSON array has no live view while it is written, since it has no end yet; \
                       write JSON Lines, or remove `live`";
        return Err(RecordFault::new(message).at(name, FilePosition::Whole));
    }
    let codec = layout.codec.clone();
    let mut reusable = stored_runs(spans, job, codec.identity(), rewrite);
    reusable.extend(earlier.iter().flat_map(|earlier| earlier.runs_for(&layout)).cloned());
    reusable = without_overlaps(reusable, size);
    log::debug!("{name}: sorting {size} bytes with {} runs to reuse, {rewrite:?}", reusable.len());

    let mut store_segment = |built: BuiltSegment| {
        let offset = built.offset;
        let segment = StoredSegment::from_built(built, codec.identity(), &job.stripes)?;
        replace(file, offset, segment, rewrite)
    };
    let mut sorter = InputSorter::new(job, name, layout, None);
    sorter.report_to(checkpoint);
    if rewrite.order {
        sorter.store_with(&mut store_segment);
    }
    let run_count = reusable.len();
    if runs_to_merge > 0 {
        reusable = sorter.without_short_runs(reusable, runs_to_merge);
    }
    let merged_short_runs = reusable.len() < run_count;
    sorter.read_reusing(reusable, size, |range| file.reader(range))?;
    let sorted =
        if request.size.is_some() { sorter.finish() } else { sorter.finish_whole_records() };
    Ok(SortedFile { sorted: sorted?, merged_short_runs })
}

/// How much to sort of a growing file that has `size` bytes. Half a record or half a header must
/// not decide the layout, so a file that detection would see to its end is cut at its last line end.
fn size_for_detection(file: &FileContents, request: &ViewSortRequest, size: u64) -> Result<u64> {
    if size > HEAD_BYTES as u64 || format_of(request.spec, request.name).is_binary() {
        return Ok(size);
    }
    let mut text = vec![0; size as usize];
    file.read(0, &mut text)?;
    // Zero bytes mean UTF-16, or records that end with one. Only their codec can find those ends.
    if text.contains(&0) {
        return Ok(size);
    }
    let line_end = memchr::memrchr(b'\n', &text).or_else(|| memchr::memrchr(b'\r', &text));
    Ok(line_end.map_or(0, |at| at as u64 + 1))
}

/// The segments among `spans` that can serve as runs of `job` as they are.
fn stored_runs(
    spans: Vec<Span>,
    job: &SortJob,
    codec_identity: &str,
    rewrite: RewritePolicy,
) -> Vec<ReusableRun> {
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
    spans.iter().filter_map(as_run).collect()
}

/// Those of `runs` that lie in the first `size` bytes, in order. Of two that overlap, the one that
/// begins first is taken, or else the longer.
fn without_overlaps(mut runs: Vec<ReusableRun>, size: u64) -> Vec<ReusableRun> {
    runs.retain(|run| run.range.end <= size);
    runs.sort_by_key(|run| (run.range.start, Reverse(run.range.end)));
    runs.dedup_by(|later, earlier| later.range.start < earlier.range.end);
    runs
}

/// Commits `segment` in place of the same bytes, unless `file` has been rewritten meanwhile.
fn replace(
    file: &FileContents,
    offset: u64,
    segment: StoredSegment,
    rewrite: RewritePolicy,
) -> Result<()> {
    file.committed.put_if(offset, segment, || file.state.rewrites() == rewrite.rewrites)?;
    // The next segment may need the space of the one that was replaced.
    file.free_dead_space();
    Ok(())
}
