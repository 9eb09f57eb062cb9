//! The usual ways to write a date, read without a pattern.
//!
//! There is no list of formats to try. One pass picks out what identifies itself (a time by its
//! colon, a month or a zone by its name), and the numbers that are left are placed by their widths.

use jiff::tz::TimeZone;

use super::month;

const BILLION: i128 = 1_000_000_000;
const WEEKDAYS: [&str; 7] =
    ["monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday"];

/// Abbreviations and their hours from UTC. Those of North America are as in RFC 5322.
#[rustfmt::skip]
const ZONES: &[(&str, i32)] = &[
    ("z", 0), ("utc", 0), ("gmt", 0), ("ut", 0),
    ("est", -5), ("edt", -4), ("cst", -6), ("cdt", -5), ("mst", -7), ("mdt", -6), ("pst", -8),
    ("pdt", -7), ("akst", -9), ("akdt", -8), ("hst", -10),
    ("wet", 0), ("west", 1), ("bst", 1), ("cet", 1), ("cest", 2), ("eet", 2), ("eest", 3),
    ("msk", 3), ("sast", 2), ("hkt", 8), ("sgt", 8), ("awst", 8), ("jst", 9), ("kst", 9),
    ("aest", 10), ("aedt", 11), ("nzst", 12), ("nzdt", 13),
];

/// Where a time is.
#[derive(Clone, Debug, Default)]
pub enum WrittenZone {
    #[default]
    Unstated,
    /// Seconds ahead of UTC.
    Offset(i32),
    Named(TimeZone),
}

/// The parts of a date, not yet checked against the calendar.
#[derive(Clone, Debug, Default)]
pub struct DateParts {
    pub year: u64,
    pub month: u64,
    pub day: u64,
    /// The spelling does not say which is which: `month` is merely the first of the two.
    pub swappable: bool,
    pub dotted: bool,
    /// Since the start of the day.
    pub seconds: i64,
    pub nanoseconds: u32,
    pub zone: WrittenZone,
}

impl DateParts {
    /// The time `nanoseconds` after the start of 1970, if it lies in the years 0 to 9999.
    pub fn since_epoch(nanoseconds: i128, zone: WrittenZone) -> Option<Self> {
        let seconds = i64::try_from(nanoseconds.div_euclid(BILLION)).ok()?;
        let nanoseconds = nanoseconds.rem_euclid(BILLION) as u32;
        let time =
            Self { year: 1970, month: 1, day: 1, seconds, nanoseconds, zone, ..<_>::default() };
        (-62_167_219_200..253_402_300_800).contains(&seconds).then_some(time)
    }
}

/// Reads the commonest spelling, `2024-01-31` or `2024-01-31T10:15:00.5Z`, by position.
#[inline(always)]
pub fn parse_iso(value: &[u8]) -> Option<DateParts> {
    let pair = |tens: u8, ones: u8| {
        let [tens, ones] = [tens, ones].map(|digit| u64::from(digit.wrapping_sub(b'0')));
        (tens < 10 && ones < 10).then_some(10 * tens + ones)
    };
    let &[c1, c2, y1, y2, b'-', m1, m2, b'-', d1, d2, ref time @ ..] = value else { return None };
    let (year, month, day) = (100 * pair(c1, c2)? + pair(y1, y2)?, pair(m1, m2)?, pair(d1, d2)?);
    let date = DateParts { year, month, day, ..DateParts::default() };
    let &[b'T' | b' ', h1, h2, b':', m1, m2, b':', s1, s2, ref rest @ ..] = time else {
        return time.is_empty().then_some(date);
    };
    let (hour, minute, second) = (pair(h1, h2)?, pair(m1, m2)?, pair(s1, s2)?);
    let (nanoseconds, zone) = match fraction(rest) {
        (nanoseconds, []) => (nanoseconds, WrittenZone::Unstated),
        (nanoseconds, b"Z") => (nanoseconds, WrittenZone::Offset(0)),
        (nanoseconds, offset) => (nanoseconds, WrittenZone::Offset(whole_offset(offset)?)),
    };
    let seconds = (hour * 3600 + minute * 60 + second) as i64;
    (hour < 24 && minute < 60 && second < 60).then_some(DateParts {
        seconds,
        nanoseconds,
        zone,
        ..date
    })
}

