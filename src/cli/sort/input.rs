//! The inputs of `sortfs sort`: named files, standard input, or the names in a list.
//!
//! All are checked before any is read or the output is created, so that a misspelt or unreadable
//! last file does not waste the sort. They are then opened one at a time, so there may be more of
//! them than a process can hold open.

use std::ffi::OsStr;
use std::fs::{self, File, Metadata};
use std::io::{self, Read};
use std::os::fd::AsFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};

use super::args::SortArgs;
use crate::error::{Result, SortfsError, WithPath};
use crate::file_type::Compression;
use crate::ingest::{InputOpener, OpenedInput};
use crate::sys::parallel_read::FileRangeReader;

const STANDARD_INPUT: &str = "-";

/// How much of the end of a zip archive is searched for its list of members.
const ZIP_TAIL_BYTES: u64 = 128 << 10;

/// One input, which is not open.
pub struct InputFile {
    path: PathBuf,
    metadata: Metadata,
}

impl InputFile {
    /// The inputs that `args` name, of which there is at least one.
    pub fn all(args: &SortArgs) -> Result<Vec<Self>> {
        match &args.files0_from {
            Some(list) => Self::listed_in(&Self::find(list)?),
            None if args.files.is_empty() => Ok(vec![Self::find(STANDARD_INPUT.as_ref())?]),
            None => args.files.iter().map(|path| Self::find(path)).collect(),
        }
    }

    fn find(path: &Path) -> Result<Self> {
        let metadata = match path == STANDARD_INPUT {
            true => standard_input().and_then(|file| file.metadata()),
            false => fs::metadata(path),
        };
        let input = Self { metadata: metadata.at(path)?, path: path.into() };
        if input.metadata.is_dir() {
            return Err(io::Error::from_raw_os_error(libc::EISDIR)).at(path);
        }
        // Opening a pipe on trial would wait for its writer, and closing it would kill that writer.
        if input.metadata.is_file() {
            input.open()?;
        }
        Ok(input)
    }

    fn listed_in(list: &Self) -> Result<Vec<Self>> {
        let mut names = Vec::new();
        list.open()?.read_to_end(&mut names).at(&list.path)?;
        let names = names.strip_suffix(b"\0").unwrap_or(&names).split(|&byte| byte == 0);
        let find_listed = |(name, number): (&[u8], u64)| {
            let why = match name {
                b"" => "is empty",
                b"-" => "is -; write ./- for a file of that name",
                _ => return Self::find(OsStr::from_bytes(name).as_ref()),
            };
            Err(SortfsError::Invalid(format!("{}: file name {number} {why}", list.name())))
        };
        names.zip(1..).map(find_listed).collect()
    }

    /// The input's name in messages.
    pub fn name(&self) -> String {
        self.path.display().to_string()
    }

    /// The input's length, if that is known before it is read.
    pub fn size(&self) -> Option<u64> {
        self.metadata.is_file().then_some(self.metadata.len())
    }

    /// Whether the input is a terminal or another character device.
    pub fn is_device(&self) -> bool {
        self.metadata.file_type().is_char_device()
    }

    /// Whether the input is the file that `other` describes, under whatever name.
    pub fn is_same_file(&self, other: &Metadata) -> bool {
        self.metadata.dev() == other.dev() && self.metadata.ino() == other.ino()
    }

    /// Opens the input to be read as records.
    pub fn open_with<'a>(&self, opener: InputOpener<'a>) -> Result<OpenedInput<'a>> {
        let file = self.open()?;
        let suggested = Compression::suggested_by_name(self.path.as_os_str().as_bytes());
        let mut tail = Vec::new();
        if let Some(size) = self.size().filter(|_| suggested == Some(Compression::Zip)) {
            let start = size.saturating_sub(ZIP_TAIL_BYTES);
            tail.resize((size - start) as usize, 0);
            file.read_exact_at(&mut tail, start).at(&self.path)?;
        }
        // Standard input is read from where it stands, and must be left at its end. A file that
        // reports no size, as those in `/proc` do, may not allow reads at an offset.
        if self.size().is_none_or(|size| size == 0) || self.path == Path::new(STANDARD_INPUT) {
            return opener.open_knowing_tail(&self.name(), file, &tail);
        }
        let threads = opener.job.engine.threads;
        let reader = FileRangeReader::new(file, 0..u64::MAX).keeping_up_with(threads);
        opener.open_knowing_tail(&self.name(), reader, &tail)
    }

    fn open(&self) -> Result<File> {
        match self.path == Path::new(STANDARD_INPUT) {
            true => standard_input().at(&self.path),
            false => File::open(&self.path).at(&self.path),
        }
    }
}

/// Standard input with no buffer in between.
fn standard_input() -> io::Result<File> {
    io::stdin().as_fd().try_clone_to_owned().map(File::from)
}
