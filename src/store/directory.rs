//! The store's directory: its format, and the lock that keeps a second daemon out.
//!
//! The format is in a text file of its own, because merely opening a SQLite database may write to
//! it, and a store of a newer format must stay untouched.

use std::fs::{self, File, TryLockError};
use std::io::{Read, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::Path;
use std::time::{Duration, Instant};

use super::catalog;
use crate::error::{Result, SortfsError, WithPath};

/// The format that this release writes.
pub const FORMAT: u32 = 1;

const FILE: &str = "FORMAT";
const PREFIX: &str = "sortfs store format ";

/// How long to wait for a daemon that is just ending.
const PATIENCE: Duration = Duration::from_secs(2);

/// Locks the store in `directory` for as long as the result lives. With `create`, makes it first.
pub fn lock(directory: &Path, create: bool) -> Result<File> {
    let (path, name) = (directory.join(FILE), directory.display());
    let has_catalog = directory.join(catalog::FILE).exists();
    let usable = if has_catalog { path.exists() } else { create };
    if !usable {
        return Err(SortfsError::Invalid(format!(
            "{name} is not a sortfs store; name another directory"
        )));
    }
    fs::DirBuilder::new().recursive(true).mode(0o700).create(directory).at(directory)?;
    let mut options = File::options();
    let mut file =
        options.read(true).write(true).create(create).mode(0o600).open(&path).at(&path)?;
    let deadline = Instant::now() + PATIENCE;
    while let Err(error) = file.try_lock() {
        match error {
            TryLockError::Error(error) => return Err(error).at(&path),
            TryLockError::WouldBlock if Instant::now() > deadline => {
                return Err(SortfsError::Invalid(format!(
                    "the store {name} is in use by another sortfs; end that with `sortfs unmount \
                     MOUNTPOINT`, or give another --store"
                )));
            }
            TryLockError::WouldBlock => std::thread::sleep(Duration::from_millis(20)),
        }
    }
    let mut text = Vec::new();
    file.read_to_end(&mut text).at(&path)?;
    if text.is_empty() && !has_catalog {
        writeln!(file, "{PREFIX}{FORMAT}").and_then(|()| file.sync_all()).at(&path)?;
        // A catalog must never be found without this file. A parent may be closed to reading.
        let whole = directory.canonicalize().at(directory)?;
        for above in whole.ancestors().take(3).filter_map(|above| File::open(above).ok()) {
            let _ = above.sync_all();
        }
        return Ok(file);
    }
    let text = String::from_utf8_lossy(&text);
    match text.strip_prefix(PREFIX).and_then(|number| number.trim().parse::<u32>().ok()) {
        Some(FORMAT) => Ok(file),
        Some(format) if format > FORMAT => Err(SortfsError::Invalid(format!(
            "the store {name} has format {format}, which is newer than this sortfs reads \
             ({FORMAT}); it is untouched, so upgrade sortfs"
        ))),
        _ => Err(SortfsError::Invalid(format!(
            "{name} is not a sortfs store; name another directory"
        ))),
    }
}
