//! Dates, against the instants that `jiff` reads and writes.

use jiff::Timestamp;
use jiff::fmt::strtime;
use jiff::tz::{Offset, TimeZone};

use super::support::take_line;
use crate::key::ValueError;
use crate::key::date::{DateFormat, DayOrder, check_pattern};

/// Spellings that must be read with no pattern.
const SPELLINGS: [&str; 5] = [
    "%Y-%m-%dT%H:%M:%S%.f%:z",
    "%a, %d %b %Y %H:%M:%S%.f %z",
    "%B %-d, %Y %-I:%M:%S%.f %p %:z",
    "[%d/%b/%Y:%H:%M:%S%.f %z]",
    "%d.%m.%Y %H:%M:%S%.f %z",
];

/// Checks the key of a date. The first line is the date, and the second a pattern for it.
pub fn dates(input: &[u8]) {
    let mut lines = input;
    let value = take_line(&mut lines);
    let pattern = String::from_utf8_lossy(take_line(&mut lines));
    let day_first = DateFormat { order: DayOrder::DayFirst, ..DateFormat::default() };
    let found = checked_instant(&DateFormat::default(), value);
    if check_pattern(&pattern).is_ok() {
        checked_instant(&DateFormat { pattern: Some(pattern.into()), ..day_first.clone() }, value);
    }

    // `jiff` moves a leap second back into its minute, and allows offsets with seconds.
    let text = String::from_utf8_lossy(value);
    let is_rfc_3339 = matches!(value, [_, _, _, _, b'-', _, _, b'-', _, _, _, _, _, b':', ..])
        && matches!(value, [.., b'Z'] | [.., b'+' | b'-', _, _, b':', _, _]);
    if let (Some(found), Ok(expected)) = (found, text.parse::<Timestamp>())
        && is_rfc_3339
        && !text.contains(":60")
    {
        assert_eq!(found, expected.as_nanosecond(), "{text:?}");
    }

    if let Some(&[a, b, c, d, e, f, g, h, spelling, quarters]) = input.first_chunk() {
        const YEAR_1: i64 = -62_135_596_800;
        const YEARS_1_TO_9998: i64 = 315_500_000_000;
        let second = YEAR_1 + i64::from_be_bytes([0, 0, 0, a, b, c, d, e]) % YEARS_1_TO_9998;
        let nanosecond = i32::from_be_bytes([0, f, g, h]) * 59;
        let instant = Timestamp::new(second, nanosecond).expect("in range");
        let offset =
            Offset::from_seconds((i32::from(quarters % 112) - 56) * 900).expect("in range");
        let time = instant.to_zoned_datetime(TimeZone::fixed(offset));
        let spelling = SPELLINGS[usize::from(spelling) % SPELLINGS.len()];
        let written = strtime::format(spelling, &time).expect("a valid pattern");
        let found = checked_instant(&day_first, written.as_bytes());
        assert_eq!(found, Some(instant.as_nanosecond()), "{written}");
    }
}

/// The nanoseconds since 1970 that the key of `value` holds. Checks the key's shape, and that
/// detection takes the same values for dates as sorting does.
fn checked_instant(format: &DateFormat, value: &[u8]) -> Option<i128> {
    let mut key = Vec::new();
    let outcome = format.encode(value, &mut key);
    assert_eq!(outcome.is_err(), key.is_empty());
    if outcome != Err(ValueError::NotOfType) {
        assert!(format.inspect(value).is_some());
    }
    let (word, fraction) = key.split_first_chunk::<5>()?;
    let big_endian = |bytes: &[u8]| bytes.iter().fold(0, |sum, &byte| sum << 8 | i128::from(byte));
    assert_eq!(fraction.len(), 4 * usize::from(word[4] & 1));
    let seconds = (big_endian(word) >> 1) - (1 << 36);
    Some(seconds * 1_000_000_000 + big_endian(fraction))
}
