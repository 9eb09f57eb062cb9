//! Tells a file's type from its magic number.
//!
//! Many magic numbers are plain letters, and text may begin with them: `PAR1` is also a region of
//! the X chromosome. So a magic number counts only in a file that has bytes which no text has. The
//! few formats that can be all text are known by a second mark instead.

use std::io::Read;

use memchr::memmem;

use super::compression::Compression;
use super::zip;

/// A kind of file that does not hold plain records.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FileType {
    /// Data that sortfs can decompress.
    Compressed(Compression),
    /// An archive or a binary format that sortfs does not read, with words that say which.
    Container(&'static str),
}

/// A zip archive that cannot stand for one file.
const ZIP_OF_SEVERAL: &str = "a zip archive of several files";

/// The offset, the bytes and the description of each magic number.
const MAGIC_NUMBERS: &[(usize, &[u8], &str)] = &[
    // Tables and databases.
    (0, b"PAR1", "a Parquet file"),
    (0, b"PARE", "an encrypted Parquet file"),
    (0, b"ORC", "an ORC file"),
    (0, b"Obj\x01", "an Avro file"),
    (0, b"ARROW1\0\0", "an Arrow file"),
    (0, b"FEA1", "a Feather file"),
    (0, b"SQLite format 3\0", "an SQLite database"),
    (8, b"DUCK", "a DuckDB database"),
    (0, b"PGDMP", "a PostgreSQL dump"),
    (4, b"Standard Jet DB", "an Access database"),
    (4, b"Standard ACE DB", "an Access database"),
    (0, b"\x89HDF\r\n\x1A\n", "an HDF5 file"),
    (0, b"CDF\x01\0", "a NetCDF file"),
    (0, b"CDF\x02\0", "a NetCDF file"),
    (0, b"\x93NUMPY", "a NumPy array"),
    (0, b"\x80\x04\x95", "a Python pickle"),
    (0, b"\x80\x05\x95", "a Python pickle"),
    (0, b"RDX2\n", "an R data file"),
    (0, b"RDX3\n", "an R data file"),
    (0, b"MATLAB 5.0 MAT", "a MATLAB file"),
    (0, b"$FL2", "an SPSS file"),
    (0, b"<stata_dta>", "a Stata file"),
    (0, b"\xD0\xCF\x11\xE0", "an Excel workbook (xls) or another Office document"),
    // Genomes. All but CRAM lie inside gzip.
    (0, b"BAM\x01", "a BAM file"),
    (0, b"BCF\x02", "a BCF file"),
    (0, b"TBI\x01", "a tabix index"),
    (0, b"CSI\x01", "a CSI index"),
    (0, b"CRAM", "a CRAM file"),
    (0, b"\x26\xFC\x8F\x88", "a bigWig file"),
    (0, b"\xEB\xF2\x89\x87", "a bigBed file"),
    // Logs.
    (0, b"LPKSHHRH", "a systemd journal"),
    (0, b"ElfFile\0", "a Windows event log"),
    (0, b"\xD4\xC3\xB2\xA1", "a pcap capture"),
    (0, b"\xA1\xB2\xC3\xD4", "a pcap capture"),
    (8, b"\x4D\x3C\x2B\x1A", "a pcapng capture"),
    // Archives, and compressions that are not read.
    (257, b"ustar\0", "a tar archive"),
    (257, b"ustar  \0", "a tar archive"),
    (0, b"07070", "a cpio archive"),
    (0, b"PK\x05\x06", "an empty zip archive"),
    (0, b"PK\x07\x08", "a part of a split zip archive"),
    (0, b"7z\xBC\xAF\x27\x1C", "a 7z archive"),
    (0, b"Rar!\x1A\x07", "a RAR archive"),
    (0, b"MSCF\0\0\0\0", "a cabinet archive"),
    (0, b"\xED\xAB\xEE\xDB", "an RPM package"),
    (0, b"hsqs", "a SquashFS image"),
    (0x8000, b"\x01CD001", "an ISO image"),
    (0, b"\x1F\x9D\x90", "data from compress (.Z)"),
    (0, b"\x5D\0\0\x80\0", "lzma data"),
    (0, b"LZIP\x01", "lzip data"),
    (0, b"\x89LZO\0", "lzop data"),
    (0, b"\xFF\x06\0\0sNaPpY", "Snappy data"),
    // Programs and media.
    (0, b"\x7FELF", "an ELF program"),
    (0, b"\x89PNG\r\n", "a PNG image"),
    (0, b"\xFF\xD8\xFF", "a JPEG image"),
    (0, b"GIF87a", "a GIF image"),
    (0, b"GIF89a", "a GIF image"),
    (0, b"II*\0", "a TIFF image"),
    (0, b"MM\0*", "a TIFF image"),
    (0, b"RIFF", "a WAV, AVI or WebP file"),
    (4, b"ftyp", "an MP4 file"),
];

