//! The search for a JSON path, against a walk through the tree that `serde_json` builds.

use serde_json::Value;

use super::support::{take_byte, take_digits, take_line};
use crate::record::cells::TextWindow;
use crate::record::json::{JsonValue, find};

/// Checks the value at a path. The first line is the path, and the rest is the record.
pub fn json(mut input: &[u8]) {
    let path = take_line(&mut input);
    let buffer = &mut Vec::new();
    let found = find(TextWindow::new(input), path, buffer);
    // An invalid record may give any answer, since the search does not validate.
    let Ok(tree @ (Value::Object(_) | Value::Array(_))) = serde_json::from_slice(input) else {
        return;
    };
    // Of two members with one name, the tree keeps the last and the search finds the first.
    if count_strings(input) != count_strings(tree.to_string().as_bytes()) {
        return;
    }
    let found = found.expect("valid JSON is refused").map(|value| match value {
        JsonValue::Nothing => Value::Null,
        JsonValue::String(text) => str::from_utf8(text.text()).expect("UTF-8").into(),
        JsonValue::Literal(text) | JsonValue::Nested(text) => {
            serde_json::from_slice(text).expect("a whole value")
        }
    });
    assert_eq!(found.as_ref(), walk(&tree, path, true));
}

fn walk<'a>(value: &'a Value, path: &[u8], is_record: bool) -> Option<&'a Value> {
    let descend = |child: &'a Value, rest: &[u8]| match rest {
        [] => Some(child),
        [b'.', rest @ ..] | rest @ [b'[', ..] => walk(child, rest, false),
        _ => None,
    };
    match value {
        Value::Object(members) => members
            .iter()
            .find_map(|(name, child)| descend(child, path.strip_prefix(name.as_bytes())?)),
        Value::Array(elements) => {
            let mut rest = path;
            let is_bracketed = take_byte(&mut rest, b'[');
            let number: usize = str::from_utf8(take_digits(&mut rest)).ok()?.parse().ok()?;
            if is_bracketed && !take_byte(&mut rest, b']') {
                return None;
            }
            let first = usize::from(is_record && !is_bracketed);
            descend(elements.get(number.checked_sub(first)?)?, rest)
        }
        _ => None,
    }
}

/// The number of strings, names included, in valid JSON.
fn count_strings(text: &[u8]) -> usize {
    let mut quotes = 0;
    let mut bytes = text.iter();
    while let Some(byte) = bytes.next() {
        match byte {
            b'\\' => _ = bytes.next(),
            b'"' => quotes += 1,
            _ => {}
        }
    }
    quotes / 2
}
