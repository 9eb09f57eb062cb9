//! The JSON in `status/`. Nothing here waits for a sort.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use serde_json::{Value, json};

use super::Filesystem;
use super::recipe::{FileLocation, FileSnapshot, ViewDefinition};
use super::tree::LeafEntry;
use super::view::{BuiltView, ViewSummary};
use super::views::BuildStage;
use crate::error::SortfsError;
use crate::memory::LeaseKind;
use crate::sort::plan::{DiskClass, SortPlan};
use crate::stripe::{StripeCounts, StripeTraffic};

impl Filesystem {
    /// The status of a view.
    pub(super) fn view_status(&self, recipe: &ViewDefinition) -> Value {
        let build = self.views.find(recipe);
        let stage = build.as_ref().map_or(BuildStage::Waiting, |build| build.stage());
        let progress = build.map(|build| build.progress.lock().clone()).unwrap_or_default();
        let (size, facts) =
            (recipe.input_bytes(), || recipe.inputs.iter().filter_map(FileSnapshot::facts));
        let mut summary = ViewSummary {
            records: progress.records.load(Relaxed),
            runs: progress.runs.load(Relaxed) as usize,
            ..ViewSummary::default()
        };
        let (mut done, mut total, mut time) =
            (progress.bytes.load(Relaxed), Some(size), Duration::ZERO);
        let (mut view, mut output_bytes) = (None, None);
        let lost = facts().any(|facts| facts.failure.is_some());
        let (state, error) = match (recipe.check(), stage) {
            _ if recipe.busy && !lost => {
                let writing = facts().filter(|facts| facts.writers > 0);
                (done, total) = (0, None);
                for arrival in writing.filter_map(|facts| facts.arrival) {
                    (done, time) = (done + arrival.bytes, time.max(arrival.began.elapsed()));
                    (summary.records, summary.runs) =
                        (arrival.sorted_records, arrival.sorted_runs as usize);
                }
                ("receiving", None)
            }
            (Err(error), _) | (_, BuildStage::Failed(error)) => ("failed", Some(error)),
            (_, BuildStage::Waiting) => ("sorting", None),
            (_, BuildStage::Running(since)) => {
                time = since.elapsed();
                ("sorting", None)
            }
            (_, BuildStage::Ready(ready, known, took)) => {
                let failure = ready.as_ref().and_then(|view| view.failure.lock().clone());
                let arrival =
                    facts().filter_map(|facts| facts.arrived_in).max().filter(|_| recipe.own);
                (view, output_bytes, summary) =
                    (ready, Some(known.size), ViewSummary::clone(&known));
                (done, time) = (size, took + arrival.unwrap_or_default());
                (if failure.is_some() { "failed" } else { "ready" }, failure)
            }
        };
        let engine = &self.store.engine;
        let block_size = recipe.spec.as_ref().ok().and_then(|spec| spec.block_size);
        let room = engine.budget.leases.capacity(LeaseKind::Writing);
        let disks = view.as_ref().map_or(DiskClass::Fast, |view| DiskClass::of(&view.job.stripes));
        let plan =
            SortPlan::new(size, engine.budget.bytes(), room, engine.threads, block_size, disks);
        let passes = match &view {
            Some(view) if summary.merge_passes == 0 && view.output().merge.is_resident() => 1,
            Some(_) => 2 + summary.merge_passes,
            None => plan.passes,
        };
        let mut warnings = [&recipe.warnings[..], &summary.warnings].concat();
        let stripes = self.stripes_status(recipe, view.as_ref(), &mut warnings);
        let seconds = time.as_secs_f64();
        json!({
            "state": state,
            "error": error.map(|error| error.to_string()),
            "warnings": warnings,
            "input_bytes": size,
            "output_bytes": output_bytes,
            "records": summary.records,
            "runs": summary.runs,
            "passes": passes,
            "progress": {
                "done_bytes": done.min(size),
                "total_bytes": total,
                "seconds": seconds,
                "bytes_per_second": if seconds > 0.0 { (done as f64 / seconds).round() } else { 0.0 },
            },
            "plan": plan,
            "memory_bytes": view.map_or(0, |view| self.memory_of(&view)),
            "detected": serde_json::from_str(&summary.detected).unwrap_or_else(|_| json!({})),
            "stripes": stripes,
        })
    }

