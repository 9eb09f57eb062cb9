//! The JSON in `status/`. Nothing here waits for a sort. `docs/semantics.md` lists the fields.

use std::os::unix::fs::MetadataExt;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use serde_json::{Value, json};

use super::built_view::{BuildFindings, BuiltView};
use super::cached_build::BuildStage;
use super::config::FilesystemConfig;
use super::definition::ViewDefinition;
use super::edit::TreeEditor;
use super::handles::HandleTable;
use super::snapshot::FileSnapshot;
use super::stripe_choice::StripeChooser;
use super::view_cache::BuildReport;
use crate::error::SortfsError;
use crate::memory::LeaseKind;
use crate::sort::plan::{DiskClass, SortPlan};
use crate::store::Store;

/// The part of a view's status that depends on how far the view is.
#[derive(Default)]
struct ViewProgress {
    state: &'static str,
    error: Option<SortfsError>,
    records: u64,
    runs: u64,
    done_bytes: u64,
    total_bytes: Option<u64>,
    seconds: f64,
    output_bytes: Option<u64>,
    findings: Arc<BuildFindings>,
    view: Option<Arc<BuiltView>>,
}

impl ViewProgress {
    fn new(definition: &ViewDefinition, report: BuildReport) -> Self {
        let mut states = definition.inputs.iter().filter_map(FileSnapshot::stored_state);
        // A failed write is told at once, though its writer may keep the file open for long.
        let has_lost_writes = states.any(|state| state.failure.is_some());
        if definition.is_busy && !has_lost_writes {
            return Self::receiving(definition);
        }
        let mut progress = Self {
            state: "sorting",
            records: report.progress.records.load(Relaxed),
            runs: report.progress.runs.load(Relaxed),
            done_bytes: report.progress.bytes.load(Relaxed),
            total_bytes: Some(definition.input_bytes()),
            ..Self::default()
        };
        match definition.check().map_or_else(BuildStage::Failed, |_| report.stage) {
            BuildStage::Waiting => {}
            BuildStage::Running(since) => progress.seconds = since.elapsed().as_secs_f64(),
            BuildStage::Failed(error) => progress.error = Some(error),
            BuildStage::Ready { view, summary } => {
                progress.state = "ready";
                progress.error = view.as_ref().and_then(|view| view.failure());
                progress.records = summary.records;
                progress.runs = summary.findings.runs as u64;
                progress.done_bytes = definition.input_bytes();
                progress.seconds = summary.build_seconds + seconds_of_arrival(definition);
                progress.output_bytes = Some(summary.size);
                progress.findings = summary.findings;
                progress.view = view;
            }
        }
        if progress.error.is_some() {
            progress.state = "failed";
        }
        progress
    }

    fn receiving(definition: &ViewDefinition) -> Self {
        let mut progress = Self { state: "receiving", ..Self::default() };
        let states = definition.inputs.iter().filter_map(FileSnapshot::stored_state);
        for arrival in states.filter(|state| state.writers > 0).filter_map(|state| state.arrival) {
            progress.done_bytes += arrival.bytes;
            progress.records += arrival.sorted_records;
            progress.runs += arrival.sorted_runs;
            progress.seconds = progress.seconds.max(arrival.began.elapsed().as_secs_f64());
        }
        progress
    }

    fn bytes_per_second(&self) -> f64 {
        if self.seconds > 0.0 { (self.done_bytes as f64 / self.seconds).round() } else { 0.0 }
    }
}

/// How long a file took to arrive. Most of the sort for its own view happened in that time.
fn seconds_of_arrival(definition: &ViewDefinition) -> f64 {
    let own_input = definition.inputs.first().filter(|_| definition.is_own_view);
    let duration = own_input.and_then(|input| input.stored_state()?.arrived_in);
    duration.unwrap_or_default().as_secs_f64()
}

/// Describes views, manifests and the mount.
pub struct StatusReporter {
    store: Arc<Store>,
    config: Arc<FilesystemConfig>,
    stripes: StripeChooser,
    handles: Arc<HandleTable>,
    editor: Arc<TreeEditor>,
}

impl StatusReporter {
    /// A reporter on the mount of `store`.
    pub fn new(
        store: Arc<Store>,
        config: Arc<FilesystemConfig>,
        stripes: StripeChooser,
        handles: Arc<HandleTable>,
        editor: Arc<TreeEditor>,
    ) -> Self {
        Self { store, config, stripes, handles, editor }
    }

    /// The user who alone may read the status of the mount.
    pub fn mounting_user(&self) -> u32 {
        self.config.uid
    }

