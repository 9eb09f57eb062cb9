//! The fields of binary records: integers, floats, and the mainframe's text and decimals.
//!
//! Floats go by value and not by IEEE's total order: the two zeros tie, and so do all NaNs, which
//! come after infinity.

use super::{NotOfType, decimal, text};

/// Which byte of a number comes first.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ByteOrder {
    Little,
    Big,
}

/// The type of a binary field. A number carries its width in bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BinaryType {
    Bytes,
    Unsigned(u8, ByteOrder),
    Signed(u8, ByteOrder),
    Float(u8, ByteOrder),
    /// Text in code page 037, ordered by the code points of its characters.
    Ebcdic,
    /// Two decimal digits to a byte, with a sign in place of the last digit.
    Packed,
}

impl BinaryType {
    /// The name of every type in a manifest.
    pub const NAMES: &[&str] = &[
        "bytes", "u8", "u16le", "u16be", "u32le", "u32be", "u64le", "u64be", "i8", "i16le",
        "i16be", "i32le", "i32be", "i64le", "i64be", "f32le", "f32be", "f64le", "f64be", "ebcdic",
        "packed",
    ];

    /// The type that has one of the [`NAMES`](Self::NAMES).
    pub fn from_name(name: &str) -> Option<Self> {
        let endian = if name.ends_with("le") { ByteOrder::Little } else { ByteOrder::Big };
        let width = || name.trim_matches(char::is_alphabetic).parse().ok().map(|bits: u8| bits / 8);
        Some(match Self::NAMES.iter().find(|known| **known == name)?.as_bytes() {
            b"bytes" => Self::Bytes,
            b"ebcdic" => Self::Ebcdic,
            b"packed" => Self::Packed,
            [b'u', ..] => Self::Unsigned(width()?, endian),
            [b'i', ..] => Self::Signed(width()?, endian),
            _ => Self::Float(width()?, endian),
        })
    }

    /// The type's name in a manifest.
    pub fn name(self) -> &'static str {
        let is_own = |name: &&str| Self::from_name(name) == Some(self);
        Self::NAMES.iter().copied().find(is_own).unwrap_or("bytes")
    }

    /// The length of a field, if the type settles the length.
    pub fn width(self) -> Option<usize> {
        match self {
            Self::Unsigned(width, _) | Self::Signed(width, _) | Self::Float(width, _) => {
                Some(width.into())
            }
            Self::Bytes | Self::Ebcdic | Self::Packed => None,
        }
    }

    /// Appends the key of the field `value`.
    #[inline]
    pub fn encode(self, value: &[u8], out: &mut Vec<u8>) -> Result<(), NotOfType> {
        if self.width().is_some_and(|width| width != value.len()) {
            return Err(NotOfType);
        }
        match self {
            Self::Bytes => text::encode(value, out),
            Self::Unsigned(width, endian) => push_high_bytes(load(value, endian)?, width, out),
            Self::Signed(width, endian) => push_high_bytes(load(value, endian)? ^ SIGN, width, out),
            Self::Float(width, endian) => {
                push_high_bytes(float_rank(load(value, endian)?, width), width, out)
            }
            Self::Ebcdic => text::encode_bytes(value.iter().map(|&b| CP037[usize::from(b)]), out),
            Self::Packed => encode_packed(value, out)?,
        }
        Ok(())
    }
}

/// The sign bit of a number that is at the top of a word.
const SIGN: u64 = 1 << 63;

/// The bits of a number, at the top of a word.
#[inline]
fn load(value: &[u8], endian: ByteOrder) -> Result<u64, NotOfType> {
    let little = match *value {
        [a] => u64::from(a),
        [a, b] => u16::from_le_bytes([a, b]).into(),
        [a, b, c, d] => u32::from_le_bytes([a, b, c, d]).into(),
        _ => u64::from_le_bytes(value.try_into().map_err(|_| NotOfType)?),
    };
    Ok(match endian {
        ByteOrder::Little => little << (64 - 8 * value.len()),
        ByteOrder::Big => little.swap_bytes(),
    })
}

/// Appends the highest `width` bytes of `bits`.
#[inline]
fn push_high_bytes(bits: u64, width: u8, out: &mut Vec<u8>) {
    // A copy of fixed size, cut back afterwards, is one store. One of varying size is a call.
    let end = out.len() + usize::from(width);
    out.extend_from_slice(&bits.to_be_bytes());
    out.truncate(end);
}

/// An integer that orders as the float whose `width` bytes are at the top of `bits`.
fn float_rank(bits: u64, width: u8) -> u64 {
    let infinity = match width {
        4 => u64::from(f32::INFINITY.to_bits()) << 32,
        _ => f64::INFINITY.to_bits(),
    };
    match bits & !SIGN {
        magnitude if magnitude > infinity => u64::MAX,
        magnitude if bits & SIGN == 0 => SIGN + magnitude,
        magnitude => SIGN - magnitude,
    }
}

