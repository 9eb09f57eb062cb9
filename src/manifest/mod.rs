//! TOML and GNU options into a checked sort specification.
//!
//! A [`Manifest`] is one file, and says only what that file says. A [`Spec`] is all the manifests
//! that govern a view, laid over one another. What needs the input itself, such as whether a column
//! exists, is checked later, by `layout`.

mod keys;
mod node;
pub mod options;
mod settings;
mod size;
mod spec;
#[cfg(test)]
mod tests;

use std::path::PathBuf;

pub use keys::{Field, KeySetting, Marks};
pub use size::parse_size;
pub use spec::Spec;

use crate::error::{Error, Fault, Position};
use crate::key::gnu::Ordering;
use crate::record::{Encoding, Prefix};

/// The most bytes that a manifest may have.
pub const MAX_MANIFEST: usize = 1 << 20;

/// The settings of one manifest. `None` leaves a setting to the manifests farther away.
#[derive(Clone, Debug, Default)]
pub struct Manifest {
    /// Globs of the files that make the view. Never inherited.
    pub inputs: Option<Vec<String>>,
    pub stripes: Option<Vec<StripeSetting>>,
    format: Option<(Format, Origin)>,
    sorting: Option<Sorting>,
    unique: Option<bool>,
    limit: Option<u64>,
    header: Option<Header>,
    delimiter: Option<u8>,
    quote: Option<bool>,
    encoding: Option<Encoding>,
    marks: Marks,
    lenient: Option<bool>,
    nulls_first: Option<bool>,
    record_size: Option<usize>,
    prefix: Option<Prefix>,
    block_size: Option<usize>,
    /// `Some(None)` is `"auto"`, which overrides a farther manifest.
    compress: Option<Option<bool>>,
}

impl Manifest {
    /// Reads a manifest for a sort with no mount, whose caller names the files.
    pub fn parse_unmounted(file: &str, text: &[u8]) -> Result<Self, Error> {
        let manifest = Self::parse(file, text)?;
        if manifest.inputs.is_some() {
            let message = "`inputs` works only in a mount; remove it, and name the files to sort";
            return Err(Fault::new(message).at(file, Position::Whole));
        }
        Ok(manifest)
    }

    /// The manifest that holds only these `options`.
    pub fn from_ordering(ordering: Ordering) -> Self {
        Self { sorting: Some(Sorting::Options(ordering)), ..Self::default() }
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
pub enum Format {
    Lines,
    Csv,
    Tsv,
    Jsonl,
    Fixed,
    Prefixed,
}

impl Format {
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
pub enum Sorting {
    /// With none, the format's own order.
    Keys(Vec<KeySetting>),
    Options(Ordering),
}

/// The `header` setting.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Header {
    /// One row of names, after any title rows.
    Present,
    /// Exactly so many rows.
    Rows(usize),
}

/// Where a setting was written, for faults that show only beside other settings or an input.
#[derive(Clone, Debug)]
struct Origin {
    file: String,
    line: u64,
}

impl Origin {
    fn error(&self, message: impl Into<String>) -> Error {
        Fault::new(message).at(&self.file, Position::Line(self.line))
    }
}
