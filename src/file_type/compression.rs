//! The compressions that sortfs reads, with their file name suffixes and magic numbers.

/// A compressed file format. A file may hold any number of members, as `cat a.gz b.gz` makes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Compression {
    /// gzip, which includes bgzip's blocked form, BGZF.
    Gzip,
    Zstd,
    Xz,
    Bzip2,
    Lz4,
    /// A zip archive of one file.
    Zip,
}

/// The suffixes that only compressed files have. Other bytes under such a name are an error.
const BINDING_SUFFIXES: [(&str, Compression); 3] =
    [(".gz", Compression::Gzip), (".zst", Compression::Zstd), (".zstd", Compression::Zstd)];

/// The suffixes that are only hints. Text under such a name, such as postal codes in `us.zip`, is
/// read as text.
const HINTING_SUFFIXES: [(&str, Compression); 5] = [
    (".bgz", Compression::Gzip),
    (".xz", Compression::Xz),
    (".bz2", Compression::Bzip2),
    (".lz4", Compression::Lz4),
    (".zip", Compression::Zip),
];

impl Compression {
    /// The compression that the suffix of `name` stands for, in any letter case.
    pub fn suggested_by_name(name: &[u8]) -> Option<Self> {
        Self::required_by_name(name).or(split_suffix(name, &HINTING_SUFFIXES).map(|(_, it)| it))
    }

    /// The compression that a file called `name` must have.
    pub fn required_by_name(name: &[u8]) -> Option<Self> {
        split_suffix(name, &BINDING_SUFFIXES).map(|(_, compression)| compression)
    }

    /// Whether `name` ends in a suffix that suggests a compression, but does not require it.
    pub fn is_only_suggested_by(name: &[u8]) -> bool {
        split_suffix(name, &HINTING_SUFFIXES).is_some()
    }

    /// `name` without the suffix of a compression, if it has one.
    pub fn strip_suffix(name: &[u8]) -> &[u8] {
        let split = split_suffix(name, &BINDING_SUFFIXES).or(split_suffix(name, &HINTING_SUFFIXES));
        split.map_or(name, |(stem, _)| stem)
    }

    /// The compression whose magic number `bytes` begin with. Text can begin so by chance;
    /// [`recognise`](super::recognise) rules that out.
    pub fn from_magic(mut bytes: &[u8]) -> Option<Self> {
        while let Some(length) = skippable_frame_len(bytes) {
            bytes = bytes.get(length..)?;
        }
        match bytes {
            [0x1F, 0x8B, 8, ..] => Some(Self::Gzip),
            [0x28, 0xB5, 0x2F, 0xFD, ..] => Some(Self::Zstd),
            [0xFD, b'7', b'z', b'X', b'Z', 0, ..] => Some(Self::Xz),
            // The level is followed by the first byte of a block's magic, or of the end mark.
            [b'B', b'Z', b'h', b'1'..=b'9', 0x31 | 0x17, ..] => Some(Self::Bzip2),
            // The second is the legacy format of `lz4 -l`.
            [0x04, 0x22, 0x4D, 0x18, ..] | [0x02, 0x21, 0x4C, 0x18, ..] => Some(Self::Lz4),
            [b'P', b'K', 3, 4, ..] => Some(Self::Zip),
            _ => None,
        }
    }

    /// The format's name, for messages.
    pub fn name(self) -> &'static str {
        match self {
            Self::Gzip => "gzip",
            Self::Zstd => "zstd",
            Self::Xz => "xz",
            Self::Bzip2 => "bzip2",
            Self::Lz4 => "lz4",
            Self::Zip => "zip",
        }
    }
}

/// The whole length of the skippable frame that `bytes` begin with. Both zstd and lz4 allow such
/// frames, which hold no data, before and between their own.
pub fn skippable_frame_len(bytes: &[u8]) -> Option<usize> {
    match *bytes.first_chunk::<8>()? {
        [0x50..=0x5F, 0x2A, 0x4D, 0x18, length @ ..] => {
            Some(8 + u32::from_le_bytes(length) as usize)
        }
        _ => None,
    }
}

/// The stem of `name`, and the compression of the one of `suffixes` that follows the stem.
fn split_suffix<'a>(
    name: &'a [u8],
    suffixes: &[(&str, Compression)],
) -> Option<(&'a [u8], Compression)> {
    suffixes.iter().find_map(|&(suffix, compression)| {
        let (stem, ending) = name.split_at(name.len().checked_sub(suffix.len())?);
        let matches = !stem.is_empty() && ending.eq_ignore_ascii_case(suffix.as_bytes());
        matches.then_some((stem, compression))
    })
}
