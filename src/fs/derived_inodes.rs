//! The views and status files that the kernel has looked up.
//!
//! The kernel keeps one size and one page cache for each inode number, and with its write-back
//! cache it does not let a daemon correct the size. So each version of a view, and each look at a
//! status file, has a number of its own. What `stat` reports as the inode stays the same.
//!
//! The kernel remembers far more lookups than the budget could hold, but it looks such a name up
//! again before each use. So only the open files and the latest lookups are kept. Any other number
//! gets `ESTALE`, upon which the kernel looks the name up once more.

use std::collections::{HashMap, VecDeque};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::access::RequiredPermission;
use super::built_view::BuiltView;
use super::definition::ViewVersion;
use super::inode::{FileStat, Inode};
use super::names::ViewName;
use super::scheduler::CurrentView;
use super::selection::Selection;
use super::selector::SelectionName;
use crate::error::{Result, SortfsError};

/// How long a view is reserved for an `open` that was sent back with `ESTALE`.
const RESERVATION_TIME: Duration = Duration::from_secs(1);

/// A file that is not open is kept for so many further lookups, and at most twice as many.
const RECENT_LOOKUPS: u64 = 1024;

/// So many status texts wait for the `open` that may follow their lookup.
const RECENT_TEXTS: usize = 256;

/// So many selections wait for the `open` that may follow their lookup, for [`RESERVATION_TIME`].
const RECENT_SELECTIONS: usize = 16;

const STALE: SortfsError = SortfsError::Refused(libc::ESTALE);

/// One version of a view or of a status file. Whoever holds it keeps its number valid.
pub struct DerivedFile {
    /// The file's name.
    pub name: ViewName,
    /// Set if the name is that of a selection from a view.
    pub selection: Option<SelectionName>,
    /// What the kernel was told.
    pub stat: FileStat,
    /// What the file holds.
    pub contents: DerivedContents,
}

/// What a derived file holds.
pub enum DerivedContents {
    /// A view, or a selection from one.
    View(Mutex<ViewBinding>),
    /// A status.
    Status {
        /// The JSON, while it is among the recent ones or is open.
        text: Weak<String>,
        /// What a reader must be allowed.
        permissions: Vec<RequiredPermission>,
    },
}

/// The bytes that an inode number stands for.
#[derive(Clone)]
pub struct ViewBinding {
    /// The version that was looked up, or the one that was opened since.
    pub version: ViewVersion,
    /// The view that was opened under this number, whose pages the kernel may hold.
    pub opened: Weak<BuiltView>,
}

/// A file in `sorted/` whose bytes are settled.
#[derive(Clone)]
pub struct ReadyView {
    /// The view.
    pub current: CurrentView,
    /// The part of the view that the file holds, unless that is all of it.
    pub selection: Option<Arc<Selection>>,
}

impl ReadyView {
    /// The file's length.
    pub fn size(&self) -> u64 {
        self.selection.as_ref().map_or(self.current.view.summary.size, |selection| selection.size())
    }
}

impl DerivedFile {
    /// The view that the file holds, or selects from, or tells of.
    pub fn view_name(&self) -> &ViewName {
        self.selection.as_ref().map_or(&self.name, |selection| &selection.view)
    }

    /// Whether `other` is sure to be the same view, so that both can have one number.
    fn is_same_view_as(&self, other: &Self) -> bool {
        let version = |file: &Self| match &file.contents {
            DerivedContents::View(binding) => Some(binding.lock().version),
            DerivedContents::Status { .. } => None,
        };
        let versions = version(self).zip(version(other));
        self.stat == other.stat && versions.is_some_and(|(mine, theirs)| mine.is_same_as(theirs))
    }
}

/// The derived files that the kernel knows of.
#[derive(Default)]
pub struct DerivedInodes {
    state: Mutex<DerivedInodesState>,
}

#[derive(Default)]
struct DerivedInodesState {
    known: HashMap<Inode, KnownInode>,
    /// The number that each view was last given.
    latest: HashMap<ViewName, Inode>,
    reservations: Vec<ViewReservation>,
    texts: VecDeque<Arc<String>>,
    selections: VecDeque<RecentSelection>,
    /// The number of lookups since mounting.
    lookups: u64,
}

struct KnownInode {
    file: Arc<DerivedFile>,
    /// The lookups that the kernel has not forgotten.
    references: u64,
    /// The serial number of the latest lookup.
    last_lookup: u64,
}

struct RecentSelection {
    selection: Arc<Selection>,
    since: Instant,
}

/// A view that a thread has waited for, and is about to look up and open again.
struct ViewReservation {
    thread: u32,
    name: ViewName,
    ready: ReadyView,
    since: Instant,
}

