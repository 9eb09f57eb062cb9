//! Chooses the short runs of a growing input that are worth merging.
//!
//! Each append that is sorted by itself leaves a short run, and a merge gets slower with the number
//! of its runs. Short runs are merged by not reusing them: their bytes are then sorted again, into
//! runs as long as if they had come at once. Only neighbours are merged, so equal keys keep their
//! order. A record's run grows severalfold each time, so no record is sorted more than a few times.

use super::sorted_input::ReusableRun;

/// Fewer short runs than this are left alone.
const MIN_RUNS_TO_MERGE: usize = 8;

/// The runs that are merged are together at least so many times as long as the longest of them.
const MIN_GROWTH: u64 = 4;

/// While a reader waits, no more neighbouring runs than this are merged. After a mount with more
/// memory all old runs may be short, and the first append must not pay for them all.
pub const RUNS_MERGED_FOR_A_READER: usize = 2 * MIN_RUNS_TO_MERGE;

/// `runs`, which are in input order, without those whose bytes should be sorted again.
/// `planned_bytes` tells how long a new run would be that came after so many others, in place of
/// the given one. Of each stretch of short runs, the last `most_runs` at most are merged.
pub fn without_short_runs(
    runs: Vec<ReusableRun>,
    most_runs: usize,
    planned_bytes: impl Fn(usize, &ReusableRun) -> u64,
) -> Vec<ReusableRun> {
    let mut kept = Vec::new();
    let mut stretch: Vec<ReusableRun> = Vec::new();
    for run in runs {
        let is_short = length_of(&run) < planned_bytes(kept.len(), &run) / 2;
        let is_adjacent = stretch.last().is_some_and(|last| last.range.end == run.range.start);
        if !is_short || !is_adjacent {
            stretch.truncate(count_to_keep(&stretch, most_runs));
            kept.append(&mut stretch);
        }
        if is_short { stretch.push(run) } else { kept.push(run) }
    }
    stretch.truncate(count_to_keep(&stretch, most_runs));
    kept.append(&mut stretch);
    kept
}

fn length_of(run: &ReusableRun) -> u64 {
    run.range.end - run.range.start
}

/// How many runs at the front of a `stretch` of short ones stay as they are. Earlier merges have
/// left the longest there.
fn count_to_keep(stretch: &[ReusableRun], most_runs: usize) -> usize {
    // Runs that follow one another in key order take one place in a merge as they are.
    if stretch.is_sorted_by(|earlier, later| earlier.run.index.is_not_after(&later.run.index)) {
        return stretch.len();
    }
    let mut keep = stretch.len();
    let mut total = 0;
    let mut longest = 0;
    for (start, run) in stretch.iter().enumerate().rev().take(most_runs) {
        total += length_of(run);
        longest = longest.max(length_of(run));
        if stretch.len() - start >= MIN_RUNS_TO_MERGE && total >= MIN_GROWTH * longest {
            keep = start;
        }
    }
    if keep < stretch.len() {
        log::debug!(
            "merging {} short runs from byte {}",
            stretch.len() - keep,
            stretch[keep].range.start
        );
    }
    keep
}
