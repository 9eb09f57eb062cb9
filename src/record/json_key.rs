//! Turns the value at a path in a record of JSON into a key, or says why the value has none.

use super::cells::TextWindow;
use super::field::FieldValue;
use super::json::{self, JsonError, JsonValue};
use super::key_type::KeyType;
use super::number_format::NumberFormat;
use super::rule::KeyRule;
use super::value_faults::OR_LAST;
use super::wording::quoted;
use crate::error::RecordFault;

/// Appends the key of the value at `path` in `row`. `buffer` is scratch space.
#[inline(always)]
pub(super) fn append_json(
    row: TextWindow,
    path: &str,
    rule: &KeyRule,
    buffer: &mut Vec<u8>,
    out: &mut Vec<u8>,
) -> Result<(), RecordFault> {
    let found = json::find(row, path.as_bytes(), buffer);
    // Most values are short strings or numbers, which take a shorter way.
    let done = match (&found, &rule.kind) {
        (&Ok(Some(JsonValue::String(text))), KeyType::Text) => {
            rule.try_append_short_text(text, out)
        }
        (&Ok(Some(JsonValue::Literal(text))), KeyType::Number(_)) => {
            rule.try_append_bare_number(NumberFormat::default(), text, out)
        }
        _ => false,
    };
    if done { Ok(()) } else { rule.append(json_value(found, row, rule)?, out) }
}

/// What a search `found` in `row`, as a value for `rule`.
pub(super) fn json_value<'a>(
    found: Result<Option<JsonValue<'a>>, JsonError>,
    row: TextWindow,
    rule: &KeyRule,
) -> Result<FieldValue<'a>, RecordFault> {
    Ok(match found {
        Ok(None) => FieldValue::Missing,
        Ok(Some(JsonValue::Nothing | JsonValue::String(TextWindow { len: 0, .. }))) => {
            FieldValue::Null
        }
        Ok(Some(JsonValue::String(text))) if rule.kind.is_text() => FieldValue::Text(text.text()),
        Ok(Some(JsonValue::String(text))) => FieldValue::of_cell(text.text(), &rule.kind),
        Ok(Some(JsonValue::Literal(b"NaN"))) if !rule.kind.is_text() => FieldValue::Null,
        Ok(Some(JsonValue::Literal(text))) => FieldValue::Literal(text),
        Ok(Some(JsonValue::Nested(_))) | Err(JsonError::Syntax) if rule.invalid_as_null => {
            FieldValue::Null
        }
        Ok(Some(JsonValue::Nested(text))) => {
            return Err(RecordFault::new(format!(
                "{} in {} is an object or an array; extend the path to one value in it, {OR_LAST}",
                quoted(text),
                rule.label
            )));
        }
        Err(JsonError::Syntax) if is_part_of_larger_value(row.text()) => {
            return Err(RecordFault::new(format!(
                "{} is not a whole JSON object, but part of a larger value; set format = \"json\" \
                 if the values span lines, or put each object on a line of its own",
                quoted(row.text())
            )));
        }
        Err(JsonError::Syntax) if row.text().trim_ascii_end().ends_with(b"},") => {
            return Err(RecordFault::new(format!(
                "{} is not a whole JSON object, since a comma follows it; remove the commas between \
                 the objects, or make the file one array",
                quoted(row.text())
            )));
        }
        Err(JsonError::Syntax) => {
            return Err(RecordFault::new(format!(
                "{} is not a whole JSON object; put each object on a line of its own, {OR_LAST}",
                quoted(row.text())
            )));
        }
        Err(JsonError::TooDeep) => {
            return Err(RecordFault::new(format!(
                "the JSON is nested deeper than the limit of {} levels; flatten the record",
                json::MAX_DEPTH
            )));
        }
    })
}

/// Whether `line` is as a pretty-printer writes it. `invalid` must not be suggested for such a line,
/// since it would sort the other lines of the value apart.
fn is_part_of_larger_value(line: &[u8]) -> bool {
    matches!(line.trim_ascii(), [b'{' | b'[' | b'}' | b']'])
}
