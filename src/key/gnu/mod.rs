//! The orderings of GNU sort, as keys.
//!
//! GNU sort compares the keys of two lines in turn, and the whole lines as a last resort. Here the
//! encodings of a line's keys are joined, and the line follows them. No line is ever invalid: as in
//! GNU sort, a field that is not a number counts as zero.

mod encoder;
mod field;
mod float;
mod number_lines;
mod numeric;
mod ordering;

use encoder::encode_line;
use number_lines::NumberLines;
pub use ordering::{ByteFilter, GnuKey, GnuKeyType, GnuOrdering, KeyPosition};

/// Appends to `keys` the key of each line of `data`, and writes where each key ends to `key_ends`.
/// `ends` has the offset just past each line's end.
pub fn append_keys(
    ordering: &GnuOrdering,
    data: &[u8],
    ends: &[u32],
    keys: &mut Vec<u8>,
    key_ends: &mut [u32],
) {
    if let Some(numbers) = NumberLines::new(ordering) {
        return numbers.append_keys(data, ends, keys, key_ends);
    }
    let mut filtered = Vec::new();
    let mut start = 0;
    for (&end, key_end) in ends.iter().zip(key_ends) {
        encode_line(ordering, &data[start..end as usize - 1], &mut filtered, keys);
        *key_end = keys.len() as u32;
        start = end as usize;
    }
}
