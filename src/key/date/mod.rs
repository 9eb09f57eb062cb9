//! Dates and times, ordered by the instant that they name.
//!
//! A key is five bytes of seconds, whose lowest bit says whether four bytes of nanoseconds follow.
//! The spelling leaves no trace in the key, so files that write dates differently still merge.

mod parser;
mod parts;
mod pattern;
#[cfg(test)]
mod tests;

use jiff::civil::DateTime;
use jiff::tz::{Offset, TimeZone};
use jiff::{SignedDuration, Timestamp};
pub use parser::{is_time_of_day, is_zone};
use parts::{DateParts, SECONDS_PER_DAY, WrittenZone};
pub use pattern::check_pattern;

use super::{NotOfType, ValueError};

/// Seconds added to a Unix time, so that even the year 0 has a key that does not begin with 0.
const BIAS: i64 = 1 << 36;

/// How `03/04/2024` is read.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum DayOrder {
    DayFirst,
    MonthFirst,
    /// Whichever order gives a date. Where both do, the value is refused.
    #[default]
    Unknown,
}

/// What one value says about the order of day and month.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DayOrderEvidence {
    /// The spelling has no such order to settle.
    Nothing,
    /// Day and month are the same number.
    Symmetric,
    /// The value is a date in one order only.
    Only(DayOrder),
    /// The value is two different dates. If it is written with dots, the custom is day first.
    Both { dotted: bool },
}

/// What one value says about how the dates of its key are written.
#[derive(Clone, Copy, Debug)]
pub struct DateEvidence {
    pub day_order: DayOrderEvidence,
    pub has_time: bool,
    pub has_zone: bool,
    /// The month, from 1 to 12, of a date that has no year.
    pub month_without_year: Option<u8>,
}

/// How the dates of one key are read.
#[derive(Clone, Debug, Default)]
pub struct DateFormat {
    pub order: DayOrder,
    /// A `strptime` pattern, in place of the usual spellings.
    pub pattern: Option<String>,
    /// The zone of times that state none. The default is UTC.
    pub zone: Option<TimeZone>,
}

impl DateFormat {
    /// Appends the key of `value`.
    pub fn encode(&self, value: &[u8], out: &mut Vec<u8>) -> Result<(), ValueError> {
        // `encode_parts` is inlined twice, so that the ISO path has a copy fitted to it.
        if self.pattern.is_none()
            && let Some(parts) = parser::parse_iso(value)
        {
            return self.encode_parts(parts, out);
        }
        self.encode_parts(self.parse(value).ok_or(NotOfType)?, out)
    }

    #[inline(always)]
    fn encode_parts(&self, parts: DateParts, out: &mut Vec<u8>) -> Result<(), ValueError> {
        let days = match (parts.swappable, self.order) {
            (false, _) | (true, DayOrder::MonthFirst) => parts.days(),
            (true, DayOrder::DayFirst) => parts.days_if_swapped(),
            (true, DayOrder::Unknown) => match (parts.days(), parts.days_if_swapped()) {
                (Some(one), Some(other)) if one != other => return Err(ValueError::Ambiguous),
                (one, other) => one.or(other),
            },
        };
        let local_seconds = days.ok_or(NotOfType)? * SECONDS_PER_DAY + parts.seconds;
        let offset = match (&parts.zone, &self.zone) {
            (WrittenZone::Offset(seconds), _) => i64::from(*seconds),
            (WrittenZone::Named(zone), _) | (WrittenZone::Unstated, Some(zone)) => {
                offset_in(zone, local_seconds).ok_or(NotOfType)?
            }
            (WrittenZone::Unstated, None) => 0,
        };
        let has_fraction = parts.nanoseconds != 0;
        let word = (local_seconds - offset + BIAS) << 1 | i64::from(has_fraction);
        out.extend_from_slice(&word.to_be_bytes()[3..]);
        if has_fraction {
            out.extend_from_slice(&parts.nanoseconds.to_be_bytes());
        }
        Ok(())
    }

    /// What `value` says about how dates are written. `None` if the value is no date.
    pub fn inspect(&self, value: &[u8]) -> Option<DateEvidence> {
        let parts = self.parse(value)?;
        let day_order = match (parts.days(), parts.days_if_swapped()) {
            (days, _) if !parts.swappable => days.map(|_| DayOrderEvidence::Nothing)?,
            (None, None) => return None,
            (Some(_), None) => DayOrderEvidence::Only(DayOrder::MonthFirst),
            (None, Some(_)) => DayOrderEvidence::Only(DayOrder::DayFirst),
            (one, other) if one == other => DayOrderEvidence::Symmetric,
            _ => DayOrderEvidence::Both { dotted: parts.dotted },
        };
        Some(DateEvidence {
            day_order,
            has_time: parts.has_time,
            has_zone: !matches!(parts.zone, WrittenZone::Unstated),
            month_without_year: parts.lacks_year.then_some(parts.month as u8),
        })
    }

    /// Names everything that decides what a value means.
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

    fn parse(&self, value: &[u8]) -> Option<DateParts> {
        match &self.pattern {
            Some(pattern) => pattern::parse(pattern, value),
            None => parser::parse(value),
        }
    }
}

/// The zone that has an IANA name such as `Europe/Paris`, or an offset such as `+02:00`.
pub fn zone(name: &str) -> Result<TimeZone, String> {
    let seconds = parser::parse_offset(name.as_bytes());
    let fixed = seconds.and_then(|seconds| Offset::from_seconds(seconds).ok()).map(TimeZone::fixed);
    fixed.or_else(|| TimeZone::get(name).ok()).ok_or_else(|| {
        format!(
            "{name:?} is not in this machine's time zone database; write a name such as \
             \"Europe/Paris\" or an offset such as \"+02:00\""
        )
    })
}

/// The seconds by which `zone` is ahead of UTC when its clocks show `local_seconds`. An hour that a
/// change of clocks repeats or skips takes the offset from before the change.
fn offset_in(zone: &TimeZone, local_seconds: i64) -> Option<i64> {
    let epoch = DateTime::constant(1970, 1, 1, 0, 0, 0, 0);
    let time = epoch.checked_add(SignedDuration::from_secs(local_seconds)).ok()?;
    Some(local_seconds - zone.to_timestamp(time).ok()?.as_second())
}
