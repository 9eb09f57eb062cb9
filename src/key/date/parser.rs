//! Reads the usual ways to write a date, without a pattern.
//!
//! There is no list of formats to try. One pass picks out the parts that identify themselves: a
//! time by its colon, and a month or a zone by its name. The numbers that are left are then placed
//! by their widths.

use jiff::tz::TimeZone;

use super::parts::{DateParts, NANOSECONDS_PER_SECOND, SECONDS_PER_DAY, WrittenZone};
use crate::key::month;

const WEEKDAYS: [&str; 7] =
    ["monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday"];

/// Words that may stand between the parts, as in `21st of May` and `2024-05-21T10:00`.
const FILLERS: [&str; 7] = ["t", "st", "nd", "rd", "th", "at", "of"];

/// Separators that are not ASCII: no-break spaces, and year, month and day in East Asian scripts.
const WIDE_SEPARATORS: [&str; 8] = ["\u{A0}", "\u{202F}", "年", "月", "日", "년", "월", "일"];

/// Abbreviations of zones, and their hours from UTC. Those of North America are as in RFC 5322.
#[rustfmt::skip]
const ZONES: &[(&str, i32)] = &[
    ("z", 0), ("utc", 0), ("gmt", 0), ("ut", 0),
    ("est", -5), ("edt", -4), ("cst", -6), ("cdt", -5), ("mst", -7), ("mdt", -6), ("pst", -8),
    ("pdt", -7), ("akst", -9), ("akdt", -8), ("hst", -10),
    ("wet", 0), ("west", 1), ("bst", 1), ("cet", 1), ("cest", 2), ("eet", 2), ("eest", 3),
    ("msk", 3), ("sast", 2), ("hkt", 8), ("sgt", 8), ("awst", 8), ("jst", 9), ("kst", 9),
    ("aest", 10), ("aedt", 11), ("nzst", 12), ("nzdt", 13),
];

/// The number that a spreadsheet gives to the first day of 1970.
const SPREADSHEET_EPOCH: i128 = 25_569;

/// Reads the commonest spelling, `2024-01-31` or `2024-01-31T10:15:00.5Z`, by position. Where this
/// gives a result, [`parse`] gives the same.
#[inline(always)]
pub fn parse_iso(value: &[u8]) -> Option<DateParts> {
    let pair = |tens: u8, ones: u8| {
        let [tens, ones] = [tens, ones].map(|digit| u64::from(digit.wrapping_sub(b'0')));
        (tens < 10 && ones < 10).then_some(10 * tens + ones)
    };
    let &[c1, c2, y1, y2, b'-', m1, m2, b'-', d1, d2, ref time @ ..] = value else { return None };
    let year = 100 * pair(c1, c2)? + pair(y1, y2)?;
    let date = DateParts { year, month: pair(m1, m2)?, day: pair(d1, d2)?, ..DateParts::default() };
    let &[b'T' | b' ', h1, h2, b':', m1, m2, b':', s1, s2, ref after_clock @ ..] = time else {
        return time.is_empty().then_some(date);
    };
    let clock = ClockTime { hour: pair(h1, h2)?, minute: pair(m1, m2)?, second: pair(s1, s2)? };
    let mut rest = after_clock;
    let nanoseconds = take_fraction(&mut rest);
    let zone = match rest {
        [] => WrittenZone::Unstated,
        b"Z" => WrittenZone::Offset(0),
        offset => WrittenZone::Offset(parse_offset(offset)?),
    };
    let is_usual = clock.hour < 24 && clock.minute < 60 && clock.second < 60;
    let seconds = clock.seconds();
    is_usual.then_some(DateParts { has_time: true, seconds, nanoseconds, zone, ..date })
}

/// Reads `value` in whichever usual spelling it has.
pub fn parse(value: &[u8]) -> Option<DateParts> {
    if let Some(parts) = parse_count(value) {
        return Some(parts);
    }
    let mut scanner = DateScanner { rest: value, ..DateScanner::default() };
    while let Some(&byte) = scanner.rest.first() {
        scanner.read_token(byte)?;
    }
    scanner.finish()
}

/// The seconds of an offset such as `+02:00` that is all of `text`.
pub fn parse_offset(mut text: &[u8]) -> Option<i32> {
    take_offset(&mut text).filter(|_| text.is_empty())
}