/// Reads `value` in whichever usual spelling it has.
pub fn parse(value: &[u8]) -> Option<DateParts> {
    let mut reader = DateScanner { rest: value, ..DateScanner::default() };
    let first = reader.number();
    if let Some(number) = first
        && let Some(count) = reader.count(number)
    {
        return Some(count);
    }
    reader.rest = value;
    while let Some(&byte) = reader.rest.first() {
        reader.step(byte)?;
    }
    reader.finish()
}

/// The seconds of an offset such as `+02:00` that is all of `text`.
pub fn whole_offset(text: &[u8]) -> Option<i32> {
    let mut reader = DateScanner { rest: text, ..DateScanner::default() };
    reader.offset().filter(|_| reader.rest.is_empty())
}

#[derive(Clone, Copy, Default)]
struct DigitRun {
    value: u64,
    digits: usize,
}

#[derive(Default)]
struct DateScanner<'a> {
    rest: &'a [u8],
    /// The numbers of the date, as written.
    numbers: [DigitRun; 3],
    count: usize,
    /// The byte after the first of them.
    separator: u8,
    month: Option<u64>,
    /// Hour, minute and second.
    clock: Option<[u64; 3]>,
    nanoseconds: u32,
    /// The time is read and the date is not half read, so a sign begins an offset.
    after_clock: bool,
    offset: Option<i32>,
    zone: WrittenZone,
}

