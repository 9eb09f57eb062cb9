//! Inputs that are compressed, as their names say.

use std::io::{self, BufReader, Read};

use crate::error::{FilePosition, RecordFault, SortfsError};

/// A compressed file format.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Compression {
    /// gzip, of any number of members.
    Gzip,
    /// Zstandard, of any number of frames.
    Zstd,
}

/// The endings of compressed files' names.
const SUFFIXES: [(&str, Compression); 3] =
    [(".gz", Compression::Gzip), (".zst", Compression::Zstd), (".zstd", Compression::Zstd)];

impl Compression {
    /// The compression that a file's name declares, in any letter case, and the name without it.
    pub fn from_name(name: &[u8]) -> (&[u8], Option<Self>) {
        let found = SUFFIXES.into_iter().find_map(|(suffix, compression)| {
            let (stem, ending) = name.split_at_checked(name.len().checked_sub(suffix.len())?)?;
            let matches = !stem.is_empty() && ending.eq_ignore_ascii_case(suffix.as_bytes());
            matches.then_some((stem, Some(compression)))
        });
        found.unwrap_or((name, None))
    }

    /// The contents of the file `name`. The decoder gets about `memory` for its window.
    pub fn decode<'a>(
        self,
        name: &str,
        file: impl Read + 'a,
        memory: usize,
    ) -> io::Result<impl Read + 'a> {
        let file = BufReader::with_capacity(64 << 10, file);
        let decoder: Box<dyn Read> = match self {
            Self::Gzip => Box::new(flate2::bufread::MultiGzDecoder::new(file)),
            Self::Zstd => {
                let mut decoder = zstd::Decoder::with_buffer(file)?;
                decoder.window_log_max(memory.ilog2().clamp(23, 31))?;
                Box::new(decoder)
            }
        };
        Ok(Decompressor { decoder, compression: self, name: name.into() })
    }
}

/// Tells a decoder's own errors from those of the file beneath it.
struct Decompressor<'a> {
    decoder: Box<dyn Read + 'a>,
    compression: Compression,
    name: String,
}

impl Read for Decompressor<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.decoder.read(buffer).map_err(|error| {
            if error.raw_os_error().is_some()
                || error.get_ref().is_some_and(|e| e.is::<SortfsError>())
            {
                return error;
            }
            let format = if self.compression == Compression::Gzip { "gzip" } else { "zstd" };
            let message = if error.kind() == io::ErrorKind::UnexpectedEof {
                format!("the {format} data is truncated; copy the whole file again")
            } else if error.to_string().contains("memory") {
                "its zstd window is over an eighth of the memory budget; give more memory".into()
            } else {
                format!(
                    "not valid {format} data ({error}); copy it again, or rename it if it is not \
                     compressed"
                )
            };
            RecordFault::new(message).at(&self.name, FilePosition::Whole).into()
        })
    }
}
