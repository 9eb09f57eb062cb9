//! Sorted inputs, shared among the views that need one input in one order.
//!
//! The table holds a sort only weakly. Views keep theirs alive, and the view cache keeps those of
//! an outdated view until the next build has taken what it can from them.

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use super::linked_sort::LinkedSort;
use super::signature::signature;
use super::snapshot::FileSnapshot;
use crate::error::Result;
use crate::ingest::SortedInput;
use crate::manifest::SortSpec;
use crate::store::{NodeId, StoredFile};

/// Names one input in one order, whatever its version.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct SharedSortKey {
    input: NodeId,
    order: u64,
}

impl SharedSortKey {
    /// The key of `input` as sorted by `spec`.
    pub fn new(input: &FileSnapshot, spec: &SortSpec) -> Self {
        // The name counts, since it tells the format.
        Self { input: input.entry.id, order: signature((format!("{spec:?}"), &input.name)) }
    }
}

/// The runs of an input, and what tells whether they serve for a later version of it.
pub enum InputRuns {
    /// Those of a stored file.
    Stored {
        /// The runs.
        runs: SortedInput,
        /// The file's count of rewrites, which stays the same while it is only appended to.
        rewrites: u64,
        /// Keeps the file loaded, so that its status goes on counting its transfers.
        _file: Arc<StoredFile>,
    },
    /// Those of a linked file.
    Linked(LinkedSort),
    /// Those of a view, in which a change may lie anywhere.
    View(SortedInput),
}

/// One version of one input, in one order.
pub struct SharedSort {
    key: SharedSortKey,
    /// The stamp of the input, unless that was racy and so vouches for nothing.
    stamp: Option<u64>,
    runs: InputRuns,
    /// Whether a run may have failed to read back, so that no later view may use the sort.
    is_suspect: AtomicBool,
}

impl SharedSort {
    /// The input and the order.
    pub fn key(&self) -> SharedSortKey {
        self.key
    }

    /// The node of the input.
    pub fn input(&self) -> NodeId {
        self.key.input
    }

    /// Keeps later views from using this sort, since one of its runs may be damaged.
    pub fn mark_suspect(&self) {
        self.is_suspect.store(true, Relaxed);
    }

    /// The sorted runs.
    pub fn runs(&self) -> &SortedInput {
        match &self.runs {
            InputRuns::Stored { runs, .. } | InputRuns::View(runs) => runs,
            InputRuns::Linked(linked) => &linked.runs,
        }
    }

    /// The sort, if the input is a link.
    pub fn linked(&self) -> Option<&LinkedSort> {
        match &self.runs {
            InputRuns::Stored { .. } | InputRuns::View(_) => None,
            InputRuns::Linked(linked) => Some(linked),
        }
    }

    /// Whether `input` is the very version that was sorted.
    pub fn is_of(&self, input: &FileSnapshot) -> bool {
        self.stamp == Some(input.stamp)
    }

    /// Whether `input` may begin with the bytes that were sorted. For a stored file that is
    /// certain, and for a link only reading it can tell.
    pub fn may_be_prefix_of(&self, input: &FileSnapshot) -> bool {
        match (&self.runs, input.stored_state()) {
            (InputRuns::Stored { rewrites, .. }, Some(state)) => *rewrites == state.rewrites,
            (InputRuns::Stored { .. }, None) => false,
            (InputRuns::Linked(_), _) => true,
            (InputRuns::View(_), _) => self.is_of(input),
        }
    }
}

/// The latest sort of one key. It is locked during a sort, so that none is made twice at once.
type SharedSortSlot = Arc<Mutex<Weak<SharedSort>>>;

/// The sorted inputs that some view holds.
#[derive(Default)]
pub struct SharedSorts {
    slots: Mutex<HashMap<SharedSortKey, SharedSortSlot>>,
}

impl SharedSorts {
    /// The sort of `input` by `spec`. If `may_share` allows it, that is one which exists already.
    /// Otherwise `sort` makes it, and is given the latest one that may be of use.
    pub fn get_or_sort(
        &self,
        input: &FileSnapshot,
        spec: &SortSpec,
        may_share: bool,
        sort: impl FnOnce(Option<&SharedSort>) -> Result<InputRuns>,
    ) -> Result<Arc<SharedSort>> {
        let key = SharedSortKey::new(input, spec);
        let slot = self.slot(key);
        let mut latest = slot.lock();
        let earlier = latest.upgrade().filter(|earlier| !earlier.is_suspect.load(Relaxed));
        if let Some(same) = earlier.as_ref().filter(|earlier| may_share && earlier.is_of(input)) {
            log::debug!("{}: is sorted already", input.name);
            return Ok(same.clone());
        }
        let runs = sort(earlier.as_deref().filter(|earlier| earlier.may_be_prefix_of(input)))?;
        let stamp = (!input.is_racy()).then_some(input.stamp);
        let sorted = Arc::new(SharedSort { key, stamp, runs, is_suspect: AtomicBool::new(false) });
        *latest = Arc::downgrade(&sorted);
        Ok(sorted)
    }

    /// Whether there is a sort of any version of `input` by `spec`.
    pub fn has_sort_of(&self, input: &FileSnapshot, spec: &SortSpec) -> bool {
        self.slot(SharedSortKey::new(input, spec)).lock().strong_count() > 0
    }

    /// Has the next sort of `input` by `spec` begin afresh.
    pub fn forget(&self, input: &FileSnapshot, spec: &SortSpec) {
        *self.slot(SharedSortKey::new(input, spec)).lock() = Weak::new();
    }

    fn slot(&self, key: SharedSortKey) -> SharedSortSlot {
        let mut slots = self.slots.lock();
        // Dead slots go when the table would grow. A slot that no one else holds is not locked.
        if slots.len() == slots.capacity() {
            slots.retain(|_, slot| Arc::strong_count(slot) > 1 || slot.lock().strong_count() > 0);
        }
        slots.entry(key).or_default().clone()
    }
}
