//! JSON records that are not lines: the elements of one array, and values that span lines.
//!
//! Both end at a separator outside all brackets and strings: a comma, or a line end. The scan takes
//! 64 characters a step as bit masks, and looks at the brackets alone one by one.
//!
//! An element's record includes the comma and the blanks after it, so the elements can be moved as
//! they are. The file's last element is given a separator, and the output's last loses its own.

use super::codec::RecordGrouping;
use crate::error::RecordFault;
use crate::record::codec::FileEnd;
use crate::record::encoding::TextEncoding;
use crate::record::framing::TextFraming;
use crate::sys::bytes::{inside_quotes_mask, match_mask};

const BLOCK_CHARACTERS: usize = 64;

/// What the scan meets outside all brackets that it has seen open. Each has its byte offset.
enum OuterToken {
    Separator(usize),
    ClosingBracket(usize),
}

/// What a scan carries from one block to the next.
#[derive(Default)]
struct JsonNesting {
    depth: usize,
    /// All ones inside a string.
    in_string: u64,
    /// The last character was a backslash that escapes the next.
    escapes_next: bool,
}

impl JsonNesting {
    /// Gives `visit` the outer tokens of `data`, for as long as it returns true.
    fn scan(
        data: &[u8],
        encoding: TextEncoding,
        separator: u8,
        mut visit: impl FnMut(OuterToken) -> bool,
    ) -> Self {
        let unit = encoding.unit_bytes();
        let mut nesting = Self::default();
        for (step, bytes) in data.chunks(BLOCK_CHARACTERS * unit).enumerate() {
            let block = ascii_block(bytes, encoding);
            let offset_of =
                |bit: u64| (BLOCK_CHARACTERS * step + bit.trailing_zeros() as usize) * unit;
            let outside = !nesting.strings_in(&block);
            let opening = (match_mask(&block, b'{') | match_mask(&block, b'[')) & outside;
            let closing = (match_mask(&block, b'}') | match_mask(&block, b']')) & outside;
            let mut separators = match_mask(&block, separator) & outside;
            let mut brackets = opening | closing;
            loop {
                let bracket = brackets & brackets.wrapping_neg();
                // With no bracket left, this is the whole block.
                let before_bracket = bracket.wrapping_sub(1);
                let mut outer = if nesting.depth == 0 { separators & before_bracket } else { 0 };
                while outer != 0 {
                    if !visit(OuterToken::Separator(offset_of(outer))) {
                        return nesting;
                    }
                    outer &= outer - 1;
                }
                if bracket == 0 {
                    break;
                } else if bracket & opening != 0 {
                    nesting.depth += 1;
                } else if nesting.depth > 0 {
                    nesting.depth -= 1;
                } else if !visit(OuterToken::ClosingBracket(offset_of(bracket))) {
                    return nesting;
                }
                separators &= !before_bracket;
                brackets ^= bracket;
            }
        }
        nesting
    }

    /// A bit for each character of `block` that is inside a string.
    #[inline]
    fn strings_in(&mut self, block: &[u8; BLOCK_CHARACTERS]) -> u64 {
        let mut escaped = u64::from(std::mem::take(&mut self.escapes_next));
        let mut backslashes = match_mask(block, b'\\') & !escaped;
        while backslashes != 0 {
            let backslash = backslashes & backslashes.wrapping_neg();
            self.escapes_next = backslash >> 63 == 1;
            escaped |= backslash << 1;
            backslashes &= !(backslash | backslash << 1);
        }
        let strings = inside_quotes_mask(match_mask(block, b'"') & !escaped) ^ self.in_string;
        self.in_string = (strings >> 63).wrapping_neg();
        strings
    }
}

/// A byte for each character of `bytes`, and zeros after the last.
#[inline]
fn ascii_block(bytes: &[u8], encoding: TextEncoding) -> [u8; BLOCK_CHARACTERS] {
    if encoding.unit_bytes() == 1
        && let Some(full) = bytes.first_chunk()
    {
        return *full;
    }
    let mut block = [0; BLOCK_CHARACTERS];
    for (slot, character) in block.iter_mut().zip(encoding.ascii_characters(bytes)) {
        *slot = character;
    }
    block
}

/// Values one after another, each of which may span lines, as `jq` prints them.
pub struct JsonValueGrouping {
    pub text: TextFraming,
}

impl RecordGrouping for JsonValueGrouping {
    fn identity(&self) -> String {
        "json-values/1".into()
    }

    fn each_end(&self, data: &[u8], _is_complete: bool, visit: &mut dyn FnMut(usize) -> bool) {
        let TextFraming { encoding, line_end, .. } = self.text;
        JsonNesting::scan(data, encoding, line_end.final_byte(), |token| match token {
            OuterToken::Separator(offset) => visit(offset + encoding.unit_bytes()),
            OuterToken::ClosingBracket(_) => true,
        });
    }

