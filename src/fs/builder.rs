//! Builds a view from its definition: sorts what is not sorted yet, and prepares the merge.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use super::built_view::{BuildFindings, BuiltView, ViewSummary};
use super::definition::ViewDefinition;
use super::linked_sort::sort_linked;
use super::shared_sorts::{InputRuns, SharedSort, SharedSorts};
use super::snapshot::{FileLocation, FileSnapshot};
use super::stripe_choice::StripeChooser;
use crate::error::{Result, SortfsError};
use crate::ingest::{self, CombinedInputs, InputStream};
use crate::manifest::SortSpec;
use crate::sort::{SortEngine, SortJob, SortProgress, passes};
use crate::store::RewritePolicy;

/// A view of many inputs reports no more warnings than this.
const MAX_WARNINGS: usize = 16;

/// Turns definitions into views.
pub struct ViewBuilder {
    engine: Arc<SortEngine>,
    stripes: StripeChooser,
    sorts: SharedSorts,
}

impl ViewBuilder {
    /// A builder that sorts with `engine`.
    pub fn new(engine: Arc<SortEngine>, stripes: StripeChooser) -> Self {
        Self { engine, stripes, sorts: SharedSorts::default() }
    }

    /// Builds a view. Cancelled if an input changes meanwhile, whatever else went wrong.
    pub fn build(
        &self,
        definition: &ViewDefinition,
        progress: &Arc<SortProgress>,
    ) -> Result<BuiltView> {
        let built = self.sort_and_merge(definition, progress);
        if definition.inputs.iter().any(FileSnapshot::was_written_since) {
            return Err(SortfsError::Cancelled);
        }
        built
    }

    fn sort_and_merge(
        &self,
        definition: &ViewDefinition,
        progress: &Arc<SortProgress>,
    ) -> Result<BuiltView> {
        let began = Instant::now();
        let spec = definition.check()?;
        // A stored file and its own view have the same runs, and so one count of transfers.
        let traffic = match definition.inputs.first().and_then(FileSnapshot::stored_file) {
            Some(file) if definition.is_own_view => file.traffic.clone(),
            _ => Arc::default(),
        };
        let job = SortJob {
            engine: self.engine.clone(),
            stripes: self.stripes.choose(Some(spec), traffic)?,
            aggregation: spec.aggregation(),
            limit: spec.limit,
            progress: progress.clone(),
        };
        let mut sorts = Vec::new();
        for input in &definition.inputs {
            sorts.push(self.sort_input(&job, spec, input, definition.is_own_view)?);
        }

        let names = definition.inputs.iter().map(|input| &*input.name);
        let named_runs: Vec<_> = names.zip(sorts.iter().map(|sort| sort.runs())).collect();
        let CombinedInputs { layout, frame, chains } = ingest::combine_inputs(&named_runs)?;
        let runs = chains.len();
        let passes::FinalMerge { merge, passes: merge_passes } =
            passes::prepare_final_merge(&job, chains)?;
        let output = frame.seekable_around(&job, merge)?;

        let detected = layout.map(|layout| layout.detected.clone()).unwrap_or_default();
        let mut warnings: Vec<_> =
            sorts.iter().flat_map(|sort| sort.runs().layout.warnings.clone()).collect();
        warnings.dedup();
        warnings.truncate(MAX_WARNINGS);
        let summary = ViewSummary {
            size: output.size(),
            records: sorts.iter().map(|sort| sort.runs().records).sum(),
            build_seconds: began.elapsed().as_secs_f64(),
            findings: Arc::new(BuildFindings {
                runs,
                merge_passes,
                detected: serde_json::Value::Object(detected).to_string(),
                warnings,
            }),
        };
        Ok(BuiltView::new(definition, job, output, sorts, summary))
    }

    fn sort_input(
        &self,
        job: &SortJob,
        spec: &SortSpec,
        input: &FileSnapshot,
        is_own_view: bool,
    ) -> Result<Arc<SharedSort>> {
        // Another view's runs are only a cache. A file's own view must store the file as its runs.
        let may_share = !(is_own_view && input.is_stored());
        let done_before = job.progress.bytes.load(Relaxed);
        let sort = self.sorts.get_or_sort(input, spec, may_share, |earlier| {
            self.make_runs(job, spec, input, is_own_view, earlier)
        })?;
        // Bytes whose runs were shared have not been counted.
        job.progress.bytes.fetch_max(done_before.saturating_add(input.size()), Relaxed);
        Ok(sort)
    }

    fn make_runs(
        &self,
        job: &SortJob,
        spec: &SortSpec,
        input: &FileSnapshot,
        is_own_view: bool,
        earlier: Option<&SharedSort>,
    ) -> Result<InputRuns> {
        let name = &*input.name;
        let (file, state) = match input.location()? {
            FileLocation::Stored(file, state) => (file, state),
            FileLocation::Linked(target) => {
                let earlier = earlier.and_then(SharedSort::linked);
                return sort_linked(job, spec, name, target, earlier).map(InputRuns::Linked);
            }
        };
        // Nothing is moved to stripes that were never named, or while one of them is away.
        let may_move = is_own_view
            && self.stripes.names_stripes(spec)
            && job.stripes.stripes.iter().all(|member| member.stripe.ensure_open().is_ok());
        let rewrite = RewritePolicy {
            version: state.version,
            // Runs under a limit lack records, so the file could not be read back from them.
            order: is_own_view && spec.limit.is_none(),
            stripes: may_move,
        };
        let runs = if ingest::is_read_as_stream(job, spec, name, file.reader(0..state.size))? {
            let reader = Box::new(file.reader(0..state.size));
            let stream = InputStream { name, reader, size: Some(state.size), source: None };
            ingest::sort_input(job, spec, stream)?
        } else {
            file.sort_for_view(job, spec, name, rewrite, earlier.map(SharedSort::runs))?
        };
        file.relocate(job, rewrite)?;
        Ok(InputRuns::Stored { runs, rewrites: state.rewrites, _file: file.clone() })
    }
}
