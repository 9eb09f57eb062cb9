//! Tells a JSON document, whose values span lines, from JSON Lines and from text with brackets.

use serde::de::IgnoredAny;

/// Whether `head`, the start of a file, is JSON in which some value spans lines. Such lines are not
/// records, and no longer parse once they are sorted.
pub fn is_json_document(head: &[u8]) -> bool {
    let text = without_encoding(head);
    if !matches!(text.trim_ascii_start().first(), Some(b'[' | b'{')) {
        return false;
    }
    let mut values = serde_json::Deserializer::from_slice(&text).into_iter::<IgnoredAny>();
    let mut start = 0;
    while let Some(outcome) = values.next() {
        let Err(error) = outcome else {
            if spans_lines(&text[start..values.byte_offset()]) {
                return true;
            }
            start = values.byte_offset();
            continue;
        };
        // The head of a long document ends inside a value.
        if error.is_eof() {
            return spans_lines(&text[start..]);
        }
        // JSON with a comment or a trailing comma is a document too, if it got as far as a key.
        let lines = text.split_inclusive(|&byte| byte == b'\n');
        let valid_end: usize = lines.take(error.line().saturating_sub(1)).map(<[u8]>::len).sum();
        let valid = text.get(start..valid_end).unwrap_or_default();
        return spans_lines(valid) && valid.windows(2).any(|pair| pair == b"\":");
    }
    false
}

fn spans_lines(value: &[u8]) -> bool {
    value.trim_ascii().contains(&b'\n')
}

/// `head` without its byte-order mark. Of UTF-16 only the ASCII is kept, which is all the syntax.
fn without_encoding(head: &[u8]) -> Vec<u8> {
    let ascii_of = |units: &[u8], decode: fn([u8; 2]) -> u16| {
        let units = units.as_chunks().0.iter().map(|&unit| decode(unit));
        units.filter(|&unit| unit < 0x80).map(|unit| unit as u8).collect()
    };
    match head {
        [0xFF, 0xFE, rest @ ..] => ascii_of(rest, u16::from_le_bytes),
        [0xFE, 0xFF, rest @ ..] => ascii_of(rest, u16::from_be_bytes),
        [0xEF, 0xBB, 0xBF, rest @ ..] | rest => rest.to_vec(),
    }
}