    fn split_file_end(&self, rest: &[u8]) -> Result<FileEnd, RecordFault> {
        let unterminated = &rest[self.whole_records_len(rest)..];
        let nesting = JsonNesting::scan(unterminated, self.text.encoding, b'\n', |_| true);
        if nesting.depth > 0 || nesting.in_string != 0 {
            return Err(RecordFault::new(
                "the JSON value that begins here is never closed; the file was cut short, or a \
                 bracket or a quote is missing",
            ));
        }
        let terminator = match unterminated {
            [] => Vec::new(),
            value => self.text.missing_terminator(value)?,
        };
        Ok(FileEnd { record_bytes: rest.len(), terminator, footer: Vec::new() })
    }

    fn key_row<'a>(&self, record: &'a [u8]) -> Option<&'a [u8]> {
        Some(record)
    }

    fn keys_whole_records(&self) -> bool {
        true
    }

    fn oversized_remedy(&self) -> &'static str {
        "check that its brackets and quotes are closed"
    }
}

/// The elements of one array. The records begin after the opening bracket and its blanks.
pub struct JsonArrayGrouping {
    encoding: TextEncoding,
    /// What the file's last element is given, so that it can be followed by another.
    separator: Vec<u8>,
}

impl JsonArrayGrouping {
    /// The grouping of an array that has `indent` after its bracket, and then `elements`.
    pub fn new(encoding: TextEncoding, indent: &[u8], elements: &[u8]) -> Self {
        let separator = [&encoding.encode_ascii(b","), indent].concat();
        let mut grouping = Self { encoding, separator };
        let mut first_record = None;
        grouping.each_end(elements, false, &mut |end| {
            first_record = Some(&elements[..end]);
            false
        });
        // The file's own separator keeps its style, as between `[1, 2]` and `[1,2]`.
        if let Some(record) = first_record {
            grouping.separator = record[grouping.element_len(record)..].into();
        }
        grouping
    }

    /// The length of `records` without the comma at their end, and the blanks around that.
    #[inline]
    fn element_len(&self, records: &[u8]) -> usize {
        let with_comma = self.encoding.trim_end(records);
        let comma = with_comma.len().saturating_sub(self.encoding.unit_bytes());
        self.encoding.trim_end(&with_comma[..comma]).len()
    }
}

impl RecordGrouping for JsonArrayGrouping {
    fn identity(&self) -> String {
        "json-array/1".into()
    }

    fn each_end(&self, data: &[u8], is_complete: bool, visit: &mut dyn FnMut(usize) -> bool) {
        let unit = self.encoding.unit_bytes();
        JsonNesting::scan(data, self.encoding, b',', |token| {
            let OuterToken::Separator(comma) = token else { return false };
            // The blanks after a comma may go on, until the next element shows that they do not.
            let following = self.encoding.trim_start(&data[comma + unit..]);
            (is_complete || following.len() >= unit) && visit(data.len() - following.len())
        });
    }

    fn split_file_end(&self, rest: &[u8]) -> Result<FileEnd, RecordFault> {
        let mut closing = None;
        JsonNesting::scan(rest, self.encoding, b',', |token| {
            if let OuterToken::ClosingBracket(offset) = token {
                closing = Some(offset);
            }
            closing.is_none()
        });
        let closing = closing.ok_or_else(|| {
            RecordFault::new(
                "the JSON array is never closed; the file was cut short, or a bracket or a quote \
                 is missing from here on",
            )
        })?;
        if !self.encoding.trim_start(&rest[closing + self.encoding.unit_bytes()..]).is_empty() {
            return Err(RecordFault::new(
                "more follows the end of the JSON array; if the file holds several arrays, put \
                 each on one line, as `jq -c .` does, and set format = \"jsonl\"",
            ));
        }
        let last_start = self.whole_records_len(rest);
        let last_element = self.encoding.trim_end(&rest[last_start..closing]);
        let record_bytes = last_start + last_element.len();
        let terminator = if last_element.is_empty() { Vec::new() } else { self.separator.clone() };
        Ok(FileEnd { record_bytes, terminator, footer: rest[record_bytes..].into() })
    }

    fn needs_lookahead(&self) -> bool {
        true
    }

    fn confirms_record_end(&self, following: &[u8]) -> bool {
        // A blank here would belong to the record before.
        self.encoding.trim_start(following).len() == following.len()
    }

    fn trailing_separator_len(&self, records: &[u8]) -> usize {
        records.len() - self.element_len(records)
    }

    #[inline]
    fn key_row<'a>(&self, record: &'a [u8]) -> Option<&'a [u8]> {
        Some(&record[..self.element_len(record) + self.encoding.unit_bytes()])
    }

    fn keys_whole_records(&self) -> bool {
        false
    }

    fn oversized_remedy(&self) -> &'static str {
        "check that the file is one JSON array, whose brackets and quotes are closed"
    }
}
