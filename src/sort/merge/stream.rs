//! Merges ahead of a reader, on several threads, and hands the pieces over in order.
//!
//! The first pieces are small and merged by the reader itself. Threads start, and the window
//! opens, only as the reader keeps coming back, so one that wants a page pays for little more.
//!
//! A thread takes the cursor's lock to cut a piece and the queue's lock to hand it over, and never
//! holds both.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::thread::JoinHandle;

use parking_lot::{Condvar, Mutex, MutexGuard};

use super::aggregate::aggregate;
use super::cursor::{MergeCursor, PieceInput, PieceLimits};
use super::group_writer::{GroupJoiner, GroupOutput, GroupWriter, PieceGroups};
use super::interleave::interleave;
use super::piece::MergedPiece;
use super::prefetcher::{ArrivedUnits, BatchSlice};
use super::units::UnitTable;
use crate::error::{Result, contain};
use crate::sort::batch::RecordSlice;
use crate::sort::plan::MergeWindow;
use crate::sys::machine;
use crate::sys::workers::try_spawn;

/// The first piece has this size, and each later one twice that of the last, up to the window's.
const FIRST_PIECE_BYTES: usize = 128 << 10;

/// The reader merges so many pieces itself before any is merged ahead of it.
const PIECES_BEFORE_THREADS: usize = 2;

/// A piece holds at most one record for every so many of its bytes, which bounds its entries.
const BYTES_PER_RECORD: usize = 16;

/// What a thread makes of the records between two cuts.
enum MergeOutcome {
    Records(MergedPiece),
    Groups(Box<PieceGroups>),
}

/// The pieces of a merge from some offset on. Its caller holds the lease for the window.
pub struct PieceStream {
    shared: Arc<StreamShared>,
    threads: Vec<JoinHandle<()>>,
    start: u64,
    /// `None` unless key groups are combined.
    joiner: Option<GroupJoiner>,
    has_ended: bool,
}

/// What the reader and the merging threads share.
struct StreamShared {
    table: Arc<UnitTable>,
    arrivals: Arc<ArrivedUnits>,
    window: MergeWindow,
    max_threads: usize,
    groups: Option<GroupOutput>,
    cutter: Mutex<PieceCutter>,
    queue: Mutex<PieceQueue>,
    piece_merged: Condvar,
    piece_taken: Condvar,
}

/// Numbers the pieces in the order in which they are cut.
struct PieceCutter {
    cursor: MergeCursor,
    next_number: usize,
}

impl PieceCutter {
    fn take_number(&mut self) -> usize {
        self.next_number += 1;
        self.next_number - 1
    }
}

#[derive(Default)]
struct PieceQueue {
    /// The merged pieces that the reader has not taken, by number. `Ok(None)` is the end.
    merged: BTreeMap<usize, Result<Option<MergeOutcome>>>,
    /// How many pieces were begun.
    begun: usize,
    /// How many the reader has taken.
    taken: usize,
    /// Whether no more are to be begun.
    closed: bool,
}

impl PieceStream {
    /// A stream that begins at most `tolerance` bytes, or else one record, before `offset`. A
    /// stream of key `groups` must begin where a group does.
    pub(super) fn open(
        table: Arc<UnitTable>,
        groups: Option<GroupOutput>,
        max_threads: usize,
        window: MergeWindow,
        offset: u64,
        tolerance: u64,
    ) -> Result<Self> {
        let arrivals = Arc::<ArrivedUnits>::default();
        let mut cursor = MergeCursor::new(table.clone(), arrivals.clone(), window.prefetch_bytes);
        let start = contain(|| cursor.seek(offset, tolerance))?;
        let joiner = groups.map(|output| GroupJoiner::new(output, table.pool.clone()));
        let shared = StreamShared {
            table,
            arrivals,
            window,
            max_threads,
            groups,
            cutter: Mutex::new(PieceCutter { cursor, next_number: 0 }),
            queue: Mutex::default(),
            piece_merged: Condvar::new(),
            piece_taken: Condvar::new(),
        };
        Ok(Self { shared: shared.into(), threads: Vec::new(), start, joiner, has_ended: false })
    }

    /// Where the stream's first piece begins in the merged order.
    pub fn start(&self) -> u64 {
        self.start
    }

    /// The next piece, which in a stream of key groups may be empty. After an error it must not be
    /// called again.
    pub fn next(&mut self) -> Result<Option<MergedPiece>> {
        loop {
            let ready = self.joiner.as_mut().and_then(GroupJoiner::next_ready);
            if ready.is_some() || self.has_ended {
                return Ok(ready);
            }
            match self.next_outcome()? {
                Some(MergeOutcome::Records(piece)) => return Ok(Some(piece)),
                Some(MergeOutcome::Groups(groups)) => {
                    self.joiner.as_mut().expect("a stream of groups has a joiner").add(*groups);
                }
                None => {
                    self.has_ended = true;
                    self.joiner.iter_mut().for_each(GroupJoiner::finish);
                }
            }
        }
    }

