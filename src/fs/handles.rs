//! Open files and directories, and reading and writing through them.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use parking_lot::RwLock;

use super::access::{Caller, RequiredPermission};
use super::browse::DirectoryEntry;
use super::inode::{DerivedContents, Inode};
use super::view::ViewHandle;
use super::{Filesystem, log_failure, names, now};
use crate::error::{Result, SortfsError};
use crate::store::{NodeId, StoredFile};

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

#[derive(Clone)]
enum OpenFile {
    Input(Arc<StoredFile>, Option<Arc<WriteSession>>),
    View(Arc<ViewHandle>),
    Text(Arc<String>),
    Listing(Arc<[DirectoryEntry]>),
}

/// A handle that can write.
struct WriteSession {
    /// Whether the file was made or emptied while it was open, which its last close completes.
    emptied: AtomicBool,
    /// The version of the file when it was opened.
    version: u64,
}

/// All handles.
#[derive(Default)]
pub struct HandleTable {
    open: RwLock<HashMap<HandleId, OpenFile>>,
    count: AtomicU64,
}

impl HandleTable {
    fn add(&self, open: OpenFile) -> HandleId {
        let handle = HandleId(self.count.fetch_add(1, Relaxed) + 1);
        self.open.write().insert(handle, open);
        handle
    }

    fn get(&self, handle: HandleId) -> Result<OpenFile> {
        self.open.read().get(&handle).cloned().ok_or(SortfsError::Refused(libc::EBADF))
    }

    /// The open views.
    pub fn views(&self) -> Vec<Arc<ViewHandle>> {
        let open = self.open.read();
        open.values()
            .filter_map(|open| if let OpenFile::View(it) = open { Some(it.clone()) } else { None })
            .collect()
    }

    /// Forgets them all.
    pub fn clear(&self) {
        let open = std::mem::take(&mut *self.open.write());
        drop(open);
    }
}

impl Filesystem {
    /// Whether opening `inode` may wait, which only a view does.
    pub fn is_view(&self, inode: Inode) -> bool {
        self.versions
            .lock()
            .get(inode)
            .is_ok_and(|it| matches!(it.contents, DerivedContents::View(..)))
    }

    /// Opens a file. For a view this waits, for as long as it is `wanted`. It fails with `ESTALE`
    /// if `inode` is not the version that was waited for: a second lookup then finds that.
    pub fn open(
        self: &Arc<Self>,
        caller: Caller,
        inode: Inode,
        access: AccessMode,
        wanted: &dyn Fn() -> bool,
    ) -> Result<HandleId> {
        if access != AccessMode::Read || inode.node().is_some() {
            return self.open_input(self.changeable(inode)?, access);
        }
        let admit =
            |gates: &[RequiredPermission]| match gates.iter().all(|gate| gate.admits(caller)) {
                true => Ok(()),
                false => Err(SortfsError::Refused(libc::EACCES)),
            };
        let version = self.versions.lock().get(inode)?.clone();
        let (signature, bound) = match version.contents {
            DerivedContents::View(signature, bound) => (signature, bound.upgrade()),
            DerivedContents::Status(text, gates) => {
                admit(&gates)?;
                let text = text.upgrade().ok_or(SortfsError::Refused(libc::ESTALE))?;
                self.views.note(version.name.directory, &version.name.name);
                return Ok(self.handles.add(OpenFile::Text(text)));
            }
        };
        let promised = self.versions.lock().promised(caller.pid, &version.name, true);
        let is_open =
            |view: &_| self.handles.views().iter().any(|handle| Arc::ptr_eq(&handle.view, view));
        let (recipe, view) = match (promised, self.recipe(&version.name)) {
            (Some(promised), _) => promised,
            // A descriptor is opened again, as by /dev/stdin, and stays the snapshot that it is.
            (None, recipe)
                if recipe
                    .as_ref()
                    .map_or(true, |it| it.signature != signature && it.gates.is_empty())
                    && let Some(view) = bound.clone().filter(is_open) =>
            {
                return Ok(self.handles.add(OpenFile::View(ViewHandle::open(view))));
            }
            (None, recipe) => {
                admit(&recipe?.gates)?;
                self.await_view(&version.name, wanted)?
            }
        };
        admit(&recipe.gates)?;
        view.reach()?;
        let mut versions = self.versions.lock();
        let version = versions.get(inode)?;
        let DerivedContents::View(signature, bound) = &mut version.contents else {
            return Err(SortfsError::Refused(libc::ESTALE));
        };
        let taken = *signature != recipe.signature && bound.strong_count() > 0;
        let (told, real) = (version.stat.attributes, recipe.attributes);
        if taken
            || version.stat.size != view.summary.size
            || (told.uid, told.gid, told.mode) != (real.uid, real.gid, real.mode)
        {
            versions.promise(caller.pid, recipe, view);
            return Err(SortfsError::Refused(libc::ESTALE));
        }
        (*signature, *bound) = (recipe.signature, Arc::downgrade(&view));
        Ok(self.handles.add(OpenFile::View(ViewHandle::open(view))))
    }

