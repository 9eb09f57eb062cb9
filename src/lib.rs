//! A filesystem that sorts, and the engine behind it.
//!
//! The library's whole public interface is [`Sorter`], which sorts a reader into a writer with no
//! mount, and its [`Error`]. The hidden modules serve the binaries and benchmarks of this package,
//! and may change in any release. `docs/architecture.md` introduces the parts.

mod api;
pub use api::{Error, Sorter};

#[doc(hidden)]
pub mod cli;

#[doc(hidden)]
pub use sort::kernels;

#[cfg(feature = "cluster")]
#[doc(hidden)]
pub mod cluster;

#[cfg(feature = "fuzzing")]
#[doc(hidden)]
pub mod fuzzing;

mod fuse;

mod fs;

mod store;

mod in_place;

mod ingest;

mod layout;

mod manifest;

mod sort;

mod key;

mod record;

mod file_type;

mod stripe;

mod memory;

mod error;

#[allow(unsafe_code)]
mod sys;

#[cfg(test)]
mod testing;
