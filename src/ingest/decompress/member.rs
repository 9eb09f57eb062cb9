//! Decodes one member of a compressed file as a stream, and then gives the input back.
//!
//! Every decoder here stops exactly at its member's end, and fails with
//! [`ErrorKind::UnexpectedEof`] if the input stops before that.

use std::io::{self, BufRead, ErrorKind, Read};

use liblzma::stream::{Action, Error as XzError, MtStreamBuilder, Status, Stream};

use super::limits::DecoderLimits;
use super::zip::ZipReader;
use crate::file_type::Compression;
use crate::ingest::lookahead::LookaheadReader;

/// What liblzma needs beside its window.
const XZ_STATE_BYTES: u64 = 1 << 20;

/// The magic number of `lz4 -l`, whose frames have no end mark.
const LZ4_LEGACY_MAGIC: [u8; 4] = [0x02, 0x21, 0x4C, 0x18];

/// The decoder of one member, which holds the input meanwhile.
pub enum MemberDecoder<'a> {
    Gzip(Box<flate2::bufread::GzDecoder<LookaheadReader<'a>>>),
    Zstd(zstd::Decoder<'static, LookaheadReader<'a>>),
    Xz(Box<XzReader<'a>>),
    Bzip2(bzip2::bufread::BzDecoder<LookaheadReader<'a>>),
    Lz4(Box<lz4_flex::frame::FrameDecoder<Lz4Input<'a>>>),
    Zip(Box<ZipReader<'a>>),
}

impl<'a> MemberDecoder<'a> {
    /// A decoder of the member that `input` begins with.
    pub fn new(
        compression: Compression,
        mut input: LookaheadReader<'a>,
        limits: DecoderLimits,
    ) -> io::Result<Self> {
        // Given a few bytes of something else, most decoders would call them truncated.
        let start = input.peek(8)?;
        if start.len() == 8 && Compression::from_magic(start) != Some(compression) {
            return Err(io::Error::other("some bytes are not part of any member"));
        }
        Ok(match compression {
            Compression::Gzip => Self::Gzip(flate2::bufread::GzDecoder::new(input).into()),
            Compression::Zstd => {
                let mut decoder = zstd::Decoder::with_buffer(input)?.single_frame();
                decoder.window_log_max(limits.window_bytes().ilog2().min(31))?;
                Self::Zstd(decoder)
            }
            Compression::Xz => Self::Xz(XzReader::new(input, limits)?.into()),
            Compression::Bzip2 => Self::Bzip2(bzip2::bufread::BzDecoder::new(input)),
            Compression::Lz4 => {
                let may_end = input.peek(4)? == LZ4_LEGACY_MAGIC;
                let input = Lz4Input { input, may_end, has_ended: false };
                Self::Lz4(lz4_flex::frame::FrameDecoder::new(input).into())
            }
            Compression::Zip => Self::Zip(ZipReader::new(input).into()),
        })
    }

    /// The input, once the member has been read to its end.
    pub fn into_input(self) -> LookaheadReader<'a> {
        match self {
            Self::Gzip(decoder) => decoder.into_inner(),
            Self::Zstd(decoder) => decoder.finish(),
            Self::Xz(decoder) => decoder.input,
            Self::Bzip2(decoder) => decoder.into_inner(),
            Self::Lz4(decoder) => decoder.into_inner().input,
            Self::Zip(decoder) => decoder.into_input(),
        }
    }
}

impl Read for MemberDecoder<'_> {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        match self {
            Self::Gzip(decoder) => decoder.read(into),
            Self::Zstd(decoder) => decoder.read(into),
            Self::Xz(decoder) => decoder.read(into),
            Self::Bzip2(decoder) => decoder.read(into),
            Self::Zip(decoder) => decoder.read(into),
            Self::Lz4(decoder) => {
                let count = decoder.read(into)?;
                let Lz4Input { may_end, has_ended, .. } = *decoder.get_ref();
                if has_ended && !may_end {
                    return Err(ErrorKind::UnexpectedEof.into());
                }
                Ok(count)
            }
        }
    }
}

/// Notes whether `lz4_flex` read past the end of the input. That crate takes a frame that is cut
/// between two blocks for a whole one.
pub struct Lz4Input<'a> {
    input: LookaheadReader<'a>,
    may_end: bool,
    has_ended: bool,
}

impl Read for Lz4Input<'_> {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        let count = self.input.read(into)?;
        self.has_ended |= count == 0 && !into.is_empty();
        Ok(count)
    }
}

/// Decodes one xz stream within a limit on its window.
///
/// `xz -9` declares a window of 64 MiB however small the file is. Only the part of a window that
/// has been filled takes memory, so such a stream is read until its contents pass the limit.
pub struct XzReader<'a> {
    input: LookaheadReader<'a>,
    stream: Stream,
    window_limit: u64,
    has_oversized_window: bool,
    has_ended: bool,
}

impl<'a> XzReader<'a> {
    fn new(input: LookaheadReader<'a>, limits: DecoderLimits) -> io::Result<Self> {
        let window_limit = limits.window_bytes() as u64;
        let stream = MtStreamBuilder::new()
            .threads(limits.threads as u32)
            .memlimit_threading(2 * limits.part_memory() as u64)
            .memlimit_stop(window_limit + XZ_STATE_BYTES)
            .decoder()?;
        Ok(Self { input, stream, window_limit, has_oversized_window: false, has_ended: false })
    }
}

impl Read for XzReader<'_> {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        while !self.has_ended {
            let compressed = self.input.fill_buf()?;
            let action = if compressed.is_empty() { Action::Finish } else { Action::Run };
            let consumed_before = self.stream.total_in();
            let produced_before = self.stream.total_out();
            let status = self.stream.process(compressed, into, action);
            self.input.consume((self.stream.total_in() - consumed_before) as usize);
            match status {
                Ok(Status::StreamEnd) => self.has_ended = true,
                // The crate's name for "no progress is possible".
                Ok(Status::MemNeeded) => return Err(ErrorKind::UnexpectedEof.into()),
                Ok(_) => {}
                Err(XzError::MemLimit) => {
                    self.has_oversized_window = true;
                    self.stream.set_memlimit(u64::MAX)?;
                }
                Err(XzError::Mem) => return Err(ErrorKind::OutOfMemory.into()),
                Err(error) => return Err(error.into()),
            }
            if self.has_oversized_window && self.stream.total_out() > self.window_limit {
                return Err(ErrorKind::OutOfMemory.into());
            }
            let produced = self.stream.total_out() - produced_before;
            if produced > 0 {
                return Ok(produced as usize);
            }
        }
        Ok(0)
    }
}
