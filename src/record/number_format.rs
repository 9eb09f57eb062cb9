//! How the numbers of one key are punctuated, and what a single value reveals about that.
//!
//! Only the decimal mark has to be known. Given the mark, a group of thousands can be told from
//! anything else, so each usual thousands separator is simply tried in turn.

use crate::key::number::NumberStyle;
use crate::key::{NotOfType, ValueError};

/// The encoder of the type `number` or of the type `size`.
pub trait NumberEncoder:
    Fn(&[u8], NumberStyle, &mut Vec<u8>) -> Result<(), NotOfType> + Copy
{
}

impl<F: Fn(&[u8], NumberStyle, &mut Vec<u8>) -> Result<(), NotOfType> + Copy> NumberEncoder for F {}

/// What comes before a number's fraction.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum DecimalMark {
    #[default]
    Point,
    Comma,
    /// Whichever mark gives a number. Where both do, the value is refused.
    Either,
    /// As `Either`, but `1.234` is a little over one.
    LikelyPoint,
}

/// What one value says about the decimal mark.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DecimalMarkEvidence {
    /// The value has no point and no comma.
    Nothing,
    /// The value is a number only if this is the decimal mark.
    Only(DecimalMark),
    /// The value is two different numbers: it has this one mark, before three digits.
    Both(DecimalMark),
}

/// The marks inside the numbers of one key.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct NumberFormat {
    pub mark: DecimalMark,
    /// The thousands separator, if the manifest gives one. `Some(None)` says that there is none.
    pub thousands: Option<Option<u8>>,
}

impl NumberFormat {
    /// Appends the key that `encoder` gives to `value`.
    #[inline]
    pub(super) fn encode(
        self,
        encoder: impl NumberEncoder,
        value: &[u8],
        out: &mut Vec<u8>,
    ) -> Result<(), ValueError> {
        let mark = match self.mark {
            DecimalMark::Point | DecimalMark::Comma => self.mark,
            _ => self.mark_shown_by(self.evidence(encoder, value, out).ok_or(NotOfType)?)?,
        };
        Ok(self.encode_with(mark, encoder, value, out)?)
    }

    /// The mark to read one value with, in a key whose mark is not settled.
    #[inline]
    fn mark_shown_by(self, evidence: DecimalMarkEvidence) -> Result<DecimalMark, ValueError> {
        let prefers_point = self.mark == DecimalMark::LikelyPoint;
        match evidence {
            DecimalMarkEvidence::Nothing => Ok(DecimalMark::Point),
            DecimalMarkEvidence::Only(mark) => Ok(mark),
            DecimalMarkEvidence::Both(DecimalMark::Point) if prefers_point => {
                Ok(DecimalMark::Point)
            }
            DecimalMarkEvidence::Both(_) => Err(ValueError::Ambiguous),
        }
    }

    /// What `value` says about the mark. `None` if the value has a mark and is no number either
    /// way. `scratch` is left as it was.
    pub(super) fn evidence(
        self,
        encoder: impl NumberEncoder,
        value: &[u8],
        scratch: &mut Vec<u8>,
    ) -> Option<DecimalMarkEvidence> {
        // A mark counts only beside a digit, since `Fr.` and `kr.` have one too.
        let has_mark =
            |pair: &&[u8]| matches!(pair, [b'.' | b',', b'0'..=b'9'] | [b'0'..=b'9', b'.' | b',']);
        let Some(pair) = value.windows(2).find(has_mark) else {
            return Some(DecimalMarkEvidence::Nothing);
        };
        let length = scratch.len();
        let fits_point = self.encode_with(DecimalMark::Point, encoder, value, scratch).is_ok();
        let fits_comma = self.encode_with(DecimalMark::Comma, encoder, value, scratch).is_ok();
        scratch.truncate(length);
        let written = if pair.contains(&b'.') { DecimalMark::Point } else { DecimalMark::Comma };
        match (fits_point, fits_comma) {
            (true, true) => Some(DecimalMarkEvidence::Both(written)),
            (true, false) => Some(DecimalMarkEvidence::Only(DecimalMark::Point)),
            (false, true) => Some(DecimalMarkEvidence::Only(DecimalMark::Comma)),
            (false, false) => None,
        }
    }

    /// Names everything that decides what a value means.
    pub(super) fn identity(self) -> String {
        let mark = match self.mark {
            DecimalMark::Point => "point",
            DecimalMark::Comma => "comma",
            DecimalMark::Either => "either",
            DecimalMark::LikelyPoint => "likely-point",
        };
        match self.thousands {
            None => mark.into(),
            Some(thousands) => format!("{mark},{}", thousands.unwrap_or(0)),
        }
    }

    #[inline]
    fn encode_with(
        self,
        mark: DecimalMark,
        encoder: impl NumberEncoder,
        value: &[u8],
        out: &mut Vec<u8>,
    ) -> Result<(), NotOfType> {
        let decimal = if mark == DecimalMark::Comma { b',' } else { b'.' };
        let usual_thousands = if mark == DecimalMark::Comma { b'.' } else { b',' };
        let thousands = self.thousands.unwrap_or(Some(usual_thousands));
        match encoder(value, NumberStyle { decimal, thousands }, out) {
            Err(NotOfType) if self.thousands.is_none() => {
                encode_with_rare_separators(decimal, encoder, value, out)
            }
            result => result,
        }
    }
}

/// Tries a space and an apostrophe as the thousands separator.
#[cold]
fn encode_with_rare_separators(
    decimal: u8,
    encoder: impl NumberEncoder,
    value: &[u8],
    out: &mut Vec<u8>,
) -> Result<(), NotOfType> {
    let style = |thousands| NumberStyle { decimal, thousands: Some(thousands) };
    encoder(value, style(b' '), out).or_else(|NotOfType| encoder(value, style(b'\''), out))
}
