//! The start of a file, which is all that detection sees.

/// How much of a file detection is given at first.
pub const HEAD_BYTES: usize = 64 * 1024;

/// The first bytes of a file, after decompression.
#[derive(Clone, Copy)]
pub struct FileHead<'a> {
    /// The file's name, for messages and for its extension.
    pub name: &'a str,
    pub bytes: &'a [u8],
    /// The file ends where `bytes` does.
    pub is_whole_file: bool,
}
