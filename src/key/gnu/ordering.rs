//! What GNU sort's options say about order, as plain data. `manifest` parses the options.

use std::fmt;
use std::sync::Arc;

use crate::key::locale::LibcLocale;

/// Everything that GNU sort's options say about order. The default is the order of plain `sort`.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct GnuOrdering {
    /// The keys, each with the global flags that it inherits.
    pub keys: Vec<GnuKey>,
    /// `-t`. Without a separator, a field is some blanks and the word after them.
    pub separator: Option<u8>,
    /// A global `-r`, which reverses the last resort.
    pub reverse: bool,
    /// `-s`
    pub stable: bool,
    /// `-u`
    pub unique: bool,
    /// If only so many of the keys make a group, each line's key ends with a
    /// [`group_mark`](crate::key::group_mark). They are fewer than all, and `unique` is set.
    pub group_keys: Option<usize>,
    /// `-z`
    pub zero_terminated: bool,
    /// Chooses the shuffle of `-R`.
    pub seed: u64,
    /// `None` is the C locale.
    pub locale: Option<Arc<LibcLocale>>,
    /// `-h` does not know the units R and Q, as in GNU sort up to 9.1. This serves only to finish
    /// an in-place sort that was begun in that order.
    pub units_end_at_yotta: bool,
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

/// The place in a line where a key starts or ends.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct KeyPosition {
    /// The field, counted from 0.
    pub field: usize,
    /// How many bytes of the field come before the place. At a key's end, 0 stands for all of them.
    pub offset: usize,
    /// `b`: the offset is counted from the field's first byte that is not blank.
    pub skip_blanks: bool,
}

/// How a key is compared. The value of each variant is its flag.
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

/// Which bytes of a key count. The value of each variant is its flag.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[repr(u8)]
pub enum ByteFilter {
    #[default]
    All = b'-',
    Dictionary = b'd',
    Printable = b'i',
}

impl GnuOrdering {
    /// The byte that ends a line.
    pub fn line_end(&self) -> u8 {
        if self.zero_terminated { 0 } else { b'\n' }
    }

    /// Whether lines are in the ascending order of their bytes, so that each is its own key.
    pub fn is_byte_order(&self) -> bool {
        let collates = self.locale.as_ref().is_some_and(|locale| locale.collates());
        self.keys.is_empty() && !self.reverse && !collates
    }

    /// Whether lines that tie on every key are compared whole.
    #[inline]
    pub fn has_last_resort(&self) -> bool {
        self.keys.is_empty() || !(self.stable || self.unique)
    }
}

/// Spells out all that the keys depend on. The text is stored with runs, so it must not change.
impl fmt::Display for GnuOrdering {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "end={} ", self.line_end())?;
        if let Some(separator) = self.separator {
            write!(f, "separator={separator} ")?;
        }
        for key in &self.keys {
            write!(f, "key={key} ")?;
            if key.kind == GnuKeyType::Random {
                write!(f, "seed={} ", self.seed)?;
            }
            if key.kind == GnuKeyType::Human && !self.units_end_at_yotta {
                write!(f, "units=RQ ")?;
            }
        }
        if let Some(locale) = &self.locale {
            write!(f, "locale={} ", locale.identity())?;
        }
        if let Some(group_keys) = self.group_keys {
            write!(f, "group={group_keys} ")?;
        }
        write!(f, "last={}{}", flag(self.has_last_resort(), 'l'), flag(self.reverse, 'r'))
    }
}

impl fmt::Display for GnuKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{},", self.start)?;
        if let Some(end) = self.end {
            write!(f, "{end}")?;
        }
        let kind = char::from(self.kind as u8);
        let keep = char::from(self.keep as u8);
        write!(f, ":{kind}{keep}{}{}", flag(self.fold_case, 'f'), flag(self.reverse, 'r'))
    }
}

impl fmt::Display for KeyPosition {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.{}{}", self.field, self.offset, flag(self.skip_blanks, 'b'))
    }
}

fn flag(is_set: bool, letter: char) -> char {
    if is_set { letter } else { '-' }
}
