//! The orderings of GNU sort in the C locale, as keys.
//!
//! GNU sort compares the keys in turn, and the whole lines as a last resort. Here the encodings of
//! the keys are joined, and the line follows them. Nothing is ever invalid: what is not a number
//! counts as zero, as it does there.

mod codec;
mod field;
mod float;
mod number_lines;
mod numeric;

use std::fmt;
use std::sync::Arc;

use super::{invert, month, text, version};
use crate::record::RecordCodec;

/// Everything that GNU sort's options say about order. The default is that of plain `sort`.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct GnuOrdering {
    /// The keys, each with the global flags that it inherits.
    pub keys: Vec<GnuKey>,
    /// `-t`. Without it, a field is some blanks and the word after them.
    pub separator: Option<u8>,
    /// A global `-r`, which reverses the last resort.
    pub reverse: bool,
    /// `-s`
    pub stable: bool,
    /// `-u`
    pub unique: bool,
    /// `-z`
    pub zero_terminated: bool,
    /// Chooses the shuffle of `-R`.
    pub seed: u64,
}

/// One `-k`. The default is the whole line, as text.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct GnuKey {
    pub start: KeyPosition,
    /// `None` is the end of the line.
    pub end: Option<KeyPosition>,
    pub kind: GnuKeyType,
    pub keep: ByteFilter,
    /// `f`
    pub fold_case: bool,
    /// `r`
    pub reverse: bool,
}

/// A place in a line.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct KeyPosition {
    /// How many fields come before the one that it is in.
    pub field: usize,
    /// How many bytes of that field come before it. At a key's end, 0 stands for all of them.
    pub offset: usize,
    /// `b`: the offset is counted from the first byte that is not blank.
    pub skip_blanks: bool,
}

/// How a key is compared. The value of each is its flag.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[repr(u8)]
pub enum GnuKeyType {
    #[default]
    Text = b'-',
    Numeric = b'n',
    General = b'g',
    Human = b'h',
    Month = b'M',
    Random = b'R',
    Version = b'V',
}

/// Which bytes of a key count. The value of each is its flag.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[repr(u8)]
pub enum ByteFilter {
    #[default]
    All = b'-',
    Dictionary = b'd',
    Printable = b'i',
}

impl GnuOrdering {
    /// Whether only the first of the lines with equal keys is wanted.
    pub fn unique(&self) -> bool {
        self.unique
    }

    /// The byte that ends a line.
    pub fn line_end(&self) -> u8 {
        if self.zero_terminated { 0 } else { b'\n' }
    }

    /// The codec that frames lines and gives them this order.
    pub fn codec(&self) -> Arc<dyn RecordCodec> {
        Arc::new(codec::GnuCodec::new(self.clone()))
    }

    /// Whether lines that tie on every key are compared whole.
    fn has_last_resort(&self) -> bool {
        self.keys.is_empty() || !(self.stable || self.unique)
    }

    /// Appends the key of `line`, which lacks its line end.
    #[inline]
    fn encode(&self, line: &[u8], scratch: &mut Vec<u8>, out: &mut Vec<u8>) {
        for key in &self.keys {
            let start = out.len();
            let value = key.filter(field::extract(key, self.separator, line), scratch);
            key.kind.encode(value, self.seed, out);
            if key.reverse {
                invert(&mut out[start..]);
            }
        }
        if self.has_last_resort() {
            self.encode_last_resort(line, out);
        }
    }

    /// Nothing follows the last resort, so it needs no closing byte unless it is inverted.
    #[inline]
    fn encode_last_resort(&self, line: &[u8], out: &mut Vec<u8>) {
        if self.reverse {
            let start = out.len();
            text::encode(line, out);
            invert(&mut out[start..]);
        } else {
            out.extend_from_slice(line);
        }
    }
}

impl GnuKey {
    /// `value` as it is compared, after `d`, `i` and `f`.
    #[inline]
    fn filter<'a>(&self, value: &'a [u8], scratch: &'a mut Vec<u8>) -> &'a [u8] {
        scratch.clear();
        let bytes = value.iter().copied();
        match self.keep {
            ByteFilter::All if !self.fold_case => return value,
            ByteFilter::All => scratch.extend_from_slice(value),
            ByteFilter::Printable => scratch.extend(bytes.filter(|b| (b' '..=b'~').contains(b))),
            ByteFilter::Dictionary => {
                scratch.extend(bytes.filter(|&b| b.is_ascii_alphanumeric() || field::is_blank(b)));
            }
        }
        if self.fold_case {
            scratch.make_ascii_uppercase();
        }
        scratch
    }
}

impl GnuKeyType {
    #[inline]
    fn encode(self, value: &[u8], seed: u64, out: &mut Vec<u8>) {
        match self {
            Self::Text => text::encode(value, out),
            Self::Numeric => numeric::encode(value, out),
            Self::General => float::encode(value, out),
            Self::Human => numeric::encode_human(value, out),
            Self::Version => version::encode(value, out),
            Self::Month => {
                out.push(field::skip_blanks(value).get(..3).and_then(month::named).unwrap_or(0));
            }
            Self::Random => {
                // The value follows, so that two with one hash stay apart.
                out.extend_from_slice(&hash(seed, value).to_be_bytes());
                text::encode(value, out);
            }
        }
    }
}

/// A seeded hash that is the same in every release, as a stored shuffle must be.
fn hash(seed: u64, value: &[u8]) -> u64 {
    let mix = |state: u64| {
        let state = (state ^ state >> 32).wrapping_mul(0x9E37_79B9_7F4A_7C15);
        (state ^ state >> 29).wrapping_mul(0xBF58_476D_1CE4_E5B9)
    };
    let word = |chunk: &[u8]| chunk.iter().fold(0, |word, &byte| word << 8 | u64::from(byte));
    let start = mix(mix(!seed) ^ value.len() as u64);
    mix(value.chunks(8).fold(start, |state, chunk| mix(state ^ word(chunk))))
}

/// Spells out all that the keys depend on. This is stored with runs, so it must not change.
impl fmt::Display for GnuOrdering {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let flag = |on: bool, letter: char| if on { letter } else { '-' };
        let bound =
            |b: KeyPosition| format!("{}.{}{}", b.field, b.offset, flag(b.skip_blanks, 'b'));
        write!(f, "end={} ", self.line_end())?;
        if let Some(separator) = self.separator {
            write!(f, "separator={separator} ")?;
        }
        for key in &self.keys {
            let (start, end) = (bound(key.start), key.end.map(bound).unwrap_or_default());
            let (kind, keep) = (char::from(key.kind as u8), char::from(key.keep as u8));
            let (fold, reverse) = (flag(key.fold_case, 'f'), flag(key.reverse, 'r'));
            write!(f, "key={start},{end}:{kind}{keep}{fold}{reverse} ")?;
            if key.kind == GnuKeyType::Random {
                write!(f, "seed={} ", self.seed)?;
            }
        }
        write!(f, "last={}{}", flag(self.has_last_resort(), 'l'), flag(self.reverse, 'r'))
    }
}
