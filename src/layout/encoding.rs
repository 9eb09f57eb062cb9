//! Detects a text file's encoding and line ends from its first bytes.
//!
//! A byte-order mark outranks the `encoding` setting: the mark is about this file, and the setting
//! may be a whole directory's.

use super::head::FileHead;
use crate::error::RecordFault;
use crate::record::{LineEnd, TextEncoding, TextFraming};

/// The ASCII characters that show UTF-16 with no byte-order mark. A plain file needs more, since it
/// may hold any bytes.
const MIN_UTF16_CHARACTERS: usize = 2;
const MIN_UTF16_CHARACTERS_IF_PLAIN: usize = 16;

/// What the first bytes say about the encoding.
#[derive(Clone, Copy)]
pub struct DetectedEncoding {
    pub encoding: TextEncoding,
    /// The length of the byte-order mark.
    pub mark_bytes: usize,
    /// Neither a mark nor a setting gave the encoding.
    pub is_guess: bool,
}

/// The encoding of a file. If `is_plain`, the file is taken for bytes unless there is strong
/// evidence of UTF-16.
pub fn detect(
    head: FileHead,
    setting: Option<TextEncoding>,
    is_plain: bool,
) -> Result<DetectedEncoding, RecordFault> {
    let certain = |encoding, mark_bytes| DetectedEncoding { encoding, mark_bytes, is_guess: false };
    let is_utf16 = |newline: &[u8; 2]| !is_plain || has_utf16_lines(head.bytes, newline);
    Ok(match (head.bytes, setting) {
        ([0xFF, 0xFE, 0, 0, _, _, 0, 0, ..] | [0, 0, 0xFE, 0xFF, 0, 0, ..], _) => {
            return Err(RecordFault::new("the file is in UTF-32; save it as UTF-8 or UTF-16"));
        }
        // The signatures of zip, which .xlsx is, and of the container of .xls.
        ([b'P', b'K', 3, 4, ..] | [0xD0, 0xCF, 0x11, 0xE0, ..], _) if !is_plain => {
            return Err(RecordFault::new(
                "the file is a workbook or a zip archive, not text; export it as CSV, or unpack it",
            ));
        }
        ([0xEF, 0xBB, 0xBF, ..], Some(TextEncoding::Utf8)) => certain(TextEncoding::Utf8, 3),
        ([0xEF, 0xBB, 0xBF, ..], _) => certain(TextEncoding::Unmarked, 3),
        ([0xFF, 0xFE, ..], _) if is_utf16(b"\n\0") => certain(TextEncoding::Utf16Le, 2),
        ([0xFE, 0xFF, ..], _) if is_utf16(b"\0\n") => certain(TextEncoding::Utf16Be, 2),
        (_, Some(encoding)) => certain(encoding, 0),
        (_, None) => {
            DetectedEncoding { encoding: guess(head, is_plain), mark_bytes: 0, is_guess: true }
        }
    })
}

fn guess(head: FileHead, is_plain: bool) -> TextEncoding {
    let min_characters =
        if is_plain { MIN_UTF16_CHARACTERS_IF_PLAIN } else { MIN_UTF16_CHARACTERS };
    match unmarked_utf16(head.bytes, min_characters) {
        Some(encoding) => encoding,
        None if !is_plain && is_mostly_invalid_utf8(head) => TextEncoding::WINDOWS_1252,
        None => TextEncoding::Unmarked,
    }
}

/// Bytes may begin like a UTF-16 mark by chance. They then have line ends, but none of two bytes.
fn has_utf16_lines(bytes: &[u8], newline: &[u8; 2]) -> bool {
    let (units, odd_byte) = bytes.as_chunks::<2>();
    let is_one_utf16_line = odd_byte.is_empty() && !bytes.contains(&b'\n');
    units.contains(newline) || is_one_utf16_line
}

/// The byte order in which `bytes` are lines of UTF-16, mostly of printable ASCII.
fn unmarked_utf16(bytes: &[u8], min_characters: usize) -> Option<TextEncoding> {
    let (units, []) = bytes.as_chunks::<2>() else { return None };
    let is_text_with_low_byte_at = |low: usize| {
        let latin1 = || units.iter().filter(|unit| unit[1 - low] == 0).map(|unit| unit[low]);
        let count = latin1().count();
        let is_mostly_latin1 = count >= min_characters && 4 * count > 3 * units.len();
        let has_lines = latin1().any(|byte| matches!(byte, b'\n' | b'\r'));
        let is_printable = latin1().all(|byte| byte >= b' ' || byte.is_ascii_whitespace());
        is_mostly_latin1 && has_lines && is_printable
    };
    if is_text_with_low_byte_at(0) {
        return Some(TextEncoding::Utf16Le);
    }
    is_text_with_low_byte_at(1).then_some(TextEncoding::Utf16Be)
}

/// Whether more of the characters beyond ASCII fail as UTF-8 than pass.
fn is_mostly_invalid_utf8(head: FileHead) -> bool {
    // The end of the head may cut a character short.
    let cut_bytes = if head.is_whole_file { 0 } else { 3 };
    let end = head.bytes.len().saturating_sub(cut_bytes);
    let mut valid = 0;
    let mut invalid = 0;
    let mut offset = 0;
    for chunk in head.bytes.utf8_chunks() {
        valid += chunk.valid().chars().filter(|character| !character.is_ascii()).count();
        offset += chunk.valid().len();
        invalid += usize::from(!chunk.invalid().is_empty() && offset < end);
        offset += chunk.invalid().len();
    }
    invalid > valid
}

/// How many lines end in each way.
#[derive(Clone, Copy)]
pub struct LineEndCounts {
    pub lf: usize,
    pub crlf: usize,
    pub cr: usize,
}

impl LineEndCounts {
    pub fn count(encoding: TextEncoding, text: &[u8]) -> Self {
        let count =
            |line_end| TextFraming { encoding, line_end, quoted_after: None }.count_lines(text);
        let pair = encoding.encode_ascii(b"\r\n");
        let offsets = memchr::memmem::find_iter(text, &pair);
        let crlf = offsets.filter(|offset| offset.is_multiple_of(encoding.unit_bytes())).count();
        Self { lf: count(LineEnd::Lf) - crlf, crlf, cr: count(LineEnd::Cr) - crlf }
    }

    /// The commoner of LF and CRLF.
    pub fn usual(self) -> LineEnd {
        if self.crlf > 0 && self.crlf >= self.lf { LineEnd::CrLf } else { LineEnd::Lf }
    }
}

/// Whether lines end in a lone CR, as on old Macs. In a table, line ends between quotes do not
/// count, since a cell may hold any number of another kind.
pub fn has_cr_line_ends(encoding: TextEncoding, text: &[u8], is_table: bool) -> bool {
    let mut buffer = Vec::new();
    let between_quotes = encoding.decode(text, &mut buffer).split(|&byte| is_table && byte == b'"');
    let mut cr = 0;
    let mut lf = 0;
    for unquoted in between_quotes.step_by(2) {
        cr += memchr::memchr_iter(b'\r', unquoted).count();
        lf += memchr::memchr_iter(b'\n', unquoted).count();
    }
    // A last CR may be the first half of a CRLF.
    cr > 4 * lf + usize::from(text.ends_with(&encoding.encode_ascii(b"\r")))
}
