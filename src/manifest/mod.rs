//! TOML and GNU options into a checked sort specification.
//!
//! A [`Manifest`] is one file, and says only what that file says. A [`SortSpec`] is all the manifests
//! that govern a view, laid over one another. What needs the input itself, such as whether a column
//! exists, is checked later, by `layout`.

mod keys;
pub mod options;
mod parse;
mod size;
mod spec;
#[cfg(test)]
mod tests;
mod value;

use std::path::PathBuf;

pub use keys::{KeyField, KeySetting, NumberMarks};
pub use size::parse_size;
pub use spec::SortSpec;

use crate::error::{FilePosition, RecordFault, SortfsError};
use crate::key::gnu::GnuOrdering;
use crate::record::{LengthPrefix, TextEncoding};

/// The most bytes that a manifest may have.
pub const MAX_MANIFEST_BYTES: usize = 1 << 20;

/// The settings of one manifest. `None` leaves a setting to the manifests farther away.
#[derive(Clone, Debug, Default)]
pub struct Manifest {
    /// Globs of the files that make the view. Never inherited.
    pub inputs: Option<Vec<String>>,
    pub stripes: Option<Vec<StripeSetting>>,
    format: Option<(RecordFormat, SettingOrigin)>,
    sorting: Option<OrderSetting>,
    unique: Option<bool>,
    limit: Option<u64>,
    header: Option<HeaderSetting>,
    delimiter: Option<u8>,
    quote: Option<bool>,
    encoding: Option<TextEncoding>,
    marks: NumberMarks,
    lenient: Option<bool>,
    nulls_first: Option<bool>,
    record_size: Option<usize>,
    prefix: Option<LengthPrefix>,
    block_size: Option<usize>,
    /// `Some(None)` is `"auto"`, which overrides a farther manifest.
    compress: Option<Option<bool>>,
}

impl Manifest {
    /// Reads a manifest for a sort with no mount, whose caller names the files.
    pub fn parse_unmounted(file: &str, text: &[u8]) -> Result<Self, SortfsError> {
        let manifest = Self::parse(file, text)?;
        if manifest.inputs.is_some() {
            let message = "`inputs` works only in a mount; remove it, and name the files to sort";
            return Err(RecordFault::new(message).at(file, FilePosition::Whole));
        }
        Ok(manifest)
    }

    /// The manifest that holds only these `options`.
    pub fn from_ordering(ordering: GnuOrdering) -> Self {
        Self { sorting: Some(OrderSetting::Options(ordering)), ..Self::default() }
    }
}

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
    Fixed,
    Prefixed,
}

impl RecordFormat {
    const ALL: [Self; 6] =
        [Self::Lines, Self::Csv, Self::Tsv, Self::Jsonl, Self::Fixed, Self::Prefixed];

    /// The name in a manifest.
    pub fn name(self) -> &'static str {
        match self {
            Self::Lines => "lines",
            Self::Csv => "csv",
            Self::Tsv => "tsv",
            Self::Jsonl => "jsonl",
            Self::Fixed => "fixed",
            Self::Prefixed => "prefixed",
        }
    }

    /// Whether it is CSV or TSV.
    pub fn is_table(self) -> bool {
        matches!(self, Self::Csv | Self::Tsv)
    }

    /// Whether its records are bytes and not text.
    pub fn is_binary(self) -> bool {
        matches!(self, Self::Fixed | Self::Prefixed)
    }
}

/// `keys` or `options`, which replace each other.
#[derive(Clone, Debug)]
pub enum OrderSetting {
    /// With none, the format's own order.
    Keys(Vec<KeySetting>),
    Options(GnuOrdering),
}

/// The `header` setting.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum HeaderSetting {
    /// One row of names, after any title rows.
    Present,
    /// Exactly so many rows.
    Rows(usize),
}

/// Where a setting was written, for faults that show only beside other settings or an input.
#[derive(Clone, Debug)]
struct SettingOrigin {
    file: String,
    line: u64,
}

impl SettingOrigin {
    fn error(&self, message: impl Into<String>) -> SortfsError {
        RecordFault::new(message).at(&self.file, FilePosition::Line(self.line))
    }
}
