//! What the values of one key reveal about how to read them: the decimal mark, or the day's place.
//!
//! One value that fits a single reading, such as `10,5` or `31/01/2024`, settles a key. A value
//! that fits both readings is ambiguous. If no value settles the key, that is an error, unless the
//! file's dialect favours one reading or both readings give one order; then it is a warning.

use super::new_year::NewYearWatch;
use super::sample::SampleRow;
use crate::error::{FilePosition, Result};
use crate::key::date::{DateFormat, DayOrder, DayOrderEvidence};
use crate::record::wording::quoted;
use crate::record::{DecimalMark, DecimalMarkEvidence, FieldValue, KeyRule, KeyType, NumberFormat};

/// What a file says about its decimal mark outside the keys.
#[derive(Clone, Copy)]
pub struct DecimalConvention {
    /// The mark of a key whose values never show one.
    default_mark: DecimalMark,
    /// The mark to take, with a warning, if all values are ambiguous.
    favoured_mark: Option<DecimalMark>,
}

impl DecimalConvention {
    /// Logs and JSON come from programs, which write a point.
    pub const OF_PROGRAMS: Self = Self { default_mark: DecimalMark::Point, favoured_mark: None };

    /// Spreadsheets use semicolons where the comma is the decimal mark, and commas where it is not.
    pub fn of_table(delimiter: u8, rows: &[SampleRow]) -> Self {
        let shown = only_mark_shown(rows);
        if delimiter == b';' || shown == Some(DecimalMark::Comma) {
            Self { default_mark: DecimalMark::Either, favoured_mark: shown }
        } else if delimiter == b',' {
            Self { default_mark: DecimalMark::Point, favoured_mark: Some(DecimalMark::Point) }
        } else {
            Self { default_mark: DecimalMark::LikelyPoint, favoured_mark: shown }
        }
    }
}

/// The decimal mark of all the unambiguous numbers in `rows`, if they agree.
fn only_mark_shown(rows: &[SampleRow]) -> Option<DecimalMark> {
    let number = KeyType::Number(NumberFormat::default());
    let scratch = &mut Vec::new();
    let cells = rows.iter().flat_map(|row| &row.cells).filter(|cell| cell.contains(['.', ',']));
    let mut marks =
        cells.filter_map(|cell| match number.decimal_mark_evidence(cell.as_bytes(), scratch) {
            Some(DecimalMarkEvidence::Only(mark)) => Some(mark),
            _ => None,
        });
    marks.next().filter(|&first| marks.all(|mark| mark == first))
}

/// A value that has two readings.
#[derive(Clone)]
struct AmbiguousValue {
    text: Vec<u8>,
    line: u64,
}

/// Which kinds of value a key has had. Past the head, their numbers decide nothing.
#[derive(PartialEq)]
pub struct KindsSeen([bool; 6]);

/// The decimal mark that a key is read with.
struct MarkChoice<'a> {
    mark: DecimalMark,
    /// The value to warn of, if the mark is a guess.
    guessed_for: Option<&'a AmbiguousValue>,
}

/// The values of one key, counted.
#[derive(Clone, Default)]
pub struct KeyEvidence {
    /// Some record has the field.
    pub is_present: bool,
    non_null_values: u64,
    /// Numbers that need a decimal point, or dates that need the day first.
    point_or_day_votes: u64,
    /// Numbers that need a decimal comma, or dates that need the month first.
    comma_or_month_votes: u64,
    /// The first ambiguous number or date that is written with a point.
    ambiguous_with_point: Option<AmbiguousValue>,
    /// The first ambiguous number with a comma, or date with a slash or a dash.
    ambiguous_otherwise: Option<AmbiguousValue>,
    /// Numbers with no mark, or dates whose spelling has no order to settle. For a text key, the
    /// values that are numbers.
    plain_values: u64,
    has_time_with_zone: bool,
    has_time_without_zone: bool,
    pub new_year: NewYearWatch,
}

