//! Turns a run back into the stretch of input that it was sorted from.
//!
//! For each record of the run, the permutation holds its *origin*, which is its offset in that
//! stretch, and its length unless all records are equally long. So restoring needs no codec: an
//! input reads back whatever becomes of its manifest. Restoring also streams, and fills any window
//! of the stretch in little more memory than the window.

use std::ops::{Deref, Range};
use std::sync::Arc;

use super::batch::RecordSlice;
use crate::error::{Result, SortfsError};
use crate::memory::BufferPool;
use crate::stripe::{Blob, BlobSource, StripeTraffic};
use crate::sys::machine::with_avx2_if_present;

/// The size of a permutation's blocks.
const BLOCK_BYTES: usize = 256 << 10;

/// In LEB128, the bit that says that another byte follows. Lengths below it take one byte.
const MORE_BYTES: u32 = 0x80;

/// How the entries of a permutation are laid out.
#[derive(Clone, Copy, Debug)]
pub struct PermutationLayout {
    /// The bytes of each origin, least significant first.
    pub width: u8,
    /// The length of every record, or 0 if a LEB128 length follows each origin.
    pub length: u32,
}

/// The stored permutation of one run.
pub struct StoredPermutation {
    /// How its entries are laid out.
    pub layout: PermutationLayout,
    /// The entries. None straddles two blocks.
    pub blob: Arc<Blob>,
}

impl PermutationLayout {
    /// The layout for a run of `bytes`, whose records all have `record_length` if that is given.
    pub fn for_run(bytes: usize, record_length: Option<usize>) -> Self {
        Self { width: (bytes.ilog2() / 8 + 1) as u8, length: record_length.unwrap_or(0) as u32 }
    }

    /// The entries for the sorted `records`, which came from `origins`.
    pub fn encode(
        self,
        records: RecordSlice,
        origins: &[u32],
        pool: &Arc<BufferPool>,
    ) -> BlobSource {
        let has_lengths = self.length == 0;
        let has_long_lengths = has_lengths && longest_record(records) >= MORE_BYTES;
        let entry_bytes = usize::from(self.width) + usize::from(has_lengths);
        // A length takes a further byte only for a further 128 bytes of its record, at least.
        let most_bytes = records.count() * entry_bytes + records.span().len() / MORE_BYTES as usize;
        let mut buffer = pool.buffer(most_bytes);

        let entries_per_block = BLOCK_BYTES / entry_bytes;
        let mut bounds = vec![0];
        let mut end = 0;
        for (block, origins) in origins[..records.count()].chunks(entries_per_block).enumerate() {
            let record_bounds = &records.bounds[block * entries_per_block..];
            let lengths = record_bounds.windows(2).map(|pair| pair[1] - pair[0]);
            let out = &mut buffer[end..];
            end += match entry_bytes {
                _ if has_long_lengths => self.write_long_entries(origins, lengths, out),
                4 => self.write_four_byte_entries(origins, lengths, out),
                _ => self.write_short_entries(origins, lengths, entry_bytes, out),
            };
            bounds.push(end);
        }
        BlobSource { buffer: buffer.into(), bounds }
    }

    /// Writes entries of four bytes each, which vector code can do. Returns their bytes.
    fn write_four_byte_entries(
        self,
        origins: &[u32],
        lengths: impl Iterator<Item = u32>,
        out: &mut [u8],
    ) -> usize {
        let length_mask = if self.length == 0 { MORE_BYTES - 1 } else { 0 };
        let entries = out.as_chunks_mut::<4>().0;
        with_avx2_if_present(
            #[inline(always)]
            || {
                for ((entry, origin), length) in entries.iter_mut().zip(origins).zip(lengths) {
                    *entry = (origin | (length & length_mask) << 24).to_le_bytes();
                }
            },
        );
        4 * origins.len()
    }

