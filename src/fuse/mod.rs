//! The kernel mount. This is the only code that names `fuser`.
//!
//! A [`FuseSession`] mounts the filesystem and runs the threads that take requests. Each request
//! becomes one call on [`Filesystem`](crate::fs::Filesystem) in `requests`, and `replies` turns the
//! result into what the kernel expects. A request that may wait for a sort leaves those threads,
//! through `waiting`, so that it holds up no other request and a signal can end it.

mod io_mode;
mod kernel_mount;
mod options;
mod replies;
mod requests;
mod session;
mod throttle;
mod waiting;
mod write_back;

pub use io_mode::IoMode;
pub use kernel_mount::{check_system, unmount, widen_read_ahead};
#[cfg(test)]
pub use options::KernelFlags;
pub use options::SessionOptions;
pub use session::{FuseSession, session_address_space};
