//! The parts that messages share: a user's value made safe to print, and the name that was meant.

const SHOWN_CHARACTERS: usize = 60;
const SHOWN_NAMES: usize = 24;

/// `value` in quotes, cut short if it is long, and with control characters escaped.
pub fn quoted(value: impl AsRef<[u8]>) -> String {
    let value = value.as_ref();
    let text = String::from_utf8_lossy(&value[..value.len().min(4 * SHOWN_CHARACTERS + 1)]);
    let shown: String = text.chars().take(SHOWN_CHARACTERS).collect();
    format!("{shown:?}{}", if shown.len() < text.len() { "..." } else { "" })
}

/// The first of `names`, quoted, between commas.
pub fn listed(names: &[impl AsRef<str>]) -> String {
    let shown: Vec<_> = names.iter().take(SHOWN_NAMES).map(|name| quoted(name.as_ref())).collect();
    shown.join(", ") + if names.len() > SHOWN_NAMES { ", ..." } else { "" }
}

/// `; did you mean "x"?` if one of `names` is close to `name`, and otherwise a full stop.
pub fn suggestion(name: &str, names: &[impl AsRef<str>]) -> String {
    let start = |name: &str| -> String { name.to_lowercase().chars().take(64).collect() };
    let name = start(name);
    let scored = names
        .iter()
        .map(|known| (strsim::jaro_winkler(&name, &start(known.as_ref())), known.as_ref()));
    match scored.rev().filter(|(score, _)| *score > 0.7).max_by(|a, b| a.0.total_cmp(&b.0)) {
        Some((_, nearest)) => format!("; did you mean {}?", quoted(nearest)),
        None => ".".into(),
    }
}
