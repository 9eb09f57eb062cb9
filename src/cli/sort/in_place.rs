//! `sortfs sort --in-place`: connects the [in-place sort](crate::in_place) to the terminal.

use std::os::unix::ffi::OsStrExt;

use super::args::SortArgs;
use super::input::InputFile;
use super::messages::print_message;
use super::progress_bar::SortProgressBar;
use crate::error::{Result, SortfsError};
use crate::in_place::InPlaceSort;
use crate::manifest::SortSpec;
use crate::sort::SortJob;
use crate::sys::storage::SystemStorage;

/// Sorts the one file that `args` name.
pub fn sort(job: &SortJob, spec: &SortSpec, args: &SortArgs, inputs: &[InputFile]) -> Result<()> {
    let path = match &args.files[..] {
        [path] if path != "-" => path,
        _ => return Err(SortfsError::Invalid("--in-place takes one file, by its name".into())),
    };
    let bar = SortProgressBar::start(job.progress.clone(), inputs);
    let print_about_file = |message: &str| {
        bar.suspend(|| print_message(format!("{}: {message}\n", path.display()).as_bytes()));
    };
    InPlaceSort {
        job,
        spec,
        storage: &SystemStorage,
        path,
        resume_command: &own_command_line(),
        on_message: &print_about_file,
        on_written: &|bytes| bar.add_written(bytes),
    }
    .run()
}

/// The command line of this process, as a shell would run it from any directory.
fn own_command_line() -> Vec<u8> {
    // Quoting fails only on a NUL, which no argument or path can hold.
    let quote = |word: &[u8]| shlex::bytes::try_quote(word).unwrap_or_default().into_owned();
    let words: Vec<_> = std::env::args_os().map(|word| quote(word.as_bytes())).collect();
    let change_directory = std::env::current_dir()
        .map(|directory| [b"cd ", &quote(directory.as_os_str().as_bytes())[..], b" && "].concat());
    [change_directory.unwrap_or_default(), words.join(&b' ')].concat()
}
