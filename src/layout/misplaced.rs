//! Rows that are sorted as data, though they look like something else.
//!
//! They could be data, so their order stands. But a warning names the setting that would keep them
//! in their place. Comments show at the top of a file, totals at its end, and a repeated header
//! anywhere.

use memchr::memmem;

use crate::record::TextFraming;
use crate::record::wording::{is_totals_label, quoted};

/// How much of a file's end is searched for a row of totals.
pub const TAIL_BYTES: usize = 4096;

/// A row of totals may have this many rows below it, such as the date of the export.
const MAX_ROWS_BELOW_TOTALS: usize = 2;

/// How much of a file's start is searched for comments.
const LEADING_BYTES: usize = 16 << 10;

/// What the lines on top of common formats begin with. The words must be followed by a blank.
const COMMENT_SIGNS: [&str; 2] = ["#", "@"];
const COMMENT_WORDS: [&str; 2] = ["track", "browser"];

/// Leading lines that should not be sorted one by one.
pub struct LeadingLines {
    /// How many lines there are.
    pub count: usize,
    /// Says what they look like, and names the setting for that.
    pub advice: String,
}

impl LeadingLines {
    /// Looks at the first `records` of a file that has the `known_marks` for comments.
    pub fn find(
        text: TextFraming,
        records: &[u8],
        is_file_end: bool,
        known_marks: &[String],
    ) -> Option<Self> {
        let decoded = decode(text, &records[..records.len().min(LEADING_BYTES)]);
        let lines: Vec<_> =
            decoded.split_terminator(char::from(text.line_end.final_byte())).collect();
        let goes_on = !is_file_end || records.len() > LEADING_BYTES;
        Self::of_sequences(&lines).or_else(|| Self::of_comments(&lines, goes_on, known_marks))
    }

    /// FASTQ begins with `@` as SAM does, but `comment` would tear its records apart.
    fn of_sequences(lines: &[&str]) -> Option<Self> {
        let is_sequence = |line: &str| {
            let letters = line.trim_end();
            !letters.is_empty() && letters.bytes().all(|byte| byte.is_ascii_alphabetic())
        };
        let advice = match lines {
            [name, _, plus, _, ..] if name.starts_with('@') && plus.starts_with('+') => {
                "the file looks like FASTQ, but its lines are sorted one by one; set \
                 record_lines = 4"
            }
            [name, sequence, ..] if name.starts_with('>') && is_sequence(sequence) => {
                "the file looks like FASTA, but its lines are sorted one by one; set \
                 record_start = \"^>\""
            }
            _ => return None,
        };
        Some(Self { count: lines.len(), advice: advice.into() })
    }

    fn of_comments(lines: &[&str], goes_on: bool, known_marks: &[String]) -> Option<Self> {
        let leading: Vec<_> = lines.iter().map_while(|line| comment_mark(line)).collect();
        let first = lines.first().filter(|_| !leading.is_empty())?;
        let below = &lines[leading.len()..];
        // In a list of colours or of handles, the sign is part of the data.
        let marked_below = below.iter().filter(|line| comment_mark(line).is_some()).count();
        let is_long_header =
            goes_on && ["##", "# ", "@HD\t", "@SQ\t"].iter().any(|start| first.starts_with(start));
        if 2 * marked_below >= below.len() && !is_long_header {
            return None;
        }
        let mut marks: Vec<_> =
            known_marks.iter().map(String::as_str).chain(leading.clone()).collect();
        marks.sort_unstable();
        marks.dedup();
        let setting = match marks[..] {
            [only] => format!("{only:?}"),
            _ => format!("{marks:?}"),
        };
        let advice = format!(
            "the line {} looks like a comment, but is sorted as data; set comment = {setting} to \
             keep such lines on top",
            quoted(first.trim_end())
        );
        Some(Self { count: leading.len(), advice })
    }
}

fn comment_mark(line: &str) -> Option<&'static str> {
    let begins_with_word =
        |word: &&str| line.strip_prefix(*word).is_some_and(|rest| rest.starts_with([' ', '\t']));
    let sign = COMMENT_SIGNS.into_iter().find(|sign| line.starts_with(sign));
    sign.or_else(|| COMMENT_WORDS.into_iter().find(begins_with_word))
}