    fn next_outcome(&mut self) -> Result<Option<MergeOutcome>> {
        let shared = &self.shared;
        let mut queue = shared.queue.lock();
        let number = queue.taken;
        let piece = loop {
            match queue.merged.remove(&number) {
                Some(piece) => break piece,
                None if queue.begun == number => shared.merge_one(&mut queue),
                None => shared.piece_merged.wait(&mut queue),
            }
        };
        queue.taken += 1;
        shared.piece_taken.notify_all();
        let threads_wanted = shared.pieces_ahead(&queue).min(shared.max_threads);
        while self.threads.len() < threads_wanted && !queue.closed {
            let shared = shared.clone();
            // Without more threads the merge is slower, but the reader can do it all.
            let Ok(thread) = try_spawn("sortfs-merge", move || shared.merge_ahead()) else { break };
            self.threads.push(thread);
        }
        piece
    }
}

impl Drop for PieceStream {
    fn drop(&mut self) {
        self.shared.queue.lock().closed = true;
        self.shared.piece_taken.notify_all();
        // The threads' memory belongs to the caller's lease, so they must end before it does.
        self.threads.drain(..).for_each(|thread| drop(thread.join()));
    }
}

impl StreamShared {
    /// How many pieces may be ahead of the reader now.
    fn pieces_ahead(&self, queue: &PieceQueue) -> usize {
        queue.taken.saturating_sub(PIECES_BEFORE_THREADS).min(self.window.pieces_ahead)
    }

    /// The life of a merging thread.
    fn merge_ahead(&self) {
        machine::prefer_long_time_slices();
        let mut queue = self.queue.lock();
        while !queue.closed {
            if queue.begun < queue.taken + self.pieces_ahead(&queue) {
                self.merge_one(&mut queue);
            } else {
                self.piece_taken.wait(&mut queue);
            }
        }
    }

    /// Merges the next piece with the queue unlocked, and adds the piece or its error to the queue.
    fn merge_one(&self, queue: &mut MutexGuard<PieceQueue>) {
        let size = (FIRST_PIECE_BYTES << queue.begun.min(10)).min(self.window.piece_bytes);
        queue.begun += 1;
        let (number, piece) = MutexGuard::unlocked(queue, || {
            let mut number = None;
            let piece = contain(|| self.cut_and_merge(size, &mut number));
            // A failure before the cut needs a number too, or the reader would wait for ever.
            (number.unwrap_or_else(|| self.cutter.lock().take_number()), piece)
        });
        queue.closed |= !matches!(piece, Ok(Some(_)));
        queue.merged.insert(number, piece);
        self.piece_merged.notify_all();
    }

    /// Cuts and merges a piece of up to `size` bytes, and sets its `number`.
    fn cut_and_merge(
        &self,
        size: usize,
        number: &mut Option<usize>,
    ) -> Result<Option<MergeOutcome>> {
        self.arrivals.decode_all(&self.table);
        // Buffers come first: to get them may evict a run, which a cut would keep in memory.
        let pool = &self.table.pool;
        let mut entries = pool.buffer(size / 8);
        if let Some(output) = self.groups {
            let limits = limits_of_groups(size, output.usual_growth());
            let writer = GroupWriter::new(output, size, limits.records, pool);
            let Some(input) = self.cut(limits, number)? else { return Ok(None) };
            let groups = aggregate(&input.slices, input.offset, writer, &mut entries);
            return Ok(Some(MergeOutcome::Groups(groups.into())));
        }
        let mut buffer = pool.buffer(size);
        let limits = PieceLimits { bytes: size, records: size / BYTES_PER_RECORD };
        let Some(PieceInput { offset, slices, bytes }) = self.cut(limits, number)? else {
            return Ok(None);
        };
        buffer.reserve(bytes, 0);
        let slices: Vec<_> = slices.iter().map(BatchSlice::records).collect();
        interleave(&slices, &mut entries, &mut buffer);
        let records = slices.iter().map(RecordSlice::count).sum();
        Ok(Some(MergeOutcome::Records(MergedPiece { buffer, bytes, records, offset, ends: None })))
    }

    /// Cuts the next piece, and sets its `number`.
    fn cut(&self, limits: PieceLimits, number: &mut Option<usize>) -> Result<Option<PieceInput>> {
        let mut cutter = self.cutter.lock();
        *number = Some(cutter.take_number());
        cutter.cursor.next_piece(limits)
    }
}

/// The limits under which a piece of key groups takes `size` bytes at most, if each record may grow
/// by `growth`. The growth gets up to half of that size.
fn limits_of_groups(size: usize, growth: usize) -> PieceLimits {
    let records = size / BYTES_PER_RECORD.max(2 * growth);
    PieceLimits { bytes: size - records * growth, records }
}
