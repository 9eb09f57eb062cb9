//! Finds the column that each key means.

use super::dialect::TextDialect;
use super::header::{self, TypedColumn};
use super::sample::SampleRow;
use crate::error::RecordFault;
use crate::manifest::{KeyField, KeySetting, RecordFormat};
use crate::record::wording::quoted;
use crate::record::{ColumnSpan, FieldSelector};

/// The column names that `keys` use, as opposed to numbers, spans and byte ranges.
pub fn names_in(keys: &[KeySetting]) -> Vec<&str> {
    let is_name =
        |field: &&str| header::column_number(field).is_none() && ColumnSpan::parse(field).is_none();
    keys.iter().filter_map(named_field).filter(is_name).collect()
}

/// The fields of `keys` that look like spans, such as `2-3`, and are names in the first full row.
pub fn span_like_names<'a>(keys: &'a [KeySetting], rows: &[SampleRow]) -> Vec<&'a str> {
    let is_name = |field: &&str| {
        ColumnSpan::parse(field).is_some()
            && rows.get(header::first_full_row(rows)).is_some_and(|row| has_column(row, field))
    };
    keys.iter().filter_map(named_field).filter(is_name).collect()
}

fn has_column(row: &SampleRow, name: &str) -> bool {
    header::row_with_names(std::slice::from_ref(row), &[name]).is_some()
}

/// The columns that `keys` give by number, each with its key's type.
pub fn typed_columns_in<'a>(keys: &'a [KeySetting]) -> Vec<TypedColumn<'a>> {
    let typed_column = |key: &'a KeySetting| {
        let index = header::column_number(named_field(key)?)?.checked_sub(1)?;
        Some(TypedColumn { index, kind: &key.rule.kind })
    };
    keys.iter().filter_map(typed_column).collect()
}

fn named_field(key: &KeySetting) -> Option<&str> {
    match &key.field {
        KeyField::Named(field) => Some(field),
        KeyField::Span(_) => None,
    }
}

/// The columns of a file, as far as its first rows show them.
pub struct SampledColumns<'a> {
    pub dialect: &'a TextDialect,
    pub header: Option<&'a SampleRow>,
    pub rows: &'a [SampleRow],
}

impl SampledColumns<'_> {
    /// The columns that `field` means. A column that is really called `2-3` wins over the span.
    pub fn selector_of(&self, field: &str) -> Result<FieldSelector, RecordFault> {
        let is_name = self.header.is_some_and(|header| has_column(header, field));
        let Some(span) = ColumnSpan::parse(field).filter(|_| !is_name) else {
            return self.index_of(field).map(FieldSelector::Column);
        };
        // A table must have the span's last column, as it must have a single one.
        self.index_of(&(span.last.unwrap_or(span.first) + 1).to_string())?;
        Ok(FieldSelector::Columns(span))
    }

    /// The column that `field`, a name or a number, means. It is counted from 0.
    fn index_of(&self, field: &str) -> Result<usize, RecordFault> {
        let width = self.rows.iter().map(|row| row.cells.len()).max().unwrap_or(0);
        let number = header::column_number(field);
        if let Some(number) = number.filter(|&number| number <= width) {
            return Ok(number.saturating_sub(1));
        }
        // An empty file has nothing to sort, so any column will do.
        if self.rows.iter().all(SampleRow::is_blank) {
            return Ok(0);
        }
        // A number is tried as a name too, since a header may have a column called 2024.
        let by_name = self.header.map(|header| header::find_column(header, field));
        let format = self.dialect.format;
        match (by_name, number) {
            (Some(Ok(index)), _) => Ok(index),
            // Later lines may have more fields than the first.
            (_, Some(number)) if !format.is_table() => Ok(number - 1),
            (_, Some(number)) => Err(RecordFault::new(format!(
                "there is no column {number}, since rows cut at {} have {width}; correct the key, \
                 or set `delimiter`",
                quoted(self.dialect.delimiter().as_slice())
            ))),
            (Some(Err(fault)), None) if format == RecordFormat::Lines => {
                Err(RecordFault::new(format!(
                    "{fault}. The file is read as lines; if it is a table or JSON, set `format`"
                )))
            }
            (Some(Err(fault)), None) if width == 1 => {
                Err(RecordFault::new(format!("{fault}. If there are more, set `delimiter`")))
            }
            (Some(Err(fault)), None) => Err(fault),
            (None, None) => Ok(0),
        }
    }
}