/// The checks of one text file that need more than its head.
#[derive(Clone)]
pub struct MisplacedRowChecks {
    text: TextFraming,
    /// The row on top that names the columns, with its line end.
    header_row: Option<Vec<u8>>,
    /// The file has no footer, and is of a format that may have totals.
    may_have_totals: bool,
}

impl MisplacedRowChecks {
    pub fn new(text: TextFraming, header_row: Option<&[u8]>, may_have_totals: bool) -> Self {
        let header_row = header_row.filter(|row| !text.is_blank(row)).map(<[u8]>::to_vec);
        Self { text, header_row, may_have_totals }
    }

    /// The row that should not occur among the records.
    pub fn header_row(&self) -> Option<&[u8]> {
        self.header_row.as_deref()
    }

    /// The warning for whole `records` of which one repeats the header.
    pub fn repeated_header(&self, records: &[u8]) -> Option<String> {
        let row = self.header_row()?;
        let content = &row[..self.text.content_len(row)];
        let encoding = self.text.encoding;
        let is_line_end = |character: u8| matches!(character, b'\r' | b'\n');
        let is_whole_line = |&start: &usize| {
            let before = &records[..start];
            // Files that were joined keep their byte-order marks.
            let marks: [&[u8]; 3] = [b"\xEF\xBB\xBF", b"\xFF\xFE", b"\xFE\xFF"];
            let before = marks.iter().find_map(|mark| before.strip_suffix(*mark)).unwrap_or(before);
            let after = &records[start + content.len()..];
            start.is_multiple_of(encoding.unit_bytes())
                && encoding.ascii_characters(before).next_back().is_none_or(is_line_end)
                && encoding.ascii_characters(after).next().is_some_and(is_line_end)
        };
        memmem::find_iter(records, content).find(is_whole_line)?;
        Some(format!(
            "the header {} is repeated among the rows, and is sorted as data; if files were \
             joined, sort them as separate `inputs`, or set `comment` to that line to keep its \
             copies on top",
            quoted(decode(self.text, content))
        ))
    }

    /// The warning for a file whose records end with `tail`, if those end with totals.
    pub fn totals_row(&self, tail: &[u8]) -> Option<String> {
        if !self.may_have_totals {
            return None;
        }
        let tail = decode(self.text, &tail[tail.len().saturating_sub(TAIL_BYTES)..]);
        let is_blank = |line: &&str| line.trim_matches([',', ';', '|', ' ', '\t', '\r']).is_empty();
        let lines = tail.rsplit(char::from(self.text.line_end.final_byte())).skip_while(is_blank);
        let lines: Vec<_> = lines.collect();
        let last_rows = MAX_ROWS_BELOW_TOTALS + 1;
        let rows_below = lines.iter().take(last_rows).rposition(|line| is_totals_row(line))?;
        // Where "Total" is an ordinary value, it is not only at the end.
        let above = &lines[rows_below + 1..];
        let totals_above = above.iter().filter(|line| is_totals_row(line)).count();
        (4 * totals_above < above.len().max(1)).then(|| {
            format!(
                "the row {} looks like totals, but is sorted as data; set footer = {} to keep it \
                 at the bottom",
                quoted(lines[rows_below].trim_end()),
                rows_below + 1
            )
        })
    }
}

/// Whether `line` has a word such as "Total" in its first filled cell, and then a figure.
fn is_totals_row(line: &str) -> bool {
    let ends_label = |character: char| ",;|\t\":(-$€£".contains(character);
    let cells = line.trim_start_matches(|character| character == ' ' || ends_label(character));
    let label_bytes = cells.find(|c: char| ends_label(c) || c.is_ascii_digit());
    let (label, rest) = cells.split_at(label_bytes.unwrap_or(cells.len()));
    is_totals_label(label) && rest.contains(|character: char| character.is_ascii_digit())
}

fn decode(text: TextFraming, bytes: &[u8]) -> String {
    String::from_utf8_lossy(text.encoding.decode(bytes, &mut Vec::new())).into_owned()
}
