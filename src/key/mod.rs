//! Normalized keys: every ordering as bytes that compare with `memcmp`.
//!
//! Each encoder appends a value's key to a buffer, and appends nothing if it fails. No key is a
//! prefix of another key of its type. So the keys of several fields can simply be joined, and
//! [`invert`] turns any key into descending order.
//!
//! Run indexes store keys. To change an encoding, change the identity of the codecs that use it.

pub mod binary;
pub mod collate;
pub mod date;
mod decimal;
mod digits;
pub mod gnu;
pub mod group_mark;
pub mod integer_lines;
pub mod ip;
pub mod listed;
pub mod locale;
pub mod month;
pub mod number;
pub mod size;
pub mod text;
pub mod version;

/// The value is not a spelling of the key's type.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct NotOfType;

/// Why a value has no key, in a type whose spellings can have two readings.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ValueError {
    NotOfType,
    /// The value has two readings, as `03/04/2024` has. Sorting it with the nulls would be wrong.
    Ambiguous,
}

impl From<NotOfType> for ValueError {
    fn from(_: NotOfType) -> Self {
        Self::NotOfType
    }
}

/// Reverses the order of an encoded key.
#[inline]
pub fn invert(bytes: &mut [u8]) {
    for byte in bytes {
        *byte = !*byte;
    }
}

/// Appends to `keys` the key that `encode` gives to each line of `data`, and writes where each key
/// ends to `key_ends`. The lines end in one byte, just before each of `ends`.
#[inline(always)]
pub fn append_line_keys(
    data: &[u8],
    ends: &[u32],
    keys: &mut Vec<u8>,
    key_ends: &mut [u32],
    mut encode: impl FnMut(&[u8], &mut Vec<u8>),
) {
    let mut start = 0;
    for (&end, key_end) in ends.iter().zip(key_ends) {
        encode(&data[start..end as usize - 1], keys);
        *key_end = keys.len() as u32;
        start = end as usize;
    }
}

#[cfg(test)]
mod tests;
