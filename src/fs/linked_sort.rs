//! Sorts a linked file, which others may write to at any time.
//!
//! A sort takes the bytes that the file had when it was opened, and checksums them on the way. The
//! checksum serves twice, each time for the price of reading the bytes again:
//!
//! - If the file has grown by the end of the sort, it shows whether the sorted bytes still stand.
//! - At the next sort, it shows whether this one's runs can be reused.

use std::cell::RefCell;
use std::io::{self, Read};
use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;

use crc_fast::{CrcAlgorithm, Digest};

use super::link::{FileRangeReader, LinkTarget, OpenTarget, TargetChange};
use crate::error::{Result, SortfsError, WithPath};
use crate::ingest::{
    self, InputSorter, InputStream, MIN_STORED_RUN_BYTES, ReusableRun, SortedInput, head,
};
use crate::layout::{FileLayout, HEAD_BYTES};
use crate::manifest::SortSpec;
use crate::sort::SortJob;

/// How much is read at a time where bytes are only checksummed.
const CHECKSUM_READ_BYTES: usize = 256 << 10;

/// The bytes of a linked file that a sort has read.
#[derive(Clone)]
pub struct SortedPrefix {
    /// The file's path. Runs that are only indexes read from there.
    path: PathBuf,
    length: u64,
    checksum: u64,
}

/// A linked file in sorted runs.
#[derive(Clone)]
pub struct LinkedSort {
    /// The runs.
    pub runs: SortedInput,
    /// The bytes that they were made from.
    pub prefix: SortedPrefix,
}

/// Sorts the input `name`, which links to `target`, with what can be reused of an `earlier` sort.
/// Cancelled if the bytes change meanwhile.
pub fn sort_linked(
    job: &SortJob,
    spec: &SortSpec,
    name: &str,
    target: &LinkTarget,
    earlier: Option<&LinkedSort>,
) -> Result<LinkedSort> {
    let file = target.open()?;
    let size = file.target().size;
    let earlier = earlier.filter(|earlier| earlier.prefix.path == target.path);
    let sorter = LinkedFileSorter { job, spec, name, file: &file, earlier };
    let is_compressed = ingest::is_read_as_stream(job, spec, name, file.reader(0..size))?;
    let sorted = if is_compressed { sorter.sort_compressed(size) } else { sorter.sort_plain(size) };
    match file.change()? {
        TargetChange::Unchanged => sorted,
        // The beginning of a compressed stream cannot be told from a damaged one.
        TargetChange::Grown if !is_compressed => {
            let sorted = sorted?;
            log::debug!("{name}: grew while it was sorted; checking the sorted bytes");
            let is_intact = PrefixChecksum::new(&file).matches(&sorted.prefix)?;
            if is_intact { Ok(sorted) } else { Err(SortfsError::Cancelled) }
        }
        _ => Err(SortfsError::Cancelled),
    }
}

/// One sort of one open file.
struct LinkedFileSorter<'a> {
    job: &'a SortJob,
    spec: &'a SortSpec,
    name: &'a str,
    file: &'a OpenTarget,
    earlier: Option<&'a LinkedSort>,
}

