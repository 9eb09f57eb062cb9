//! `sortfs unmount`.

use std::path::Path;
use std::time::Duration;

use super::mount_table;
use crate::error::{Result, SortfsError};
use crate::fuse;
use crate::sys::process;

/// Unmounts, and returns once the daemon has made everything durable and exited.
pub fn run(mountpoint: &Path) -> Result<()> {
    let found = mount_table::locate(mountpoint)
        .filter(|(mount, rest)| mount.is_sortfs() && rest.as_os_str().is_empty());
    let (mount, _) = found.ok_or_else(|| {
        let name = mountpoint.display();
        SortfsError::Invalid(format!(
            "{name} is not a sortfs mountpoint; `findmnt -t fuse.sortfs` lists those"
        ))
    })?;
    let status = std::fs::read(mount.point.join("status/.mount"));
    let errno = status.as_ref().err().and_then(|error| error.raw_os_error());
    let dead = matches!(errno, Some(libc::ENOTCONN | libc::ECONNABORTED));
    let status = serde_json::from_slice::<serde_json::Value>(&status.unwrap_or_default());
    let daemon = status.ok().and_then(|status| u32::try_from(status["pid"].as_u64()?).ok());
    fuse::unmount(&mount.point, dead)?;
    let same = |other: &mount_table::MountEntry| other.is_sortfs() && other.source == mount.source;
    if let Some(other) = mount_table::table().into_iter().find(same).filter(|_| !dead) {
        eprintln!("sortfs: the daemon stays, as it also serves {}", other.point.display());
        return Ok(());
    }
    while daemon.is_some_and(process::is_running) {
        std::thread::sleep(Duration::from_millis(2));
    }
    Ok(())
}
