//! Sorts a stored file for a view.
//!
//! The runs of a file's own view become the file. Any others are a cache, which needs no check of
//! its bytes: the store removes a file's caches before it changes the file, except by an append.

use std::sync::Arc;

use super::cache_access::CacheAccess;
use super::snapshot::FileSnapshot;
use crate::error::Result;
use crate::ingest::{self, EarlierSort, InputStream, SortedInput};
use crate::manifest::SortSpec;
use crate::sort::SortJob;
use crate::store::{FileState, RewritePolicy, StoredFile, ViewSortRequest};

/// The sort of one stored file for one view.
pub struct StoredFileSorter<'a> {
    /// The view's sort.
    pub job: &'a SortJob,
    /// The view's settings.
    pub spec: &'a SortSpec,
    /// The view's caches.
    pub caches: &'a CacheAccess,
    /// The file's place in the tree.
    pub input: &'a FileSnapshot,
    /// The file.
    pub file: &'a Arc<StoredFile>,
    /// The version of the file that is sorted.
    pub state: &'a FileState,
}

impl StoredFileSorter<'_> {
    /// Sorts the file with what can be reused of the `latest` sort in this mount, or else of the
    /// cached one. Only appends may have come after `latest`.
    pub fn sort(
        &self,
        rewrite: RewritePolicy,
        latest: Option<&SortedInput>,
    ) -> Result<SortedInput> {
        let Self { job, spec, input, file, state, .. } = *self;
        let name = &*input.name;
        let is_growing = input.is_growing();
        if is_growing {
            file.store_for_live_view();
        }
        let is_stream = ingest::is_read_as_stream(job, spec, name, file.reader(0..state.size))?;
        let is_cache = is_stream || !rewrite.order;
        let earlier = if is_cache { self.find_earlier_sort(latest) } else { None };
        let earlier = earlier.as_ref();
        let checkpoint = |sorted: &SortedInput| {
            if is_cache {
                self.offer(&EarlierSort::under_way(sorted, earlier));
            }
        };
        let sorted = if is_stream {
            let reader = Box::new(file.reader(0..state.size));
            let stream = InputStream { name, reader, size: Some(state.size), source: None };
            ingest::resume_input(job, spec, stream, earlier, &checkpoint)?
        } else {
            let size = (!is_growing).then_some(state.size);
            let checkpoint = &checkpoint;
            file.sort_for_view(&ViewSortRequest {
                job,
                spec,
                name,
                rewrite,
                size,
                earlier,
                checkpoint,
            })?
        };
        if is_cache {
            let sort = if is_growing { EarlierSort::partial } else { EarlierSort::whole };
            self.offer(&sort(&sorted));
        }
        file.relocate(job, rewrite)?;
        Ok(sorted)
    }

    fn find_earlier_sort(&self, latest: Option<&SortedInput>) -> Option<EarlierSort> {
        if let Some(latest) = latest {
            return Some(EarlierSort::partial(latest));
        }
        let (earlier, size): (_, u64) = self.caches.find_input(self.file.id, None)?;
        // After a rewrite, the cache may be of a later version than the one that is sorted here.
        if !self.is_current() {
            return None;
        }
        let has_same_bytes = size == self.state.size && !self.input.is_growing();
        Some(if has_same_bytes { earlier } else { earlier.without_outcome() })
    }

    /// Whether the file has at most been appended to since its version was taken.
    fn is_current(&self) -> bool {
        self.file.state().rewrites == self.state.rewrites
    }

    fn offer(&self, sort: &EarlierSort) {
        let size = self.state.size;
        self.caches.offer_input(self.file.id, size, sort, &size, || self.is_current());
    }
}
