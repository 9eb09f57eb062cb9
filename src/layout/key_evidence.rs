//! What the values of one key reveal about how to read them.
//!
//! One value that fits a single reading, such as `10,5` or `31/01/2024`, settles a key. Values that
//! fit both are doubts. Doubts that nothing settles are an error, unless the file's dialect makes
//! one reading the custom or both readings give one order; then they are a warning.

use super::sample::SampleRow;
use crate::error::{FilePosition, RecordFault};
use crate::key::date::{DayOrder, DayOrderEvidence};
use crate::record::wording::quoted;
use crate::record::{DecimalMark, DecimalMarkEvidence, FieldValue, KeyRule, KeyType, NumberFormat};

/// What a file says about its decimal mark outside the keys.
#[derive(Clone, Copy)]
pub struct DecimalConvention {
    /// The mark of a key whose values never show one.
    unshown: DecimalMark,
    /// The mark to take where all values fit both.
    lean: Option<DecimalMark>,
}

impl DecimalConvention {
    /// Logs and JSON come from programs, which write a point.
    pub const OF_PROGRAMS: Self = Self { unshown: DecimalMark::Point, lean: None };

    /// Spreadsheets use semicolons where the comma is the decimal mark, and commas where it is not.
    pub fn of_table(delimiter: u8, rows: &[SampleRow]) -> Self {
        let (number, spare) = (KeyType::Number(NumberFormat::default()), &mut Vec::new());
        let cells = rows.iter().flat_map(|row| &row.cells).filter(|cell| cell.contains(['.', ',']));
        let mut marks =
            cells.filter_map(|cell| match number.decimal_mark_evidence(cell.as_bytes(), spare) {
                Some(DecimalMarkEvidence::Only(mark)) => Some(mark),
                _ => None,
            });
        let shown = marks.next().filter(|&first| marks.all(|mark| mark == first));
        match (delimiter, shown) {
            (b';', lean) | (_, lean @ Some(DecimalMark::Comma)) => {
                Self { unshown: DecimalMark::Either, lean }
            }
            (b',', _) => Self { unshown: DecimalMark::Point, lean: Some(DecimalMark::Point) },
            (_, lean) => Self { unshown: DecimalMark::LikelyPoint, lean },
        }
    }
}

/// A value that has two readings.
#[derive(Clone)]
struct AmbiguousValue {
    value: Vec<u8>,
    line: u64,
}

/// The values of one key, counted.
#[derive(Clone, Default)]
pub struct KeyEvidence {
    /// Some record has the field.
    pub present: bool,
    /// Values that are not null.
    values: u64,
    /// Values that need a point or the day first, and values that need a comma or the month first.
    votes: [u64; 2],
    /// The first doubt written with a point, and the first with a comma or, in a date, a slash.
    doubts: [Option<AmbiguousValue>; 2],
    /// Numbers with no mark, or dates whose spelling has no order to settle.
    plain: u64,
    /// Times with no zone, and with one.
    zones: [u64; 2],
}

impl KeyEvidence {
    /// Counts the `value` on `line`. `spare` is scratch space.
    pub fn observe(&mut self, kind: &KeyType, value: FieldValue, line: u64, spare: &mut Vec<u8>) {
        self.present |= value != FieldValue::Missing;
        let (FieldValue::Text(text) | FieldValue::Literal(text)) = value else { return };
        self.values += 1;
        let mut doubt = |side: bool| {
            self.doubts[usize::from(side)]
                .get_or_insert_with(|| AmbiguousValue { value: text.into(), line });
        };
        match kind {
            KeyType::Text => {
                self.plain += u64::from(KeyType::Number(NumberFormat::default()).admits(text))
            }
            KeyType::Number(_) | KeyType::Size(_) if value == FieldValue::Literal(text) => {
                self.plain += 1
            }
            KeyType::Number(_) | KeyType::Size(_) => {
                match kind.decimal_mark_evidence(text, spare) {
                    Some(DecimalMarkEvidence::Nothing) => self.plain += 1,
                    Some(DecimalMarkEvidence::Only(mark)) => {
                        self.votes[usize::from(mark == DecimalMark::Comma)] += 1
                    }
                    Some(DecimalMarkEvidence::Both(mark)) => doubt(mark == DecimalMark::Comma),
                    None => {}
                }
            }
            KeyType::Date(dates) => {
                let Some((clue, zoned)) = dates.inspect(text) else { return };
                self.zones[usize::from(zoned)] += 1;
                match clue {
                    DayOrderEvidence::Nothing => self.plain += 1,
                    DayOrderEvidence::Symmetric => {}
                    DayOrderEvidence::Only(order) => {
                        self.votes[usize::from(order == DayOrder::MonthFirst)] += 1
                    }
                    DayOrderEvidence::Both { dotted } => doubt(!dotted),
                }
            }
            _ => {}
        }
    }

