//! The result of detection: all that the rest of sortfs needs to know about one file.

use std::sync::Arc;

use serde_json::{Map, Value};

use super::compatibility::CompatibilityTraits;
use super::misplaced::MisplacedRowChecks;
use super::structure::RecordStructure;
use super::top::FileTop;
use crate::record::{CountFormat, RecordCodec};

/// How one file is sorted.
#[derive(Clone)]
pub struct FileLayout {
    /// Frames and keys the records of the file.
    pub codec: Arc<dyn RecordCodec>,
    /// The same for records that have left the file, and so have no footer below them.
    pub run_codec: Arc<dyn RecordCodec>,
    /// Only what follows a record shows that it is one, and whole.
    pub needs_lookahead: bool,
    /// Framing from within a record finds that record's true end. So it is for unquoted lines, and
    /// for records of one size from a multiple of that size.
    pub resynchronizes: bool,
    /// The records are the elements of one JSON array.
    pub is_json_array: bool,
    /// Where the records begin: after the byte-order mark, a `sep=` line, titles and the header.
    pub records_offset: usize,
    /// The bytes before the records, as they come out. They include a line end that the file lacks,
    /// and the name of a column of counts.
    pub header_bytes: Arc<[u8]>,
    /// Under `count`, how a record is written with its count.
    pub count_format: Option<CountFormat>,
    /// The number of line ends before the records.
    pub header_lines: u64,
    /// What was found, for the status file.
    pub detected: Map<String, Value>,
    pub warnings: Vec<String>,
    /// The records that told a key survey something new. Fed only these, a survey ends the same
    /// way, so another process can repeat detection without the file.
    pub deciding_records: Vec<u8>,
    /// Some records may be comments. Those have the empty key, and so come first.
    pub has_comments: bool,
    /// What to look out for among the records. `None` if they are not lines or rows of text.
    pub row_checks: Option<MisplacedRowChecks>,
    compatibility: Arc<CompatibilityTraits>,
}

impl FileLayout {
    /// The layout of a file whose records follow `top`, and whose rows `row_codec` keys.
    pub(super) fn new(
        structure: &RecordStructure,
        row_codec: Arc<dyn RecordCodec>,
        top: FileTop,
        compatibility: CompatibilityTraits,
    ) -> Self {
        let mut detected = Map::new();
        detected.insert("format".into(), compatibility.format.clone().into());
        detected.insert("header_rows".into(), top.rows.into());
        Self {
            codec: structure.wrap(row_codec.clone()),
            run_codec: structure.without_footer().wrap(row_codec),
            needs_lookahead: structure.needs_lookahead(),
            resynchronizes: false,
            is_json_array: false,
            records_offset: top.input_bytes,
            header_bytes: top.bytes.into(),
            count_format: None,
            header_lines: top.lines,
            detected,
            warnings: Vec::new(),
            deciding_records: Vec::new(),
            has_comments: structure.has_comments(),
            row_checks: None,
            compatibility: compatibility.into(),
        }
    }

    /// Checks that the two files can make one view. The error says what differs.
    pub fn check_compatible(&self, other: &Self) -> Result<(), String> {
        self.compatibility.check_compatible(&other.compatibility)
    }

    /// The warning for whole `records` of which one repeats the header.
    pub fn warning_of_repeated_header(&self, records: &[u8]) -> Option<String> {
        self.row_checks.as_ref()?.repeated_header(records)
    }

    /// The warning for a file whose records end with `tail`, if those end with totals.
    pub fn warning_of_totals(&self, tail: &[u8]) -> Option<String> {
        self.row_checks.as_ref()?.totals_row(tail)
    }

    /// Gives the file the order of `row_codec`.
    pub(super) fn set_order(
        &mut self,
        structure: &RecordStructure,
        row_codec: Arc<dyn RecordCodec>,
    ) {
        self.codec = structure.wrap(row_codec.clone());
        self.run_codec = structure.without_footer().wrap(row_codec);
    }

    /// Adds a finding to what the status file shows.
    pub(super) fn describe(&mut self, name: &str, value: impl Into<Value>) {
        self.detected.insert(name.into(), value.into());
    }

    /// Logs the finished layout of the file `name`.
    pub(super) fn log(&self, name: &str) {
        log::debug!(
            "{name:?}: records begin at byte {}, codec {:?}, detected {}",
            self.records_offset,
            self.codec.identity(),
            Value::Object(self.detected.clone())
        );
    }
}