/// The type of the file that begins with `head`, unless it may hold plain records.
pub fn recognise(head: &[u8]) -> Option<FileType> {
    if let Some(description) = textual_container(head) {
        return Some(FileType::Container(description));
    }
    let file_type = match Compression::from_magic(head) {
        Some(Compression::Gzip) => gzip_type(head),
        Some(Compression::Zip) => zip_type(head),
        Some(compression) => FileType::Compressed(compression),
        None => FileType::Container(binary_container(head)?),
    };
    is_binary(head).then_some(file_type)
}

/// Whether `head` has bytes that text does not have, in any encoding.
pub fn is_binary(head: &[u8]) -> bool {
    let is_utf16 = head.starts_with(b"\xFF\xFE") || head.starts_with(b"\xFE\xFF");
    if is_utf16 {
        return false;
    }
    // The other control characters are white space, terminal codes, or separators of fields.
    let has_rare_control = head.iter().any(|byte| matches!(byte, 0x02..=0x06 | 0x0E..=0x19));
    // A NUL may end a record, as under `sort -z`, so it needs a second sign.
    let has_second_sign = || {
        let is_not_utf8 = str::from_utf8(head).is_err_and(|error| error.error_len().is_some());
        is_not_utf8 || head.contains(&1) || memmem::find(head, &[0; 3]).is_some()
    };
    has_rare_control || head.contains(&0) && has_second_sign()
}

fn binary_container(head: &[u8]) -> Option<&'static str> {
    let found = MAGIC_NUMBERS
        .iter()
        .find(|(offset, magic, _)| head.get(*offset..).is_some_and(|rest| rest.starts_with(magic)));
    found.map(|(_, _, description)| *description)
}

fn textual_container(head: &[u8]) -> Option<&'static str> {
    if head.starts_with(b"%PDF-") && memmem::find(head, b" 0 obj").is_some() {
        return Some("a PDF document");
    }
    // The header of an archive's first member ends with these two bytes.
    if head.starts_with(b"!<arch>\n") && head.get(66..68) == Some(b"`\n") {
        return Some("an ar archive or a Debian package");
    }
    None
}

/// BAM and its relatives are gzip files by definition, and are named for what is inside.
fn gzip_type(head: &[u8]) -> FileType {
    let mut magic = [0; 4];
    let inflated = flate2::bufread::MultiGzDecoder::new(head).read_exact(&mut magic);
    let ends_in_version = matches!(magic, [b'B' | b'C' | b'T', _, _, 1 | 2]);
    match binary_container(&magic) {
        Some(description) if inflated.is_ok() && ends_in_version => {
            FileType::Container(description)
        }
        _ => FileType::Compressed(Compression::Gzip),
    }
}

/// Office documents are zip archives whose members have fixed names.
fn zip_type(head: &[u8]) -> FileType {
    let first_name = zip::first_file_name(head).unwrap_or_default();
    let office_prefixes: [&[u8]; 4] = [b"[Content_Types].xml", b"_rels/", b"docProps/", b"xl/"];
    if office_prefixes.iter().any(|prefix| first_name.starts_with(prefix)) {
        FileType::Container("an Excel workbook (xlsx) or another zipped Office document")
    } else if first_name == b"mimetype" {
        FileType::Container("an OpenDocument workbook (ods) or another zipped document")
    } else {
        FileType::Compressed(Compression::Zip).refined_by_tail(head)
    }
}

impl FileType {
    /// The type once the file's last bytes are known too. Only there does a zip archive list its
    /// members.
    pub fn refined_by_tail(self, tail: &[u8]) -> Self {
        if self == Self::Compressed(Compression::Zip) && zip::lists_several_files(tail) {
            return Self::Container(ZIP_OF_SEVERAL);
        }
        self
    }

    /// Words that complete "the file is".
    pub fn description(self) -> String {
        match self {
            Self::Compressed(compression) => format!("compressed with {}", compression.name()),
            Self::Container(description) => description.into(),
        }
    }
}
