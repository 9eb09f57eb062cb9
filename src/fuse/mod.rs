//! The kernel mount. This is the only code that names `fuser`.

mod device;
mod io_mode;
mod requests;
mod throttle;
mod waiting;

use std::fs::File;
use std::io::ErrorKind;
use std::os::fd::AsFd;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::Arc;

use fuser::{MountOption, SessionACL};
pub use io_mode::IoMode;

use self::requests::RequestHandler;
use crate::error::{Result, SortfsError, WithPath};
use crate::fs::Filesystem;
use crate::sys::process;

/// The threads that take requests. A write that waits for the disks keeps one.
const THREADS: usize = 12;

/// The kernel's read-ahead, in KiB, where the daemon is allowed to set it.
const READ_AHEAD: &str = "512";

const DEVICE: &str = "/dev/fuse";
const HELPER: &str = "fusermount3";
const INSTALL_HELPER: &str = "fusermount3 is missing; install it with `sudo apt install fuse3`";

/// How to mount.
#[derive(Clone, Debug, Default)]
pub struct SessionOptions {
    /// Let all users in.
    pub allow_other: bool,
    /// Let root in.
    pub allow_root: bool,
    /// Refuse all changes.
    pub read_only: bool,
    /// When to use the page cache.
    pub io: IoMode,
    /// Generic flags, such as `noatime`.
    pub kernel: Vec<String>,
}

/// Fails, with the remedy, if this user cannot mount here.
pub fn check_system() -> Result<()> {
    if let Err(error) = File::options().read(true).write(true).open(DEVICE) {
        let remedy = match error.kind() {
            ErrorKind::PermissionDenied => {
                "allow it with `sudo chmod 666 /dev/fuse`, or mount as root"
            }
            _ => {
                "load it with `sudo modprobe fuse`, or start the container with `--device /dev/fuse`"
            }
        };
        let other_way = "`sortfs sort` needs no mount";
        return Err(SortfsError::Invalid(format!(
            "cannot open {DEVICE}: {error}; {remedy} ({other_way})"
        )));
    }
    if process::identity().0 != 0 && Command::new(HELPER).arg("-V").output().is_err() {
        return Err(SortfsError::Invalid(INSTALL_HELPER.into()));
    }
    Ok(())
}

/// A mount that has yet to be served.
pub struct FuseSession(fuser::Session<RequestHandler>);

impl FuseSession {
    /// Mounts `filesystem`, whose store is `store`, on `mountpoint`.
    pub fn mount(
        filesystem: Arc<Filesystem>,
        store: &Path,
        mountpoint: &Path,
        options: &SessionOptions,
    ) -> Result<Self> {
        let mut config = fuser::Config::default();
        config.n_threads = Some(THREADS);
        config.acl = match options {
            SessionOptions { allow_other: true, .. } => SessionACL::All,
            SessionOptions { allow_root: true, .. } => SessionACL::RootAndOwner,
            _ => SessionACL::Owner,
        };
        // The name is only a label, and must not read as further options.
        let label = store.to_string_lossy().replace([',', '\\'], "_");
        config.mount_options = vec![
            MountOption::FSName(label),
            // `Subtype` reaches only fusermount3, and root mounts without that.
            MountOption::CUSTOM("subtype=sortfs".into()),
            MountOption::DefaultPermissions,
            if options.read_only { MountOption::RO } else { MountOption::RW },
        ];
        config.mount_options.extend(options.kernel.iter().filter_map(|flag| match &**flag {
            "noatime" => Some(MountOption::NoAtime),
            "noexec" => Some(MountOption::NoExec),
            "sync" => Some(MountOption::Sync),
            "dirsync" => Some(MountOption::DirSync),
            _ => None,
        }));
        let device = Arc::<device::FuseDevice>::default();
        let requests = RequestHandler {
            filesystem,
            device: device.clone(),
            io: options.io,
            parked: waiting::WaitingRequests::default(),
            shifts: throttle::RequestThrottle::new(THREADS),
        };
        let session = fuser::Session::new(requests, mountpoint, &config);
        session.inspect(|session| device.attach(session.as_fd())).map(Self).map_err(|error| {
            let (mountpoint, error) = (mountpoint.display(), error.to_string());
            let remedy = match Command::new(HELPER).arg("-V").output() {
                _ if error.contains("user_allow_other") => "add that line, or mount without the option",
                Ok(_) => "the directory must be one that you can write to, and a container needs `--cap-add SYS_ADMIN`",
                Err(_) => INSTALL_HELPER,
            };
            SortfsError::Invalid(format!("cannot mount on {mountpoint}: {}; {remedy}", error.trim()))
        })
    }

    /// Serves requests until the mount is gone.
    pub fn serve(self) -> Result<()> {
        self.0.run().at(DEVICE)
    }
}

/// Waits for a mount that is being served to answer, and widens its read-ahead if that is allowed.
pub fn tune(mountpoint: &Path) -> Result<()> {
    let device = mountpoint.metadata().at(mountpoint)?.dev();
    let setting =
        format!("/sys/class/bdi/{}:{}/read_ahead_kb", libc::major(device), libc::minor(device));
    let _ = std::fs::write(setting, READ_AHEAD);
    Ok(())
}

/// Unmounts. With `lazily`, a busy mount leaves the tree at once, and ends with its last user.
pub fn unmount(mountpoint: &Path, lazily: bool) -> Result<()> {
    let name = mountpoint.display();
    let busy = || {
        SortfsError::Invalid(format!(
            "{name} is busy; leave its directories and close its files (`fuser -vm` lists who has them)"
        ))
    };
    match process::unmount(mountpoint, lazily) {
        Err(error) if error.raw_os_error() == Some(libc::EPERM) => {}
        Err(error) if error.raw_os_error() == Some(libc::EBUSY) => return Err(busy()),
        done => return done.at(mountpoint),
    }
    let mut command = Command::new(HELPER);
    command.arg(if lazily { "-uz" } else { "-u" }).arg("--").arg(mountpoint).env("LC_ALL", "C");
    let output = command
        .stdin(Stdio::null())
        .output()
        .map_err(|_| SortfsError::Invalid(INSTALL_HELPER.into()))?;
    match String::from_utf8_lossy(&output.stderr).trim() {
        _ if output.status.success() => Ok(()),
        message if message.contains("busy") => Err(busy()),
        message => Err(SortfsError::Invalid(message.into())),
    }
}
