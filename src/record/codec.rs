//! The interface between file formats and the sort engine.
//!
//! Stored blocks hold records and nothing else, so the engine frames and keys a record again
//! whenever it reads the record back. A codec is therefore a pure function of a record's own bytes,
//! and keeps no state from one record to the next.
//!
//! In most formats a record shows its own end. In some, only what follows can: the next entry of a
//! log, the next element of a JSON array, the rows of a footer. So a caller must say when it knows
//! that nothing follows, with `frame_complete` for whole records and `split_file_end` for a file.

use std::ops::Range;

use super::key_schema::KeySchema;
use crate::error::RecordFault;

/// Where a record's key is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum KeyLocation {
    /// The key is the record itself, less `skip` bytes in front and `trim` behind. No record is
    /// shorter than the two together, and every record is valid.
    Inside { skip: usize, trim: usize },
    /// The key is computed by [`RecordCodec::append_keys`].
    Derived,
}

/// The first record of a group that has no key.
#[derive(Debug)]
pub struct BadRecord {
    /// The record's place in the group, counted from 0.
    pub index: usize,
    pub fault: RecordFault,
}

/// The bytes that were still pending at the end of a file, divided.
#[derive(Debug, Default)]
pub struct FileEnd {
    /// How many of the bytes are records.
    pub record_bytes: usize,
    /// What the last of those records lacks, such as its line end.
    pub terminator: Vec<u8>,
    /// What stays below all records, as it comes out.
    pub footer: Vec<u8>,
}

/// A record as it is shown to a person who wants to know its keys.
pub struct MarkedRecord {
    /// The record without its line end: text in UTF-8 if its encoding is known, or hexadecimal.
    pub text: Vec<u8>,
    /// Where each key stands in `text`. The extent of a key that has no value is empty.
    pub keys: Vec<Range<usize>>,
}

impl MarkedRecord {
    /// A record that is all one key.
    pub(super) fn whole(text: Vec<u8>) -> Self {
        let all = 0..text.len();
        Self { text, keys: Vec::from([all]) }
    }
}

/// Frames one file's records, and gives each record a key that compares with `memcmp`.
///
/// Every `data` argument begins at the start of a record. A record includes its line end or its
/// length prefix, so a record is never empty.
pub trait RecordCodec: Send + Sync {
    /// Names the framing and the keys. The identity is stored with each run and decides whether the
    /// run can be reused, so two codecs with one identity treat all bytes alike, in every release.
    fn identity(&self) -> &str;

    /// The length of the longest prefix of `data` that consists of whole records, whatever may
    /// follow `data` in its file.
    ///
    /// This is the only call that the engine cannot spread over cores.
    fn whole_records_len(&self, data: &[u8]) -> usize;

    /// Writes the end offsets of the leading whole records to `ends`, until the records or the room
    /// run out. Returns how many offsets it wrote.
    ///
    /// `data` may be cut anywhere, but must not reach into a footer.
    fn frame(&self, data: &[u8], ends: &mut [u32]) -> usize;

    /// As [`frame`](Self::frame), for `data` that is known to end where a record does.
    fn frame_complete(&self, data: &[u8], ends: &mut [u32]) -> usize {
        self.frame(data, ends)
    }

    /// Whether each record has a header with a count, as only the engine's own runs do.
    fn has_counts(&self) -> bool {
        false
    }

    /// Where the keys are.
    fn key_location(&self) -> KeyLocation;

    /// Appends the key of each record to `keys`, and writes where each key ends to `key_ends`,
    /// which is as long as `ends`. The first record is `data[..ends[0]]`.
    ///
    /// This works for keys inside their records too.
    fn append_keys(
        &self,
        data: &[u8],
        ends: &[u32],
        keys: &mut Vec<u8>,
        key_ends: &mut [u32],
    ) -> Result<(), BadRecord>;

    /// What the keys are made of, if they can be sought by their values.
    fn key_schema(&self) -> Option<KeySchema> {
        None
    }

    /// The number of line ends in `data`, which holds `records` whole records. `None` for a binary
    /// format, whose faults are placed by byte offset alone.
    fn count_lines(&self, data: &[u8], records: usize) -> Option<u64>;

    /// The bytes that make a whole record of `rest`, the non-empty remainder at the end of a file.
    fn missing_terminator(&self, rest: &[u8]) -> Result<Vec<u8>, RecordFault>;

    /// Divides `rest`, the end of a file from some record's start on. It may be empty.
    fn split_file_end(&self, rest: &[u8]) -> Result<FileEnd, RecordFault> {
        let terminator = match &rest[self.whole_records_len(rest)..] {
            [] => Vec::new(),
            unterminated => self.missing_terminator(unterminated)?,
        };
        Ok(FileEnd { record_bytes: rest.len(), terminator, footer: Vec::new() })
    }

    /// Whether a record that was once whole is still whole when the file goes on with `following`.
    /// After an overwrite it need not be. If `following` is too short to tell, the answer is no.
    fn confirms_record_end(&self, _following: &[u8]) -> bool {
        true
    }

    /// How many bytes at the end of `records` only separate them from a next record. They are left
    /// out at the end of the output.
    fn trailing_separator_len(&self, _records: &[u8]) -> usize {
        0
    }

    /// Shows the keys of one whole `record`, for `--debug`. It need not be fast.
    fn mark_keys(&self, record: &[u8]) -> MarkedRecord {
        MarkedRecord::whole(record.to_vec())
    }

    /// Explains a record that begins with `start` and is longer than `limit` bytes.
    fn oversized_fault(&self, start: &[u8], limit: usize) -> RecordFault;
}

/// Gives `visit` each of the whole records that `data` begins with, for as long as it returns true.
/// `data` must not end within a record whose end only a later one could show.
pub fn each_record(codec: &dyn RecordCodec, mut data: &[u8], mut visit: impl FnMut(&[u8]) -> bool) {
    let mut ends = [0; 256];
    loop {
        let count = codec.frame_complete(data, &mut ends);
        let mut start = 0;
        for &end in &ends[..count] {
            if !visit(&data[start..end as usize]) {
                return;
            }
            start = end as usize;
        }
        if count < ends.len() {
            return;
        }
        data = &data[start..];
    }
}

/// [`RecordCodec::append_keys`] for keys that are [inside](KeyLocation::Inside) their records.
pub(super) fn append_inside_keys(
    skip: usize,
    trim: usize,
    data: &[u8],
    ends: &[u32],
    keys: &mut Vec<u8>,
    key_ends: &mut [u32],
) {
    let mut start = 0;
    for (&end, key_end) in ends.iter().zip(key_ends) {
        keys.extend_from_slice(&data[start + skip..end as usize - trim]);
        *key_end = keys.len() as u32;
        start = end as usize;
    }
}
