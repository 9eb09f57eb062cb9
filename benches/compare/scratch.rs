//! Directories for stores and temporary files, on the disk that holds the data.

use std::fs::File;
use std::path::Path;

use tempfile::TempDir;

use crate::{Result, shell};

/// The name of the mountpoint in a scratch directory.
pub const MOUNTPOINT: &str = "mnt";

const PREFIX: &str = "scratch-";

/// An empty directory in `data`, which goes when it is dropped.
///
/// Every timing begins with one. So this is where the disk first finishes writing and freeing what
/// the last timing left, which would otherwise fall into another contender's time.
pub fn create(data: &Path) -> Result<TempDir> {
    let scratch = TempDir::with_prefix_in(format!("{PREFIX}{}-", std::process::id()), data)?;
    rustix::fs::syncfs(File::open(data)?)?;
    Ok(scratch)
}

/// Removes the scratch directories of processes that are gone, and their dead mounts.
pub fn clear_interrupted_runs(data: &Path) -> Result<()> {
    for entry in data.read_dir()? {
        let path = entry?.path();
        let name = path.file_name().unwrap_or_default().to_string_lossy();
        if let Some((pid, _)) = name.strip_prefix(PREFIX).and_then(|rest| rest.split_once('-'))
            && !Path::new("/proc").join(pid).exists()
        {
            shell::detach(&path.join(MOUNTPOINT));
            std::fs::remove_dir_all(&path)?;
        }
    }
    Ok(())
}
