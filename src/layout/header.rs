//! Recognises a table's header among its first rows, and finds a column in it by name.
//!
//! A row that has the names which the keys use is the header beyond doubt. Without names, the first
//! full row is the header unless it resembles the rows below. A table of words alone gives nothing
//! to go by, and most tables have a header.

use super::sample::{SampleRow, UsualWidth};
use crate::error::RecordFault;
use crate::key::date::DateFormat;
use crate::record::wording::{listed, quoted, suggestion};
use crate::record::{FieldValue, KeyType, NumberFormat};

/// How far down a blank row may still end a title.
const MAX_TITLE_ROWS: usize = 12;
/// How many columns vote on whether a row is a header.
const MAX_VOTING_COLUMNS: usize = 256;

/// What the first full row of a table is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum HeaderVerdict {
    Header,
    /// Taken for a header only because nothing says otherwise.
    Presumed,
    Data,
}

/// A column whose type a key gives.
pub struct TypedColumn<'a> {
    /// Counted from 0.
    pub index: usize,
    pub kind: &'a KeyType,
}

/// The column number that `field` is, if it is one. It counts from 1.
pub fn column_number(field: &str) -> Option<usize> {
    let digits = field.trim();
    digits.bytes().all(|byte| byte.is_ascii_digit()).then(|| digits.parse().ok())?
}

/// How many of `names` are in `row`.
pub fn names_found(row: &SampleRow, names: &[&str]) -> usize {
    names.iter().filter(|name| columns_named(row, name).next().is_some()).count()
}

/// The first row that has all of `names`. A full row goes before a title that happens to match.
pub fn row_with_names(rows: &[SampleRow], names: &[&str]) -> Option<usize> {
    if names.is_empty() {
        return None;
    }
    let has_names =
        |&index: &usize| rows.get(index).is_some_and(|row| names_found(row, names) == names.len());
    [first_full_row(rows)].into_iter().chain(0..rows.len()).find(has_names)
}

/// The row that comes nearest to having `names`, for the message that it lacks one.
pub fn row_with_most_names(rows: &[SampleRow], names: &[&str]) -> usize {
    let full = first_full_row(rows);
    let score = |&index: &usize| (names_found(&rows[index], names), index == full);
    // `max_by_key` takes the last of equals, and the first row is wanted.
    (0..rows.len()).rev().max_by_key(score).unwrap_or(0)
}

/// The index of the column that `name` means in `header`. Letter case and outer blanks count only
/// to choose between columns that match without them.
pub fn find_column(header: &SampleRow, name: &str) -> Result<usize, RecordFault> {
    let found: Vec<_> = columns_named(header, name).collect();
    let only = |is_wanted: &dyn Fn(usize) -> bool| {
        let mut wanted = found.iter().copied().filter(|&column| is_wanted(column));
        wanted.next().filter(|_| wanted.next().is_none())
    };
    let column = only(&|_| true)
        .or_else(|| only(&|column| header.untrimmed_cell(column) == name))
        .or_else(|| only(&|column| header.cell(column) == name.trim()));
    column.ok_or_else(|| match found[..] {
        [first, second, ..] => RecordFault::new(format!(
            "columns {} and {} are both called {}; give the key as a column's number",
            first + 1,
            second + 1,
            quoted(name)
        )),
        _ => RecordFault::new(format!(
            "no column is called {}{} The columns are {}",
            quoted(name),
            suggestion(name, &header.cells),
            listed(&header.cells)
        )),
    })
}

/// Letter case, outer blanks, and the `#` that some headers begin with make no difference.
fn columns_named<'a>(row: &'a SampleRow, name: &str) -> impl Iterator<Item = usize> + use<'a> {
    let fold = |text: &str| text.trim().to_lowercase().replace('\u{A0}', " ");
    let name = fold(name);
    (0..row.cells.len()).filter(move |&column| {
        let cell = row.cell(column);
        let unmarked = cell.strip_prefix('#').filter(|_| column == 0);
        fold(cell) == name || unmarked.is_some_and(|unmarked| fold(unmarked) == name)
    })
}

/// The first row after the titles, comments and blank rows at the top.
pub fn first_full_row(rows: &[SampleRow]) -> usize {
    let table_rows = rows.iter().filter(|row| !row.looks_like_comment() && !row.is_blank());
    let usual_width = UsualWidth::of(table_rows.map(SampleRow::filled_width)).width;
    let may_be_title =
        |row: &&SampleRow| row.filled_width() < usual_width || row.looks_like_comment();
    let narrow_rows = rows.iter().take(MAX_TITLE_ROWS).take_while(may_be_title).count();
    // A title that is nearly as wide as the table shows itself by a blank row before the table.
    let ends_in_blank_row = rows[..narrow_rows].last().is_some_and(SampleRow::is_blank);
    let title_rows = if ends_in_blank_row { narrow_rows } else { 0 };
    let is_full =
        |row: &SampleRow| 2 * row.filled_width() > usual_width && !row.looks_like_comment();
    (title_rows..rows.len()).find(|&index| is_full(&rows[index])).unwrap_or(0)
}

