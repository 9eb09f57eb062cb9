//! Sorts a file that leaves no room for a copy, and resumes after any interruption.
//!
//! The method is the external sample sort of Li, Linoff, Smith, Stanfill and Thearling (1993):
//!
//! 1. Scan the file, check every key and draw a sample (`scan.rs`).
//! 2. Partition its records into bucket files, from the file's end, and truncate it meanwhile.
//! 3. Sort each bucket in memory, append it to the file, and remove it (both in `steps.rs`).
//!
//! The file is itself the first bucket, so splitting an oversized bucket again is the same code.
//!
//! A merge sort is always partway through every run, so it could not stop and resume cheaply. Here
//! each step empties the memory, and a checkpoint is only a list of lengths and checksums. The
//! price is that every byte is written twice, with a sync for each step.

mod checkpoint;
mod limits;
mod scan;
mod steps;
#[cfg(test)]
mod tests;
mod work_files;

use std::collections::HashMap;
use std::path::Path;

use checkpoint::{Bucket, Checkpoint, FilePrefix, ResultOptions};
use limits::StepLimits;
use scan::BucketScan;
use steps::StepRunner;
use work_files::WorkFiles;

use crate::error::{Result, SortfsError};
use crate::ingest::head::LayoutWitness;
use crate::ingest::why_irreplaceable;
use crate::layout::FileLayout;
use crate::manifest::{OrderSetting, SortSpec};
use crate::sort::SortJob;
use crate::sys::storage::{Storage, capacity};

/// The space for the checkpoints, the note, and the last blocks of the buckets.
const SPARE_SPACE: u64 = 512 << 10;

/// One in-place sort.
pub struct InPlaceSort<'a> {
    /// Sorts the buckets.
    pub job: &'a SortJob,
    /// The format and the order.
    pub spec: &'a SortSpec,
    /// Makes all changes to files.
    pub storage: &'a dyn Storage,
    /// The file to sort.
    pub path: &'a Path,
    /// The shell command that resumes the sort, for the note.
    pub resume_command: &'a [u8],
    /// Takes warnings, and the news that a sort resumes.
    pub on_message: &'a dyn Fn(&str),
    /// Takes the length of each piece that is appended to the file.
    pub on_written: &'a dyn Fn(usize),
}

