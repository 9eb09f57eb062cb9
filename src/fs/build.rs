//! Builds a view from its recipe: sorts what is not sorted yet, and prepares the merge.

use std::collections::HashMap;
use std::fs::File;
use std::io::{self, Read};
use std::sync::{Arc, Weak};

use crc_fast::{CrcAlgorithm, Digest};
use parking_lot::Mutex;

use super::Filesystem;
use super::link::{Section, Target};
use super::recipe::{Member, Place, Recipe, signature};
use super::view::{Summary, View};
use crate::error::{At, Error, Result};
use crate::ingest::{self, Compression, Formation, Intake, head};
use crate::manifest::Spec;
use crate::sort::{Job, Output, Progress, passes};
use crate::store::{NodeId, Rewrite};

/// One input in one order. Views share it, and a later build of a view starts from it.
pub struct Sorted {
    /// The input, and a signature of the specification.
    pub key: (NodeId, u64),
    stamp: u64,
    /// Stays the same while the input is only appended to: for a stored one its count of rewrites,
    /// and for a linked one the checksum of its first `size` bytes.
    pub lineage: u64,
    size: u64,
    formation: Formation,
}

/// The sorted inputs that some view holds. Each has a lock, so that none is made twice at once.
#[derive(Default)]
pub struct SortedInputs(Mutex<HashMap<(NodeId, u64), Slot>>);

type Slot = Arc<Mutex<Weak<Sorted>>>;

impl SortedInputs {
    fn slot(&self, key: (NodeId, u64)) -> Slot {
        let mut slots = self.0.lock();
        if slots.len() == slots.capacity() {
            slots.retain(|_, slot| Arc::strong_count(slot) > 1 || slot.lock().strong_count() > 0);
        }
        slots.entry(key).or_default().clone()
    }
}

/// The key under which `member`, sorted by `spec`, is shared.
pub fn sorted_key(member: &Member, spec: &Spec) -> (NodeId, u64) {
    (member.entry.id, signature((format!("{spec:?}"), &member.name)))
}

impl Filesystem {
    /// Builds a view. It is cancelled if an input changes meanwhile.
    pub(super) fn build(&self, recipe: &Recipe, progress: &Arc<Progress>) -> Result<View> {
        let built = self.build_unchecked(recipe, progress);
        if recipe.inputs.iter().any(Member::has_changed) { Err(Error::Cancelled) } else { built }
    }

    fn build_unchecked(&self, recipe: &Recipe, progress: &Arc<Progress>) -> Result<View> {
        let spec = recipe.check()?;
        let traffic = match recipe.inputs.first().map(Member::place) {
            Some(Ok(Place::Stored(input, _))) if recipe.own => input.traffic.clone(),
            _ => Arc::default(),
        };
        let (engine, placement) = (self.store.engine.clone(), self.placement(Some(spec), traffic)?);
        let job = Job {
            engine,
            placement,
            unique: spec.unique,
            limit: spec.limit,
            progress: progress.clone(),
        };
        let sorted =
            recipe.inputs.iter().map(|member| self.sort_input(&job, spec, member, recipe.own));
        let sorted = sorted.collect::<Result<Vec<_>>>()?;

        let named =
            recipe.inputs.iter().zip(&sorted).map(|(member, it)| (&*member.name, &it.formation));
        let inputs: Vec<_> = named.collect();
        let (layout, chains) = ingest::combine(&inputs)?;
        let (layout, runs) = (layout.cloned(), chains.len());
        let records = inputs.iter().map(|(_, input)| input.records).sum();
        let mut warnings: Vec<_> =
            inputs.iter().flat_map(|(_, input)| input.layout.warnings.clone()).collect();
        warnings.dedup();
        warnings.truncate(16);
        let (merge, merge_passes) = passes::merge_of(&job, chains)?;
        let output =
            Output::measure(&job, layout.as_ref().map_or(&[], |layout| &layout.top), merge)?;
        let detected = layout.map(|layout| layout.detected).unwrap_or_default();
        let (size, detected) =
            (output.size(), serde_json::Value::Object(detected).to_string().into());
        Ok(View::new(
            self.path_of(&recipe.view),
            job,
            output,
            sorted,
            Summary { size, records, runs, merge_passes, detected, warnings },
        ))
    }

