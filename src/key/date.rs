//! Dates and times, ordered by the instant that they name.
//!
//! A key is five bytes of seconds, whose lowest bit says whether four bytes of nanoseconds follow.
//! The spelling leaves no trace in it, so files that write their dates differently still merge.

use jiff::civil::{Date, DateTime};
use jiff::fmt::strtime;
use jiff::tz::{Offset, TimeZone};
use jiff::{SignedDuration, Timestamp};

use super::date_parser::{self, DateParts, WrittenZone};

/// Seconds added to a Unix time, so that the year 0 has a key that does not begin with 0.
const BIAS: i64 = 1 << 36;
const DAY: i64 = 86_400;

/// How `03/04/2024` is read.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum DayOrder {
    DayFirst,
    MonthFirst,
    /// Whichever gives a date. Where both do, the value is refused.
    #[default]
    Unknown,
}

/// Why a value has no key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DateError {
    NotADate,
    Ambiguous,
}

/// What one value says about the order of day and month.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DayOrderEvidence {
    /// Its spelling has no such order.
    Nothing,
    /// Day and month are the same number.
    Symmetric,
    /// It is a date in one order only.
    Only(DayOrder),
    /// It is two dates. Written with dots, the custom is day first.
    Both { dotted: bool },
}

/// How the dates of one key are read.
#[derive(Clone, Debug, Default)]
pub struct DateFormat {
    pub order: DayOrder,
    /// A `strptime` pattern, in place of the usual spellings.
    pub pattern: Option<String>,
    /// Where times with no zone of their own are; UTC if unset.
    pub zone: Option<TimeZone>,
}

impl DateFormat {
    /// Appends the key of `value`.
    pub fn encode(&self, value: &[u8], out: &mut Vec<u8>) -> Result<(), DateError> {
        if self.pattern.is_none()
            && let Some(written) = date_parser::parse_iso(value)
        {
            return self.encode_written(written, out);
        }
        self.encode_written(self.read(value).ok_or(DateError::NotADate)?, out)
    }

    #[inline(always)]
    fn encode_written(&self, written: DateParts, out: &mut Vec<u8>) -> Result<(), DateError> {
        let days = match (written.swappable, self.order) {
            (false, _) | (true, DayOrder::MonthFirst) => days(&written, false),
            (true, DayOrder::DayFirst) => days(&written, true),
            (true, DayOrder::Unknown) => match (days(&written, false), days(&written, true)) {
                (Some(one), Some(other)) if one != other => return Err(DateError::Ambiguous),
                (one, other) => one.or(other),
            },
        };
        let local = days.ok_or(DateError::NotADate)? * DAY + written.seconds;
        let offset = match (&written.zone, &self.zone) {
            (WrittenZone::Offset(seconds), _) => Some(i64::from(*seconds)),
            (WrittenZone::Named(zone), _) | (WrittenZone::Unstated, Some(zone)) => {
                offset_in(zone, local)
            }
            (WrittenZone::Unstated, None) => Some(0),
        };
        let seconds = local - offset.ok_or(DateError::NotADate)? + BIAS;
        let word = seconds << 1 | i64::from(written.nanoseconds != 0);
        out.extend_from_slice(&word.to_be_bytes()[3..]);
        if written.nanoseconds != 0 {
            out.extend_from_slice(&written.nanoseconds.to_be_bytes());
        }
        Ok(())
    }

    /// What `value` says about the order, and whether it is a time with a zone; `None` if it is
    /// no date.
    pub fn inspect(&self, value: &[u8]) -> Option<(DayOrderEvidence, bool)> {
        let written = self.read(value)?;
        let clue = match (days(&written, false), days(&written, true)) {
            (date, _) if !written.swappable => date.map(|_| DayOrderEvidence::Nothing)?,
            (None, None) => return None,
            (Some(_), None) => DayOrderEvidence::Only(DayOrder::MonthFirst),
            (None, Some(_)) => DayOrderEvidence::Only(DayOrder::DayFirst),
            (one, other) if one == other => DayOrderEvidence::Symmetric,
            _ => DayOrderEvidence::Both { dotted: written.dotted },
        };
        Some((clue, !matches!(written.zone, WrittenZone::Unstated)))
    }

