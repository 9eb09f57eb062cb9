//! Cuts a bzip2 stream into its blocks, so that they can be decoded at once.
//!
//! A stream is `BZh`, a level, the blocks, an end mark and a checksum of the blocks' checksums.
//! Blocks are independent, but they have no length and begin at any bit. So each is found by the
//! 48-bit mark that begins the next, and copied into a stream of its own for the decoder.
//!
//! Compressed bits can spell a block's mark by chance, about once in 1,000 TB. The block that is cut
//! there fails its checksum, so the sort stops with an error; with one thread it succeeds.

use std::io::{self, BufRead, Cursor, ErrorKind};

use super::parallel::IndependentPart;
use crate::ingest::lookahead::LookaheadReader;

const BLOCK_MARK: u64 = 0x3141_5926_5359;
const END_MARK: u64 = 0x1772_4538_5090;
const MARK_BITS: usize = 48;
const CHECKSUM_BITS: usize = 32;
const HEADER_BYTES: usize = 4;

/// The contents of a block at level 9, before runs of one byte are expanded.
const BLOCK_BYTES: usize = 900_000;

/// No valid block is longer: a symbol takes 20 bits at most.
const MAX_COMPRESSED_BYTES: usize = 3 * BLOCK_BYTES;

const DECODE_AHEAD_BYTES: usize = 1 << 20;

/// A decoder's tables take four bytes for each of the block's.
const DECODER_BYTES: usize = 4 * BLOCK_BYTES + (64 << 10);

/// How much more of the input is searched at a time.
const SEARCH_BYTES: usize = 64 << 10;

/// Cuts the blocks off one bzip2 file.
#[derive(Default)]
pub struct Bzip2Splitter {
    stream: Option<OpenStream>,
}

/// A stream whose next block begins in the input's next byte.
struct OpenStream {
    header: Vec<u8>,
    /// How many bits of that byte precede the block.
    first_bit: usize,
    /// The checksum of the blocks so far.
    checksum: u32,
}

impl Bzip2Splitter {
    pub fn is_inside_stream(&self) -> bool {
        self.stream.is_some()
    }

    /// Consumes the next block, if `input` begins with one and a block fits in `memory`.
    pub fn next_block(
        &mut self,
        input: &mut LookaheadReader,
        memory: usize,
    ) -> io::Result<Option<IndependentPart>> {
        let mut stream = match self.stream.take() {
            Some(stream) => stream,
            None => {
                let fits = BLOCK_BYTES + DECODE_AHEAD_BYTES + DECODER_BYTES <= memory;
                let start = input.peek(HEADER_BYTES + MARK_BITS / 8)?;
                let has_block = bits_at(start, 8 * HEADER_BYTES, MARK_BITS) == BLOCK_MARK;
                if !(fits && start.starts_with(b"BZh") && has_block) {
                    return Ok(None);
                }
                OpenStream { header: input.take_peeked(HEADER_BYTES), first_bit: 0, checksum: 0 }
            }
        };
        let checksum = bits_at(input.peek(16)?, stream.first_bit + MARK_BITS, CHECKSUM_BITS);
        stream.checksum = stream.checksum.rotate_left(1) ^ checksum as u32;
        let end_bit = find_block_end(input, &stream)?;
        let stream_end = (end_bit + MARK_BITS + CHECKSUM_BITS).div_ceil(8);
        let bytes = input.peek(stream_end)?;
        let block = as_own_stream(&stream, bytes, end_bit, checksum);
        if bits_at(bytes, end_bit, MARK_BITS) == END_MARK {
            input.consume(stream_end);
        } else {
            input.consume(end_bit / 8);
            self.stream = Some(OpenStream { first_bit: end_bit % 8, ..stream });
        }
        Ok(Some(IndependentPart {
            memory: block.len() + DECODE_AHEAD_BYTES + DECODER_BYTES,
            decode_ahead: DECODE_AHEAD_BYTES,
            open: Box::new(|| Ok(Box::new(bzip2::bufread::BzDecoder::new(Cursor::new(block))))),
        }))
    }
}

/// The bit at which the mark after the stream's next block begins.
fn find_block_end(input: &mut LookaheadReader, stream: &OpenStream) -> io::Result<usize> {
    // The search starts past the block's own mark, and leaves room for what follows the next.
    const LOOKAHEAD: usize = 16;
    let mut searched = MARK_BITS / 8;
    while searched < MAX_COMPRESSED_BYTES {
        let wanted = searched + SEARCH_BYTES + LOOKAHEAD;
        let bytes = input.peek(wanted)?;
        let words = bytes.get(searched..).unwrap_or_default().windows(8).take(SEARCH_BYTES);
        for (byte, word) in (searched..).zip(words) {
            let word = u64::from_be_bytes(word.try_into().expect("a window has 8 bytes"));
            for shift in 0..8 {
                let mark = word << shift >> (64 - MARK_BITS);
                let is_candidate = mark == BLOCK_MARK || mark == END_MARK;
                if is_candidate && is_true_mark(bytes, 8 * byte + shift, stream) {
                    return Ok(8 * byte + shift);
                }
            }
        }
        if bytes.len() < wanted {
            return Err(ErrorKind::UnexpectedEof.into());
        }
        searched += SEARCH_BYTES;
    }
    Err(io::Error::other("a block has no end"))
}

/// Whether the fields after the mark at `bit` are possible.
fn is_true_mark(bytes: &[u8], bit: usize, stream: &OpenStream) -> bool {
    let after_checksum = bit + MARK_BITS + CHECKSUM_BITS;
    if after_checksum > 8 * bytes.len() {
        return false;
    }
    if bits_at(bytes, bit, MARK_BITS) == END_MARK {
        return bits_at(bytes, bit + MARK_BITS, CHECKSUM_BITS) == u64::from(stream.checksum);
    }
    // A flag that is never set, and then a 24-bit position in the block.
    bits_at(bytes, after_checksum, 25) <= BLOCK_BYTES as u64
}

/// A whole stream that holds only the block that ends at `end_bit` of `bytes`.
fn as_own_stream(stream: &OpenStream, bytes: &[u8], end_bit: usize, checksum: u64) -> Vec<u8> {
    let block_bits = end_bit - stream.first_bit;
    let whole_bytes = block_bits / 8;
    let odd_bits = block_bits % 8;
    let mut own = Vec::with_capacity(whole_bytes + 16);
    own.extend_from_slice(&stream.header);
    let pairs = bytes[..=whole_bytes].windows(2).map(|pair| u16::from_be_bytes([pair[0], pair[1]]));
    own.extend(pairs.map(|pair| (pair << stream.first_bit >> 8) as u8));

    // The checksum of a stream of one block is that block's.
    let mut trailer = u128::from(bits_at(bytes, end_bit - odd_bits, odd_bits));
    trailer = trailer << MARK_BITS | u128::from(END_MARK);
    trailer = trailer << CHECKSUM_BITS | u128::from(checksum);
    let trailer_bits = odd_bits + MARK_BITS + CHECKSUM_BITS;
    let left_aligned = (trailer << (128 - trailer_bits)).to_be_bytes();
    own.extend_from_slice(&left_aligned[..trailer_bits.div_ceil(8)]);
    own
}

/// The number in `count` bits of `bytes` from the bit `start` on. Bits past the end are 0.
fn bits_at(bytes: &[u8], start: usize, count: usize) -> u64 {
    let bit = |at: usize| bytes.get(at / 8).map_or(0, |byte| byte >> (7 - at % 8) & 1);
    (start..start + count).fold(0, |number, at| number << 1 | u64::from(bit(at)))
}
