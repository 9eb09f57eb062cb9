//! Which rows of a table stay on top, and which column a key means.
//!
//! A row that names the keys is the header beyond doubt. Without names, the first full row is the
//! header unless it resembles the rows below: a table of words alone gives nothing to go by, and
//! most tables have a header.

use super::sample::{SampleRow, commonest};
use crate::error::RecordFault;
use crate::key::date::DateFormat;
use crate::record::wording::{listed, quoted, suggestion};
use crate::record::{FieldValue, KeyType, NumberFormat};

/// How far down a blank row may still end a title.
const TITLE_ROWS: usize = 12;
/// How many columns vote on whether a row is a header.
const VOTERS: usize = 256;

/// What the first full row of a table is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum HeaderVerdict {
    Header,
    /// Taken for a header only because nothing says otherwise.
    Presumed,
    Data,
}

/// The 1-based column number that `field` is, if it is one.
pub fn number(field: &str) -> Option<usize> {
    let digits = field.trim();
    digits.bytes().all(|byte| byte.is_ascii_digit()).then(|| digits.parse().ok())?
}

/// The first row that has all of `names`, a full row before a title that happens to match.
pub fn naming(rows: &[SampleRow], names: &[&str]) -> Option<usize> {
    let has_names = |&row: &usize| {
        !names.is_empty() && names.iter().all(|name| matching(&rows[row], name).next().is_some())
    };
    let full = first_full(rows);
    (full..rows.len().min(full + 1)).chain(0..rows.len()).find(has_names)
}

/// The row that comes nearest to having `names`, for the message that it lacks one.
pub fn likeliest(rows: &[SampleRow], names: &[&str]) -> usize {
    let found =
        |row: &SampleRow| names.iter().filter(|n| matching(row, n).next().is_some()).count();
    let full = first_full(rows);
    let best = (0..rows.len()).rev().max_by_key(|&row| (found(&rows[row]), row == full));
    best.unwrap_or(0)
}

/// The index of the column that `name` means in `header`.
pub fn column(header: &SampleRow, name: &str) -> Result<usize, RecordFault> {
    let found: Vec<_> = matching(header, name).collect();
    let exact: Vec<_> = found.iter().copied().filter(|&at| header.written(at) == name).collect();
    let trimmed = found.iter().copied().filter(|&at| header.cells[at] == name.trim());
    match (&found[..], &exact[..], &trimmed.collect::<Vec<_>>()[..]) {
        (&[only], ..) | (_, &[only], _) | (_, _, &[only]) => Ok(only),
        (&[first, second, ..], ..) => Err(RecordFault::new(format!(
            "columns {} and {} are both called {}; give the key as a column's number",
            first + 1,
            second + 1,
            quoted(name)
        ))),
        _ => Err(RecordFault::new(format!(
            "no column is called {}{} The columns are {}",
            quoted(name),
            suggestion(name, &header.cells),
            listed(&header.cells)
        ))),
    }
}

/// Letter case, outer blanks, and the `#` that some headers begin with make no difference.
fn matching<'a>(row: &'a SampleRow, name: &str) -> impl Iterator<Item = usize> + use<'a> {
    let fold = |text: &str| text.trim().to_lowercase().replace('\u{A0}', " ");
    let name = fold(name);
    let is_name = move |at: &usize| {
        let cell = &row.cells[*at];
        fold(cell) == name || *at == 0 && cell.strip_prefix('#').is_some_and(|c| fold(c) == name)
    };
    (0..row.cells.len()).filter(is_name)
}

