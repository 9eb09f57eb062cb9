//! Sorts a file that leaves no room for a copy, and resumes after any interruption.
//!
//! It is the external sample sort of Li, Linoff, Smith, Stanfill and Thearling (1993): sample the
//! keys, deal the records to buckets from the file's end while truncating it, and append the sorted
//! buckets. A merge sort could not be cut off so cheaply, since it is always partway through every
//! run; here each step empties the memory, and a checkpoint is a list of lengths.
//!
//! The file is itself the first bucket, so splitting an oversized bucket again is the same code.

mod checkpoint;
mod plan;
mod scan;
mod site;
mod steps;
#[cfg(test)]
mod tests;

use std::path::Path;

use checkpoint::{Bucket, Checkpoint, Prefix, Terms};
use plan::Plan;
use scan::Scan;
use site::Site;
use steps::Steps;

use crate::error::{Error, Result};
use crate::ingest::Compression;
use crate::ingest::head::Witness;
use crate::layout::Layout;
use crate::manifest::{Sorting, Spec};
use crate::sort::Job;
use crate::sys::storage::{Storage, capacity};

/// The space for the checkpoints, the note, and the last blocks of the buckets.
const SPARE_SPACE: u64 = 512 << 10;

/// One in-place sort.
pub struct InPlace<'a> {
    /// Sorts the buckets.
    pub job: &'a Job,
    /// The format and the order.
    pub spec: &'a Spec,
    /// Makes all changes to files.
    pub storage: &'a dyn Storage,
    /// The file.
    pub path: &'a Path,
    /// The shell command that resumes the sort, for the note.
    pub command: &'a [u8],
    /// Takes warnings, and the news that a sort resumes.
    pub tell: &'a dyn Fn(&str),
    /// Takes the count of each piece of sorted bytes.
    pub wrote: &'a dyn Fn(usize),
}

impl InPlace<'_> {
    /// Sorts the file, or goes on with its unfinished sort.
    pub fn run(&self) -> Result<()> {
        self.run_by(|free| Plan::new(self.job.engine.budget.bytes(), free))
    }

    fn run_by(&self, plan: impl Fn(u64) -> Plan) -> Result<()> {
        let site = &Site::claim(self.storage, self.path)?;
        let mut found = site.load()?;
        // A sort that was all but done binds neither the options nor the file's later contents.
        if let Some(state) = found.take_if(|state| state.pending.is_empty()) {
            let done = self.layout_of(site, &state).is_ok() && verify_file(site, &state).is_ok();
            site.store(&state)?;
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
        let outcome = site.leave_note(self.command).and_then(|()| steps.run(scan, self.wrote));
        outcome.inspect_err(|_| {
            let note = site.note_path();
            (self.tell)(&format!("the sort is unfinished; {} says how to go on", note.display()));
        })?;
        site.clear(&steps.state)
    }

    /// Checks all of the file, and then stores the first checkpoint, unless it has no records.
    fn begin<'a>(
        &'a self,
        site: &'a Site,
        plan: impl Fn(u64) -> Plan,
    ) -> Result<Option<(Steps<'a>, Scan)>> {
        let (job, name) = (self.job, &*self.path.to_string_lossy());
        let refuse = |why: String| Err(Error::Invalid(format!("{name}: {why}")));
        if Compression::of(name.as_bytes()).1.is_some() {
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
        let contents = Prefix { length: file.size()?, checksum: 0 };
        let (layout, witness) =
            Witness::of(job, self.spec, name, &mut file.reader(0..contents.length))?;
        layout.warnings.iter().for_each(|warning| (self.tell)(&format!("warning: {warning}")));
        if contents.length <= layout.skip as u64 {
            let ending = layout.top.get(layout.skip..).unwrap_or_default();
            file.append(&mut { contents }, ending)?;
            return file.sync().map(|()| None);
        }
        let free = free_space(site);
        let (plan, mut original) = (plan(free), Bucket { number: 0, depth: 0, contents });
        let scan = Scan::of(job, &plan, &layout, name, &original, &file)?;
        original.contents = scan.posts.contents();
        let needed = scan.posts.longest() + SPARE_SPACE;
        if free < needed {
            return refuse(format!(
                "sorting it in place needs {needed} bytes of free space, and {} has {free}; free \
                 some more",
                site.directory.display()
            ));
        }
        let state = Checkpoint {
            sequence: 0,
            terms: self.terms(&layout),
            seed: if let Sorting::Options(options) = &self.spec.sorting { options.seed } else { 0 },
            witness,
            sorted: scan.posts.top(),
            records: 0,
            pending: vec![original],
            split: None,
            next_number: 1,
        };
        // Nothing may be taken apart that a later run could not read.
        self.layout_of(site, &state)?;
        // The checkpoint vouches for the file, which may have been written moments ago.
        file.sync()?;
        site.store(&state)?;
        Ok(Some((Steps { job, site, plan, layout, state }, scan)))
    }

    /// Checks that all is as `state` says, and then undoes the step that was not committed.
    fn resume<'a>(
        &'a self,
        site: &'a Site,
        state: Checkpoint,
        plan: impl Fn(u64) -> Plan,
    ) -> Result<Steps<'a>> {
        let layout = self.layout_of(site, &state)?;
        (self.tell)("resuming its unfinished sort");
        let length = verify_file(site, &state)?;
        for bucket in state.buckets() {
            let file = site.bucket(bucket)?;
            if file.size()? < bucket.contents.length {
                return Err(file.changed());
            }
        }
        // What was read may be in the page cache alone. Writing the same bytes again cannot tear it.
        site.store(&state)?;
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
        site.sync_names()?;
        Ok(Steps { job: self.job, site, plan: plan(free_space(site)), layout, state })
    }

    fn terms(&self, layout: &Layout) -> Terms {
        let Job { unique, limit, .. } = *self.job;
        Terms { order: layout.codec.identity().into(), top: layout.skip as u64, unique, limit }
    }

    /// The layout that the file had, if the options are those that the sort began with.
    fn layout_of(&self, site: &Site, state: &Checkpoint) -> Result<Layout> {
        let mut spec = self.spec.clone();
        if let Sorting::Options(options) = &mut spec.sorting {
            options.seed = state.seed;
        }
        let layout = state.witness.layout(&spec).ok();
        layout.filter(|layout| self.terms(layout) == state.terms).ok_or_else(|| {
            Error::Invalid(format!(
                "{} has an unfinished in-place sort with other options; finish that first, with \
                 the command in {}",
                self.path.display(),
                site.note_path().display()
            ))
        })
    }
}

/// Checks that the user's file is as the sort left it, and returns the length that counts.
fn verify_file(site: &Site, state: &Checkpoint) -> Result<u64> {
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
        false => Err(file.changed()),
    }
}

/// A filesystem that does not tell its size is taken to have room.
fn free_space(site: &Site) -> u64 {
    let known = capacity(&site.directory).ok().filter(|capacity| capacity.total > 0);
    known.map_or(u64::MAX, |capacity| capacity.available)
}