impl InPlaceSort<'_> {
    /// Sorts the file, or goes on with its unfinished sort.
    pub fn run(&self) -> Result<()> {
        self.run_with_limits(|free| StepLimits::new(self.job.engine.budget.bytes(), free))
    }

    /// `limits_for` sizes the steps from the free bytes of the disk.
    fn run_with_limits(&self, limits_for: impl Fn(u64) -> StepLimits) -> Result<()> {
        self.spec.require_plain_unique("--in-place")?;
        let files = &WorkFiles::claim(self.storage, self.path)?;
        let mut found = files.load_checkpoint()?;
        // This sort was stopped while it removed its files. Since then the user may have changed
        // the file or may want other options, in which case a new sort begins.
        if let Some(checkpoint) = found.take_if(|checkpoint| checkpoint.pending.is_empty()) {
            let done = self.layout_of(files, &checkpoint).is_ok()
                && verify_file(files, &checkpoint).is_ok();
            files.store_checkpoint(&checkpoint)?;
            files.clear(&checkpoint)?;
            if done {
                return Ok(());
            }
        }
        let (mut steps, scan) = match found {
            Some(checkpoint) => (self.resume(files, checkpoint, limits_for)?, None),
            None => match self.begin(files, limits_for)? {
                Some((steps, scan)) => (steps, Some(scan)),
                None => return Ok(()),
            },
        };
        let outcome =
            files.leave_note(self.resume_command).and_then(|()| steps.run(scan, self.on_written));
        outcome.inspect_err(|_| {
            let note = files.note_path();
            (self.on_message)(&format!(
                "the sort is unfinished; {} says how to go on",
                note.display()
            ));
        })?;
        files.clear(&steps.checkpoint)
    }

    /// Checks all of the file, and then stores the first checkpoint, unless it has no records.
    fn begin<'a>(
        &'a self,
        files: &'a WorkFiles,
        limits_for: impl Fn(u64) -> StepLimits,
    ) -> Result<Option<(StepRunner<'a>, BucketScan)>> {
        let job = self.job;
        let name = &*self.path.to_string_lossy();
        let refuse = |why: String| Err(SortfsError::Invalid(format!("{name}: {why}")));
        let buckets = files.bucket_numbers()?.into_iter().map(|number| files.bucket_path(number));
        if let Some(stray) =
            buckets.chain([files.note_path()]).find(|path| path.is_symlink() || path.exists())
        {
            return refuse(format!(
                "{} seems to be from an unfinished sort whose checkpoint is lost or damaged; move \
                 it away if the file is known to be complete",
                stray.display()
            ));
        }
        let file = files.file()?;
        let contents = FilePrefix { length: file.size()?, checksum: 0 };
        if let Some(what) =
            why_irreplaceable(job, self.spec, name, file.reader(0..contents.length))?
        {
            return refuse(format!(
                "the file is {what}, and sorting it in place would destroy it; sort it to another \
                 file, or unpack it first"
            ));
        }
        let (layout, witness) =
            LayoutWitness::of(job, self.spec, name, &mut file.reader(0..contents.length))?;
        for warning in &layout.warnings {
            (self.on_message)(&format!("warning: {warning}"));
        }
        // A file that is all header needs only the line end that it may lack.
        if contents.length <= layout.records_offset as u64 {
            let ending = layout.header_bytes.get(layout.records_offset..).unwrap_or_default();
            file.append(&mut { contents }, ending)?;
            return file.sync().map(|()| None);
        }
        let free = free_space(files);
        let limits = limits_for(free);
        log::debug!("{name}: {free} bytes are free, so the steps have {limits:?}");
        let mut original = Bucket { number: 0, depth: 0, contents };
        let scan = BucketScan::of(job, &limits, &layout, name, &original, &file)?;
        for warning in &scan.warnings {
            (self.on_message)(&format!("warning: {warning}"));
        }
        original.contents = scan.boundaries.contents();
        let needed = scan.boundaries.longest_chunk() + SPARE_SPACE;
        if free < needed {
            return refuse(format!(
                "sorting it in place needs {needed} bytes of free space, and {} has {free}; free \
                 some more",
                files.directory.display()
            ));
        }
        let checkpoint = Checkpoint {
            sequence: 0,
            options: self.result_options(&layout),
            seed: match &self.spec.order {
                OrderSetting::Options(options) => options.seed,
                OrderSetting::Keys(_) => 0,
            },
            witness,
            sorted: scan.boundaries.header(),
            records: 0,
            pending: vec![original],
            split: None,
            next_number: 1,
        };
        // Nothing may be taken apart that a later run could not read.
        self.layout_of(files, &checkpoint)?;
        // The checkpoint vouches for the file, which may have been written moments ago.
        file.sync()?;
        files.store_checkpoint(&checkpoint)?;
        let outlines = HashMap::new();
        Ok(Some((StepRunner { job, files, limits, layout, checkpoint, outlines }, scan)))
    }

    /// Checks that all files are as `checkpoint` says, and then undoes the step that was not committed.
    fn resume<'a>(
        &'a self,
        files: &'a WorkFiles,
        checkpoint: Checkpoint,
        limits_for: impl Fn(u64) -> StepLimits,
    ) -> Result<StepRunner<'a>> {
        let layout = self.layout_of(files, &checkpoint)?;
        (self.on_message)("resuming its unfinished sort");
        let length = verify_file(files, &checkpoint)?;
        for bucket in checkpoint.buckets() {
            let file = files.bucket(bucket)?;
            if file.size()? < bucket.contents.length {
                return Err(file.changed_error());
            }
        }
        // The checkpoint that was read may be in the page cache alone, so it is made durable before
        // anything relies on it. Writing the same bytes again cannot tear it.
        files.store_checkpoint(&checkpoint)?;
        files.file()?.truncate(length)?;
        for number in files.bucket_numbers()? {
            let Some(bucket) = checkpoint.buckets().find(|bucket| bucket.number == number) else {
                files.remove(&files.bucket_path(number))?;
                continue;
            };
            let file = files.bucket(bucket)?;
            if file.size()? > bucket.contents.length {
                file.truncate(bucket.contents.length)?;
            }
        }
        files.sync_directory()?;
        Ok(StepRunner {
            job: self.job,
            files,
            limits: limits_for(free_space(files)),
            layout,
            checkpoint,
            outlines: HashMap::new(),
        })
    }

    fn result_options(&self, layout: &FileLayout) -> ResultOptions {
        ResultOptions {
            codec_identity: layout.codec.identity().into(),
            header_bytes: layout.records_offset as u64,
            unique: self.job.aggregation.is_some(),
            limit: self.job.limit,
        }
    }

    /// The layout that the whole file had. Fails unless the options are those that the sort began with.
    fn layout_of(&self, files: &WorkFiles, checkpoint: &Checkpoint) -> Result<FileLayout> {
        let mut spec = self.spec.clone();
        if let OrderSetting::Options(options) = &mut spec.order {
            options.seed = checkpoint.seed;
            // The buckets are divided in the order of the release that began the sort.
            options.units_end_at_yotta = !checkpoint.options.codec_identity.contains("units=RQ");
        }
        spec.dates_take_next_zone = checkpoint.options.codec_identity.contains("+zone");
        // The release that began the sort may have taken the file for plain rows.
        let mut layouts = [true, false].into_iter().filter_map(|detects_structure| {
            checkpoint.witness.layout(&SortSpec { detects_structure, ..spec.clone() }).ok()
        });
        layouts.find(|layout| self.result_options(layout) == checkpoint.options).ok_or_else(|| {
            SortfsError::Invalid(format!(
                "{} has an unfinished in-place sort with other options; finish that first, with \
                 the command in {}",
                self.path.display(),
                files.note_path().display()
            ))
        })
    }
}

/// Checks that the user's file is as the sort left it, and returns the length that counts.
fn verify_file(files: &WorkFiles, checkpoint: &Checkpoint) -> Result<u64> {
    let file = files.file()?;
    let size = file.size()?;
    let mut contents = checkpoint.sorted;
    // A crash can leave the file longer than the checkpoint says, in two ways.
    let mut excess_is_explained = false;
    match (checkpoint.pending.last(), &checkpoint.split) {
        // A chunk was moved to the buckets, and is not cut off yet.
        (Some(next), split) if next.is_original() => {
            contents = next.contents;
            excess_is_explained = split.as_ref().is_some_and(|split| split.former_length == size);
        }
        // A sorted bucket was being appended.
        (Some(next), None) => excess_is_explained = size <= contents.length + next.contents.length,
        _ => {}
    }
    let has_right_size = size == contents.length || excess_is_explained;
    if has_right_size && file.prefix(contents.length)? == contents {
        Ok(contents.length)
    } else {
        Err(file.changed_error())
    }
}

/// A filesystem that does not tell its size is taken to have room.
fn free_space(files: &WorkFiles) -> u64 {
    let known = capacity(&files.directory).ok().filter(|capacity| capacity.total > 0);
    known.map_or(u64::MAX, |capacity| capacity.available)
}
