//! Decides how many of a text file's first rows stay on top, from `header`, the keys and the rows.

use super::header::{self, HeaderVerdict, TypedColumn};
use super::sample::SampleRow;
use crate::error::RecordFault;
use crate::manifest::HeaderSetting;
use crate::record::wording::quoted;

/// The rows that stay on top.
#[derive(Clone, Copy)]
pub struct HeaderRows {
    /// Comments are not counted.
    pub count: usize,
    /// The index of the row that names the columns.
    pub names_row: Option<usize>,
    /// Which reading of the last leading comment names the columns, if no row does.
    pub names_comment: Option<usize>,
}

impl HeaderRows {
    /// All rows down to the one at `index`, which names the columns.
    fn through(index: usize) -> Self {
        Self { names_row: Some(index), ..Self::without_names(index + 1) }
    }

    fn without_names(count: usize) -> Self {
        Self { count, names_row: None, names_comment: None }
    }
}

/// All that decides which rows stay on top.
pub struct HeaderSearch<'a> {
    pub setting: Option<HeaderSetting>,
    pub is_table: bool,
    /// The names that the keys use.
    pub column_names: &'a [&'a str],
    /// The columns that the keys give by number.
    pub typed_columns: &'a [TypedColumn<'a>],
    /// The rows below the leading comments, less any later comments.
    pub rows: &'a [SampleRow],
    /// The readings of the last leading comment as a row.
    pub comment_rows: &'a [SampleRow],
    /// `record_start` tells where the records begin, so no header needs to be guessed.
    pub has_start_pattern: bool,
}

impl HeaderSearch<'_> {
    /// Finds the rows that stay on top. A guess adds to `warnings`.
    pub fn find(&self, warnings: &mut Vec<String>) -> Result<HeaderRows, RecordFault> {
        if let Some(reading) = self.comment_with_names() {
            let count = if let Some(HeaderSetting::Rows(count)) = self.setting { count } else { 0 };
            return Ok(HeaderRows { count, names_row: None, names_comment: Some(reading) });
        }
        if let Some(name) = self.column_names.first() {
            return self.find_by_names(name);
        }
        Ok(match self.setting {
            Some(HeaderSetting::Rows(count)) => {
                let last_filled = self.rows.iter().take(count).rposition(|row| !row.is_blank());
                let names_row = last_filled.filter(|_| self.is_table);
                HeaderRows { names_row, ..HeaderRows::without_names(count) }
            }
            Some(HeaderSetting::Present) if self.is_table => {
                HeaderRows::through(header::known_header_row(self.rows))
            }
            Some(HeaderSetting::Present) => HeaderRows::without_names(1),
            None if self.is_table && !self.has_start_pattern => self.guess(warnings),
            None => HeaderRows::without_names(0),
        })
    }

    /// The reading of the last leading comment that names the columns, unless a row does.
    fn comment_with_names(&self) -> Option<usize> {
        let unmarked = self.comment_rows.first()?;
        let first_full = header::first_full_row(self.rows);
        if self.column_names.is_empty() {
            let is_left_to_guess = !matches!(self.setting, Some(HeaderSetting::Rows(_)));
            let width = self.rows.get(first_full)?.cells.len();
            let fits_table = self.is_table && width > 1 && unmarked.cells.len() == width;
            let verdict = self.judge(first_full);
            return (is_left_to_guess && fits_table && verdict != HeaderVerdict::Header)
                .then_some(0);
        }
        let found = |row: &SampleRow| header::names_found(row, self.column_names);
        let has_names = |row: &SampleRow| found(row) == self.column_names.len();
        // A comment such as "# sorted by qty" may mention the names above a true header.
        if self.rows.get(first_full).is_some_and(has_names) {
            return None;
        }
        // If nothing has all the names, the error should list the likeliest columns.
        let is_likeliest = unmarked.cells.len() > 1
            && self.rows.iter().all(|row| !has_names(row) && found(row) <= found(unmarked))
            && header::judge(&self.rows[first_full..], &[]) == HeaderVerdict::Data;
        self.comment_rows.iter().position(has_names).or(is_likeliest.then_some(0))
    }

    fn find_by_names(&self, first_name: &str) -> Result<HeaderRows, RecordFault> {
        // If no row has all the names, the likeliest is taken, and the error will list its columns.
        let names_row = |rows: &[SampleRow]| {
            header::row_with_names(rows, self.column_names)
                .unwrap_or_else(|| header::row_with_most_names(rows, self.column_names))
        };
        match self.setting {
            Some(HeaderSetting::Rows(0)) => Err(RecordFault::new(format!(
                "the key {} names a column, but header = false; give its number instead",
                quoted(first_name)
            ))),
            Some(HeaderSetting::Rows(count)) => {
                let on_top = &self.rows[..count.min(self.rows.len())];
                Ok(HeaderRows {
                    names_row: Some(names_row(on_top)),
                    ..HeaderRows::without_names(count)
                })
            }
            Some(HeaderSetting::Present) | None => Ok(HeaderRows::through(names_row(self.rows))),
        }
    }

    /// Whether the row at `index` is a header.
    fn judge(&self, index: usize) -> HeaderVerdict {
        // Files with comments on top seldom have a header below them. There the keys outweigh the
        // other columns, in which a first record may well differ from the rest.
        let fits_keys = self
            .rows
            .get(index)
            .is_some_and(|row| header::fits_typed_keys(row, self.typed_columns));
        if fits_keys && !self.comment_rows.is_empty() {
            return HeaderVerdict::Data;
        }
        header::judge(&self.rows[index..], self.typed_columns)
    }

    /// For a table about whose header neither the manifest nor the keys say anything.
    fn guess(&self, warnings: &mut Vec<String>) -> HeaderRows {
        let first = header::first_full_row(self.rows);
        let verdict = self.judge(first);
        log::debug!("row {} of the table is judged as {verdict:?}", first + 1);
        match verdict {
            HeaderVerdict::Header => HeaderRows::through(first),
            HeaderVerdict::Presumed => {
                warnings.push(format!(
                    "the row that begins with {} is taken for the header; if it is data, set \
                     header = false",
                    quoted(self.rows[first].cell(0))
                ));
                HeaderRows::through(first)
            }
            HeaderVerdict::Data => {
                let comments = self.rows.iter().take_while(|row| row.looks_like_comment()).count();
                HeaderRows::without_names(comments.min(first))
            }
        }
    }
}
