//! Reads the one file in a zip archive, from front to back.
//!
//! Archives are meant to be read from their central directory, at the end, but a pipe has no end to
//! seek to. So this follows the local headers, and learns of a second file only after the first.

use std::io::{self, BufRead, ErrorKind, Read};

use flate2::{Crc, Decompress, FlushDecompress, Status};
use memchr::memmem;

use crate::file_type::zip::{
    DIRECTORY_ENTRY, LOCAL_HEADER, LOCAL_HEADER_BYTES, LocalHeader, is_data_file,
};
use crate::ingest::lookahead::LookaheadReader;

const STORED: u16 = 0;
const DEFLATED: u16 = 8;

/// The signature of the descriptor that follows a member's data, if its header had no sizes.
const DESCRIPTOR: &[u8; 4] = b"PK\x07\x08";

/// Reads an archive's one data file, and checks the other members in passing.
pub struct ZipReader<'a> {
    input: LookaheadReader<'a>,
    member: Option<OpenMember>,
    has_seen_file: bool,
    has_ended: bool,
}

/// The member that is being read.
struct OpenMember {
    is_data_file: bool,
    is_zip64: bool,
    data: MemberData,
    /// `None` if the checksum is in a descriptor after the data.
    declared_checksum: Option<u32>,
    checksum: Crc,
    produced: u64,
}

/// How the end of a member's data is found.
enum MemberData {
    Deflated {
        inflater: Box<Decompress>,
        has_ended: bool,
    },
    Stored {
        remaining: u64,
    },
    /// Not compressed, and written to a pipe: only its descriptor marks the end.
    StoredUntilDescriptor,
}

impl<'a> ZipReader<'a> {
    pub fn new(input: LookaheadReader<'a>) -> Self {
        Self { input, member: None, has_seen_file: false, has_ended: false }
    }

    pub fn into_input(self) -> LookaheadReader<'a> {
        self.input
    }

    /// Opens the next member, or consumes the central directory.
    fn advance(&mut self) -> io::Result<()> {
        let fixed_part = self.input.peek(LOCAL_HEADER_BYTES)?;
        if fixed_part.starts_with(DIRECTORY_ENTRY) {
            self.has_ended = true;
            return io::copy(&mut self.input, &mut io::sink()).map(drop);
        }
        let length = LocalHeader::length(fixed_part).ok_or(ErrorKind::UnexpectedEof)?;
        if !fixed_part.starts_with(LOCAL_HEADER) {
            return Err(io::Error::other("a member has no header"));
        }
        let header =
            LocalHeader::parse(self.input.peek(length)?).ok_or(ErrorKind::UnexpectedEof)?;
        if is_data_file(header.name) && std::mem::replace(&mut self.has_seen_file, true) {
            return Err(unsupported("holds several files"));
        }
        self.member = Some(OpenMember::new(&header)?);
        self.input.consume(length);
        Ok(())
    }
}

impl Read for ZipReader<'_> {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        while !self.has_ended {
            let Some(member) = &mut self.member else {
                self.advance()?;
                continue;
            };
            let count = member.read(&mut self.input, into)?;
            if count == 0 {
                member.verify(&mut self.input)?;
                self.member = None;
            } else if member.is_data_file {
                return Ok(count);
            }
        }
        Ok(0)
    }
}

impl OpenMember {
    fn new(header: &LocalHeader) -> io::Result<Self> {
        let size_is_unknown = header.has_descriptor && header.compressed_size == 0;
        let data = match header.method {
            _ if header.is_encrypted => return Err(unsupported("is encrypted")),
            DEFLATED => {
                MemberData::Deflated { inflater: Decompress::new(false).into(), has_ended: false }
            }
            STORED if size_is_unknown => MemberData::StoredUntilDescriptor,
            STORED => MemberData::Stored { remaining: header.compressed_size },
            method => return Err(unsupported(&format!("uses method {method}, not deflate"))),
        };
        Ok(Self {
            is_data_file: is_data_file(header.name),
            is_zip64: header.is_zip64,
            data,
            declared_checksum: (!header.has_descriptor).then_some(header.checksum),
            checksum: Crc::new(),
            produced: 0,
        })
    }

