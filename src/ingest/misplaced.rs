//! Gets at the bytes that the warnings about a totals row and a repeated header need.
//!
//! A stored input is sorted as it arrives, and is not read again for its view. So a repeated header
//! is looked up by its key in the runs, which takes about one block of each.

use std::io::{self, Read};

use super::sorted_input::SortedInput;
use crate::error::Result;
use crate::layout::TAIL_BYTES;
use crate::sort::SortJob;

/// Of the blocks of one run that have the header's key, no more than this many are searched.
const MAX_BLOCKS_SEARCHED: usize = 4;

/// The warning for an input whose runs hold a copy of its header.
pub fn warning_of_repeated_header(job: &SortJob, input: &SortedInput) -> Result<Option<String>> {
    let layout = &input.layout;
    let Some(row) = layout.row_checks.as_ref().and_then(|checks| checks.header_row()) else {
        return Ok(None);
    };
    let mut key = Vec::new();
    // If the header has no key, a copy of it has already failed the sort.
    if layout.run_codec.append_keys(row, &[row.len() as u32], &mut key, &mut [0]).is_err() {
        return Ok(None);
    }
    for run in &input.runs {
        for block in run.index.blocks_that_may_hold(&key).take(MAX_BLOCKS_SEARCHED) {
            let search = |records: &[u8]| layout.warning_of_repeated_header(records);
            if let Some(warning) = run.inspect_block(block, job, search)? {
                return Ok(Some(warning));
            }
        }
    }
    Ok(None)
}

/// The last bytes of a stream, as many as the search for a totals row needs.
#[derive(Default)]
pub struct StreamTail(Vec<u8>);

impl StreamTail {
    /// Takes the stream's next `bytes`.
    pub fn append(&mut self, bytes: &[u8]) {
        self.0.extend_from_slice(&bytes[bytes.len().saturating_sub(TAIL_BYTES)..]);
        self.0.drain(..self.0.len().saturating_sub(TAIL_BYTES));
    }

    pub fn bytes(&self) -> &[u8] {
        &self.0
    }
}

/// A reader that keeps the tail of what passes through it.
pub struct TailKeepingReader<'a, R> {
    pub reader: R,
    pub tail: &'a mut StreamTail,
}

impl<R: Read> Read for TailKeepingReader<'_, R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.reader.read(buffer)?;
        self.tail.append(&buffer[..count]);
        Ok(count)
    }
}