/// The header of a table that is known to have one. That is the first full row, or if that row is
/// data, the short row or comment just above it.
pub fn known_header_row(rows: &[SampleRow]) -> usize {
    let full = first_full_row(rows);
    let above = full.checked_sub(1).filter(|&above| !rows[above].is_blank());
    above.filter(|_| judge(&rows[full..], &[]) == HeaderVerdict::Data).unwrap_or(full)
}

/// Judges whether `rows[0]` is a header. Each column votes on whether its first cell is like the
/// cells below.
pub fn judge(rows: &[SampleRow], typed_columns: &[TypedColumn]) -> HeaderVerdict {
    let [first, below @ ..] = rows else { return HeaderVerdict::Data };
    let mut unlike = 0;
    let mut alike = 0;
    for (column, cell) in first.cells.iter().enumerate().take(MAX_VOTING_COLUMNS) {
        let kind = typed_columns.iter().find(|typed| typed.index == column).map(|typed| typed.kind);
        let Some(own_class) = CellClass::of(cell, kind) else { continue };
        let values = || below.iter().map(|row| row.cell(column));
        let classes: Vec<_> = values().filter_map(|value| CellClass::of(value, kind)).collect();
        let are_mostly = |wanted: &[CellClass]| {
            2 * classes.iter().filter(|class| wanted.contains(class)).count() > classes.len()
        };
        let has_no_years_below = !classes.is_empty() && !classes.contains(&CellClass::Year);
        match own_class {
            // Text above numbers or dates is a name, whatever the other columns say.
            CellClass::Word | CellClass::Code
                if are_mostly(&[CellClass::Typed, CellClass::Year]) =>
            {
                return HeaderVerdict::Header;
            }
            CellClass::Year if has_no_years_below => unlike += 1,
            CellClass::Typed | CellClass::Year => alike += 1,
            CellClass::Word if are_mostly(&[CellClass::Code]) => unlike += 1,
            CellClass::Code => {
                let own_outline = outline(cell);
                alike += usize::from(values().any(|value| outline(value) == own_outline));
            }
            CellClass::Word => alike += usize::from(values().any(|value| value == cell)),
        }
    }
    if unlike == 0 && alike == 0 {
        HeaderVerdict::Presumed
    } else if unlike >= alike {
        HeaderVerdict::Header
    } else {
        HeaderVerdict::Data
    }
}

/// Whether `row` has a number or a date in each column whose key wants one, and there is such a key.
pub fn fits_typed_keys(row: &SampleRow, typed_columns: &[TypedColumn]) -> bool {
    let wants_figures = |typed: &&TypedColumn| {
        matches!(typed.kind, KeyType::Number(_) | KeyType::Size(_) | KeyType::Date(_))
    };
    let mut columns = typed_columns.iter().filter(wants_figures).peekable();
    columns.peek().is_some()
        && columns.all(|typed| {
            CellClass::of(row.cell(typed.index), Some(typed.kind)) == Some(CellClass::Typed)
        })
}

/// `cell` with each run of letters as `a` and each run of digits as `0`. The codes of one column
/// share an outline, which a name such as `sha256` above them does not.
fn outline(cell: &str) -> Vec<char> {
    let simplify = |character: char| match character {
        '0'..='9' => '0',
        _ if character.is_alphabetic() => 'a',
        _ => character,
    };
    let mut outline: Vec<_> = cell.chars().map(simplify).collect();
    outline.dedup();
    outline
}

/// What a cell looks like.
#[derive(Clone, Copy, PartialEq)]
enum CellClass {
    /// A number, a date, or a value of the key's type.
    Typed,
    /// A number that may well head a column.
    Year,
    /// Other text with a digit or an `@`.
    Code,
    Word,
}

impl CellClass {
    /// The class of `cell` in a column of the type `kind`, or `None` for a null.
    fn of(cell: &str, kind: Option<&KeyType>) -> Option<Self> {
        let number = KeyType::Number(NumberFormat::default());
        let FieldValue::Text(text) = FieldValue::of_cell(cell.as_bytes(), &number) else {
            return None;
        };
        // Genome files and reports write these for a missing value.
        if matches!(cell, "." | "*" | "-") {
            return None;
        }
        if cell.len() == 4 && cell.parse().is_ok_and(|year: u16| (1900..2100).contains(&year)) {
            return Some(Self::Year);
        }
        let has_digit = text.iter().any(u8::is_ascii_digit);
        // Any word is valid text and a valid version, so those types prove nothing about one.
        let is_selective =
            |kind: &&KeyType| !kind.is_text() && (has_digit || !matches!(kind, KeyType::Version));
        let fits_key = kind.filter(is_selective).is_some_and(|kind| kind.admits(text));
        let is_number_or_date =
            || has_digit && (number.admits(text) || DateFormat::default().inspect(text).is_some());
        Some(if fits_key || is_number_or_date() {
            Self::Typed
        } else if has_digit || cell.contains('@') {
            Self::Code
        } else {
            Self::Word
        })
    }
}
