//! Notices that dates with no year, as syslog writes them, run across a New Year.
//!
//! Such dates all fall in one assumed year, so January sorts before the December that came before
//! it. The sign is two neighbouring records whose months are closer by way of the New Year than
//! within one year. A log of a whole calendar year, in order, has no such neighbours.

use crate::record::wording::quoted;

/// A date with no year.
#[derive(Clone, Default)]
struct YearlessDate {
    text: Vec<u8>,
    month: u8,
    line: u64,
}

/// Watches the dates of one key.
#[derive(Clone, Default)]
pub struct NewYearWatch {
    previous: Option<YearlessDate>,
    /// Describes the first neighbours that lie on either side of a New Year.
    crossing: Option<String>,
}

impl NewYearWatch {
    /// Takes in the date `text` on `line`, which is in `month`.
    pub fn observe(&mut self, text: &[u8], month: u8, line: u64) {
        // A survey reads the head of a file, and then the file from its start again.
        let neighbour = self.previous.as_ref().filter(|previous| previous.line < line);
        if let Some(previous) = neighbour.filter(|previous| previous.month.abs_diff(month) > 6) {
            self.crossing.get_or_insert_with(|| {
                format!("{} and {} on line {line}", quoted(&previous.text), quoted(text))
            });
        }
        let previous = self.previous.get_or_insert_default();
        previous.text.clear();
        previous.text.extend_from_slice(text);
        previous.month = month;
        previous.line = line;
    }

    /// Whether the dates have no year, and no crossing has been seen yet.
    pub fn is_watching(&self) -> bool {
        self.previous.is_some() && self.crossing.is_none()
    }

    /// Whether the date `text` differs from the previous date only in the time at its end. The
    /// watch may have to read a whole file, and this spares it the parsing of nearly every date.
    pub fn is_on_previous_day(&self, text: &[u8]) -> bool {
        let Some(previous) = &self.previous else { return false };
        let Some(space) = text.iter().rposition(|&byte| byte == b' ') else { return false };
        text[space..].contains(&b':') && previous.text.starts_with(&text[..=space])
    }

    /// The warning for the key called `label`, if its dates cross a New Year.
    pub fn warning(&self, label: &str) -> Option<String> {
        Some(format!(
            "the `pattern` of {label} has no year, and the dates seem to span a New Year ({}), so \
             January is sorted before the December that came before it; sort each year's records \
             apart, or have the log write its year",
            self.crossing.as_ref()?
        ))
    }
}
