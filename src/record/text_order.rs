//! What the records of a text file are ordered by, and the codec identity that says so.

use super::cells::CellSeparator;
use super::encoding::TextEncoding;
use super::field::FieldSelector;
use super::framing::TextFraming;
use super::rule::KeyRule;

/// One key of a text record.
#[derive(Clone, Debug)]
pub struct TextKey {
    pub selector: FieldSelector,
    pub rule: KeyRule,
}

/// What text records are ordered by.
#[derive(Clone, Debug)]
pub enum TextOrder {
    /// All the bytes of the record but the last, which ends the line.
    Bytes,
    /// The decoded text of the line, without a CR at its end.
    Line,
    /// Every cell as text, from left to right.
    Columns,
    /// The keys that a manifest lists.
    Keys(Vec<TextKey>),
}

impl TextOrder {
    /// The keys that a manifest lists, if it lists any.
    pub(super) fn listed_keys(&self) -> &[TextKey] {
        match self {
            Self::Keys(keys) => keys,
            _ => &[],
        }
    }

    /// The identity of the codec that gives this order. It leaves out whether lines end with LF or
    /// CRLF, since both are framed and keyed alike.
    pub(super) fn codec_identity(&self, framing: &TextFraming, separator: CellSeparator) -> String {
        let cells = match separator {
            CellSeparator::Blanks => "blanks".into(),
            CellSeparator::At(delimiter) => format!("at{delimiter}"),
            CellSeparator::Quoted(delimiter) => format!("quoted{delimiter}"),
        };
        let keys = match self {
            Self::Bytes | Self::Line => String::new(),
            Self::Columns => format!("{cells} columns"),
            Self::Keys(keys) => keys.iter().fold(cells, |earlier, key| {
                format!("{earlier} {}={}", key.selector.identity(), key.rule.identity())
            }),
        };
        let encoding = match (self, framing.encoding) {
            (Self::Bytes, _) => "bytes".into(),
            (_, TextEncoding::Unmarked) => "unmarked".into(),
            (_, encoding) => encoding.name(),
        };
        format!("text/1 {encoding} end{} {keys}", framing.line_end.final_byte())
    }
}
