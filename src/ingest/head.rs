//! Reads as much of an input as it takes to know its layout.
//!
//! That is a fixed amount from the top, so the answer depends on neither write sizes nor budget.
//! Only where the top is ambiguous are later records surveyed, until one settles it.

use std::io::{self, Cursor, Read};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::error::{At, Fault, Position, Result};
use crate::layout::{Detection, HEAD, Layout, Survey, detect};
use crate::manifest::Spec;
use crate::sort::Job;
use crate::stripe::{Blob, Contents, Part};

/// How much of an input is surveyed at a time.
const STEP: usize = 256 << 10;

/// The layout of the input `name`, found by reading from `reader`.
pub fn layout_of(job: &Job, spec: &Spec, name: &str, reader: &mut dyn Read) -> Result<Layout> {
    Ok(examine(job, spec, name, reader, &mut |_| Ok(()))?.0)
}

/// The few bytes of an input that decide its layout, for a process that cannot read the input: one
/// on another machine, or one that resumes after the input has been taken apart.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Witness {
    name: String,
    head: Vec<u8>,
    telling: Vec<u8>,
}

impl Witness {
    /// The layout of the input `name`, and its witness, found by reading from `reader`.
    pub fn of(job: &Job, spec: &Spec, name: &str, reader: &mut dyn Read) -> Result<(Layout, Self)> {
        let (layout, head) = examine(job, spec, name, reader, &mut |_| Ok(()))?;
        let witness = Self { name: name.into(), head, telling: layout.telling.clone() };
        Ok((layout, witness))
    }

    /// The name of the input.
    #[cfg(feature = "cluster")]
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The layout again, given the same `spec`.
    pub fn layout(&self, spec: &Spec) -> Result<Layout> {
        let Self { name, head, telling } = self;
        let mut size = HEAD;
        loop {
            match detect(spec, name, &head[..head.len().min(size)], head.len() <= size)? {
                Detection::Settled(layout) => return Ok(layout),
                Detection::Open(mut survey) => {
                    survey.feed(telling);
                    return survey.finish();
                }
                Detection::NeedMore => size *= 2,
            }
        }
    }
}

/// The layout of the input `name`, and a reader of its records: all that follows the layout's top.
/// What had to be read beyond the head waits on the stripes, since a pipe cannot be read twice.
pub fn open<'a>(
    job: &'a Job,
    spec: &Spec,
    name: &str,
    mut reader: impl Read + 'a,
) -> Result<(Layout, impl Read + 'a)> {
    let pool = &job.engine.budget.pool;
    let mut spooled = Vec::new();
    let mut spool = |bytes: &[u8]| {
        let mut buffer = pool.buffer(bytes.len());
        buffer[..bytes.len()].copy_from_slice(bytes);
        let part = Part::in_blocks(buffer.into(), 0..bytes.len(), bytes.len());
        job.placement.write_now(part, pool).map(|blob| spooled.push(Arc::new(blob)))
    };
    let (layout, head) = examine(job, spec, name, &mut reader, &mut spool)?;
    let mut head = Cursor::new(head);
    head.set_position(layout.skip as u64);
    let replay = Replay { job, blobs: spooled.into_iter(), current: None };
    Ok((layout, head.chain(replay).chain(reader)))
}

/// Returns the layout and the head. Whatever else it reads goes to `spool`.
fn examine(
    job: &Job,
    spec: &Spec,
    name: &str,
    reader: &mut dyn Read,
    spool: &mut dyn FnMut(&[u8]) -> Result<()>,
) -> Result<(Layout, Vec<u8>)> {
    let (mut head, mut size) = (Vec::new(), HEAD);
    loop {
        // The byte after the head tells whether the head is all.
        reader.take((size + 1 - head.len()) as u64).read_to_end(&mut head).at(name)?;
        match detect(spec, name, &head[..head.len().min(size)], head.len() <= size)? {
            Detection::Settled(layout) => return Ok((layout, head)),
            Detection::Open(survey) => {
                let pending = head[survey.skip()..].to_vec();
                return Ok((settle(job, name, survey, pending, reader, spool)?, head));
            }
            Detection::NeedMore if size <= job.engine.budget.record_limit() => size *= 2,
            Detection::NeedMore => {
                let message = "the first record is over the limit of an eighth of the memory \
                               budget; check `format` and the quotes, or give more memory";
                return Err(Fault::new(message).at(name, Position::Line(1)));
            }
        }
    }
}

fn settle(
    job: &Job,
    name: &str,
    mut survey: Survey,
    mut pending: Vec<u8>,
    reader: &mut dyn Read,
    spool: &mut dyn FnMut(&[u8]) -> Result<()>,
) -> Result<Layout> {
    let codec = survey.codec();
    loop {
        job.progress.check()?;
        let whole = codec.whole(&pending);
        if survey.feed(&pending[..whole])
            || pending.len() - whole > job.engine.budget.record_limit()
        {
            return survey.finish();
        }
        pending.drain(..whole);
        let before = pending.len();
        if reader.take(STEP.max(before) as u64).read_to_end(&mut pending).at(name)? == 0 {
            survey.feed(&pending);
            return survey.finish();
        }
        spool(&pending[before..])?;
    }
}

/// Reads spooled blobs, of one block each, and frees each as it goes.
struct Replay<'a> {
    job: &'a Job,
    blobs: std::vec::IntoIter<Arc<Blob>>,
    current: Option<Contents>,
}

impl Read for Replay<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.current.as_ref().is_none_or(|contents| contents.is_empty()) {
            let Job { engine, placement, .. } = self.job;
            let next =
                self.blobs.next().map(|blob| blob.read(0, &engine.budget.pool, &placement.traffic));
            self.current = next.transpose()?;
        }
        let Some(contents) = &mut self.current else { return Ok(0) };
        let count = (&contents[..]).read(buffer)?;
        contents.range.start += count;
        Ok(count)
    }
}
