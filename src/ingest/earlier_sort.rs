//! What one sort of an input leaves for the next, whether it finished or not.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::sorted_input::{ReusableRun, SortedInput};
use crate::layout::FileLayout;
use crate::sort::SortedRun;

/// Is told how far a sort has come, whenever it has finished more runs.
pub type SortCheckpoint<'a> = &'a dyn Fn(&SortedInput);

/// The work of an earlier sort. Whoever passes it on vouches that the input still begins with the
/// bytes that were sorted and, if there is an `outcome`, that it has no others.
#[derive(Clone)]
pub struct EarlierSort {
    codec_identity: String,
    records_offset: usize,
    reusable_runs: Vec<ReusableRun>,
    outcome: Option<SortOutcome<Arc<SortedRun>>>,
}

/// All of a [`SortedInput`] that takes the whole input to find. `Run` is a run, or its number.
#[derive(Clone, Serialize, Deserialize)]
struct SortOutcome<Run> {
    runs: Vec<Run>,
    records: u64,
    comments: Vec<u8>,
    footer: Vec<u8>,
    warnings: Vec<String>,
}

impl<Run> SortOutcome<Run> {
    /// The same outcome with each run converted, unless one cannot be.
    fn map_runs<Other>(
        self,
        convert: impl FnMut(Run) -> Option<Other>,
    ) -> Option<SortOutcome<Other>> {
        let Self { runs, records, comments, footer, warnings } = self;
        let runs = runs.into_iter().map(convert).collect::<Option<_>>()?;
        Some(SortOutcome { runs, records, comments, footer, warnings })
    }
}

/// An [`EarlierSort`] in a form that can be stored, with numbers in place of its runs.
#[derive(Serialize, Deserialize)]
pub struct EarlierSortNote {
    codec_identity: String,
    records_offset: usize,
    reusable_runs: Vec<ReusableRunNote>,
    outcome: Option<SortOutcome<usize>>,
}

#[derive(Serialize, Deserialize)]
struct ReusableRunNote {
    range: Range<u64>,
    records: u64,
    lines: u64,
    run: usize,
}

impl EarlierSort {
    /// The runs of `sorted`, for a sort that has more to read.
    pub fn partial(sorted: &SortedInput) -> Self {
        Self {
            codec_identity: sorted.layout.codec.identity().into(),
            records_offset: sorted.layout.records_offset,
            reusable_runs: sorted.reusable_runs.clone(),
            outcome: None,
        }
    }

    /// All of `sorted`, which is the sort of a whole input.
    pub fn whole(sorted: &SortedInput) -> Self {
        let outcome = SortOutcome {
            runs: sorted.runs.clone(),
            records: sorted.records,
            comments: sorted.comments.clone(),
            footer: sorted.footer.clone(),
            warnings: sorted.layout.warnings.clone(),
        };
        Self { outcome: Some(outcome), ..Self::partial(sorted) }
    }

    /// The runs of a sort that has come as far as `sorted`, and those of the `earlier` one that it
    /// has yet to reach.
    pub fn under_way(sorted: &SortedInput, earlier: Option<&Self>) -> Self {
        let mut sort = Self::partial(sorted);
        let reached = sort.covered_bytes();
        let earlier_runs = earlier.map_or(&[][..], |earlier| earlier.runs_for(&sorted.layout));
        let ahead = earlier_runs.iter().filter(|run| run.range.start >= reached);
        sort.reusable_runs.extend(ahead.cloned());
        sort
    }

    /// This sort as it serves an input that has grown since.
    pub fn without_outcome(self) -> Self {
        Self { outcome: None, ..self }
    }

    /// The offset in the input at which the last reusable run ends.
    pub fn covered_bytes(&self) -> u64 {
        self.reusable_runs.last().map_or(0, |run| run.range.end)
    }

    fn fits(&self, layout: &FileLayout) -> bool {
        self.codec_identity == layout.codec.identity()
            && self.records_offset == layout.records_offset
    }

    /// The runs that a sort by `layout` can take over, in input order.
    pub fn runs_for(&self, layout: &FileLayout) -> &[ReusableRun] {
        if self.fits(layout) { &self.reusable_runs } else { &[] }
    }

    /// The result of a sort by `layout`, if this sort has all of it.
    pub fn restore(&self, layout: &FileLayout) -> Option<SortedInput> {
        let outcome = self.outcome.clone().filter(|_| self.fits(layout))?;
        let SortOutcome { runs, records, comments, footer, warnings } = outcome;
        let mut layout = layout.clone();
        layout.warnings = warnings;
        let reusable_runs = self.reusable_runs.clone();
        Some(SortedInput { layout, runs, records, reusable_runs, comments, footer })
    }

    /// The note for this sort. The runs that it numbers are added to `runs`, each once.
    pub fn to_note(&self, runs: &mut Vec<Arc<SortedRun>>) -> EarlierSortNote {
        let mut numbers = HashMap::new();
        let mut number_of = |run: &Arc<SortedRun>| {
            *numbers.entry(Arc::as_ptr(run)).or_insert_with(|| {
                runs.push(run.clone());
                runs.len() - 1
            })
        };
        let reusable_runs = self.reusable_runs.iter().map(|reusable| ReusableRunNote {
            range: reusable.range.clone(),
            records: reusable.records,
            lines: reusable.lines,
            run: number_of(&reusable.run),
        });
        EarlierSortNote {
            codec_identity: self.codec_identity.clone(),
            records_offset: self.records_offset,
            reusable_runs: reusable_runs.collect(),
            outcome: self.outcome.clone().and_then(|it| it.map_runs(|run| Some(number_of(&run)))),
        }
    }

    /// What is left of the sort of `note`, given those of its `runs` that still exist.
    pub fn from_note(note: EarlierSortNote, runs: &[Option<Arc<SortedRun>>]) -> Self {
        let find = |number: usize| runs.get(number).cloned().flatten();
        let reusable_runs = note.reusable_runs.into_iter().filter_map(|noted| {
            let ReusableRunNote { range, records, lines, run } = noted;
            Some(ReusableRun { range, records, lines, run: find(run)? })
        });
        Self {
            codec_identity: note.codec_identity,
            records_offset: note.records_offset,
            reusable_runs: reusable_runs.collect(),
            outcome: note.outcome.and_then(|outcome| outcome.map_runs(find)),
        }
    }
}
