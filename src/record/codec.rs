//! The one seam between formats and the engine.
//!
//! Stored blocks hold records and nothing else, so the engine frames and keys a record again
//! whenever it reads one back. A codec is therefore a pure function of a record's own bytes: it
//! keeps no state from one record to the next.

use crate::error::RecordFault;

/// Where a record's key is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum KeyLocation {
    /// The record itself, less `skip` bytes in front and `trim` behind. No record is shorter than
    /// the two together, and every record is valid.
    Inside { skip: usize, trim: usize },
    /// Computed by [`RecordCodec::append_keys`].
    Derived,
}

/// Frames one file's records and gives each a key that compares with `memcmp`.
///
/// Every `data` argument begins at the start of a record. A record includes its line end or its
/// length prefix, so it is never empty.
pub trait RecordCodec: Send + Sync {
    /// Names the framing and the keys. Two codecs with one identity treat all bytes alike, in
    /// every release: it is stored with each run, and decides whether the run can be reused.
    fn identity(&self) -> &str;

    /// The length of the longest prefix of `data` that consists of whole records.
    ///
    /// This is the only call that the engine cannot spread over cores.
    fn whole_records_len(&self, data: &[u8]) -> usize;

    /// Writes the end offsets of the leading whole records to `ends`, until either runs out, and
    /// returns how many there are.
    fn frame(&self, data: &[u8], ends: &mut [u32]) -> usize;

    /// Where the keys are.
    fn key_location(&self) -> KeyLocation;

    /// Appends the key of each record to `keys`, and writes the length of `keys` after each to
    /// `key_ends`, which is as long as `ends`. The first record is `data[..ends[0]]`.
    ///
    /// Works whatever the key place. On failure, gives the index of the first bad record.
    fn append_keys(
        &self,
        data: &[u8],
        ends: &[u32],
        keys: &mut Vec<u8>,
        key_ends: &mut [u32],
    ) -> Result<(), (usize, RecordFault)>;

    /// The number of line ends in `data`, which holds `records` whole records, or `None` for a
    /// binary format, whose faults are placed by byte offset alone.
    fn count_lines(&self, data: &[u8], records: usize) -> Option<u64>;

    /// The bytes that make a whole record of `rest`, the non-empty remainder at the end of a file.
    fn missing_terminator(&self, rest: &[u8]) -> Result<Vec<u8>, RecordFault>;

    /// Explains a record that begins with `start` and is longer than `limit` bytes.
    fn oversized_fault(&self, start: &[u8], limit: usize) -> RecordFault;
}
