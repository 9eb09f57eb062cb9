//! The grammar of `sortfs sort`, which is GNU sort's.
//!
//! As there, `-h` and `-V` are orderings, an option may be repeated, and a long one may be cut
//! short. Options that only tune GNU's own method are accepted and do nothing.

use std::fs::File;
use std::hash::{BuildHasher, RandomState};
use std::io::Read;
use std::path::{Path, PathBuf};

use clap::{ArgAction, Args, ValueEnum, ValueHint};

use crate::error::{Result, SortfsError, WithPath};
use crate::manifest::options::OrderingArgs;
use crate::memory::{default_budget, smallest_budget};

const AFTER_HELP: &str = "\
Text is compared by its bytes, as by `LC_ALL=C sort`, unless --locale is given. Called through a
link named `sort`, the command follows LC_ALL, LC_COLLATE and LANG.

The exit status is 0 on success, 1 if -c or -C finds disorder, and 2 on an error.";

/// The arguments of `sortfs sort`.
#[derive(Debug, Args)]
#[command(disable_help_flag = true, disable_version_flag = true, version)]
#[command(args_override_self = true, infer_long_args = true, after_help = AFTER_HELP)]
pub struct SortArgs {
    /// The files to sort as one; with none, or for -, standard input
    #[arg(value_name = "FILE", value_hint = ValueHint::FilePath)]
    pub(super) files: Vec<PathBuf>,
    /// Write to FILE, which may be one of the inputs
    #[arg(short, long, value_name = "FILE", allow_hyphen_values = true)]
    output: Vec<PathBuf>,
    /// Take the format and the keys from a manifest, in place of the ordering options
    #[arg(long, value_name = "FILE", value_hint = ValueHint::FilePath)]
    pub(super) manifest: Option<PathBuf>,
    /// Sort as GNU sort does in this locale, such as en_US.UTF-8; if empty, in that of LC_ALL or LANG
    #[arg(long, value_name = "NAME")]
    pub(super) locale: Option<String>,
    /// Write the first line of those with equal keys and their number, as `sort | uniq -c` does
    #[arg(long, conflicts_with_all = ["check", "check_aloud", "check_quietly"])]
    pub(super) count: bool,
    /// Sort one file where it lies, with little free space; the same command resumes it
    #[arg(long, conflicts_with_all = ["output", "merge", "files0_from"])]
    #[arg(conflicts_with_all = ["check", "check_aloud", "check_quietly"])]
    pub(super) in_place: bool,
    /// Merge files that are already sorted
    #[arg(short, long)]
    pub(super) merge: bool,
    /// Only check the order, and name the first line that is out of it
    #[arg(short = 'c', conflicts_with_all = ["output", "check_quietly"])]
    check_aloud: bool,
    /// Only check the order, in silence
    #[arg(short = 'C', conflicts_with = "output")]
    check_quietly: bool,
    /// The same as -c, or with =quiet as -C
    #[arg(long, value_name = "HOW", num_args = 0..=1, require_equals = true)]
    #[arg(default_missing_value = "diagnose-first", conflicts_with = "output")]
    check: Option<CheckMode>,
    /// Underline each record's keys, and point out options that may not do what is meant
    #[arg(long, conflicts_with_all = ["output", "in_place"])]
    #[arg(conflicts_with_all = ["check", "check_aloud", "check_quietly"])]
    pub(super) debug: bool,
    /// Read the names of the files from LIST, each ended by a NUL
    #[arg(long, value_name = "LIST", conflicts_with = "files", value_hint = ValueHint::FilePath)]
    pub(super) files0_from: Option<PathBuf>,
    /// The memory budget, such as 512M or 25%; raised to 16M if less [default: half of what is available]
    #[arg(short = 'S', long, value_name = "SIZE", value_parser = parse_buffer_size)]
    buffer_size: Vec<u64>,
    /// A directory for runs; give one for each disk to stripe over [default: $TMPDIR or /tmp]
    #[arg(short = 'T', long, value_name = "DIR", value_hint = ValueHint::DirPath)]
    pub(super) temporary_directory: Vec<PathBuf>,
    /// How many threads sort and merge [default: one per core]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
    pub(super) parallel: Option<u32>,
    /// Take the shuffle of -R from the first 16 bytes of FILE
    #[arg(long, value_name = "FILE", value_hint = ValueHint::FilePath)]
    random_source: Option<PathBuf>,
    #[arg(long, hide = true)]
    batch_size: Option<u64>,
    // GNU sort has no --count, and so takes --co for this option.
    #[arg(long, hide = true, alias = "co")]
    compress_program: Option<PathBuf>,
    /// Print help
    #[arg(long, action = ArgAction::Help)]
    help: (),
    /// Print the version
    #[arg(long, action = ArgAction::Version)]
    version: (),
    #[command(flatten)]
    pub(super) ordering: OrderingArgs,
}

