//! `-c` and `-m`: one pass over inputs that should be in order already.

use std::cmp::Ordering;
use std::collections::BinaryHeap;
use std::collections::binary_heap::PeekMut;

use super::args::CheckMode;
use super::input::InputFile;
use super::output::OutputFile;
use super::print_message;
use super::record_reader::RecordReader;
use crate::error::{FilePosition, Result};
use crate::manifest::SortSpec;
use crate::sort::SortJob;
use crate::sys::command::open_file_limit;

/// The memory that each input of a merge is allowed, with its decoder.
const INPUT_MEMORY: usize = 512 << 10;

/// Descriptors that are kept free for standard streams and the output.
const SPARE_FILES: usize = 16;

/// How many bytes of a merge are written at a time.
const WRITE_BYTES: usize = 128 << 10;

/// Whether `source` is in order. Under `unique`, equal keys are disorder too.
pub fn check(job: &SortJob, spec: &SortSpec, source: &InputFile, check: CheckMode) -> Result<bool> {
    let mut cursor = RecordReader::open(job, spec, source)?;
    let mut last = PreviousKey::default();
    while cursor.advance()? {
        let step = last.replace(cursor.key());
        if step.is_lt() || step.is_eq() && spec.unique {
            if check == CheckMode::DiagnoseFirst {
                print_message(&disorder(source, &cursor));
            }
            return Ok(false);
        }
    }
    Ok(true)
}

fn disorder(source: &InputFile, cursor: &RecordReader) -> Vec<u8> {
    let FilePosition::Line(line) = cursor.position() else {
        return format!("{}{}: disorder\n", source.name(), cursor.position()).into();
    };
    [format!("{}:{line}: disorder: ", source.name()).as_bytes(), cursor.record()].concat()
}

/// Whether so many inputs can be open at once.
pub fn can_merge(job: &SortJob, inputs: usize) -> bool {
    inputs + SPARE_FILES <= open_file_limit() && inputs <= job.engine.budget.bytes() / INPUT_MEMORY
}

/// Writes the least of the inputs' next records, until none is left.
pub fn merge(
    job: &SortJob,
    spec: &SortSpec,
    sources: &[InputFile],
    output: &mut OutputFile,
) -> Result<()> {
    let mut heap = BinaryHeap::new();
    for (rank, source) in sources.iter().enumerate() {
        let mut cursor = Box::new(RecordReader::open(job, spec, source)?);
        if cursor.advance()? {
            heap.push(MergeInput { cursor, rank });
        }
    }
    let (mut last, mut merged) = (PreviousKey::default(), Vec::new());
    while let Some(mut least) = heap.peek_mut() {
        if !spec.unique || last.replace(least.cursor.key()).is_ne() {
            merged.extend_from_slice(least.cursor.record());
        }
        if merged.len() >= WRITE_BYTES {
            output.write(&merged)?;
            merged.clear();
        }
        if !least.cursor.advance()? {
            PeekMut::pop(least);
        }
    }
    output.write(&merged)
}

/// The key of the record before, once there has been one.
#[derive(Default)]
struct PreviousKey(Option<Vec<u8>>);

impl PreviousKey {
    /// Keeps `key`, and compares it with the one that it replaces. The first key is greater.
    fn replace(&mut self, key: &[u8]) -> Ordering {
        let step = Some(key).cmp(&self.0.as_deref());
        key.clone_into(self.0.get_or_insert_default());
        step
    }
}

/// An input in the heap, where the lowest key is greatest and the earlier input wins a tie.
struct MergeInput<'a> {
    cursor: Box<RecordReader<'a>>,
    rank: usize,
}

impl Ord for MergeInput<'_> {
    fn cmp(&self, other: &Self) -> Ordering {
        (other.cursor.key(), other.rank).cmp(&(self.cursor.key(), self.rank))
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
