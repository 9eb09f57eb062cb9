//! The table of open files and directories.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use parking_lot::{Mutex, RwLock};

use super::built_view::BuiltView;
use super::derived_inodes::DerivedFile;
use super::listing::DirectoryListing;
use super::view_handle::ViewHandle;
use crate::error::{Result, SortfsError};
use crate::store::StoredFile;

/// The number of an open file or directory.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct HandleId(pub u64);

/// How a file is opened.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AccessMode {
    /// For reading.
    Read,
    /// For writing too.
    Write,
    /// For writing, having just been made.
    Create,
}

/// What a handle stands for.
#[derive(Clone)]
pub enum OpenHandle {
    /// An input or a manifest.
    Input(Arc<InputHandle>),
    /// A view.
    View(Arc<ViewHandle>),
    /// The text of a status file.
    Status(Arc<String>),
    /// A directory.
    Directory(Arc<Mutex<DirectoryListing>>),
}

/// An open input or manifest.
pub struct InputHandle {
    /// The file.
    pub file: Arc<StoredFile>,
    /// Set if the handle can write.
    pub session: Option<WriteAccess>,
}

impl InputHandle {
    /// Whether the handle writes to a file whose view is live.
    pub fn writes_live_file(&self) -> bool {
        self.session.as_ref().is_some_and(|session| session.is_live)
    }
}

/// What a handle that can write must remember until it is closed.
pub struct WriteAccess {
    /// Whether the file was made or truncated while it was open, which its last close completes.
    pub was_truncated: AtomicBool,
    /// The version of the file when it was opened.
    pub opened_version: u64,
    /// Whether the file's own view was live when it was opened.
    pub is_live: bool,
}

struct HandleEntry {
    handle: OpenHandle,
    /// Keeps the inode number of a view or a status file valid, for `fstat`.
    _derived: Option<Arc<DerivedFile>>,
}

/// All handles.
#[derive(Default)]
pub struct HandleTable {
    entries: RwLock<HashMap<HandleId, HandleEntry>>,
    last_id: AtomicU64,
}

impl HandleTable {
    /// Adds the handle of a node.
    pub fn add(&self, handle: OpenHandle) -> HandleId {
        self.insert(HandleEntry { handle, _derived: None })
    }

    /// Adds a handle of the view or status file `file`.
    pub fn add_derived(&self, handle: OpenHandle, file: Arc<DerivedFile>) -> HandleId {
        self.insert(HandleEntry { handle, _derived: Some(file) })
    }

    fn insert(&self, entry: HandleEntry) -> HandleId {
        let id = HandleId(self.last_id.fetch_add(1, Relaxed) + 1);
        self.entries.write().insert(id, entry);
        id
    }

    /// What `id` stands for.
    pub fn get(&self, id: HandleId) -> Result<OpenHandle> {
        let entries = self.entries.read();
        entries.get(&id).map(|entry| entry.handle.clone()).ok_or(SortfsError::Refused(libc::EBADF))
    }

    /// Takes `id` out of the table.
    pub fn remove(&self, id: HandleId) -> Option<OpenHandle> {
        self.entries.write().remove(&id).map(|entry| entry.handle)
    }

    /// The handles of all views.
    pub fn views(&self) -> Vec<Arc<ViewHandle>> {
        self.select(|handle| match handle {
            OpenHandle::View(view) => Some(view.clone()),
            _ => None,
        })
    }

    /// The handles of `view`.
    pub fn readers_of(&self, view: &Arc<BuiltView>) -> Vec<Arc<ViewHandle>> {
        self.views().into_iter().filter(|handle| handle.reads(view)).collect()
    }

    /// The handles that can write.
    pub fn writers(&self) -> Vec<Arc<InputHandle>> {
        self.select(|handle| match handle {
            OpenHandle::Input(input) if input.session.is_some() => Some(input.clone()),
            _ => None,
        })
    }

    fn select<T>(&self, pick: impl Fn(&OpenHandle) -> Option<T>) -> Vec<T> {
        self.entries.read().values().filter_map(|entry| pick(&entry.handle)).collect()
    }

    /// Forgets all handles.
    pub fn clear(&self) {
        // Dropping a view's handle waits for its merge threads, so the lock is released first.
        let entries = std::mem::take(&mut *self.entries.write());
        drop(entries);
    }
}
