//! Mounting and unmounting: by system call where that is allowed, and else through `fusermount3`.
//!
//! `fuser` can mount too. But unless the mount is open to all, it then refuses the requests of
//! other users itself, even the `close` of a descriptor that a child has rightly inherited. The
//! kernel already keeps other users out, so sortfs mounts here and hands `fuser` the descriptor.

use std::ffi::c_ulong;
use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::process::{Command, Stdio};

use super::options::{KernelFlags, SessionOptions};
use crate::error::{Result, SortfsError, WithPath};
use crate::sys::{mount, process};

/// The device through which the kernel sends requests.
pub const DEVICE: &str = "/dev/fuse";

/// The setuid program that mounts for ordinary users.
const HELPER: &str = "fusermount3";
const INSTALL_HELPER: &str = "fusermount3 is missing; install it with `sudo apt install fuse3`";

/// The kernel's read-ahead, in KiB, where the daemon is allowed to set it.
const READ_AHEAD_KIB: &str = "512";

/// Fails, with the remedy, if this user cannot mount on this machine.
pub fn check_system() -> Result<()> {
    if let Err(error) = open_device() {
        let remedy = match error.kind() {
            ErrorKind::PermissionDenied => {
                "allow it with `sudo chmod 666 /dev/fuse`, or mount as root"
            }
            _ => {
                "load it with `sudo modprobe fuse`, or start the container with `--device /dev/fuse`"
            }
        };
        return Err(SortfsError::Invalid(format!(
            "cannot open {DEVICE}: {error}; {remedy} (`sortfs sort` needs no mount)"
        )));
    }
    if process::user_id() != 0 && !has_helper() {
        return Err(SortfsError::Invalid(INSTALL_HELPER.into()));
    }
    Ok(())
}

fn open_device() -> io::Result<File> {
    File::options().read(true).write(true).open(DEVICE)
}

fn has_helper() -> bool {
    Command::new(HELPER).arg("-V").output().is_ok()
}

/// Mounts on `mountpoint`, and returns the descriptor on which the requests arrive.
pub fn mount(store: &Path, mountpoint: &Path, options: SessionOptions) -> Result<OwnedFd> {
    // The store's name is only a label in the mount table, and must not read as further options.
    let label = store.to_string_lossy().replace([',', '\\'], "_");
    // With `default_permissions` the kernel checks owners and modes.
    let mut fuse_options = String::from("subtype=sortfs,default_permissions");
    if options.allow_other || options.allow_root {
        // The kernel has no `allow_root`. The request handler turns the other users away.
        fuse_options += ",allow_other";
    }
    let mounted = match mount_directly(&label, mountpoint, &fuse_options, options.flags) {
        Err(error) if error.kind() == ErrorKind::PermissionDenied => {
            log::debug!("mounting through {HELPER}, as the system call says: {error}");
            mount_through_helper(&label, mountpoint, &fuse_options, options.flags)
        }
        mounted => mounted,
    };
    mounted.map_err(|error| {
        let cause = error.to_string();
        let remedy = if cause.contains("user_allow_other") {
            "add that line, or mount without the option"
        } else if has_helper() {
            "the directory must be one that you can write to, and a container needs `--cap-add SYS_ADMIN`"
        } else {
            INSTALL_HELPER
        };
        let name = mountpoint.display();
        SortfsError::Invalid(format!("cannot mount on {name}: {}; {remedy}", cause.trim()))
    })
}

/// A generic mount flag, in the two forms that the system call and the helper take.
struct MountFlag {
    bit: c_ulong,
    name: &'static str,
}

/// The flags that are set. A store never holds devices or setuid programs.
fn mount_flags(flags: KernelFlags) -> impl Iterator<Item = MountFlag> {
    let flag = |is_set: bool, bit, name| is_set.then_some(MountFlag { bit, name });
    let all = [
        flag(true, libc::MS_NODEV, "nodev"),
        flag(true, libc::MS_NOSUID, "nosuid"),
        flag(flags.read_only, libc::MS_RDONLY, "ro"),
        flag(flags.no_access_times, libc::MS_NOATIME, "noatime"),
        flag(flags.no_exec, libc::MS_NOEXEC, "noexec"),
        flag(flags.sync, libc::MS_SYNCHRONOUS, "sync"),
        flag(flags.sync_directories, libc::MS_DIRSYNC, "dirsync"),
    ];
    all.into_iter().flatten()
}

