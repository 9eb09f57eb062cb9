//! The inputs of a command: named files, standard input, or the names in a list.
//!
//! All are looked at before any is read, so that a misspelt last name does not waste the sort. They
//! are opened one at a time, so there may be more of them than a process can hold open.

use std::ffi::OsStr;
use std::fs::{self, File, Metadata};
use std::io::{self, Read};
use std::os::fd::AsFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};

use super::SortArgs;
use crate::error::{Result, SortfsError, WithPath};
use crate::ingest::Compression;

const STANDARD_INPUT: &str = "-";

/// One input.
pub struct InputFile {
    path: PathBuf,
    metadata: Metadata,
}

impl InputFile {
    /// The inputs that `args` name, of which there is at least one.
    pub fn all(args: &SortArgs) -> Result<Vec<Self>> {
        match &args.files0_from {
            Some(list) => Self::listed(&Self::new(list)?),
            None if args.files.is_empty() => Ok(vec![Self::new(STANDARD_INPUT.as_ref())?]),
            None => args.files.iter().map(|path| Self::new(path)).collect(),
        }
    }

    fn new(path: &Path) -> Result<Self> {
        let metadata = match path == STANDARD_INPUT {
            true => standard_input().and_then(|file| file.metadata()),
            false => fs::metadata(path),
        };
        let metadata = metadata.at(path)?;
        if metadata.is_dir() {
            return Err(io::Error::from_raw_os_error(libc::EISDIR)).at(path);
        }
        Ok(Self { path: path.into(), metadata })
    }

    fn listed(list: &Self) -> Result<Vec<Self>> {
        let mut names = Vec::new();
        list.open()?.read_to_end(&mut names).at(&list.path)?;
        let names = names.strip_suffix(b"\0").unwrap_or(&names).split(|&byte| byte == 0);
        let source = |(name, number): (&[u8], u64)| {
            let why = match name {
                b"" => "is empty",
                b"-" => "is -; write ./- for a file of that name",
                _ => return Self::new(OsStr::from_bytes(name).as_ref()),
            };
            Err(SortfsError::Invalid(format!("{}: file name {number} {why}", list.name())))
        };
        names.zip(1..).map(source).collect()
    }

    /// What messages call it.
    pub fn name(&self) -> String {
        self.path.display().to_string()
    }

    /// Its length, if that is known before it is read.
    pub fn size(&self) -> Option<u64> {
        self.metadata.is_file().then_some(self.metadata.len())
    }

    /// The compression that its name declares.
    pub fn compression(&self) -> Option<Compression> {
        Compression::from_name(self.path.as_os_str().as_bytes()).1
    }

    /// Whether it is a terminal or the like.
    pub fn is_device(&self) -> bool {
        self.metadata.file_type().is_char_device()
    }

    /// Whether it is the file that `other` describes, under whatever name.
    pub fn is_same_file(&self, other: &Metadata) -> bool {
        (self.metadata.dev(), self.metadata.ino()) == (other.dev(), other.ino())
    }

    /// Opens it for reading, with no buffer in between.
    pub fn open(&self) -> Result<File> {
        let file = if self.path == Path::new(STANDARD_INPUT) {
            standard_input()
        } else {
            File::open(&self.path)
        };
        file.at(&self.path)
    }
}

fn standard_input() -> io::Result<File> {
    io::stdin().as_fd().try_clone_to_owned().map(File::from)
}
