//! `sortfs unmount`.

use std::path::Path;
use std::time::Duration;

use serde::Deserialize;

use super::mount_table::{self, MountEntry};
use crate::error::{Result, SortfsError};
use crate::fuse;
use crate::sys::process::ProcEntry;

const POLL_INTERVAL: Duration = Duration::from_millis(2);

/// The fields of `status/.mount` that say which process the daemon is.
#[derive(Deserialize)]
struct DaemonIdentity {
    pid: u32,
    /// A daemon of an older release does not give this.
    pid_namespace: Option<u64>,
}

impl DaemonIdentity {
    /// The daemon's process, if it can be seen from here. In another pid namespace than the
    /// daemon's own, `pid` alone would name some other process.
    fn process(&self) -> Option<ProcEntry> {
        match self.pid_namespace {
            Some(namespace) => ProcEntry::in_namespace(self.pid, namespace),
            None => ProcEntry::of(self.pid),
        }
    }
}

/// Unmounts, and returns once the daemon has made everything durable and exited.
pub fn run(mountpoint: &Path) -> Result<()> {
    let mount = mount_on(mountpoint)?;
    let status = std::fs::read(mount.point.join("status/.mount"));
    if status.as_ref().is_err_and(mount_table::means_daemon_died) {
        // Lazily, since processes that still have files open can do nothing with them.
        return fuse::unmount(&mount.point, true);
    }
    let identity = serde_json::from_slice::<DaemonIdentity>(&status.unwrap_or_default());
    let daemon = identity.ok().and_then(|identity| identity.process());
    fuse::unmount(&mount.point, false)?;

    let is_same_store = |other: &MountEntry| other.is_sortfs() && other.source == mount.source;
    if let Some(bind_mount) = mount_table::read().into_iter().find(is_same_store) {
        eprintln!("sortfs: the daemon stays, as it also serves {}", bind_mount.point.display());
    } else if let Some(daemon) = daemon {
        while daemon.is_running() {
            std::thread::sleep(POLL_INTERVAL);
        }
    } else {
        eprintln!("sortfs: the daemon cannot be seen from here, and may still be syncing");
    }
    Ok(())
}

/// The sortfs mount whose mountpoint is `path`.
fn mount_on(path: &Path) -> Result<MountEntry> {
    match mount_table::locate_in_sortfs(path) {
        Some(location) if location.is_mountpoint() => Ok(location.mount),
        _ => Err(SortfsError::Invalid(format!(
            "{} is not a sortfs mountpoint; `findmnt -t fuse.sortfs` lists those",
            path.display()
        ))),
    }
}
