//! The library's public interface: sort a reader into a writer.

use std::fmt;
use std::io::{self, Read, Write};
use std::path::PathBuf;

use crate::error::{self, WithPath, contain};
use crate::ingest::{InputOpener, SortResources, StandaloneSort};
use crate::manifest::{Manifest, SortSpec};

/// Sorts streams as a manifest says, spilling to disk what does not fit in memory.
///
/// It needs no mount. Its temporary files have no names, so none can be left behind. Warnings about
/// what was guessed go to the [`log`] crate.
///
/// ```
/// let sorter = sortfs::Sorter::new(r#"keys = ["price:number:desc"]"#)?.name("prices.csv");
/// let mut sorted = Vec::new();
/// sorter.sort(&b"item,price\nfig,9.5\npear,10\n"[..], &mut sorted)?;
/// assert_eq!(sorted, b"item,price\npear,10\nfig,9.5\n");
/// # Ok::<(), sortfs::Error>(())
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Sorter {
    spec: SortSpec,
    name: String,
    resources: SortResources,
}

impl Sorter {
    /// A sorter that follows `manifest`, the TOML text of a `sortfs.toml`. An empty one sorts lines
    /// by their bytes.
    ///
    /// # Errors
    ///
    /// If the manifest is not valid, or has `inputs`, which only a mount can follow.
    pub fn new(manifest: &str) -> Result<Self, Error> {
        let manifest = Manifest::parse_unmounted("manifest", manifest.as_bytes());
        let spec = manifest.and_then(|manifest| SortSpec::resolve(&[&manifest])).map_err(Error)?;
        Ok(Self { spec, name: "input".into(), resources: SortResources::default() })
    }

    /// Gives the input a file name, for messages. Its ending tells the format, unless the manifest
    /// does. A compressed input is recognised by its bytes, whatever its name.
    pub fn name(mut self, name: impl Into<String>) -> Self {
        self.name = name.into();
        self
    }

    /// Sets the memory budget of each sort, which is at least 16 MiB. The default is half of what
    /// the machine and the control group leave available.
    pub fn memory(mut self, bytes: u64) -> Self {
        self.resources.memory = Some(bytes);
        self
    }

    /// Sets how many threads sort and merge. The default is one for each core.
    pub fn threads(mut self, threads: usize) -> Self {
        self.resources.threads = Some(threads);
        self
    }

    /// Adds a directory to spill to; give one for each disk. These replace the manifest's stripes.
    /// With neither, [`std::env::temp_dir`] is used.
    pub fn stripe(mut self, directory: impl Into<PathBuf>) -> Self {
        self.spec.stripes.clear();
        self.resources.stripes.push(directory.into());
        self
    }

    /// Reads `input` to its end, then writes it to `output` in order and flushes that. Neither needs
    /// a buffer around it.
    ///
    /// # Errors
    ///
    /// If the data is not what the manifest says, or is an archive or a binary container, in which
    /// case nothing is written; if the budget is too small;
    /// or if the input, the output or a stripe fails.
    pub fn sort(&self, input: impl Read, mut output: impl Write) -> Result<(), Error> {
        contain(|| {
            let job = self.resources.job(self.resources.engine()?, &self.spec);
            let input = InputOpener::new(&job, &self.spec).open(&self.name, input)?;
            let mut sort = StandaloneSort::new(&job, &self.spec);
            for warning in sort.add(input, None)? {
                log::warn!("{}: {warning}", self.name);
            }
            sort.finish(|bytes| output.write_all(bytes).at("output"))?;
            output.flush().at("output")
        })
        .map_err(Error)
    }
}

/// Why a sort failed. Its message names the place, the value and the remedy.
///
/// As an [`io::Error`], bad data or a bad manifest is of the kind [`io::ErrorKind::InvalidData`],
/// and a failed system call keeps its own kind.
#[derive(Clone, Debug)]
pub struct Error(error::SortfsError);

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl std::error::Error for Error {}

impl From<Error> for io::Error {
    fn from(error: Error) -> Self {
        let kind = match error.0 {
            error::SortfsError::Data { .. } => io::ErrorKind::InvalidData,
            error::SortfsError::Io { errno, .. } => Self::from_raw_os_error(errno).kind(),
            ref other => Self::from_raw_os_error(other.errno()).kind(),
        };
        Self::new(kind, error)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn more_than_the_budget_is_sorted_over_stripes() {
        let line = |number: u64| format!("{number:099}\n");
        let input: String = (0..200_000).map(|n| line(n * 7_919 % 200_000)).collect();
        let stripe = tempfile::tempdir().unwrap();
        let sorter = Sorter::new("").unwrap().memory(16 << 20).threads(2);
        let mut sorted = Vec::new();
        sorter.clone().stripe(stripe.path()).sort(input.as_bytes(), &mut sorted).unwrap();
        assert!(sorted == (0..200_000).map(line).collect::<String>().as_bytes());
        let error = sorter.stripe(stripe.path().join("gone")).sort(input.as_bytes(), io::sink());
        assert!(error.unwrap_err().to_string().contains("gone"));
    }

    #[test]
    fn bad_data_is_placed_and_nothing_is_written() {
        let sorter = Sorter::new("keys = ['n:number']").unwrap().name("a.csv");
        let mut sorted = Vec::new();
        let error = io::Error::from(sorter.sort(&b"n\n1\ntwo\n"[..], &mut sorted).unwrap_err());
        assert!(error.to_string().starts_with("a.csv, line 3"), "{error}");
        assert_eq!((error.kind(), sorted.len()), (io::ErrorKind::InvalidData, 0));
    }

    #[test]
    fn content_decides_what_is_decompressed_and_what_is_refused() {
        let sorter = Sorter::new("").unwrap();
        let mut sorted = Vec::new();
        sorter.sort(&zstd::encode_all(&b"b\na\n"[..], 1).unwrap()[..], &mut sorted).unwrap();
        assert_eq!(sorted, b"a\nb\n");
        let error = sorter.sort(&b"PAR1\x15\x04\n\0PAR1"[..], io::sink()).unwrap_err();
        assert!(error.to_string().contains("Parquet"), "{error}");
    }

    #[test]
    fn a_failed_write_keeps_its_kind() {
        let full = std::fs::File::create("/dev/full").unwrap();
        let error = Sorter::new("").unwrap().sort(&b"a\n"[..], full).unwrap_err();
        assert_eq!(io::Error::from(error).kind(), io::ErrorKind::StorageFull);
    }
}