impl KeyEvidence {
    /// Counts the `value` on `line`.
    pub fn observe(&mut self, kind: &KeyType, value: FieldValue, line: u64, scratch: &mut Vec<u8>) {
        self.is_present |= value != FieldValue::Missing;
        let (FieldValue::Text(text) | FieldValue::Literal(text)) = value else { return };
        self.non_null_values += 1;
        let is_json_number = matches!(value, FieldValue::Literal(_));
        match kind {
            KeyType::Text | KeyType::Localized { ignores_case: false, .. } => {
                let is_number = KeyType::Number(NumberFormat::default()).admits(text);
                self.plain_values += u64::from(is_number);
            }
            KeyType::Number(_) | KeyType::Size(_) if is_json_number => self.plain_values += 1,
            KeyType::Number(_) | KeyType::Size(_) => {
                match kind.decimal_mark_evidence(text, scratch) {
                    Some(DecimalMarkEvidence::Nothing) => self.plain_values += 1,
                    Some(DecimalMarkEvidence::Only(DecimalMark::Comma)) => {
                        self.comma_or_month_votes += 1;
                    }
                    Some(DecimalMarkEvidence::Only(_)) => self.point_or_day_votes += 1,
                    Some(DecimalMarkEvidence::Both(mark)) => {
                        self.note_ambiguous(text, line, mark != DecimalMark::Comma);
                    }
                    None => {}
                }
            }
            KeyType::Date(format) => self.observe_date(format, text, line),
            _ => {}
        }
    }

    fn observe_date(&mut self, format: &DateFormat, text: &[u8], line: u64) {
        if self.new_year.is_on_previous_day(text) {
            return;
        }
        let Some(evidence) = format.inspect(text) else { return };
        self.has_time_with_zone |= evidence.has_zone;
        self.has_time_without_zone |= !evidence.has_zone;
        if let Some(month) = evidence.month_without_year {
            self.new_year.observe(text, month, line);
        }
        match evidence.day_order {
            DayOrderEvidence::Nothing => self.plain_values += 1,
            DayOrderEvidence::Symmetric => {}
            DayOrderEvidence::Only(DayOrder::MonthFirst) => self.comma_or_month_votes += 1,
            DayOrderEvidence::Only(_) => self.point_or_day_votes += 1,
            DayOrderEvidence::Both { dotted } => self.note_ambiguous(text, line, dotted),
        }
    }

    fn note_ambiguous(&mut self, text: &[u8], line: u64, has_point: bool) {
        let first =
            if has_point { &mut self.ambiguous_with_point } else { &mut self.ambiguous_otherwise };
        first.get_or_insert_with(|| AmbiguousValue { text: text.into(), line });
    }

    fn has_votes(&self) -> bool {
        self.point_or_day_votes > 0 || self.comma_or_month_votes > 0
    }

    /// Changes whenever a value is observed that could change how the key is read.
    pub fn kinds_seen(&self) -> KindsSeen {
        KindsSeen([
            self.is_present,
            self.plain_values > 0,
            self.point_or_day_votes > 0,
            self.comma_or_month_votes > 0,
            self.ambiguous_with_point.is_some(),
            self.ambiguous_otherwise.is_some(),
        ])
    }

    /// Whether later records could change how the key is read, or call for a warning.
    pub fn is_undecided(&self, kind: &KeyType, convention: DecimalConvention) -> bool {
        if self.has_votes() {
            return false;
        }
        let with_point = self.ambiguous_with_point.is_some();
        let otherwise = self.ambiguous_otherwise.is_some();
        match kind {
            KeyType::Number(format) | KeyType::Size(format)
                if format.mark == DecimalMark::Either =>
            {
                // `1.234` is in doubt only where the file may well use decimal commas.
                otherwise || (with_point && convention.default_mark == DecimalMark::Either)
            }
            KeyType::Date(format) if format.pattern.is_none() => {
                with_point || otherwise || self.plain_values == 0
            }
            KeyType::Date(_) => self.new_year.is_watching(),
            _ => false,
        }
    }

    /// Settles how `rule` reads its values in the file `name`. Returns a warning if there is cause.
    pub fn settle(
        &self,
        rule: &mut KeyRule,
        convention: DecimalConvention,
        name: &str,
    ) -> Result<Option<String>> {
        let unsettled = rule.clone();
        let label = &unsettled.label;
        let warning = match &mut rule.kind {
            KeyType::Number(format) | KeyType::Size(format)
                if format.mark == DecimalMark::Either =>
            {
                self.settle_decimal_mark(format, convention, label)
            }
            KeyType::Date(format) => self.settle_day_order(format, label),
            KeyType::Text | KeyType::Localized { .. } => Ok(self.warning_of_numbers_as_text(label)),
            _ => Ok(None),
        };
        warning.map_err(|value| {
            unsettled.ambiguity_fault(&value.text).at(name, FilePosition::Line(value.line))
        })
    }