    /// The memory of a view's resident runs and of its readers.
    fn memory_of(&self, view: &Arc<BuiltView>) -> usize {
        let handles = self.handles.views();
        let readers = handles.iter().filter(|handle| Arc::ptr_eq(&handle.view, view));
        view.output().merge.resident_bytes() + readers.map(|handle| handle.memory()).sum::<usize>()
    }

    /// The stripes that a view is told to use, and any other that it has used.
    fn stripes_status(
        &self,
        recipe: &ViewDefinition,
        view: Option<&Arc<BuiltView>>,
        warnings: &mut Vec<String>,
    ) -> Vec<Value> {
        let stored = recipe.inputs.iter().filter_map(|member| match &member.found {
            Ok(FileLocation::Stored(input, _)) => Some(&input.traffic),
            _ => None,
        });
        let mut traffic: Vec<&Arc<StripeTraffic>> =
            stored.chain(view.map(|it| &it.job.stripes.traffic)).collect();
        traffic.dedup_by(|a, b| Arc::ptr_eq(a, b));
        let placement = self.placement(recipe.spec.as_ref().ok(), Arc::default());
        let named = placement.map_or(Vec::new(), |placement| placement.stripes.clone());
        let others = self
            .store
            .stripes()
            .into_iter()
            .filter(|it| named.iter().all(|named| named.stripe.id != it.id));
        let all = named
            .iter()
            .map(|it| (it.stripe.clone(), it.weight))
            .chain(others.map(|stripe| (stripe, 0.0)));
        let described = all.filter_map(|(stripe, weight)| {
            let counts = traffic.iter().map(|traffic| traffic.of(stripe.id));
            let (written, read) = counts.fold((0, 0), |sum, counts| (sum.0 + counts.written, sum.1 + counts.read));
            if weight > 0.0 && stripe.counts().stored > 0 {
                warnings.extend(stripe.ensure_open().err().map(|error| error.to_string()));
            }
            let path = stripe.directory().to_string_lossy();
            (weight > 0.0 || written + read > 0)
                .then(|| json!({ "path": path, "weight": weight, "bytes_written": written, "bytes_read": read }))
        });
        described.collect()
    }

    /// The status of a manifest, if it is bad.
    pub(super) fn manifest_status(&self, entry: LeafEntry) -> Option<Value> {
        let size = self.member(entry.clone()).size();
        let error: SortfsError = self.check_manifest(entry).err()?;
        Some(json!({
            "state": "failed",
            "error": error.to_string(),
            "warnings": [],
            "input_bytes": size,
            "records": 0,
            "runs": 0,
            "passes": 0,
            "detected": {},
            "stripes": [],
        }))
    }

    /// The status of the mount.
    pub(super) fn mount_status(&self) -> Value {
        let stripes = self.store.stripes().into_iter().map(|stripe| {
            let StripeCounts { written, read, stored } = stripe.counts();
            let path = stripe.directory().to_string_lossy();
            json!({ "path": path, "bytes_written": written, "bytes_read": read, "bytes_stored": stored })
        });
        let engine = &self.store.engine;
        json!({
            "version": env!("CARGO_PKG_VERSION"),
            "pid": std::process::id(), "pid_namespace": std::fs::metadata("/proc/self/ns/pid").ok().map(|m| std::os::unix::fs::MetadataExt::ino(&m)),
            "store": self.store.directory.to_string_lossy(),
            "log": self.config.log.as_ref().map(|log| log.to_string_lossy()),
            "memory": { "budget": engine.budget.bytes(), "used": engine.budget.pool.used() },
            "threads": engine.threads,
            "stripes": stripes.collect::<Vec<_>>(),
            "refused": *self.refusal.lock(),
        })
    }
}