    fn open_input(&self, id: NodeId, access: AccessMode) -> Result<HandleId> {
        let input = self.tree.read().input(id)?;
        let orders =
            (access != AccessMode::Read).then(|| self.orders(id, &input.traffic)).transpose()?;
        self.tree.write().node_mut(id)?.handles += 1;
        let writing = orders.map(|orders| {
            input.open_writer(orders);
            self.announce(id);
            Arc::new(WriteSession {
                emptied: (access == AccessMode::Create).into(),
                version: input.state().version,
            })
        });
        Ok(self.handles.add(OpenFile::Input(input, writing)))
    }

    fn announce(&self, id: NodeId) {
        if let Ok(node) = self.tree.read().node(id)
            && let Some(parent) = node.parent
        {
            self.views.note(parent, &node.name);
        }
    }

    /// Opens a directory.
    pub fn open_directory(&self) -> HandleId {
        self.handles.add(OpenFile::Listing(Arc::default()))
    }

    /// The entries of an open directory, as they were when it was last `rewound` to its start.
    pub fn listing(
        &self,
        inode: Inode,
        handle: HandleId,
        rewound: bool,
    ) -> Result<Arc<[DirectoryEntry]>> {
        if rewound {
            let listing = OpenFile::Listing(self.list(inode)?.into());
            self.handles.open.write().insert(handle, listing);
        }
        match self.handles.get(handle)? {
            OpenFile::Listing(listing) => Ok(listing),
            _ => Err(SortfsError::Refused(libc::ENOTDIR)),
        }
    }

    /// Whether a read through `handle` may have to wait for other readers.
    pub fn read_may_wait(&self, handle: HandleId) -> bool {
        matches!(self.handles.get(handle), Ok(OpenFile::View(view)) if view.may_wait())
    }

    /// Calls `take` with the `length` bytes at `offset`, or as many as there are, in parts.
    pub fn read(
        &self,
        handle: HandleId,
        offset: u64,
        length: usize,
        take: impl FnOnce(&[&[u8]]),
    ) -> Result<()> {
        match self.handles.get(handle)? {
            OpenFile::View(view) => view.read(offset, length, take)?,
            OpenFile::Input(input, _) => {
                let mut buffer = self.store.engine.budget.pool.buffer(length);
                let count = input
                    .read(offset, &mut buffer[..length])
                    .inspect_err(|error| log_failure(&self.tree.read().path(input.id), error))?;
                take(&[&buffer[..count]]);
            }
            OpenFile::Text(text) => {
                let rest = text.as_bytes().get(offset as usize..).unwrap_or_default();
                take(&[&rest[..length.min(rest.len())]]);
            }
            OpenFile::Listing(_) => return Err(SortfsError::Refused(libc::EISDIR)),
        }
        Ok(())
    }

