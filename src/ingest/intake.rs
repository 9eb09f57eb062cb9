//! Pours one input through run formation, and keeps count, so that a fault has a line number.

use std::io::{ErrorKind, Read};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::{Counted, Formation, Stretch};
use crate::error::{Error, Fault, Position, Result};
use crate::layout::Layout;
use crate::sort::{
    Body, Chain, Formed, Former, Job, Purpose, Run, Selection, Source, Stop, passes,
};

/// The most that is read at a time, so that a sort can be cancelled and shows its progress.
const READ: usize = 1 << 20;

/// The end of a stored input stays as written if it is shorter than this. More may be appended to
/// it, and it is sorted in no time.
pub const SMALLEST_STORED: u64 = 256 << 10;

/// Takes each segment that is formed for the store.
pub type Keeper<'a> = &'a mut dyn FnMut(Formed) -> Result<()>;

/// The runs of one input, while they are being formed.
pub struct Intake<'a> {
    job: &'a Job,
    name: &'a str,
    former: Former,
    formation: Formation,
    lines: Option<u64>,
    keeper: Option<Keeper<'a>>,
}

impl<'a> Intake<'a> {
    /// An intake for the records of the input `name`, whose runs serve the job's view alone.
    pub fn new(
        job: &'a Job,
        name: &'a str,
        layout: Layout,
        source: Option<Arc<dyn Source>>,
    ) -> Self {
        let selection = Selection { unique: job.unique, limit: job.limit, ceiling: None };
        let purpose = Purpose::View { selection, source, spill: false };
        let (codec, skip) = (layout.codec.clone(), layout.skip as u64);
        Self {
            job,
            name,
            lines: codec.lines(&[], 0).map(|_| layout.first_line),
            former: Former::new(&job.engine, &job.placement, Some(codec), purpose, skip),
            formation: Formation { layout, runs: Vec::new(), records: 0, stretches: Vec::new() },
            keeper: None,
        }
    }

    /// Makes the runs fit to be the input's only copy, and hands each to `keeper`.
    pub fn store_with(&mut self, keeper: Keeper<'a>) {
        self.former.purpose = Purpose::Store { tolerant: false };
        self.keeper = Some(keeper);
    }

    /// Takes all that `reader` gives, which is `expected` bytes if that is known.
    pub fn pour(&mut self, reader: &mut dyn Read, expected: Option<u64>) -> Result<()> {
        self.former.remaining = expected;
        loop {
            self.job.progress.check()?;
            self.collect(false)?;
            self.shed()?;
            let space = match self.former.space() {
                Ok(space) => space,
                Err(fault) => return Err(self.fault_ahead(fault)),
            };
            let length = space.len().min(READ);
            match reader.read(&mut space[..length]) {
                Ok(0) => return Ok(()),
                Ok(count) => self.former.advance(count),
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => return Err(Error::io(self.name, error)),
            }
        }
    }

    /// Takes an input of `size` bytes, of which `open` reads any range, and sorts only what the
    /// `earlier` stretches, in order of offset, do not cover.
    ///
    /// A stretch counts only if a record ends where it begins: an edit before it may have opened a
    /// quote, and so changed what its bytes mean.
    pub fn resume<R: Read>(
        &mut self,
        earlier: Vec<Stretch>,
        size: u64,
        open: impl Fn(Range<u64>) -> R,
    ) -> Result<()> {
        let mut position = self.formation.layout.skip as u64;
        self.job.progress.bytes.fetch_add(position, Relaxed);
        for stretch in earlier {
            let Range { start, end } = stretch.range;
            if start > position {
                self.pour_range(position..start, &open)?;
                self.flush()?;
                position = start;
            }
            if start == position && self.former.pending().1.is_empty() {
                self.former.skip(end - start);
                self.job.progress.bytes.fetch_add(end - start, Relaxed);
                self.count(stretch.records, Some(stretch.lines), Some(stretch));
                position = end;
            }
        }
        if size - position < SMALLEST_STORED && self.keeper.take().is_some() {
            self.former.purpose = Purpose::view(Selection::default());
        }
        self.pour_range(position..size, &open)
    }

    fn pour_range<R: Read>(
        &mut self,
        range: Range<u64>,
        open: impl Fn(Range<u64>) -> R,
    ) -> Result<()> {
        let (length, progress) = (range.end - range.start, &*self.job.progress);
        self.pour(&mut Counted { reader: open(range), progress }, Some(length))
    }

