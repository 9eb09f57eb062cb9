//! The descriptors that a process was started with, beyond the standard three.
//!
//! A daemon that kept them would hold its caller's pipes, locks and files open for as long as it is
//! mounted. They are noted at the start and closed later, since an argument such as `/dev/fd/63`
//! may name one.

use std::fs;
use std::os::fd::{FromRawFd, OwnedFd, RawFd};
use std::sync::Once;

/// Takes the descriptors over, so that dropping the result closes them. Only the first call finds any.
pub fn take() -> Vec<OwnedFd> {
    static ONCE: Once = Once::new();
    let mut taken = Vec::new();
    ONCE.call_once(|| {
        let entries = fs::read_dir("/proc/self/fd").into_iter().flatten().flatten();
        let numbers = entries.filter_map(|entry| entry.file_name().to_str()?.parse::<RawFd>().ok());
        // SAFETY: the call only reads the flags of a number, open or not.
        let came_through_exec =
            |&fd: &RawFd| fd > 2 && unsafe { libc::fcntl(fd, libc::F_GETFD) } == 0;
        // SAFETY: the descriptor is open, and no value owns it: whatever this program opens itself
        // has FD_CLOEXEC, and was filtered out.
        taken.extend(
            numbers.filter(came_through_exec).map(|fd| unsafe { OwnedFd::from_raw_fd(fd) }),
        );
    });
    taken
}