    /// Reads the member's next bytes. Returns 0 at the end of its data.
    fn read(&mut self, input: &mut LookaheadReader, into: &mut [u8]) -> io::Result<usize> {
        let count = match &mut self.data {
            MemberData::Deflated { inflater, has_ended } => {
                inflate(inflater, has_ended, input, into)?
            }
            MemberData::Stored { remaining } => {
                let count = input.take(*remaining).read(into)?;
                if count == 0 && *remaining > 0 {
                    return Err(ErrorKind::UnexpectedEof.into());
                }
                *remaining -= count as u64;
                count
            }
            MemberData::StoredUntilDescriptor => self.read_until_descriptor(input, into)?,
        };
        self.checksum.update(&into[..count]);
        self.produced += count as u64;
        Ok(count)
    }

    /// The data may hold a descriptor's signature, but not with the checksum and the length of all
    /// that precedes it.
    fn read_until_descriptor(
        &self,
        input: &mut LookaheadReader,
        into: &mut [u8],
    ) -> io::Result<usize> {
        let length = self.produced as u32;
        let descriptor = [*DESCRIPTOR, self.checksum.sum().to_le_bytes(), length.to_le_bytes()];
        let descriptor = descriptor.as_flattened();
        let ahead = input.peek(into.len().min(64 << 10) + descriptor.len())?;
        if ahead.starts_with(descriptor) {
            return Ok(0);
        }
        if ahead.len() <= descriptor.len() {
            return Err(ErrorKind::UnexpectedEof.into());
        }
        let next_signature = memmem::find(&ahead[1..], DESCRIPTOR).map_or(usize::MAX, |at| at + 1);
        let count = next_signature.min(ahead.len() - descriptor.len());
        input.read(&mut into[..count])
    }

    /// Consumes the descriptor, if there is one, and compares the checksum.
    fn verify(&self, input: &mut LookaheadReader) -> io::Result<()> {
        let declared = match self.declared_checksum {
            Some(checksum) => checksum,
            None => self.read_descriptor(input)?,
        };
        if declared != self.checksum.sum() {
            return Err(io::Error::other("the checksum does not match"));
        }
        Ok(())
    }

    /// Consumes an optional signature, the checksum and two sizes, and returns the checksum.
    fn read_descriptor(&self, input: &mut LookaheadReader) -> io::Result<u32> {
        if input.peek(DESCRIPTOR.len())? == DESCRIPTOR {
            input.consume(DESCRIPTOR.len());
        }
        let mut checksum = [0; 4];
        input.read_exact(&mut checksum)?;
        // Java widens the sizes of a large member without saying so in the header.
        let has_wide_sizes = self.is_zip64 || self.produced >= u64::from(u32::MAX);
        input.read_exact(&mut [0; 16][..if has_wide_sizes { 16 } else { 8 }])?;
        Ok(u32::from_le_bytes(checksum))
    }
}

/// Inflates until some bytes come out, or the deflate stream ends.
fn inflate(
    inflater: &mut Decompress,
    has_ended: &mut bool,
    input: &mut LookaheadReader,
    into: &mut [u8],
) -> io::Result<usize> {
    while !*has_ended {
        let compressed = input.fill_buf()?;
        let input_has_ended = compressed.is_empty();
        let consumed_before = inflater.total_in();
        let produced_before = inflater.total_out();
        let status = inflater.decompress(compressed, into, FlushDecompress::None)?;
        input.consume((inflater.total_in() - consumed_before) as usize);
        *has_ended = status == Status::StreamEnd;
        let produced = inflater.total_out() - produced_before;
        if produced > 0 {
            return Ok(produced as usize);
        }
        if input_has_ended && !*has_ended {
            return Err(ErrorKind::UnexpectedEof.into());
        }
    }
    Ok(0)
}

fn unsupported(what: &str) -> io::Error {
    let message = format!("the zip archive {what}; unpack it, and sort what it holds");
    io::Error::new(ErrorKind::Unsupported, message)
}
