//! A buffered reader that can look any distance ahead, so that a pipe can be examined like a file.

use std::io::{self, BufRead, Read};

/// The least that is read into the buffer at a time.
const FILL_BYTES: usize = 64 << 10;

/// Reads a stream, and shows its next bytes without consuming them.
pub struct LookaheadReader<'a> {
    /// `None` once the stream has ended. A terminal would wait for more if it were asked again.
    stream: Option<Box<dyn Read + 'a>>,
    buffer: Vec<u8>,
    /// Where the bytes that are not yet consumed begin in `buffer`.
    start: usize,
}

impl<'a> LookaheadReader<'a> {
    pub fn new(stream: impl Read + 'a) -> Self {
        Self { stream: Some(Box::new(stream)), buffer: Vec::new(), start: 0 }
    }

    /// The next `count` bytes, or fewer if the stream ends first.
    pub fn peek(&mut self, count: usize) -> io::Result<&[u8]> {
        let held = self.buffer.len() - self.start;
        if held < count
            && let Some(stream) = &mut self.stream
        {
            self.buffer.drain(..self.start);
            self.start = 0;
            let wanted = (count - held).max(FILL_BYTES);
            self.buffer.reserve(wanted);
            if stream.take(wanted as u64).read_to_end(&mut self.buffer)? < wanted {
                self.stream = None;
            }
        }
        let ahead = &self.buffer[self.start..];
        Ok(&ahead[..count.min(ahead.len())])
    }

    /// Consumes the next `count` bytes, which must have been peeked at, and returns a copy.
    pub fn take_peeked(&mut self, count: usize) -> Vec<u8> {
        let bytes = self.buffer[self.start..][..count].to_vec();
        self.consume(count);
        bytes
    }
}

impl Read for LookaheadReader<'_> {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        if self.start < self.buffer.len() || into.is_empty() {
            let count = (&self.buffer[self.start..]).read(into)?;
            self.consume(count);
            return Ok(count);
        }
        // With nothing buffered, the bytes go straight to the caller.
        let Some(stream) = &mut self.stream else { return Ok(0) };
        let count = stream.read(into)?;
        if count == 0 {
            self.stream = None;
        }
        Ok(count)
    }
}

impl BufRead for LookaheadReader<'_> {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        self.peek(1)?;
        Ok(&self.buffer[self.start..])
    }

    fn consume(&mut self, count: usize) {
        self.start += count;
    }
}
