//! Files about which nothing is guessed: binary records, and lines under GNU sort's `options`.

use std::sync::Arc;

use super::compatibility::CompatibilityTraits;
use super::detection::LayoutDetection;
use super::file_layout::FileLayout;
use super::head::FileHead;
use super::top::TopScanner;
use crate::error::Result;
use crate::key::gnu::GnuOrdering;
use crate::manifest::{HeaderSetting, KeyField, KeySetting, RecordFormat, SortSpec};
use crate::record::{BinaryCodec, BinaryFraming, BinaryKey, GnuCodec, RecordCodec};

/// The layout of lines that are ordered as by GNU sort.
pub fn gnu_lines(
    spec: &SortSpec,
    ordering: &GnuOrdering,
    head: FileHead,
) -> Result<LayoutDetection> {
    layout_with(spec, RecordFormat::Lines, GnuCodec::shared(ordering), head)
}

/// How the records are cut, if `format` is binary.
pub fn binary_framing(spec: &SortSpec, format: RecordFormat) -> Option<BinaryFraming> {
    match format {
        RecordFormat::Fixed => spec.record_size.map(BinaryFraming::Fixed),
        RecordFormat::Prefixed => spec.prefix.map(BinaryFraming::Prefixed),
        _ => None,
    }
}

/// The layout of fixed or length-prefixed records.
pub fn binary_records(
    spec: &SortSpec,
    framing: BinaryFraming,
    keys: &[KeySetting],
    head: FileHead,
) -> Result<LayoutDetection> {
    let format = match framing {
        BinaryFraming::Fixed(_) => RecordFormat::Fixed,
        BinaryFraming::Prefixed(_) => RecordFormat::Prefixed,
    };
    let codec = BinaryCodec::new(framing, keys.iter().filter_map(binary_key).collect());
    layout_with(spec, format, Arc::new(codec), head)
}

/// `None` for a named field, which [`KeySetting::check`] has already refused.
fn binary_key(key: &KeySetting) -> Option<BinaryKey> {
    let KeyField::Span(span) = key.field else { return None };
    let mut rule = key.rule.clone();
    // Binary records are not surveyed, so the decimal mark is a point unless a setting says not.
    if let Some(number_format) = rule.kind.number_format_mut() {
        number_format.mark = key.marks.decimal().unwrap_or_default();
    }
    Some(BinaryKey { span, rule })
}

fn layout_with(
    spec: &SortSpec,
    format: RecordFormat,
    codec: Arc<dyn RecordCodec>,
    head: FileHead,
) -> Result<LayoutDetection> {
    let header_rows = match spec.header {
        Some(HeaderSetting::Present) => 1,
        Some(HeaderSetting::Rows(rows)) => rows,
        None => 0,
    };
    let mut scanner = TopScanner::new(head, 0, 0);
    scanner.skip_rows(&*codec, header_rows);
    let Some(top) = scanner.finish(&*codec)? else { return Ok(LayoutDetection::NeedsLongerHead) };
    let compatibility = CompatibilityTraits {
        format: format.name().into(),
        order: codec.identity().into(),
        ..CompatibilityTraits::default()
    };
    Ok(LayoutDetection::Complete(FileLayout::new(codec, top, compatibility)))
}
