//! Reads the records of one input as they come, with the key of each, for `-c` and `-m`.
//!
//! Records are framed and keyed a batch at a time, since a codec is slow to call for each one.

use std::cmp::Ordering;
use std::io::{ErrorKind, Read};
use std::sync::Arc;

use crate::error::{FilePosition, RecordFault, Result, SortfsError, WithPath};
use crate::ingest::{OpenedInput, head};
use crate::manifest::SortSpec;
use crate::record::{KeyLocation, RecordCodec};
use crate::sort::SortJob;

/// How many bytes are read at a time.
const READ_BYTES: usize = 64 << 10;

/// How many records are framed and keyed at a time.
const BATCH_RECORDS: usize = 1024;

/// A cursor over the records of an input. It begins before the first one.
pub struct RecordReader<'a> {
    name: String,
    reader: Box<dyn Read + 'a>,
    codec: Arc<dyn RecordCodec>,
    key_location: KeyLocation,
    record_limit: usize,
    layout_warnings: Vec<String>,
    bytes_read: u64,
    /// What has been read and not yet passed. The batch begins at `start`.
    data: Vec<u8>,
    start: usize,
    /// Where the whole records in `data` end.
    whole_end: usize,
    has_input_ended: bool,
    /// A record with the empty key is a comment.
    has_comments: bool,
    keys: Vec<u8>,
    /// The bounds of the batch's records and of their keys, each after a leading 0.
    bounds: Vec<u32>,
    key_bounds: Vec<u32>,
    /// The index in `bounds` of the current record's end.
    current: usize,
    /// The offset of the batch in the input.
    offset: u64,
    /// The line ends before the batch. `None` in a binary format.
    lines: Option<u64>,
}

impl<'a> RecordReader<'a> {
    /// A reader of the records that follow the header of `input`.
    pub fn new(job: &'a SortJob, spec: &SortSpec, input: OpenedInput<'a>) -> Result<Self> {
        let OpenedInput { name, reader, .. } = input;
        let (layout, reader) = head::open(job, spec, &name, reader)?;
        Ok(Self {
            name,
            reader: Box::new(reader),
            key_location: layout.codec.key_location(),
            record_limit: job.engine.budget.record_limit(),
            layout_warnings: layout.warnings,
            bytes_read: 0,
            data: Vec::new(),
            start: 0,
            whole_end: 0,
            has_input_ended: false,
            has_comments: layout.has_comments,
            keys: Vec::new(),
            bounds: vec![0],
            key_bounds: vec![0],
            current: 0,
            offset: layout.records_offset as u64,
            lines: layout.codec.count_lines(&[], 0).map(|_| layout.header_lines),
            codec: layout.codec,
        })
    }

    /// The warnings about what was guessed from the input's head.
    pub fn layout_warnings(&self) -> &[String] {
        &self.layout_warnings
    }

    /// How many bytes of records have been read, some of which may still lie ahead.
    #[inline]
    pub fn bytes_read(&self) -> u64 {
        self.bytes_read
    }

    /// Moves to the next record, and says whether there is one.
    #[inline]
    pub fn advance(&mut self) -> Result<bool> {
        self.current += 1;
        if self.current < self.bounds.len() { Ok(true) } else { self.next_batch() }
    }

    /// The current record, with its line end.
    #[inline]
    pub fn record(&self) -> &[u8] {
        let from = self.bounds[self.current - 1] as usize;
        let to = self.bounds[self.current] as usize;
        &self.data[self.start + from..self.start + to]
    }

    /// The key of the current record.
    #[inline]
    pub fn key(&self) -> &[u8] {
        if let KeyLocation::Inside { skip, trim } = self.key_location {
            let record = self.record();
            return &record[skip..record.len() - trim];
        }
        let from = self.key_bounds[self.current - 1] as usize;
        let to = self.key_bounds[self.current] as usize;
        &self.keys[from..to]
    }

    /// Whether the current record is a comment.
    #[inline]
    pub fn is_comment(&self) -> bool {
        self.has_comments && self.key().is_empty()
    }

    /// Where the current record begins.
    pub fn position(&self) -> FilePosition {
        self.position_of(self.current - 1)
    }

