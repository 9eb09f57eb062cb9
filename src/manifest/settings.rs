//! The values of the settings that are more than a number or a flag.

use std::path::PathBuf;

use super::value::SettingOrigin;

/// One `[[stripe]]`.
#[derive(Clone, Debug, PartialEq)]
pub struct StripeSetting {
    /// An absolute path.
    pub path: PathBuf,
    /// Finite and above 0.
    pub weight: f64,
}

/// What a file's records are.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RecordFormat {
    Lines,
    Csv,
    Tsv,
    Jsonl,
    /// One array, or values that may span lines.
    Json,
    Fixed,
    Prefixed,
}

impl RecordFormat {
    pub(super) const ALL: &[Self] =
        &[Self::Lines, Self::Csv, Self::Tsv, Self::Jsonl, Self::Json, Self::Fixed, Self::Prefixed];

    /// The format's name in a manifest.
    pub fn name(self) -> &'static str {
        match self {
            Self::Lines => "lines",
            Self::Csv => "csv",
            Self::Tsv => "tsv",
            Self::Jsonl => "jsonl",
            Self::Json => "json",
            Self::Fixed => "fixed",
            Self::Prefixed => "prefixed",
        }
    }

    /// Whether the format is CSV or TSV.
    pub fn is_table(self) -> bool {
        matches!(self, Self::Csv | Self::Tsv)
    }

    /// Whether the records are JSON values.
    pub fn is_json(self) -> bool {
        matches!(self, Self::Jsonl | Self::Json)
    }

    /// Whether the records are bytes and not text.
    pub fn is_binary(self) -> bool {
        matches!(self, Self::Fixed | Self::Prefixed)
    }
}

/// The `format` setting, and the line to blame if another setting contradicts it.
#[derive(Clone, Debug)]
pub(super) struct FormatSetting {
    pub format: RecordFormat,
    pub origin: SettingOrigin,
}

/// How a linked file that has been written to is shown to begin with the bytes that were sorted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LinkRecheck {
    /// By reading them all.
    Full,
    /// By reading samples of them.
    Spot,
}

/// The `header` setting.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum HeaderSetting {
    /// One row of names, after any title rows.
    Present,
    /// Exactly this many rows.
    Rows(usize),
}
