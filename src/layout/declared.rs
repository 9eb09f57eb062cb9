//! Files about which nothing is guessed: binary records, and lines under GNU sort's `options`.

use std::sync::Arc;

use serde_json::{Map, json};

use super::sample::leading;
use super::{CompatibilityTraits, FileHead, FileLayout, LayoutDetection};
use crate::error::{FilePosition, Result};
use crate::key::gnu::GnuOrdering;
use crate::manifest::{HeaderSetting, KeyField, KeySetting, RecordFormat, SortSpec};
use crate::record::{BinaryCodec, BinaryFraming, BinaryKey, GnuCodec, RecordCodec};

pub fn by_options(
    spec: &SortSpec,
    ordering: &GnuOrdering,
    head: FileHead,
) -> Result<LayoutDetection> {
    settle(spec, RecordFormat::Lines, GnuCodec::shared(ordering), head)
}

/// How the records are cut, if they are binary.
pub fn shape(spec: &SortSpec, format: RecordFormat) -> Option<BinaryFraming> {
    match format {
        RecordFormat::Fixed => spec.record_size.map(BinaryFraming::Fixed),
        RecordFormat::Prefixed => spec.prefix.map(BinaryFraming::Prefixed),
        _ => None,
    }
}

pub fn binary(
    spec: &SortSpec,
    shape: BinaryFraming,
    keys: &[KeySetting],
    head: FileHead,
) -> Result<LayoutDetection> {
    let keys = keys.iter().filter_map(|key| {
        let KeyField::Span(span) = key.field else { return None };
        let mut rule = key.rule.clone();
        if let Some(numerals) = rule.kind.number_format_mut() {
            numerals.mark = key.marks.decimal().unwrap_or_default();
        }
        Some(BinaryKey { span, rule })
    });
    let format = if matches!(shape, BinaryFraming::Fixed(_)) {
        RecordFormat::Fixed
    } else {
        RecordFormat::Prefixed
    };
    settle(spec, format, Arc::new(BinaryCodec::new(shape, keys.collect())), head)
}

fn settle(
    spec: &SortSpec,
    format: RecordFormat,
    codec: Arc<dyn RecordCodec>,
    head: FileHead,
) -> Result<LayoutDetection> {
    let wanted = match spec.header {
        Some(HeaderSetting::Present) => 1,
        Some(HeaderSetting::Rows(rows)) => rows,
        None => 0,
    };
    let (mut rows, mut skip) = leading(|data, ends| codec.frame(data, ends), head.bytes, wanted);
    if rows < wanted && !head.is_whole_file {
        return Ok(LayoutDetection::NeedsLongerHead);
    }
    let first_line = codec.count_lines(&head.bytes[..skip], rows).unwrap_or(0);
    let mut top = head.bytes[..skip].to_vec();
    if let rest @ [_, ..] = &head.bytes[skip..]
        && rows < wanted
    {
        let at_rest = FilePosition::Offset(skip as u64);
        let end = codec.missing_terminator(rest).map_err(|fault| fault.at(head.name, at_rest))?;
        (top, rows, skip) = ([head.bytes, &end].concat(), rows + 1, head.bytes.len());
    }
    let detected = [("format", json!(format.name())), ("header_rows", json!(rows))];
    let order = codec.identity().into();
    Ok(LayoutDetection::Complete(FileLayout {
        codec,
        records_offset: skip,
        header_bytes: top,
        detected: Map::from_iter(detected.map(|(name, value)| (name.into(), value))),
        warnings: Vec::new(),
        header_lines: first_line,
        deciding_records: Vec::new(),
        compatibility: Arc::new(CompatibilityTraits {
            format: format.name().into(),
            order,
            ..CompatibilityTraits::default()
        }),
    }))
}
