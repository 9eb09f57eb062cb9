//! Recognises files that do not hold plain records: compressed data, archives, binary containers
//! and JSON documents.
//!
//! Sorting the lines of such a file gives rubbish, and replacing the file with that rubbish destroys
//! it. Names cannot be trusted, so every function here judges the first bytes of a file. None does
//! any I/O; `ingest/open.rs` decides what follows from the answers.
//!
//! A new binary format is one row in `signatures.rs`.

mod compression;
mod json_document;
mod signatures;
#[cfg(test)]
mod tests;
pub mod zip;

pub use compression::{Compression, skippable_frame_len};
pub use json_document::is_json_document;
pub use signatures::{FileType, is_binary, recognise};
