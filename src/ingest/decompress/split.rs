//! Finds the ends of members without decoding them, and cuts the members off as independent parts.
//!
//! Whatever is not plainly such a member is left in the input, damaged ones included. The streaming
//! decoder then reads it, or says what is wrong.

use std::io::{self, Cursor};

use super::bzip2_blocks::Bzip2Splitter;
use super::limits::DecoderLimits;
use super::parallel::IndependentPart;
use crate::file_type::Compression;
use crate::ingest::lookahead::LookaheadReader;

/// Small members are joined until they hold this much, to be worth a trip to another thread.
const MIN_PART_BYTES: usize = 192 << 10;

/// The longest zstd frame that is read ahead to find its end. `zstd` itself writes a whole file as
/// one frame, which must not be held in memory in vain.
const MAX_FRAME_BYTES: usize = 16 << 20;

const INFLATER_BYTES: usize = 64 << 10;
const ZSTD_BLOCK_BYTES: usize = 128 << 10;

/// Cuts parts off the front of one compressed file.
pub struct PartSplitter {
    compression: Compression,
    part_memory: usize,
    bzip2: Bzip2Splitter,
}

/// The sizes of one or more members.
#[derive(Clone, Copy, Default)]
struct MemberSizes {
    compressed: usize,
    /// At most so many bytes come out.
    decoded: usize,
}

impl PartSplitter {
    pub fn new(compression: Compression, limits: DecoderLimits) -> Self {
        Self { compression, part_memory: limits.part_memory(), bzip2: Bzip2Splitter::default() }
    }

    /// Whether the last part ended inside a member, so that only this splitter can go on.
    pub fn is_inside_member(&self) -> bool {
        self.bzip2.is_inside_stream()
    }

    /// Consumes the next part of `input`, if there is one that fits the memory.
    pub fn next_part(
        &mut self,
        input: &mut LookaheadReader,
    ) -> io::Result<Option<IndependentPart>> {
        match self.compression {
            Compression::Gzip | Compression::Zstd => self.join_members(input),
            Compression::Bzip2 => self.bzip2.next_block(input, self.part_memory),
            Compression::Xz | Compression::Lz4 | Compression::Zip => Ok(None),
        }
    }

    fn join_members(&self, input: &mut LookaheadReader) -> io::Result<Option<IndependentPart>> {
        let is_gzip = self.compression == Compression::Gzip;
        let memory_of = |sizes: MemberSizes| {
            // A zstd decoder keeps a window, of which it fills no more than it decodes.
            let decoder =
                if is_gzip { INFLATER_BYTES } else { sizes.decoded + 3 * ZSTD_BLOCK_BYTES };
            sizes.compressed + sizes.decoded + decoder
        };
        let mut part = MemberSizes::default();
        while part.decoded.max(part.compressed) < MIN_PART_BYTES {
            let next = match is_gzip {
                true => bgzf_block_at(input, part.compressed)?,
                false => zstd_frame_at(input, part.compressed, self.part_memory / 2)?,
            };
            let Some(next) = next else { break };
            let joined = MemberSizes {
                compressed: part.compressed + next.compressed,
                decoded: part.decoded + next.decoded,
            };
            if memory_of(joined) > self.part_memory {
                break;
            }
            part = joined;
        }
        if part.compressed == 0 {
            return Ok(None);
        }
        let compressed = Cursor::new(input.take_peeked(part.compressed));
        Ok(Some(IndependentPart {
            open: Box::new(move || match is_gzip {
                true => Ok(Box::new(flate2::bufread::MultiGzDecoder::new(compressed))),
                false => Ok(Box::new(zstd::Decoder::with_buffer(compressed)?)),
            }),
            // One byte more lets the worker see the end, and free the decoder.
            decode_ahead: part.decoded + 1,
            memory: memory_of(part),
        }))
    }
}

/// The bgzip block at `offset`: a gzip member whose extra field `BC` gives its length, less one.
fn bgzf_block_at(input: &mut LookaheadReader, offset: usize) -> io::Result<Option<MemberSizes>> {
    let [0x1F, 0x8B, 8, 4, _, _, _, _, _, _, 6, 0, b'B', b'C', 2, 0, low, high] =
        input.peek(offset + 18)?[offset..]
    else {
        return Ok(None);
    };
    let compressed = usize::from(u16::from_le_bytes([low, high])) + 1;
    let block = input.peek(offset + compressed)?.get(offset..offset + compressed);
    // Every gzip member ends with the length of its contents.
    let decoded = block.and_then(<[u8]>::last_chunk).map(|length| u32::from_le_bytes(*length));
    Ok(decoded.map(|decoded| MemberSizes { compressed, decoded: decoded as usize }))
}

/// The zstd frame at `offset`, found by stepping over its blocks (RFC 8878, section 3.1.1), unless
/// it may decode to more than `max_decoded`.
fn zstd_frame_at(
    input: &mut LookaheadReader,
    offset: usize,
    max_decoded: usize,
) -> io::Result<Option<MemberSizes>> {
    let [0x28, 0xB5, 0x2F, 0xFD, flags, window] = input.peek(offset + 6)?[offset..] else {
        return Ok(None);
    };
    let is_single_segment = flags & 0x20 != 0;
    // Whether a large window is allowed must not depend on the threads, so the streaming decoder
    // judges every window above the 8 MiB that all budgets allow.
    const WINDOW_OF_8_MIB: u8 = (23 - 10) << 3;
    if !is_single_segment && window > WINDOW_OF_8_MIB {
        return Ok(None);
    }
    let window_bytes = usize::from(!is_single_segment);
    let dictionary_id_bytes = [0, 1, 2, 4][usize::from(flags & 3)];
    let content_size_bytes = [usize::from(is_single_segment), 2, 4, 8][usize::from(flags >> 6)];
    let checksum_bytes = if flags & 4 != 0 { 4 } else { 0 };
    let header_bytes = 5 + window_bytes + dictionary_id_bytes + content_size_bytes;
    let mut frame = MemberSizes { compressed: header_bytes, decoded: 0 };
    while frame.compressed <= MAX_FRAME_BYTES.min(max_decoded) && frame.decoded <= max_decoded {
        let block_start = offset + frame.compressed;
        let Some(&[low, middle, high]) = input.peek(block_start + 3)?.get(block_start..) else {
            break;
        };
        let block_header = u32::from_le_bytes([low, middle, high, 0]) as usize;
        let is_last = block_header & 1 != 0;
        let is_one_repeated_byte = block_header >> 1 & 3 == 1;
        frame.compressed += 3 + if is_one_repeated_byte { 1 } else { block_header >> 3 };
        frame.decoded += ZSTD_BLOCK_BYTES;
        if is_last {
            frame.compressed += checksum_bytes;
            let end = offset + frame.compressed;
            return Ok((input.peek(end)?.len() == end).then_some(frame));
        }
    }
    Ok(None)
}