    fn warning_of_numbers_as_text(&self, label: &str) -> Option<String> {
        let has_only_numbers =
            self.non_null_values > 1 && self.plain_values == self.non_null_values;
        has_only_numbers.then(|| {
            format!(
                "{label} holds only numbers but is sorted as text, which puts 10 before 9; add \
                 \":number\" to the key to sort by value"
            )
        })
    }

    /// Returns a warning, or fails with the value that nothing settles.
    fn settle_decimal_mark(
        &self,
        format: &mut NumberFormat,
        convention: DecimalConvention,
        label: &str,
    ) -> Result<Option<String>, &AmbiguousValue> {
        let MarkChoice { mark, guessed_for } = self.choose_mark(convention)?;
        format.mark = mark;
        let taken = if mark == DecimalMark::Comma { "comma" } else { "point" };
        let other = if mark == DecimalMark::Comma { "." } else { "," };
        Ok(guessed_for.map(|value| {
            format!(
                "{} in {label} is read as in a file with a decimal {taken}; if that is wrong, set \
                 decimal = {other:?}",
                quoted(&value.text)
            )
        }))
    }

    fn choose_mark(
        &self,
        convention: DecimalConvention,
    ) -> Result<MarkChoice<'_>, &AmbiguousValue> {
        let certain = |mark| Ok(MarkChoice { mark, guessed_for: None });
        if self.has_votes() {
            let has_commas = self.comma_or_month_votes > self.point_or_day_votes;
            return certain(if has_commas { DecimalMark::Comma } else { DecimalMark::Point });
        }
        let with_point = self.ambiguous_with_point.as_ref();
        let with_comma = self.ambiguous_otherwise.as_ref();
        let Some(ambiguous) = with_comma.or(with_point) else {
            return certain(convention.default_mark);
        };
        let guess = |mark| Ok(MarkChoice { mark, guessed_for: Some(ambiguous) });
        let has_only_points = with_comma.is_none();
        if has_only_points && convention.default_mark == DecimalMark::Point {
            return certain(DecimalMark::Point);
        }
        if let Some(mark) = convention.favoured_mark {
            return guess(mark);
        }
        // If all values have the same mark, each is a thousand times larger in one reading than in
        // the other, so the order is the same.
        let has_one_order = self.plain_values == 0 && (with_point.is_none() || has_only_points);
        let is_likely_point =
            has_only_points && convention.default_mark == DecimalMark::LikelyPoint;
        match (is_likely_point, has_one_order) {
            (true, true) => certain(DecimalMark::Point),
            (true, false) | (false, true) => guess(DecimalMark::Point),
            (false, false) => Err(ambiguous),
        }
    }

    /// Returns a warning, or fails with the value that nothing settles.
    fn settle_day_order(
        &self,
        format: &mut DateFormat,
        label: &str,
    ) -> Result<Option<String>, &AmbiguousValue> {
        if self.has_votes() {
            let is_month_first = self.comma_or_month_votes > self.point_or_day_votes;
            format.order = if is_month_first { DayOrder::MonthFirst } else { DayOrder::DayFirst };
        } else if let Some(ambiguous) = &self.ambiguous_otherwise {
            return Err(ambiguous);
        } else if let Some(dotted) = &self.ambiguous_with_point {
            format.order = DayOrder::DayFirst;
            return Ok(Some(format!(
                "{} in {label} is read day first, as is the custom with dots; if that is wrong, \
                 give the key a `pattern`",
                quoted(&dotted.text)
            )));
        } else {
            format.order = DayOrder::Unknown;
        }
        let mixes_zones = self.has_time_with_zone && self.has_time_without_zone;
        Ok((mixes_zones && format.zone.is_none()).then(|| {
            format!(
                "some times in {label} have a zone and others do not; those are read as UTC \
                 unless the key has a `zone`"
            )
        }))
    }
}
