//! How a record is written with the size of its group, so that the output is still in the format of
//! the input.

use super::encoding::TextEncoding;

/// The name of the column, and of the JSON member, that holds the count.
pub const COUNT_NAME: &str = "count";

/// The digits of the greatest count.
const MAX_DIGITS: usize = 20;

/// `uniq -c` pads a count with blanks to this width.
const UNIQ_WIDTH: usize = 7;

const JSON_BEFORE_COUNT: &[u8] = b"{\"count\":";
const JSON_BEFORE_RECORD: &[u8] = b"\"record\":";

/// Stands for the value of a blank line.
const JSON_NULL: &[u8] = b"null";

/// Where the count goes.
#[derive(Clone, Copy, Debug)]
pub enum CountStyle {
    /// Before the line, as by `uniq -c`.
    Lines,
    /// In a new first column, before this delimiter.
    Column(u8),
    /// In an object, beside the record.
    JsonValues,
    /// The same, for records that end with the comma of their array.
    JsonArray,
}

/// Writes the records of one file with counts.
#[derive(Clone, Copy, Debug)]
pub struct CountFormat {
    pub style: CountStyle,
    pub encoding: TextEncoding,
}

impl CountFormat {
    /// No record grows by more bytes than this.
    pub const MAX_GROWTH: usize =
        2 * (JSON_BEFORE_COUNT.len() + MAX_DIGITS + JSON_BEFORE_RECORD.len() + JSON_NULL.len() + 2);

    /// The bytes by which a record grows, if its count is no wider than `uniq -c` expects.
    pub fn usual_growth(self) -> usize {
        self.write(10_u64.pow(UNIQ_WIDTH as u32) - 1, b"", &mut [0; Self::MAX_GROWTH])
    }

    /// Writes `record` and its `count` to the front of `out`, and returns their length.
    #[inline]
    pub fn write(self, count: u64, record: &[u8], out: &mut [u8]) -> usize {
        let mut text = EncodedText { out, length: 0, encoding: self.encoding };
        match self.style {
            CountStyle::Lines => {
                text.push_count(count, UNIQ_WIDTH, b' ');
                text.push_encoded(record);
            }
            CountStyle::Column(delimiter) => {
                text.push_count(count, 0, delimiter);
                text.push_encoded(record);
            }
            CountStyle::JsonValues | CountStyle::JsonArray => {
                self.write_json(count, record, &mut text);
            }
        }
        text.length
    }

    fn write_json(self, count: u64, record: &[u8], text: &mut EncodedText) {
        let mut value = self.encoding.trim_end(record);
        if matches!(self.style, CountStyle::JsonArray) {
            let comma = value.len().saturating_sub(self.encoding.unit_bytes());
            value = self.encoding.trim_end(&value[..comma]);
        }
        let separator = &record[value.len()..];
        text.push_ascii(JSON_BEFORE_COUNT);
        text.push_count(count, 0, b',');
        text.push_ascii(JSON_BEFORE_RECORD);
        match self.encoding.trim_start(value) {
            [] => text.push_ascii(JSON_NULL),
            value => text.push_encoded(value),
        }
        text.push_ascii(b"}");
        text.push_encoded(separator);
    }
}

/// Text in a file's encoding, written from the front of `out`.
struct EncodedText<'a> {
    out: &'a mut [u8],
    length: usize,
    encoding: TextEncoding,
}

impl EncodedText<'_> {
    #[inline]
    fn push_encoded(&mut self, bytes: &[u8]) {
        self.out[self.length..][..bytes.len()].copy_from_slice(bytes);
        self.length += bytes.len();
    }

    #[inline]
    fn push_ascii(&mut self, text: &[u8]) {
        match self.encoding {
            TextEncoding::Utf16Le => text.iter().for_each(|&byte| self.push_encoded(&[byte, 0])),
            TextEncoding::Utf16Be => text.iter().for_each(|&byte| self.push_encoded(&[0, byte])),
            _ => self.push_encoded(text),
        }
    }

    /// Writes `count`, padded to `width` with leading blanks, and then `separator`.
    #[inline]
    fn push_count(&mut self, mut count: u64, width: usize, separator: u8) {
        let mut text = [b' '; MAX_DIGITS + 1];
        text[MAX_DIGITS] = separator;
        let mut start = MAX_DIGITS;
        loop {
            start -= 1;
            text[start] = b'0' + (count % 10) as u8;
            count /= 10;
            if count == 0 {
                break;
            }
        }
        self.push_ascii(&text[start.min(MAX_DIGITS - width)..]);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn written(style: CountStyle, encoding: TextEncoding, count: u64, record: &[u8]) -> Vec<u8> {
        let mut out = vec![0; record.len() + CountFormat::MAX_GROWTH];
        let length = CountFormat { style, encoding }.write(count, record, &mut out);
        out[..length].to_vec()
    }

    #[test]
    fn counts_of_any_width_are_written_in_any_encoding() {
        for count in [1, 10, 9_999_999, 10_000_000, u64::MAX] {
            let cases = [
                (CountStyle::Lines, "a\n", format!("{count:7} a\n")),
                (CountStyle::Column(b';'), "a;b\r\n", format!("{count};a;b\r\n")),
                (CountStyle::JsonValues, "\n", format!("{{\"count\":{count},\"record\":null}}\n")),
                (
                    CountStyle::JsonArray,
                    "[] ,\n",
                    format!("{{\"count\":{count},\"record\":[]}} ,\n"),
                ),
            ];
            for (style, record, expected) in cases {
                for encoding in [TextEncoding::Utf8, TextEncoding::Utf16Le, TextEncoding::Utf16Be] {
                    let record = encoding.encode_ascii(record.as_bytes());
                    let expected = encoding.encode_ascii(expected.as_bytes());
                    assert_eq!(written(style, encoding, count, &record), expected);
                }
            }
        }
    }
}
