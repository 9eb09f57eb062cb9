//! System calls and vector kernels behind safe functions. All `unsafe` code lives here.

pub mod address_space;
pub mod bytes;
pub mod command;
pub mod daemon;
pub mod inherited;
pub mod integers;
pub mod locale;
pub mod machine;
pub mod mount;
pub mod parallel_read;
pub mod path;
pub mod process;
pub mod replacement;
pub mod scan;
pub mod storage;
pub mod streaming_copy;
mod syscall;
pub mod vector_sort;
pub mod workers;
#[cfg(feature = "cluster")]
pub mod write_behind;

use syscall::checked;
