//! Merges ahead of a reader, on several threads, and hands the pieces over in order.
//!
//! The first pieces are small and merged by the reader itself. Threads start, and the window
//! opens, only as it keeps coming back, so a reader that wants one page pays for little more.

use std::collections::BTreeMap;
use std::ops::Deref;
use std::sync::Arc;
use std::thread::JoinHandle;

use parking_lot::{Condvar, Mutex, MutexGuard};

use super::MultiwayMerge;
use super::cursor::MergeCursor;
use super::interleave::{DuplicatePolicy, interleave};
use super::prefetcher::{ArrivedBlocks, BatchSlice};
use crate::error::{Result, contain};
use crate::memory::PooledBuffer;
use crate::sort::plan::MergeWindow;
use crate::sys::machine;
use crate::sys::workers::spawn;

const FIRST_PIECE: usize = 128 << 10;

/// A piece holds a record for every so many of its bytes at most, which bounds its entries.
const BYTES_PER_RECORD: usize = 16;

/// Consecutive records of the output.
pub struct MergedPiece {
    buffer: PooledBuffer,
    /// Its length.
    pub bytes: usize,
    /// The number of its records.
    pub records: usize,
    /// Where it begins in the merged order, counting the duplicates that were dropped before it.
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
}

struct StreamShared {
    merge: Arc<MultiwayMerge>,
    window: MergeWindow,
    arrivals: Arc<ArrivedBlocks>,
    /// The cursor, and the number of the next piece that it cuts.
    cursor: Mutex<(MergeCursor, usize)>,
    queue: Mutex<PieceQueue>,
    merged: Condvar,
    taken: Condvar,
}

#[derive(Default)]
struct PieceQueue {
    pieces: BTreeMap<usize, Result<Option<MergedPiece>>>,
    /// How many pieces were begun, and how many the reader has taken.
    begun: usize,
    taken: usize,
    /// No more are to be begun.
    closed: bool,
}

impl PieceStream {
    /// A stream that begins at most `tolerance` bytes, or else one record, before `offset`.
    /// Returns where it begins, too.
    pub fn open(
        merge: &Arc<MultiwayMerge>,
        window: MergeWindow,
        offset: u64,
        tolerance: u64,
    ) -> Result<(Self, u64)> {
        let arrivals = Arc::<ArrivedBlocks>::default();
        let mut cursor = MergeCursor::new(merge.clone(), arrivals.clone(), window.prefetch_bytes);
        let start = contain(|| cursor.seek(offset, tolerance))?;
        let shared = StreamShared {
            merge: merge.clone(),
            window,
            arrivals,
            cursor: Mutex::new((cursor, 0)),
            queue: Mutex::default(),
            merged: Condvar::new(),
            taken: Condvar::new(),
        };
        Ok((Self { shared: shared.into(), threads: Vec::new() }, start))
    }

    /// The next piece, which in a merge that drops duplicates may be empty. After the end or an
    /// error it must not be called again.
    pub fn next(&mut self) -> Result<Option<MergedPiece>> {
        let shared = &self.shared;
        let mut queue = shared.queue.lock();
        let number = queue.taken;
        let piece = loop {
            match queue.pieces.remove(&number) {
                Some(piece) => break piece,
                None if queue.begun == number => shared.merge_one(&mut queue),
                None => shared.merged.wait(&mut queue),
            }
        };
        queue.taken += 1;
        shared.taken.notify_all();
        let wanted = shared.ahead(&queue).min(shared.merge.engine.threads);
        while self.threads.len() < wanted && !queue.closed {
            let shared = shared.clone();
            self.threads.push(spawn("sortfs-merge", move || shared.merge_ahead()));
        }
        piece
    }
}

impl Drop for PieceStream {
    fn drop(&mut self) {
        self.shared.queue.lock().closed = true;
        self.shared.taken.notify_all();
        self.threads.drain(..).for_each(|thread| drop(thread.join()));
    }
}

impl StreamShared {
    /// How many pieces may be ahead of the reader now.
    fn ahead(&self, queue: &PieceQueue) -> usize {
        queue.taken.saturating_sub(2).min(self.window.pieces_ahead)
    }

    fn merge_ahead(&self) {
        machine::prefer_long_time_slices();
        let mut queue = self.queue.lock();
        while !queue.closed {
            match queue.begun < queue.taken + self.ahead(&queue) {
                true => self.merge_one(&mut queue),
                false => self.taken.wait(&mut queue),
            }
        }
    }

    fn merge_one(&self, queue: &mut MutexGuard<PieceQueue>) {
        let size = (FIRST_PIECE << queue.begun.min(10)).min(self.window.piece_bytes);
        queue.begun += 1;
        let (number, piece) = MutexGuard::unlocked(queue, || {
            let mut number = None;
            let piece = contain(|| self.piece(size, &mut number));
            (number.unwrap_or_else(|| self.next_number().1), piece)
        });
        queue.closed |= !matches!(piece, Ok(Some(_)));
        queue.pieces.insert(number, piece);
        self.merged.notify_all();
    }

    fn next_number(&self) -> (MutexGuard<'_, (MergeCursor, usize)>, usize) {
        let mut cursor = self.cursor.lock();
        cursor.1 += 1;
        let number = cursor.1 - 1;
        (cursor, number)
    }

    /// Cuts and merges a piece of up to `size` bytes, and says which `number` it is.
    fn piece(&self, size: usize, number: &mut Option<usize>) -> Result<Option<MergedPiece>> {
        self.arrivals.decode(&self.merge);
        // Buffers come first: to get them may evict a run, which a cut would keep in memory.
        let (pool, most_records) = (&self.merge.engine.budget.pool, size / BYTES_PER_RECORD);
        let mut buffer = pool.buffer(size);
        let mut entries = pool.buffer(size / 8);
        let (mut cursor, own) = self.next_number();
        *number = Some(own);
        let Some(cut) = cursor.0.cut(size, most_records)? else { return Ok(None) };
        drop(cursor);
        buffer.reserve(cut.bytes, 0);
        let slices: Vec<_> = cut.slices.iter().map(BatchSlice::records).collect();
        let duplicates = match self.merge.unique {
            true => DuplicatePolicy::Drop(cut.previous.as_deref()),
            false => DuplicatePolicy::Keep,
        };
        let merged = interleave(slices, duplicates, &mut entries, &mut buffer);
        Ok(Some(MergedPiece {
            buffer,
            bytes: merged.bytes,
            records: merged.records,
            offset: cut.offset,
        }))
    }
}
