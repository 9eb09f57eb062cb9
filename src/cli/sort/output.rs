//! Where the sorted bytes go.
//!
//! A file that is also an input is never written over. The output goes to a new file, which takes
//! its place once it is whole and on the disk. Any other file is opened at once, to fail early, but
//! emptied only when the first sorted bytes are ready.

use std::fs::File;
use std::io::{self, Write};
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};

use super::input::InputFile;
use crate::error::{Result, SortfsError, WithPath};
use crate::sys::replacement::FileReplacement;

/// The destination of a sort. Its errors carry its name.
pub struct OutputFile {
    name: PathBuf,
    target: OutputTarget,
}

enum OutputTarget {
    Stream(File),
    /// A regular file that still has its old contents.
    NotYetTruncated(File),
    Input(FileReplacement),
}

impl OutputFile {
    /// The file at `path`, or else standard output.
    pub fn open(path: Option<&Path>, sources: &[InputFile]) -> Result<Self> {
        let Some(path) = path else {
            let name = PathBuf::from("standard output");
            let file = io::stdout().as_fd().try_clone_to_owned().at(&name)?.into();
            return Ok(Self { name, target: OutputTarget::Stream(file) });
        };
        let file = File::options().write(true).create(true).truncate(false).open(path).at(path)?;
        let metadata = file.metadata().at(path)?;
        let target = if !metadata.is_file() {
            OutputTarget::Stream(file)
        } else if let Some(source) = sources.iter().find(|source| source.is_same_file(&metadata)) {
            let refusal = |why: String| {
                SortfsError::Invalid(format!(
                    "{} is an input, and {why}; give -o another name",
                    path.display()
                ))
            };
            if source.compression().is_some() {
                return Err(refusal("is compressed, which the output is not".into()));
            }
            let unmade = |error| refusal(format!("no file to replace it can be made: {error}"));
            OutputTarget::Input(FileReplacement::of(path).map_err(unmade)?)
        } else {
            OutputTarget::NotYetTruncated(file)
        };
        Ok(Self { name: path.into(), target })
    }

    /// Whether it is a regular file, and so has no reader that waits for it.
    pub fn is_file(&self) -> bool {
        match &self.target {
            OutputTarget::Stream(file) => file.metadata().is_ok_and(|metadata| metadata.is_file()),
            OutputTarget::NotYetTruncated(_) | OutputTarget::Input(_) => true,
        }
    }

    /// Writes all of `bytes`.
    pub fn write(&mut self, bytes: &[u8]) -> Result<()> {
        self.file().and_then(|mut file| file.write_all(bytes)).at(&self.name)
    }

    /// Completes the output. Without this, a file that is also an input stays as it was.
    pub fn finish(self) -> Result<()> {
        match self.target {
            OutputTarget::Stream(_) => Ok(()),
            OutputTarget::NotYetTruncated(file) => file.set_len(0).at(self.name),
            OutputTarget::Input(replacement) => replacement.commit().at(self.name),
        }
    }

    fn file(&mut self) -> io::Result<&File> {
        if let OutputTarget::NotYetTruncated(file) = &self.target {
            file.set_len(0)?;
            self.target = OutputTarget::Stream(file.try_clone()?);
        }
        Ok(match &self.target {
            OutputTarget::Stream(file) | OutputTarget::NotYetTruncated(file) => file,
            OutputTarget::Input(replacement) => replacement.file(),
        })
    }
}