    fn sort_input(
        &self,
        job: &Job,
        spec: &Spec,
        member: &Member,
        own: bool,
    ) -> Result<Arc<Sorted>> {
        let (key, name, size) = (sorted_key(member, spec), &*member.name, member.size());
        let slot = self.sorted_inputs.slot(key);
        let mut slot = slot.lock();
        let earlier = slot.upgrade();
        let must_store = own && member.is_stored();
        if let Some(same) =
            earlier.clone().filter(|earlier| earlier.stamp == member.stamp && !must_store)
        {
            job.progress.bytes.fetch_add(size, std::sync::atomic::Ordering::Relaxed);
            return Ok(same);
        }
        let compressed = Compression::of(name.as_bytes()).1.is_some();
        let whole = |reader| {
            ingest::form(job, spec, ingest::Input { name, reader, size: Some(size), source: None })
        };
        let (formation, lineage) = match member.place()? {
            Place::Stored(input, facts) => {
                // Nothing is moved to stripes that were never named, or while one of them is away.
                let named = !(spec.stripes.is_empty() && self.config.stripes.is_empty());
                let stripes =
                    own && named && job.placement.stripes.iter().all(|it| it.0.reach().is_ok());
                let rewrite =
                    Rewrite { version: facts.version, order: own && spec.limit.is_none(), stripes };
                let earlier = earlier.as_ref().filter(|earlier| earlier.lineage == facts.rewrites);
                let formation = match compressed {
                    true => whole(Box::new(input.reader(0..size)))?,
                    false => {
                        input.form(job, spec, name, rewrite, earlier.map(|it| &it.formation))?
                    }
                };
                input.relocate(job, rewrite)?;
                (formation, facts.rewrites)
            }
            Place::Linked(target) => target.read_with(|file| match compressed {
                true => Ok((whole(Box::new(file.try_clone().at(&target.path)?))?, 0)),
                false => sort_linked(job, spec, name, target, file, earlier.as_deref()),
            })?,
        };
        let sorted = Arc::new(Sorted { key, stamp: member.stamp, lineage, size, formation });
        *slot = Arc::downgrade(&sorted);
        Ok(sorted)
    }
}

/// Sorts a linked file, and checksums it. If it still begins with the bytes that `earlier` sorted,
/// only the rest is sorted.
fn sort_linked(
    job: &Job,
    spec: &Spec,
    name: &str,
    target: &Arc<Target>,
    file: &File,
    earlier: Option<&Sorted>,
) -> Result<(Formation, u64)> {
    let layout = head::layout_of(job, spec, name, &mut Section(file, 0..target.size))?;
    let sum = Mutex::new(RunningSum { digest: Digest::new(CrcAlgorithm::Crc64Nvme), reached: 0 });
    let summed = |range| Summed { section: Section(file, range), sum: &sum };
    let sum_up_to = |end: u64| {
        let start = sum.lock().reached;
        let mut reader = io::BufReader::with_capacity(256 << 10, summed(start..end));
        io::copy(&mut reader, &mut io::sink())
            .at(&target.path)
            .map(|_| sum.lock().digest.finalize())
    };
    let mut stretches = Vec::new();
    if let Some(earlier) = earlier.filter(|earlier| earlier.size <= target.size)
        && earlier.formation.layout.codec.identity() == layout.codec.identity()
        && sum_up_to(earlier.size)? == earlier.lineage
    {
        stretches.clone_from(&earlier.formation.stretches);
    }
    sum_up_to(layout.skip as u64)?;
    let mut intake = Intake::new(job, name, layout, Some(target.clone()));
    intake.resume(stretches, target.size, summed)?;
    Ok((intake.finish()?, sum_up_to(target.size)?))
}

/// The checksum of a file from its start, as far as it has been read.
struct RunningSum {
    digest: Digest,
    reached: u64,
}

/// Reads a section of a file, and carries the checksum on over whatever is new to it.
struct Summed<'a> {
    section: Section<'a>,
    sum: &'a Mutex<RunningSum>,
}

impl Read for Summed<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let (start, count) = (self.section.1.start, self.section.read(buffer)?);
        let mut sum = self.sum.lock();
        if let Some(new) =
            sum.reached.checked_sub(start).and_then(|old| buffer[..count].get(old as usize..))
        {
            sum.digest.update(new);
            sum.reached += new.len() as u64;
        }
        Ok(count)
    }
}