/// Whether the `field` of a log is a zone by the look of it: an offset that some country could have,
/// or an abbreviation in capitals. A closing bracket may follow.
pub fn is_zone(field: &[u8]) -> bool {
    const GREATEST_OFFSET: i32 = 14 * 3600;
    let is_plausible = |seconds: i32| seconds.abs() <= GREATEST_OFFSET && seconds % (15 * 60) == 0;
    match field.strip_suffix(b"]").unwrap_or(field) {
        offset @ ([b'+' | b'-', _, _, _, _] | [b'+' | b'-', _, _, b':', _, _]) => {
            parse_offset(offset).is_some_and(is_plausible)
        }
        word @ [_, _, _, ..] if word.iter().all(u8::is_ascii_uppercase) => {
            ZONES.iter().any(|(name, _)| word.eq_ignore_ascii_case(name.as_bytes()))
        }
        _ => false,
    }
}

/// Whether `field` is a time with no date before it, such as `9:59:00`.
pub fn is_time_of_day(field: &[u8]) -> bool {
    matches!(field, [_, b':', ..] | [_, _, b':', ..]) && parse(field).is_some()
}

/// Reads a value that is one number: a spreadsheet's count of days, or a Unix time in the unit that
/// the number's width gives away.
fn parse_count(mut value: &[u8]) -> Option<DateParts> {
    let number = take_number(&mut value)?;
    let is_spreadsheet_day = number.digits == 5;
    let unit = match number.digits {
        5 => i128::from(SECONDS_PER_DAY) * NANOSECONDS_PER_SECOND,
        9 | 10 => NANOSECONDS_PER_SECOND,
        12 | 13 => 1_000_000,
        15 | 16 => 1_000,
        18 | 19 => 1,
        _ => return None,
    };
    let epoch = if is_spreadsheet_day { SPREADSHEET_EPOCH } else { 0 };
    let zone = if is_spreadsheet_day { WrittenZone::Unstated } else { WrittenZone::Offset(0) };
    let fraction = i128::from(take_fraction(&mut value)) * unit / NANOSECONDS_PER_SECOND;
    let nanoseconds = (i128::from(number.value) - epoch) * unit + fraction;
    let parts = DateParts::since_epoch(nanoseconds, zone).filter(|_| value.is_empty())?;
    Some(DateParts { has_time: !is_spreadsheet_day || fraction != 0, ..parts })
}

/// A number, and how many digits it is written with.
#[derive(Clone, Copy, Default)]
struct DigitRun {
    value: u64,
    digits: usize,
}

impl DigitRun {
    fn as_year(self) -> Option<u64> {
        match self.digits {
            4 => Some(self.value),
            // POSIX puts the years 69 to 99 in the 1900s.
            2 if self.value >= 69 => Some(1900 + self.value),
            2 => Some(2000 + self.value),
            _ => None,
        }
    }

    fn as_day_or_month(self) -> Option<u64> {
        (self.digits <= 2).then_some(self.value)
    }
}

/// A time of day, not yet checked.
#[derive(Clone, Copy, Default, PartialEq)]
struct ClockTime {
    hour: u64,
    minute: u64,
    second: u64,
}

impl ClockTime {
    /// The time that is written `HHMMSS`.
    fn from_compact(number: u64) -> Self {
        Self { hour: number / 10_000, minute: number / 100 % 100, second: number % 100 }
    }

    /// A leap second is valid, and so is 24:00 for the end of a day.
    fn is_valid(self) -> bool {
        let is_end_of_day = self == Self { hour: 24, minute: 0, second: 0 };
        is_end_of_day || self.hour < 24 && self.minute < 60 && self.second <= 60
    }

    #[inline(always)]
    fn seconds(self) -> i64 {
        (self.hour * 3600 + self.minute * 60 + self.second) as i64
    }
}

/// Collects the parts of a date, token by token. Its methods give `None` for text that is no date.
#[derive(Default)]
struct DateScanner<'a> {
    /// The text that is still to be read.
    rest: &'a [u8],
    /// The numbers of the date, in the order written. The first `count` are filled.
    numbers: [DigitRun; 3],
    count: usize,
    /// The byte after the first number.
    separator: u8,
    /// A month that is given by its name.
    month: Option<u64>,
    clock: Option<ClockTime>,
    nanoseconds: u32,
    /// The time is read and the date is not half read, so a sign begins an offset.
    expects_offset: bool,
    offset: Option<i32>,
    /// A zone that is given by its name. An offset outranks it.
    zone: WrittenZone,
}

