//! Reads dates by a `strptime` pattern that the manifest gives.

use jiff::civil::Date;
use jiff::fmt::strtime::{self, Meridiem};
use jiff::tz::TimeZone;

use super::parts::{DateParts, WrittenZone};

/// The year of a date whose pattern has none. It is a leap year, so that `Feb 29` exists.
const ASSUMED_YEAR: i16 = 2000;

/// Checks that `pattern` can read what it writes.
pub fn check_pattern(pattern: &str) -> Result<(), String> {
    let example = "write one such as \"%d/%m/%Y %H:%M\"";
    if !pattern.contains('%') {
        return Err(format!("the pattern {pattern:?} has no % directive; {example}"));
    }
    let unusable = |error| format!("the pattern {pattern:?} cannot be used ({error}); {example}");
    let sample = jiff::civil::date(2001, 11, 23).at(14, 35, 46, 123_456_789);
    let sample = sample.to_zoned_datetime(TimeZone::UTC).map_err(unusable)?;
    let text = strtime::format(pattern, &sample).map_err(unusable)?;
    strtime::parse(pattern, text).map(drop).map_err(unusable)
}

/// Reads `value` by `pattern`. A part that the pattern leaves out is the earliest it could be.
pub fn parse(pattern: &str, value: &[u8]) -> Option<DateParts> {
    let parsed = strtime::parse(pattern, value).ok()?;
    if let Some(instant) = parsed.timestamp() {
        return DateParts::since_epoch(instant.as_nanosecond(), WrittenZone::Offset(0));
    }
    let week = parsed.iso_week().or(parsed.sunday_based_week()).or(parsed.monday_based_week());
    let date = if parsed.day_of_year().is_some() || week.is_some() {
        parsed.to_date().ok()?
    } else {
        let year = parsed.year().unwrap_or(ASSUMED_YEAR);
        Date::new(year, parsed.month().unwrap_or(1), parsed.day().unwrap_or(1)).ok()?
    };
    let written_hour = i64::from(parsed.hour().unwrap_or(0));
    let hour = match parsed.meridiem() {
        Some(Meridiem::AM) => written_hour % 12,
        Some(Meridiem::PM) => written_hour % 12 + 12,
        None => written_hour,
    };
    let minute = i64::from(parsed.minute().unwrap_or(0));
    let second = i64::from(parsed.second().unwrap_or(0));
    Some(DateParts {
        year: date.year().try_into().ok()?,
        month: date.month().try_into().ok()?,
        day: date.day().try_into().ok()?,
        lacks_year: parsed.month().is_some() && parsed.year().is_none(),
        has_time: parsed.hour().is_some(),
        seconds: hour * 3600 + minute * 60 + second,
        nanoseconds: parsed.subsec_nanosecond().unwrap_or(0).try_into().ok()?,
        zone: match (parsed.offset(), parsed.iana_time_zone()) {
            (Some(offset), _) => WrittenZone::Offset(offset.seconds()),
            (None, Some(name)) => WrittenZone::Named(TimeZone::get(name).ok()?),
            (None, None) => WrittenZone::Unstated,
        },
        ..DateParts::default()
    })
}