/// The first row after the titles, comments and blank rows at the top.
pub fn first_full(rows: &[SampleRow]) -> usize {
    let extents = rows.iter().filter(|row| !row.is_comment()).map(SampleRow::extent);
    let (usual, _) = commonest(extents.filter(|&extent| extent > 0));
    let is_aside = |row: &SampleRow| row.extent() < usual || row.is_comment();
    let asides = rows.iter().take(TITLE_ROWS).take_while(|row| is_aside(row)).count();
    // A title that is nearly as wide as the table shows itself by a blank row before the table.
    let titles = match asides.checked_sub(1) {
        Some(last) if rows[last].extent() == 0 => asides,
        _ => 0,
    };
    let is_full = |row: &SampleRow| 2 * row.extent() > usual && !row.is_comment();
    (titles..rows.len()).find(|&row| is_full(&rows[row])).unwrap_or(0)
}

/// The header of a table that is known to have one: the first full row, or the short row or comment
/// just above it if that row is data.
pub fn certain(rows: &[SampleRow]) -> usize {
    let full = first_full(rows);
    match full.checked_sub(1) {
        Some(above)
            if rows[above].extent() > 0 && judge(&rows[full..], &[]) == HeaderVerdict::Data =>
        {
            above
        }
        _ => full,
    }
}

/// Judges `rows[0]` by the rows below it. `typed` are the keys' columns and types.
pub fn judge(rows: &[SampleRow], typed: &[(usize, &KeyType)]) -> HeaderVerdict {
    let [first, below @ ..] = rows else { return HeaderVerdict::Data };
    let (mut unlike, mut alike) = (0, 0);
    for (column, name) in first.cells.iter().enumerate().take(VOTERS) {
        let kind = typed.iter().find(|(at, _)| *at == column).map(|(_, kind)| *kind);
        let Some(own) = CellClass::of(name, kind) else { continue };
        let values = || below.iter().map(|row| row.cell(column));
        let classes: Vec<_> = values().filter_map(|value| CellClass::of(value, kind)).collect();
        let mostly = |wanted: &[CellClass]| {
            2 * classes.iter().filter(|class| wanted.contains(class)).count() > classes.len()
        };
        match own {
            CellClass::Word | CellClass::Code if mostly(&[CellClass::Typed, CellClass::Year]) => {
                return HeaderVerdict::Header;
            }
            CellClass::Year if !classes.is_empty() && !classes.contains(&CellClass::Year) => {
                unlike += 1
            }
            CellClass::Typed | CellClass::Year => alike += 1,
            CellClass::Word if mostly(&[CellClass::Code]) => unlike += 1,
            CellClass::Code => {
                let own = outline(name);
                alike += usize::from(values().any(|value| outline(value) == own));
            }
            _ => alike += usize::from(values().any(|value| value == name)),
        }
    }
    match (unlike, alike) {
        (0, 0) => HeaderVerdict::Presumed,
        _ if unlike >= alike => HeaderVerdict::Header,
        _ => HeaderVerdict::Data,
    }
}

/// `cell` with each run of letters as `a` and of digits as `0`. Codes of one column share an
/// outline, which a name such as `sha256` above them does not.
fn outline(cell: &str) -> Vec<char> {
    let class = |c: char| match c {
        '0'..='9' => '0',
        _ if c.is_alphabetic() => 'a',
        _ => c,
    };
    let mut outline: Vec<_> = cell.chars().map(class).collect();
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
    fn of(cell: &str, kind: Option<&KeyType>) -> Option<Self> {
        let number = KeyType::Number(NumberFormat::default());
        let FieldValue::Text(text) = FieldValue::of_cell(cell.as_bytes(), &number) else {
            return None;
        };
        let has_digit = text.iter().any(u8::is_ascii_digit);
        let own =
            kind.filter(|kind| !kind.is_text() && (has_digit || !matches!(kind, KeyType::Version)));
        let usual =
            || has_digit && (number.admits(text) || DateFormat::default().inspect(text).is_some());
        Some(
            if cell.len() == 4 && cell.parse().is_ok_and(|year: u16| (1900..2100).contains(&year)) {
                Self::Year
            } else if own.is_some_and(|kind| kind.admits(text)) || usual() {
                Self::Typed
            } else if has_digit || cell.contains('@') {
                Self::Code
            } else {
                Self::Word
            },
        )
    }
}