    /// Everything that decides what a value means.
    pub fn identity(&self) -> String {
        let zone = self.zone.as_ref().map(|zone| match zone.iana_name() {
            Some(name) => name.to_owned(),
            None => zone.to_offset(Timestamp::UNIX_EPOCH).seconds().to_string(),
        });
        let order = match self.order {
            DayOrder::DayFirst => "dmy",
            DayOrder::MonthFirst => "mdy",
            DayOrder::Unknown => "any",
        };
        let pattern = self.pattern.as_deref().unwrap_or_default();
        format!("{order},{},{}:{pattern}", zone.unwrap_or_default(), pattern.len())
    }

    fn read(&self, value: &[u8]) -> Option<DateParts> {
        match &self.pattern {
            Some(pattern) => by_pattern(pattern, value),
            None => date_parser::parse(value),
        }
    }
}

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

/// The zone that has an IANA name such as `Europe/Paris`, or an offset such as `+02:00`.
pub fn zone(name: &str) -> Result<TimeZone, String> {
    let fixed = date_parser::whole_offset(name.as_bytes());
    let fixed = fixed.and_then(|seconds| Offset::from_seconds(seconds).ok()).map(TimeZone::fixed);
    fixed.or_else(|| TimeZone::get(name).ok()).ok_or_else(|| {
        format!(
            "{name:?} is not in this machine's time zone database; write a name such as \
             \"Europe/Paris\" or an offset such as \"+02:00\""
        )
    })
}

/// What a pattern leaves out is the earliest it could be, in a leap year.
fn by_pattern(pattern: &str, value: &[u8]) -> Option<DateParts> {
    let parts = strtime::parse(pattern, value).ok()?;
    if let Some(instant) = parts.timestamp() {
        return DateParts::since_epoch(instant.as_nanosecond(), WrittenZone::Offset(0));
    }
    let counted = parts.day_of_year().is_some() || parts.iso_week().is_some();
    let counted = counted || parts.sunday_based_week().or(parts.monday_based_week()).is_some();
    let date = if counted {
        parts.to_date().ok()?
    } else {
        let year = parts.year().unwrap_or(2000);
        Date::new(year, parts.month().unwrap_or(1), parts.day().unwrap_or(1)).ok()?
    };
    let hour = match (i64::from(parts.hour().unwrap_or(0)), parts.meridiem()) {
        (hour, Some(strtime::Meridiem::AM)) => hour % 12,
        (hour, Some(strtime::Meridiem::PM)) => hour % 12 + 12,
        (hour, None) => hour,
    };
    let [minute, second] = [parts.minute(), parts.second()].map(|n| i64::from(n.unwrap_or(0)));
    Some(DateParts {
        year: date.year().try_into().ok()?,
        month: date.month().try_into().ok()?,
        day: date.day().try_into().ok()?,
        seconds: hour * 3600 + minute * 60 + second,
        nanoseconds: parts.subsec_nanosecond().unwrap_or(0).try_into().ok()?,
        zone: match (parts.offset(), parts.iana_time_zone()) {
            (Some(offset), _) => WrittenZone::Offset(offset.seconds()),
            (None, Some(name)) => WrittenZone::Named(TimeZone::get(name).ok()?),
            (None, None) => WrittenZone::Unstated,
        },
        ..DateParts::default()
    })
}

/// Days since 1970, if the date exists.
#[inline(always)]
fn days(written: &DateParts, swap: bool) -> Option<i64> {
    let (month, day) =
        if swap { (written.day, written.month) } else { (written.month, written.day) };
    let date =
        Date::new(written.year.try_into().ok()?, month.try_into().ok()?, day.try_into().ok()?);
    Some(date.ok()?.duration_since(Date::constant(1970, 1, 1)).as_secs() / DAY)
}

/// An hour that a change of clocks repeats or skips takes the offset from before the change.
fn offset_in(zone: &TimeZone, local: i64) -> Option<i64> {
    let epoch = DateTime::constant(1970, 1, 1, 0, 0, 0, 0);
    let time = epoch.checked_add(SignedDuration::from_secs(local)).ok()?;
    Some(local - zone.to_timestamp(time).ok()?.as_second())
}

#[cfg(test)]
#[path = "date_tests.rs"]
mod tests;
