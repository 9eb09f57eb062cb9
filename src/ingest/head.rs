//! Reads as much of an input as it takes to know its layout.
//!
//! Detection sees a head of fixed length, so its answer depends neither on the sizes of writes nor
//! on the budget. Only where the head is ambiguous, as `03/04/2024` is, are later records surveyed
//! until one decides.

use std::io::{Cursor, Read};

use serde::{Deserialize, Serialize};

use super::spool::Spool;
use crate::error::{FilePosition, RecordFault, Result, WithPath};
use crate::layout::{FileLayout, HEAD_BYTES, KeySurvey, LayoutDetection, detect, max_head_bytes};
use crate::manifest::SortSpec;
use crate::record::grouping::RecordLines;
use crate::sort::SortJob;

/// How much of an input is surveyed at a time.
const SURVEY_BYTES: usize = 256 << 10;

/// The layout of the input `name`, found by reading from `reader`.
pub fn layout_of(
    job: &SortJob,
    spec: &SortSpec,
    name: &str,
    reader: &mut dyn Read,
) -> Result<FileLayout> {
    let (layout, _head) = detect_layout(job, spec, name, reader, None)?;
    Ok(layout)
}

/// The few bytes of an input that decide its layout, for a process that cannot read the input: one
/// on another machine, or one that resumes after the input has been taken apart.
///
/// Its fields are part of the stored format of an in-place sort's checkpoint.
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
        let (layout, head) = detect_layout(job, spec, name, reader, None)?;
        let witness =
            Self { name: name.into(), head, deciding_records: layout.deciding_records.clone() };
        Ok((layout, witness))
    }

    /// The name of the input.
    #[cfg(feature = "cluster")]
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The layout again, which is the same as before if `spec` is.
    pub fn layout(&self, spec: &SortSpec) -> Result<FileLayout> {
        let Self { name, head, deciding_records } = self;
        let mut size = HEAD_BYTES;
        loop {
            match detect_from_prefix(spec, name, head, size)? {
                LayoutDetection::Complete(layout) => return Ok(layout),
                LayoutDetection::NeedsSurvey(mut survey) => {
                    survey.feed(deciding_records);
                    return survey.finish();
                }
                LayoutDetection::NeedsLongerHead => size *= 2,
            }
        }
    }
}

/// The layout of the input `name`, and a reader of its records, which follow the header. Whatever a
/// survey had to read is spooled, and read again from there.
pub fn open<'a>(
    job: &'a SortJob,
    spec: &SortSpec,
    name: &str,
    mut reader: impl Read + 'a,
) -> Result<(FileLayout, impl Read + 'a)> {
    let mut surveyed = Spool::new(job);
    let (layout, head) = detect_layout(job, spec, name, &mut reader, Some(&mut surveyed))?;
    let mut head = Cursor::new(head);
    head.set_position(layout.records_offset as u64);
    Ok((layout, head.chain(surveyed).chain(reader)))
}

/// Returns the layout and the head. Whatever it reads beyond the head goes to `spool`.
fn detect_layout(
    job: &SortJob,
    spec: &SortSpec,
    name: &str,
    reader: &mut dyn Read,
    spool: Option<&mut Spool>,
) -> Result<(FileLayout, Vec<u8>)> {
    let mut head = Vec::new();
    let mut size = HEAD_BYTES;
    loop {
        // One byte more tells whether the head is the whole file.
        reader.take((size + 1 - head.len()) as u64).read_to_end(&mut head).at(name)?;
        let may_grow = 2 * size <= max_head_bytes(spec, &head, job.engine.budget.record_limit());
        match detect_from_prefix(spec, name, &head, size)? {
            LayoutDetection::Complete(layout) => return Ok((layout, head)),
            LayoutDetection::NeedsSurvey(survey) => {
                log::debug!("{name}: the head leaves a key ambiguous, so later records are read");
                let records = head[survey.records_offset()..].to_vec();
                let layout = survey_until_decided(job, name, survey, records, reader, spool)?;
                return Ok((layout, head));
            }
            LayoutDetection::NeedsLongerHead if may_grow => size *= 2,
            LayoutDetection::NeedsLongerHead => {
                let message = why_head_is_too_long(spec);
                return Err(RecordFault::new(message).at(name, FilePosition::Line(1)));
            }
        }
    }
}

fn why_head_is_too_long(spec: &SortSpec) -> &'static str {
    if matches!(spec.record_lines, RecordLines::FromStart(_)) {
        "no line matches `record_start` within a quarter of the memory budget; check the pattern"
    } else if !spec.comment_marks.is_empty() {
        "the lines on top are over the limit of a quarter of the memory budget; check `comment`, \
         or give more memory"
    } else {
        "the first record is over the limit of an eighth of the memory budget; check `format` and \
         the quotes, or give more memory"
    }
}

/// Runs detection on the first `size` bytes of `head`, which is longer unless the file ends there.
fn detect_from_prefix(
    spec: &SortSpec,
    name: &str,
    head: &[u8],
    size: usize,
) -> Result<LayoutDetection> {
    let is_whole_file = head.len() <= size;
    detect(spec, name, &head[..head.len().min(size)], is_whole_file)
}

/// Feeds `survey` the `pending` bytes and then those of `reader`, until it needs no more.
fn survey_until_decided(
    job: &SortJob,
    name: &str,
    mut survey: KeySurvey,
    mut pending: Vec<u8>,
    reader: &mut dyn Read,
    mut spool: Option<&mut Spool>,
) -> Result<FileLayout> {
    let codec = survey.codec();
    loop {
        job.progress.check_cancelled()?;
        let whole = codec.whole_records_len(&pending);
        let is_decided = survey.feed(&pending[..whole]);
        // The sort itself will refuse such a record, and can name its line.
        let has_oversized_record = pending.len() - whole > job.engine.budget.record_limit();
        if is_decided || has_oversized_record {
            return survey.finish();
        }
        pending.drain(..whole);
        let carried = pending.len();
        // A long record doubles with each read, so that it is not searched too often.
        let wanted = SURVEY_BYTES.max(carried);
        if reader.take(wanted as u64).read_to_end(&mut pending).at(name)? == 0 {
            survey.feed_file_end(&pending);
            return survey.finish();
        }
        if let Some(spool) = &mut spool {
            spool.append(&pending[carried..])?;
        }
    }
}
