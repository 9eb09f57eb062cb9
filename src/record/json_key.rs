//! The key of the value at a path in a line of JSON, or why it has none.

use super::cells::Row;
use super::json::{self, Flaw, Found};
use super::rule::OR_LAST;
use super::wording::quoted;
use super::{Kind, Numerals, Rule, Value};
use crate::error::Fault;

/// Appends the key of the value at `path`.
#[inline(always)]
pub(super) fn append_json(
    row: Row,
    path: &str,
    rule: &Rule,
    buffer: &mut Vec<u8>,
    out: &mut Vec<u8>,
) -> Result<(), Fault> {
    let found = json::find(row, path.as_bytes(), buffer);
    let done = match (&found, &rule.kind) {
        (&Ok(Some(Found::String(text))), Kind::Text) => rule.append_tidy_text(text, out),
        (&Ok(Some(Found::Literal(text))), Kind::Number(_)) => {
            rule.append_tidy_number(Numerals::default(), text, out)
        }
        _ => false,
    };
    if done { Ok(()) } else { rule.append(json_value(found, row, rule)?, out) }
}

/// What was `found` in `row`, as a value for `rule`.
pub(super) fn json_value<'a>(
    found: Result<Option<Found<'a>>, Flaw>,
    row: Row,
    rule: &Rule,
) -> Result<Value<'a>, Fault> {
    Ok(match found {
        Ok(None) => Value::Missing,
        Ok(Some(Found::Nothing | Found::String(Row { len: 0, .. }))) => Value::Null,
        Ok(Some(Found::String(text))) if rule.kind.is_text() => Value::Text(text.text()),
        Ok(Some(Found::String(text))) => Value::of_cell(text.text(), &rule.kind),
        Ok(Some(Found::Literal(b"NaN"))) if !rule.kind.is_text() => Value::Null,
        Ok(Some(Found::Literal(text))) => Value::Literal(text),
        Ok(Some(Found::Nested(_))) | Err(Flaw::Syntax) if rule.lenient => Value::Null,
        Ok(Some(Found::Nested(text))) => {
            return Err(Fault::new(format!(
                "{} in {} is an object or an array; extend the path to one value in it, {OR_LAST}",
                quoted(text),
                rule.label
            )));
        }
        Err(Flaw::Syntax) => {
            return Err(Fault::new(format!(
                "{} is not a whole JSON object; put each object on a line of its own, {OR_LAST}",
                quoted(row.text())
            )));
        }
        Err(Flaw::TooDeep) => {
            return Err(Fault::new(format!(
                "the JSON is nested deeper than the limit of {} levels; flatten the record",
                json::MAX_DEPTH
            )));
        }
    })
}