    /// Ends the input. A last record with no line end gets one.
    pub fn finish(mut self) -> Result<Formation> {
        self.flush()?;
        let rest = self.former.pending().1;
        if !rest.is_empty() {
            let ending = self.formation.layout.codec.terminator(rest);
            // These bytes are not those of the input, so it must not be restored or read from them.
            self.keeper = None;
            self.former.purpose = Purpose::view(Selection::default());
            self.former.remaining = Some(8);
            let ended = ending.and_then(|ending| self.former.push(&mut &ending[..]));
            ended.map_err(|fault| self.fault_ahead(fault))?;
            let whole = self.formation.stretches.len();
            self.flush()?;
            self.formation.stretches.truncate(whole);
            if !self.former.pending().1.is_empty() {
                return Err(self.fault_ahead(Fault::new("the file ends within a record")));
            }
        }
        Ok(self.formation)
    }

    fn flush(&mut self) -> Result<()> {
        self.former.seal();
        self.collect(true)
    }

    fn collect(&mut self, wait: bool) -> Result<()> {
        while let Some(report) = self.former.report(wait) {
            let formed = report.map_err(|stop| match stop {
                Stop::Bad { offset, lines, fault } => self.place(fault, offset, lines),
                Stop::Failed(error) => error,
            })?;
            let Formed { offset, length, records, lines, .. } = formed;
            let stretch = match &formed.body {
                Body::Sorted(run, _) => {
                    self.lower_ceiling(run, run.index.total().records as u64);
                    let (range, lines) = (offset..offset + length as u64, lines.unwrap_or(0));
                    Some(Stretch { range, records, lines, run: run.clone() })
                }
                Body::Plain(_) | Body::Dropped => None,
            };
            self.count(records, lines, stretch);
            self.keeper.as_mut().map_or(Ok(()), |keeper| keeper(formed))?;
        }
        Ok(())
    }

    fn count(&mut self, records: u64, lines: Option<u64>, stretch: Option<Stretch>) {
        self.lines = self.lines.zip(lines).map(|(before, more)| before + more);
        self.formation.records += records;
        self.job.progress.records.fetch_add(records, Relaxed);
        self.job.progress.runs.fetch_add(stretch.is_some().into(), Relaxed);
        self.formation.runs.extend(stretch.iter().map(|stretch| stretch.run.clone()));
        // Under a limit, a run holds what the records before it left in doubt.
        self.formation.stretches.extend(stretch.filter(|_| self.job.limit.is_none()));
    }

    /// Under a limit that `records`, of which `last` holds the last, have reached, no later record
    /// matters unless its key is less than theirs.
    fn lower_ceiling(&mut self, last: &Run, records: u64) {
        let key = last.index.last();
        if let Purpose::View { selection: Selection { limit: Some(limit), ceiling, .. }, .. } =
            &mut self.former.purpose
            && records >= *limit
            && !key.cut
            && ceiling.as_deref().is_none_or(|ceiling| key.bytes < ceiling)
        {
            *ceiling = Some(key.bytes.into());
        }
    }

    /// Under a limit, merges the candidates down to it whenever they have grown to twice as many.
    fn shed(&mut self) -> Result<()> {
        let Some(limit) = self.job.limit.filter(|_| self.formation.runs.len() >= 4) else {
            return Ok(());
        };
        let candidates = self.formation.runs.iter().map(|run| run.index.total().records as u64);
        if candidates.sum::<u64>() / 2 <= limit || self.keeper.is_some() {
            return Ok(());
        }
        self.flush()?;
        let chains = Chain::link(self.formation.coded_runs());
        self.formation.runs.clear();
        let chains = passes::merge_of(self.job, chains)?.0.chains.clone();
        if let Some(chain) = passes::merge_into_one(self.job, chains)? {
            self.formation.runs.extend(chain.runs().cloned());
            chain
                .runs()
                .last()
                .into_iter()
                .for_each(|last| self.lower_ceiling(last, chain.records));
        }
        Ok(())
    }

    /// The error for a fault in the record that is pending, unless an earlier one has one.
    fn fault_ahead(&mut self, fault: Fault) -> Error {
        let offset = self.former.pending().0;
        self.collect(true).err().unwrap_or_else(|| self.place(fault, offset, Some(0)))
    }

    fn place(&self, fault: Fault, offset: u64, lines: Option<u64>) -> Error {
        let line = self.lines.zip(lines).map(|(before, more)| before + more + 1);
        fault.at(self.name, line.map_or(Position::Offset(offset), Position::Line))
    }
}
