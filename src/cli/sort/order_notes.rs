//! What `--debug` says about the order: how it is understood, and what may not be meant.

use crate::key::gnu::{ByteFilter, GnuKey, GnuKeyType, GnuOrdering};
use crate::manifest::{KeySetting, OrderSetting, SortSpec};

/// The notes on `spec`. `global_flags` are the letters of the ordering options outside any `-k`.
pub fn order_notes(spec: &SortSpec, global_flags: &str) -> Vec<String> {
    match &spec.order {
        OrderSetting::Options(ordering) => gnu_notes(ordering, global_flags),
        OrderSetting::Keys(keys) if keys.is_empty() => {
            vec!["the manifest has no keys, so whole records are compared".into()]
        }
        OrderSetting::Keys(keys) => (1..).zip(keys).map(describe_key).collect(),
    }
}

fn describe_key((number, key): (usize, &KeySetting)) -> String {
    let rule = &key.rule;
    let direction = if rule.descending { "descending" } else { "ascending" };
    let nulls = if rule.invalid_as_null { "nulls and invalid values" } else { "nulls" };
    let place = if rule.nulls_first { "first" } else { "last" };
    format!(
        "key {number} is {}, as {}, {direction}, with {nulls} {place}",
        rule.label,
        rule.kind.name()
    )
}

fn gnu_notes(ordering: &GnuOrdering, global_flags: &str) -> Vec<String> {
    let mut notes = vec![match &ordering.locale {
        Some(locale) => format!("text is compared by the rules of the locale {}", locale.name()),
        None => "text is compared by its bytes".into(),
    }];
    for (number, key) in (1..).zip(&ordering.keys) {
        notes.extend(pitfall(key, ordering).map(|pitfall| format!("key {number} {pitfall}")));
    }
    for flag in global_flags.chars() {
        if ordering.keys.is_empty() || ordering.keys.iter().any(|key| has_flag(key, flag)) {
            continue;
        }
        notes.push(match flag {
            'r' if ordering.has_last_resort() => {
                "-r reverses only the last resort, since each key has flags of its own".into()
            }
            _ => format!("-{flag} is ignored; a key with flags of its own inherits none"),
        });
    }
    notes
}

/// What `key` does that is seldom meant.
fn pitfall(key: &GnuKey, ordering: &GnuOrdering) -> Option<&'static str> {
    use GnuKeyType::{General, Human, Month, Numeric};
    let is_number = matches!(key.kind, Numeric | General | Human);
    let is_whole_line = key.start.field == 0 && key.start.offset == 0 && key.end.is_none();
    let spans_fields = key.end.is_none_or(|end| end.field > key.start.field);
    // Numbers and months skip blanks by themselves, but only after an offset has been counted.
    let skips_blanks =
        key.start.skip_blanks || (is_number || key.kind == Month) && key.start.offset == 0;
    if key.end.is_some_and(|end| end.field < key.start.field) {
        Some("ends before it begins, and is always empty")
    } else if is_whole_line {
        None
    } else if is_number && spans_fields {
        Some("is numeric and spans several fields, but only the number at its start counts")
    } else if ordering.separator.is_none() && !skips_blanks {
        Some("includes the leading blanks of its field; add the flag b to skip them")
    } else {
        None
    }
}

fn has_flag(key: &GnuKey, flag: char) -> bool {
    match flag {
        'b' => key.start.skip_blanks || key.end.is_some_and(|end| end.skip_blanks),
        'd' => key.keep == ByteFilter::Dictionary,
        'i' => key.keep == ByteFilter::Printable,
        'f' => key.fold_case,
        'r' => key.reverse,
        _ => flag == char::from(key.kind as u8),
    }
}
