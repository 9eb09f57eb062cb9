//! Turns a run back into the segment that it was sorted from.
//!
//! For each record of the run, the permutation holds its offset in the segment and, unless all are
//! equally long, its length. So restoring needs no codec: an input reads back whatever becomes of
//! its manifest. It also streams, and can fill any window of the segment in little more memory.

use std::ops::Range;
use std::sync::Arc;

use super::batch::RecordSlice;
use crate::error::{Result, SortfsError};
use crate::memory::BufferPool;
use crate::stripe::{Blob, BlobSource, StripeTraffic};
use crate::sys::machine::with_avx2_if_present;

const BLOCK: usize = 256 << 10;

/// How the entries of a permutation are laid out.
#[derive(Clone, Copy, Debug)]
pub struct PermutationLayout {
    /// The bytes of each offset, least significant first.
    pub width: u8,
    /// The length of every record, or 0 if a LEB128 length follows each offset.
    pub length: u32,
}

/// The stored permutation of one run.
pub struct StoredPermutation {
    /// Its layout.
    pub layout: PermutationLayout,
    /// Its entries. None straddles two blocks.
    pub blob: Arc<Blob>,
}

/// Encodes where each of the sorted `records` came from.
pub fn encode(
    records: RecordSlice,
    origins: &[u32],
    pool: &Arc<BufferPool>,
) -> (PermutationLayout, BlobSource) {
    let lengths = || records.bounds.windows(2).map(|pair| pair[1] - pair[0]);
    let bytes = records.span().len();
    let width = (bytes.ilog2() / 8 + 1) as usize;
    let (shortest, longest) = with_avx2_if_present(
        #[inline(always)]
        || lengths().fold((u32::MAX, 0), |(least, most), one| (one.min(least), one.max(most))),
    );
    let uniform = shortest == longest;
    let size = width + usize::from(!uniform);
    let mut buffer = pool.buffer(records.count() * size + bytes / 128);
    let (out, mut bounds, mut end) = (&mut buffer[..], Vec::new(), 0);
    let each = BLOCK / size;
    for (origins, places) in origins[..records.count()].chunks(each).zip((0..).step_by(each)) {
        bounds.push(end);
        let lengths = records.bounds[places..].windows(2).map(|pair| pair[1] - pair[0]);
        if size == 4 && (uniform || longest < 0x80) {
            let entries = out[end..].as_chunks_mut::<4>().0;
            let kept = if uniform { 0 } else { 0x7F };
            with_avx2_if_present(
                #[inline(always)]
                || {
                    for ((entry, origin), length) in entries.iter_mut().zip(origins).zip(lengths) {
                        *entry = (origin | (length & kept) << 24).to_le_bytes();
                    }
                },
            );
            end += 4 * origins.len();
            continue;
        }
        if uniform || longest < 0x80 {
            for (&origin, length) in origins.iter().zip(lengths) {
                let entry = u64::from(origin) | u64::from(length) << (8 * width);
                out[end..end + 8].copy_from_slice(&entry.to_le_bytes());
                end += size;
            }
            continue;
        }
        for (origin, mut length) in origins.iter().zip(lengths) {
            out[end..end + 4].copy_from_slice(&origin.to_le_bytes());
            end += width;
            while length >= 0x80 {
                out[end] = length as u8 | 0x80;
                (end, length) = (end + 1, length >> 7);
            }
            out[end] = length as u8;
            end += 1;
        }
    }
    bounds.push(end);
    let form = PermutationLayout { width: width as u8, length: if uniform { longest } else { 0 } };
    (form, BlobSource { buffer: buffer.into(), bounds })
}

impl PermutationLayout {
    /// Takes the place of one record from the front of `entries`.
    fn decode(self, entries: &mut &[u8]) -> Option<Range<usize>> {
        let offset = entries.split_off(..usize::from(self.width))?;
        let start = offset.iter().rev().fold(0, |sum, &byte| sum << 8 | usize::from(byte));
        let mut length = self.length as usize;
        if length == 0 {
            for shift in (0..35).step_by(7) {
                let byte = *entries.split_off_first()?;
                length |= usize::from(byte & 0x7F) << shift;
                if byte < 0x80 {
                    break;
                }
            }
        }
        Some(start..start + length)
    }
}

impl StoredPermutation {
    /// Fills `out` with the segment's bytes from `offset` on. `blocks` are those of the run.
    pub fn restore<B: std::ops::Deref<Target = [u8]>>(
        &self,
        mut blocks: impl Iterator<Item = Result<B>>,
        offset: usize,
        out: &mut [u8],
        pool: &Arc<BufferPool>,
        traffic: &Arc<StripeTraffic>,
    ) -> Result<()> {
        let damaged = || SortfsError::Damaged("a run does not match its permutation".into());
        let (mut block, mut at, mut filled) = (blocks.next().ok_or_else(damaged)??, 0, 0);
        for entries in self.blob.read_blocks(0..self.blob.blocks.len(), BLOCK, pool, traffic) {
            let entries = entries?;
            let mut entries = &entries[..];
            while !entries.is_empty() {
                let place = self.layout.decode(&mut entries).ok_or_else(damaged)?;
                if at == block.len() {
                    (block, at) = (blocks.next().ok_or_else(damaged)??, 0);
                }
                let record = block.get(at..at + place.len()).ok_or_else(damaged)?;
                at += place.len();
                let (start, end) = (place.start.max(offset), place.end.min(offset + out.len()));
                if start < end {
                    let wanted = &record[start - place.start..end - place.start];
                    out[start - offset..end - offset].copy_from_slice(wanted);
                    filled += wanted.len();
                }
            }
        }
        if filled == out.len() { Ok(()) } else { Err(damaged()) }
    }
}
