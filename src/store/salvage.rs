//! Reads what is left of a damaged file, block by block.
//!
//! A read through the mount fails for a whole segment if one of its blocks does. Here every block
//! that passes its checksum is used. A block of a run holds whole records from all over its
//! segment, so its loss leaves many short gaps, and the permutation says exactly where they are.

use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use super::backend::StoreBackend;
use super::catalog::SpanRow;
use super::node::{FileRow, NodeId};
use super::salvage_writer::{SalvageDirectory, SalvageWriter, SalvagedFile};
use super::segment::StoredSegment;
use crate::error::Result;
use crate::memory::BufferPool;
use crate::sort::permutation::StoredPermutation;
use crate::stripe::{BufferSlice, StripeTraffic};

/// Copies the readable records of the file `id`, whose path is `path`, into `destination`.
pub fn salvage_file(
    backend: &StoreBackend,
    id: NodeId,
    row: FileRow,
    path: &Path,
    destination: &mut SalvageDirectory,
) -> Result<SalvagedFile> {
    let pool = &backend.engine.budget.pool;
    // If the digest fails, a range without a span may be a lost row and not a hole.
    let holes_are_real = backend.load_spans(id, row).is_ok();
    // Rows that cannot be read at all lose this file, and must not stop the salvage of others.
    let spans = backend.catalog.spans(id).unwrap_or_default();
    let mut writer = destination.begin_file(id, path, is_text(backend, &spans))?;
    let fill_up_to = |writer: &mut SalvageWriter, end: u64| {
        let length = end.saturating_sub(writer.offset());
        if holes_are_real {
            return writer.hole(length);
        }
        writer.lost(length);
        Ok(())
    };
    for span in spans {
        fill_up_to(&mut writer, span.range.start)?;
        let length = span.range.end.saturating_sub(span.range.start);
        let wanted = span.skip..span.skip.saturating_add(length as usize);
        let segment = backend.load_segment(span.segment).ok();
        let follows_last_span = span.range.start == writer.offset();
        match segment.filter(|segment| follows_last_span && wanted.end <= segment.length) {
            Some(segment) => SegmentSalvage::new(&segment, pool).copy(wanted, &mut writer)?,
            None => writer.lost(span.range.end.saturating_sub(writer.offset())),
        }
    }
    fill_up_to(&mut writer, row.size)?;
    writer.finish()
}

/// Whether the file of `spans` is made of lines, judged by the first block that can be read.
fn is_text(backend: &StoreBackend, spans: &[SpanRow]) -> bool {
    let mut segments = spans.iter().filter_map(|span| backend.load_segment(span.segment).ok());
    let sample = segments.find_map(|segment| {
        let salvage = SegmentSalvage::new(&segment, &backend.engine.budget.pool);
        (0..segment.blob.blocks.len()).find_map(|index| salvage.read_block(index))
    });
    sample.is_some_and(|bytes| bytes.contains(&b'\n') && !bytes.contains(&0))
}

/// Reads one segment, and goes on past the blocks that fail.
struct SegmentSalvage<'a> {
    segment: &'a StoredSegment,
    pool: &'a Arc<BufferPool>,
    traffic: Arc<StripeTraffic>,
}

/// A part of a sorted segment, back in input order.
struct PartlyRestored {
    bytes: Vec<u8>,
    /// For each byte, 1 if it was read and 0 if it is lost.
    was_read: Vec<u8>,
}

impl<'a> SegmentSalvage<'a> {
    fn new(segment: &'a StoredSegment, pool: &'a Arc<BufferPool>) -> Self {
        Self { segment, pool, traffic: Arc::default() }
    }

    fn read_block(&self, index: usize) -> Option<BufferSlice> {
        self.segment.blob.read(index, self.pool, &self.traffic).ok()
    }

    /// Gives `writer` the bytes `wanted` of the segment, each as read or as lost.
    fn copy(&self, wanted: Range<usize>, writer: &mut SalvageWriter) -> Result<()> {
        let Some(permutation) = self.segment.permutation() else {
            return self.copy_in_order(wanted, writer);
        };
        if let Ok(restored) = self.restore(permutation, wanted.clone()) {
            return self.copy_restored(&restored, wanted, writer);
        }
        // Without the permutation, the records of a trimmed segment cannot be told from those that
        // were overwritten or cut off.
        if wanted.len() < self.segment.length {
            writer.lost(wanted.len() as u64);
            return Ok(());
        }
        let blocks = (0..self.segment.blob.blocks.len()).filter_map(|index| self.read_block(index));
        writer.reordered(wanted.len() as u64, blocks)
    }

    fn copy_in_order(&self, wanted: Range<usize>, writer: &mut SalvageWriter) -> Result<()> {
        let holds_whole_records = self.segment.order.is_some();
        for (index, place) in self.segment.blob.block_ranges().enumerate() {
            let part = place.start.max(wanted.start)..place.end.min(wanted.end);
            if part.is_empty() {
                continue;
            }
            if holds_whole_records && part.start == place.start {
                writer.mark_record_boundary()?;
            }
            match self.read_block(index) {
                Some(block) => writer.readable(&block[part.start - place.start..][..part.len()])?,
                None => writer.lost(part.len() as u64),
            }
            if holds_whole_records && part.end == place.end {
                writer.mark_record_boundary()?;
            }
        }
        Ok(())
    }

    /// Restores `wanted` with zeros for the lost blocks. Fails if the permutation is damaged.
    fn restore(
        &self,
        permutation: &StoredPermutation,
        wanted: Range<usize>,
    ) -> Result<PartlyRestored> {
        let places = || self.segment.blob.block_ranges();
        let mut block_was_read = Vec::new();
        let blocks = places().enumerate().map(|(index, place)| {
            let block = self.read_block(index);
            block_was_read.push(block.is_some());
            Ok(block.map_or_else(|| vec![0; place.len()], |block| block.to_vec()))
        });
        let mut bytes = vec![0; wanted.len()];
        permutation.restore(blocks, wanted.start, &mut bytes, self.pool, &self.traffic)?;

        // Permuting blocks of flags in the same way shows where the lost records belong.
        let flags = places().zip(block_was_read);
        let flags = flags.map(|(place, was_read)| Ok(vec![u8::from(was_read); place.len()]));
        let mut was_read = vec![0; wanted.len()];
        permutation.restore(flags, wanted.start, &mut was_read, self.pool, &self.traffic)?;
        Ok(PartlyRestored { bytes, was_read })
    }

    fn copy_restored(
        &self,
        restored: &PartlyRestored,
        wanted: Range<usize>,
        writer: &mut SalvageWriter,
    ) -> Result<()> {
        if wanted.start == 0 {
            writer.mark_record_boundary()?;
        }
        let mut start = 0;
        for flags in restored.was_read.chunk_by(u8::eq) {
            let end = start + flags.len();
            match flags[0] {
                0 => writer.lost(flags.len() as u64),
                _ => writer.readable(&restored.bytes[start..end])?,
            }
            // The flags change only between records, but a truncation can fall inside one.
            if end < wanted.len() || wanted.end == self.segment.length {
                writer.mark_record_boundary()?;
            }
            start = end;
        }
        Ok(())
    }
}
