//! Decompresses an input, on several threads where its format allows.
//!
//! A compressed file is a row of members. Where a member's end can be found without decoding it,
//! `split.rs` cuts it off as an independent part, and `parallel.rs` decodes several parts at once.
//! Any other member is decoded on the reader's own thread, by `member.rs`. A file may mix the two.
//!
//! | format | independent parts |
//! |---|---|
//! | gzip | the blocks of bgzip |
//! | zstd | frames of a few megabytes, as `pzstd` writes them |
//! | bzip2 | all blocks |
//! | xz | the blocks of `xz -T`, which liblzma spreads over threads itself |
//! | lz4, zip | none |

mod bzip2_blocks;
mod limits;
mod member;
mod parallel;
mod split;
#[cfg(test)]
mod tests;
mod zip;

use std::io::{self, BufRead, ErrorKind, Read};

pub use self::limits::DecoderLimits;
use self::member::MemberDecoder;
use self::parallel::PartQueue;
use self::split::PartSplitter;
use super::lookahead::LookaheadReader;
use crate::error::{FilePosition, RecordFault, SortfsError};
use crate::file_type::{Compression, skippable_frame_len};

/// Reads the contents of a compressed file. Its errors name the file, the cause and the remedy.
pub struct Decompressor<'a> {
    name: String,
    compression: Compression,
    limits: DecoderLimits,
    position: DecoderPosition<'a>,
    splitter: PartSplitter,
    /// The parts that were cut off the input. Their contents come before all that is left of it.
    parts: PartQueue,
    /// Whether a member has begun. Only then may the file end, or be padded.
    has_begun: bool,
}

/// Who holds the compressed input.
enum DecoderPosition<'a> {
    BetweenMembers(LookaheadReader<'a>),
    InMember(MemberDecoder<'a>),
    /// An error has taken the input with it.
    Failed,
}

impl<'a> Decompressor<'a> {
    /// A reader of the contents of the file `name`, whose bytes `input` gives.
    pub fn new(
        name: &str,
        compression: Compression,
        input: LookaheadReader<'a>,
        limits: DecoderLimits,
    ) -> Self {
        Self {
            name: name.into(),
            compression,
            limits,
            position: DecoderPosition::BetweenMembers(input),
            splitter: PartSplitter::new(compression, limits),
            parts: PartQueue::new(limits),
            has_begun: false,
        }
    }

    /// Whether `head`, the start of a file, is plainly not valid data of this compression.
    pub fn rejects(compression: Compression, head: &'a [u8], limits: DecoderLimits) -> bool {
        let mut trial =
            Self::new("", compression, LookaheadReader::new(head), limits.on_one_thread());
        // The first block may be longer than the head, so an early end proves nothing.
        trial.decode(&mut [0]).is_err_and(|error| {
            error.kind() != ErrorKind::UnexpectedEof && !is_lack_of_memory(&error)
        })
    }

    fn decode(&mut self, into: &mut [u8]) -> io::Result<usize> {
        loop {
            self.queue_parts()?;
            if !self.parts.is_empty() {
                match self.parts.read_first(into)? {
                    0 => continue,
                    count => return Ok(count),
                }
            }
            match &mut self.position {
                DecoderPosition::InMember(member) => match member.read(into)? {
                    0 => {}
                    count => return Ok(count),
                },
                DecoderPosition::BetweenMembers(input) => {
                    if self.has_begun && input.peek(1)?.is_empty() {
                        return Ok(0);
                    }
                }
                DecoderPosition::Failed => {}
            }
            self.enter_or_leave_member()?;
        }
    }

    /// Cuts independent parts off the input while there is memory for them.
    fn queue_parts(&mut self) -> io::Result<()> {
        let DecoderPosition::BetweenMembers(input) = &mut self.position else { return Ok(()) };
        loop {
            if !self.splitter.is_inside_member() {
                skip_padding(input, self.has_begun)?;
            }
            if !self.parts.has_room() {
                return Ok(());
            }
            let Some(part) = self.splitter.next_part(input)? else { return Ok(()) };
            self.has_begun = true;
            self.parts.push(part);
        }
    }

    fn enter_or_leave_member(&mut self) -> io::Result<()> {
        self.position = match std::mem::replace(&mut self.position, DecoderPosition::Failed) {
            DecoderPosition::BetweenMembers(input) => {
                DecoderPosition::InMember(MemberDecoder::new(self.compression, input, self.limits)?)
            }
            DecoderPosition::InMember(member) => {
                DecoderPosition::BetweenMembers(member.into_input())
            }
            DecoderPosition::Failed => return Err(io::Error::other("read after an error")),
        };
        self.has_begun = true;
        Ok(())
    }

    /// Words a decoder's error for the user. Errors of the file beneath pass through unchanged.
    fn explain(&self, error: io::Error) -> io::Error {
        let is_sortfs_error = error.get_ref().is_some_and(|inner| inner.is::<SortfsError>());
        if error.raw_os_error().is_some() || is_sortfs_error {
            return error;
        }
        let format = self.compression.name();
        let message = match error.kind() {
            ErrorKind::UnexpectedEof => {
                format!("the {format} data is truncated; copy the whole file again")
            }
            ErrorKind::Unsupported => error.to_string(),
            _ if is_lack_of_memory(&error) => format!(
                "its {format} window is over an eighth of the memory budget; give more memory"
            ),
            _ => format!(
                "not valid {format} data ({error}); copy it again, or rename it if it is not \
                 compressed"
            ),
        };
        RecordFault::new(message).at(&self.name, FilePosition::Whole).into()
    }
}

impl Read for Decompressor<'_> {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        if into.is_empty() {
            return Ok(0);
        }
        self.decode(into).map_err(|error| self.explain(error))
    }
}

fn is_lack_of_memory(error: &io::Error) -> bool {
    // The zstd crate tells its errors apart by their text alone.
    error.kind() == ErrorKind::OutOfMemory || error.to_string().contains("memory")
}

/// Consumes what may lie between members: skippable frames, and after the first member the zeros
/// with which tapes and block devices pad a file.
fn skip_padding(input: &mut LookaheadReader, allow_zeros: bool) -> io::Result<()> {
    loop {
        if let Some(length) = skippable_frame_len(input.peek(8)?) {
            let skipped = io::copy(&mut input.take(length as u64), &mut io::sink())?;
            if skipped < length as u64 {
                return Err(ErrorKind::UnexpectedEof.into());
            }
            continue;
        }
        let zeros = input.fill_buf()?.iter().take_while(|&&byte| byte == 0).count();
        if zeros == 0 || !allow_zeros {
            return Ok(());
        }
        input.consume(zeros);
    }
}
