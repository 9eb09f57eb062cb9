//! `sortfs sort --in-place`.

use std::os::unix::ffi::OsStrExt;

use super::input::InputFile;
use super::progress_bar::SortProgressBar;
use super::{SortArgs, print_message};
use crate::error::{Result, SortfsError};
use crate::in_place::InPlaceSort;
use crate::manifest::SortSpec;
use crate::sort::SortJob;
use crate::sys::storage::SystemStorage;

/// Sorts the one file that `args` name.
pub fn sort(job: &SortJob, spec: &SortSpec, args: &SortArgs, sources: &[InputFile]) -> Result<()> {
    let path = match &args.files[..] {
        [path] if path != "-" => path,
        _ => return Err(SortfsError::Invalid("--in-place takes one file, by its name".into())),
    };
    let bar = SortProgressBar::start(job.progress.clone(), sources);
    InPlaceSort {
        job,
        spec,
        storage: &SystemStorage,
        path,
        resume_command: &command(),
        on_message: &|news| {
            bar.suspend(|| print_message(format!("{}: {news}\n", path.display()).as_bytes()))
        },
        on_written: &|bytes| bar.add_written(bytes),
    }
    .run()
}

/// This command, as a shell would run it from any directory.
fn command() -> Vec<u8> {
    // Quoting fails only on a NUL, which no argument or path can hold.
    let quote = |word: &[u8]| shlex::bytes::try_quote(word).unwrap_or_default().into_owned();
    let words: Vec<_> = std::env::args_os().map(|word| quote(word.as_bytes())).collect();
    let change = std::env::current_dir()
        .map(|directory| [b"cd ", &quote(directory.as_os_str().as_bytes())[..], b" && "].concat());
    [change.unwrap_or_default(), words.join(&b' ')].concat()
}
