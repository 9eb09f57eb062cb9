//! Sorts a file that leaves no room for a copy, and resumes after any interruption.
//!
//! It is the external sample sort of Li, Linoff, Smith, Stanfill and Thearling (1993): sample the
//! keys, deal the records to buckets from the file's end while truncating it, and append the sorted
//! buckets. A merge sort could not be cut off so cheaply, since it is always partway through every
//! run; here each step empties the memory, and a checkpoint is a list of lengths.
//!
//! The file is itself the first bucket, so splitting an oversized bucket again is the same code.

mod checkpoint;
mod limits;
mod scan;
mod steps;
#[cfg(test)]
mod tests;
mod work_files;

use std::path::Path;

use checkpoint::{Bucket, Checkpoint, FilePrefix, ResultOptions};
use limits::StepLimits;
use scan::BucketScan;
use steps::StepRunner;
use work_files::WorkFiles;

use crate::error::{Result, SortfsError};
use crate::ingest::Compression;
use crate::ingest::head::LayoutWitness;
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
    /// The file.
    pub path: &'a Path,
    /// The shell command that resumes the sort, for the note.
    pub resume_command: &'a [u8],
    /// Takes warnings, and the news that a sort resumes.
    pub on_message: &'a dyn Fn(&str),
    /// Takes the count of each piece of sorted bytes.
    pub on_written: &'a dyn Fn(usize),
}

