//! What a specification means for one file.
//!
//! [`detect`] sees a head of fixed length and nothing else, so its answer depends neither on how
//! the file was written nor on the memory budget. Where the head leaves a real doubt, such as
//! whether `03/04/2024` is in March, it hands back a [`KeySurvey`] to read on until a record settles
//! it. A guess that could be wrong is always told in a warning.

mod compatibility;
mod declared;
mod delimiter;
mod encoding;
mod header;
mod json_paths;
mod key_evidence;
mod sample;
mod survey;
#[cfg(test)]
mod tests;
mod text;

use std::sync::Arc;

use serde_json::{Map, Value};
pub use survey::KeySurvey;

use crate::error::Result;
use crate::manifest::{OrderSetting, RecordFormat, SortSpec};
use crate::record::RecordCodec;
use compatibility::CompatibilityTraits;

/// How much of a file [`detect`] is given at first.
pub const HEAD_BYTES: usize = 64 * 1024;

/// What the head of a file tells.
pub enum LayoutDetection {
    Complete(FileLayout),
    /// The header does not fit. Call again with twice the head.
    NeedsLongerHead,
    /// Later records must settle how a key is read.
    NeedsSurvey(KeySurvey),
}

/// How one file is sorted.
#[derive(Clone)]
pub struct FileLayout {
    pub codec: Arc<dyn RecordCodec>,
    /// The bytes at the top that are no records: byte-order mark, `sep=` line, titles and header.
    pub records_offset: usize,
    /// Those bytes as they come out.
    pub header_bytes: Vec<u8>,
    /// What was found, for the status file.
    pub detected: Map<String, Value>,
    pub warnings: Vec<String>,
    /// The number of line ends within `skip`.
    pub header_lines: u64,
    /// The records that told a [`KeySurvey`] something new. Fed these alone, it ends the same way.
    pub deciding_records: Vec<u8>,
    compatibility: Arc<CompatibilityTraits>,
}

impl FileLayout {
    /// Whether the two files can make one view, and if not, what differs.
    pub fn check_compatible(&self, other: &Self) -> Result<(), String> {
        self.compatibility.check_compatible(&other.compatibility)
    }
}

/// The start of a file.
#[derive(Clone, Copy)]
struct FileHead<'a> {
    name: &'a str,
    bytes: &'a [u8],
    /// The file ends where `bytes` does.
    is_whole_file: bool,
}

/// Works out how to sort the file `name`, of which `head` is the first [`HEAD_BYTES`] bytes, or all if
/// `complete`. The file is already decompressed.
pub fn detect(spec: &SortSpec, name: &str, head: &[u8], complete: bool) -> Result<LayoutDetection> {
    let head = FileHead { name, bytes: head, is_whole_file: complete };
    let keys = match &spec.order {
        OrderSetting::Options(ordering) => return declared::by_options(spec, ordering, head),
        OrderSetting::Keys(keys) => keys,
    };
    let format = format_of(spec, name);
    keys.iter().try_for_each(|key| key.check(format, spec.record_size))?;
    match declared::shape(spec, format) {
        Some(shape) => declared::binary(spec, shape, keys, head),
        None => text::detect(spec, format, keys, head),
    }
}

fn format_of(spec: &SortSpec, name: &str) -> RecordFormat {
    let name = name.to_ascii_lowercase();
    let plain = [".gz", ".zst", ".zstd"].iter().find_map(|end| name.strip_suffix(end));
    spec.format.unwrap_or(match plain.unwrap_or(&name).rsplit_once('.').map(|(_, end)| end) {
        Some("csv") => RecordFormat::Csv,
        Some("tsv" | "tab") => RecordFormat::Tsv,
        Some("jsonl" | "ndjson" | "json") => RecordFormat::Jsonl,
        _ if spec.record_size.is_some() => RecordFormat::Fixed,
        _ if spec.prefix.is_some() => RecordFormat::Prefixed,
        _ => RecordFormat::Lines,
    })
}