impl DateScanner<'_> {
    /// A value that is one number: a spreadsheet's count of days, or a Unix time in a unit that
    /// its width gives away.
    fn count(&mut self, number: DigitRun) -> Option<DateParts> {
        let (unit, start, zone) = match number.digits {
            5 => (86_400 * BILLION, 25_569, WrittenZone::Unstated),
            9 | 10 => (BILLION, 0, WrittenZone::Offset(0)),
            12 | 13 => (1_000_000, 0, WrittenZone::Offset(0)),
            15 | 16 => (1_000, 0, WrittenZone::Offset(0)),
            18 | 19 => (1, 0, WrittenZone::Offset(0)),
            _ => return None,
        };
        let fraction = i128::from(self.fraction()) * unit / BILLION;
        let nanoseconds = (i128::from(number.value) - start) * unit + fraction;
        DateParts::since_epoch(nanoseconds, zone).filter(|_| self.rest.is_empty())
    }

    fn step(&mut self, byte: u8) -> Option<()> {
        match byte {
            b'0'..=b'9' => return self.digits(),
            b'a'..=b'z' | b'A'..=b'Z' => return self.word(),
            b'+' | b'-' if self.after_clock && self.offset.is_none() => {
                self.offset = Some(self.offset()?);
            }
            // JavaScript ends with the zone's name in words.
            b'(' if self.offset.is_some() && self.rest.ends_with(b")") => self.rest = &[],
            b'-' | b'/' | b'.' | b':' if self.count == 0 && self.month.is_none() => return None,
            b' ' | b'\t' | b',' | b'-' | b'/' | b'.' | b':' | b'_' | b'[' | b']' => {
                self.rest = &self.rest[1..];
            }
            _ => {
                let marks = ["\u{A0}", "\u{202F}", "年", "月", "日", "년", "월", "일"];
                self.rest =
                    marks.iter().find_map(|mark| self.rest.strip_prefix(mark.as_bytes()))?;
            }
        }
        Some(())
    }

    fn digits(&mut self) -> Option<()> {
        let number = self.number()?;
        let DigitRun { value, digits } = number;
        if self.clock.is_none() && digits <= 2 && self.take(b':') {
            let minute = self.number().filter(|minute| minute.digits == 2)?.value;
            let mut second = 0;
            if self.take(b':') {
                second = self.number().filter(|second| second.digits == 2)?.value;
                self.nanoseconds = self.fraction();
            }
            self.set_clock([value, minute, second]);
        } else if self.count == 0 && matches!(digits, 8 | 14) {
            let (date, time) = if digits == 8 { (value, 0) } else { split(value, 1_000_000) };
            let parts = [(date / 10_000, 4), (date / 100 % 100, 2), (date % 100, 2)];
            self.numbers = parts.map(|(value, digits)| DigitRun { value, digits });
            self.count = 3;
            if digits == 14 {
                self.set_compact_clock(time);
            }
        } else if self.has_date() && self.clock.is_none() {
            let before_meridiem =
                matches!(self.rest.trim_ascii_start(), [b'a' | b'A' | b'p' | b'P', ..]);
            match digits {
                6 => self.set_compact_clock(value),
                4 => self.set_compact_clock(value * 100),
                1 | 2 if before_meridiem => self.set_clock([value, 0, 0]),
                _ => return None,
            }
        } else {
            if self.count == 0 {
                self.separator = self.rest.first().copied().unwrap_or(0);
            }
            *self.numbers.get_mut(self.count)? = number;
            self.count += 1;
            self.after_clock = self.clock.is_some() && self.has_date();
        }
        Some(())
    }

    fn has_date(&self) -> bool {
        self.count + usize::from(self.month.is_some()) == 3
    }

    fn set_clock(&mut self, clock: [u64; 3]) {
        self.clock = Some(clock);
        self.after_clock = true;
    }

    fn set_compact_clock(&mut self, time: u64) {
        self.set_clock([time / 10_000, time / 100 % 100, time % 100]);
        self.nanoseconds = self.fraction();
    }

    fn word(&mut self) -> Option<()> {
        let start = self.rest;
        let length = start.iter().take_while(|byte| byte.is_ascii_alphabetic()).count();
        let word;
        (word, self.rest) = start.split_at(length);
        let is = |name: &str| word.eq_ignore_ascii_case(name.as_bytes());
        let begins = |name: &&str| length >= 3 && name.get(..length).is_some_and(is);
        if self.count > 0 && ["t", "st", "nd", "rd", "th", "at", "of"].into_iter().any(is) {
            return Some(());
        }
        if let Some(clock) = &mut self.clock {
            if let Some(&(_, hours)) = ZONES.iter().find(|(name, _)| is(name)) {
                self.zone = WrittenZone::Offset(hours * 3600);
                return Some(());
            }
            let dotted = self.rest.get(..2).is_some_and(|end| end.eq_ignore_ascii_case(b".m"));
            if is("am") || is("pm") || dotted && (is("a") || is("p")) {
                self.rest = &self.rest[if length == 1 { 2 } else { 0 }..];
                let afternoon = word[0].eq_ignore_ascii_case(&b'p');
                let hour = Some(clock[0]).filter(|&hour| hour <= 12)?;
                clock[0] = hour % 12 + if afternoon { 12 } else { 0 };
                return Some(());
            }
        }
        if let Some(index) = month::NAMES.iter().position(begins) {
            return self.month.replace(index as u64 + 1).is_none().then_some(());
        }
        if WEEKDAYS.iter().any(begins) {
            return Some(());
        }
        self.zone_name(start)
    }

    /// Beside an offset, which says all that is needed, any name will do.
    fn zone_name(&mut self, start: &[u8]) -> Option<()> {
        self.clock?;
        let name = start.strip_suffix(b"]").unwrap_or(start);
        if !name.iter().all(|byte| byte.is_ascii_alphanumeric() || b"/_+-".contains(byte)) {
            return None;
        }
        if self.offset.is_none() {
            let name = str::from_utf8(name).ok().filter(|name| name.contains('/'))?;
            self.zone = WrittenZone::Named(TimeZone::get(name).ok()?);
        }
        self.rest = &[];
        Some(())
    }

    fn offset(&mut self) -> Option<i32> {
        let sign = if self.take(b'-') { -1 } else { self.take(b'+').then_some(1)? };
        let number = self.number()?;
        let (hours, minutes) = match number.digits {
            1 | 2 if self.take(b':') => (number.value, self.number()?.value),
            1 | 2 => (number.value, 0),
            4 => split(number.value, 100),
            _ => return None,
        };
        (hours < 24 && minutes < 60).then(|| sign * (hours * 3600 + minutes * 60) as i32)
    }

    fn finish(self) -> Option<DateParts> {
        let year = |number: DigitRun| match (number.digits, number.value) {
            (4, year) => Some(year),
            (2, year @ 69..) => Some(1900 + year),
            (2, year) => Some(2000 + year),
            _ => None,
        };
        let short = |number: DigitRun| (number.digits <= 2).then_some(number.value);
        let mut swappable = false;
        let (year, month, day) = match (self.month, &self.numbers[..self.count]) {
            (None, []) => self.clock.map(|_| (1970, 1, 1))?,
            (None, &[y]) if y.digits == 4 => (y.value, 1, 1),
            (None, &[y, m] | &[m, y]) if y.digits == 4 && self.separator != b'.' => {
                (y.value, short(m)?, 1)
            }
            (None, &[y, m, d]) if y.digits == 4 => (y.value, short(m)?, short(d)?),
            // In 24-03-04 even the year could be at either end.
            (None, &[_, _, y]) if y.digits == 2 && self.separator == b'-' => return None,
            (None, &[first, second, y]) => {
                swappable = true;
                (year(y)?, short(first)?, short(second)?)
            }
            (Some(month), &[y]) if y.digits == 4 => (y.value, month, 1),
            (Some(month), &[y, d]) if y.digits == 4 => (y.value, month, short(d)?),
            (Some(month), &[d, y]) => (year(y)?, month, short(d)?),
            _ => return None,
        };
        let [hour, minute, second] = self.clock.unwrap_or_default();
        let midnight = (hour, minute, second) == (24, 0, 0);
        (midnight || hour < 24 && minute < 60 && second <= 60).then(|| DateParts {
            year,
            month,
            day,
            swappable,
            dotted: self.separator == b'.',
            seconds: (hour * 3600 + minute * 60 + second) as i64,
            nanoseconds: self.nanoseconds,
            zone: self.offset.map_or(self.zone, WrittenZone::Offset),
        })
    }

    /// Reads up to 19 digits.
    fn number(&mut self) -> Option<DigitRun> {
        let mut number = DigitRun::default();
        while let [digit @ b'0'..=b'9', rest @ ..] = self.rest {
            if number.digits == 19 {
                return None;
            }
            number.value = number.value * 10 + u64::from(digit - b'0');
            number.digits += 1;
            self.rest = rest;
        }
        (number.digits > 0).then_some(number)
    }

    fn fraction(&mut self) -> u32 {
        let billionths;
        (billionths, self.rest) = fraction(self.rest);
        billionths
    }

    fn take(&mut self, byte: u8) -> bool {
        self.rest.strip_prefix(&[byte]).map(|rest| self.rest = rest).is_some()
    }
}

/// The fraction that begins `text`, if any, in billionths, and the rest of the text.
#[inline]
fn fraction(text: &[u8]) -> (u32, &[u8]) {
    let [b'.' | b',', b'0'..=b'9', ..] = text else { return (0, text) };
    let (mut billionths, mut place, mut text) = (0, 100_000_000, &text[1..]);
    while let [digit @ b'0'..=b'9', rest @ ..] = text {
        billionths += place * u32::from(digit - b'0');
        (place, text) = (place / 10, rest);
    }
    (billionths, text)
}

fn split(value: u64, unit: u64) -> (u64, u64) {
    (value / unit, value % unit)
}
