//! A date as a parser has read it, before it is checked against the calendar or placed in a zone.

use jiff::civil::Date;
use jiff::tz::TimeZone;

pub const SECONDS_PER_DAY: i64 = 86_400;
pub const NANOSECONDS_PER_SECOND: i128 = 1_000_000_000;

/// The zone that a value states.
#[derive(Clone, Debug, Default)]
pub enum WrittenZone {
    #[default]
    Unstated,
    /// Seconds ahead of UTC.
    Offset(i32),
    Named(TimeZone),
}

/// The parts of a date and a time.
#[derive(Clone, Debug, Default)]
pub struct DateParts {
    pub year: u64,
    pub month: u64,
    pub day: u64,
    /// The spelling does not say which number is the month: `month` is merely the first of the two.
    pub swappable: bool,
    /// The numbers are separated by dots.
    pub dotted: bool,
    /// The value has a month and no year, so `year` is assumed.
    pub lacks_year: bool,
    /// The value has a time of day.
    pub has_time: bool,
    /// Seconds since the start of the day. They may pass its end.
    pub seconds: i64,
    pub nanoseconds: u32,
    pub zone: WrittenZone,
}

impl DateParts {
    /// The time that is `nanoseconds` after the start of 1970, if it lies in the years 0 to 9999.
    pub fn since_epoch(nanoseconds: i128, zone: WrittenZone) -> Option<Self> {
        const YEARS_0_TO_9999: std::ops::Range<i64> = -62_167_219_200..253_402_300_800;
        let seconds = i64::try_from(nanoseconds.div_euclid(NANOSECONDS_PER_SECOND)).ok()?;
        let nanoseconds = nanoseconds.rem_euclid(NANOSECONDS_PER_SECOND) as u32;
        let epoch = Self { year: 1970, month: 1, day: 1, has_time: true, ..Self::default() };
        YEARS_0_TO_9999.contains(&seconds).then_some(Self { seconds, nanoseconds, zone, ..epoch })
    }

    /// The days since the start of 1970, if the date exists.
    #[inline(always)]
    pub fn days(&self) -> Option<i64> {
        days_since_epoch(self.year, self.month, self.day)
    }

    /// As [`days`](Self::days), with the month taken for the day and the day for the month.
    #[inline(always)]
    pub fn days_if_swapped(&self) -> Option<i64> {
        days_since_epoch(self.year, self.day, self.month)
    }
}

#[inline(always)]
fn days_since_epoch(year: u64, month: u64, day: u64) -> Option<i64> {
    let date = Date::new(year.try_into().ok()?, month.try_into().ok()?, day.try_into().ok()?);
    Some(date.ok()?.duration_since(Date::constant(1970, 1, 1)).as_secs() / SECONDS_PER_DAY)
}
