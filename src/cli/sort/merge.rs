//! `-m`: merges inputs that are already in order, in one pass and with no temporary files.
//!
//! A merge holds a record and a decoder for each input. Their sizes show only while the inputs are
//! read, so the merge watches the memory of the process. If that nears the budget, what is left of
//! the inputs is spooled, one input after the other, and the engine sorts it. For inputs that are
//! in order the output is the same.

use std::cmp::Ordering;
use std::collections::BinaryHeap;
use std::collections::binary_heap::PeekMut;

use super::input::InputFile;
use super::messages::print_warnings;
use super::output::OutputFile;
use super::record_reader::{PreviousKey, RecordReader};
use crate::error::Result;
use crate::ingest::{InputOpener, OpenedInput, Spool, StandaloneSort};
use crate::sort::SortJob;
use crate::sys::command::open_file_limit;
use crate::sys::process::resident_memory;

/// The memory of an open input whose lines are short.
const INPUT_MEMORY: usize = 512 << 10;

/// Descriptors that are kept free for the standard streams, the output and the stripes.
const SPARE_FILES: usize = 16;

/// How many bytes are written at a time.
const WRITE_BYTES: usize = 128 << 10;

/// The memory is weighed again after so many bytes have been read.
const WEIGH_EVERY_BYTES: u64 = 1 << 20;

/// Whether so many inputs can be open at once.
pub fn can_open_at_once(job: &SortJob, inputs: usize) -> bool {
    let has_descriptors = inputs + SPARE_FILES <= open_file_limit();
    has_descriptors && inputs <= job.engine.budget.bytes() / INPUT_MEMORY
}

/// Writes the least of the inputs' next records, until none is left.
pub fn run(opener: InputOpener, inputs: &[InputFile], output: &mut OutputFile) -> Result<()> {
    let mut merge = StreamingMerge::new(opener);
    let mut unopened = inputs.iter();
    while !merge.is_over_budget()
        && let Some(input) = unopened.next()
    {
        merge.add(input)?;
    }
    let unopened = unopened.as_slice();
    if unopened.is_empty() {
        merge.write_while_within_budget(output)?;
        if merge.heap.is_empty() {
            return Ok(());
        }
    }
    log::info!("the inputs of the merge do not fit in the budget at once, so the rest is sorted");
    let mut sort = StandaloneSort::new(opener.job, opener.spec);
    sort.add(OpenedInput::of_records("the merged inputs", merge.spool_rest()?), None)?;
    for input in unopened {
        let warnings = sort.add(input.open_with(opener)?, input.size())?;
        print_warnings(&input.name(), &warnings);
    }
    sort.finish(|bytes| output.write(bytes))
}

/// The open inputs of a merge that have records left.
struct StreamingMerge<'a> {
    opener: InputOpener<'a>,
    heap: BinaryHeap<MergeInput<'a>>,
    /// The key that was written last, which matters under `unique`.
    written: PreviousKey,
    /// The resident memory of the process at which the merge gives up.
    memory_limit: usize,
    added: usize,
}

impl<'a> StreamingMerge<'a> {
    fn new(opener: InputOpener<'a>) -> Self {
        // The last quarter is for the one record and the one window that may still grow.
        let allowed = opener.job.engine.budget.bytes() / 4 * 3;
        Self {
            opener: opener.on_one_thread(),
            heap: BinaryHeap::new(),
            written: PreviousKey::default(),
            memory_limit: resident_memory().unwrap_or(0) + allowed,
            added: 0,
        }
    }

    fn is_over_budget(&self) -> bool {
        self.heap.len() > 1 && resident_memory().is_some_and(|bytes| bytes > self.memory_limit)
    }

    fn add(&mut self, input: &InputFile) -> Result<()> {
        let opened = input.open_with(self.opener)?;
        print_warnings(&input.name(), &opened.warnings);
        let mut reader = Box::new(RecordReader::new(self.opener.job, self.opener.spec, opened)?);
        print_warnings(&input.name(), reader.layout_warnings());
        if reader.advance()? {
            self.heap.push(MergeInput { reader, rank: self.added });
        }
        self.added += 1;
        Ok(())
    }

    fn write_while_within_budget(&mut self, output: &mut OutputFile) -> Result<()> {
        let mut merged = Vec::new();
        while !self.heap.is_empty() && !self.is_over_budget() {
            let mut read = 0;
            while read < WEIGH_EVERY_BYTES
                && let Some(mut least) = self.heap.peek_mut()
            {
                let reader = &mut least.reader;
                if self.opener.spec.unique.is_none() || self.written.replace(reader.key()).is_ne() {
                    merged.extend_from_slice(reader.record());
                }
                if merged.len() >= WRITE_BYTES {
                    output.write(&merged)?;
                    merged.clear();
                }
                let read_before = reader.bytes_read();
                let has_more = reader.advance()?;
                read += reader.bytes_read() - read_before;
                if !has_more {
                    PeekMut::pop(least);
                }
            }
        }
        output.write(&merged)
    }

    /// Copies the records that are left to the stripes, and closes each input as it ends. The
    /// inputs keep their order, which decides between equal keys.
    fn spool_rest(self) -> Result<Spool<'a>> {
        let mut inputs = self.heap.into_vec();
        inputs.sort_by_key(|input| input.rank);
        let mut spool = Spool::new(self.opener.job);
        let mut pending = Vec::new();
        for MergeInput { mut reader, .. } in inputs {
            loop {
                let is_duplicate =
                    self.opener.spec.unique.is_some() && self.written.equals(reader.key());
                if !is_duplicate {
                    pending.extend_from_slice(reader.record());
                }
                if pending.len() >= 8 * WRITE_BYTES {
                    spool.append(&pending)?;
                    pending.clear();
                }
                if !reader.advance()? {
                    break;
                }
            }
        }
        spool.append(&pending)?;
        Ok(spool)
    }
}

/// An input in the heap. The heap gives its greatest entry first, so the order is reversed: the
/// least key is greatest, and among equal keys the earliest input.
struct MergeInput<'a> {
    reader: Box<RecordReader<'a>>,
    /// The input's place on the command line.
    rank: usize,
}

impl Ord for MergeInput<'_> {
    fn cmp(&self, other: &Self) -> Ordering {
        other.reader.key().cmp(self.reader.key()).then(other.rank.cmp(&self.rank))
    }
}

impl PartialOrd for MergeInput<'_> {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for MergeInput<'_> {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Eq for MergeInput<'_> {}
