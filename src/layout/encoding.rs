//! A text file's encoding and line ends, from its first bytes.
//!
//! A byte-order mark outranks the `encoding` setting: the mark is about this file, and the setting
//! may be a whole directory's.

use super::FileHead;
use crate::error::RecordFault;
use crate::record::{LineEnd, TextEncoding, TextFraming};

/// What the first bytes say about the encoding.
#[derive(Clone, Copy)]
pub struct DetectedEncoding {
    pub encoding: TextEncoding,
    /// The length of the byte-order mark.
    pub mark: usize,
    /// Neither a mark nor a setting says so.
    pub guessed: bool,
}

/// `plain` files are sorted as bytes unless there is strong reason not to.
pub fn encoding(
    head: FileHead,
    setting: Option<TextEncoding>,
    plain: bool,
) -> Result<DetectedEncoding, RecordFault> {
    let (encoding, mark) = match (head.bytes, setting) {
        ([0xFF, 0xFE, 0, 0, _, _, 0, 0, ..] | [0, 0, 0xFE, 0xFF, 0, 0, ..], _) => {
            return Err(RecordFault::new("the file is in UTF-32; save it as UTF-8 or UTF-16"));
        }
        ([b'P', b'K', 3, 4, ..] | [0xD0, 0xCF, 0x11, 0xE0, ..], _) if !plain => {
            return Err(RecordFault::new(
                "the file is a workbook or a zip archive, not text; export it as CSV, or unpack it",
            ));
        }
        ([0xEF, 0xBB, 0xBF, ..], Some(TextEncoding::Utf8)) => (TextEncoding::Utf8, 3),
        ([0xEF, 0xBB, 0xBF, ..], _) => (TextEncoding::Unmarked, 3),
        ([0xFF, 0xFE, ..], _) if !plain || has_wide_lines(head, *b"\n\0") => {
            (TextEncoding::Utf16Le, 2)
        }
        ([0xFE, 0xFF, ..], _) if !plain || has_wide_lines(head, *b"\0\n") => {
            (TextEncoding::Utf16Be, 2)
        }
        (_, Some(encoding)) => (encoding, 0),
        (bytes, None) => {
            let narrow = || if plain { TextEncoding::Unmarked } else { narrow(head) };
            let encoding = unmarked_utf16(bytes, if plain { 16 } else { 2 }).unwrap_or_else(narrow);
            return Ok(DetectedEncoding { encoding, mark: 0, guessed: true });
        }
    };
    Ok(DetectedEncoding { encoding, mark, guessed: false })
}

/// Bytes may begin like a mark by chance. Then they have line ends, but none of two bytes.
fn has_wide_lines(head: FileHead, newline: [u8; 2]) -> bool {
    let (units, odd) = head.bytes.as_chunks::<2>();
    units.contains(&newline) || odd.is_empty() && !head.bytes.contains(&b'\n')
}

/// UTF-16 in which at least `least` characters, and most of them, are printable ASCII or line ends.
fn unmarked_utf16(bytes: &[u8], least: usize) -> Option<TextEncoding> {
    let (units, []) = bytes.as_chunks::<2>() else { return None };
    [(TextEncoding::Utf16Le, 0), (TextEncoding::Utf16Be, 1)].into_iter().find_map(
        |(encoding, low)| {
            let narrow = || units.iter().filter(|unit| unit[1 - low] == 0).map(|unit| unit[low]);
            let is_text = |byte: u8| byte >= b' ' || byte.is_ascii_whitespace();
            let count = narrow().count();
            let has_lines = narrow().any(|byte| matches!(byte, b'\n' | b'\r'));
            (count >= least && 4 * count > 3 * units.len() && has_lines && narrow().all(is_text))
                .then_some(encoding)
        },
    )
}

/// Windows-1252 if more of the accents fail as UTF-8 than pass.
fn narrow(head: FileHead) -> TextEncoding {
    let cut_character = if head.is_whole_file { 0 } else { 3 };
    let end = head.bytes.len().saturating_sub(cut_character);
    let (mut valid, mut invalid, mut at) = (0, 0, 0);
    for chunk in head.bytes.utf8_chunks() {
        valid += chunk.valid().bytes().filter(|&byte| byte >= 0xC0).count();
        at += chunk.valid().len();
        invalid += usize::from(!chunk.invalid().is_empty() && at < end);
        at += chunk.invalid().len();
    }
    if invalid > valid { TextEncoding::WINDOWS_1252 } else { TextEncoding::Unmarked }
}

/// How many lines end in each way.
#[derive(Clone, Copy)]
pub struct LineEndCounts {
    pub lf: usize,
    pub crlf: usize,
    pub cr: usize,
}

impl LineEndCounts {
    pub fn count(encoding: TextEncoding, body: &[u8]) -> Self {
        let lines =
            |line_end| TextFraming { encoding, line_end, quoted_after: None }.count_lines(body);
        let pair = encoding.encode_ascii(b"\r\n");
        let found = memchr::memmem::find_iter(body, &pair);
        let crlf = found.filter(|at| at.is_multiple_of(encoding.unit_bytes())).count();
        Self { lf: lines(LineEnd::Lf) - crlf, crlf, cr: lines(LineEnd::Cr) - crlf }
    }

    /// The commoner of LF and CRLF.
    pub fn usual(self) -> LineEnd {
        if self.crlf > 0 && self.crlf >= self.lf { LineEnd::CrLf } else { LineEnd::Lf }
    }
}

/// Whether lines end in a lone CR, as on old Macs. In a `table`, line ends between quotes do not
/// count, since a cell may hold any number of another kind.
pub fn is_old_mac(encoding: TextEncoding, body: &[u8], table: bool) -> bool {
    let mut buffer = Vec::new();
    let unquoted = encoding.decode(body, &mut buffer).split(|&byte| table && byte == b'"');
    let (mut cr, mut lf) = (0, 0);
    for text in unquoted.step_by(2) {
        cr += memchr::memchr_iter(b'\r', text).count();
        lf += memchr::memchr_iter(b'\n', text).count();
    }
    // A last CR may be the first half of a CRLF.
    cr > 4 * lf + usize::from(body.ends_with(&encoding.encode_ascii(b"\r")))
}
