//! Keeps a stream on the stripes, to be read once later. A pipe cannot be read twice, and what has
//! been read ahead of one may be far more than fits in memory.

use std::collections::VecDeque;
use std::io::{self, Read};
use std::sync::Arc;

use crate::error::Result;
use crate::sort::SortJob;
use crate::stripe::{Blob, BlobSource, BufferSlice};

/// A queue of bytes on disk. Reading frees the space as it goes.
pub struct Spool<'a> {
    job: &'a SortJob,
    /// Each has one block.
    blobs: VecDeque<Arc<Blob>>,
    /// What is unread of the blob that was loaded last.
    loaded: Option<BufferSlice>,
}

impl<'a> Spool<'a> {
    pub fn new(job: &'a SortJob) -> Self {
        Self { job, blobs: VecDeque::new(), loaded: None }
    }

    /// Appends `bytes` in one write, so they should be some hundreds of kilobytes.
    pub fn append(&mut self, bytes: &[u8]) -> Result<()> {
        if bytes.is_empty() {
            return Ok(());
        }
        let pool = &self.job.engine.budget.pool;
        let mut buffer = pool.buffer(bytes.len());
        buffer[..bytes.len()].copy_from_slice(bytes);
        let source = BlobSource::in_blocks(buffer.into(), 0..bytes.len(), bytes.len());
        self.blobs.push_back(Arc::new(self.job.stripes.write_and_wait(source, pool)?));
        Ok(())
    }
}

impl Read for Spool<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.loaded.as_ref().is_none_or(|unread| unread.is_empty()) {
            let SortJob { engine, stripes, .. } = self.job;
            let load = |blob: Arc<Blob>| blob.read(0, &engine.budget.pool, &stripes.traffic);
            self.loaded = self.blobs.pop_front().map(load).transpose()?;
        }
        let Some(unread) = &mut self.loaded else { return Ok(0) };
        let count = (&unread[..]).read(buffer)?;
        unread.range.start += count;
        Ok(count)
    }
}