impl ViewReservation {
    fn is_for(&self, thread: u32, name: &ViewName) -> bool {
        self.thread == thread && self.name == *name
    }
}

impl DerivedInodes {
    /// Counts a lookup of `file`, and returns its number.
    pub fn register(&self, file: DerivedFile) -> Inode {
        let state = &mut *self.state.lock();
        state.lookups += 1;
        if state.lookups.is_multiple_of(RECENT_LOOKUPS) {
            state.drop_idle_files();
        }
        if let Some(&inode) = state.latest.get(&file.name)
            && let Some(known) = state.known.get_mut(&inode)
            && known.file.is_same_view_as(&file)
        {
            known.references += 1;
            known.last_lookup = state.lookups;
            return inode;
        }
        let inode = Inode::derived(state.lookups);
        if let DerivedContents::View(_) = file.contents {
            state.latest.insert(file.name.clone(), inode);
        }
        let known = KnownInode { file: Arc::new(file), references: 1, last_lookup: state.lookups };
        state.known.insert(inode, known);
        inode
    }

    /// The file that has the number `inode`.
    pub fn get(&self, inode: Inode) -> Result<Arc<DerivedFile>> {
        self.state.lock().known.get(&inode).map(|known| known.file.clone()).ok_or(STALE)
    }

    /// Takes back `count` lookups.
    pub fn forget(&self, inode: Inode, count: u64) {
        let state = &mut *self.state.lock();
        let Some(known) = state.known.get_mut(&inode) else { return };
        known.references = known.references.saturating_sub(count);
        if known.references == 0 {
            if state.latest.get(&known.file.name) == Some(&inode) {
                state.latest.remove(&known.file.name);
            }
            state.known.remove(&inode);
        }
    }

    /// Keeps the text of a status file for a while.
    pub fn keep_text(&self, text: String) -> Weak<String> {
        let text = Arc::new(text);
        let mut state = self.state.lock();
        state.texts.truncate(RECENT_TEXTS - 1);
        state.texts.push_front(text.clone());
        Arc::downgrade(&text)
    }

    /// Keeps a selection that was found, so that the next requests for it need not search again.
    pub fn keep_selection(&self, selection: Arc<Selection>) {
        let mut state = self.state.lock();
        state.selections.truncate(RECENT_SELECTIONS - 1);
        state.selections.push_front(RecentSelection { selection, since: Instant::now() });
    }

    /// The selection `name` from `view`, if it was found a moment ago.
    pub fn kept_selection(
        &self,
        view: &Arc<BuiltView>,
        name: &SelectionName,
    ) -> Option<Arc<Selection>> {
        let state = self.state.lock();
        let mut selections = state.selections.iter().map(|kept| &kept.selection);
        selections.find(|kept| Arc::ptr_eq(&kept.view, view) && kept.name == *name).cloned()
    }

    /// Keeps `ready` for the next lookup and `open` of `name` by `thread`. The kernel tries an
    /// `open` only twice, so the second must succeed even if the view has changed again.
    pub fn reserve(&self, thread: u32, name: ViewName, ready: ReadyView) {
        let mut state = self.state.lock();
        state.latest.remove(&name);
        state.reservations.push(ViewReservation { thread, name, ready, since: Instant::now() });
    }

    /// The version of the file `name` that is reserved for `thread`.
    pub fn reserved(&self, thread: u32, name: &ViewName) -> Option<ReadyView> {
        let state = self.state.lock();
        let reservation = state.reservations.iter().find(|kept| kept.is_for(thread, name))?;
        Some(reservation.ready.clone())
    }

    /// The same, and ends the reservation.
    pub fn take_reserved(&self, thread: u32, name: &ViewName) -> Option<ReadyView> {
        let mut state = self.state.lock();
        let index = state.reservations.iter().position(|kept| kept.is_for(thread, name))?;
        Some(state.reservations.swap_remove(index).ready)
    }

    /// Drops the reservations and the selections that no one came back for.
    pub fn expire_reservations(&self) {
        let mut state = self.state.lock();
        state.reservations.retain(|kept| kept.since.elapsed() < RESERVATION_TIME);
        state.selections.retain(|kept| kept.since.elapsed() < RESERVATION_TIME);
    }

    /// Forgets everything.
    pub fn clear(&self) {
        *self.state.lock() = DerivedInodesState::default();
    }
}

impl DerivedInodesState {
    fn drop_idle_files(&mut self) {
        let oldest_kept = self.lookups.saturating_sub(RECENT_LOOKUPS);
        self.known.retain(|_, known| {
            let is_open = Arc::strong_count(&known.file) > 1;
            is_open || known.last_lookup >= oldest_kept
        });
        self.latest.retain(|_, inode| self.known.contains_key(inode));
    }
}
