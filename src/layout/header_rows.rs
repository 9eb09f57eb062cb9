//! Decides how many of a text file's first rows stay on top, from `header`, the keys and the rows.

use super::header::{self, HeaderVerdict, TypedColumn};
use super::sample::SampleRow;
use crate::error::RecordFault;
use crate::manifest::HeaderSetting;
use crate::record::wording::quoted;

/// The rows that stay on top.
#[derive(Clone, Copy)]
pub struct HeaderRows {
    pub count: usize,
    /// The index of the row that names the columns.
    pub names_row: Option<usize>,
}

impl HeaderRows {
    /// All rows down to the one at `index`, which names the columns.
    fn through(index: usize) -> Self {
        Self { count: index + 1, names_row: Some(index) }
    }

    fn without_names(count: usize) -> Self {
        Self { count, names_row: None }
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
    pub rows: &'a [SampleRow],
}

impl HeaderSearch<'_> {
    /// Finds the rows that stay on top. A guess adds to `warnings`.
    pub fn find(&self, warnings: &mut Vec<String>) -> Result<HeaderRows, RecordFault> {
        if let Some(name) = self.column_names.first() {
            return self.find_by_names(name);
        }
        Ok(match self.setting {
            Some(HeaderSetting::Rows(count)) => {
                let last_filled = self.rows.iter().take(count).rposition(|row| !row.is_blank());
                HeaderRows { count, names_row: last_filled.filter(|_| self.is_table) }
            }
            Some(HeaderSetting::Present) if self.is_table => {
                HeaderRows::through(header::known_header_row(self.rows))
            }
            Some(HeaderSetting::Present) => HeaderRows::without_names(1),
            None if self.is_table => self.guess(warnings),
            None => HeaderRows::without_names(0),
        })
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
                Ok(HeaderRows { count, names_row: Some(names_row(on_top)) })
            }
            Some(HeaderSetting::Present) | None => Ok(HeaderRows::through(names_row(self.rows))),
        }
    }

    /// For a table about whose header neither the manifest nor the keys say anything.
    fn guess(&self, warnings: &mut Vec<String>) -> HeaderRows {
        let first = header::first_full_row(self.rows);
        let verdict = header::judge(&self.rows[first..], self.typed_columns);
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
