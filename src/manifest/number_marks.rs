//! The `decimal` and `thousands` settings, of a whole manifest or of one key.
//!
//! The two are inherited together, because each can imply or contradict the other.

use super::value::SettingValue;
use crate::error::Result;
use crate::record::{DecimalMark, NumberFormat};

/// How numbers are punctuated, as far as the manifests say.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct NumberMarks {
    decimal: Option<DecimalMark>,
    /// `Some(None)` says that thousands are not separated.
    thousands: Option<Option<u8>>,
}

impl NumberMarks {
    /// The decimal mark, if it is given or follows from the thousands separator.
    pub fn decimal(self) -> Option<DecimalMark> {
        let implied = match self.thousands.flatten() {
            Some(b',') => Some(DecimalMark::Point),
            Some(b'.') => Some(DecimalMark::Comma),
            _ => None,
        };
        self.decimal.or(implied)
    }

    /// These marks, and those of `farther` that do not contradict them.
    pub(super) fn inherit(self, farther: Self) -> Self {
        let decimal = self.decimal().or(farther.decimal);
        let merged = Self { decimal, thousands: self.thousands.or(farther.thousands) };
        if merged.are_the_same_mark() { Self { thousands: None, ..merged } } else { merged }
    }

    /// The format that a key starts with. Detection settles a mark that is still open.
    pub(super) fn number_format(self) -> NumberFormat {
        let mark = self.decimal().unwrap_or(DecimalMark::Either);
        NumberFormat { mark, thousands: self.thousands }
    }

    /// Takes the value of `decimal` or of `thousands`.
    pub(super) fn set(&mut self, setting: &SettingValue) -> Result<()> {
        if setting.name == "decimal" {
            let choices = [(".", DecimalMark::Point), (",", DecimalMark::Comma)];
            self.decimal = Some(setting.choice(&choices)?);
        } else {
            self.thousands = Some(thousands_separator(setting)?);
        }
        if self.are_the_same_mark() {
            return Err(setting.error("`decimal` and `thousands` are the same mark; change one"));
        }
        Ok(())
    }

    fn are_the_same_mark(self) -> bool {
        matches!(
            (self.decimal, self.thousands.flatten()),
            (Some(DecimalMark::Point), Some(b'.')) | (Some(DecimalMark::Comma), Some(b','))
        )
    }
}

/// The number parser takes each typographic variant of a separator for its ASCII form.
fn thousands_separator(setting: &SettingValue) -> Result<Option<u8>> {
    match setting.string()? {
        "" => Ok(None),
        " " | "\u{A0}" | "\u{202F}" => Ok(Some(b' ')),
        "'" | "’" => Ok(Some(b'\'')),
        mark @ ("," | "." | "_") => Ok(mark.bytes().next()),
        _ => Err(setting.must_be(r#"",", ".", " ", "'", "_" or "" for none"#)),
    }
}
