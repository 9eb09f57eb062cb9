//! Merges a group of sorted segments into one run on the stripes.
//!
//! The merged order is cut into pieces in advance. The sorting threads merge and write a few pieces
//! at a time, and this thread joins their blobs and indexes in order. A part of a segment is freed
//! with the last piece that needs it, so the group gives its memory back as it goes.

use std::collections::VecDeque;
use std::sync::Arc;

use crossbeam_channel::Receiver;
use parking_lot::Mutex;

use super::gather::SortedBatch;
use super::group_piece::{GroupPart, GroupPiece, LeaseShare, cut_into_pieces};
use super::outcome::{BuiltSegment, SegmentContents, SegmentFailure, SegmentReporter};
use crate::error::{Result, SortfsError, contain};
use crate::memory::MemoryLease;
use crate::sort::engine::SortEngine;
use crate::sort::index::RunIndex;
use crate::sort::permutation::{PermutationLayout, StoredPermutation};
use crate::sort::plan;
use crate::sort::run::{SortedRun, blocks_of};
use crate::stripe::{Blob, BlobSource, StripeSet, scramble};

/// Larger pieces are written no faster.
const LARGEST_PIECE: usize = 4 << 20;

/// Where runs are written, and in blocks of what size.
#[derive(Clone)]
pub struct RunTarget {
    pub engine: Arc<SortEngine>,
    pub stripes: Arc<StripeSet>,
    pub block_size: usize,
}

impl RunTarget {
    /// The size of the first block of the run at `offset` of its input. Runs of like data would all
    /// need their next block at the same moment of the merge; a random size spreads those out.
    pub fn first_block_size(&self, offset: u64) -> usize {
        (scramble(offset) % self.block_size as u64) as usize
    }
}

/// A sorted segment that waits for its group.
pub struct HeldSegment {
    /// The segment's place and counts. It has no contents.
    pub built: BuiltSegment,
    /// Its records, in order. No part is empty.
    pub parts: Vec<SortedBatch>,
    pub lease: MemoryLease,
    pub reporter: SegmentReporter,
}

impl HeldSegment {
    /// The memory of its parts.
    pub fn memory(&self) -> usize {
        self.parts.iter().map(SortedBatch::memory).sum()
    }

    /// Where it ends in the input.
    pub fn end(&self) -> u64 {
        self.built.offset + self.built.length as u64
    }
}

/// A piece that is on the stripes.
struct WrittenPiece {
    index: RunIndex,
    blob: Blob,
    /// Its part of the permutation, which is not written yet.
    permutation: Option<BlobSource>,
}

/// A piece that is being merged or written.
struct PieceInFlight {
    memory: usize,
    written: Receiver<Result<WrittenPiece>>,
}

/// The merge of adjacent segments.
pub struct GroupMerge {
    target: RunTarget,
    /// The report for the whole group.
    built: BuiltSegment,
    reporter: SegmentReporter,
    parts: Vec<Arc<GroupPart>>,
    permutation_layout: Option<PermutationLayout>,
    /// What the leases have beyond the parts.
    output_memory: usize,
    /// The leases shrink as parts are freed, but their share of the output lasts to the end.
    leases: Vec<Arc<Mutex<MemoryLease>>>,
}

impl GroupMerge {
    /// The merge of `segments`, of which there is at least one. The run is reported in the place of
    /// the first segment, and the others report nothing.
    pub fn new(target: RunTarget, needs_permutation: bool, segments: Vec<HeldSegment>) -> Self {
        let offset = segments[0].built.offset;
        let built = BuiltSegment {
            offset,
            length: segments.iter().map(|segment| segment.built.length).sum(),
            records: segments.iter().map(|segment| segment.built.records).sum(),
            lines: segments.iter().map(|segment| segment.built.lines).sum(),
            contents: SegmentContents::Dropped,
        };
        let layout = PermutationLayout::for_run(built.length, common_width(&segments));
        let mut merge = Self {
            target,
            built,
            reporter: segments[0].reporter.clone(),
            parts: Vec::new(),
            permutation_layout: needs_permutation.then_some(layout),
            output_memory: 0,
            leases: Vec::new(),
        };
        for segment in segments {
            merge.output_memory += segment.lease.bytes().saturating_sub(segment.memory());
            let segment_start = (segment.built.offset - offset) as u32;
            let lease = Arc::new(Mutex::new(segment.lease));
            for sorted in segment.parts {
                let share = LeaseShare { lease: lease.clone(), bytes: sorted.memory() };
                merge.parts.push(Arc::new(GroupPart::new(sorted, segment_start, share)));
            }
            merge.leases.push(lease);
            if segment.built.offset != offset {
                segment.reporter.finish();
            }
        }
        merge
    }

    /// Merges and writes the run, and reports it.
    pub fn run(mut self) {
        let BuiltSegment { offset, length, .. } = self.built;
        let segments = self.leases.len();
        log::debug!("merging {segments} segments into one run of the {length} bytes at {offset}");
        let contents = contain(|| self.write_run());
        let built = contents.map(|contents| BuiltSegment { contents, ..self.built });
        self.reporter.report(built.map_err(SegmentFailure::Failed));
        self.reporter.finish();
    }

