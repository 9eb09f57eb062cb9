//! The result of detection: all that the rest of sortfs needs to know about one file.

use std::sync::Arc;

use serde_json::{Map, Value};

use super::compatibility::CompatibilityTraits;
use super::top::FileTop;
use crate::record::RecordCodec;

/// How one file is sorted.
#[derive(Clone)]
pub struct FileLayout {
    /// Frames and keys the records.
    pub codec: Arc<dyn RecordCodec>,
    /// Where the records begin: after the byte-order mark, a `sep=` line, titles and the header.
    pub records_offset: usize,
    /// The bytes before the records, as they come out. They include a line end that the file lacks.
    pub header_bytes: Vec<u8>,
    /// The number of line ends before the records.
    pub header_lines: u64,
    /// What was found, for the status file.
    pub detected: Map<String, Value>,
    pub warnings: Vec<String>,
    /// The records that told a key survey something new. Fed only these, a survey ends the same
    /// way, so another process can repeat detection without the file.
    pub deciding_records: Vec<u8>,
    compatibility: Arc<CompatibilityTraits>,
}

impl FileLayout {
    /// The layout of a file whose records follow `top`.
    pub(super) fn new(
        codec: Arc<dyn RecordCodec>,
        top: FileTop,
        compatibility: CompatibilityTraits,
    ) -> Self {
        let mut detected = Map::new();
        detected.insert("format".into(), compatibility.format.clone().into());
        detected.insert("header_rows".into(), top.rows.into());
        Self {
            codec,
            records_offset: top.input_bytes,
            header_bytes: top.bytes,
            header_lines: top.lines,
            detected,
            warnings: Vec::new(),
            deciding_records: Vec::new(),
            compatibility: compatibility.into(),
        }
    }

    /// Checks that the two files can make one view. The error says what differs.
    pub fn check_compatible(&self, other: &Self) -> Result<(), String> {
        self.compatibility.check_compatible(&other.compatibility)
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
