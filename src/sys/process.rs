//! This process and others: users, signals, going into the background, and unmounting.

use std::ffi::CString;
use std::fmt::Display;
use std::fs::{self, File};
use std::io::{self, PipeReader, PipeWriter};
use std::os::fd::AsRawFd;
use std::path::Path;

use super::checked;

/// The signals that end the daemon cleanly.
const ENDING: [libc::c_int; 3] = [libc::SIGINT, libc::SIGTERM, libc::SIGHUP];

/// The user and the group of this process.
pub fn identity() -> (u32, u32) {
    // SAFETY: these calls take nothing and cannot fail.
    unsafe { (libc::geteuid(), libc::getegid()) }
}

fn status_field(status: &str, name: &str) -> Option<String> {
    status.lines().find_map(|line| line.strip_prefix(name)).map(|value| value.trim().into())
}

fn status(pid: impl Display) -> String {
    let status = fs::read(format!("/proc/{pid}/status")).unwrap_or_default();
    String::from_utf8_lossy(&status).into()
}

/// The bytes of this process that are in memory.
pub fn resident_memory() -> Option<usize> {
    own_memory("VmRSS:")
}

/// The bytes that a line of `/proc/self/status`, such as `VmSize:`, gives.
pub fn own_memory(field: &str) -> Option<usize> {
    let value = status_field(&status("self"), field)?;
    Some(value.strip_suffix(" kB")?.parse::<usize>().ok()? << 10)
}

/// The supplementary groups of a process.
pub fn groups(pid: u32) -> Vec<u32> {
    let groups = status_field(&status(pid), "Groups:").unwrap_or_default();
    groups.split_whitespace().filter_map(|group| group.parse().ok()).collect()
}

/// Whether a thread has a signal waiting that asks it to end or to stop waiting.
pub fn is_interrupted(pid: u32) -> bool {
    let status = status(pid);
    let mask = |name| {
        status_field(&status, name).and_then(|hex| u64::from_str_radix(&hex, 16).ok()).unwrap_or(0)
    };
    let pending = (mask("SigPnd:") | mask("ShdPnd:")) & !mask("SigBlk:");
    let signals = ENDING.into_iter().chain([libc::SIGKILL, libc::SIGQUIT, libc::SIGALRM]);
    signals.into_iter().any(|signal| pending & 1 << (signal - 1) != 0)
}

/// Whether a process has not yet ended.
pub fn is_running(pid: u32) -> bool {
    let status = status(pid);
    let ended = status_field(&status, "State:").is_none_or(|state| state.starts_with(['Z', 'X']));
    !ended || status_field(&status, "Threads:").is_some_and(|threads| threads != "1")
}

/// The signals that end the daemon, held back from every thread until one waits for them.
pub struct EndingSignals(libc::sigset_t);

impl EndingSignals {
    /// Blocks them in this thread, and so in all that it starts.
    pub fn block() -> Self {
        // SAFETY: all zeros are an empty signal set, and each call gets a pointer to that set.
        unsafe {
            let mut set = std::mem::zeroed();
            ENDING.into_iter().for_each(|signal| _ = libc::sigaddset(&mut set, signal));
            libc::pthread_sigmask(libc::SIG_BLOCK, &set, std::ptr::null_mut());
            Self(set)
        }
    }

    /// Waits for one.
    pub fn wait(&self) {
        let mut signal = 0;
        // SAFETY: both pointers are to live values of the right types.
        while unsafe { libc::sigwait(&self.0, &mut signal) } != 0 {}
    }
}

/// Which of the two processes this is, with its end of a pipe between them.
pub enum ForkSide {
    /// The one that was started.
    Parent(PipeReader),
    /// The new one, which leads a session of its own.
    Child(PipeWriter),
}

/// Splits the process. It fails if a second thread has been started.
pub fn fork() -> io::Result<ForkSide> {
    if fs::read_dir("/proc/self/task").is_ok_and(|threads| threads.count() > 1) {
        return Err(io::Error::other("cannot fork with several threads"));
    }
    let (reader, writer) = io::pipe()?;
    // SAFETY: there is one thread, so no lock is held that the child could never take.
    let child = unsafe { libc::fork() };
    checked(child)?;
    if child != 0 {
        return Ok(ForkSide::Parent(reader));
    }
    // SAFETY: the call takes nothing.
    checked(unsafe { libc::setsid() })?;
    Ok(ForkSide::Child(writer))
}

/// Lets go of the terminal or the pipes that the process was started with. Errors go to `log`.
pub fn redirect_streams(log: &File) -> io::Result<()> {
    let null = File::options().read(true).write(true).open("/dev/null")?;
    [(&null, 0), (&null, 1), (log, 2)].into_iter().try_for_each(|(file, stream)| {
        // SAFETY: the descriptor is open, and the standard streams are owned by no value.
        checked(unsafe { libc::dup2(file.as_raw_fd(), stream) })
    })
}

/// Unmounts, which takes privilege. With `lazily`, a busy mount goes once it is no longer used.
pub fn unmount(mountpoint: &Path, lazily: bool) -> io::Result<()> {
    let path = CString::new(mountpoint.as_os_str().as_encoded_bytes())?;
    // SAFETY: the path ends in a NUL.
    checked(unsafe { libc::umount2(path.as_ptr(), if lazily { libc::MNT_DETACH } else { 0 }) })
}

/// Makes the kernel write back all that it caches of the filesystem that holds `file`.
pub fn sync_filesystem(file: &File) -> io::Result<()> {
    // SAFETY: the descriptor is open.
    checked(unsafe { libc::syncfs(file.as_raw_fd()) })
}
