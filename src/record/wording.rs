//! The parts that messages share: a user's value made safe to print, and a guess at a misspelt name.

const SHOWN_CHARACTERS: usize = 60;
const SHOWN_NAMES: usize = 24;

/// The Jaro-Winkler similarity, from 0 to 1, above which a name is suggested.
const LEAST_SIMILARITY: f64 = 0.7;

/// `value` in quotes, cut short if it is long, and with control characters escaped.
pub fn quoted(value: impl AsRef<[u8]>) -> String {
    let value = value.as_ref();
    let text = String::from_utf8_lossy(&value[..value.len().min(4 * SHOWN_CHARACTERS + 1)]);
    let shown: String = text.chars().take(SHOWN_CHARACTERS).collect();
    format!("{shown:?}{}", if shown.len() < text.len() { "..." } else { "" })
}

/// The first few of `names`, each in quotes, with commas between them.
pub fn listed(names: &[impl AsRef<str>]) -> String {
    let shown: Vec<_> = names.iter().take(SHOWN_NAMES).map(|name| quoted(name.as_ref())).collect();
    shown.join(", ") + if names.len() > SHOWN_NAMES { ", ..." } else { "" }
}

/// `; did you mean "x"?` if one of `names` is close to `name`, and otherwise a full stop.
pub fn suggestion(name: &str, names: &[impl AsRef<str>]) -> String {
    // Only the starts are compared, since the cost grows with the product of the lengths.
    let folded = |name: &str| -> String { name.to_lowercase().chars().take(64).collect() };
    let name = folded(name);
    let mut nearest = None;
    let mut best_similarity = LEAST_SIMILARITY;
    for known in names.iter().map(AsRef::as_ref) {
        let similarity = strsim::jaro_winkler(&name, &folded(known));
        if similarity > best_similarity {
            best_similarity = similarity;
            nearest = Some(known);
        }
    }
    match nearest {
        Some(nearest) => format!("; did you mean {}?", quoted(nearest)),
        None => ".".into(),
    }
}

/// Whether `label` is what spreadsheets and reports put before a row of totals.
pub fn is_totals_label(label: &str) -> bool {
    #[rustfmt::skip]
    const LABELS: &[&str] = &[
        "total", "totals", "grand total", "grand totals", "subtotal", "sum", "total sum", "overall",
        "summe", "gesamt", "gesamtsumme", "gesamtergebnis", "somme", "total général",
        "total general", "total geral", "totale", "totaal", "summa", "suma", "razem", "celkem",
        "итого", "всего", "合計", "総計", "合计", "总计", "합계",
    ];
    LABELS.contains(&label.trim().trim_end_matches(':').to_lowercase().as_str())
}
