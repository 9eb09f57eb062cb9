//! How one key's numbers are punctuated.
//!
//! Only the decimal mark has to be known. Given that, a group of thousands can be told from
//! anything else, so each usual separator is simply tried in turn.

use super::rule::Misfit;
use crate::key::NotOfType;
use crate::key::number::Style;

/// The encoder of `number` or of `size`.
pub trait Encode: Fn(&[u8], Style, &mut Vec<u8>) -> Result<(), NotOfType> + Copy {}

impl<F: Fn(&[u8], Style, &mut Vec<u8>) -> Result<(), NotOfType> + Copy> Encode for F {}

/// The decimal mark.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Mark {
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
pub enum MarkClue {
    /// It has no point and no comma.
    Nothing,
    /// It is a number with one mark only.
    Only(Mark),
    /// It is two numbers: its one point or comma comes before three digits.
    Both(Mark),
}

/// The marks inside the numbers of one key.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Numerals {
    pub mark: Mark,
    /// What separates thousands, if the manifest says; `Some(None)` for nothing.
    pub thousands: Option<Option<u8>>,
}

impl Numerals {
    /// Appends the key that `encode` gives to `value`.
    #[inline]
    pub(super) fn encode(
        self,
        encode: impl Encode,
        value: &[u8],
        out: &mut Vec<u8>,
    ) -> Result<(), Misfit> {
        let mark = match self.mark {
            Mark::Point | Mark::Comma => self.mark,
            _ => match self.clue(encode, value, out).ok_or(Misfit::NotOfType)? {
                MarkClue::Nothing => Mark::Point,
                MarkClue::Only(mark) => mark,
                MarkClue::Both(Mark::Point) if self.mark == Mark::LikelyPoint => Mark::Point,
                MarkClue::Both(_) => return Err(Misfit::Ambiguous),
            },
        };
        self.encode_with(mark, encode, value, out).map_err(|NotOfType| Misfit::NotOfType)
    }

    /// What `value` says about the mark; `None` if it has one and is no number either way.
    /// `spare` is left as it was.
    pub(super) fn clue(
        self,
        encode: impl Encode,
        value: &[u8],
        spare: &mut Vec<u8>,
    ) -> Option<MarkClue> {
        let is_mark =
            |pair: &&[u8]| matches!(pair, [b'.' | b',', b'0'..=b'9'] | [b'0'..=b'9', b'.' | b',']);
        let Some(pair) = value.windows(2).find(is_mark) else { return Some(MarkClue::Nothing) };
        let length = spare.len();
        let fits =
            [Mark::Point, Mark::Comma].map(|m| self.encode_with(m, encode, value, spare).is_ok());
        spare.truncate(length);
        match fits {
            [true, true] if pair.contains(&b'.') => Some(MarkClue::Both(Mark::Point)),
            [true, true] => Some(MarkClue::Both(Mark::Comma)),
            [true, false] => Some(MarkClue::Only(Mark::Point)),
            [false, true] => Some(MarkClue::Only(Mark::Comma)),
            [false, false] => None,
        }
    }

    /// Everything that decides what a value means.
    pub(super) fn identity(self) -> String {
        let mark = match self.mark {
            Mark::Point => "point",
            Mark::Comma => "comma",
            Mark::Either => "either",
            Mark::LikelyPoint => "likely-point",
        };
        match self.thousands {
            None => mark.into(),
            Some(thousands) => format!("{mark},{}", thousands.unwrap_or(0)),
        }
    }

    #[inline]
    fn encode_with(
        self,
        mark: Mark,
        encode: impl Encode,
        value: &[u8],
        out: &mut Vec<u8>,
    ) -> Result<(), NotOfType> {
        let (decimal, usual) = if mark == Mark::Comma { (b',', b'.') } else { (b'.', b',') };
        let thousands = self.thousands.unwrap_or(Some(usual));
        match encode(value, Style { decimal, thousands }, out) {
            Err(NotOfType) if self.thousands.is_none() => encode_rare(decimal, encode, value, out),
            result => result,
        }
    }
}

#[cold]
fn encode_rare(
    decimal: u8,
    encode: impl Encode,
    value: &[u8],
    out: &mut Vec<u8>,
) -> Result<(), NotOfType> {
    encode(value, Style { decimal, thousands: Some(b' ') }, out)
        .or_else(|NotOfType| encode(value, Style { decimal, thousands: Some(b'\'') }, out))
}
