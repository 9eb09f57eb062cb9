//! From files to runs: decompression, detection, and the joining of several inputs into one view.
//!
//! The mount, the command line, the library and the cluster all sort through here.

mod chunks;
mod compression;
pub mod head;
mod intake;
mod sorter;

use std::io::{self, Read};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

pub use chunks::{Chunk, Chunks};
pub use compression::Compression;
pub use intake::{Intake, SMALLEST_STORED};
pub use sorter::{Resources, Sorter};

use crate::error::{At, Fault, Position, Result};
use crate::layout::Layout;
use crate::manifest::Spec;
use crate::record::Codec;
use crate::sort::{Chain, Job, Progress, Run, Source};

/// One input, sorted into runs.
#[derive(Clone)]
pub struct Formation {
    /// What the specification means for it.
    pub layout: Layout,
    /// In input order.
    pub runs: Vec<Arc<Run>>,
    /// The number of its records, needed or not.
    pub records: u64,
    /// The runs that stand for a whole stretch of it, which a sort after an append can take over.
    pub stretches: Vec<Stretch>,
}

/// Consecutive records of an input, and the run that they were sorted into.
#[derive(Clone)]
pub struct Stretch {
    /// Where they lie in the input.
    pub range: Range<u64>,
    /// Their number.
    pub records: u64,
    /// The number of their line ends.
    pub lines: u64,
    /// Those that are needed, in order.
    pub run: Arc<Run>,
}

impl Formation {
    /// Its runs, each with the codec.
    pub fn coded_runs(&self) -> impl Iterator<Item = (Arc<dyn Codec>, Arc<Run>)> {
        self.runs.iter().map(|run| (self.layout.codec.clone(), run.clone()))
    }
}

/// A file to be read from end to end.
pub struct Input<'a> {
    /// Its name, which tells its format and its compression.
    pub name: &'a str,
    /// Its bytes.
    pub reader: Box<dyn Read + 'a>,
    /// Their number, if that is known.
    pub size: Option<u64>,
    /// The same bytes, if they can be read again later.
    pub source: Option<Arc<dyn Source>>,
}

/// Sorts an input into runs for the job's view.
pub fn form(job: &Job, spec: &Spec, input: Input) -> Result<Formation> {
    let Input { name, reader, size, source } = input;
    let reader = Counted { reader, progress: &job.progress };
    let (reader, size, source): (Box<dyn Read>, _, _) = match Compression::of(name.as_bytes()).1 {
        Some(compression) => {
            let memory = job.engine.budget.bytes() / 8;
            (Box::new(compression.decode(name, reader, memory).at(name)?), None, None)
        }
        None => (Box::new(reader), size, source),
    };
    let (layout, mut records) = head::open(job, spec, name, reader)?;
    let mut intake = Intake::new(job, name, layout, source);
    intake.pour(&mut records, size)?;
    intake.finish()
}

/// Several inputs as one: the layout whose top they share, and their chains.
pub fn combine<'a>(inputs: &[(&str, &'a Formation)]) -> Result<(Option<&'a Layout>, Vec<Chain>)> {
    let with_records = inputs.iter().filter(|(_, input)| input.records > 0);
    let mut present = inputs.iter().filter(|(_, input)| input.records > 0 || input.layout.skip > 0);
    let Some((first_name, first)) = with_records.chain(present.clone()).next() else {
        return Ok((inputs.first().map(|(_, input)| &input.layout), Vec::new()));
    };
    present.try_for_each(|(name, input)| {
        first.layout.agrees(&input.layout).map_err(|difference| {
            let message = format!("it cannot make one view with {first_name}: {difference}");
            Fault::new(message).at(name, Position::Whole)
        })
    })?;
    let runs = inputs.iter().flat_map(|(_, input)| input.coded_runs());
    Ok((Some(&first.layout), Chain::link(runs)))
}

/// A reader that adds what it reads to a sort's progress.
pub struct Counted<'a, R> {
    /// Does the reading.
    pub reader: R,
    /// Gets the count.
    pub progress: &'a Progress,
}

impl<R: Read> Read for Counted<'_, R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.reader.read(buffer)?;
        self.progress.bytes.fetch_add(count as u64, Relaxed);
        Ok(count)
    }
}