impl DateScanner<'_> {
    /// Reads the token that begins with `byte`.
    fn read_token(&mut self, byte: u8) -> Option<()> {
        let date_has_begun = self.count > 0 || self.month.is_some();
        match byte {
            b'0'..=b'9' => return self.read_digits(),
            b'a'..=b'z' | b'A'..=b'Z' => return self.read_word(),
            b'+' | b'-' if self.expects_offset && self.offset.is_none() => {
                self.offset = Some(take_offset(&mut self.rest)?);
            }
            // JavaScript ends with the zone's name in words.
            b'(' if self.offset.is_some() && self.rest.ends_with(b")") => self.rest = &[],
            b'-' | b'/' | b'.' | b':' if !date_has_begun => return None,
            b' ' | b'\t' | b',' | b'-' | b'/' | b'.' | b':' | b'_' | b'[' | b']' => {
                self.rest = &self.rest[1..];
            }
            _ => {
                let after = |separator: &&str| self.rest.strip_prefix(separator.as_bytes());
                self.rest = WIDE_SEPARATORS.iter().find_map(after)?;
            }
        }
        Some(())
    }

    fn read_digits(&mut self) -> Option<()> {
        let number = take_number(&mut self.rest)?;
        if self.clock.is_none() && number.digits <= 2 && take_byte(&mut self.rest, b':') {
            self.read_clock(number.value)
        } else if self.count == 0 && matches!(number.digits, 8 | 14) {
            self.set_compact_date(number);
            Some(())
        } else if self.has_date() && self.clock.is_none() {
            self.set_clock_without_colon(number)
        } else {
            self.push_date_number(number)
        }
    }

    /// Reads what follows the `hour` of a time and its colon.
    fn read_clock(&mut self, hour: u64) -> Option<()> {
        let minute = take_number(&mut self.rest).filter(|minute| minute.digits == 2)?.value;
        let mut second = 0;
        if take_byte(&mut self.rest, b':') {
            second = take_number(&mut self.rest).filter(|second| second.digits == 2)?.value;
            self.nanoseconds = take_fraction(&mut self.rest);
        }
        self.set_clock(ClockTime { hour, minute, second });
        Some(())
    }

    /// Takes in `YYYYMMDD` or `YYYYMMDDHHMMSS`.
    fn set_compact_date(&mut self, number: DigitRun) {
        let has_time = number.digits == 14;
        let date = if has_time { number.value / 1_000_000 } else { number.value };
        self.numbers = [
            DigitRun { value: date / 10_000, digits: 4 },
            DigitRun { value: date / 100 % 100, digits: 2 },
            DigitRun { value: date % 100, digits: 2 },
        ];
        self.count = 3;
        if has_time {
            self.set_compact_clock(number.value % 1_000_000);
        }
    }

    /// Takes in `HHMMSS`, `HHMM`, or the hour of `6 pm`.
    fn set_clock_without_colon(&mut self, number: DigitRun) -> Option<()> {
        let before_meridiem =
            matches!(self.rest.trim_ascii_start(), [b'a' | b'A' | b'p' | b'P', ..]);
        match number.digits {
            6 => self.set_compact_clock(number.value),
            4 => self.set_compact_clock(number.value * 100),
            1 | 2 if before_meridiem => {
                self.set_clock(ClockTime { hour: number.value, minute: 0, second: 0 });
            }
            _ => return None,
        }
        Some(())
    }

    fn push_date_number(&mut self, number: DigitRun) -> Option<()> {
        if self.count == 0 {
            self.separator = self.rest.first().copied().unwrap_or(0);
        }
        *self.numbers.get_mut(self.count)? = number;
        self.count += 1;
        self.expects_offset = self.clock.is_some() && self.has_date();
        Some(())
    }

    fn has_date(&self) -> bool {
        self.count + usize::from(self.month.is_some()) == 3
    }

    fn set_clock(&mut self, clock: ClockTime) {
        self.clock = Some(clock);
        self.expects_offset = true;
    }

    fn set_compact_clock(&mut self, number: u64) {
        self.set_clock(ClockTime::from_compact(number));
        self.nanoseconds = take_fraction(&mut self.rest);
    }

    fn read_word(&mut self) -> Option<()> {
        let from_word = self.rest;
        let length = from_word.iter().take_while(|byte| byte.is_ascii_alphabetic()).count();
        let word = self.rest.split_off(..length)?;
        let is = |name: &str| word.eq_ignore_ascii_case(name.as_bytes());
        let abbreviates = |name: &&str| length >= 3 && name.get(..length).is_some_and(is);
        if self.count > 0 && FILLERS.into_iter().any(is) {
            return Some(());
        }
        if let Some(clock) = &mut self.clock {
            if let Some(&(_, hours)) = ZONES.iter().find(|(name, _)| is(name)) {
                self.zone = WrittenZone::Offset(hours * 3600);
                return Some(());
            }
            let before_dot_m = self.rest.get(..2).is_some_and(|s| s.eq_ignore_ascii_case(b".m"));
            let is_dotted_meridiem = before_dot_m && (is("a") || is("p"));
            if is("am") || is("pm") || is_dotted_meridiem {
                self.rest = &self.rest[if is_dotted_meridiem { 2 } else { 0 }..];
                let is_afternoon = word[0].eq_ignore_ascii_case(&b'p');
                let hour = Some(clock.hour).filter(|&hour| hour <= 12)?;
                clock.hour = hour % 12 + if is_afternoon { 12 } else { 0 };
                return Some(());
            }
        }
        if let Some(index) = month::NAMES.iter().position(abbreviates) {
            let is_first_month = self.month.replace(index as u64 + 1).is_none();
            return is_first_month.then_some(());
        }
        if WEEKDAYS.iter().any(abbreviates) {
            return Some(());
        }
        self.read_zone_name(from_word)
    }

    /// Reads `text`, the end of the value, as the name of a zone. Beside an offset, which says all
    /// that is needed, any name will do.
    fn read_zone_name(&mut self, text: &[u8]) -> Option<()> {
        self.clock?;
        let name = text.strip_suffix(b"]").unwrap_or(text);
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

    fn finish(self) -> Option<DateParts> {
        let date = self.place_numbers()?;
        let clock = self.clock.unwrap_or_default();
        clock.is_valid().then(|| DateParts {
            dotted: self.separator == b'.',
            has_time: self.clock.is_some(),
            seconds: clock.seconds(),
            nanoseconds: self.nanoseconds,
            zone: self.offset.map_or(self.zone, WrittenZone::Offset),
            ..date
        })
    }

    /// Decides which number is the year, the month and the day.
    fn place_numbers(&self) -> Option<DateParts> {
        let date = |year, month, day| DateParts { year, month, day, ..DateParts::default() };
        Some(match (self.month, &self.numbers[..self.count]) {
            // A time alone is on the first day of 1970.
            (None, []) if self.clock.is_some() => date(1970, 1, 1),
            (None, &[year]) if year.digits == 4 => date(year.value, 1, 1),
            // With a dot, `2023.5` is a number.
            (None, &[year, month] | &[month, year])
                if year.digits == 4 && self.separator != b'.' =>
            {
                date(year.value, month.as_day_or_month()?, 1)
            }
            (None, &[year, month, day]) if year.digits == 4 => {
                date(year.value, month.as_day_or_month()?, day.as_day_or_month()?)
            }
            // In `24-03-04` even the year could be at either end.
            (None, &[_, _, year]) if year.digits == 2 && self.separator == b'-' => return None,
            (None, &[first, second, year]) => DateParts {
                swappable: true,
                ..date(year.as_year()?, first.as_day_or_month()?, second.as_day_or_month()?)
            },
            (Some(month), &[year]) if year.digits == 4 => date(year.value, month, 1),
            (Some(month), &[year, day]) if year.digits == 4 => {
                date(year.value, month, day.as_day_or_month()?)
            }
            (Some(month), &[day, year]) => date(year.as_year()?, month, day.as_day_or_month()?),
            _ => return None,
        })
    }
}

