//! From files to runs: decompression, detection, and the joining of several inputs into one view.
//!
//! The mount, the command line, the library and the cluster all sort through here.

mod chunks;
mod compression;
pub mod head;
mod input_sorter;
mod standalone;

use std::io::{self, Read};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

pub use chunks::{ChunkReader, RecordChunk};
pub use compression::Compression;
pub use input_sorter::{InputSorter, MIN_STORED_RUN_BYTES};
pub use standalone::{SortResources, StandaloneSort};

use crate::error::{FilePosition, RecordFault, Result, WithPath};
use crate::layout::FileLayout;
use crate::manifest::SortSpec;
use crate::record::RecordCodec;
use crate::sort::{RunChain, RunSource, SortJob, SortProgress, SortedRun};

/// One input, sorted into runs.
#[derive(Clone)]
pub struct SortedInput {
    /// What the specification means for it.
    pub layout: FileLayout,
    /// In input order.
    pub runs: Vec<Arc<SortedRun>>,
    /// The number of its records, needed or not.
    pub records: u64,
    /// The runs that stand for a whole stretch of it, which a sort after an append can take over.
    pub reusable_runs: Vec<ReusableRun>,
}

/// Consecutive records of an input, and the run that they were sorted into.
#[derive(Clone)]
pub struct ReusableRun {
    /// Where they lie in the input.
    pub range: Range<u64>,
    /// Their number.
    pub records: u64,
    /// The number of their line ends.
    pub lines: u64,
    /// Those that are needed, in order.
    pub run: Arc<SortedRun>,
}

impl SortedInput {
    /// Its runs, each with the codec.
    pub fn runs_with_codec(&self) -> impl Iterator<Item = (Arc<dyn RecordCodec>, Arc<SortedRun>)> {
        self.runs.iter().map(|run| (self.layout.codec.clone(), run.clone()))
    }
}

/// A file to be read from end to end.
pub struct InputStream<'a> {
    /// Its name, which tells its format and its compression.
    pub name: &'a str,
    /// Its bytes.
    pub reader: Box<dyn Read + 'a>,
    /// Their number, if that is known.
    pub size: Option<u64>,
    /// The same bytes, if they can be read again later.
    pub source: Option<Arc<dyn RunSource>>,
}

/// Sorts an input into runs for the job's view.
pub fn sort_input(job: &SortJob, spec: &SortSpec, input: InputStream) -> Result<SortedInput> {
    let InputStream { name, reader, size, source } = input;
    let reader = ProgressReader { reader, progress: &job.progress };
    let (reader, size, source): (Box<dyn Read>, _, _) =
        match Compression::from_name(name.as_bytes()).1 {
            Some(compression) => {
                let memory = job.engine.budget.bytes() / 8;
                (Box::new(compression.decode(name, reader, memory).at(name)?), None, None)
            }
            None => (Box::new(reader), size, source),
        };
    let (layout, mut records) = head::open(job, spec, name, reader)?;
    let mut intake = InputSorter::new(job, name, layout, source);
    intake.read_from(&mut records, size)?;
    intake.finish()
}

/// Several inputs as one: the layout whose top they share, and their chains.
pub fn combine_inputs<'a>(
    inputs: &[(&str, &'a SortedInput)],
) -> Result<(Option<&'a FileLayout>, Vec<RunChain>)> {
    let with_records = inputs.iter().filter(|(_, input)| input.records > 0);
    let mut present =
        inputs.iter().filter(|(_, input)| input.records > 0 || input.layout.records_offset > 0);
    let Some((first_name, first)) = with_records.chain(present.clone()).next() else {
        return Ok((inputs.first().map(|(_, input)| &input.layout), Vec::new()));
    };
    present.try_for_each(|(name, input)| {
        first.layout.check_compatible(&input.layout).map_err(|difference| {
            let message = format!("it cannot make one view with {first_name}: {difference}");
            RecordFault::new(message).at(name, FilePosition::Whole)
        })
    })?;
    let runs = inputs.iter().flat_map(|(_, input)| input.runs_with_codec());
    Ok((Some(&first.layout), RunChain::from_runs(runs)))
}

/// A reader that adds what it reads to a sort's progress.
pub struct ProgressReader<'a, R> {
    /// Does the reading.
    pub reader: R,
    /// Gets the count.
    pub progress: &'a SortProgress,
}

impl<R: Read> Read for ProgressReader<'_, R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.reader.read(buffer)?;
        self.progress.bytes.fetch_add(count as u64, Relaxed);
        Ok(count)
    }
}
