//! How a file's bytes stand for text.
//!
//! Records are never converted. Only the values of their keys are converted, to UTF-8, whose byte
//! order is the order of code points.

use encoding_rs::{UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

/// A character encoding.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TextEncoding {
    /// UTF-8, whose bytes are taken as they are, valid or not.
    Utf8,
    /// UTF-8, with each byte that is not valid there read as Windows-1252. A file that begins in
    /// ASCII is read this way, since its first accent may come a million records on.
    Unmarked,
    Utf16Le,
    Utf16Be,
    /// A code page that agrees with ASCII.
    Legacy(&'static encoding_rs::Encoding),
}

impl TextEncoding {
    pub const WINDOWS_1252: Self = Self::Legacy(&encoding_rs::WINDOWS_1252_INIT);

    /// The encoding that has `label` in the WHATWG Encoding Standard, or in Python or iconv.
    pub fn from_label(label: &str) -> Option<Self> {
        let label = label.trim().to_ascii_lowercase().replace('_', "-");
        let label = match label.as_str() {
            "utf-8-sig" | "utf-8-bom" => "utf-8",
            "utf16" | "utf16le" | "utf-16-le" => "utf-16le",
            "utf16be" | "utf-16-be" => "utf-16be",
            "latin-1" | "ansi" => "windows-1252",
            "cp932" => "shift-jis",
            "cp936" => "gbk",
            "cp949" => "euc-kr",
            "cp950" => "big5",
            "mac-roman" | "macroman" => "macintosh",
            other => other,
        };
        match encoding_rs::Encoding::for_label(label.as_bytes())? {
            found if found == UTF_8 => Some(Self::Utf8),
            found if found == UTF_16LE => Some(Self::Utf16Le),
            found if found == UTF_16BE => Some(Self::Utf16Be),
            // Framing looks for line ends, delimiters and quotes as single ASCII bytes.
            found => found.is_ascii_compatible().then_some(Self::Legacy(found)),
        }
    }

    /// The name to show.
    pub fn name(self) -> String {
        self.standard().name().to_ascii_lowercase()
    }

    /// The bytes in a code unit.
    pub fn unit_bytes(self) -> usize {
        if matches!(self, Self::Utf16Le | Self::Utf16Be) { 2 } else { 1 }
    }

    /// The ASCII `text` in this encoding.
    pub fn encode_ascii(self, text: &[u8]) -> Vec<u8> {
        match self {
            Self::Utf16Le => text.iter().flat_map(|&byte| [byte, 0]).collect(),
            Self::Utf16Be => text.iter().flat_map(|&byte| [0, byte]).collect(),
            _ => text.to_vec(),
        }
    }

    /// A byte for each code unit of `text`, which is ASCII only if the unit is.
    #[inline]
    pub fn ascii_characters(self, text: &[u8]) -> impl DoubleEndedIterator<Item = u8> {
        text.chunks_exact(self.unit_bytes()).map(move |unit| match (self, unit) {
            (_, &[byte]) | (Self::Utf16Le, &[byte, 0]) | (Self::Utf16Be, &[0, byte]) => byte,
            _ => 0xFF,
        })
    }

    /// `text` without the ASCII blanks and line ends that it begins with.
    #[inline]
    pub fn trim_start(self, text: &[u8]) -> &[u8] {
        if self.unit_bytes() == 1 {
            return text.trim_ascii_start();
        }
        &text[2 * self.ascii_characters(text).take_while(u8::is_ascii_whitespace).count()..]
    }

    /// `text` without the ASCII blanks and line ends that it ends with.
    #[inline]
    pub fn trim_end(self, text: &[u8]) -> &[u8] {
        if self.unit_bytes() == 1 {
            return text.trim_ascii_end();
        }
        let blanks = self.ascii_characters(text).rev().take_while(u8::is_ascii_whitespace).count();
        &text[..text.len() - 2 * blanks]
    }

    /// Whether [`decode`](Self::decode) would leave `bytes` as they are.
    #[inline]
    pub fn needs_no_decoding(self, bytes: &[u8]) -> bool {
        match self {
            Self::Utf8 => true,
            Self::Unmarked => encoding_rs::Encoding::utf8_valid_up_to(bytes) == bytes.len(),
            Self::Utf16Le | Self::Utf16Be => false,
            Self::Legacy(_) => bytes.is_ascii(),
        }
    }

    /// `bytes` as UTF-8. The result is in `buffer` if the bytes have to change.
    pub fn decode<'a>(self, bytes: &'a [u8], buffer: &'a mut Vec<u8>) -> &'a [u8] {
        if self.needs_no_decoding(bytes) {
            return bytes;
        }
        buffer.clear();
        if self == Self::Unmarked {
            for chunk in bytes.utf8_chunks() {
                buffer.extend_from_slice(chunk.valid().as_bytes());
                append_decoded(WINDOWS_1252, chunk.invalid(), buffer);
            }
        } else {
            append_decoded(self.standard(), bytes, buffer);
        }
        buffer
    }

    /// The encoding as `encoding_rs` knows it.
    fn standard(self) -> &'static encoding_rs::Encoding {
        match self {
            Self::Utf8 | Self::Unmarked => UTF_8,
            Self::Utf16Le => UTF_16LE,
            Self::Utf16Be => UTF_16BE,
            Self::Legacy(encoding) => encoding,
        }
    }
}

fn append_decoded(encoding: &'static encoding_rs::Encoding, mut bytes: &[u8], out: &mut Vec<u8>) {
    let mut decoder = encoding.new_decoder_without_bom_handling();
    let mut piece = [0; 256];
    loop {
        let (result, read, written, _) = decoder.decode_to_utf8(bytes, &mut piece, true);
        out.extend_from_slice(&piece[..written]);
        bytes = &bytes[read..];
        if result == encoding_rs::CoderResult::InputEmpty {
            return;
        }
    }
}
