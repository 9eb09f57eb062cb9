//! A sort with no mount and no store, whose spilled runs go with the process.

use std::path::PathBuf;
use std::sync::Arc;

use super::{InputStream, SortedInput, combine_inputs, sort_input};
use crate::error::Result;
use crate::manifest::SortSpec;
use crate::memory::{Allotment, MemoryBudget, default_budget};
use crate::sort::{SortEngine, SortJob, passes};
use crate::stripe::{Stripe, StripeId, StripeSet};
use crate::sys::machine;
use crate::sys::storage::SystemStorage;

/// What a sort may use. Whatever is not given is found.
#[derive(Clone, Debug, Default)]
pub struct SortResources {
    /// The memory budget.
    pub memory: Option<u64>,
    /// The number of threads.
    pub threads: Option<usize>,
    /// Directories to spill to, unless the manifest names some.
    pub stripes: Vec<PathBuf>,
}

impl SortResources {
    /// An engine within these resources.
    pub fn engine(&self) -> Result<Arc<SortEngine>> {
        let Allotment { budget, threads } = self.wanted().within_process_limits(0)?;
        Ok(SortEngine::new(MemoryBudget::new(budget)?, threads))
    }

    /// The budget and the threads that were given, or else their defaults.
    pub fn wanted(&self) -> Allotment {
        Allotment {
            budget: self.memory.unwrap_or_else(default_budget),
            threads: self.threads.unwrap_or_else(machine::cores),
        }
    }

    /// A job for `spec` on `engine`, which spills to files that have no names.
    pub fn job(&self, engine: Arc<SortEngine>, spec: &SortSpec) -> SortJob {
        let mut stripes: Vec<_> = spec.stripes.iter().map(|s| (s.path.clone(), s.weight)).collect();
        if stripes.is_empty() {
            stripes.extend(self.stripes.iter().map(|path| (path.clone(), 1.0)));
        }
        if stripes.is_empty() {
            stripes.push((std::env::temp_dir(), 1.0));
        }
        let stripes = (0..).zip(stripes).map(|(id, (directory, weight))| {
            (Arc::new(Stripe::temporary(Arc::new(SystemStorage), StripeId(id), &directory)), weight)
        });
        let mut placement = StripeSet::new(stripes.collect());
        (placement.compress, placement.block_size) = (spec.compress, spec.block_size);
        let (placement, progress) = (placement.into(), Arc::default());
        SortJob { engine, stripes: placement, unique: spec.unique, limit: spec.limit, progress }
    }
}

/// Takes inputs one after the other, and writes them as one sorted output.
pub struct StandaloneSort {
    /// The sort, with its progress.
    pub job: SortJob,
    spec: SortSpec,
    inputs: Vec<(String, SortedInput)>,
}

impl StandaloneSort {
    /// A sorter by `spec`, within `resources`.
    pub fn new(resources: &SortResources, spec: SortSpec) -> Result<Self> {
        Ok(Self::with_job(resources.job(resources.engine()?, &spec), spec))
    }

    /// A sorter by `spec` that runs as `job`.
    pub fn with_job(job: SortJob, spec: SortSpec) -> Self {
        Self { job, spec, inputs: Vec::new() }
    }

    /// Reads a whole input, and returns the warnings about it.
    pub fn add(&mut self, input: InputStream) -> Result<Vec<String>> {
        let name = input.name.to_owned();
        let formation = sort_input(&self.job, &self.spec, input)?;
        let warnings = formation.layout.warnings.clone();
        self.inputs.push((name, formation));
        Ok(warnings)
    }

    /// Calls `write` with the output from front to back: the rows that stay on top, if there are
    /// any, and then whole records. No input is read any more.
    pub fn finish(self, mut write: impl FnMut(&[u8]) -> Result<()>) -> Result<()> {
        let inputs: Vec<_> = self.inputs.iter().map(|(name, input)| (&**name, input)).collect();
        let (layout, chains) = combine_inputs(&inputs)?;
        let top = layout.map_or(Vec::new(), |layout| layout.header_bytes.clone());
        drop(self.inputs);
        let (merge, _) = passes::prepare_final_merge(&self.job, chains)?;
        if !top.is_empty() {
            write(&top)?;
        }
        merge.for_each(self.job.limit, |piece| write(piece))
    }
}
