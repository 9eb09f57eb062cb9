//! One key's type, direction and nulls: from a field's value to the bytes of its key.
//!
//! The engine sorts on the first few bytes of a key, so no byte is spent on marking a value as
//! present. A null is the *null byte* twice: 0xFF where nulls come last, and 0x00 where they come
//! first. Only the rare key that begins with the null byte pays, with a prefix of two bytes that
//! keeps the key on the right side of the nulls.

use super::cells::TextWindow;
use super::field::FieldValue;
use super::key_type::KeyType;
use super::number_format::NumberFormat;
use super::value_faults;
use crate::error::RecordFault;
use crate::key::binary::BinaryType;
use crate::key::text::{SHORT_KEY_CAPACITY, encode_short};
use crate::key::{self, ValueError, number, size};

/// Follows the null byte in a key that is not a null. It lies between the two possible null bytes.
const NOT_NULL: u8 = 0x80;

/// How one key orders its values.
#[derive(Clone, Debug, Default)]
pub struct KeyRule {
    pub kind: KeyType,
    pub descending: bool,
    pub nulls_first: bool,
    /// A value that is not of the type goes with the nulls, and is no error.
    pub invalid_as_null: bool,
    /// The key as messages name it, such as `field "price"`.
    pub label: String,
}

impl KeyRule {
    /// Appends the key of a cell. Short text and bare numbers, which most cells are, need neither
    /// trimming nor a test for null, and take a shorter way.
    #[inline(always)]
    pub(super) fn append_cell(
        &self,
        cell: TextWindow,
        out: &mut Vec<u8>,
    ) -> Result<(), RecordFault> {
        let done = match &self.kind {
            KeyType::Text => self.try_append_short_text(cell, out),
            KeyType::Number(format) => self.try_append_bare_number(*format, cell.text(), out),
            _ => false,
        };
        if done { Ok(()) } else { self.append_any_cell(cell.text(), out) }
    }

    /// Appends the key of `cell` and returns true, if [`encode_short`] takes the cell.
    #[inline(always)]
    pub(super) fn try_append_short_text(&self, cell: TextWindow, out: &mut Vec<u8>) -> bool {
        let start = out.len();
        out.extend_from_slice(&[0; SHORT_KEY_CAPACITY]);
        let room = out.last_chunk_mut();
        let length =
            room.and_then(|room| encode_short(cell.window, cell.len, self.descending, room));
        out.truncate(start + length.unwrap_or(0));
        length.is_some()
    }

    /// Appends the key of `text` and returns true, if the text is a number that ends in a digit and
    /// has no blank before it.
    #[inline(always)]
    pub(super) fn try_append_bare_number(
        &self,
        format: NumberFormat,
        text: &[u8],
        out: &mut Vec<u8>,
    ) -> bool {
        let start = out.len();
        let is_bare = matches!(text, [b'-'..=b'9', .., b'0'..=b'9'] | [b'0'..=b'9']);
        let done = is_bare && format.encode(number::encode, text, out).is_ok();
        if done && self.descending {
            key::invert(&mut out[start..]);
        }
        done
    }

    #[inline(never)]
    fn append_any_cell(&self, text: &[u8], out: &mut Vec<u8>) -> Result<(), RecordFault> {
        self.append(FieldValue::of_cell(text, &self.kind), out)
    }

    /// Appends the key of `value`.
    #[inline(always)]
    pub(super) fn append(&self, value: FieldValue, out: &mut Vec<u8>) -> Result<(), RecordFault> {
        let (FieldValue::Text(text) | FieldValue::Literal(text)) = value else {
            self.append_null(out);
            return Ok(());
        };
        let start = out.len();
        // JSON spells a number with a point, whatever mark the strings of the file use.
        let json_format = NumberFormat::default();
        let encoded = match (value, &self.kind) {
            (FieldValue::Literal(_), KeyType::Number(_)) => {
                json_format.encode(number::encode, text, out)
            }
            (FieldValue::Literal(_), KeyType::Size(_)) => {
                json_format.encode(size::encode, text, out)
            }
            (_, kind) => kind.encode(text, out),
        };
        if let Err(error) = encoded {
            return self.append_invalid(text, error, out);
        }
        if self.descending {
            key::invert(&mut out[start..]);
        }
        if out.get(start) == Some(&self.null_byte()) {
            out.splice(start..start, [self.null_byte(), NOT_NULL]);
        }
        Ok(())
    }

    /// Appends the key of a binary field that can be neither null nor invalid.
    #[inline]
    pub(super) fn append_non_null(&self, binary: BinaryType, value: &[u8], out: &mut Vec<u8>) {
        let start = out.len();
        if binary.encode(value, out).is_ok() && self.descending {
            key::invert(&mut out[start..]);
        }
    }

    /// Appends the key of a null.
    #[inline]
    pub(super) fn append_null(&self, out: &mut Vec<u8>) {
        out.extend_from_slice(&[self.null_byte(); 2]);
    }

    /// Names the order. The keys of two files compare if this is equal.
    pub fn order_identity(&self) -> String {
        let direction = if self.descending { ":desc" } else { "" };
        let nulls = if self.nulls_first { ":nulls-first" } else { "" };
        format!("{}{direction}{nulls}", self.kind.order_identity())
    }

    /// Names everything that decides the key of a value.
    pub(super) fn identity(&self) -> String {
        let invalid = if self.invalid_as_null { "?" } else { "" };
        format!("{}({}){invalid}", self.order_identity(), self.kind.reading_identity())
    }

    /// Explains that `value` has two readings, and how to choose one.
    pub fn ambiguity_fault(&self, value: &[u8]) -> RecordFault {
        value_faults::ambiguous(&self.kind, &self.label, value)
    }

    #[inline]
    fn null_byte(&self) -> u8 {
        if self.nulls_first { 0 } else { 0xFF }
    }

    /// Appends a null for a `value` that has no key, or says why the value cannot be sorted.
    #[cold]
    fn append_invalid(
        &self,
        value: &[u8],
        error: ValueError,
        out: &mut Vec<u8>,
    ) -> Result<(), RecordFault> {
        match error {
            ValueError::Ambiguous => Err(self.ambiguity_fault(value)),
            ValueError::NotOfType if self.invalid_as_null => {
                self.append_null(out);
                Ok(())
            }
            ValueError::NotOfType => Err(value_faults::not_of_type(&self.kind, &self.label, value)),
        }
    }
}
