//! `sortfs sort --in-place`.

use std::os::unix::ffi::OsStrExt;

use super::bar::Bar;
use super::source::Source;
use super::{SortArgs, tell};
use crate::error::{Error, Result};
use crate::in_place::InPlace;
use crate::manifest::Spec;
use crate::sort::Job;
use crate::sys::storage::Disks;

/// Sorts the one file that `args` name.
pub fn sort(job: &Job, spec: &Spec, args: &SortArgs, sources: &[Source]) -> Result<()> {
    let path = match &args.files[..] {
        [path] if path != "-" => path,
        _ => return Err(Error::Invalid("--in-place takes one file, by its name".into())),
    };
    let bar = Bar::start(job.progress.clone(), sources);
    InPlace {
        job,
        spec,
        storage: &Disks,
        path,
        command: &command(),
        tell: &|news| bar.suspend(|| tell(format!("{}: {news}\n", path.display()).as_bytes())),
        wrote: &|bytes| bar.wrote(bytes),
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
