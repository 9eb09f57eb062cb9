//! Normalized keys: every ordering as bytes that compare with `memcmp`.
//!
//! Each encoder appends to a buffer, and no encoding is a prefix of another of its type. So the
//! keys of several fields concatenate, and [`invert`] turns any of them into descending order.
//! An encoder that fails appends nothing. Encodings are stored in run indexes: to change one, change
//! the identity of the codecs that use it.

pub mod binary;
pub mod collate;
pub mod date;
mod date_parser;
mod decimal;
mod digits;
pub mod gnu;
pub mod integer_lines;
pub mod ip;
pub mod month;
pub mod number;
pub mod size;
pub mod text;
pub mod version;

/// The value is not a spelling of the key's type.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct NotOfType;

/// Reverses the order of an encoded key.
#[inline]
pub fn invert(bytes: &mut [u8]) {
    for byte in bytes {
        *byte = !*byte;
    }
}

#[cfg(test)]
mod tests;
