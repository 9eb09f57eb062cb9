//! `sortfs MOUNTPOINT`: the checks before mounting, and the start of the daemon.

use std::io::{ErrorKind, PipeReader, PipeWriter, Read, Write};
use std::path::{Path, PathBuf};

use super::mount_options::MountSettings;
use super::{daemon, mount_table};
use crate::error::{Result, SortfsError, WithPath, contain};
use crate::fuse;
use crate::sys::daemon::{ForkSide, fork};
use crate::sys::storage;

/// Mounts, and returns once the mount answers or, in the foreground, once it is gone.
pub fn run(settings: MountSettings) -> Result<()> {
    clear_dead_mounts(&settings.mountpoint)?;
    let mountpoint = canonical_directory(&settings.mountpoint)?;
    fuse::check_system()?;
    if mountpoint.read_dir().is_ok_and(|mut entries| entries.next().is_some()) {
        let name = settings.mountpoint.display();
        eprintln!("sortfs: the files in {name} are hidden until it is unmounted, and not sorted");
    }
    if settings.foreground {
        return contain(|| daemon::run(&settings, &mountpoint, &mut None));
    }
    match fork().at("the daemon")? {
        ForkSide::Child(parent) => run_in_background(&settings, &mountpoint, parent),
        ForkSide::Parent(child) => wait_until_ready(child),
    }
}

/// Runs the daemon. If it fails to start, the parent gets the message to print.
fn run_in_background(
    settings: &MountSettings,
    mountpoint: &Path,
    parent: PipeWriter,
) -> Result<()> {
    let mut waiting_parent = Some(parent);
    let outcome = contain(|| daemon::run(settings, mountpoint, &mut waiting_parent));
    if let (Err(error), Some(mut parent)) = (&outcome, waiting_parent) {
        let _ = write!(parent, "{error}");
        // To return would print the message a second time.
        std::process::exit(1);
    }
    outcome
}

fn wait_until_ready(mut child: PipeReader) -> Result<()> {
    let mut answer = String::new();
    child.read_to_string(&mut answer).at("the daemon")?;
    match &*answer {
        daemon::READY => Ok(()),
        "" => Err(SortfsError::Invalid("the daemon ended at its start; try again with -f".into())),
        _ => Err(SortfsError::Invalid(answer)),
    }
}

/// Clears any mounts around `mountpoint` whose daemons have died. Fails if a live one is there.
fn clear_dead_mounts(mountpoint: &Path) -> Result<()> {
    while let Some(location) = mount_table::locate_in_sortfs(mountpoint) {
        let point = &location.mount.point;
        // The kernel caches no `statfs`, so this call reaches the daemon.
        if storage::capacity(point).is_err_and(|error| mount_table::means_daemon_died(&error)) {
            fuse::unmount(point, true)?;
            continue;
        }
        let name = mountpoint.display();
        return Err(SortfsError::Invalid(if location.is_mountpoint() {
            format!(
                "{name} is already mounted; use it as it is, or end it with `sortfs unmount {name}`"
            )
        } else {
            format!("{name} is inside the mount {}; name a directory outside it", point.display())
        }));
    }
    Ok(())
}

fn canonical_directory(mountpoint: &Path) -> Result<PathBuf> {
    let name = mountpoint.display();
    match mountpoint.canonicalize() {
        Ok(path) if path.is_dir() => Ok(path),
        Ok(_) => Err(SortfsError::Invalid(format!(
            "the mountpoint {name} is not a directory; name an empty one, or sort a file with `sortfs sort {name}`"
        ))),
        Err(error) if error.kind() == ErrorKind::NotFound => Err(SortfsError::Invalid(format!(
            "the mountpoint {name} does not exist; create it with `mkdir -p {name}`"
        ))),
        Err(error) => Err(error).at(mountpoint),
    }
}
