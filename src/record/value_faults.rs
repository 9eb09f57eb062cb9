//! The messages for a value that has no key. Each names the value, its key and the likeliest remedy.

use super::key_type::KeyType;
use super::number_format::DecimalMark;
use super::wording::{is_totals_label, listed, quoted};
use crate::error::RecordFault;
use crate::key::date::{DateFormat, DayOrder};

/// The remedy for any value that is not of its type.
pub const OR_LAST: &str = "or set invalid = \"last\" to sort such records with the nulls";

/// Explains that `value`, in the key called `label`, is not of the type `kind`.
pub fn not_of_type(kind: &KeyType, label: &str, value: &[u8]) -> RecordFault {
    let name = kind.name();
    let problem = match kind {
        KeyType::Number(format) | KeyType::Size(format) => {
            let fits_other_mark = kind.decimal_mark_evidence(value, &mut Vec::new()).is_some();
            match format.mark {
                _ if !fits_other_mark => format!("a {name}; correct it"),
                DecimalMark::Comma => format!("a {name} with a decimal comma; set decimal = \".\""),
                _ => format!("a {name} with a decimal point; set decimal = \",\""),
            }
        }
        KeyType::Date(format) => {
            let expected = expected_date(format, value);
            format!("{expected}; correct it, give the key a `pattern` that fits")
        }
        KeyType::Listed(order) => {
            format!("one of {}; correct it, add it to `values`", listed(order.names()))
        }
        KeyType::Ip => "an IP address; correct it".into(),
        KeyType::Binary(_) => format!("a whole {name} value; check `offset` and `length`"),
        _ => format!("a {name}; correct it"),
    };
    let shown = match kind {
        KeyType::Binary(_) => format!("{:02X?}", &value[..value.len().min(20)]),
        _ => quoted(value),
    };
    RecordFault::new(match remedy_for_misplaced_row(label, value) {
        Some(remedy) => format!("{shown} in {label} is not of the type {name}; {remedy}"),
        None => format!("{shown} in {label} is not {problem}, {OR_LAST}"),
    })
}

/// What to do if `value` shows that its row is no record. `invalid` would sort such a row in.
fn remedy_for_misplaced_row(label: &str, value: &[u8]) -> Option<&'static str> {
    if label.eq_ignore_ascii_case(&format!("field {}", quoted(value))) {
        return Some(
            "the row repeats the header; if files were joined, sort them as separate `inputs`, or \
             set `comment` to the header's line to keep its copies on top",
        );
    }
    let is_totals = is_totals_label(&String::from_utf8_lossy(value));
    is_totals.then_some("if this is a last row of totals, set footer = 1 to keep it at the bottom")
}

/// What `value` should have been, to be a date in `format`.
fn expected_date(format: &DateFormat, value: &[u8]) -> String {
    if let Some(pattern) = &format.pattern {
        return format!("a date of the pattern {pattern:?}");
    }
    let fits_other_order = format.inspect(value).is_some();
    match format.order {
        DayOrder::DayFirst if fits_other_order => "day first, as other dates are".into(),
        DayOrder::MonthFirst if fits_other_order => "month first, as other dates are".into(),
        _ => "a date".into(),
    }
}

/// Explains that `value`, in the key called `label`, has two readings, and how to choose one.
pub fn ambiguous(kind: &KeyType, label: &str, value: &[u8]) -> RecordFault {
    let shown = quoted(value);
    RecordFault::new(match kind {
        KeyType::Date(_) => {
            let day_first = pattern_for(value, ["%d", "%m", "%Y"]);
            let month_first = pattern_for(value, ["%m", "%d", "%Y"]);
            format!(
                "{shown} in {label} could have the day or the month first; write the key as a \
                 table with type = \"date\" and pattern = {day_first:?} or pattern = \
                 {month_first:?}"
            )
        }
        _ => format!(
            "{shown} in {label} could have a decimal mark or a thousands separator; set \
             decimal = \".\" or decimal = \",\""
        ),
    })
}

/// A pattern that reads the all-numeric date `value`, whose first three numbers are `date_parts`.
fn pattern_for(value: &[u8], date_parts: [&str; 3]) -> String {
    const MOST_TOKENS: usize = 16;
    let has_meridiem = value.last().is_some_and(|last| last.eq_ignore_ascii_case(&b'm'));
    let hour = if has_meridiem { "%I" } else { "%H" };
    let mut directives = date_parts.into_iter().chain([hour, "%M", "%S", "%f"]);
    let tokens = value.chunk_by(|a, b| a.is_ascii_alphanumeric() == b.is_ascii_alphanumeric());
    let mut pattern = String::new();
    for token in tokens.take(MOST_TOKENS) {
        let literal = String::from_utf8_lossy(token);
        pattern += match token[0] {
            b'0'..=b'9' => match directives.next() {
                Some("%Y") if token.len() == 2 => "%y",
                directive => directive.unwrap_or(&literal),
            },
            b'a' | b'A' | b'p' | b'P' if has_meridiem => "%p",
            _ => &literal,
        };
    }
    pattern
}
