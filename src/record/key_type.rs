//! The types that a manifest's keys can have, and the encoder in `key` that each one calls.
//!
//! A new type needs an encoder in `key`, a variant here, and a name in `manifest`.

use std::sync::Arc;

use super::number_format::{DecimalMarkEvidence, NumberFormat};
use crate::key::binary::BinaryType;
use crate::key::collate::IcuCollation;
use crate::key::date::DateFormat;
use crate::key::listed::ListedOrder;
use crate::key::locale::LibcLocale;
use crate::key::{self, ValueError, number, size};

/// The type of a key, with the settings by which it reads a value.
#[derive(Clone, Debug, Default)]
pub enum KeyType {
    #[default]
    Text,
    NoCase,
    Collate(Arc<IcuCollation>),
    /// `Text` or `NoCase` under the manifest's `locale`.
    Localized {
        locale: Arc<LibcLocale>,
        ignores_case: bool,
    },
    /// The values that the key's `values` lists.
    Listed(Arc<ListedOrder>),
    Number(NumberFormat),
    Size(NumberFormat),
    Version,
    Date(DateFormat),
    Month,
    Ip,
    Binary(BinaryType),
}

impl KeyType {
    /// The type's name in a manifest.
    pub fn name(&self) -> &'static str {
        match self {
            Self::Text | Self::Localized { ignores_case: false, .. } => "text",
            Self::NoCase | Self::Localized { ignores_case: true, .. } => "nocase",
            Self::Listed(_) => "values",
            Self::Collate(_) => "collate",
            Self::Number(_) => "number",
            Self::Size(_) => "size",
            Self::Version => "version",
            Self::Date(_) => "date",
            Self::Month => "month",
            Self::Ip => "ip",
            Self::Binary(binary) => binary.name(),
        }
    }

    /// Whether any text is a value of the type.
    #[inline]
    pub fn is_text(&self) -> bool {
        matches!(
            self,
            Self::Text | Self::NoCase | Self::Collate(_) | Self::Localized { .. } | Self::Binary(_)
        )
    }

    /// Whether `word`, such as `NA`, is a value of the type, and so cannot stand for a null.
    pub(super) fn has_word(&self, word: &[u8]) -> bool {
        self.is_text() || matches!(self, Self::Listed(order) if order.contains(word))
    }

    /// Puts text in the order of `locale`. The other types have one order in every locale.
    pub fn localize(&mut self, locale: &Arc<LibcLocale>) {
        if let Self::Text | Self::NoCase = self {
            let ignores_case = matches!(self, Self::NoCase);
            *self = Self::Localized { locale: locale.clone(), ignores_case };
        }
    }

    /// Whether values compare by their bytes.
    pub fn is_bytes(&self) -> bool {
        matches!(self, Self::Text | Self::Binary(BinaryType::Bytes))
    }

    /// The punctuation of numbers, if the type reads numbers.
    pub fn number_format_mut(&mut self) -> Option<&mut NumberFormat> {
        match self {
            Self::Number(format) | Self::Size(format) => Some(format),
            _ => None,
        }
    }

    /// What `value` says about the decimal mark. `None` if the value is no number of this type.
    pub fn decimal_mark_evidence(
        &self,
        value: &[u8],
        scratch: &mut Vec<u8>,
    ) -> Option<DecimalMarkEvidence> {
        scratch.clear();
        let evidence = match self {
            Self::Number(format) => format.evidence(number::encode, value, scratch)?,
            Self::Size(format) => format.evidence(size::encode, value, scratch)?,
            _ => return None,
        };
        // A value with no mark has not been parsed yet.
        let is_number =
            evidence != DecimalMarkEvidence::Nothing || self.encode(value, scratch).is_ok();
        is_number.then_some(evidence)
    }

    /// Whether `value` is of this type in some reading.
    pub fn admits(&self, value: &[u8]) -> bool {
        let scratch = &mut Vec::new();
        self.decimal_mark_evidence(value, scratch).is_some()
            || self.encode(value, scratch) != Err(ValueError::NotOfType)
    }

    /// Appends the ascending key of `value`.
    pub(super) fn encode(&self, value: &[u8], out: &mut Vec<u8>) -> Result<(), ValueError> {
        match self {
            Self::Text => key::text::encode(value, out),
            Self::Number(format) => format.encode(number::encode, value, out)?,
            Self::NoCase => key::text::encode_nocase(value, out),
            Self::Collate(collation) => collation.encode(value, out),
            Self::Localized { locale, ignores_case: false } => locale.encode(value, out),
            Self::Localized { locale, ignores_case: true } => {
                let mut folded = Vec::new();
                key::text::append_folded(value, &mut folded);
                locale.encode(&folded, out);
            }
            Self::Listed(order) => order.encode(value, out)?,
            Self::Size(format) => format.encode(size::encode, value, out)?,
            Self::Version => key::version::encode(value, out),
            Self::Date(format) => format.encode(value, out)?,
            Self::Month => key::month::encode(value, out)?,
            Self::Ip => key::ip::encode(value, out)?,
            Self::Binary(binary) => binary.encode(value, out)?,
        }
        Ok(())
    }

    /// Names the order of the type's values, however they are spelt.
    pub(super) fn order_identity(&self) -> String {
        match self {
            Self::Collate(collation) => format!("{}({})", self.name(), collation.identity()),
            Self::Localized { locale, .. } => format!("{}({})", self.name(), locale.identity()),
            Self::Listed(order) => format!("{}({})", self.name(), order.identity()),
            _ => self.name().into(),
        }
    }

    /// Names the way in which the type reads a spelling.
    pub(super) fn reading_identity(&self) -> String {
        match self {
            Self::Number(format) | Self::Size(format) => format.identity(),
            Self::Date(format) => format.identity(),
            _ => String::new(),
        }
    }
}
