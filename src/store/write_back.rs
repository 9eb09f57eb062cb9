//! Makes a plain append again of what the kernel's write-back cache has made of one.
//!
//! Nothing here bears on what the file holds. Without it an append would look like a seek or an
//! overwrite, and could not be sorted while it arrives.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::MutexGuard;

use super::StoredFile;
use super::write_stream::WriteStream;
use super::writer::FileWriter;
use crate::error::Result;
use crate::ingest::MIN_STORED_RUN_BYTES;

/// The kernel writes its cache back in order, but several threads carry the requests. One that is
/// early by no more than this waits so long for its turn.
const OVERTAKING: (u64, Duration) = (16 << 20, Duration::from_millis(100));

impl StoredFile {
    /// Waits for the writes that one at `offset` has overtaken.
    pub(super) fn await_turn(&self, guard: &mut MutexGuard<Option<Box<FileWriter>>>, offset: u64) {
        while let Some(writer) = guard.as_deref_mut() {
            let position =
                writer.flow.as_mut().map_or_else(|| self.state().size, WriteStream::position);
            writer.writes_before_next_wait = writer.writes_before_next_wait.saturating_sub(1);
            if offset <= position
                || offset - position > OVERTAKING.0
                || writer.writes_before_next_wait > 0
            {
                return;
            }
            let before = writer.last_write;
            if self.advanced.wait_for(guard, OVERTAKING.1).timed_out()
                && let Some(writer) =
                    guard.as_deref_mut().filter(|writer| writer.last_write == before)
            {
                writer.writes_before_next_wait = 1024;
            }
        }
    }

    /// How many leading bytes of a write repeat the last, partial page of the file.
    pub(super) fn repeated(
        self: &Arc<Self>,
        writer: &mut FileWriter,
        offset: u64,
        data: &[u8],
    ) -> Result<usize> {
        let mut page = [0; 4096];
        let overlap = self.state().size.saturating_sub(offset) as usize;
        if overlap == 0 || overlap >= page.len().min(data.len()) {
            return Ok(0);
        }
        let old = match writer.flow.as_mut().map(|flow| flow.pending()) {
            Some((start, pending))
                if start <= offset && start + pending.len() as u64 == offset + overlap as u64 =>
            {
                &pending[(offset - start) as usize..]
            }
            _ => {
                self.end_flow(writer, MIN_STORED_RUN_BYTES)?;
                self.read_committed(offset, &mut page[..overlap])?;
                &page[..overlap]
            }
        };
        Ok(if *old == data[..overlap] { overlap } else { 0 })
    }
}
