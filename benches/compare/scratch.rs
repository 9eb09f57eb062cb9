//! Directories for stores and temporary files, on the disk that holds the data.

use std::fs::File;
use std::path::Path;

use memmap2::{Advice, MmapMut};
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

/// Touches up to so many `bytes` of free memory, and frees them again.
///
/// Some virtual machines hand memory back to their host once it has been free for seconds, and the
/// next touch then costs more than sorting its bytes. Without this, a contender's time would depend
/// on how much its predecessor had just freed.
pub fn warm_free_memory(bytes: u64) -> Result<()> {
    let free = shell::proc_bytes("/proc/meminfo", "MemFree")?;
    let memory = MmapMut::map_anon(bytes.min(free / 2) as usize)?;
    // Both are hints, which an older kernel may refuse.
    let _ = memory.advise(Advice::HugePage);
    let _ = memory.advise(Advice::PopulateWrite);
    Ok(())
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
