//! Builds a view from its definition: sorts what is not sorted yet, and prepares the merge.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use super::built_view::{BuildFindings, BuiltView, ViewSummary};
use super::cache_access::{CacheAccess, may_be_damage, view_label};
use super::cached_merges;
use super::definition::ViewDefinition;
use super::linked_sort::LinkSorter;
use super::names::ViewName;
use super::selection_frame::SelectionFrame;
use super::shared_sorts::{InputRuns, SharedSort, SharedSorts};
use super::snapshot::{FileLocation, FileSnapshot};
use super::stored_sort::StoredFileSorter;
use super::stripe_choice::StripeChooser;
use super::view_input::{ViewSource, sort_view};
use crate::error::{Result, SortfsError};
use crate::ingest::{self, CombinedInputs};
use crate::manifest::SortSpec;
use crate::sort::{SortEngine, SortJob, SortProgress, passes};
use crate::store::{RewritePolicy, RunCache, Store};

/// A view of many inputs reports no more warnings than this.
const MAX_WARNINGS: usize = 16;

/// Turns definitions into views.
pub struct ViewBuilder {
    engine: Arc<SortEngine>,
    stripes: StripeChooser,
    sorts: SharedSorts,
    caches: Arc<RunCache>,
    boot: Option<String>,
}

impl ViewBuilder {
    /// A builder that sorts with the engine and the caches of `store`.
    pub fn new(store: &Store, stripes: StripeChooser) -> Self {
        Self {
            engine: store.engine.clone(),
            stripes,
            sorts: SharedSorts::default(),
            caches: store.caches().clone(),
            boot: store.boot_id(),
        }
    }

    /// Removes the caches of the view `name`, which no longer exists.
    pub fn discard_caches(&self, name: &ViewName) {
        let discarded = self.caches.discard_view(&view_label(name));
        discarded.unwrap_or_else(|error| log::warn!("the caches of {:?} stay: {error}", name.name));
    }

    /// Builds a view. Cancelled if an input changes meanwhile, whatever else went wrong.
    pub fn build(
        &self,
        definition: &ViewDefinition,
        progress: &Arc<SortProgress>,
        views: ViewSource,
    ) -> Result<BuiltView> {
        let built = self.sort_and_merge(definition, progress, views);
        if definition.inputs.iter().any(FileSnapshot::was_written_since) {
            return Err(SortfsError::Cancelled);
        }
        built
    }

    fn sort_and_merge(
        &self,
        definition: &ViewDefinition,
        progress: &Arc<SortProgress>,
        views: ViewSource,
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
        let caches = CacheAccess::new(self.caches.clone(), definition, spec, &job);
        let build = || self.build_with(definition, spec, job.clone(), caches.clone(), views, began);
        // A write that fails is no fault of the caches, and the next attempt will want them.
        let may_blame_caches = || caches.has_served() && !job.stripes.has_failed_write();
        match build() {
            Err(error) if may_be_damage(&error) && may_blame_caches() => {
                log::warn!("{:?}: building without its caches, since {error}", definition.path);
                caches.discard_all();
                definition.inputs.iter().for_each(|input| self.sorts.forget(input, spec));
                build()
            }
            built => built,
        }
    }

    fn build_with(
        &self,
        definition: &ViewDefinition,
        spec: &SortSpec,
        job: SortJob,
        caches: CacheAccess,
        views: ViewSource,
        began: Instant,
    ) -> Result<BuiltView> {
        let mut sorts = Vec::new();
        for input in &definition.inputs {
            sorts.push(self.sort_input(
                &job,
                spec,
                &caches,
                input,
                definition.is_own_view,
                views,
            )?);
        }

        let names = definition.inputs.iter().map(|input| &*input.name);
        let named_runs: Vec<_> = names.zip(sorts.iter().map(|sort| sort.runs())).collect();
        let CombinedInputs { layout, frame, chains } = ingest::combine_inputs(&named_runs)?;
        let runs = chains.len();
        let passes::FinalMerge { merge, passes: merge_passes } =
            cached_merges::prepare_final_merge(&caches, &job, chains)?;
        let output = frame
            .seekable_around(merge, |merge| cached_merges::count_once(&caches, &job, merge))?;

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
        let selection_frame = SelectionFrame::new(layout, &frame);
        Ok(BuiltView::new(definition, job, caches, output, selection_frame, sorts, summary))
    }

    fn sort_input(
        &self,
        job: &SortJob,
        spec: &SortSpec,
        caches: &CacheAccess,
        input: &FileSnapshot,
        is_own_view: bool,
        views: ViewSource,
    ) -> Result<Arc<SharedSort>> {
        // Another view's runs are only a cache. A file's own view must store the file as its runs.
        let may_share = !(is_own_view && input.is_stored());
        let done_before = job.progress.bytes.load(Relaxed);
        if may_share && self.sorts.has_sort_of(input, spec) {
            caches.note_served();
        }
        let make_runs = |earlier: Option<&SharedSort>| match input.location()? {
            FileLocation::Stored(file, state) => {
                let sorter = StoredFileSorter { job, spec, caches, input, file, state };
                self.sort_stored(sorter, is_own_view, earlier)
            }
            FileLocation::Linked(target) => {
                let sorter = LinkSorter { job, spec, caches, boot: self.boot.as_deref(), input };
                sorter.sort(target, earlier.and_then(SharedSort::linked)).map(InputRuns::Linked)
            }
            FileLocation::View(view) => {
                sort_view(job, spec, &input.name, views(view)?).map(InputRuns::View)
            }
        };
        let sort = self.sorts.get_or_sort(input, spec, may_share, make_runs)?;
        // Bytes whose runs were shared have not been counted.
        job.progress.bytes.fetch_max(done_before.saturating_add(input.size()), Relaxed);
        Ok(sort)
    }

    fn sort_stored(
        &self,
        sorter: StoredFileSorter,
        is_own_view: bool,
        earlier: Option<&SharedSort>,
    ) -> Result<InputRuns> {
        let StoredFileSorter { job, spec, file, state, .. } = sorter;
        // Nothing is moved to stripes that were never named, or while one of them is away.
        let may_move = is_own_view
            && self.stripes.names_stripes(spec)
            && job.stripes.stripes.iter().all(|member| member.stripe.ensure_open().is_ok());
        let rewrite = RewritePolicy {
            rewrites: state.rewrites,
            // Runs under a limit lack records, so the file could not be read back from them.
            order: is_own_view && spec.limit.is_none(),
            stripes: may_move,
        };
        let runs = sorter.sort(rewrite, earlier.map(SharedSort::runs))?;
        Ok(InputRuns::Stored { runs, rewrites: state.rewrites, _file: file.clone() })
    }
}
