//! Files about which nothing is guessed: binary records, and lines under GNU sort's `options`.

use std::sync::Arc;

use super::comments::LeadingComments;
use super::compatibility::CompatibilityTraits;
use super::detection::LayoutDetection;
use super::dialect::TextDialect;
use super::file_layout::FileLayout;
use super::head::FileHead;
use super::misplaced::{LeadingLines, MisplacedRowChecks};
use super::structure::{RecordStructure, TextRows};
use super::top::{FileTop, TopScanner, skip_to_first_record};
use crate::error::{FilePosition, RecordFault, Result};
use crate::key::gnu::GnuOrdering;
use crate::manifest::{HeaderSetting, KeyField, KeySetting, RecordFormat, SortSpec};
use crate::record::grouping::CommentMarks;
use crate::record::{
    BinaryCodec, BinaryFraming, BinaryKey, CountFormat, CountStyle, GnuCodec, LineEnd, RecordCodec,
    TextEncoding, TextFraming,
};

/// The layout of lines that are ordered as by GNU sort.
pub fn gnu_lines(
    spec: &SortSpec,
    ordering: &GnuOrdering,
    head: FileHead,
) -> Result<LayoutDetection> {
    let group_keys = spec.leading_group_keys();
    let key_codec = GnuCodec::shared(&GnuOrdering { group_keys, ..ordering.clone() });
    let mut scanner = TopScanner::new(head, 0, 0);
    let mut rows = TextRows {
        codec: key_codec.clone(),
        text: TextFraming {
            encoding: TextEncoding::Utf8,
            line_end: LineEnd::Lf,
            quoted_after: None,
        },
        has_keys: !ordering.keys.is_empty(),
        needs_decoding: false,
    };
    if ordering.zero_terminated {
        rows.text.line_end = LineEnd::Nul;
    } else if spec.structures_rows() {
        // GNU sort has no such settings, so there are no bytes of its to match. Comments and
        // patterns are about text, and so the file's encoding counts.
        let dialect = TextDialect::detect(spec, RecordFormat::Lines, true, head, &mut Vec::new())?;
        scanner = TopScanner::new(head, dialect.detected_encoding.mark_bytes, 0);
        rows.codec = Arc::new(dialect.default_codec(spec));
        rows.text = dialect.framing;
        rows.needs_decoding = dialect.framing.encoding.unit_bytes() > 1;
    }
    let TextRows { codec: row_codec, text, .. } = rows.clone();
    let marks = CommentMarks::new(&spec.comment_marks, text.encoding);
    LeadingComments::skip(&mut scanner, text, &marks);
    let mut header_row = None;
    if let Some(rows_above_header) = header_rows(spec).checked_sub(1) {
        scanner.skip_rows_and_comments(&*row_codec, text, &marks, rows_above_header);
        scanner.skip_comments(text, &marks);
        header_row = scanner.next_row(&*row_codec);
        scanner.skip_rows(&*row_codec, 1);
    }
    let mut warnings = Vec::new();
    skip_to_first_record(spec, &mut scanner, &*row_codec, text, &mut warnings);
    let Some(top) = scanner.finish(&*row_codec)? else {
        return Ok(LayoutDetection::NeedsLongerHead);
    };
    let structure = RecordStructure::of_text(spec, rows);
    let mut layout = layout_of(RecordFormat::Lines, &structure, key_codec, top);
    layout.warnings = warnings;
    layout.count_format =
        spec.count.then_some(CountFormat { style: CountStyle::Lines, encoding: text.encoding });
    if !ordering.zero_terminated && spec.record_lines.is_one() {
        let records = &head.bytes[layout.records_offset..];
        let leading = LeadingLines::find(text, records, head.is_whole_file, &spec.comment_marks);
        layout.warnings.extend(leading.map(|lines| lines.advice));
        layout.row_checks = Some(MisplacedRowChecks::new(text, header_row, spec.footer_rows == 0));
    }
    Ok(LayoutDetection::Complete(layout))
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
    if spec.count {
        let message = format!(
            "format = {:?} is binary, and has no place for a `count`; set count = false for it, \
             or keep one record of each key with `unique`",
            format.name()
        );
        return Err(RecordFault::new(message).at(head.name, FilePosition::Whole));
    }
    let codec = BinaryCodec::new(framing, keys.iter().filter_map(binary_key).collect());
    let codec = Arc::new(codec.marking_groups(spec.leading_group_keys()));
    let mut scanner = TopScanner::new(head, 0, 0);
    scanner.skip_rows(&*codec, header_rows(spec));
    let Some(top) = scanner.finish(&*codec)? else { return Ok(LayoutDetection::NeedsLongerHead) };
    let structure = RecordStructure::of_binary(spec, codec.clone());
    Ok(LayoutDetection::Complete(layout_of(format, &structure, codec, top)))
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

fn header_rows(spec: &SortSpec) -> usize {
    match spec.header {
        Some(HeaderSetting::Present) => 1,
        Some(HeaderSetting::Rows(rows)) => rows,
        None => 0,
    }
}

fn layout_of(
    format: RecordFormat,
    structure: &RecordStructure,
    key_codec: Arc<dyn RecordCodec>,
    top: FileTop,
) -> FileLayout {
    let compatibility = CompatibilityTraits {
        format: format.name().into(),
        order: structure.wrap(key_codec.clone()).identity().into(),
        ..CompatibilityTraits::default()
    };
    let mut layout = FileLayout::new(structure, key_codec, top, compatibility);
    layout.resynchronizes = structure.is_plain() && format != RecordFormat::Prefixed;
    layout
}
