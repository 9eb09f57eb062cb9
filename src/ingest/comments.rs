//! Takes the comments out of an input's runs, for a sort that drops records.
//!
//! Comments among the records have the empty key, so a plain sort puts them first by itself. But
//! `unique` would keep only one of them, and `limit` would count them. Such a sort therefore forms
//! its runs unfiltered, and moves the comments at the front of each run into the header. That costs
//! memory for the comments, and one more pass over the runs that have any.

use super::sorted_input::SortedInput;
use crate::error::{FilePosition, RecordFault, Result, SortfsError};
use crate::layout::FileLayout;
use crate::sort::{RunChain, SortJob, partition, passes};

/// The comments may take this much at any budget.
const MIN_COMMENT_LIMIT: usize = 8 << 20;

/// Whether the comments of a file must be taken out of its runs before the job merges them.
pub fn must_lift_comments(job: &SortJob, layout: &FileLayout) -> bool {
    layout.has_comments && (job.aggregation.is_some() || job.limit.is_some())
}

/// The job that forms runs from which the comments can be lifted.
pub fn keeping_all_records(job: &SortJob) -> SortJob {
    SortJob { aggregation: None, limit: None, ..job.clone() }
}

/// Moves the comments in the runs of the input `name` to [`SortedInput::comments`].
pub fn lift_comments(job: &SortJob, name: &str, input: &mut SortedInput) -> Result<()> {
    let job = &keeping_all_records(job);
    let limit = job.engine.budget.record_limit().max(MIN_COMMENT_LIMIT);
    let codec = &input.layout.run_codec;
    for run in std::mem::take(&mut input.runs) {
        let begins_with_comment = run.index.fence(0).bytes.is_empty();
        if !begins_with_comment {
            input.runs.push(run);
            continue;
        }
        let mut is_past_comments = false;
        let chain = RunChain::new(codec.clone(), [run]);
        let records = passes::merge_into_one_skipping(job, vec![chain], |piece| {
            if is_past_comments {
                return Ok(0);
            }
            let mut comment_bytes = 0;
            partition::each_key(&**codec, piece, |record, key| {
                comment_bytes += if key.is_empty() { record.len() } else { 0 };
            })
            .map_err(|_| SortfsError::Internal("a sorted record has no key".into()))?;
            is_past_comments = comment_bytes < piece.len();
            input.comments.extend_from_slice(&piece[..comment_bytes]);
            if input.comments.len() > limit {
                let message = format!(
                    "under `unique`, `count` or `limit`, the comments among the records must fit \
                     in {limit} bytes; give more memory, or remove them"
                );
                return Err(RecordFault::new(message).at(name, FilePosition::Whole));
            }
            Ok(comment_bytes)
        })?;
        input.runs.extend(records.iter().flat_map(RunChain::runs).cloned());
    }
    log::debug!("{name}: {} bytes of comments go into the header", input.comments.len());
    Ok(())
}
