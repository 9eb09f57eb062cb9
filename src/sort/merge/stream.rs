//! Merges ahead of a reader, on several threads, and hands the pieces over in order.
//!
//! The first pieces are small and merged by the reader itself. Threads start, and the window
//! opens, only as the reader keeps coming back, so one that wants a page pays for little more.
//!
//! A thread takes the cursor's lock to cut a piece and the queue's lock to hand it over, and never
//! holds both.

use std::collections::BTreeMap;
use std::ops::Deref;
use std::sync::Arc;
use std::thread::JoinHandle;

use parking_lot::{Condvar, Mutex, MutexGuard};

use super::cursor::{MergeCursor, PieceInput, PieceLimits};
use super::interleave::{DuplicatePolicy, interleave};
use super::prefetcher::{ArrivedUnits, BatchSlice};
use super::units::UnitTable;
use crate::error::{Result, contain};
use crate::memory::PooledBuffer;
use crate::sort::plan::MergeWindow;
use crate::sys::machine;
use crate::sys::workers::try_spawn;

/// The first piece has this size, and each later one twice that of the last, up to the window's.
const FIRST_PIECE_BYTES: usize = 128 << 10;

/// The reader merges so many pieces itself before any is merged ahead of it.
const PIECES_BEFORE_THREADS: usize = 2;

/// A piece holds at most one record for every so many of its bytes, which bounds its entries.
const BYTES_PER_RECORD: usize = 16;

/// Consecutive records of the output.
pub struct MergedPiece {
    buffer: PooledBuffer,
    /// The length of the records.
    pub bytes: usize,
    /// Their number.
    pub records: usize,
    /// Where the piece begins in the merged order, counting the duplicates dropped before it.
    pub offset: u64,
}

impl Deref for MergedPiece {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.buffer[..self.bytes]
    }
}

/// The pieces of a merge from some offset on. Its caller holds the lease for the window.
pub struct PieceStream {
    shared: Arc<StreamShared>,
    threads: Vec<JoinHandle<()>>,
    start: u64,
}

/// What the reader and the merging threads share.
struct StreamShared {
    table: Arc<UnitTable>,
    arrivals: Arc<ArrivedUnits>,
    window: MergeWindow,
    max_threads: usize,
    unique: bool,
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
    merged: BTreeMap<usize, Result<Option<MergedPiece>>>,
    /// How many pieces were begun.
    begun: usize,
    /// How many the reader has taken.
    taken: usize,
    /// Whether no more are to be begun.
    closed: bool,
}

impl PieceStream {
    /// A stream that begins at most `tolerance` bytes, or else one record, before `offset`.
    pub(super) fn open(
        table: Arc<UnitTable>,
        unique: bool,
        max_threads: usize,
        window: MergeWindow,
        offset: u64,
        tolerance: u64,
    ) -> Result<Self> {
        let arrivals = Arc::<ArrivedUnits>::default();
        let mut cursor =
            MergeCursor::new(table.clone(), arrivals.clone(), window.prefetch_bytes, unique);
        let start = contain(|| cursor.seek(offset, tolerance))?;
        let shared = StreamShared {
            table,
            arrivals,
            window,
            max_threads,
            unique,
            cutter: Mutex::new(PieceCutter { cursor, next_number: 0 }),
            queue: Mutex::default(),
            piece_merged: Condvar::new(),
            piece_taken: Condvar::new(),
        };
        Ok(Self { shared: shared.into(), threads: Vec::new(), start })
    }

    /// Where the stream's first piece begins in the merged order.
    pub fn start(&self) -> u64 {
        self.start
    }

    /// The next piece, which in a merge that drops duplicates may be empty. After the end or an
    /// error it must not be called again.
    pub fn next(&mut self) -> Result<Option<MergedPiece>> {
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
    ) -> Result<Option<MergedPiece>> {
        self.arrivals.decode_all(&self.table);
        // Buffers come first: to get them may evict a run, which a cut would keep in memory.
        let mut buffer = self.table.pool.buffer(size);
        let mut entries = self.table.pool.buffer(size / 8);

        let mut cutter = self.cutter.lock();
        *number = Some(cutter.take_number());
        let limits = PieceLimits { bytes: size, records: size / BYTES_PER_RECORD };
        let Some(input) = cutter.cursor.next_piece(limits)? else { return Ok(None) };
        drop(cutter);

        let PieceInput { offset, slices, bytes, previous_key } = input;
        buffer.reserve(bytes, 0);
        let records: Vec<_> = slices.iter().map(BatchSlice::records).collect();
        let duplicates = if self.unique {
            DuplicatePolicy::Drop { previous_key: previous_key.as_deref() }
        } else {
            DuplicatePolicy::Keep
        };
        let merged = interleave(&records, duplicates, &mut entries, &mut buffer);
        Ok(Some(MergedPiece { buffer, bytes: merged.bytes, records: merged.records, offset }))
    }
}
