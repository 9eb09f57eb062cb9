//! Checks a file's first records against the types of its keys.
//!
//! A first record that is not of its key's type may be a comment, a header or a row of units that
//! was not recognised. Sorting would fail on that record too, but could not suggest the setting. A
//! setting is suggested only on evidence: `header` would hide a plain mistake from the sort.

use super::misplaced::LeadingLines;
use super::sample::{MAX_CELL_BYTES, SampleRow};
use crate::error::RecordFault;
use crate::record::wording::quoted;
use crate::record::{FieldSelector, FieldValue, KeyType, NumberFormat, TextKey};

/// A fault, and the index of its record.
pub struct FirstRecordFault {
    pub index: usize,
    pub fault: RecordFault,
}

/// The first records of a file, and what is known about the rows around them.
pub struct FirstRecords<'a> {
    pub records: &'a [SampleRow],
    /// The number of rows above them, comments aside.
    pub rows_on_top: usize,
    /// Those of them that look like comments.
    pub leading_lines: Option<&'a LeadingLines>,
}

impl FirstRecords<'_> {
    pub fn check(&self, keys: &[TextKey]) -> Result<(), FirstRecordFault> {
        let strict_keys = || keys.iter().filter(|key| !key.rule.invalid_as_null);
        if let Some(leading) = self.leading_lines {
            for (index, row) in self.records.iter().take(leading.count).enumerate() {
                if let Some(problem) = strict_keys().find_map(|key| type_problem(key, row)) {
                    let fault = RecordFault::new(format!("{problem}; {}", leading.advice));
                    return Err(FirstRecordFault { index, fault });
                }
            }
        }
        let [first, second, ..] = self.records else { return Ok(()) };
        let mut sound_keys = strict_keys().filter(|key| type_problem(key, second).is_none());
        let Some(problem) = sound_keys.find_map(|key| type_problem(key, first)) else {
            return Ok(());
        };
        if !self.may_belong_on_top(first, second) {
            return Ok(());
        }
        let header = match self.rows_on_top {
            0 => "true".into(),
            rows => (rows + 1).to_string(),
        };
        let fault = RecordFault::new(format!(
            "{problem}; correct it, set header = {header} if this row belongs on top, or set \
             invalid = \"last\" to sort it with the nulls"
        ));
        Err(FirstRecordFault { index: 0, fault })
    }

    /// Whether `row` looks like names or units, and not like `record` with one mistake.
    fn may_belong_on_top(&self, row: &SampleRow, record: &SampleRow) -> bool {
        let number = KeyType::Number(NumberFormat::default());
        let has_digit = |cell: &str| cell.contains(|character: char| character.is_ascii_digit());
        let is_bracketed = |cell: &str| cell.starts_with(['(', '[']) && cell.ends_with([')', ']']);
        let columns = || 0..record.cells.len();
        let figures = || columns().filter(|&column| has_digit(record.cell(column)));
        // A unit may have a digit, as m2 has, but does not begin with one.
        let is_figure = |cell: &str| {
            number.admits(cell.as_bytes()) || cell.starts_with(|first: char| first.is_ascii_digit())
        };
        if figures().any(|column| is_figure(row.cell(column))) {
            return false;
        }
        let names_no_item = columns()
            .filter(|&column| !has_digit(record.cell(column)))
            .all(|column| row.cell(column).is_empty() || is_bracketed(row.cell(column)));
        let words_above_figures = figures().filter(|&column| !row.cell(column).is_empty()).count();
        let has_other_columns = record.cells.len() > 1;
        self.rows_on_top == 0 || words_above_figures > 1 || (names_no_item && has_other_columns)
    }
}

/// What is wrong with the value of `key` in `row`, if the key is one column.
fn type_problem(key: &TextKey, row: &SampleRow) -> Option<String> {
    let FieldSelector::Column(column) = key.selector else { return None };
    let cell = row.cell(column);
    let FieldValue::Text(text) = FieldValue::of_cell(cell.as_bytes(), &key.rule.kind) else {
        return None;
    };
    // A cell that the sample has cut short cannot be judged.
    let fits = text.len() >= MAX_CELL_BYTES || key.rule.kind.admits(text);
    let kind = key.rule.kind.name();
    (!fits).then(|| format!("{} in {} is not of the type {kind}", quoted(cell), key.rule.label))
}
