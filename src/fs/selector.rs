//! The names of selections: `NAME@SELECTOR`. `docs/selections.md` has the grammar.

use std::ffi::OsStr;
use std::ops::Bound;
use std::os::unix::ffi::OsStrExt;

use super::names::ViewName;
use crate::error::{FilePosition, RecordFault, SortfsError};
use crate::record::wording::quoted;

/// A name in `sorted/` that is read as a selection from a view.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SelectionName {
    /// The view.
    pub view: ViewName,
    /// What follows the `@`.
    pub selector: Vec<u8>,
}

impl SelectionName {
    /// The ways to read `name`, with the longest name of a view first. Both the name of a view and
    /// a value may hold an `@`.
    pub fn readings(name: &ViewName) -> impl Iterator<Item = Self> {
        let bytes = name.name.as_bytes();
        memchr::memrchr_iter(b'@', bytes).filter(|&at| at > 0).map(|at| Self {
            view: ViewName::new(name.directory, OsStr::from_bytes(&bytes[..at])),
            selector: bytes[at + 1..].into(),
        })
    }

    /// An error that blames this selection.
    pub fn error(&self, fault: RecordFault) -> SortfsError {
        let name =
            format!("{}@{}", self.view.name.display(), String::from_utf8_lossy(&self.selector));
        fault.at(&name, FilePosition::Whole)
    }
}

/// The values of some leading keys.
pub type KeyValues = Vec<Vec<u8>>;

/// Which records a selection holds.
#[derive(Debug, PartialEq, Eq)]
pub enum Selector {
    /// Those with these leading keys.
    Keys(KeyValues),
    /// Those from `start` on, and up to `end`.
    Range { start: Option<KeyValues>, end: Bound<KeyValues> },
    /// Those whose first key begins with this text.
    Prefix(Vec<u8>),
    /// One of `count` parts. Its `number` counts from 1.
    Part { number: u32, count: u32 },
}

impl Selector {
    /// Reads what follows the `@` in the name of a selection.
    pub fn parse(text: &[u8]) -> Result<Self, RecordFault> {
        if let Some(part) = text.strip_prefix(b"@") {
            return parse_part(part).ok_or_else(|| {
                RecordFault::new(format!(
                    "{} names no part; write @@3of8 for the third of eight, or %40 for an @ that \
                     begins a value",
                    quoted(part)
                ))
            });
        }
        if let Some(prefix) = text.strip_prefix(b"^") {
            return unescape(prefix).map(Self::Prefix);
        }
        let find_dots = |text: &[u8]| memchr::memmem::find(text, b"..");
        let Some(dots) = find_dots(text) else { return parse_values(text).map(Self::Keys) };
        if find_dots(&text[dots + 1..]).is_some() {
            return Err(RecordFault::new(
                "a range has one `..`; write a point that belongs to a value as %2E",
            ));
        }
        let start = (dots > 0).then(|| parse_values(&text[..dots])).transpose()?;
        let end = match &text[dots + 2..] {
            b"" => Bound::Unbounded,
            b"=" => return Err(RecordFault::new("`..=` needs a value after it")),
            [b'=', end @ ..] => Bound::Included(parse_values(end)?),
            end => Bound::Excluded(parse_values(end)?),
        };
        Ok(Self::Range { start, end })
    }
}

fn parse_part(text: &[u8]) -> Option<Selector> {
    let (number, count) = str::from_utf8(text).ok()?.split_once("of")?;
    let number = number.parse().ok()?;
    let count = count.parse().ok()?;
    (1..=count).contains(&number).then_some(Selector::Part { number, count })
}

fn parse_values(text: &[u8]) -> Result<KeyValues, RecordFault> {
    text.split(|&byte| byte == b',').map(unescape).collect()
}

/// `text` with each `%` and two hexadecimal digits as that byte.
fn unescape(text: &[u8]) -> Result<Vec<u8>, RecordFault> {
    let mut parts = text.split(|&byte| byte == b'%');
    let mut value = parts.next().unwrap_or_default().to_vec();
    for part in parts {
        let digit = |index: usize| char::from(*part.get(index)?).to_digit(16);
        let (Some(high), Some(low)) = (digit(0), digit(1)) else {
            return Err(RecordFault::new(format!(
                "a % in {} is not followed by two hexadecimal digits; write a % itself as %25",
                quoted(text)
            )));
        };
        value.push((high << 4 | low) as u8);
        value.extend_from_slice(&part[2..]);
    }
    Ok(value)
}
