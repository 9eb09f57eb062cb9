//! Notices a date that goes on in the field after its key: with a time, or with a zone.
//!
//! A key that leaves out the zone gives a wrong order, so in a log the key takes the zone in. A key
//! that leaves out the time may be meant to order whole days, so it gets only a warning.

use super::sample::SampleRow;
use crate::key::date::{DateFormat, is_time_of_day, is_zone};
use crate::record::cells::CellSeparator;
use crate::record::wording::quoted;
use crate::record::{ColumnSpan, FieldSelector, KeyType, TextKey};

/// The first records of a file, in which the fields after date keys are looked at.
pub struct DateNeighbours<'a> {
    pub records: &'a [SampleRow],
    pub separator: CellSeparator,
    /// Whether a key may be widened to take in a zone.
    pub may_take_zone: bool,
}

/// One record's value for a date key, and the field after that.
struct DateAndNext<'a> {
    date: String,
    next: &'a str,
}

impl DateNeighbours<'_> {
    /// Widens each date key that needs the zone after it, and warns of what a key still leaves out.
    pub fn examine(&self, keys: &mut [TextKey], warnings: &mut Vec<String>) {
        let keyed_columns: Vec<_> = keys.iter().filter_map(|key| key.selector.columns()).collect();
        for key in keys {
            let KeyType::Date(format) = &key.rule.kind else { continue };
            let Some(span @ ColumnSpan { last: Some(last), .. }) = key.selector.columns() else {
                continue;
            };
            let values = self.values(span.first, last);
            if self.may_take_zone && should_take_zone(format, &values) {
                log::debug!("{} takes in the zone in the next field", key.rule.label);
                key.selector = FieldSelector::Columns(ColumnSpan { takes_zone: true, ..span });
                continue;
            }
            let Some(part) = part_left_out(format, &values) else { continue };
            // A further key on the time does what the wider key would. One on the zone does not.
            let has_own_key = keyed_columns.iter().any(|other| other.first == last + 1);
            if part == "time" && has_own_key {
                continue;
            }
            let example = values.iter().find(|value| !value.next.is_empty());
            let pattern = if format.pattern.is_some() { ", and extend its `pattern`" } else { "" };
            warnings.push(format!(
                "{} leaves out the {part} in the next field, such as {}; to sort by that too, give \
                 the key as \"{}-{}:date\"{pattern}",
                key.rule.label,
                quoted(example.map_or("", |value| value.next)),
                span.first + 1,
                last + 2
            ));
        }
    }

    fn values(&self, first: usize, last: usize) -> Vec<DateAndNext<'_>> {
        let joiner = char::from(ColumnSpan::joiner(self.separator)).to_string();
        let rows = self.records.iter().filter(|row| last < row.cells.len());
        rows.map(|row| DateAndNext {
            date: row.cells[first..=last].join(&joiner),
            next: row.cell(last + 1),
        })
        .collect()
    }
}

/// Whether the next field is the date's zone. Brackets around both prove that. Without them a
/// signed number might be an amount, so the field must be a zone wherever there is a time.
fn should_take_zone(format: &DateFormat, values: &[DateAndNext]) -> bool {
    let states_zone = |text: &str| format.inspect(text.as_bytes()).map(|date| date.has_zone);
    let gains_zone = |value: &DateAndNext| {
        is_zone(value.next.as_bytes())
            && states_zone(&value.date) != Some(true)
            && states_zone(&format!("{} {}", value.date, value.next)) == Some(true)
    };
    let is_bracketed =
        |value: &DateAndNext| value.date.starts_with('[') && value.next.ends_with(']');
    let fits = |value: &DateAndNext| gains_zone(value) || states_zone(&value.date).is_none();
    values.iter().any(|value| is_bracketed(value) && gains_zone(value))
        || values.iter().any(gains_zone) && values.iter().all(fits)
}

/// The part of a date that most values lack and their next field has: `time` or `zone`.
fn part_left_out(format: &DateFormat, values: &[DateAndNext]) -> Option<&'static str> {
    let mut dates = 0;
    let mut before_time = 0;
    let mut before_zone = 0;
    for value in values {
        let Some(date) = format.inspect(value.date.as_bytes()) else { continue };
        let next = value.next.as_bytes();
        dates += 1;
        before_time += usize::from(!date.has_time && is_time_of_day(next));
        before_zone += usize::from(date.has_time && !date.has_zone && is_zone(next));
    }
    if 2 * before_time > dates { Some("time") } else { (2 * before_zone > dates).then_some("zone") }
}