    fn write_run(&mut self) -> Result<SegmentContents> {
        // Each thread merges a piece while each stripe writes one and has the next in its queue.
        let in_flight = self.target.engine.threads + 2 * self.target.stripes.stripes.len();
        let piece_memory = (self.output_memory / in_flight).min(LARGEST_PIECE);
        let piece_memory = piece_memory.max(self.target.block_size);
        let pieces = cut_into_pieces(std::mem::take(&mut self.parts), piece_memory);

        let mut run = RunAssembler::new(self.target.clone(), self.output_memory / 4);
        let mut in_flight = VecDeque::<PieceInFlight>::new();
        let mut first_block_size = self.target.first_block_size(self.built.offset);
        for piece in pieces {
            let memory = piece.memory();
            while in_flight.iter().map(|it| it.memory).sum::<usize>() + memory > self.output_memory
                && let Some(oldest) = in_flight.pop_front()
            {
                run.append(oldest)?;
            }
            let written = self.start_piece(piece, first_block_size);
            in_flight.push_back(PieceInFlight { memory, written });
            first_block_size = self.target.block_size;
        }
        in_flight.into_iter().try_for_each(|piece| run.append(piece))?;
        run.finish(self.permutation_layout)
    }

    /// Has a sorting thread merge and index `piece`, and queue its write.
    fn start_piece(
        &self,
        piece: GroupPiece,
        first_block_size: usize,
    ) -> Receiver<Result<WrittenPiece>> {
        let (sender, receiver) = crossbeam_channel::unbounded();
        let RunTarget { engine, stripes, block_size } = self.target.clone();
        let pool = engine.budget.pool.clone();
        let layout = self.permutation_layout;
        engine.run_on_sorting_thread(move || {
            let on_written = sender.clone();
            let queued = contain(|| {
                let SortedBatch { batch, origins } = piece.merge(layout.is_some(), &pool);
                let index = RunIndex::build(&batch, first_block_size, block_size);
                let permutation = layout.zip(origins).map(|(layout, origins)| {
                    layout.encode(batch.records(), origins.words(), &pool)
                });
                stripes.write(vec![blocks_of(&batch, &index)], &pool, move |blobs| {
                    let blob = blobs.map(|mut blobs| blobs.swap_remove(0));
                    let _ =
                        on_written.send(blob.map(|blob| WrittenPiece { index, blob, permutation }));
                });
                Ok(())
            });
            if let Err(error) = queued {
                let _ = sender.send(Err(error));
            }
        });
        receiver
    }
}

/// The length of every record of `segments`, if all are known to be equally long.
fn common_width(segments: &[HeldSegment]) -> Option<usize> {
    let parts = segments.iter().flat_map(|segment| &segment.parts);
    let mut widths = parts.map(|part| part.batch.records.width);
    let first = widths.next()??;
    widths.all(|width| width == Some(first)).then_some(first)
}

/// Joins written pieces into one run.
struct RunAssembler {
    target: RunTarget,
    indexes: Vec<RunIndex>,
    blobs: Vec<Blob>,
    /// The pieces' permutations are too short for a write each, so they collect here.
    unwritten_permutations: Vec<BlobSource>,
    unwritten_limit: usize,
    permutation_blobs: Vec<Blob>,
}

impl RunAssembler {
    fn new(target: RunTarget, unwritten_limit: usize) -> Self {
        Self {
            target,
            indexes: Vec::new(),
            blobs: Vec::new(),
            unwritten_permutations: Vec::new(),
            unwritten_limit,
            permutation_blobs: Vec::new(),
        }
    }

    /// Waits for the next piece, and adds it.
    fn append(&mut self, piece: PieceInFlight) -> Result<()> {
        let abandoned = |_| SortfsError::Internal("the merge of a group was abandoned".into());
        let WrittenPiece { index, blob, permutation } =
            piece.written.recv().map_err(abandoned)??;
        self.indexes.push(index);
        self.blobs.push(blob);
        self.unwritten_permutations.extend(permutation);
        let unwritten: usize = self.unwritten_permutations.iter().map(|it| it.buffer.len()).sum();
        if unwritten > self.unwritten_limit { self.write_permutations() } else { Ok(()) }
    }

    /// Writes the permutations that have collected, as one blob with the same blocks.
    fn write_permutations(&mut self) -> Result<()> {
        if self.unwritten_permutations.is_empty() {
            return Ok(());
        }
        let pool = &self.target.engine.budget.pool;
        let blocks = || self.unwritten_permutations.iter().flat_map(BlobSource::blocks);
        let mut buffer = pool.buffer(blocks().map(<[u8]>::len).sum());
        let mut bounds = vec![0];
        let mut end = 0;
        for block in blocks() {
            buffer[end..][..block.len()].copy_from_slice(block);
            end += block.len();
            bounds.push(end);
        }
        self.unwritten_permutations.clear();
        let source = BlobSource { buffer: buffer.into(), bounds };
        self.permutation_blobs.push(self.target.stripes.write_and_wait(source, pool)?);
        Ok(())
    }

    fn finish(mut self, layout: Option<PermutationLayout>) -> Result<SegmentContents> {
        self.write_permutations()?;
        let index = RunIndex::concatenate(&self.indexes);
        let index_memory = plan::index_memory(index.blocks(), index.fence_bytes());
        let charge = self.target.engine.budget.pool.charge_heap(index_memory);
        let run =
            SortedRun::stored_and_charged(index, Blob::concatenate(self.blobs).into(), charge);
        let blob = Blob::concatenate(self.permutation_blobs).into();
        Ok(SegmentContents::Sorted(run, layout.map(|layout| StoredPermutation { layout, blob })))
    }
}