impl InPlaceSort<'_> {
    /// Sorts the file, or goes on with its unfinished sort.
    pub fn run(&self) -> Result<()> {
        self.run_with_limits(|free| StepLimits::new(self.job.engine.budget.bytes(), free))
    }

    fn run_with_limits(&self, plan: impl Fn(u64) -> StepLimits) -> Result<()> {
        let site = &WorkFiles::claim(self.storage, self.path)?;
        let mut found = site.load_checkpoint()?;
        // A sort that was all but done binds neither the options nor the file's later contents.
        if let Some(state) = found.take_if(|state| state.pending.is_empty()) {
            let done = self.layout_of(site, &state).is_ok() && verify_file(site, &state).is_ok();
            site.store_checkpoint(&state)?;
            site.clear(&state)?;
            if done {
                return Ok(());
            }
        }
        let (mut steps, scan) = match found {
            Some(state) => (self.resume(site, state, plan)?, None),
            None => match self.begin(site, plan)? {
                Some((steps, scan)) => (steps, Some(scan)),
                None => return Ok(()),
            },
        };
        let outcome =
            site.leave_note(self.resume_command).and_then(|()| steps.run(scan, self.on_written));
        outcome.inspect_err(|_| {
            let note = site.note_path();
            (self.on_message)(&format!(
                "the sort is unfinished; {} says how to go on",
                note.display()
            ));
        })?;
        site.clear(&steps.checkpoint)
    }

    /// Checks all of the file, and then stores the first checkpoint, unless it has no records.
    fn begin<'a>(
        &'a self,
        site: &'a WorkFiles,
        plan: impl Fn(u64) -> StepLimits,
    ) -> Result<Option<(StepRunner<'a>, BucketScan)>> {
        let (job, name) = (self.job, &*self.path.to_string_lossy());
        let refuse = |why: String| Err(SortfsError::Invalid(format!("{name}: {why}")));
        if Compression::from_name(name.as_bytes()).1.is_some() {
            return refuse("a compressed file cannot be sorted in place; decompress it".into());
        }
        let buckets = site.bucket_numbers()?.into_iter().map(|number| site.bucket_path(number));
        if let Some(stray) =
            buckets.chain([site.note_path()]).find(|path| path.is_symlink() || path.exists())
        {
            return refuse(format!(
                "{} seems to be from an unfinished sort whose checkpoint is lost or damaged; move \
                 it away if the file is known to be complete",
                stray.display()
            ));
        }
        let file = site.file()?;
        let contents = FilePrefix { length: file.size()?, checksum: 0 };
        let (layout, witness) =
            LayoutWitness::of(job, self.spec, name, &mut file.reader(0..contents.length))?;
        layout
            .warnings
            .iter()
            .for_each(|warning| (self.on_message)(&format!("warning: {warning}")));
        if contents.length <= layout.records_offset as u64 {
            let ending = layout.header_bytes.get(layout.records_offset..).unwrap_or_default();
            file.append(&mut { contents }, ending)?;
            return file.sync().map(|()| None);
        }
        let free = free_space(site);
        let (plan, mut original) = (plan(free), Bucket { number: 0, depth: 0, contents });
        let scan = BucketScan::of(job, &plan, &layout, name, &original, &file)?;
        original.contents = scan.boundaries.contents();
        let needed = scan.boundaries.longest_chunk() + SPARE_SPACE;
        if free < needed {
            return refuse(format!(
                "sorting it in place needs {needed} bytes of free space, and {} has {free}; free \
                 some more",
                site.directory.display()
            ));
        }
        let state = Checkpoint {
            sequence: 0,
            options: self.result_options(&layout),
            seed: if let OrderSetting::Options(options) = &self.spec.order {
                options.seed
            } else {
                0
            },
            witness,
            sorted: scan.boundaries.header(),
            records: 0,
            pending: vec![original],
            split: None,
            next_number: 1,
        };
        // Nothing may be taken apart that a later run could not read.
        self.layout_of(site, &state)?;
        // The checkpoint vouches for the file, which may have been written moments ago.
        file.sync()?;
        site.store_checkpoint(&state)?;
        Ok(Some((StepRunner { job, files: site, limits: plan, layout, checkpoint: state }, scan)))
    }

    /// Checks that all is as `state` says, and then undoes the step that was not committed.
    fn resume<'a>(
        &'a self,
        site: &'a WorkFiles,
        state: Checkpoint,
        plan: impl Fn(u64) -> StepLimits,
    ) -> Result<StepRunner<'a>> {
        let layout = self.layout_of(site, &state)?;
        (self.on_message)("resuming its unfinished sort");
        let length = verify_file(site, &state)?;
        for bucket in state.buckets() {
            let file = site.bucket(bucket)?;
            if file.size()? < bucket.contents.length {
                return Err(file.changed_error());
            }
        }
        // What was read may be in the page cache alone. Writing the same bytes again cannot tear it.
        site.store_checkpoint(&state)?;
        site.file()?.truncate(length)?;
        for number in site.bucket_numbers()? {
            let Some(bucket) = state.buckets().find(|bucket| bucket.number == number) else {
                site.remove(&site.bucket_path(number))?;
                continue;
            };
            let file = site.bucket(bucket)?;
            if file.size()? > bucket.contents.length {
                file.truncate(bucket.contents.length)?;
            }
        }
        site.sync_directory()?;
        Ok(StepRunner {
            job: self.job,
            files: site,
            limits: plan(free_space(site)),
            layout,
            checkpoint: state,
        })
    }

    fn result_options(&self, layout: &FileLayout) -> ResultOptions {
        let SortJob { unique, limit, .. } = *self.job;
        ResultOptions {
            codec_identity: layout.codec.identity().into(),
            header_bytes: layout.records_offset as u64,
            unique,
            limit,
        }
    }

    /// The layout that the file had, if the options are those that the sort began with.
    fn layout_of(&self, site: &WorkFiles, state: &Checkpoint) -> Result<FileLayout> {
        let mut spec = self.spec.clone();
        if let OrderSetting::Options(options) = &mut spec.order {
            options.seed = state.seed;
        }
        let layout = state.witness.layout(&spec).ok();
        layout.filter(|layout| self.result_options(layout) == state.options).ok_or_else(|| {
            SortfsError::Invalid(format!(
                "{} has an unfinished in-place sort with other options; finish that first, with \
                 the command in {}",
                self.path.display(),
                site.note_path().display()
            ))
        })
    }
}

/// Checks that the user's file is as the sort left it, and returns the length that counts.
fn verify_file(site: &WorkFiles, state: &Checkpoint) -> Result<u64> {
    let file = site.file()?;
    let size = file.size()?;
    let (contents, explained) = match (state.pending.last(), &state.split) {
        (Some(next), split) if next.is_original() => {
            (next.contents, split.as_ref().is_some_and(|split| split.former_length == size))
        }
        (Some(next), None) => (state.sorted, size <= state.sorted.length + next.contents.length),
        _ => (state.sorted, false),
    };
    match (size == contents.length || explained) && file.prefix(contents.length)? == contents {
        true => Ok(contents.length),
        false => Err(file.changed_error()),
    }
}

/// A filesystem that does not tell its size is taken to have room.
fn free_space(site: &WorkFiles) -> u64 {
    let known = capacity(&site.directory).ok().filter(|capacity| capacity.total > 0);
    known.map_or(u64::MAX, |capacity| capacity.available)
}
