//! Turns the kernel's write-back requests into sequential appends.
//!
//! Only an append can be sorted while it arrives. Write-back disturbs one in two ways: requests
//! overtake each other, and a partly filled last page is sent again. Nothing here bears on what the
//! file holds.

use std::time::Duration;

use super::contents::FileContents;
use super::write_buffer::WriteBuffer;
use crate::error::Result;
use crate::ingest::MIN_STORED_RUN_BYTES;
use crate::sys::storage::PAGE;

/// The kernel writes its cache back in order, but several threads carry the requests. A request
/// that is further ahead than this is taken for a seek.
const MAX_OVERTAKING_BYTES: u64 = 16 << 20;

/// How long a request waits for those that it has overtaken.
pub const OVERTAKING_TIMEOUT: Duration = Duration::from_millis(100);

/// After a wait in vain the program is probably seeking, so this many writes do not wait.
const WRITES_AFTER_VAIN_WAIT: u32 = 1024;

/// Decides whether a request should wait for earlier ones.
#[derive(Default)]
pub struct OvertakingDetector {
    writes_before_next_wait: u32,
}

impl OvertakingDetector {
    /// Whether a write at `offset` seems to have overtaken the one that is due at `expected`.
    pub fn should_wait(&mut self, offset: u64, expected: u64) -> bool {
        self.writes_before_next_wait = self.writes_before_next_wait.saturating_sub(1);
        let is_slightly_ahead = offset > expected && offset - expected <= MAX_OVERTAKING_BYTES;
        is_slightly_ahead && self.writes_before_next_wait == 0
    }

    /// Notes that no other write came while one waited.
    pub fn record_vain_wait(&mut self) {
        self.writes_before_next_wait = WRITES_AFTER_VAIN_WAIT;
    }
}

/// How many leading bytes of a write at `offset` only repeat the last, partial page of `file`.
pub fn repeated_bytes(
    file: &FileContents,
    buffer: &mut WriteBuffer,
    offset: u64,
    data: &[u8],
) -> Result<usize> {
    let size = file.state.size();
    let overlap = size.saturating_sub(offset) as usize;
    if overlap == 0 || overlap >= PAGE.min(data.len()) {
        return Ok(0);
    }
    let is_repeat = match buffer.pending_tail(offset, size) {
        Some(pending) => *pending == data[..overlap],
        None => {
            buffer.commit(file, MIN_STORED_RUN_BYTES)?;
            let mut page = [0; PAGE];
            file.read(offset, &mut page[..overlap])?;
            page[..overlap] == data[..overlap]
        }
    };
    Ok(if is_repeat { overlap } else { 0 })
}
