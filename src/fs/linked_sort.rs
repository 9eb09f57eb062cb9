//! Sorts a linked file, which others may write to at any time.
//!
//! A sort takes the bytes that the file had when it was opened, and checksums them on the way. The
//! checksum serves twice, as [`link_check`](super::link_check) describes:
//!
//! - If the file has grown by the end of the sort, it shows whether the sorted bytes still stand.
//! - At the next sort, in this mount or a later one, it shows whether this one's runs can be reused.

use std::sync::Arc;

use super::cache_access::CacheAccess;
use super::link::{LinkTarget, OpenTarget, TargetChange};
use super::link_check::{PrefixChecksum, SortedPrefix};
use super::snapshot::FileSnapshot;
use crate::error::{Result, SortfsError};
use crate::ingest::{
    self, EarlierSort, InputSorter, InputStream, MIN_STORED_RUN_BYTES, SortedInput, head,
};
use crate::layout::HEAD_BYTES;
use crate::manifest::SortSpec;
use crate::sort::{RunSource, SortJob};

/// A linked file in sorted runs.
pub struct LinkedSort {
    /// The runs.
    pub runs: SortedInput,
    /// The bytes that they were made from.
    prefix: SortedPrefix,
    /// Whether those were sorted as a whole file, and no unfinished record was left out.
    is_whole: bool,
}

impl LinkedSort {
    fn as_earlier_sort(&self) -> EarlierSort {
        if self.is_whole {
            EarlierSort::whole(&self.runs)
        } else {
            EarlierSort::partial(&self.runs)
        }
    }
}

/// The sort of one link for one view.
pub struct LinkSorter<'a> {
    /// The view's sort.
    pub job: &'a SortJob,
    /// The view's settings.
    pub spec: &'a SortSpec,
    /// The view's caches.
    pub caches: &'a CacheAccess,
    /// The name of the machine's current boot.
    pub boot: Option<&'a str>,
    /// The link.
    pub input: &'a FileSnapshot,
}

impl LinkSorter<'_> {
    /// Sorts `target` with what can be reused of the `latest` sort in this mount, or else of the
    /// cached one. Cancelled if the bytes change meanwhile.
    pub fn sort(&self, target: &LinkTarget, latest: Option<&LinkedSort>) -> Result<LinkedSort> {
        let Self { job, spec, input, .. } = *self;
        let file = target.open()?;
        let size = file.target().size;
        let checksum = PrefixChecksum::new(&file, spec.recheck, self.boot)?;
        let source: Arc<dyn RunSource> = Arc::new(file.target().clone());
        let earlier = self.find_earlier_sort(latest, &source, &checksum, size)?;
        let earlier = earlier.as_ref();
        let open = OpenLinkSorter { link: self, file: &file, source, checksum: &checksum };

        let is_compressed =
            ingest::is_read_as_stream(job, spec, &input.name, file.reader(0..size))?;
        let sorted = if is_compressed {
            open.sort_compressed(size, earlier)
        } else {
            open.sort_plain(size, earlier)
        };
        let sorted = match file.change()? {
            TargetChange::Unchanged => sorted?,
            // The beginning of a compressed stream cannot be told from a damaged one.
            TargetChange::Grown if !is_compressed => {
                let sorted = sorted?;
                log::debug!("{}: grew while it was sorted", input.name);
                checksum
                    .survived_growth(&sorted.prefix)?
                    .then_some(sorted)
                    .ok_or(SortfsError::Cancelled)?
            }
            _ => return Err(SortfsError::Cancelled),
        };
        self.offer(size, &sorted.as_earlier_sort(), &sorted.prefix);
        Ok(sorted)
    }

    /// The last sort, if the file of `size` bytes still begins with the bytes that it sorted.
    fn find_earlier_sort(
        &self,
        latest: Option<&LinkedSort>,
        source: &Arc<dyn RunSource>,
        checksum: &PrefixChecksum,
        size: u64,
    ) -> Result<Option<EarlierSort>> {
        let found = match latest {
            Some(latest) => Some((latest.as_earlier_sort(), latest.prefix.clone())),
            None => self.caches.find_input(self.input.entry.id, Some(source)),
        };
        let Some((earlier, prefix)) = found else { return Ok(None) };
        if !checksum.resume_after(&prefix)? {
            log::debug!("{}: was rewritten, and is sorted from its start", self.input.name);
            return Ok(None);
        }
        log::debug!("{}: its first {} bytes were sorted before", self.input.name, prefix.length);
        Ok(Some(if prefix.length == size { earlier } else { earlier.without_outcome() }))
    }

    fn offer(&self, size: u64, sort: &EarlierSort, prefix: &SortedPrefix) {
        // The prefix names the bytes, so no change of the file makes the offer untrue.
        self.caches.offer_input(self.input.entry.id, size, sort, prefix, || true);
    }
}

