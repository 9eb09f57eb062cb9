//! The bodies of the fuzz targets in `fuzz/`, which cannot reach the crate's private parsers.
//!
//! Each function takes arbitrary bytes, and panics if a parser panics or disagrees with a plain
//! model that shares no code with the parser.

mod dates;
mod gnu_options;
mod json;
mod numbers;
mod permutations;
mod support;
mod tables;

pub use dates::dates;
pub use gnu_options::gnu_options;
pub use json::json;
pub use numbers::numbers;
pub use permutations::permutations;
pub use tables::{cells, framing};

pub use crate::store::fuzzing::fuzz_description as segment_descriptions;
