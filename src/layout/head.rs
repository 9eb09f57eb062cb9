//! The start of a file, which is all that detection sees.

use crate::manifest::SortSpec;

/// How much of a file detection is given at first.
pub const HEAD_BYTES: usize = 64 * 1024;

/// Comments on top may take this much at any budget, since a VCF has megabytes of them.
const MAX_COMMENTED_HEAD_BYTES: usize = 16 << 20;

/// How long the head that begins with `start` may grow, if a record may have `record_limit` bytes.
pub fn max_head_bytes(spec: &SortSpec, start: &[u8], record_limit: usize) -> usize {
    let may_have_comments = !spec.comment_marks.is_empty() || start.starts_with(b"##");
    (2 * record_limit).max(if may_have_comments { MAX_COMMENTED_HEAD_BYTES } else { 0 })
}

/// The first bytes of a file, after decompression.
#[derive(Clone, Copy)]
pub struct FileHead<'a> {
    /// The file's name, for messages and for its extension.
    pub name: &'a str,
    pub bytes: &'a [u8],
    /// The file ends where `bytes` does.
    pub is_whole_file: bool,
}
