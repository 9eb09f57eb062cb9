//! The C convention for the failure of a system call.

use std::io;

/// The result of a system call that returns -1 on failure.
pub fn checked(result: libc::c_int) -> io::Result<()> {
    if result == -1 { Err(io::Error::last_os_error()) } else { Ok(()) }
}
