//! A sort with no mount and no store, whose spilled runs go with the process.

use std::path::PathBuf;
use std::sync::Arc;

use super::input_sorter::sort_opened;
use super::open::OpenedInput;
use super::sorted_input::{CombinedInputs, SortedInput, combine_inputs};
use crate::error::Result;
use crate::manifest::SortSpec;
use crate::memory::{Allotment, MemoryBudget, default_budget};
use crate::sort::{SortEngine, SortJob, passes};
use crate::stripe::{Stripe, StripeId, StripeSet};
use crate::sys::machine;
use crate::sys::storage::SystemStorage;

/// What a sort may use. Whatever is not given has a default that suits the machine.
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
        let mut stripes = StripeSet::new(stripes.collect());
        stripes.compress = spec.compress;
        stripes.block_size = spec.block_size;
        SortJob {
            engine,
            stripes: stripes.into(),
            aggregation: spec.aggregation(),
            limit: spec.limit,
            progress: Arc::default(),
        }
    }
}

/// Takes inputs one after the other, and writes them as one sorted output.
pub struct StandaloneSort<'a> {
    job: &'a SortJob,
    spec: &'a SortSpec,
    /// The inputs so far, with their names.
    inputs: Vec<(String, SortedInput)>,
}

impl<'a> StandaloneSort<'a> {
    /// A sort by `spec` that runs as `job`.
    pub fn new(job: &'a SortJob, spec: &'a SortSpec) -> Self {
        Self { job, spec, inputs: Vec::new() }
    }

    /// Reads a whole input, whose file has `size` bytes, and returns the warnings about it.
    pub fn add(&mut self, input: OpenedInput, size: Option<u64>) -> Result<Vec<String>> {
        let name = input.name.clone();
        let sorted = sort_opened(self.job, self.spec, input, size, None)?;
        let warnings = sorted.layout.warnings.clone();
        self.inputs.push((name, sorted));
        Ok(warnings)
    }

    /// Calls `write` with the output from front to back: the header, the records and the
    /// footer. No input is read any more, so `write` may overwrite one.
    pub fn finish(self, write: impl FnMut(&[u8]) -> Result<()>) -> Result<()> {
        let inputs: Vec<_> = self.inputs.iter().map(|(name, input)| (&**name, input)).collect();
        let CombinedInputs { frame, chains, .. } = combine_inputs(&inputs)?;
        // The chains then own the runs alone, and a merge pass frees each run that it has read.
        drop(self.inputs);
        let merge = passes::prepare_final_merge(self.job, chains)?.merge;
        frame.write_around(&merge, self.job.limit, write)
    }
}
