//! Reads one stretch of a file on several threads.
//!
//! One thread copies a few gigabytes a second out of the page cache, and a few cores sort as much.
//! So the reading of an input is shared too, or it would set the pace.

use std::borrow::Borrow;
use std::fs::File;
use std::io::{self, Read};
use std::ops::Range;
use std::os::unix::fs::FileExt;

/// A thread takes a tenth as long to start as to copy so many bytes.
const MIN_SHARE_BYTES: usize = 1 << 20;

/// One thread copies about as fast as so many sort.
const SORTING_THREADS_PER_READER: usize = 2;

/// A reading thread makes one system call. A small stack spares the room under `ulimit -v`.
const STACK_BYTES: usize = 64 << 10;

/// Reads a range of a file, without moving the file's own position.
pub struct FileRangeReader<F> {
    file: F,
    range: Range<u64>,
    threads: usize,
}

impl<F> FileRangeReader<F> {
    /// A reader of `range`, or of as much of it as `file` holds.
    pub fn new(file: F, range: Range<u64>) -> Self {
        Self { file, range, threads: 1 }
    }

    /// Shares long reads among enough threads to keep up with so many `sorting_threads`.
    pub fn keeping_up_with(self, sorting_threads: usize) -> Self {
        Self { threads: sorting_threads.div_ceil(SORTING_THREADS_PER_READER), ..self }
    }

    /// The offset of the next byte.
    pub fn position(&self) -> u64 {
        self.range.start
    }
}

impl<F: Borrow<File>> Read for FileRangeReader<F> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let remaining = self.range.end.saturating_sub(self.range.start);
        let length = remaining.min(buffer.len() as u64) as usize;
        let buffer = &mut buffer[..length];
        let file = self.file.borrow();
        let count = match self.threads.min(length / MIN_SHARE_BYTES) {
            ..=1 => file.read_at(buffer, self.range.start)?,
            shares => read_in_shares(file, buffer, self.range.start, shares)?,
        };
        self.range.start += count as u64;
        Ok(count)
    }
}

/// Reads `buffer` at `offset` in so many `shares` at once. Returns the length of what came without a
/// gap. A later share that fails only shortens that, and the next read meets the failure itself.
fn read_in_shares(file: &File, buffer: &mut [u8], offset: u64, shares: usize) -> io::Result<usize> {
    let share_bytes = buffer.len().div_ceil(shares);
    let (own_share, other_shares) = buffer.split_at_mut(share_bytes);
    std::thread::scope(|scope| {
        let mut helpers = Vec::new();
        for (share, number) in other_shares.chunks_mut(share_bytes).zip(1..) {
            let start = offset + number * share_bytes as u64;
            let thread = std::thread::Builder::new().name("sortfs-read".into());
            let read = move || file.read_at(share, start).unwrap_or(0);
            // Without more threads the read is only shorter.
            let Ok(helper) = thread.stack_size(STACK_BYTES).spawn_scoped(scope, read) else {
                break;
            };
            helpers.push(helper);
        }
        let mut total = file.read_at(own_share, offset)?;
        for (helper, number) in helpers.into_iter().zip(1..) {
            let count = helper.join().unwrap_or(0);
            let earlier_shares_are_whole = total == number * share_bytes;
            if earlier_shares_are_whole {
                total += count;
            }
        }
        Ok(total)
    })
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::*;

    #[test]
    fn shares_join_into_the_files_bytes_wherever_the_file_or_the_range_ends() {
        let contents = Vec::from_iter((0..2_500_000u32).flat_map(u32::to_le_bytes));
        let mut file = tempfile::tempfile().unwrap();
        file.write_all(&contents).unwrap();
        let mut buffer = vec![0; 7_000_001];
        for (start, end) in [(0, u64::MAX), (3, 9_000_000), (7_654_321, u64::MAX)] {
            for threads in [1, 4, 5, 64] {
                let mut reader = FileRangeReader::new(&file, start..end).keeping_up_with(threads);
                let expected = &contents[start as usize..end.min(contents.len() as u64) as usize];
                for part in expected.chunks(buffer.len()) {
                    assert_eq!(reader.read(&mut buffer).unwrap(), part.len());
                    assert!(buffer[..part.len()] == *part, "from {start} on {threads} threads");
                }
                assert_eq!(reader.read(&mut buffer).unwrap(), 0);
            }
        }
    }

    #[test]
    fn a_failure_is_not_taken_for_the_end_of_the_file() {
        let directory = File::open("/").unwrap();
        let mut reader = FileRangeReader::new(directory, 0..u64::MAX).keeping_up_with(8);
        let error = reader.read(&mut vec![0; 4 * MIN_SHARE_BYTES]).unwrap_err();
        assert_eq!(error.raw_os_error(), Some(libc::EISDIR));
    }
}
