//! Reads as much of an input as it takes to know its layout.
//!
//! That is a fixed amount from the top, so the answer depends on neither write sizes nor budget.
//! Only where the top is ambiguous are later records surveyed, until one settles it.

use std::io::{self, Cursor, Read};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::error::{FilePosition, RecordFault, Result, WithPath};
use crate::layout::{FileLayout, HEAD_BYTES, KeySurvey, LayoutDetection, detect};
use crate::manifest::SortSpec;
use crate::sort::SortJob;
use crate::stripe::{Blob, BlobSource, BufferSlice};

/// How much of an input is surveyed at a time.
const SURVEY_BYTES: usize = 256 << 10;

/// The layout of the input `name`, found by reading from `reader`.
pub fn layout_of(
    job: &SortJob,
    spec: &SortSpec,
    name: &str,
    reader: &mut dyn Read,
) -> Result<FileLayout> {
    Ok(detect_layout(job, spec, name, reader, &mut |_| Ok(()))?.0)
}

/// The few bytes of an input that decide its layout, for a process that cannot read the input: one
/// on another machine, or one that resumes after the input has been taken apart.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct LayoutWitness {
    name: String,
    head: Vec<u8>,
    deciding_records: Vec<u8>,
}

impl LayoutWitness {
    /// The layout of the input `name`, and its witness, found by reading from `reader`.
    pub fn of(
        job: &SortJob,
        spec: &SortSpec,
        name: &str,
        reader: &mut dyn Read,
    ) -> Result<(FileLayout, Self)> {
        let (layout, head) = detect_layout(job, spec, name, reader, &mut |_| Ok(()))?;
        let witness =
            Self { name: name.into(), head, deciding_records: layout.deciding_records.clone() };
        Ok((layout, witness))
    }

    /// The name of the input.
    #[cfg(feature = "cluster")]
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The layout again, given the same `spec`.
    pub fn layout(&self, spec: &SortSpec) -> Result<FileLayout> {
        let Self { name, head, deciding_records: telling } = self;
        let mut size = HEAD_BYTES;
        loop {
            match detect(spec, name, &head[..head.len().min(size)], head.len() <= size)? {
                LayoutDetection::Complete(layout) => return Ok(layout),
                LayoutDetection::NeedsSurvey(mut survey) => {
                    survey.feed(telling);
                    return survey.finish();
                }
                LayoutDetection::NeedsLongerHead => size *= 2,
            }
        }
    }
}

/// The layout of the input `name`, and a reader of its records: all that follows the layout's top.
/// What had to be read beyond the head waits on the stripes, since a pipe cannot be read twice.
pub fn open<'a>(
    job: &'a SortJob,
    spec: &SortSpec,
    name: &str,
    mut reader: impl Read + 'a,
) -> Result<(FileLayout, impl Read + 'a)> {
    let pool = &job.engine.budget.pool;
    let mut spooled = Vec::new();
    let mut spool = |bytes: &[u8]| {
        let mut buffer = pool.buffer(bytes.len());
        buffer[..bytes.len()].copy_from_slice(bytes);
        let part = BlobSource::in_blocks(buffer.into(), 0..bytes.len(), bytes.len());
        job.stripes.write_and_wait(part, pool).map(|blob| spooled.push(Arc::new(blob)))
    };
    let (layout, head) = detect_layout(job, spec, name, &mut reader, &mut spool)?;
    let mut head = Cursor::new(head);
    head.set_position(layout.records_offset as u64);
    let replay = SpoolReader { job, blobs: spooled.into_iter(), current: None };
    Ok((layout, head.chain(replay).chain(reader)))
}

/// Returns the layout and the head. Whatever else it reads goes to `spool`.
fn detect_layout(
    job: &SortJob,
    spec: &SortSpec,
    name: &str,
    reader: &mut dyn Read,
    spool: &mut dyn FnMut(&[u8]) -> Result<()>,
) -> Result<(FileLayout, Vec<u8>)> {
    let (mut head, mut size) = (Vec::new(), HEAD_BYTES);
    loop {
        // The byte after the head tells whether the head is all.
        reader.take((size + 1 - head.len()) as u64).read_to_end(&mut head).at(name)?;
        match detect(spec, name, &head[..head.len().min(size)], head.len() <= size)? {
            LayoutDetection::Complete(layout) => return Ok((layout, head)),
            LayoutDetection::NeedsSurvey(survey) => {
                let pending = head[survey.records_offset()..].to_vec();
                return Ok((
                    survey_until_decided(job, name, survey, pending, reader, spool)?,
                    head,
                ));
            }
            LayoutDetection::NeedsLongerHead if size <= job.engine.budget.record_limit() => {
                size *= 2
            }
            LayoutDetection::NeedsLongerHead => {
                let message = "the first record is over the limit of an eighth of the memory \
                               budget; check `format` and the quotes, or give more memory";
                return Err(RecordFault::new(message).at(name, FilePosition::Line(1)));
            }
        }
    }
}

fn survey_until_decided(
    job: &SortJob,
    name: &str,
    mut survey: KeySurvey,
    mut pending: Vec<u8>,
    reader: &mut dyn Read,
    spool: &mut dyn FnMut(&[u8]) -> Result<()>,
) -> Result<FileLayout> {
    let codec = survey.codec();
    loop {
        job.progress.check_cancelled()?;
        let whole = codec.whole_records_len(&pending);
        if survey.feed(&pending[..whole])
            || pending.len() - whole > job.engine.budget.record_limit()
        {
            return survey.finish();
        }
        pending.drain(..whole);
        let before = pending.len();
        if reader.take(SURVEY_BYTES.max(before) as u64).read_to_end(&mut pending).at(name)? == 0 {
            survey.feed(&pending);
            return survey.finish();
        }
        spool(&pending[before..])?;
    }
}

/// Reads spooled blobs, of one block each, and frees each as it goes.
struct SpoolReader<'a> {
    job: &'a SortJob,
    blobs: std::vec::IntoIter<Arc<Blob>>,
    current: Option<BufferSlice>,
}

impl Read for SpoolReader<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.current.as_ref().is_none_or(|contents| contents.is_empty()) {
            let SortJob { engine, stripes: placement, .. } = self.job;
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
