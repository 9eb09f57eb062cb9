//! Detects which character separates the cells of a CSV file.
//!
//! The first rows are split by each candidate, and the most regular table wins. Commas also occur
//! inside numbers and prose, so between tables that are equally regular, a comma loses if it is
//! only ever found in such places.

use super::header;
use super::sample::{SampleRow, UsualWidth};
use crate::record::{KeyType, NumberFormat, TextFraming};

/// Of candidates that score the same, the last wins.
const CANDIDATES: [u8; 4] = *b"|\t;,";

/// A first line such as `sep=;`, which declares the delimiter for Excel.
#[derive(Clone, Copy)]
pub struct SepLine {
    pub delimiter: u8,
    /// The line's length, with its line end.
    pub bytes: usize,
}

impl SepLine {
    /// The declaration that `text` begins with, if there is one.
    pub fn find(framing: TextFraming, text: &[u8]) -> Option<Self> {
        let mut end = [0];
        let by_lines = TextFraming { quoted_after: None, ..framing };
        let line = (by_lines.frame(text, &mut end) == 1).then(|| &text[..end[0] as usize])?;
        let mut buffer = Vec::new();
        let content = framing.encoding.decode(&line[..framing.content_len(line)], &mut buffer);
        // A spreadsheet that saves the file again quotes the line, or pads it with empty cells.
        let unquoted = content.strip_prefix(b"\"").and_then(|rest| rest.strip_suffix(b"\""));
        let (word, rest) = unquoted.unwrap_or(content).split_at_checked(4)?;
        let (&delimiter, padding) = rest.split_first()?;
        let is_usable = delimiter.is_ascii() && !b"\"\r\n".contains(&delimiter);
        let is_declaration =
            word.eq_ignore_ascii_case(b"sep=") && padding.iter().all(|&byte| byte == delimiter);
        (is_declaration && is_usable).then_some(Self { delimiter, bytes: line.len() })
    }
}

/// How good a table a candidate gives. The fields are compared in this order.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct DelimiterScore {
    /// `Some` if a row has the columns that the keys name, and `true` if that row is split too.
    splits_header: Option<bool>,
    split_rows: usize,
    rows_of_usual_width: usize,
    /// The candidate occurs, and not just inside numbers or prose.
    looks_deliberate: bool,
    usual_width: usize,
}

impl DelimiterScore {
    fn new(candidate: u8, rows: &[SampleRow], column_names: &[&str]) -> Self {
        let named_row = header::row_with_names(rows, column_names);
        let widths = rows.iter().filter(|row| !row.looks_like_comment()).map(|row| row.cells.len());
        let split_widths = widths.filter(|&width| width > 1);
        let split_rows = split_widths.clone().count();
        let usual = UsualWidth::of(split_widths);
        let is_incidental = candidate == b',' && commas_are_incidental(rows);
        Self {
            splits_header: named_row.map(|row| rows[row].cells.len() > 1),
            split_rows,
            rows_of_usual_width: usual.rows,
            looks_deliberate: split_rows > 0 && !is_incidental,
            usual_width: usual.width,
        }
    }
}

/// The delimiter with which `split_by` gives the best table, for keys that use `column_names`.
pub fn detect(split_by: impl Fn(u8) -> Vec<SampleRow>, column_names: &[&str]) -> u8 {
    let score =
        |&candidate: &u8| DelimiterScore::new(candidate, &split_by(candidate), column_names);
    let best = CANDIDATES.into_iter().max_by_key(score).unwrap_or(b',');
    if best == b',' && is_column_of_decimals(&split_by(b',')) { b';' } else { best }
}

/// Whether splitting at commas leaves tabs or quotes inside cells, or splits only between digits.
fn commas_are_incidental(rows: &[SampleRow]) -> bool {
    let is_digit = |character: char| character.is_ascii_digit();
    let mut cells = rows.iter().flat_map(|row| &row.cells);
    let mut neighbours = rows.iter().flat_map(|row| row.cells.windows(2));
    cells.any(|cell| cell.contains(['\t', '"']))
        || neighbours.all(|pair| pair[0].ends_with(is_digit) && pair[1].starts_with(is_digit))
}

/// Whether `rows`, split at commas, are really one column of numbers with decimal commas. Such a
/// file has no delimiter to show, only a header of one cell.
fn is_column_of_decimals(rows: &[SampleRow]) -> bool {
    let number = KeyType::Number(NumberFormat::default());
    let is_number = |row: &SampleRow| number.admits(row.cells.join(",").as_bytes());
    let mut rows = rows.iter().filter(|row| !row.is_blank());
    let has_title = rows.next().is_some_and(|first| first.cells.len() == 1 && !is_number(first));
    let mut split_rows = rows.filter(|row| row.cells.len() > 1).peekable();
    has_title && split_rows.peek().is_some() && split_rows.all(is_number)
}
