//! Where `sortfs sort` writes: standard output, or the file of `-o`.
//!
//! A file that is also an input is never written over. The output goes to a new file, which takes
//! the input's place once it is whole and on the disk, and only if the input holds plain records.
//! Any other file is opened at once, to fail early, but is emptied only when the first sorted bytes
//! are ready.

use std::fs::File;
use std::io::{self, Write};
use std::os::fd::AsFd;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use super::input::InputFile;
use super::messages::print_warnings;
use crate::error::{Result, SortfsError, WithPath};
use crate::file_type::Compression;
use crate::ingest::why_irreplaceable;
use crate::manifest::SortSpec;
use crate::sort::SortJob;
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
    /// The new file that will replace an input.
    Replacement(FileReplacement),
}

impl OutputFile {
    /// The file at `path`, or else standard output.
    pub fn open(
        path: Option<&Path>,
        inputs: &[InputFile],
        job: &SortJob,
        spec: &SortSpec,
    ) -> Result<Self> {
        let Some(path) = path else {
            let name = PathBuf::from("standard output");
            let file = io::stdout().as_fd().try_clone_to_owned().at(&name)?.into();
            return Ok(Self { name, target: OutputTarget::Stream(file) });
        };
        let file = File::options().write(true).create(true).truncate(false).open(path).at(path)?;
        let metadata = file.metadata().at(path)?;
        let same_inputs: Vec<_> =
            inputs.iter().filter(|input| input.is_same_file(&metadata)).collect();
        let target = if !metadata.is_file() {
            OutputTarget::Stream(file)
        } else if same_inputs.is_empty() {
            OutputTarget::NotYetTruncated(file)
        } else {
            OutputTarget::Replacement(replacement_of_input(path, &same_inputs, job, spec)?)
        };
        if let Some(compression) = Compression::suggested_by_name(path.as_os_str().as_bytes()) {
            let warning = format!(
                "the output is written plain, though its name says {0}; to compress it, drop -o \
                 and pipe it to {0}",
                compression.name()
            );
            print_warnings(&path.display().to_string(), &[warning]);
        }
        Ok(Self { name: path.into(), target })
    }

    /// Whether the output is a regular file, and so has no reader that waits for it.
    pub fn is_file(&self) -> bool {
        match &self.target {
            OutputTarget::Stream(file) => file.metadata().is_ok_and(|metadata| metadata.is_file()),
            OutputTarget::NotYetTruncated(_) | OutputTarget::Replacement(_) => true,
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
            OutputTarget::Replacement(replacement) => replacement.commit().at(self.name),
        }
    }

    /// The file to write to, which loses its old contents now if it still has them.
    fn file(&mut self) -> io::Result<&File> {
        if let OutputTarget::NotYetTruncated(file) = &self.target {
            file.set_len(0)?;
            self.target = OutputTarget::Stream(file.try_clone()?);
        }
        Ok(match &self.target {
            OutputTarget::Stream(file) | OutputTarget::NotYetTruncated(file) => file,
            OutputTarget::Replacement(replacement) => replacement.file(),
        })
    }
}

/// A new file to replace the one at `path`, which `same_inputs` name, unless that would destroy it.
fn replacement_of_input(
    path: &Path,
    same_inputs: &[&InputFile],
    job: &SortJob,
    spec: &SortSpec,
) -> Result<FileReplacement> {
    let refusal = |why: String| {
        let path = path.display();
        SortfsError::Invalid(format!("{path} is an input, and {why}; give -o another name"))
    };
    // How the file is read depends on the name that it has as an input, and it may have several.
    for input in same_inputs {
        let contents = File::open(path).at(path)?;
        if let Some(what) = why_irreplaceable(job, spec, &input.name(), contents)? {
            return Err(refusal(format!("is {what}, which the output would destroy")));
        }
    }
    FileReplacement::of(path)
        .map_err(|error| refusal(format!("no file to replace it can be made: {error}")))
}
