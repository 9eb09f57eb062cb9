//! Months, from January to December. The key is the month's number, in one byte.

use super::{NotOfType, digits};

/// The English names, in lower case.
pub(super) const NAMES: [&str; 12] = [
    "january",
    "february",
    "march",
    "april",
    "may",
    "june",
    "july",
    "august",
    "september",
    "october",
    "november",
    "december",
];

/// Appends the key of `value`: a number from 1 to 12, or three or more letters of an English name,
/// with or without a full stop.
pub fn encode(value: &[u8], out: &mut Vec<u8>) -> Result<(), NotOfType> {
    let value = value.strip_suffix(b".").unwrap_or(value);
    let month = match digits::parse(value) {
        Some(number @ 1..=12) => number as u8,
        _ => named(value).ok_or(NotOfType)?,
    };
    out.push(month);
    Ok(())
}

/// The number of the month whose name begins with `letters`, of which there must be three or more.
pub(super) fn named(letters: &[u8]) -> Option<u8> {
    let begins = |name: &&str| {
        name.as_bytes().get(..letters.len()).is_some_and(|s| s.eq_ignore_ascii_case(letters))
    };
    NAMES.iter().position(begins).filter(|_| letters.len() >= 3).map(|index| index as u8 + 1)
}
