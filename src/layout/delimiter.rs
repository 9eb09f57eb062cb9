//! Which character separates the cells of a CSV file.
//!
//! Each candidate reads the first rows in its own way, and the readings compete. Commas also occur
//! inside numbers and prose, so between readings that are equally regular, a comma loses if it is
//! only ever found in such places.

use super::header;
use super::sample::{SampleRow, commonest};
use crate::record::{KeyType, NumberFormat, TextFraming};

/// Of readings that are equal in every way, the last wins.
const CANDIDATES: [u8; 4] = *b"|\t;,";

/// The delimiter that a first line such as `sep=;` declares for Excel, and the line's length.
pub fn declared(framing: TextFraming, body: &[u8]) -> Option<(u8, usize)> {
    let mut end = [0];
    let plain = TextFraming { quoted_after: None, ..framing };
    let line = (plain.frame(body, &mut end) == 1).then(|| &body[..end[0] as usize])?;
    let mut buffer = Vec::new();
    let text = framing.encoding.decode(&line[..framing.content_len(line)], &mut buffer);
    let text = text.strip_prefix(b"\"").and_then(|text| text.strip_suffix(b"\"")).unwrap_or(text);
    let (word, [delimiter, padding @ ..]) = text.split_at_checked(4)? else { return None };
    let usable = delimiter.is_ascii() && !b"\"\r\n".contains(delimiter);
    (word.eq_ignore_ascii_case(b"sep=") && usable && padding.iter().all(|byte| byte == delimiter))
        .then_some((*delimiter, line.len()))
}

/// The delimiter under which `read` gives the best table, for keys that use the columns `names`.
pub fn detect(read: impl Fn(u8) -> Vec<SampleRow>, names: &[&str]) -> u8 {
    let with_commas = read(b',');
    let score = |delimiter: &u8| {
        let rows = read(*delimiter);
        let named = header::naming(&rows, names).map(|row| rows[row].cells.len() > 1);
        let widths = || rows.iter().filter(|row| !row.is_comment()).map(|row| row.cells.len());
        let split = widths().filter(|&width| width > 1).count();
        let (width, regular) = commonest(widths().filter(|&width| width > 1));
        let deliberate = *delimiter != b',' || !commas_are_incidental(&rows);
        (named, split, regular, split > 0 && deliberate, width)
    };
    let best = CANDIDATES.into_iter().max_by_key(score).unwrap_or(b',');
    if best == b',' && is_column_of_decimals(&with_commas) { b';' } else { best }
}

/// Whether cutting at commas leaves tabs or quotes inside cells, or cuts only between digits.
fn commas_are_incidental(rows: &[SampleRow]) -> bool {
    let digit = |c: char| c.is_ascii_digit();
    let mut pairs = rows.iter().flat_map(|row| row.cells.windows(2));
    let cells = || rows.iter().flat_map(|row| &row.cells);
    let worded = |cell: &String| cell.contains('\t') || cell.contains('"');
    cells().any(worded) || pairs.all(|pair| pair[0].ends_with(digit) && pair[1].starts_with(digit))
}

/// One column of numbers with decimal commas has no delimiter to show, only a header of one cell.
fn is_column_of_decimals(rows: &[SampleRow]) -> bool {
    let number = KeyType::Number(NumberFormat::default());
    let is_number = |row: &SampleRow| number.admits(row.cells.join(",").as_bytes());
    let mut rows = rows.iter().filter(|row| row.extent() > 0);
    let titled = rows.next().is_some_and(|first| first.cells.len() == 1 && !is_number(first));
    let mut split = rows.filter(|row| row.cells.len() > 1).peekable();
    titled && split.peek().is_some() && split.all(is_number)
}