    /// Writes to an input. Writes `from_cache` are the kernel's, and may come out of order.
    /// `accepted` may be called early; a failure after it is reported to the next write or close.
    pub fn write(
        &self,
        handle: HandleId,
        offset: u64,
        data: &[u8],
        from_cache: bool,
        accepted: impl FnOnce(),
    ) -> Result<()> {
        let OpenFile::Input(input, Some(_)) = self.handles.get(handle)? else {
            return Err(SortfsError::Refused(libc::EBADF));
        };
        if self.is_closing() {
            return Err(SortfsError::Refused(libc::ENOTCONN));
        }
        if !from_cache
            && !self.config.kernel_keeps_times
            && let Ok(node) = self.tree.write().node_mut(input.id)
        {
            let time = now();
            (node.attributes.modified, node.attributes.changed, node.touched) = (time, time, true);
        }
        input.write(offset, data, from_cache, accepted)
    }

    /// Sets the length of a file, which need not be open.
    pub(super) fn truncate(&self, id: NodeId, size: u64) -> Result<()> {
        let input = self.tree.read().input(id)?;
        let mut held = false;
        for open in self.handles.open.read().values() {
            if let OpenFile::Input(open, Some(writing)) = open
                && open.id == id
            {
                writing.emptied.store(true, Relaxed);
                held = true;
            }
        }
        input.open_writer(self.orders(id, &input.traffic)?);
        let truncated = input.truncate(size);
        input.close_writer(!held);
        self.announce(id);
        truncated
    }

    /// A descriptor of `handle` is closed: stores what was written, and judges a manifest.
    pub fn flush(&self, handle: HandleId) -> Result<()> {
        let OpenFile::Input(input, Some(writing)) = self.handles.get(handle)? else {
            return Ok(());
        };
        input.flush()?;
        self.store_times(input.id)?;
        let (entry, facts) = (self.tree.read().entry(input.id), input.state());
        match entry.filter(|entry| entry.path.file_name().is_some_and(names::is_manifest)) {
            Some(entry) if facts.version != writing.version && facts.size > 0 => {
                self.check_manifest(entry).inspect_err(|error| log::error!("{error}"))
            }
            _ => Ok(()),
        }
    }

    /// Makes a file durable, or else the tree.
    pub fn sync(&self, handle: HandleId) -> Result<()> {
        match self.handles.get(handle)? {
            OpenFile::Input(input, _) => self.store_times(input.id).and_then(|()| input.sync()),
            OpenFile::Listing(_) => self.store.sync(),
            OpenFile::View(_) | OpenFile::Text(_) => Ok(()),
        }
    }

    /// The last descriptor of `handle` is closed.
    pub fn release(&self, handle: HandleId) {
        let open = self.handles.open.write().remove(&handle);
        let Some(OpenFile::Input(input, writing)) = open else { return };
        if let Some(writing) = writing {
            input.close_writer(writing.emptied.load(Relaxed));
            self.announce(input.id);
        }
        let mut tree = self.tree.write();
        if let Ok(node) = tree.node_mut(input.id) {
            node.handles -= 1;
        }
        tree.prune(input.id);
    }
}

/// A file that is open for writing.
pub struct WrittenFile {
    /// The kernel's number for the file.
    pub inode: Inode,
    /// Its path in the mount.
    pub path: std::path::PathBuf,
}

impl Filesystem {
    /// Makes the tree durable.
    pub fn sync_tree(&self) -> Result<()> {
        self.store.sync()
    }

    /// The files that are open for writing, and still have a name.
    pub fn files_open_for_writing(&self) -> Vec<WrittenFile> {
        let mut written = HashMap::new();
        for open in self.handles.open.read().values() {
            if let OpenFile::Input(file, Some(_)) = open {
                written.insert(file.id, file.clone());
            }
        }
        let describe = |id| {
            let path = self.tree.read().entry(id)?.path;
            Some(WrittenFile { inode: Inode::of(super::inode::MountArea::Inputs, id), path })
        };
        written.into_keys().filter_map(describe).collect()
    }

    /// Calls `add` with each entry from `offset` on and the offset after it, until it returns true.
    pub fn read_directory(
        &self,
        inode: Inode,
        handle: HandleId,
        offset: u64,
        mut add: impl FnMut(u64, &DirectoryEntry) -> bool,
    ) -> Result<()> {
        let listing = self.listing(inode, handle, offset == 0)?;
        for (next_offset, entry) in (offset + 1..).zip(listing.iter().skip(offset as usize)) {
            if add(next_offset, entry) {
                break;
            }
        }
        Ok(())
    }
}
