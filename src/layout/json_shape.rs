//! Tells JSON Lines from one array, and from values that span lines.
//!
//! JSON Lines may hold a broken line, which `invalid` can excuse, and an open bracket there must not
//! swallow the lines below. So a file is taken for anything else only if its head parses that way,
//! or if its first line is what a pretty-printer writes.

use serde::de::IgnoredAny;
use serde_json::Deserializer;

use crate::manifest::{KeyField, KeySetting, RecordFormat};

/// A value that the head cuts short counts as spanning lines once it has this many. A broken line
/// of JSON Lines has failed to parse by then.
const MIN_LINES_OF_CUT_VALUE: usize = 4;

/// So many lines of other text may come before a document that is still noticed.
const MAX_LINES_BEFORE_DOCUMENT: usize = 16;

/// What the records of a JSON file are.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum JsonShape {
    /// One value on each line.
    Lines,
    /// Values that may span lines.
    Values,
    /// The elements of one array.
    Array,
}

/// The start of a JSON file, and what the manifest says of it.
pub struct JsonHead<'a> {
    /// In UTF-8.
    pub text: &'a [u8],
    pub is_file_end: bool,
    /// From the manifest or the file's name.
    pub format: RecordFormat,
    /// The manifest says `format = "json"`, so a later value may span lines though the first do not.
    pub may_span_lines: bool,
    pub keys: &'a [KeySetting],
}

/// The values that parse at the start of a file.
#[derive(Default)]
struct ParsedValues {
    count: usize,
    any_spans_lines: bool,
    any_shares_line: bool,
    /// What follows them is no JSON.
    is_malformed: bool,
}

impl JsonHead<'_> {
    /// The file's shape. If that leaves nothing to sort, it adds to `warnings`.
    pub fn shape(&self, warnings: &mut Vec<String>) -> JsonShape {
        let text = self.text.trim_ascii_start();
        let parsed = self.parse(text);
        let first_line = text.split(|byte| b"\r\n".contains(byte)).next().unwrap_or_default();
        let is_pretty = matches!(first_line.trim_ascii_end(), [b'{' | b'['] | [b'[', .., b'{']);
        let has_one_line = first_line.len() >= text.trim_ascii_end().len();
        let is_one_value = match parsed.count {
            0 => is_pretty || has_one_line || first_line.trim_ascii_end().ends_with(b"},"),
            count => count == 1 && (!parsed.is_malformed || parsed.any_spans_lines),
        };
        if text.starts_with(b"[") && is_one_value && !(has_one_line && self.is_one_row(text)) {
            return JsonShape::Array;
        }
        if parsed.any_shares_line && !parsed.is_malformed {
            warnings.push(
                "some JSON values begin on the line where another ends, and are sorted with it as \
                 one record; put each on a line of its own, as `jq -c .` does"
                    .into(),
            );
        }
        let is_pretty_but_broken = is_pretty && parsed.count == 0;
        if !(parsed.any_spans_lines || is_pretty_but_broken || self.may_span_lines) {
            return JsonShape::Lines;
        }
        if parsed.count == 1 && parsed.any_spans_lines && self.is_file_end {
            warnings.push(
                "the file is one JSON value, so it is one record; to sort an array within it, \
                 extract that first, as `jq .items` does"
                    .into(),
            );
        }
        JsonShape::Values
    }

    /// The first line, if it is no JSON and hides a value that spans lines. Such a file is not
    /// JSON Lines, and to sort its lines would tear that value apart.
    pub fn line_before_document(&self) -> Option<&[u8]> {
        let text = self.text.trim_ascii_start();
        let is_opening = |line: &&[u8]| matches!(line.trim_ascii_start(), [b'{' | b'[', ..]);
        let lines = text.split_inclusive(|&byte| byte == b'\n').take(MAX_LINES_BEFORE_DOCUMENT);
        let mut before = lines.take_while(|line| !is_opening(line)).peekable();
        let first_line = before.peek().copied()?;
        let document = &text[before.map(<[u8]>::len).sum()..];
        let hides_document = is_opening(&document) && self.parse(document).any_spans_lines;
        hides_document.then_some(first_line.trim_ascii_end())
    }

    fn parse(&self, text: &[u8]) -> ParsedValues {
        let text = without_python_numbers(text);
        let line_ends = |value: &[u8]| {
            let value = value.trim_ascii();
            [b'\n', b'\r'].map(|end| memchr::memchr_iter(end, value).count()).into_iter().max()
        };
        let mut parsed = ParsedValues::default();
        let mut values = Deserializer::from_slice(&text).into_iter::<IgnoredAny>();
        let mut start = 0;
        while let Some(value) = values.next() {
            match value {
                Ok(IgnoredAny) => {
                    parsed.any_spans_lines |=
                        line_ends(&text[start..values.byte_offset()]) > Some(0);
                    let mut blanks =
                        text[start..].iter().take_while(|byte| byte.is_ascii_whitespace());
                    parsed.any_shares_line |=
                        start > 0 && !blanks.any(|byte| b"\r\n".contains(byte));
                    start = values.byte_offset();
                }
                Err(error) if error.is_eof() && !self.is_file_end => {
                    let is_long = line_ends(&text[start..]) >= Some(MIN_LINES_OF_CUT_VALUE);
                    parsed.any_spans_lines |= is_long || start == 0 && line_ends(&text) > Some(0);
                }
                Err(_) => {
                    parsed.is_malformed = true;
                    break;
                }
            }
            parsed.count += 1;
        }
        parsed
    }

    /// Whether the one-line `array` is a row of JSON Lines, whose keys are its own elements.
    fn is_one_row(&self, array: &[u8]) -> bool {
        let paths = self.keys.iter().filter_map(|key| match &key.field {
            KeyField::Named(path) => Some(path.trim_start_matches(['$', '.', ' '])),
            _ => None,
        });
        let is_index = |path: &str| path.starts_with(|c: char| c == '[' || c.is_ascii_digit());
        let has_paths = paths.clone().next().is_some();
        let has_only_indexes = paths.clone().all(is_index);
        let holds_arrays = array[1..].trim_ascii_start().starts_with(b"[");
        has_only_indexes && (self.format == RecordFormat::Jsonl || has_paths && !holds_arrays)
    }
}

/// `text` with digits in the place of `NaN` and `Infinity`, which Python writes though JSON has
/// neither.
fn without_python_numbers(text: &[u8]) -> Vec<u8> {
    let mut text = text.to_vec();
    for word in ["NaN", "Infinity"] {
        let starts: Vec<_> = memchr::memmem::find_iter(&text, word).collect();
        for start in starts {
            text[start..start + word.len()].fill(b'1');
        }
    }
    text
}