    /// Writes entries of `entry_bytes` each. Returns their bytes.
    fn write_short_entries(
        self,
        origins: &[u32],
        lengths: impl Iterator<Item = u32>,
        entry_bytes: usize,
        out: &mut [u8],
    ) -> usize {
        let mut end = 0;
        for (&origin, length) in origins.iter().zip(lengths) {
            let entry = u64::from(origin) | u64::from(length) << (8 * self.width);
            // A whole word is stored, and the next entry overwrites what is too much.
            out[end..end + 8].copy_from_slice(&entry.to_le_bytes());
            end += entry_bytes;
        }
        end
    }

    /// Writes entries whose lengths may take several bytes. Returns their bytes.
    fn write_long_entries(
        self,
        origins: &[u32],
        lengths: impl Iterator<Item = u32>,
        out: &mut [u8],
    ) -> usize {
        let mut end = 0;
        for (origin, mut length) in origins.iter().zip(lengths) {
            out[end..end + 4].copy_from_slice(&origin.to_le_bytes());
            end += usize::from(self.width);
            while length >= MORE_BYTES {
                out[end] = (length | MORE_BYTES) as u8;
                end += 1;
                length >>= 7;
            }
            out[end] = length as u8;
            end += 1;
        }
        end
    }

    /// Takes one entry from the front of `entries`, and returns where its record lay in the input.
    pub fn decode(self, entries: &mut &[u8]) -> Option<Range<usize>> {
        let origin = entries.split_off(..usize::from(self.width))?;
        let start = origin.iter().rev().fold(0, |sum, &byte| sum << 8 | usize::from(byte));
        let mut length = self.length as usize;
        if length == 0 {
            for shift in (0..u32::BITS).step_by(7) {
                let byte = u32::from(*entries.split_off_first()?);
                length |= ((byte & (MORE_BYTES - 1)) as usize) << shift;
                if byte < MORE_BYTES {
                    break;
                }
            }
        }
        Some(start..start.checked_add(length)?)
    }
}

fn longest_record(records: RecordSlice) -> u32 {
    with_avx2_if_present(
        #[inline(always)]
        || records.bounds.windows(2).map(|pair| pair[1] - pair[0]).fold(0, u32::max),
    )
}

impl StoredPermutation {
    /// Fills `out` with the input's bytes from `offset` in the run's stretch on. `run_blocks` are
    /// the contents of all blocks of the run, in order.
    pub fn restore<B: Deref<Target = [u8]>>(
        &self,
        mut run_blocks: impl Iterator<Item = Result<B>>,
        offset: usize,
        out: &mut [u8],
        pool: &Arc<BufferPool>,
        traffic: &Arc<StripeTraffic>,
    ) -> Result<()> {
        let damaged = || SortfsError::Damaged("a run does not match its permutation".into());
        let mut block = run_blocks.next().ok_or_else(damaged)??;
        let mut block_position = 0;
        let mut filled = 0;
        let entry_blocks = 0..self.blob.blocks.len();
        for entries in self.blob.read_blocks(entry_blocks, BLOCK_BYTES, pool, traffic) {
            let entries = entries?;
            let mut entries = &entries[..];
            while !entries.is_empty() {
                let origin = self.layout.decode(&mut entries).ok_or_else(damaged)?;
                if block_position == block.len() {
                    block = run_blocks.next().ok_or_else(damaged)??;
                    block_position = 0;
                }
                let record = block[block_position..].get(..origin.len()).ok_or_else(damaged)?;
                block_position += record.len();

                // The part of the record that lies in the window, if any.
                let start = origin.start.max(offset);
                let end = origin.end.min(offset + out.len());
                if start < end {
                    let wanted = &record[start - origin.start..end - origin.start];
                    out[start - offset..end - offset].copy_from_slice(wanted);
                    filled += wanted.len();
                }
            }
        }
        if filled == out.len() { Ok(()) } else { Err(damaged()) }
    }
}
