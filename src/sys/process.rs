//! What `/proc` says of this process and of others.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::LazyLock;

/// Whether `/proc` numbers processes as this process does. It does not after `unshare --pid`
/// without a new `/proc`, and a pid would then lead to a stranger's directory.
static PROC_IS_OF_OWN_NAMESPACE: LazyLock<bool> = LazyLock::new(|| {
    fs::read_link("/proc/self").is_ok_and(|pid| pid == Path::new(&std::process::id().to_string()))
});

/// The effective user of this process.
pub fn user_id() -> u32 {
    // SAFETY: the call takes nothing and cannot fail.
    unsafe { libc::geteuid() }
}

/// The effective group of this process.
pub fn group_id() -> u32 {
    // SAFETY: the call takes nothing and cannot fail.
    unsafe { libc::getegid() }
}

/// The bytes of this process that are in memory.
pub fn resident_memory() -> Option<usize> {
    own_memory("VmRSS:")
}

/// The bytes that a line of `/proc/self/status`, such as `VmSize:`, gives.
pub fn own_memory(field: &str) -> Option<usize> {
    let status = ProcEntry("/proc/self".into()).status()?;
    Some(status.field(field)?.strip_suffix(" kB")?.parse::<usize>().ok()? << 10)
}

/// The supplementary groups of the process `pid`, or none if it cannot be seen.
pub fn groups(pid: u32) -> Vec<u32> {
    let status = ProcEntry::of(pid).and_then(|entry| entry.status());
    let groups = status.as_ref().and_then(|status| status.field("Groups:")).unwrap_or_default();
    groups.split_whitespace().filter_map(|group| group.parse().ok()).collect()
}

/// The directory of one process or thread in `/proc`.
pub struct ProcEntry(PathBuf);

/// The signals that a thread has yet to act on. Signal `n` is bit `n - 1`.
#[derive(Clone, Copy, Debug)]
pub struct PendingSignals {
    /// Those for which it has a handler.
    pub handled: u64,
    /// Those that will have their default effect.
    pub unhandled: u64,
}

impl ProcEntry {
    /// The entry of `pid`, a number in the pid namespace of this process. The kernel gives the
    /// number 0 for a process outside that namespace.
    pub fn of(pid: u32) -> Option<Self> {
        (pid != 0 && *PROC_IS_OF_OWN_NAMESPACE).then(|| Self(format!("/proc/{pid}").into()))
    }

    /// The entry of the process that knows itself as `pid`, in the pid namespace whose inode
    /// number is `namespace`. `None` if that process cannot be seen from here.
    pub fn in_namespace(pid: u32, namespace: u64) -> Option<Self> {
        let own_entry = Self("/proc/self".into());
        if own_entry.pid_namespace() == Some(namespace) && *PROC_IS_OF_OWN_NAMESPACE {
            return Self::of(pid);
        }
        let entries = fs::read_dir("/proc").ok()?.flatten();
        let numbered =
            entries.filter(|entry| entry.file_name().as_encoded_bytes()[0].is_ascii_digit());
        numbered.map(|entry| Self(entry.path())).find(|entry| {
            entry.pid_namespace() == Some(namespace) && entry.innermost_pid() == Some(pid)
        })
    }

    /// The arguments of the process, each ended by a NUL.
    pub fn command_line(&self) -> Option<String> {
        self.read("cmdline")
    }

    /// The signals that the thread has been sent, and neither blocks nor ignores.
    pub fn pending_signals(&self) -> Option<PendingSignals> {
        let status = self.status()?;
        let mask = |name| u64::from_str_radix(status.field(name)?, 16).ok();
        let sent = mask("SigPnd:")? | mask("ShdPnd:")?;
        let pending = sent & !mask("SigBlk:")? & !mask("SigIgn:")?;
        let with_handler = mask("SigCgt:")?;
        Some(PendingSignals { handled: pending & with_handler, unhandled: pending & !with_handler })
    }

    /// Whether any thread of the process has yet to end.
    pub fn is_running(&self) -> bool {
        let Some(status) = self.status() else { return false };
        // The state is the first thread's, which turns zombie while the others are still ending.
        let first_thread_ended = status.field("State:").is_none_or(|it| it.starts_with(['Z', 'X']));
        let has_other_threads = status.field("Threads:").is_some_and(|count| count != "1");
        !first_thread_ended || has_other_threads
    }

    fn pid_namespace(&self) -> Option<u64> {
        Some(self.0.join("ns/pid").metadata().ok()?.ino())
    }

    /// The pid that the process has in its own namespace.
    fn innermost_pid(&self) -> Option<u32> {
        self.status()?.field("NSpid:")?.split_whitespace().last()?.parse().ok()
    }

    fn status(&self) -> Option<ProcStatus> {
        self.read("status").map(ProcStatus)
    }

    fn read(&self, name: &str) -> Option<String> {
        // A program's name and arguments need not be UTF-8.
        Some(String::from_utf8_lossy(&fs::read(self.0.join(name)).ok()?).into())
    }
}

/// The text of `/proc/PID/status`.
struct ProcStatus(String);

impl ProcStatus {
    /// The value on the line that begins with `name`.
    fn field(&self, name: &str) -> Option<&str> {
        self.0.lines().find_map(|line| line.strip_prefix(name)).map(str::trim)
    }
}

/// The processor time that the calling thread has used.
pub fn thread_time() -> std::time::Duration {
    let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: `time` has room for the result. The clock exists on every Linux, so this cannot fail.
    unsafe { libc::clock_gettime(libc::CLOCK_THREAD_CPUTIME_ID, &raw mut time) };
    std::time::Duration::new(time.tv_sec as u64, time.tv_nsec as u32)
}
