//! What runs are formed for, which decides which records they keep and when they are written.

use std::sync::Arc;

use crate::sort::aggregation::Aggregation;
use crate::sort::job::SortJob;
use crate::sort::run::RunSource;

/// Which records a run needs.
#[derive(Clone, Debug, Default)]
pub struct RecordFilter {
    /// Only one of each key group.
    pub aggregation: Option<Aggregation>,
    /// Only so many.
    pub limit: Option<u64>,
    /// Only those with smaller keys than this, since enough earlier records are as small.
    pub ceiling: Option<Arc<[u8]>>,
}

impl RecordFilter {
    /// The records that the output of `job` needs.
    pub fn of(job: &SortJob) -> Self {
        Self { aggregation: job.aggregation, limit: job.limit, ceiling: None }
    }

    /// Whether a run's number of records must be that of its key groups, which a limit counts.
    pub(super) fn must_combine(&self) -> bool {
        self.aggregation.is_some() && self.limit.is_some()
    }
}

/// What the runs are for.
#[derive(Clone)]
pub enum RunPurpose {
    /// The runs are the only copy of the input: each is stored at once, with its permutation.
    Store {
        /// Whether what does not parse is stored as written. Otherwise it is a failure.
        tolerant: bool,
    },
    /// The runs serve a view alone, and are written only when memory is short.
    View {
        /// The records that the view needs.
        filter: RecordFilter,
        /// The file that the bytes come from. Where that is in order, it is only indexed.
        source: Option<Arc<dyn RunSource>>,
        /// Whether memory is known to be short, so that runs are written at once.
        spill: bool,
    },
}

impl RunPurpose {
    /// For a view of the records that `filter` asks for.
    pub fn view(filter: RecordFilter) -> Self {
        Self::View { filter, source: None, spill: false }
    }

    /// Whether the input must be restorable from the runs.
    pub(super) fn needs_permutation(&self) -> bool {
        matches!(self, Self::Store { .. })
    }

    /// Whether only the first so many records are needed.
    pub(super) fn has_limit(&self) -> bool {
        matches!(self, Self::View { filter: RecordFilter { limit: Some(_), .. }, .. })
    }
}
