//! Builds the key of one line in the C locale: each `-k` cut out and encoded, then the last
//! resort.

use super::ordering::{ByteFilter, GnuKey, GnuKeyType, GnuOrdering};
use super::{field, float, numeric};
use crate::key::{group_mark, invert, month, text, version};

/// Appends the key of `line`, which lacks its line end. `filtered` is scratch space.
#[inline]
pub fn encode_line(ordering: &GnuOrdering, line: &[u8], filtered: &mut Vec<u8>, out: &mut Vec<u8>) {
    let mut group_end = None;
    for (index, key) in ordering.keys.iter().enumerate() {
        let start = out.len();
        let value = filter(key, field::extract(key, ordering.separator, line), filtered);
        encode_value(key.kind, value, ordering, out);
        if key.reverse {
            invert(&mut out[start..]);
        }
        if ordering.group_keys == Some(index + 1) {
            group_end = Some(out.len());
        }
    }
    if let Some(group_end) = group_end {
        group_mark::append(out, group_end);
    }
    if ordering.has_last_resort() {
        encode_last_resort(ordering, line, out);
    }
}

/// Appends the part of a key that compares whole lines.
#[inline]
pub fn encode_last_resort(ordering: &GnuOrdering, line: &[u8], out: &mut Vec<u8>) {
    if ordering.reverse {
        let start = out.len();
        text::encode(line, out);
        invert(&mut out[start..]);
    } else {
        // Nothing follows the last resort, so it needs no closing byte unless it is inverted.
        out.extend_from_slice(line);
    }
}

/// `value` as it is compared, after the flags `d`, `i` and `f`.
#[inline]
fn filter<'a>(key: &GnuKey, value: &'a [u8], filtered: &'a mut Vec<u8>) -> &'a [u8] {
    filtered.clear();
    let bytes = value.iter().copied();
    match key.keep {
        ByteFilter::All if !key.fold_case => return value,
        ByteFilter::All => filtered.extend_from_slice(value),
        ByteFilter::Printable => filtered.extend(bytes.filter(|b| (b' '..=b'~').contains(b))),
        ByteFilter::Dictionary => {
            filtered.extend(bytes.filter(|&b| b.is_ascii_alphanumeric() || field::is_blank(b)));
        }
    }
    if key.fold_case {
        filtered.make_ascii_uppercase();
    }
    filtered
}

#[inline]
fn encode_value(kind: GnuKeyType, value: &[u8], ordering: &GnuOrdering, out: &mut Vec<u8>) {
    match kind {
        GnuKeyType::Text => text::encode(value, out),
        GnuKeyType::Numeric => numeric::encode(value, out),
        GnuKeyType::General => float::encode(value, out),
        GnuKeyType::Human => numeric::encode_human(value, ordering.units_end_at_yotta, out),
        GnuKeyType::Version => version::encode(value, out),
        GnuKeyType::Month => {
            // Text that names no month comes before January.
            let abbreviation = field::skip_blanks(value).get(..3);
            out.push(abbreviation.and_then(month::named).unwrap_or(0));
        }
        GnuKeyType::Random => {
            // The value follows its hash, so that two values with one hash stay apart.
            out.extend_from_slice(&shuffle_hash(ordering.seed, value).to_be_bytes());
            text::encode(value, out);
        }
    }
}

/// A seeded hash that is the same in every release, as the hash of a stored shuffle must be.
pub fn shuffle_hash(seed: u64, value: &[u8]) -> u64 {
    let mix = |state: u64| {
        let state = (state ^ state >> 32).wrapping_mul(0x9E37_79B9_7F4A_7C15);
        (state ^ state >> 29).wrapping_mul(0xBF58_476D_1CE4_E5B9)
    };
    let word = |chunk: &[u8]| chunk.iter().fold(0, |word, &byte| word << 8 | u64::from(byte));
    let start = mix(mix(!seed) ^ value.len() as u64);
    mix(value.chunks(8).fold(start, |state, chunk| mix(state ^ word(chunk))))
}