fn mount_directly(
    label: &str,
    mountpoint: &Path,
    fuse_options: &str,
    flags: KernelFlags,
) -> io::Result<OwnedFd> {
    let device = open_device()?;
    let data = format!(
        "fd={},rootmode={:o},user_id={},group_id={},{fuse_options}",
        device.as_raw_fd(),
        libc::S_IFDIR,
        process::user_id(),
        process::group_id()
    );
    let bits = mount_flags(flags).fold(0, |bits, flag| bits | flag.bit);
    mount::mount_fuse(label, mountpoint, bits, &data)?;
    Ok(device.into())
}

fn mount_through_helper(
    label: &str,
    mountpoint: &Path,
    fuse_options: &str,
    flags: KernelFlags,
) -> io::Result<OwnedFd> {
    let flag_names = Vec::from_iter(mount_flags(flags).map(|flag| flag.name)).join(",");
    let (own_socket, helpers_socket) = UnixStream::pair()?;
    // The helper opens the device, mounts, and sends the descriptor over the socket whose number
    // the variable gives. Standard input is the simplest way to hand it one.
    let output = Command::new(HELPER)
        .args(["-o", &format!("fsname={label},{fuse_options},{flag_names}"), "--"])
        .arg(mountpoint)
        .env("_FUSE_COMMFD", "0")
        .stdin(OwnedFd::from(helpers_socket))
        .output()?;
    if !output.status.success() {
        return Err(io::Error::other(String::from_utf8_lossy(&output.stderr)));
    }
    mount::receive_descriptor(&own_socket)
}

/// Widens the read-ahead of a mount if this user may. Waits until the mount answers.
pub fn widen_read_ahead(mountpoint: &Path) {
    let widened = mountpoint.metadata().and_then(|root| {
        let device = format!("{}:{}", libc::major(root.dev()), libc::minor(root.dev()));
        std::fs::write(format!("/sys/class/bdi/{device}/read_ahead_kb"), READ_AHEAD_KIB)
    });
    if let Err(error) = widened {
        log::debug!("the kernel's read-ahead stays as it is: {error}");
    }
}

/// Unmounts. With `lazily`, a busy mount leaves the tree at once, and ends with its last user.
pub fn unmount(mountpoint: &Path, lazily: bool) -> Result<()> {
    match mount::unmount(mountpoint, lazily) {
        Err(error) if error.raw_os_error() == Some(libc::EPERM) => {
            unmount_through_helper(mountpoint, lazily)
        }
        Err(error) if error.raw_os_error() == Some(libc::EBUSY) => Err(busy_error(mountpoint)),
        unmounted => unmounted.at(mountpoint),
    }
}

fn unmount_through_helper(mountpoint: &Path, lazily: bool) -> Result<()> {
    let output = Command::new(HELPER)
        .args([if lazily { "-uz" } else { "-u" }, "--"])
        .arg(mountpoint)
        // The helper's message is the only way to tell a busy mount from other failures.
        .env("LC_ALL", "C")
        .stdin(Stdio::null())
        .output()
        .map_err(|_| SortfsError::Invalid(INSTALL_HELPER.into()))?;
    match String::from_utf8_lossy(&output.stderr).trim() {
        _ if output.status.success() => Ok(()),
        message if message.contains("busy") => Err(busy_error(mountpoint)),
        message => Err(SortfsError::Invalid(message.into())),
    }
}

fn busy_error(mountpoint: &Path) -> SortfsError {
    SortfsError::Invalid(format!(
        "{} is busy; leave its directories and close its files (`fuser -vm` lists who has them)",
        mountpoint.display()
    ))
}
