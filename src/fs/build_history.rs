//! The outcomes of builds whose views were evicted, so that their status stays known.
//!
//! An outcome takes some 60 bytes, since like findings are kept once. Outcomes are never removed
//! one by one: when the recent generation is full, the older one is dropped whole. A view that was
//! forgotten is simply built again, as after a remount.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;

use super::built_view::{BuildFindings, ViewSummary};
use crate::error::SortfsError;

/// What one outcome takes in a B-tree, with its share of the free room there.
const OUTCOME_BYTES: usize = 64;

/// What findings or an error take beside their text.
const DETAIL_BYTES: usize = 128;

/// How a build ended.
pub type BuildOutcome = Result<ViewSummary, Box<SortfsError>>;

/// Outcomes by the signature of their view's version.
pub struct BuildHistory {
    recent: HistoryGeneration,
    older: HistoryGeneration,
    generation_bytes: usize,
}

#[derive(Default)]
struct HistoryGeneration {
    /// A hash table would need thrice its size for a moment, each time that it grows.
    outcomes: BTreeMap<u64, BuildOutcome>,
    findings: HashSet<Arc<BuildFindings>>,
    bytes: usize,
}

impl BuildHistory {
    /// A history that takes about `max_bytes` at most.
    pub fn new(max_bytes: usize) -> Self {
        Self {
            recent: HistoryGeneration::default(),
            older: HistoryGeneration::default(),
            generation_bytes: max_bytes / 2,
        }
    }

    /// The outcome for the version `signature`, if it is remembered.
    pub fn get(&self, signature: u64) -> Option<&BuildOutcome> {
        self.recent.outcomes.get(&signature).or_else(|| self.older.outcomes.get(&signature))
    }

    /// Remembers the outcome for the version `signature`.
    pub fn record(&mut self, signature: u64, mut outcome: BuildOutcome) {
        // A view that is read again and again must not push the others out.
        let is_in_older = self.older.outcomes.contains_key(&signature);
        if !is_in_older && self.recent.bytes >= self.generation_bytes {
            log::debug!("forgetting the status of {} idle views", self.older.outcomes.len());
            self.older = std::mem::take(&mut self.recent);
        }
        let generation = if is_in_older { &mut self.older } else { &mut self.recent };
        match &mut outcome {
            Ok(summary) => summary.findings = generation.intern(&summary.findings),
            Err(error) => generation.bytes += DETAIL_BYTES + error.to_string().len(),
        }
        if generation.outcomes.insert(signature, outcome).is_none() {
            generation.bytes += OUTCOME_BYTES;
        }
    }
}

impl HistoryGeneration {
    /// The one copy of `findings` that this generation keeps.
    fn intern(&mut self, findings: &Arc<BuildFindings>) -> Arc<BuildFindings> {
        if let Some(known) = self.findings.get(findings) {
            return known.clone();
        }
        let warning_bytes: usize = findings.warnings.iter().map(String::len).sum();
        self.bytes += DETAIL_BYTES + findings.detected.len() + warning_bytes;
        self.findings.insert(findings.clone());
        findings.clone()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn ready(size: u64, detected: String) -> BuildOutcome {
        let findings = Arc::new(BuildFindings { detected, ..BuildFindings::default() });
        Ok(ViewSummary { size, records: 0, build_seconds: 0.0, findings })
    }

    fn remembered(history: &BuildHistory, count: u64) -> Vec<u64> {
        let outcomes = (0..count).filter_map(|signature| history.get(signature));
        outcomes.map(|outcome| outcome.as_ref().map_or(u64::MAX, |summary| summary.size)).collect()
    }

    #[test]
    fn the_latest_outcomes_are_kept_within_the_limit() {
        let mut history = BuildHistory::new(1000 * OUTCOME_BYTES);
        (0..10_000).for_each(|number| history.record(number, ready(number, "{}".into())));
        let kept = remembered(&history, 10_000);
        assert!((450..=1000).contains(&kept.len()), "{}", kept.len());
        assert!(kept.iter().copied().eq(10_000 - kept.len() as u64..10_000));
    }

    #[test]
    fn findings_that_differ_count_towards_the_limit() {
        let mut history = BuildHistory::new(100_000);
        (0..1000).for_each(|number| history.record(number, ready(0, format!("{number:1000}"))));
        assert!((1..=100).contains(&remembered(&history, 1000).len()));
    }
}
