//! The prefixes that make a line a comment, in a file's own encoding.

use crate::record::encoding::TextEncoding;

/// What comment lines begin with. With no marks, no line is a comment.
#[derive(Clone, Debug, Default)]
pub struct CommentMarks {
    /// Encoded, none empty, and the longest first.
    marks: Vec<Vec<u8>>,
}

impl CommentMarks {
    pub fn new(marks: &[impl AsRef<str>], encoding: TextEncoding) -> Self {
        let mut marks: Vec<_> = marks.iter().map(|mark| encode(mark.as_ref(), encoding)).collect();
        marks.sort_by(|a, b| b.len().cmp(&a.len()).then(a.cmp(b)));
        Self { marks }
    }

    pub fn is_empty(&self) -> bool {
        self.marks.is_empty()
    }

    /// Whether `text` begins with a comment.
    #[inline]
    pub fn begin(&self, text: &[u8]) -> bool {
        self.strip_from(text).is_some()
    }

    /// What follows the mark that `text` begins with.
    #[inline]
    pub fn strip_from<'a>(&self, text: &'a [u8]) -> Option<&'a [u8]> {
        // The first byte settles nearly every line, and spares the call that compares slices.
        let mut likely = self.marks.iter().filter(|mark| mark.first() == text.first());
        likely.find_map(|mark| text.strip_prefix(&mark[..]))
    }

    pub(super) fn identity(&self) -> String {
        self.marks.iter().map(|mark| format!(" comment=\"{}\"", mark.escape_ascii())).collect()
    }
}

fn encode(text: &str, encoding: TextEncoding) -> Vec<u8> {
    match encoding {
        TextEncoding::Utf8 | TextEncoding::Unmarked => text.into(),
        TextEncoding::Utf16Le => text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        TextEncoding::Utf16Be => text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        TextEncoding::Legacy(code_page) => code_page.encode(text).0.into(),
    }
}
