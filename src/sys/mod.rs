//! System calls and vector kernels behind safe functions. All `unsafe` code lives here.

pub mod address_space;
pub mod bytes;
pub mod command;
pub mod inherited;
pub mod integers;
pub mod machine;
pub mod path;
pub mod process;
pub mod replacement;
pub mod scan;
pub mod storage;
pub mod streaming_copy;
pub mod vector_sort;
pub mod workers;
#[cfg(feature = "cluster")]
pub mod write_behind;

/// The result of a system call that returns -1 on failure.
fn checked(result: libc::c_int) -> std::io::Result<()> {
    if result == -1 { Err(std::io::Error::last_os_error()) } else { Ok(()) }
}
