//! What two inputs must share to make one view.
//!
//! Keys hold values and not spellings, so one input may write `1,5` and another `1.5`. What must
//! match is the order itself, and whatever a reader of the view would trip over.

use crate::record::wording::{listed, quoted};

/// The traits of a file that must agree with those of the other inputs of its view.
#[derive(Clone, Debug, Default)]
pub struct CompatibilityTraits {
    pub format: String,
    /// `None` for bytes that any encoding but UTF-16 would explain.
    pub encoding: Option<String>,
    /// Lines end in a lone CR.
    pub has_cr_line_ends: bool,
    pub delimiter: Option<u8>,
    /// The names in the header.
    pub columns: Option<Vec<String>>,
    /// Equal for two files if their keys can be compared.
    pub order: String,
}

impl CompatibilityTraits {
    /// The error names the first trait that differs, and a remedy.
    pub fn check_compatible(&self, other: &Self) -> Result<(), String> {
        let differ = |traits: &str, show: &dyn Fn(&Self) -> String, remedy: &str| {
            Err(format!("their {traits} differ ({} and {}); {remedy}", show(self), show(other)))
        };
        if self.format != other.format {
            let show = |file: &Self| file.format.clone();
            return differ("formats", &show, "set `format`, or sort them apart");
        }
        if !self.may_share_encoding_with(other) {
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
        if self.lowercase_columns() != other.lowercase_columns() {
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

    fn may_share_encoding_with(&self, other: &Self) -> bool {
        match (&self.encoding, &other.encoding) {
            (Some(known), None) | (None, Some(known)) => !known.starts_with("utf-16"),
            (own, others) => own == others,
        }
    }

    fn lowercase_columns(&self) -> Option<String> {
        self.columns.as_ref().map(|names| names.join("\0").to_lowercase())
    }
}
