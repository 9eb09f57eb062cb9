//! Checks the ends of earlier runs, in formats where only what follows a record shows its end.
//!
//! An edit after a run may have made the next line a part of the run's last record, or that record
//! a part of the footer. The run's own bytes are then as they were, and still it cannot be reused.

use std::io::{self, Read};
use std::ops::Range;

use super::sorted_input::ReusableRun;
use crate::layout::{FileLayout, HEAD_BYTES};

/// Those of the `earlier` runs, which are in order of offset, whose last record still ends where it
/// did. The input now has `size` bytes, of which `open` reads any range.
pub fn with_confirmed_ends<R: Read>(
    layout: &FileLayout,
    earlier: Vec<ReusableRun>,
    size: u64,
    open: impl Fn(Range<u64>) -> R,
) -> io::Result<Vec<ReusableRun>> {
    if !layout.needs_lookahead {
        return Ok(earlier);
    }
    let mut confirmed: Vec<ReusableRun> = Vec::new();
    for run in earlier.into_iter().rev() {
        let end = run.range.end;
        // A run begins with a record, so only the last of adjacent runs costs a read.
        let precedes_confirmed_run = confirmed.last().is_some_and(|next| next.range.start == end);
        let following = end..size.min(end + HEAD_BYTES as u64);
        if precedes_confirmed_run
            || layout.codec.confirms_record_end(&read_range_whole(following, &open)?)
        {
            confirmed.push(run);
        } else {
            log::debug!("the run that ends at byte {end} is sorted again");
        }
    }
    confirmed.reverse();
    Ok(confirmed)
}

/// The bytes of a short `range` of the input that `open` reads.
pub fn read_range_whole<R: Read>(
    range: Range<u64>,
    open: impl Fn(Range<u64>) -> R,
) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    if !range.is_empty() {
        open(range).read_to_end(&mut bytes)?;
    }
    Ok(bytes)
}
