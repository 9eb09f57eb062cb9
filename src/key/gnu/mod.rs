//! The orderings of GNU sort, as keys.
//!
//! GNU sort compares the keys of two lines in turn, and the whole lines as a last resort. Here the
//! encodings of a line's keys are joined, and the line follows them. No line is ever invalid: as in
//! GNU sort, a field that is not a number counts as zero.

mod encoder;
mod extent;
mod field;
mod float;
mod localized;
mod number_lines;
mod numeric;
mod ordering;
mod value;

use encoder::encode_line;
pub use extent::key_extents;
use localized::LocalizedEncoder;
use number_lines::NumberLines;
pub use ordering::{ByteFilter, GnuKey, GnuKeyType, GnuOrdering, KeyPosition};

use super::{append_line_keys, text};

/// Appends to `keys` the key of each line of `data`, and writes where each key ends to `key_ends`.
/// `ends` has the offset just past each line's end.
pub fn append_keys(
    ordering: &GnuOrdering,
    data: &[u8],
    ends: &[u32],
    keys: &mut Vec<u8>,
    key_ends: &mut [u32],
) {
    if let Some(locale) = &ordering.locale {
        let mut encoder = LocalizedEncoder::new(ordering, locale);
        append_line_keys(data, ends, keys, key_ends, |line, out| encoder.encode_line(line, out));
    } else if let Some(numbers) = NumberLines::new(ordering) {
        numbers.append_keys(data, ends, keys, key_ends);
    } else {
        let is_plain_reverse = ordering.keys.is_empty() && ordering.reverse;
        if is_plain_reverse
            && text::append_descending_line_keys(ordering.line_end(), data, ends, keys, key_ends)
        {
            return;
        }
        let filtered = &mut Vec::new();
        append_line_keys(data, ends, keys, key_ends, |line, out| {
            encode_line(ordering, line, filtered, out)
        });
    }
}