fn encode_packed(value: &[u8], out: &mut Vec<u8>) -> Result<(), NotOfType> {
    // The last half byte is the sign. B and D are minus, and F marks an unsigned number.
    let negative = match value.last().ok_or(NotOfType)? & 0xF {
        0xB | 0xD => true,
        0xA | 0xC | 0xE | 0xF => false,
        _ => return Err(NotOfType),
    };
    let digits = value.iter().flat_map(|byte| [byte >> 4, byte & 0xF]).take(2 * value.len() - 1);
    if digits.clone().any(|digit| digit > 9) {
        return Err(NotOfType);
    }
    decimal::encode_digits(negative, digits, 0, out);
    Ok(())
}

/// The code point of each byte of code page 037, which is a permutation of Latin-1.
#[rustfmt::skip]
const CP037: [u8; 256] = [
    0x00, 0x01, 0x02, 0x03, 0x9C, 0x09, 0x86, 0x7F, 0x97, 0x8D, 0x8E, 0x0B, 0x0C, 0x0D, 0x0E, 0x0F,
    0x10, 0x11, 0x12, 0x13, 0x9D, 0x85, 0x08, 0x87, 0x18, 0x19, 0x92, 0x8F, 0x1C, 0x1D, 0x1E, 0x1F,
    0x80, 0x81, 0x82, 0x83, 0x84, 0x0A, 0x17, 0x1B, 0x88, 0x89, 0x8A, 0x8B, 0x8C, 0x05, 0x06, 0x07,
    0x90, 0x91, 0x16, 0x93, 0x94, 0x95, 0x96, 0x04, 0x98, 0x99, 0x9A, 0x9B, 0x14, 0x15, 0x9E, 0x1A,
    0x20, 0xA0, 0xE2, 0xE4, 0xE0, 0xE1, 0xE3, 0xE5, 0xE7, 0xF1, 0xA2, 0x2E, 0x3C, 0x28, 0x2B, 0x7C,
    0x26, 0xE9, 0xEA, 0xEB, 0xE8, 0xED, 0xEE, 0xEF, 0xEC, 0xDF, 0x21, 0x24, 0x2A, 0x29, 0x3B, 0xAC,
    0x2D, 0x2F, 0xC2, 0xC4, 0xC0, 0xC1, 0xC3, 0xC5, 0xC7, 0xD1, 0xA6, 0x2C, 0x25, 0x5F, 0x3E, 0x3F,
    0xF8, 0xC9, 0xCA, 0xCB, 0xC8, 0xCD, 0xCE, 0xCF, 0xCC, 0x60, 0x3A, 0x23, 0x40, 0x27, 0x3D, 0x22,
    0xD8, 0x61, 0x62, 0x63, 0x64, 0x65, 0x66, 0x67, 0x68, 0x69, 0xAB, 0xBB, 0xF0, 0xFD, 0xFE, 0xB1,
    0xB0, 0x6A, 0x6B, 0x6C, 0x6D, 0x6E, 0x6F, 0x70, 0x71, 0x72, 0xAA, 0xBA, 0xE6, 0xB8, 0xC6, 0xA4,
    0xB5, 0x7E, 0x73, 0x74, 0x75, 0x76, 0x77, 0x78, 0x79, 0x7A, 0xA1, 0xBF, 0xD0, 0xDD, 0xDE, 0xAE,
    0x5E, 0xA3, 0xA5, 0xB7, 0xA9, 0xA7, 0xB6, 0xBC, 0xBD, 0xBE, 0x5B, 0x5D, 0xAF, 0xA8, 0xB4, 0xD7,
    0x7B, 0x41, 0x42, 0x43, 0x44, 0x45, 0x46, 0x47, 0x48, 0x49, 0xAD, 0xF4, 0xF6, 0xF2, 0xF3, 0xF5,
    0x7D, 0x4A, 0x4B, 0x4C, 0x4D, 0x4E, 0x4F, 0x50, 0x51, 0x52, 0xB9, 0xFB, 0xFC, 0xF9, 0xFA, 0xFF,
    0x5C, 0xF7, 0x53, 0x54, 0x55, 0x56, 0x57, 0x58, 0x59, 0x5A, 0xB2, 0xD4, 0xD6, 0xD2, 0xD3, 0xD5,
    0x30, 0x31, 0x32, 0x33, 0x34, 0x35, 0x36, 0x37, 0x38, 0x39, 0xB3, 0xDB, 0xDC, 0xD9, 0xDA, 0x9F,
];