    fn position_of(&self, record: usize) -> FilePosition {
        let offset = self.offset + u64::from(self.bounds[record]);
        self.lines_before(record)
            .map_or(FilePosition::Offset(offset), |lines| FilePosition::Line(lines + 1))
    }

    fn lines_before(&self, record: usize) -> Option<u64> {
        let passed = &self.data[self.start..][..self.bounds[record] as usize];
        Some(self.lines? + self.codec.count_lines(passed, record)?)
    }

    fn fault(&self, record: usize, fault: RecordFault) -> SortfsError {
        fault.at(&self.name, self.position_of(record))
    }

    fn next_batch(&mut self) -> Result<bool> {
        let passed = self.bounds.len() - 1;
        self.lines = self.lines_before(passed);
        self.offset += u64::from(self.bounds[passed]);
        self.start += self.bounds[passed] as usize;
        self.bounds.resize(1 + BATCH_RECORDS, 0);
        let count = loop {
            let rest = &self.data[self.start..];
            let count = self
                .codec
                .frame_complete(&self.data[self.start..self.whole_end], &mut self.bounds[1..]);
            // What one fill adds is under the limit, so only the first record can be over it.
            let first_length = if count > 0 { self.bounds[1] as usize } else { rest.len() };
            if first_length > self.record_limit {
                return Err(self.fault(0, self.codec.oversized_fault(rest, self.record_limit)));
            }
            if count > 0 || !self.fill()? {
                break count;
            }
        };
        self.bounds.truncate(1 + count);
        self.current = 1;
        if self.key_location != KeyLocation::Derived {
            return Ok(count > 0);
        }
        self.key_bounds.resize(1 + count, 0);
        self.keys.clear();
        let data = &self.data[self.start..];
        let ends = &self.bounds[1..];
        let keyed = self.codec.append_keys(data, ends, &mut self.keys, &mut self.key_bounds[1..]);
        keyed.map_err(|bad| self.fault(bad.index, bad.fault))?;
        Ok(count > 0)
    }

    /// Reads more of the unfinished record that is left, and says whether there was more. At the
    /// end of the input, it completes the last record and drops the footer.
    fn fill(&mut self) -> Result<bool> {
        if self.has_input_ended {
            return Ok(false);
        }
        self.data.drain(..std::mem::take(&mut self.start));
        let held = self.data.len();
        // One long record must not cost every input of a merge its length for good.
        self.data.shrink_to(2 * (held + READ_BYTES));
        self.keys.clear();
        self.keys.shrink_to(2 * READ_BYTES);
        // A long record grows by a share of its length, so that it is not searched too often.
        let wanted = held + 1 + held / 4;
        while self.data.len() < wanted && self.read()? > 0 {}
        if self.data.len() > held {
            self.whole_end = self.codec.whole_records_len(&self.data);
            return Ok(true);
        }
        let end = self.codec.split_file_end(&self.data).map_err(|fault| self.fault(0, fault))?;
        self.data.truncate(end.record_bytes);
        self.data.extend(end.terminator);
        self.whole_end = self.data.len();
        self.has_input_ended = true;
        Ok(true)
    }

    fn read(&mut self) -> Result<usize> {
        let held = self.data.len();
        self.data.resize(held + READ_BYTES, 0);
        let count = loop {
            match self.reader.read(&mut self.data[held..]) {
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                outcome => break outcome.at(&self.name)?,
            }
        };
        self.data.truncate(held + count);
        self.bytes_read += count as u64;
        Ok(count)
    }
}

/// A copy of the previous record's key, once there has been a record.
#[derive(Default)]
pub struct PreviousKey(Option<Vec<u8>>);

impl PreviousKey {
    /// Keeps `key`, and compares it with the key that it replaces. The first key is greater.
    pub fn replace(&mut self, key: &[u8]) -> Ordering {
        let order = Some(key).cmp(&self.0.as_deref());
        key.clone_into(self.0.get_or_insert_default());
        order
    }

    pub fn equals(&self, key: &[u8]) -> bool {
        self.0.as_deref() == Some(key)
    }
}
