//! What a specification means for one file.
//!
//! [`detect`] sees a head of fixed length and nothing else, so its answer depends neither on how
//! the file was written nor on the memory budget. Where the head leaves a real doubt, such as
//! whether `03/04/2024` is in March, it hands back a [`Survey`] to read on until a record settles
//! it. A guess that could be wrong is always told in a warning.

mod delimiter;
mod evidence;
mod header;
mod likeness;
mod opaque;
mod paths;
mod sample;
mod sniff;
mod survey;
#[cfg(test)]
mod tests;
mod text;

use std::sync::Arc;

use serde_json::{Map, Value};
pub use survey::Survey;

use crate::error::Result;
use crate::manifest::{Format, Sorting, Spec};
use crate::record::Codec;
use likeness::Likeness;

/// How much of a file [`detect`] is given at first.
pub const HEAD: usize = 64 * 1024;

/// What the head of a file tells.
pub enum Detection {
    Settled(Layout),
    /// The header does not fit. Call again with twice the head.
    NeedMore,
    /// Later records must settle how a key is read.
    Open(Survey),
}

/// How one file is sorted.
#[derive(Clone)]
pub struct Layout {
    pub codec: Arc<dyn Codec>,
    /// The bytes at the top that are no records: byte-order mark, `sep=` line, titles and header.
    pub skip: usize,
    /// Those bytes as they come out.
    pub top: Vec<u8>,
    /// What was found, for the status file.
    pub detected: Map<String, Value>,
    pub warnings: Vec<String>,
    /// The number of line ends within `skip`.
    pub first_line: u64,
    /// The records that told a [`Survey`] something new. Fed these alone, it ends the same way.
    pub telling: Vec<u8>,
    likeness: Arc<Likeness>,
}

impl Layout {
    /// Whether the two files can make one view, and if not, what differs.
    pub fn agrees(&self, other: &Self) -> Result<(), String> {
        self.likeness.agrees(&other.likeness)
    }
}

/// The start of a file.
#[derive(Clone, Copy)]
struct Head<'a> {
    name: &'a str,
    bytes: &'a [u8],
    /// The file ends where `bytes` does.
    complete: bool,
}

/// Works out how to sort the file `name`, of which `head` is the first [`HEAD`] bytes, or all if
/// `complete`. The file is already decompressed.
pub fn detect(spec: &Spec, name: &str, head: &[u8], complete: bool) -> Result<Detection> {
    let head = Head { name, bytes: head, complete };
    let keys = match &spec.sorting {
        Sorting::Options(ordering) => return opaque::by_options(spec, ordering, head),
        Sorting::Keys(keys) => keys,
    };
    let format = format_of(spec, name);
    keys.iter().try_for_each(|key| key.check(format, spec.record_size))?;
    match opaque::shape(spec, format) {
        Some(shape) => opaque::binary(spec, shape, keys, head),
        None => text::detect(spec, format, keys, head),
    }
}

fn format_of(spec: &Spec, name: &str) -> Format {
    let name = name.to_ascii_lowercase();
    let plain = [".gz", ".zst", ".zstd"].iter().find_map(|end| name.strip_suffix(end));
    spec.format.unwrap_or(match plain.unwrap_or(&name).rsplit_once('.').map(|(_, end)| end) {
        Some("csv") => Format::Csv,
        Some("tsv" | "tab") => Format::Tsv,
        Some("jsonl" | "ndjson" | "json") => Format::Jsonl,
        _ if spec.record_size.is_some() => Format::Fixed,
        _ if spec.prefix.is_some() => Format::Prefixed,
        _ => Format::Lines,
    })
}
