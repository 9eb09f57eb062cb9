//! The entry to detection: chooses a file's format, and passes the file to that format's detector.

use super::detection::LayoutDetection;
use super::head::FileHead;
use super::{declared, text};
use crate::error::Result;
use crate::file_type::Compression;
use crate::manifest::{OrderSetting, RecordFormat, SortSpec};

/// Works out how to sort the file `name`. `head` is its first [`HEAD_BYTES`](super::HEAD_BYTES)
/// after decompression, or more if an earlier call asked for more, or all if `is_whole_file`.
pub fn detect(
    spec: &SortSpec,
    name: &str,
    head: &[u8],
    is_whole_file: bool,
) -> Result<LayoutDetection> {
    let head = FileHead { name, bytes: head, is_whole_file };
    let detection = detect_by_format(spec, head)?;
    match &detection {
        LayoutDetection::Complete(layout) => layout.log(name),
        LayoutDetection::NeedsLongerHead => {
            log::debug!("{name:?}: no record begins in the first {} bytes", head.bytes.len());
        }
        LayoutDetection::NeedsSurvey(_) => {
            log::debug!("{name:?}: the head does not settle how to read the keys; reading on");
        }
    }
    Ok(detection)
}

fn detect_by_format(spec: &SortSpec, head: FileHead) -> Result<LayoutDetection> {
    spec.check_group_keys()?;
    let keys = match &spec.order {
        OrderSetting::Options(ordering) => return declared::gnu_lines(spec, ordering, head),
        OrderSetting::Keys(keys) => keys,
    };
    let format = format_of(spec, head.name);
    for key in keys {
        key.check(format, spec.record_size)?;
    }
    match declared::binary_framing(spec, format) {
        Some(framing) => declared::binary_records(spec, framing, keys, head),
        None => text::detect(spec, format, keys, head),
    }
}

/// The format that the manifest gives, or else the one that the file's extension suggests.
pub fn format_of(spec: &SortSpec, name: &str) -> RecordFormat {
    let name = name.to_ascii_lowercase();
    let uncompressed = &name[..Compression::strip_suffix(name.as_bytes()).len()];
    let extension = uncompressed.rsplit_once('.').map(|(_, extension)| extension);
    spec.format.unwrap_or(match extension {
        Some("csv") => RecordFormat::Csv,
        Some("tsv" | "tab") => RecordFormat::Tsv,
        Some("jsonl" | "ndjson") => RecordFormat::Jsonl,
        Some("json") => RecordFormat::Json,
        _ if spec.record_size.is_some() => RecordFormat::Fixed,
        _ if spec.prefix.is_some() => RecordFormat::Prefixed,
        _ => RecordFormat::Lines,
    })
}