/// What a check says about disorder.
#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum CheckMode {
    DiagnoseFirst,
    #[value(alias = "silent")]
    Quiet,
}

impl SortArgs {
    /// The check that is asked for in place of a sort.
    pub(super) fn check(&self) -> Option<CheckMode> {
        let aloud = self.check_aloud.then_some(CheckMode::DiagnoseFirst);
        let quiet = self.check_quietly.then_some(CheckMode::Quiet);
        quiet.or(aloud).or(self.check)
    }

    /// The largest `-S`, if any is given. GNU sort takes any size, so one that is too small for the
    /// engine is raised.
    pub(super) fn memory_budget(&self) -> Option<u64> {
        self.buffer_size.iter().max().map(|&bytes| bytes.max(smallest_budget()))
    }

    /// The file that `-o` names.
    pub(super) fn output(&self) -> Result<Option<&Path>> {
        match self.output.iter().all(|path| *path == self.output[0]) {
            true => Ok(self.output.first().map(PathBuf::as_path)),
            false => Err(SortfsError::Invalid("-o names two different files; keep one".into())),
        }
    }

    /// The seed of `-R`: a new one each time, unless there is a source.
    pub(super) fn seed(&self) -> Result<u64> {
        let Some(path) = &self.random_source else { return Ok(RandomState::new().hash_one(0)) };
        let mut bytes = Vec::new();
        File::open(path).and_then(|file| file.take(16).read_to_end(&mut bytes)).at(path)?;
        if bytes.len() < 16 {
            return Err(SortfsError::Invalid(format!(
                "{}: a random source needs 16 bytes",
                path.display()
            )));
        }
        Ok(crc_fast::checksum(crc_fast::CrcAlgorithm::Crc64Nvme, &bytes))
    }
}

/// Reads GNU's sizes, in which a bare number counts KiB. A percentage is of the memory that is
/// available, so that it means the same inside a container.
fn parse_buffer_size(text: &str) -> Result<u64, String> {
    let (digits, unit) = text.split_at(text.bytes().take_while(u8::is_ascii_digit).count());
    let malformed = "give a whole number and one of b, K, M, G, T or %, as in 512M";
    let number: u64 = digits.parse().map_err(|_| malformed)?;
    let power = match unit.as_bytes() {
        // The default budget is half of what is available.
        b"%" => return Ok((default_budget() / 50).saturating_mul(number)),
        b"b" => 0,
        b"" => 1,
        [letter] => {
            1 + b"KMGTPEZYRQ"
                .iter()
                .position(|u| u.eq_ignore_ascii_case(letter))
                .ok_or(malformed)?
        }
        _ => return Err(malformed.into()),
    };
    Ok(number.saturating_mul(1024_u64.saturating_pow(power as u32)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_are_read_as_gnu_sort_reads_them() {
        for (text, bytes) in [("100b", 100), ("3", 3 << 10), ("16m", 16 << 20), ("2G", 2 << 30)] {
            assert_eq!(parse_buffer_size(text), Ok(bytes));
        }
        assert_eq!(parse_buffer_size("0%"), Ok(0));
        assert_eq!(parse_buffer_size("99E"), Ok(u64::MAX));
        for text in ["", "G", "1.5G", "1X", "-1", "1GB"] {
            assert!(parse_buffer_size(text).is_err(), "{text}");
        }
    }
}
