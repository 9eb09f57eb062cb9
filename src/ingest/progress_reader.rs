//! Counts the bytes of an input as they are read, for progress bars and status files.

use std::io::{self, Read};
use std::sync::atomic::Ordering::Relaxed;

use crate::sort::SortProgress;

/// A reader that adds the length of what it reads to a sort's progress.
pub struct ProgressReader<'a, R> {
    pub reader: R,
    pub progress: &'a SortProgress,
}

impl<R: Read> Read for ProgressReader<'_, R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.reader.read(buffer)?;
        self.progress.bytes.fetch_add(count as u64, Relaxed);
        Ok(count)
    }
}
