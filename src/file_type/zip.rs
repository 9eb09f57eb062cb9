//! The headers of a zip archive, as far as they tell what the archive holds.
//!
//! An archive is a list of members, each a local header and its data, and then a central directory
//! that names them all again. All numbers are little-endian.

use memchr::memmem;

/// The signature of a member's local header.
pub const LOCAL_HEADER: &[u8; 4] = b"PK\x03\x04";

/// The signature of an entry in the central directory.
pub const DIRECTORY_ENTRY: &[u8; 4] = b"PK\x01\x02";

/// The length of a local header, without its name and extra field.
pub const LOCAL_HEADER_BYTES: usize = 30;

const DIRECTORY_ENTRY_BYTES: usize = 46;
const ZIP64_EXTRA_ID: u16 = 1;

/// The local header of one member.
pub struct LocalHeader<'a> {
    pub name: &'a [u8],
    /// The number of its compression method.
    pub method: u16,
    pub is_encrypted: bool,
    /// Whether the checksum and the sizes follow the data, and are void here.
    pub has_descriptor: bool,
    /// Whether sizes have 64 bits.
    pub is_zip64: bool,
    /// The CRC-32 of the uncompressed data.
    pub checksum: u32,
    pub compressed_size: u64,
}

impl<'a> LocalHeader<'a> {
    /// The whole length of the header that `bytes` begin with.
    pub fn length(bytes: &[u8]) -> Option<usize> {
        let name_length = usize::from(u16_at(bytes, 26)?);
        let extra_length = usize::from(u16_at(bytes, 28)?);
        Some(LOCAL_HEADER_BYTES + name_length + extra_length)
    }

    /// The header that `bytes` begin with, if it is whole.
    pub fn parse(bytes: &'a [u8]) -> Option<Self> {
        let variable_part = bytes.get(LOCAL_HEADER_BYTES..Self::length(bytes)?)?;
        let (name, extra) = variable_part.split_at(usize::from(u16_at(bytes, 26)?));
        let flags = u16_at(bytes, 6)?;
        let zip64 = extra_field(extra, ZIP64_EXTRA_ID);
        let compressed_size = match (u32_at(bytes, 18)?, zip64) {
            // The field holds the uncompressed size, and then the compressed one.
            (u32::MAX, Some(sizes)) => u64::from_le_bytes(*sizes.get(8..)?.first_chunk()?),
            (size, _) => size.into(),
        };
        Some(Self {
            name,
            method: u16_at(bytes, 8)?,
            is_encrypted: flags & 1 != 0,
            has_descriptor: flags & 8 != 0,
            is_zip64: zip64.is_some(),
            checksum: u32_at(bytes, 14)?,
            compressed_size,
        })
    }
}

/// Whether the member `name` is a file that its user put there, and not a directory or the
/// metadata that macOS adds to every archive.
pub fn is_data_file(name: &[u8]) -> bool {
    !name.ends_with(b"/") && !name.starts_with(b"__MACOSX/") && !name.ends_with(b".DS_Store")
}

/// The name of the first data file whose header lies in `head`, the start of an archive.
pub fn first_file_name(head: &[u8]) -> Option<&[u8]> {
    let headers = memmem::find_iter(head, LOCAL_HEADER);
    let mut names = headers.filter_map(|at| Some(LocalHeader::parse(&head[at..])?.name));
    names.find(|name| is_data_file(name))
}

/// Whether the central directory in `tail`, the end of an archive, lists several data files.
pub fn lists_several_files(tail: &[u8]) -> bool {
    let name_at = |at: usize| {
        let entry = &tail[at..];
        let name_length = u16_at(entry, 28)?;
        let extra_length = u16_at(entry, 30)?;
        let comment_length = u16_at(entry, 32)?;
        let (name, rest) =
            entry.get(DIRECTORY_ENTRY_BYTES..)?.split_at_checked(name_length.into())?;
        // Compressed data can hold the signature by chance, but not another in the right place.
        let next = rest.get(usize::from(extra_length) + usize::from(comment_length)..)?;
        next.starts_with(b"PK").then_some(name)
    };
    let names = memmem::find_iter(tail, DIRECTORY_ENTRY).filter_map(name_at);
    names.filter(|name| is_data_file(name)).count() > 1
}

/// The contents of the field `id` among a header's `extra` fields.
fn extra_field(mut extra: &[u8], id: u16) -> Option<&[u8]> {
    loop {
        let length = usize::from(u16_at(extra, 2)?);
        let (contents, rest) = extra[4..].split_at_checked(length)?;
        if u16_at(extra, 0)? == id {
            return Some(contents);
        }
        extra = rest;
    }
}

fn u16_at(bytes: &[u8], offset: usize) -> Option<u16> {
    Some(u16::from_le_bytes(*bytes.get(offset..)?.first_chunk()?))
}

fn u32_at(bytes: &[u8], offset: usize) -> Option<u32> {
    Some(u32::from_le_bytes(*bytes.get(offset..)?.first_chunk()?))
}
