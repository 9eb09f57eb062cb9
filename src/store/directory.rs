//! The store's directory: its format, and the lock that keeps a second daemon out.
//!
//! The format is in a text file of its own, because merely opening a SQLite database may write to
//! it, and a store of a newer format must stay untouched.

use std::fs::{self, File, TryLockError};
use std::io::{Read, Write};
use std::os::unix::fs::{DirBuilderExt, FileExt, OpenOptionsExt};
use std::path::Path;
use std::time::{Duration, Instant};

use super::catalog::DATABASE_FILE;
use crate::error::{Result, SortfsError, WithPath};

/// The format that this release writes.
const FORMAT: u32 = 2;

const FORMAT_FILE: &str = "FORMAT";
const FORMAT_PREFIX: &str = "sortfs store format ";

/// How long to wait for the lock of a daemon that is just ending.
const LOCK_TIMEOUT: Duration = Duration::from_secs(2);
const LOCK_RETRY_INTERVAL: Duration = Duration::from_millis(20);

/// Locks the store in `directory` for as long as the result lives, and makes it if there is none.
pub fn create_and_lock(directory: &Path) -> Result<File> {
    if directory.join(DATABASE_FILE).exists() {
        return lock(directory);
    }
    fs::DirBuilder::new().recursive(true).mode(0o700).create(directory).at(directory)?;
    let path = directory.join(FORMAT_FILE);
    let mut options = File::options();
    let mut file = options.read(true).write(true).create(true).mode(0o600).open(&path).at(&path)?;
    wait_for_lock(&file, directory)?;
    if file.metadata().at(&path)?.len() > 0 {
        check_format(&mut file, directory)?;
        return Ok(file);
    }
    writeln!(file, "{FORMAT_PREFIX}{FORMAT}").at(&path)?;
    // A catalog must never be found without this file, so the file and the directories that were
    // just made are synced first. A parent that is closed to reading cannot be, and is passed over.
    file.sync_all().at(&path)?;
    let canonical = directory.canonicalize().at(directory)?;
    for ancestor in canonical.ancestors().take(3).filter_map(|path| File::open(path).ok()) {
        let _ = ancestor.sync_all();
    }
    Ok(file)
}

/// Locks the existing store in `directory` for as long as the result lives.
pub fn lock(directory: &Path) -> Result<File> {
    let path = directory.join(FORMAT_FILE);
    if !path.exists() || !directory.join(DATABASE_FILE).exists() {
        return Err(not_a_store(directory));
    }
    let mut file = File::options().read(true).write(true).open(&path).at(&path)?;
    wait_for_lock(&file, directory)?;
    check_format(&mut file, directory)?;
    Ok(file)
}

/// Durably marks the store in `directory`, which the caller has locked, as one of this format.
pub fn raise_format(directory: &Path) -> Result<()> {
    let path = directory.join(FORMAT_FILE);
    let file = File::options().write(true).open(&path).at(&path)?;
    // Only one byte changes, so a crash leaves either format.
    file.write_all_at(format!("{FORMAT_PREFIX}{FORMAT}\n").as_bytes(), 0).at(&path)?;
    file.sync_data().at(&path)
}

fn wait_for_lock(format_file: &File, directory: &Path) -> Result<()> {
    let deadline = Instant::now() + LOCK_TIMEOUT;
    loop {
        match format_file.try_lock() {
            Ok(()) => return Ok(()),
            Err(TryLockError::Error(error)) => return Err(error).at(directory.join(FORMAT_FILE)),
            Err(TryLockError::WouldBlock) if Instant::now() > deadline => {
                return Err(SortfsError::Invalid(format!(
                    "the store {} is in use by another sortfs; end that with `sortfs unmount \
                     MOUNTPOINT`, or give another --store",
                    directory.display()
                )));
            }
            Err(TryLockError::WouldBlock) => std::thread::sleep(LOCK_RETRY_INTERVAL),
        }
    }
}

fn check_format(format_file: &mut File, directory: &Path) -> Result<()> {
    let mut bytes = Vec::new();
    format_file.read_to_end(&mut bytes).at(directory.join(FORMAT_FILE))?;
    let text = String::from_utf8_lossy(&bytes);
    match text.strip_prefix(FORMAT_PREFIX).and_then(|number| number.trim().parse::<u32>().ok()) {
        Some(1..=FORMAT) => Ok(()),
        Some(format) if format > FORMAT => Err(SortfsError::Invalid(format!(
            "the store {} has format {format}, which is newer than this sortfs reads ({FORMAT}); \
             it is untouched, so upgrade sortfs",
            directory.display()
        ))),
        _ => Err(not_a_store(directory)),
    }
}

fn not_a_store(directory: &Path) -> SortfsError {
    let name = directory.display();
    SortfsError::Invalid(format!("{name} is not a sortfs store; name another directory"))
}