/// The sort of a link's target once that is open.
struct OpenLinkSorter<'a> {
    link: &'a LinkSorter<'a>,
    file: &'a OpenTarget,
    source: Arc<dyn RunSource>,
    checksum: &'a PrefixChecksum<'a>,
}

impl OpenLinkSorter<'_> {
    /// Offers the runs that a sort has `sorted` so far, so that a crash does not lose them.
    fn checkpoint(&self, sorted: &SortedInput, earlier: Option<&EarlierSort>) {
        let sort = EarlierSort::under_way(sorted, earlier);
        self.link.offer(self.file.target().size, &sort, &self.checksum.prefix());
    }

    fn finish(&self, runs: SortedInput, size: u64, is_whole: bool) -> Result<LinkedSort> {
        self.checksum.advance_to(size)?;
        Ok(LinkedSort { runs, prefix: self.checksum.prefix(), is_whole })
    }

    /// Sorts the first `size` bytes as a compressed stream.
    fn sort_compressed(&self, size: u64, earlier: Option<&EarlierSort>) -> Result<LinkedSort> {
        let LinkSorter { job, spec, input, .. } = *self.link;
        let reader = Box::new(self.checksum.reader(0..size));
        let stream = InputStream { name: &input.name, reader, size: Some(size), source: None };
        let checkpoint = |sorted: &SortedInput| self.checkpoint(sorted, earlier);
        self.finish(ingest::resume_input(job, spec, stream, earlier, &checkpoint)?, size, true)
    }

    /// Sorts the first `size` bytes, less a last record that is still being written.
    fn sort_plain(&self, size: u64, earlier: Option<&EarlierSort>) -> Result<LinkedSort> {
        let Self { file, checksum, .. } = *self;
        let LinkSorter { job, spec, input, .. } = *self.link;
        let name = &*input.name;
        let layout = head::layout_of(job, spec, name, &mut file.reader(0..size))?;
        if let Some(runs) = earlier.and_then(|earlier| earlier.restore(&layout)) {
            return self.finish(runs, size, true);
        }
        let mut reusable = earlier.map_or(Vec::new(), |earlier| earlier.runs_for(&layout).to_vec());
        // A short last run is sorted again with the new bytes. Otherwise each look at a growing
        // file would add a run.
        reusable.pop_if(|run| run.range.end - run.range.start < MIN_STORED_RUN_BYTES);
        log::debug!("{name}: reusing {} runs of its last sort", reusable.len());

        // The sorter skips the header, which the checksum must cover too.
        checksum.advance_to(layout.records_offset as u64)?;
        let checkpoint = |sorted: &SortedInput| self.checkpoint(sorted, earlier);
        let mut sorter = InputSorter::new(job, name, layout, Some(self.source.clone()));
        sorter.report_to(&checkpoint);
        let reusable = sorter.without_short_runs(reusable, ingest::RUNS_MERGED_FOR_A_READER);
        let open = |range| checksum.reader(range).keeping_up_with(job.engine.threads);
        sorter.read_reusing(reusable, size, open)?;

        // A last record with no end is a record, unless the file proves otherwise by growing.
        let unfinished = sorter.unfinished_bytes()? as u64;
        if unfinished == 0 || !file.wait_for_growth()? {
            self.finish(sorter.finish()?, size, true)
        } else if size <= HEAD_BYTES as u64 {
            // Half a record must not decide the layout either, so a short file is sorted again.
            drop(sorter);
            checksum.reset();
            self.sort_plain(size - unfinished, None)
        } else {
            log::debug!("{name}: leaving out {unfinished} bytes of a record that is being written");
            self.finish(sorter.finish_whole_records()?, size, false)
        }
    }
}