    /// The status of the view of `definition`, whose build is as `report` says.
    pub fn of_view(&self, definition: &ViewDefinition, report: BuildReport) -> Value {
        let is_behind = report.is_behind;
        let progress = ViewProgress::new(definition, report);
        let findings = &progress.findings;
        let view = progress.view.as_ref();
        let input_bytes = definition.input_bytes();
        let plan = self.plan(definition, view);
        let passes = match view {
            Some(view) if findings.merge_passes == 0 && view.output().merge.is_resident() => 1,
            Some(_) => 2 + findings.merge_passes,
            None => plan.passes,
        };
        let mut warnings = [&definition.warnings[..], &findings.warnings].concat();
        if is_behind && progress.state == "ready" {
            warnings.push(
                "an input is still being written: these figures are of its last sort, and \
                 each open takes in what has been added"
                    .into(),
            );
        }
        let stripes = self.stripes_of_view(definition, view, &mut warnings);
        json!({
            "state": progress.state,
            "error": progress.error.as_ref().map(SortfsError::to_string),
            "warnings": warnings,
            "input_bytes": input_bytes,
            "output_bytes": progress.output_bytes,
            "records": progress.records,
            "runs": progress.runs,
            "passes": passes,
            "progress": {
                "done_bytes": progress.done_bytes.min(input_bytes),
                "total_bytes": progress.total_bytes,
                "seconds": progress.seconds,
                "bytes_per_second": progress.bytes_per_second(),
            },
            "plan": plan,
            "memory_bytes": view.map_or(0, |view| self.memory_of(view)),
            "detected": serde_json::from_str(&findings.detected).unwrap_or_else(|_| json!({})),
            "stripes": stripes,
        })
    }

    /// What the size of the inputs, the budget and the disks' speed predict.
    fn plan(&self, definition: &ViewDefinition, view: Option<&Arc<BuiltView>>) -> SortPlan {
        let engine = &self.store.engine;
        SortPlan::new(
            definition.input_bytes(),
            engine.budget.bytes(),
            engine.budget.leases.capacity(LeaseKind::Writing),
            engine.threads,
            definition.spec.as_ref().ok().and_then(|spec| spec.block_size),
            view.map_or(DiskClass::Fast, |view| DiskClass::of(&view.job.stripes)),
        )
    }

    /// The memory of a view's resident runs and of its readers.
    fn memory_of(&self, view: &Arc<BuiltView>) -> usize {
        let readers: usize =
            self.handles.readers_of(view).iter().map(|handle| handle.memory()).sum();
        view.output().merge.resident_bytes() + readers
    }

    /// The stripes that a view is told to use, and any other that it has used. A chosen stripe
    /// that holds blocks and is missing adds to `warnings`.
    fn stripes_of_view(
        &self,
        definition: &ViewDefinition,
        view: Option<&Arc<BuiltView>>,
        warnings: &mut Vec<String>,
    ) -> Vec<Value> {
        let files = definition.inputs.iter().filter_map(FileSnapshot::stored_file);
        let mut counters: Vec<_> = files.map(|file| &file.traffic).collect();
        counters.extend(view.map(|view| &view.job.stripes.traffic));
        // A file and its own view share their counters.
        counters.dedup_by(|left, right| Arc::ptr_eq(left, right));

        let chosen = self.stripes.choose(definition.spec.as_ref().ok(), Arc::default()).ok();
        let members = chosen.iter().flat_map(|set| &set.stripes);
        let mut weighted: Vec<_> =
            members.map(|member| (member.stripe.clone(), member.weight)).collect();
        for stripe in self.store.stripes() {
            if weighted.iter().all(|(listed, _)| listed.id != stripe.id) {
                weighted.push((stripe, 0.0));
            }
        }

        let mut described = Vec::new();
        for (stripe, weight) in weighted {
            let is_chosen = weight > 0.0;
            let written: u64 = counters.iter().map(|traffic| traffic.of(stripe.id).written).sum();
            let read: u64 = counters.iter().map(|traffic| traffic.of(stripe.id).read).sum();
            if is_chosen && stripe.counts().stored > 0 {
                warnings.extend(stripe.ensure_open().err().map(|error| error.to_string()));
            }
            if is_chosen || written + read > 0 {
                described.push(json!({
                    "path": stripe.directory().to_string_lossy(),
                    "weight": weight,
                    "bytes_written": written,
                    "bytes_read": read,
                }));
            }
        }
        described
    }

    /// The status of `manifest`, which has this `error`.
    pub fn of_bad_manifest(manifest: &FileSnapshot, error: &SortfsError) -> Value {
        json!({
            "state": "failed",
            "error": error.to_string(),
            "warnings": [],
            "input_bytes": manifest.size(),
            "records": 0,
            "runs": 0,
            "passes": 0,
            "detected": {},
            "stripes": [],
        })
    }

    /// The status of the mount.
    pub fn of_mount(&self) -> Value {
        let stripes = self.store.stripes().into_iter().map(|stripe| {
            let counts = stripe.counts();
            json!({
                "path": stripe.directory().to_string_lossy(),
                "bytes_written": counts.written,
                "bytes_read": counts.read,
                "bytes_stored": counts.stored,
            })
        });
        let engine = &self.store.engine;
        // `pid` means something only to a reader in the same namespace.
        let pid_namespace = std::fs::metadata("/proc/self/ns/pid").ok().map(|file| file.ino());
        json!({
            "version": env!("CARGO_PKG_VERSION"),
            "pid": std::process::id(),
            "pid_namespace": pid_namespace,
            "store": self.store.directory.to_string_lossy(),
            "log": self.config.log.as_ref().map(|log| log.to_string_lossy()),
            "memory": { "budget": engine.budget.bytes(), "used": engine.budget.pool.used() },
            "threads": engine.threads,
            "stripes": stripes.collect::<Vec<_>>(),
            "pending_caches": self.store.caches().pending_count(),
            "refused": self.editor.refusal(),
        })
    }
}
