//! Writes a long stretch of a file while holding only a little of it in the page cache.
//!
//! Left alone, the kernel takes a fresh page for every one written, and leaves the disk idle until
//! the sync. Here the disk follows close behind, and the same few pages go round.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;

use super::checked;

/// The file goes to the disk in steps of this length.
const STEP: u64 = 4 << 20;

/// How many steps may be on their way to the disk.
const IN_FLIGHT: u64 = 3;

/// Appends to a stretch of a file. Only [`Self::finish`] makes it durable.
pub struct WriteBehind {
    file: File,
    start: u64,
    end: u64,
}

impl WriteBehind {
    /// Begins at the offset `start`.
    pub fn new(file: File, start: u64) -> Self {
        Self { file, start, end: start }
    }

    /// Writes the next `bytes`.
    pub fn append(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.file.write_all_at(bytes, self.end)?;
        let before = self.end;
        self.end += bytes.len() as u64;
        for step in before / STEP..self.end / STEP {
            self.write_out(step, libc::SYNC_FILE_RANGE_WRITE)?;
            // The step in which this stretch begins is shared with another writer, and is left alone.
            if let Some(old) = step.checked_sub(IN_FLIGHT).filter(|old| old * STEP >= self.start) {
                self.write_out(old, libc::SYNC_FILE_RANGE_WAIT_BEFORE)?;
                let file = self.file.as_raw_fd();
                let advice = libc::POSIX_FADV_DONTNEED;
                // SAFETY: the descriptor is open, and the call takes no pointer.
                unsafe { libc::posix_fadvise(file, (old * STEP) as _, STEP as _, advice) };
            }
        }
        Ok(())
    }

    /// The kernel reports a lost write only once, so a failure here cannot be left to the sync.
    fn write_out(&self, step: u64, flags: libc::c_uint) -> io::Result<()> {
        let file = self.file.as_raw_fd();
        let offset = step * STEP;
        // SAFETY: the descriptor is open, and the call takes no pointer.
        match checked(unsafe { libc::sync_file_range(file, offset as _, STEP as _, flags) }) {
            Err(error) if error.kind() == io::ErrorKind::Unsupported => Ok(()),
            outcome => outcome,
        }
    }

    /// Syncs the file, and returns the count of bytes appended.
    pub fn finish(self) -> io::Result<u64> {
        self.file.sync_all().map(|()| self.end - self.start)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn two_stretches_that_meet_within_a_step_are_both_whole() {
        let file = tempfile::tempfile().unwrap();
        let expected = Vec::from_iter((0..3_000_000u128).flat_map(u128::to_le_bytes));
        let (front, back) = expected.split_at(23_456_789);
        for (start, bytes, piece) in [(front.len(), back, 700_001), (0, front, 9_000_001)] {
            let mut writer = WriteBehind::new(file.try_clone().unwrap(), start as u64);
            bytes.chunks(piece).for_each(|piece| writer.append(piece).unwrap());
            assert_eq!(writer.finish().unwrap(), bytes.len() as u64);
        }
        let mut found = Vec::new();
        io::Read::read_to_end(&mut &file, &mut found).unwrap();
        assert!(found == expected);
    }
}
