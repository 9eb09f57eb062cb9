//! Which part of a record a key reads, and what a record holds there.

use super::cells::trim;
use super::column_span::ColumnSpan;
use super::key_type::KeyType;

/// Where a key's value is in a record of text.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum FieldSelector {
    /// A cell, counted from 0.
    Column(usize),
    Columns(ColumnSpan),
    /// A dotted JSON path.
    Path(String),
    Span(ByteRange),
}

impl FieldSelector {
    /// The columns that the selector reads, if it reads any.
    pub fn columns(&self) -> Option<ColumnSpan> {
        match *self {
            Self::Column(first) => Some(ColumnSpan { first, last: Some(first), takes_zone: false }),
            Self::Columns(span) => Some(span),
            Self::Path(_) | Self::Span(_) => None,
        }
    }

    /// The selector's part of a codec identity.
    pub(super) fn identity(&self) -> String {
        match self {
            Self::Column(index) => format!("#{index}"),
            Self::Columns(span) => span.identity(),
            // The length keeps a path from being mistaken for the text that follows it.
            Self::Path(path) => format!("${}:{path}", path.len()),
            Self::Span(range) => range.identity(),
        }
    }
}

/// A range of bytes in a record. With no length, the range runs to the record's end.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ByteRange {
    pub offset: usize,
    pub length: Option<usize>,
}

impl ByteRange {
    /// The whole record.
    pub const WHOLE: Self = Self { offset: 0, length: None };

    /// As much of the range as `record` has. The range counts in units of `unit_bytes`.
    #[inline]
    pub(super) fn of(self, record: &[u8], unit_bytes: usize) -> &[u8] {
        let rest = record.get(self.offset.saturating_mul(unit_bytes)..).unwrap_or_default();
        self.length.and_then(|length| rest.get(..length.saturating_mul(unit_bytes))).unwrap_or(rest)
    }

    /// The range's part of a codec identity.
    pub(super) fn identity(self) -> String {
        let length = self.length.map(|length| length.to_string()).unwrap_or_default();
        format!("@{}+{length}", self.offset)
    }
}

/// What a record holds for a key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FieldValue<'a> {
    /// The record has no such field.
    Missing,
    Null,
    Text(&'a [u8]),
    /// JSON's own spelling of a number or a boolean, whatever the file's decimal mark.
    Literal(&'a [u8]),
}

impl<'a> FieldValue<'a> {
    /// The value of a cell that holds `text`, for a key of the type `kind`.
    #[inline]
    pub fn of_cell(text: &'a [u8], kind: &KeyType) -> Self {
        const NULLS: [&[u8]; 5] = [b"NA", b"N/A", b"NaN", b"null", b"#N/A"];
        let spells_null = |text: &[u8]| NULLS.iter().any(|null| null.eq_ignore_ascii_case(text));
        match trim(text) {
            [] => Self::Null,
            // The first byte rules out most values before any comparison.
            text @ [b'n' | b'N' | b'#', ..] if spells_null(text) && !kind.has_word(text) => {
                Self::Null
            }
            text => Self::Text(text),
        }
    }
}
