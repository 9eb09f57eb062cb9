//! Turns a value that a user has typed into the key that a field with this value has.

use super::field::FieldValue;
use super::key_type::KeyType;
use super::rule::KeyRule;
use super::wording::quoted;
use crate::error::RecordFault;
use crate::key::ValueError;
use crate::key::binary::{BinaryType, ByteOrder};

/// Where the values of a key come from, as far as that changes their keys.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FieldOrigin {
    /// A cell, which is trimmed, and is a null if nothing is left.
    Cell,
    /// A JSON value. A string is not trimmed, and is a null if it is empty.
    Json,
    /// A range of bytes. Text is taken as it is.
    Bytes,
    /// The same in a record of fixed size, whose integers cannot be null.
    FixedBytes,
}

/// One of the keys that a manifest lists.
#[derive(Clone, Debug)]
pub struct SchemaField {
    pub rule: KeyRule,
    pub origin: FieldOrigin,
}

impl SchemaField {
    /// Appends the key of `value`. A value that is not of the type is a fault, whatever the
    /// manifest says of such values in the file.
    pub(super) fn append(&self, value: &[u8], out: &mut Vec<u8>) -> Result<(), RecordFault> {
        let rule = &self.rule;
        if let KeyType::Binary(binary) = rule.kind
            && binary != BinaryType::Bytes
        {
            return self.append_binary(binary, value, out).ok_or_else(|| self.not_of_type(value));
        }
        let field = match self.origin {
            FieldOrigin::Json if value.is_empty() => FieldValue::Null,
            FieldOrigin::Cell => FieldValue::of_cell(value, &rule.kind),
            _ if rule.kind.is_text() => FieldValue::Text(value),
            _ => FieldValue::of_cell(value, &rule.kind),
        };
        let FieldValue::Text(text) = field else { return rule.append(field, out) };
        // The file's own spelling is tried first, and then the usual one.
        for kind in [rule.kind.clone(), with_usual_spelling(&rule.kind)] {
            match kind.encode(text, &mut Vec::new()) {
                Ok(()) => return KeyRule { kind, ..rule.clone() }.append(field, out),
                Err(ValueError::Ambiguous) => return Err(rule.ambiguity_fault(text)),
                Err(ValueError::NotOfType) => {}
            }
        }
        Err(self.not_of_type(value))
    }

    /// The bytes that begin the key of every value that begins with `text`, which is not empty.
    pub(super) fn prefix(&self, text: &[u8]) -> Result<Vec<u8>, RecordFault> {
        let mut key = Vec::new();
        match &self.rule.kind {
            KeyType::Text | KeyType::NoCase | KeyType::Binary(BinaryType::Bytes) => {
                self.rule.append(FieldValue::Text(text), &mut key)?
            }
            KeyType::Localized { locale, .. } if !locale.collates() => {
                self.rule.append(FieldValue::Text(text), &mut key)?
            }
            KeyType::Binary(BinaryType::Ebcdic) => self.append(text, &mut key)?,
            KeyType::Localized { .. } | KeyType::Collate(_) => return Err(no_prefix_in_locale()),
            kind => return Err(no_prefix_in_type(kind.name())),
        }
        // The last byte of a text's key closes it.
        key.pop();
        Ok(key)
    }

    fn append_binary(&self, binary: BinaryType, value: &[u8], out: &mut Vec<u8>) -> Option<()> {
        let rule = &self.rule;
        let text = str::from_utf8(value).ok()?;
        let is_integer = matches!(binary, BinaryType::Unsigned(..) | BinaryType::Signed(..));
        if is_integer && self.origin == FieldOrigin::FixedBytes {
            rule.append_non_null(binary, &number_field(binary, text)?, out);
            return Some(());
        }
        let is_nan = matches!(binary, BinaryType::Float(..)) && text.eq_ignore_ascii_case("nan");
        if text.is_empty() || is_nan {
            return rule.append(FieldValue::Null, out).ok();
        }
        if binary == BinaryType::Ebcdic {
            // Such text has the key of its characters in Latin-1.
            let latin: Option<Vec<u8>> = text.chars().map(|char| char.try_into().ok()).collect();
            let as_text = KeyRule { kind: KeyType::Text, ..rule.clone() };
            return as_text.append(FieldValue::Text(&latin?), out).ok();
        }
        rule.append(FieldValue::Text(&number_field(binary, text)?), out).ok()
    }

    fn not_of_type(&self, value: &[u8]) -> RecordFault {
        let KeyRule { kind, label, .. } = &self.rule;
        RecordFault::new(match kind {
            KeyType::Listed(_) => format!("{} is not among the `values` of {label}", quoted(value)),
            _ => format!("{} is not of the type {}, which {label} has", quoted(value), kind.name()),
        })
    }
}

/// The fault of a prefix in an order that does not keep texts with one beginning together.
pub(super) fn no_prefix_in_locale() -> RecordFault {
    RecordFault::new(
        "in a language's order, the texts that begin alike do not lie together; select a range, \
         or sort by bytes or with the type nocase",
    )
}

/// The fault of a prefix for a key that is not text.
pub(super) fn no_prefix_in_type(type_name: &str) -> RecordFault {
    RecordFault::new(format!(
        "^ needs a first key that is text, and this one is sorted as {type_name}; select a value \
         or a range"
    ))
}

/// The type `kind` as it reads a decimal point and an ISO date.
fn with_usual_spelling(kind: &KeyType) -> KeyType {
    let mut kind = kind.clone();
    if let Some(format) = kind.number_format_mut() {
        *format = Default::default();
    }
    if let KeyType::Date(format) = &mut kind {
        format.pattern = None;
    }
    kind
}

/// The bytes of a binary field that holds the decimal number `text`, if the number fits.
fn number_field(binary: BinaryType, text: &str) -> Option<Vec<u8>> {
    let integer = |width: u8, least: i128| {
        let number: i128 = text.parse().ok()?;
        let fits = (least..least + (1 << (8 * width))).contains(&number);
        fits.then(|| number.to_le_bytes()[..width.into()].to_vec())
    };
    let (mut bytes, order) = match binary {
        BinaryType::Unsigned(width, order) => (integer(width, 0)?, order),
        BinaryType::Signed(width, order) => (integer(width, -(1 << (8 * width - 1)))?, order),
        BinaryType::Float(4, order) => (text.parse::<f32>().ok()?.to_le_bytes().to_vec(), order),
        BinaryType::Float(_, order) => (text.parse::<f64>().ok()?.to_le_bytes().to_vec(), order),
        BinaryType::Packed => return packed_field(text),
        BinaryType::Bytes | BinaryType::Ebcdic => return None,
    };
    if order == ByteOrder::Big {
        bytes.reverse();
    }
    Some(bytes)
}

/// The integer `text` as a packed decimal: a digit in each half byte, and then the sign.
fn packed_field(text: &str) -> Option<Vec<u8>> {
    let digits = text.strip_prefix(['-', '+']).unwrap_or(text);
    if digits.is_empty() || !digits.bytes().all(|byte| byte.is_ascii_digit()) {
        return None;
    }
    let mut halves = vec![0; 1 - digits.len() % 2];
    halves.extend(digits.bytes().map(|digit| digit - b'0'));
    halves.push(if text.starts_with('-') { 0xD } else { 0xC });
    Some(halves.chunks(2).map(|pair| pair[0] << 4 | pair[1]).collect())
}