impl LinkedFileSorter<'_> {
    /// Sorts the first `size` bytes as a compressed stream, of which only the whole can be reused.
    fn sort_compressed(&self, size: u64) -> Result<LinkedSort> {
        let checksum = PrefixChecksum::new(self.file);
        if let Some(earlier) = self.earlier.filter(|earlier| earlier.prefix.length == size)
            && checksum.matches(&earlier.prefix)?
        {
            log::debug!("{}: has the same bytes as when it was last sorted", self.name);
            return Ok(earlier.clone());
        }
        let reader = Box::new(checksum.reader(0..size));
        let stream = InputStream { name: self.name, reader, size: Some(size), source: None };
        let runs = ingest::sort_input(self.job, self.spec, stream)?;
        Ok(LinkedSort { runs, prefix: checksum.prefix(size)? })
    }

    /// Sorts the first `size` bytes, less a last record that is still being written.
    fn sort_plain(&self, size: u64) -> Result<LinkedSort> {
        let Self { job, spec, name, file, .. } = *self;
        let layout = head::layout_of(job, spec, name, &mut file.reader(0..size))?;
        let checksum = PrefixChecksum::new(file);
        let reusable_runs = self.reusable_runs(&layout, size, &checksum)?;
        // The sorter skips the header, which the checksum must cover too.
        checksum.advance_to(layout.records_offset as u64)?;
        let mut sorter = InputSorter::new(job, name, layout, Some(Arc::new(file.target().clone())));
        sorter.read_reusing(reusable_runs, size, |range| checksum.reader(range))?;

        // A last record with no end is a record, unless the file proves otherwise by growing.
        let unfinished = sorter.unfinished_bytes()? as u64;
        let runs = if unfinished == 0 || !file.wait_for_growth()? {
            sorter.finish()?
        } else if size <= HEAD_BYTES as u64 {
            // Half a record must not decide the layout either, so a short file is sorted again.
            drop(sorter);
            return self.sort_plain(size - unfinished);
        } else {
            log::debug!("{name}: leaving out {unfinished} bytes of a record that is being written");
            sorter.finish_whole_records()?
        };
        Ok(LinkedSort { runs, prefix: checksum.prefix(size)? })
    }

    /// The runs of the earlier sort, if the file still begins with the bytes that it sorted.
    fn reusable_runs(
        &self,
        layout: &FileLayout,
        size: u64,
        checksum: &PrefixChecksum,
    ) -> Result<Vec<ReusableRun>> {
        let Some(earlier) = self.earlier else { return Ok(Vec::new()) };
        let has_same_order = earlier.runs.layout.codec.identity() == layout.codec.identity();
        if !has_same_order || earlier.prefix.length > size || !checksum.matches(&earlier.prefix)? {
            log::debug!("{}: was rewritten, and is sorted from its start", self.name);
            return Ok(Vec::new());
        }
        let mut runs = earlier.runs.reusable_runs.clone();
        // A short last run is sorted again with the new bytes. Otherwise each look at a growing
        // file would add a run.
        runs.pop_if(|run| run.range.end - run.range.start < MIN_STORED_RUN_BYTES);
        log::debug!("{}: reusing {} runs of its last sort", self.name, runs.len());
        Ok(runs)
    }
}

/// The checksum of a file from its start, as far as the file has been read.
struct PrefixChecksum<'a> {
    file: &'a OpenTarget,
    digest: RefCell<Digest>,
}

impl<'a> PrefixChecksum<'a> {
    fn new(file: &'a OpenTarget) -> Self {
        Self { file, digest: RefCell::new(Digest::new(CrcAlgorithm::Crc64Nvme)) }
    }

    /// The number of bytes that the checksum covers.
    fn length(&self) -> u64 {
        self.digest.borrow().get_amount()
    }

    /// A reader of `range` that carries the checksum on over whatever is new to it.
    fn reader(&self, range: Range<u64>) -> ChecksummingReader<'_> {
        ChecksummingReader { reader: self.file.reader(range), checksum: self }
    }

    /// Reads whatever the checksum does not yet cover of the first `length` bytes.
    fn advance_to(&self, length: u64) -> Result<()> {
        let rest = self.reader(self.length()..length);
        let mut rest = io::BufReader::with_capacity(CHECKSUM_READ_BYTES, rest);
        io::copy(&mut rest, &mut io::sink()).at(&self.file.target().path)?;
        Ok(())
    }

    /// Describes the first `length` bytes. No later ones may have been read.
    fn prefix(&self, length: u64) -> Result<SortedPrefix> {
        self.advance_to(length)?;
        let checksum = self.digest.borrow().finalize();
        Ok(SortedPrefix { path: self.file.target().path.clone(), length, checksum })
    }

    /// Whether the file begins with the bytes that `expected` describes.
    fn matches(&self, expected: &SortedPrefix) -> Result<bool> {
        Ok(self.prefix(expected.length)?.checksum == expected.checksum)
    }
}

struct ChecksummingReader<'a> {
    reader: FileRangeReader<'a>,
    checksum: &'a PrefixChecksum<'a>,
}

impl Read for ChecksummingReader<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let start = self.reader.position();
        let count = self.reader.read(buffer)?;
        if let Some(covered) = self.checksum.length().checked_sub(start)
            && let Some(new) = buffer[..count].get(covered as usize..)
        {
            self.checksum.digest.borrow_mut().update(new);
        }
        Ok(count)
    }
}