    /// The kinds of value that have been met. Past the head, their numbers decide nothing.
    pub fn met(&self) -> impl PartialEq + use<> {
        let doubts = self.doubts.each_ref().map(Option::is_some);
        (self.present, self.plain > 0, self.votes.map(|votes| votes > 0), doubts)
    }

    /// Whether later records could change how the key is read.
    pub fn is_open(&self, kind: &KeyType, custom: DecimalConvention) -> bool {
        let [point, comma] = self.doubts.each_ref().map(Option::is_some);
        self.votes == [0, 0]
            && match kind {
                KeyType::Number(numerals) | KeyType::Size(numerals)
                    if numerals.mark == DecimalMark::Either =>
                {
                    comma || point && custom.unshown == DecimalMark::Either
                }
                KeyType::Date(dates) if dates.pattern.is_none() => {
                    point || comma || self.plain == 0
                }
                _ => false,
            }
    }

    /// Settles how `rule` reads its values. Returns a warning, if there is cause for one.
    pub fn settle(
        &self,
        rule: &mut KeyRule,
        custom: DecimalConvention,
    ) -> Result<Option<String>, (RecordFault, FilePosition)> {
        let unsettled = rule.clone();
        let refuse = |doubt: &AmbiguousValue| {
            (unsettled.ambiguity_fault(&doubt.value), FilePosition::Line(doubt.line))
        };
        let label = &unsettled.label;
        let voted = (self.votes != [0, 0]).then(|| self.votes[1] > self.votes[0]);
        match &mut rule.kind {
            KeyType::Number(numerals) | KeyType::Size(numerals)
                if numerals.mark == DecimalMark::Either =>
            {
                let guess;
                (numerals.mark, guess) = match voted {
                    Some(comma) => {
                        (if comma { DecimalMark::Comma } else { DecimalMark::Point }, None)
                    }
                    None => self.guess_mark(custom).map_err(refuse)?,
                };
                let (taken, other) = match numerals.mark {
                    DecimalMark::Comma => ("comma", "."),
                    _ => ("point", ","),
                };
                Ok(guess.map(|doubt| {
                    format!(
                        "{} in {label} is read as in a file with a decimal {taken}; if that is \
                         wrong, set decimal = {other:?}",
                        quoted(&doubt.value)
                    )
                }))
            }
            KeyType::Date(dates) => {
                let mut warning = (dates.zone.is_none() && !self.zones.contains(&0)).then(|| {
                    format!(
                        "some times in {label} have a zone and others do not; those are read as \
                         UTC unless the key has a `zone`"
                    )
                });
                dates.order = match (voted, &self.doubts) {
                    (Some(true), _) => DayOrder::MonthFirst,
                    (Some(false), _) => DayOrder::DayFirst,
                    (None, [_, Some(doubt)]) => return Err(refuse(doubt)),
                    (None, [Some(dotted), None]) => {
                        warning = Some(format!(
                            "{} in {label} is read day first, as is the custom with dots; if that \
                             is wrong, give the key a `pattern`",
                            quoted(&dotted.value)
                        ));
                        DayOrder::DayFirst
                    }
                    (None, [None, None]) => DayOrder::Unknown,
                };
                Ok(warning)
            }
            KeyType::Text if self.values > 1 && self.plain == self.values => Ok(Some(format!(
                "{label} holds only numbers but is sorted as text, which puts 10 before 9; add \
                 \":number\" to the key to sort by value"
            ))),
            _ => Ok(None),
        }
    }

    /// The mark of a key that no value settles, and the doubt to warn of.
    fn guess_mark(
        &self,
        custom: DecimalConvention,
    ) -> Result<(DecimalMark, Option<&AmbiguousValue>), &AmbiguousValue> {
        match (&self.doubts, custom.lean) {
            ([None, None], _) => Ok((custom.unshown, None)),
            ([Some(_), None], _) if custom.unshown == DecimalMark::Point => {
                Ok((DecimalMark::Point, None))
            }
            ([_, Some(doubt)] | [Some(doubt), _], Some(mark)) => Ok((mark, Some(doubt))),
            ([Some(doubt), None], None) if custom.unshown == DecimalMark::LikelyPoint => {
                Ok((DecimalMark::Point, Some(doubt).filter(|_| self.plain > 0)))
            }
            // Every value is a thousand times larger in one reading, so the order is the same.
            ([Some(doubt), None] | [None, Some(doubt)], None) if self.plain == 0 => {
                Ok((DecimalMark::Point, Some(doubt)))
            }
            ([_, Some(doubt)] | [Some(doubt), _], None) => Err(doubt),
        }
    }
}
