//! What two inputs must share to make one view.
//!
//! Keys hold values and not spellings, so one input may write `1,5` and another `1.5`. What must
//! match is whatever a reader of the view would trip over, and the order itself.

use crate::record::wording::{listed, quoted};

/// The traits of a file that matter beside another.
#[derive(Clone, Debug, Default)]
pub struct CompatibilityTraits {
    pub format: String,
    /// `None` for bytes that any encoding but UTF-16 would explain.
    pub encoding: Option<String>,
    /// Lines end in a lone CR.
    pub has_cr_line_ends: bool,
    pub delimiter: Option<u8>,
    pub columns: Option<Vec<String>>,
    /// Equal if the keys compare.
    pub order: String,
}

impl CompatibilityTraits {
    pub fn check_compatible(&self, other: &Self) -> Result<(), String> {
        let differ = |what: &str, show: &dyn Fn(&Self) -> String, remedy: &str| {
            Err(format!("their {what} differ ({} and {}); {remedy}", show(self), show(other)))
        };
        if self.format != other.format {
            return differ(
                "formats",
                &|file| file.format.clone(),
                "set `format`, or sort them apart",
            );
        }
        let same_encoding = match (&self.encoding, &other.encoding) {
            (Some(known), None) | (None, Some(known)) => !known.starts_with("utf-16"),
            (one, other) => one == other,
        };
        if !same_encoding {
            let show = |file: &Self| file.encoding.clone().unwrap_or_else(|| "utf-8".into());
            return differ("encodings", &show, "save both in one encoding");
        }
        if self.has_cr_line_ends != other.has_cr_line_ends {
            let show = |file: &Self| if file.has_cr_line_ends { "CR" } else { "LF" }.into();
            return differ("line ends", &show, "save both with LF or CRLF");
        }
        if self.delimiter != other.delimiter {
            let show = |file: &Self| quoted(file.delimiter.as_slice());
            return differ("delimiters", &show, "save both with one delimiter");
        }
        let folded =
            |file: &Self| file.columns.as_ref().map(|names| names.join("\0").to_lowercase());
        if folded(self) != folded(other) {
            let show = |file: &Self| match &file.columns {
                Some(names) => format!("[{}]", listed(names)),
                None => "none".into(),
            };
            let remedy = "give both the same columns, or set `header` if it was mistaken";
            return differ("headers", &show, remedy);
        }
        if self.order != other.order {
            return differ("keys", &|file| file.order.clone(), "sort both by the same keys");
        }
        Ok(())
    }
}
