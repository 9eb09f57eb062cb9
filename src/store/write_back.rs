//! Makes a plain append again of what the kernel's write-back cache has made of one.
//!
//! Nothing here bears on what the file holds. Without it an append would look like a seek or an
//! overwrite, and could not be sorted while it arrives.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::MutexGuard;

use super::Input;
use super::flow::Flow;
use super::writer::Writer;
use crate::error::Result;
use crate::ingest::SMALLEST_STORED;

/// The kernel writes its cache back in order, but several threads carry the requests. One that is
/// early by no more than this waits so long for its turn.
const OVERTAKING: (u64, Duration) = (16 << 20, Duration::from_millis(100));

impl Input {
    /// Waits for the writes that one at `offset` has overtaken.
    pub(super) fn await_turn(&self, guard: &mut MutexGuard<Option<Box<Writer>>>, offset: u64) {
        while let Some(writer) = guard.as_deref_mut() {
            let position = writer.flow.as_mut().map_or_else(|| self.facts().size, Flow::position);
            writer.impatience = writer.impatience.saturating_sub(1);
            if offset <= position || offset - position > OVERTAKING.0 || writer.impatience > 0 {
                return;
            }
            let before = writer.last_write;
            if self.advanced.wait_for(guard, OVERTAKING.1).timed_out()
                && let Some(writer) =
                    guard.as_deref_mut().filter(|writer| writer.last_write == before)
            {
                writer.impatience = 1024;
            }
        }
    }

    /// How many leading bytes of a write repeat the last, partial page of the file.
    pub(super) fn repeated(
        self: &Arc<Self>,
        writer: &mut Writer,
        offset: u64,
        data: &[u8],
    ) -> Result<usize> {
        let mut page = [0; 4096];
        let overlap = self.facts().size.saturating_sub(offset) as usize;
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
                self.end_flow(writer, SMALLEST_STORED)?;
                self.read_stored(offset, &mut page[..overlap])?;
                &page[..overlap]
            }
        };
        Ok(if *old == data[..overlap] { overlap } else { 0 })
    }
}
