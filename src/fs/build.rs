//! Builds a view from its recipe: sorts what is not sorted yet, and prepares the merge.

use std::collections::HashMap;
use std::fs::File;
use std::io::{self, Read};
use std::sync::{Arc, Weak};

use crc_fast::{CrcAlgorithm, Digest};
use parking_lot::Mutex;

use super::Filesystem;
use super::link::{FileRangeReader, LinkTarget};
use super::recipe::{FileLocation, FileSnapshot, ViewDefinition, signature};
use super::view::{BuiltView, ViewSummary};
use crate::error::{Result, SortfsError, WithPath};
use crate::ingest::{self, Compression, InputSorter, SortedInput, head};
use crate::manifest::SortSpec;
use crate::sort::{SortJob, SortProgress, SortedOutput, passes};
use crate::store::{NodeId, RewritePolicy};

/// One input in one order. Views share it, and a later build of a view starts from it.
pub struct SharedSort {
    /// The input, and a signature of the specification.
    pub key: (NodeId, u64),
    stamp: u64,
    /// Stays the same while the input is only appended to: for a stored one its count of rewrites,
    /// and for a linked one the checksum of its first `size` bytes.
    pub lineage: u64,
    size: u64,
    formation: SortedInput,
}

/// The sorted inputs that some view holds. Each has a lock, so that none is made twice at once.
#[derive(Default)]
pub struct SharedSorts(Mutex<HashMap<(NodeId, u64), SharedSortSlot>>);

type SharedSortSlot = Arc<Mutex<Weak<SharedSort>>>;

impl SharedSorts {
    fn slot(&self, key: (NodeId, u64)) -> SharedSortSlot {
        let mut slots = self.0.lock();
        if slots.len() == slots.capacity() {
            slots.retain(|_, slot| Arc::strong_count(slot) > 1 || slot.lock().strong_count() > 0);
        }
        slots.entry(key).or_default().clone()
    }
}

/// The key under which `member`, sorted by `spec`, is shared.
pub fn sorted_key(member: &FileSnapshot, spec: &SortSpec) -> (NodeId, u64) {
    (member.entry.id, signature((format!("{spec:?}"), &member.name)))
}

impl Filesystem {
    /// Builds a view. It is cancelled if an input changes meanwhile.
    pub(super) fn build(
        &self,
        recipe: &ViewDefinition,
        progress: &Arc<SortProgress>,
    ) -> Result<BuiltView> {
        let built = self.build_unchecked(recipe, progress);
        if recipe.inputs.iter().any(FileSnapshot::has_changed) {
            Err(SortfsError::Cancelled)
        } else {
            built
        }
    }

    fn build_unchecked(
        &self,
        recipe: &ViewDefinition,
        progress: &Arc<SortProgress>,
    ) -> Result<BuiltView> {
        let spec = recipe.check()?;
        let traffic = match recipe.inputs.first().map(FileSnapshot::place) {
            Some(Ok(FileLocation::Stored(input, _))) if recipe.own => input.traffic.clone(),
            _ => Arc::default(),
        };
        let (engine, placement) = (self.store.engine.clone(), self.placement(Some(spec), traffic)?);
        let job = SortJob {
            engine,
            stripes: placement,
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
        let (layout, chains) = ingest::combine_inputs(&inputs)?;
        let (layout, runs) = (layout.cloned(), chains.len());
        let records = inputs.iter().map(|(_, input)| input.records).sum();
        let mut warnings: Vec<_> =
            inputs.iter().flat_map(|(_, input)| input.layout.warnings.clone()).collect();
        warnings.dedup();
        warnings.truncate(16);
        let (merge, merge_passes) = passes::prepare_final_merge(&job, chains)?;
        let output = SortedOutput::measure(
            &job,
            layout.as_ref().map_or(&[], |layout| &layout.header_bytes),
            merge,
        )?;
        let detected = layout.map(|layout| layout.detected).unwrap_or_default();
        let (size, detected) =
            (output.size(), serde_json::Value::Object(detected).to_string().into());
        Ok(BuiltView::new(
            self.path_of(&recipe.view),
            job,
            output,
            sorted,
            ViewSummary { size, records, runs, merge_passes, detected, warnings },
        ))
    }

    fn sort_input(
        &self,
        job: &SortJob,
        spec: &SortSpec,
        member: &FileSnapshot,
        own: bool,
    ) -> Result<Arc<SharedSort>> {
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
        let compressed = Compression::from_name(name.as_bytes()).1.is_some();
        let whole = |reader| {
            ingest::sort_input(
                job,
                spec,
                ingest::InputStream { name, reader, size: Some(size), source: None },
            )
        };
        let (formation, lineage) = match member.place()? {
            FileLocation::Stored(input, facts) => {
                // Nothing is moved to stripes that were never named, or while one of them is away.
                let named = !(spec.stripes.is_empty() && self.config.stripes.is_empty());
                let stripes = own
                    && named
                    && job.stripes.stripes.iter().all(|it| it.stripe.ensure_open().is_ok());
                let rewrite = RewritePolicy {
                    version: facts.version,
                    order: own && spec.limit.is_none(),
                    stripes,
                };
                let earlier = earlier.as_ref().filter(|earlier| earlier.lineage == facts.rewrites);
                let formation = match compressed {
                    true => whole(Box::new(input.reader(0..size)))?,
                    false => input.sort_for_view(
                        job,
                        spec,
                        name,
                        rewrite,
                        earlier.map(|it| &it.formation),
                    )?,
                };
                input.relocate(job, rewrite)?;
                (formation, facts.rewrites)
            }
            FileLocation::Linked(target) => target.read_with(|file| match compressed {
                true => Ok((whole(Box::new(file.try_clone().at(&target.path)?))?, 0)),
                false => sort_linked(job, spec, name, target, file, earlier.as_deref()),
            })?,
        };
        let sorted = Arc::new(SharedSort { key, stamp: member.stamp, lineage, size, formation });
        *slot = Arc::downgrade(&sorted);
        Ok(sorted)
    }
}

/// Sorts a linked file, and checksums it. If it still begins with the bytes that `earlier` sorted,
/// only the rest is sorted.
fn sort_linked(
    job: &SortJob,
    spec: &SortSpec,
    name: &str,
    target: &Arc<LinkTarget>,
    file: &File,
    earlier: Option<&SharedSort>,
) -> Result<(SortedInput, u64)> {
    let layout = head::layout_of(job, spec, name, &mut FileRangeReader(file, 0..target.size))?;
    let sum =
        Mutex::new(PrefixChecksum { digest: Digest::new(CrcAlgorithm::Crc64Nvme), reached: 0 });
    let summed = |range| ChecksummingReader { section: FileRangeReader(file, range), sum: &sum };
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
        stretches.clone_from(&earlier.formation.reusable_runs);
    }
    sum_up_to(layout.records_offset as u64)?;
    let mut intake = InputSorter::new(job, name, layout, Some(target.clone()));
    intake.read_reusing(stretches, target.size, summed)?;
    Ok((intake.finish()?, sum_up_to(target.size)?))
}

/// The checksum of a file from its start, as far as it has been read.
struct PrefixChecksum {
    digest: Digest,
    reached: u64,
}

/// Reads a section of a file, and carries the checksum on over whatever is new to it.
struct ChecksummingReader<'a> {
    section: FileRangeReader<'a>,
    sum: &'a Mutex<PrefixChecksum>,
}

impl Read for ChecksummingReader<'_> {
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
