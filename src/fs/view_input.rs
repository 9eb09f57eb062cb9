//! Sorts a view that is the input of another.
//!
//! To read a view takes a reading lease, and to sort it takes writing leases and at times a reading
//! one of its own. One thread that did both at once could wait for itself. So the view is first
//! copied to the stripes, which needs no lease but the reader's, and then sorted from there.

use std::sync::Arc;

use super::built_view::BuiltView;
use super::snapshot::InputView;
use super::view_handle::ViewHandle;
use crate::error::Result;
use crate::ingest::{self, InputStream, SortedInput, Spool};
use crate::manifest::SortSpec;
use crate::sort::SortJob;

/// Builds a view that is an input, or waits for it. Cancelled if the view has another version by now.
pub type ViewSource<'a> = &'a dyn Fn(&InputView) -> Result<Arc<BuiltView>>;

/// The view is copied in steps of this size, or of this share of the budget if that is less.
const STEP_BYTES: usize = 1 << 20;
const BUDGET_PER_STEP_BYTE: usize = 64;

/// Sorts the bytes of `view` as the input `name`.
pub fn sort_view(
    job: &SortJob,
    spec: &SortSpec,
    name: &str,
    view: Arc<BuiltView>,
) -> Result<SortedInput> {
    let size = view.summary.size;
    log::debug!("{name}: sorting the {size} bytes of this view again");
    let step_bytes = STEP_BYTES.min(job.engine.budget.bytes() / BUDGET_PER_STEP_BYTE);
    let mut spool = Spool::new(job);
    let mut step = Vec::new();
    // A handle gives its memory up when others wait, as that of any program would.
    let handle = ViewHandle::open(view, None);
    for offset in (0..size).step_by(step_bytes) {
        job.progress.check_cancelled()?;
        step.clear();
        handle
            .read(offset, step_bytes, |parts| parts.iter().for_each(|part| step.extend(*part)))?;
        spool.append(&step)?;
    }
    drop(handle);
    let stream = InputStream { name, reader: Box::new(spool), size: Some(size), source: None };
    ingest::sort_input(job, spec, stream)
}
