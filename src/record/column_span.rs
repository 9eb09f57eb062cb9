//! A key that spans several cells, such as a date and the time after it.

use super::cells::{CellScanner, CellSeparator, TextWindow, trim};
use crate::key::date::is_zone;

/// Neighbouring columns that make one value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ColumnSpan {
    /// Counted from 0.
    pub first: usize,
    /// Counted from 0, and included. `None` stands for the row's last.
    pub last: Option<usize>,
    /// The cell after the last belongs to the value too, in each row where it is a time zone.
    pub takes_zone: bool,
}

impl ColumnSpan {
    /// The span that `field` is, if it is written as `2-3` or `2-`.
    pub fn parse(field: &str) -> Option<Self> {
        let index = |number: &str| {
            let is_digits = number.bytes().all(|byte| byte.is_ascii_digit());
            number.parse::<usize>().ok().filter(|_| is_digits)?.checked_sub(1)
        };
        let (first, last) = field.trim().split_once('-')?;
        let first = index(first)?;
        let last = if last.is_empty() { None } else { Some(index(last)?) };
        last.is_none_or(|last| first <= last).then_some(Self { first, last, takes_zone: false })
    }

    /// The byte that joins the cells of a row that is split at `separator`. That is a space, unless
    /// the delimiter is one that dates and numbers have inside them.
    pub fn joiner(separator: CellSeparator) -> u8 {
        separator.delimiter().filter(|delimiter| b":./-".contains(delimiter)).unwrap_or(b' ')
    }

    /// Joins the span's cells that are not empty, in `joined`. `None` if the row ends before the
    /// span. `cell_buffer` is scratch space.
    pub(super) fn join<'a>(
        self,
        row: TextWindow,
        separator: CellSeparator,
        cell_buffer: &mut Vec<u8>,
        joined: &'a mut Vec<u8>,
    ) -> Option<&'a [u8]> {
        joined.clear();
        let joiner = Self::joiner(separator);
        let mut cells = CellScanner::new(row, separator);
        let mut cell = cells.column(self.first)?;
        for column in self.first.. {
            let text = trim(cell.text(cell_buffer).text());
            let is_past_last = self.last.is_some_and(|last| column > last);
            if !text.is_empty() && (!is_past_last || is_zone(text)) {
                joined.extend((!joined.is_empty()).then_some(joiner));
                joined.extend_from_slice(text);
            }
            let wants_more = !is_past_last && (self.last != Some(column) || self.takes_zone);
            match wants_more.then(|| cells.next()).flatten() {
                Some(next) => cell = next,
                None => break,
            }
        }
        Some(joined)
    }

    /// The span's part of a codec identity.
    pub(super) fn identity(self) -> String {
        let last = self.last.map(|last| last.to_string()).unwrap_or_default();
        format!("#{}-{last}{}", self.first, if self.takes_zone { "+zone" } else { "" })
    }
}
