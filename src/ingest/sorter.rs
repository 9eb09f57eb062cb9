//! A sort with no mount and no store, whose spilled runs go with the process.

use std::path::PathBuf;
use std::sync::Arc;

use super::{Formation, Input, combine, form};
use crate::error::Result;
use crate::manifest::Spec;
use crate::memory::{Budget, default_budget};
use crate::sort::{Engine, Job, passes};
use crate::stripe::{Placement, Stripe, StripeId};
use crate::sys::machine;
use crate::sys::storage::Disks;

/// What a sort may use. Whatever is not given is found.
#[derive(Clone, Debug, Default)]
pub struct Resources {
    /// The memory budget.
    pub memory: Option<u64>,
    /// The number of threads.
    pub threads: Option<usize>,
    /// Directories to spill to, unless the manifest names some.
    pub stripes: Vec<PathBuf>,
}

impl Resources {
    /// An engine within these resources.
    pub fn engine(&self) -> Result<Arc<Engine>> {
        let budget = Budget::new(self.memory.unwrap_or_else(default_budget))?;
        Ok(Engine::new(budget, self.threads.unwrap_or_else(machine::cores)))
    }

    /// A job for `spec` on `engine`, which spills to files that have no names.
    pub fn job(&self, engine: Arc<Engine>, spec: &Spec) -> Job {
        let mut stripes: Vec<_> = spec.stripes.iter().map(|s| (s.path.clone(), s.weight)).collect();
        if stripes.is_empty() {
            stripes.extend(self.stripes.iter().map(|path| (path.clone(), 1.0)));
        }
        if stripes.is_empty() {
            stripes.push((std::env::temp_dir(), 1.0));
        }
        let stripes = (0..).zip(stripes).map(|(id, (directory, weight))| {
            (Arc::new(Stripe::temporary(Arc::new(Disks), StripeId(id), &directory)), weight)
        });
        let mut placement = Placement::new(stripes.collect());
        (placement.compress, placement.block_size) = (spec.compress, spec.block_size);
        let (placement, progress) = (placement.into(), Arc::default());
        Job { engine, placement, unique: spec.unique, limit: spec.limit, progress }
    }
}

/// Takes inputs one after the other, and writes them as one sorted output.
pub struct Sorter {
    /// The sort, with its progress.
    pub job: Job,
    spec: Spec,
    inputs: Vec<(String, Formation)>,
}

impl Sorter {
    /// A sorter by `spec`, within `resources`.
    pub fn new(resources: &Resources, spec: Spec) -> Result<Self> {
        Ok(Self::with_job(resources.job(resources.engine()?, &spec), spec))
    }

    /// A sorter by `spec` that runs as `job`.
    pub fn with_job(job: Job, spec: Spec) -> Self {
        Self { job, spec, inputs: Vec::new() }
    }

    /// Reads a whole input, and returns the warnings about it.
    pub fn add(&mut self, input: Input) -> Result<Vec<String>> {
        let name = input.name.to_owned();
        let formation = form(&self.job, &self.spec, input)?;
        let warnings = formation.layout.warnings.clone();
        self.inputs.push((name, formation));
        Ok(warnings)
    }

    /// Calls `write` with the output from front to back: the rows that stay on top, if there are
    /// any, and then whole records. No input is read any more.
    pub fn finish(self, mut write: impl FnMut(&[u8]) -> Result<()>) -> Result<()> {
        let inputs: Vec<_> = self.inputs.iter().map(|(name, input)| (&**name, input)).collect();
        let (layout, chains) = combine(&inputs)?;
        let top = layout.map_or(Vec::new(), |layout| layout.top.clone());
        drop(self.inputs);
        let (merge, _) = passes::merge_of(&self.job, chains)?;
        if !top.is_empty() {
            write(&top)?;
        }
        merge.for_each(self.job.limit, |piece| write(piece))
    }
}