/// Takes an offset such as `+02:00`, `-0500` or `+2` from `text`, and returns its seconds.
fn take_offset(text: &mut &[u8]) -> Option<i32> {
    let sign = if take_byte(text, b'-') { -1 } else { take_byte(text, b'+').then_some(1)? };
    let number = take_number(text)?;
    let hours = if number.digits == 4 { number.value / 100 } else { number.value };
    let minutes = match number.digits {
        1 | 2 if take_byte(text, b':') => take_number(text)?.value,
        1 | 2 => 0,
        4 => number.value % 100,
        _ => return None,
    };
    (hours < 24 && minutes < 60).then(|| sign * (hours * 3600 + minutes * 60) as i32)
}

/// Takes 1 to 19 digits from `text`. More might not fit in 64 bits.
fn take_number(text: &mut &[u8]) -> Option<DigitRun> {
    let mut number = DigitRun::default();
    while let [digit @ b'0'..=b'9', rest @ ..] = *text {
        if number.digits == 19 {
            return None;
        }
        number.value = number.value * 10 + u64::from(digit - b'0');
        number.digits += 1;
        *text = rest;
    }
    (number.digits > 0).then_some(number)
}

/// Takes the fraction that begins `text`, if there is one, and returns it in billionths.
#[inline]
fn take_fraction(text: &mut &[u8]) -> u32 {
    let [b'.' | b',', b'0'..=b'9', ..] = text else { return 0 };
    *text = &text[1..];
    let mut billionths = 0;
    let mut place = 100_000_000;
    while let [digit @ b'0'..=b'9', rest @ ..] = *text {
        billionths += place * u32::from(digit - b'0');
        place /= 10;
        *text = rest;
    }
    billionths
}

fn take_byte(text: &mut &[u8], byte: u8) -> bool {
    text.strip_prefix(&[byte]).map(|rest| *text = rest).is_some()
}
