//! A filesystem that sorts, and the engine behind it.

mod api;
pub use api::{Error, Sorter};

#[doc(hidden)]
pub mod cli;

#[doc(hidden)]
pub use sort::kernels;

#[cfg(feature = "cluster")]
#[doc(hidden)]
pub mod cluster;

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

mod stripe;

mod memory;

mod error;

#[allow(unsafe_code)]
mod sys;

#[cfg(test)]
mod testing;
