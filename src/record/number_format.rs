//! How one key's numbers are punctuated.
//!
//! Only the decimal mark has to be known. Given that, a group of thousands can be told from
//! anything else, so each usual separator is simply tried in turn.

use super::rule::ValueError;
use crate::key::NotOfType;
use crate::key::number::NumberStyle;

/// The encoder of `number` or of `size`.
pub trait NumberEncoder:
    Fn(&[u8], NumberStyle, &mut Vec<u8>) -> Result<(), NotOfType> + Copy
{
}

impl<F: Fn(&[u8], NumberStyle, &mut Vec<u8>) -> Result<(), NotOfType> + Copy> NumberEncoder for F {}

/// The decimal mark.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum DecimalMark {
    #[default]
    Point,
    Comma,
    /// Whichever gives a number. Where both do, the value is refused.
    Either,
    /// As `Either`, but `1.234` is a little over one.
    LikelyPoint,
}

/// What one value says about the decimal mark.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DecimalMarkEvidence {
    /// It has no point and no comma.
    Nothing,
    /// It is a number with one mark only.
    Only(DecimalMark),
    /// It is two numbers: its one point or comma comes before three digits.
    Both(DecimalMark),
}

/// The marks inside the numbers of one key.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct NumberFormat {
    pub mark: DecimalMark,
    /// What separates thousands, if the manifest says; `Some(None)` for nothing.
    pub thousands: Option<Option<u8>>,
}

impl NumberFormat {
    /// Appends the key that `encode` gives to `value`.
    #[inline]
    pub(super) fn encode(
        self,
        encode: impl NumberEncoder,
        value: &[u8],
        out: &mut Vec<u8>,
    ) -> Result<(), ValueError> {
        let mark = match self.mark {
            DecimalMark::Point | DecimalMark::Comma => self.mark,
            _ => match self.clue(encode, value, out).ok_or(ValueError::NotOfType)? {
                DecimalMarkEvidence::Nothing => DecimalMark::Point,
                DecimalMarkEvidence::Only(mark) => mark,
                DecimalMarkEvidence::Both(DecimalMark::Point)
                    if self.mark == DecimalMark::LikelyPoint =>
                {
                    DecimalMark::Point
                }
                DecimalMarkEvidence::Both(_) => return Err(ValueError::Ambiguous),
            },
        };
        self.encode_with(mark, encode, value, out).map_err(|NotOfType| ValueError::NotOfType)
    }

    /// What `value` says about the mark; `None` if it has one and is no number either way.
    /// `spare` is left as it was.
    pub(super) fn clue(
        self,
        encode: impl NumberEncoder,
        value: &[u8],
        spare: &mut Vec<u8>,
    ) -> Option<DecimalMarkEvidence> {
        let is_mark =
            |pair: &&[u8]| matches!(pair, [b'.' | b',', b'0'..=b'9'] | [b'0'..=b'9', b'.' | b',']);
        let Some(pair) = value.windows(2).find(is_mark) else {
            return Some(DecimalMarkEvidence::Nothing);
        };
        let length = spare.len();
        let fits = [DecimalMark::Point, DecimalMark::Comma]
            .map(|m| self.encode_with(m, encode, value, spare).is_ok());
        spare.truncate(length);
        match fits {
            [true, true] if pair.contains(&b'.') => {
                Some(DecimalMarkEvidence::Both(DecimalMark::Point))
            }
            [true, true] => Some(DecimalMarkEvidence::Both(DecimalMark::Comma)),
            [true, false] => Some(DecimalMarkEvidence::Only(DecimalMark::Point)),
            [false, true] => Some(DecimalMarkEvidence::Only(DecimalMark::Comma)),
            [false, false] => None,
        }
    }

    /// Everything that decides what a value means.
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
        encode: impl NumberEncoder,
        value: &[u8],
        out: &mut Vec<u8>,
    ) -> Result<(), NotOfType> {
        let (decimal, usual) = if mark == DecimalMark::Comma { (b',', b'.') } else { (b'.', b',') };
        let thousands = self.thousands.unwrap_or(Some(usual));
        match encode(value, NumberStyle { decimal, thousands }, out) {
            Err(NotOfType) if self.thousands.is_none() => encode_rare(decimal, encode, value, out),
            result => result,
        }
    }
}

#[cold]
fn encode_rare(
    decimal: u8,
    encode: impl NumberEncoder,
    value: &[u8],
    out: &mut Vec<u8>,
) -> Result<(), NotOfType> {
    encode(value, NumberStyle { decimal, thousands: Some(b' ') }, out)
        .or_else(|NotOfType| encode(value, NumberStyle { decimal, thousands: Some(b'\'') }, out))
}
