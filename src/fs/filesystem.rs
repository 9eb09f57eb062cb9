//! The operations of a mount. Each one is handed to the part that owns the state for it.

use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::thread::JoinHandle;
use std::time::Duration;

use parking_lot::Mutex;

use super::access::Caller;
use super::backlog::BuildBacklog;
use super::builder::ViewBuilder;
use super::changes::ChangeLog;
use super::config::FilesystemConfig;
use super::derived_files::DerivedFiles;
use super::derived_inodes::DerivedContents;
use super::edit::{AttributeChanges, TreeEditor};
use super::handles::{AccessMode, HandleId, HandleTable, InputHandle, OpenHandle};
use super::inode::{FileStat, Inode, MIRRORS, MountArea};
use super::input_files::{InputFiles, WrittenFile};
use super::listing::{DirectoryEntry, DirectoryLister};
use super::names::{self, LONGEST_NAME, ViewName};
use super::resolver::NameResolver;
use super::run_merger::RunMerger;
use super::scheduler::ViewScheduler;
use super::status::StatusReporter;
use super::stripe_choice::StripeChooser;
use super::tree::{NodeTree, SharedTree, is_directory};
use super::view_cache::ViewCache;
use crate::error::{Result, SortfsError, contain};
use crate::store::{FileCondition, FileRow, NodeId, NodeKind, Store};
use crate::sys::storage::DiskCapacity;
use crate::sys::workers::spawn;

/// How often the upkeep runs. It is also how long an editor has to put a manifest back before the
/// views are sorted without it.
const UPKEEP_INTERVAL: Duration = Duration::from_millis(50);

/// How long free buffers are kept for the next sort.
const KEEP_BUFFERS: Duration = Duration::from_secs(60);

/// A store as a tree of inputs, views and status files.
pub struct Filesystem {
    pub(super) store: Arc<Store>,
    config: Arc<FilesystemConfig>,
    tree: SharedTree,
    editor: Arc<TreeEditor>,
    stripes: StripeChooser,
    resolver: Arc<NameResolver>,
    lister: DirectoryLister,
    cache: Arc<ViewCache>,
    scheduler: Arc<ViewScheduler>,
    run_merger: Arc<RunMerger>,
    handles: Arc<HandleTable>,
    inputs: InputFiles,
    derived: DerivedFiles,
    upkeep_thread: Mutex<Option<JoinHandle<()>>>,
    is_closing: AtomicBool,
}

impl Filesystem {
    /// The filesystem of `store`. It runs until [`Self::close`].
    pub fn open_store(store: Arc<Store>, config: FilesystemConfig) -> Result<Arc<Self>> {
        let filesystem = Arc::new(Self::assemble(store, Arc::new(config))?);
        let cache = Arc::downgrade(&filesystem.cache);
        filesystem.store.drop_caches.get_or_init(|| {
            Arc::new(move || cache.upgrade().iter().for_each(|cache| cache.drop_unused_views()))
        });
        let weak = Arc::downgrade(&filesystem);
        let upkeep = spawn("sortfs-upkeep", move || Self::run_upkeep(&weak));
        *filesystem.upkeep_thread.lock() = Some(upkeep);
        Ok(filesystem)
    }

    fn assemble(store: Arc<Store>, config: Arc<FilesystemConfig>) -> Result<Self> {
        let tree = NodeTree::open(&store, &config)?;
        let changes = Arc::new(ChangeLog::default());
        let handles = Arc::new(HandleTable::default());
        let editor = Arc::new(TreeEditor::new(store.clone(), tree.clone(), changes.clone()));
        let stripes = StripeChooser::new(store.clone(), config.clone())?;
        let resolver = Arc::new(NameResolver::new(config.clone(), tree.clone(), stripes.clone()));
        let cache = Arc::new(ViewCache::new(store.engine.budget.bytes()));
        let scheduler = Arc::new(ViewScheduler::new(
            resolver.clone(),
            changes.clone(),
            cache.clone(),
            ViewBuilder::new(&store, stripes.clone()),
            BuildBacklog::new(tree.clone()),
        ));
        let status = StatusReporter::new(
            store.clone(),
            config.clone(),
            stripes.clone(),
            handles.clone(),
            editor.clone(),
        );
        let derived = DerivedFiles::new(
            tree.clone(),
            resolver.clone(),
            cache.clone(),
            scheduler.clone(),
            handles.clone(),
            status,
        );
        Ok(Self {
            lister: DirectoryLister::new(tree.clone(), resolver.clone()),
            inputs: InputFiles::new(tree.clone(), resolver.clone(), changes, handles.clone()),
            derived,
            run_merger: Arc::new(RunMerger::new(
                store.engine.clone(),
                resolver.clone(),
                cache.clone(),
            )),
            store,
            config,
            tree,
            editor,
            stripes,
            resolver,
            cache,
            scheduler,
            handles,
            upkeep_thread: Mutex::default(),
            is_closing: AtomicBool::new(false),
        })
    }

    /// The upkeep thread, which does whatever is due to time rather than to a request.
    fn run_upkeep(filesystem: &Weak<Self>) {
        while let Some(this) = filesystem.upgrade().filter(|this| !this.is_closing.load(Relaxed)) {
            let outcome = contain(|| {
                this.scheduler.apply_changes();
                this.derived.inodes().expire_reservations();
                this.handles.views().iter().for_each(|handle| handle.close_idle_reader());
                this.handles.writers().iter().for_each(|writer| this.merge_if_live(writer));
                this.store.maintain();
                this.store.engine.budget.pool.trim(KEEP_BUFFERS);
                if this.config.owns_process {
                    this.store.engine.budget.pool.shrink_to_resident_memory();
                }
                Ok(())
            });
            outcome.unwrap_or_else(|error| log::error!("{error}"));
            drop(this);
            std::thread::park_timeout(UPKEEP_INTERVAL);
        }
    }

    /// Stops all work, and makes all that has arrived durable. A file that is still open for
    /// writing stays incomplete.
    pub fn close(&self) -> Result<()> {
        self.is_closing.store(true, Relaxed);
        if let Some(upkeep) = self.upkeep_thread.lock().take() {
            upkeep.thread().unpark();
            let _ = upkeep.join();
        }
        self.run_merger.close();
        self.scheduler.close();
        self.handles.clear();
        self.derived.inodes().clear();
        self.store.close()
    }

    /// The memory budget in bytes.
    pub fn budget(&self) -> usize {
        self.store.engine.budget.bytes()
    }

    /// The capacity of the disks that take blocks, and the number of nodes.
    pub fn capacity(&self) -> (DiskCapacity, usize) {
        let capacity = self.stripes.capacity(self.resolver.root_spec().as_ref());
        (capacity, self.tree.read().node_count())
    }

    /// Finds a name. Returns the kernel's number for it, which counts until it is forgotten.
    pub fn lookup(&self, caller: Caller, parent: Inode, name: &OsStr) -> Result<(Inode, FileStat)> {
        let (mut area, directory) = parent.node().ok_or(SortfsError::Refused(libc::ENOTDIR))?;
        if name.len() > LONGEST_NAME {
            return Err(SortfsError::Refused(libc::ENAMETOOLONG));
        }
        let tree = self.tree.read();
        let is_top = area == MountArea::Inputs && directory == NodeId::ROOT;
        let row = match MIRRORS.iter().find(|(mirror, _)| is_top && name == *mirror) {
            Some(&(_, mirror)) => {
                area = mirror;
                Some(tree.node(NodeId::ROOT)?)
            }
            None => tree.child(directory, name)?,
        };
        match row {
            // A mirror has the directories of the inputs, less the hidden ones.
            Some(row)
                if area == MountArea::Inputs || (is_directory(&row) && !names::is_hidden(name)) =>
            {
                let stat = tree.stat(area, &row)?;
                Ok((stat.inode, stat))
            }
            None if area == MountArea::Inputs => {
                tree.directory(directory)?;
                Err(SortfsError::Refused(libc::ENOENT))
            }
            _ => {
                drop(tree);
                self.derived.lookup(caller, area, ViewName::new(directory, name))
            }
        }
    }

    /// The kernel has dropped `count` lookups of `inode`.
    pub fn forget(&self, inode: Inode, count: u64) {
        if inode.node().is_none() {
            self.derived.inodes().forget(inode, count);
        }
    }

    /// The attributes of any file or directory.
    pub fn stat(&self, inode: Inode) -> Result<FileStat> {
        let Some((area, id)) = inode.node() else {
            return Ok(self.derived.inodes().get(inode)?.stat);
        };
        let tree = self.tree.read();
        tree.stat(area, &tree.node(id)?)
    }

    /// The target of a link.
    pub fn read_link(&self, inode: Inode) -> Result<PathBuf> {
        let row = inode.node().map(|(_, id)| self.tree.read().node(id)).transpose()?;
        match row.map(|row| row.kind) {
            Some(NodeKind::Link(target)) => Ok(target),
            _ => Err(SortfsError::Refused(libc::EINVAL)),
        }
    }

    /// Makes a directory.
    pub fn make_directory(
        &self,
        caller: Caller,
        parent: Inode,
        name: &OsStr,
        mode: u32,
    ) -> Result<FileStat> {
        self.editor.add(caller, self.editor.writable_name(parent, name)?, mode, NodeKind::Directory)
    }

    /// Makes a symbolic link.
    pub fn make_link(
        &self,
        caller: Caller,
        parent: Inode,
        name: &OsStr,
        target: &Path,
    ) -> Result<FileStat> {
        let kind = NodeKind::Link(target.into());
        self.editor.add(caller, self.editor.writable_name(parent, name)?, 0o777, kind)
    }

    /// Makes an empty file. It counts as complete only if no one is `about_to_write` it.
    pub fn make_file(
        &self,
        caller: Caller,
        parent: Inode,
        name: &OsStr,
        mode: u32,
        about_to_write: bool,
    ) -> Result<FileStat> {
        let condition = if about_to_write { FileCondition::Open } else { FileCondition::Complete };
        let kind = NodeKind::File(FileRow { condition, ..FileRow::default() });
        self.editor.add(caller, self.editor.writable_name(parent, name)?, mode, kind)
    }

    /// Removes a file, a link or an empty directory.
    pub fn remove(&self, parent: Inode, name: &OsStr) -> Result<()> {
        self.editor.remove(self.editor.writable_name(parent, name)?)
    }

    /// Moves a node from one directory and name to another. A node that has the new name is
    /// removed if `replace` allows it.
    pub fn rename(
        &self,
        (old_parent, old_name): (Inode, &OsStr),
        (new_parent, new_name): (Inode, &OsStr),
        replace: bool,
    ) -> Result<()> {
        let from = self.editor.writable_name(old_parent, old_name)?;
        let to = self.editor.writable_name(new_parent, new_name)?;
        self.editor.rename(from, to, replace)
    }

    /// Changes attributes, and the length of a file.
    pub fn set_attributes(&self, inode: Inode, changes: AttributeChanges) -> Result<FileStat> {
        let id = self.editor.writable_node(inode)?;
        if let Some(size) = changes.size {
            self.inputs.truncate(id, size)?;
        }
        self.editor.set_attributes(id, changes)
    }

    /// Whether `inode` is a view, the only kind of file whose `open` may wait.
    pub fn is_view(&self, inode: Inode) -> bool {
        let file = self.derived.inodes().get(inode);
        file.is_ok_and(|file| matches!(file.contents, DerivedContents::View(_)))
    }

    /// Opens a file. For a view this waits, for as long as it is `wanted`. It fails with `ESTALE`
    /// if `inode` is not the version that was waited for: a second lookup then finds that.
    pub fn open(
        &self,
        caller: Caller,
        inode: Inode,
        access: AccessMode,
        wanted: &dyn Fn() -> bool,
    ) -> Result<HandleId> {
        if access == AccessMode::Read && inode.node().is_none() {
            self.derived.open(caller, inode, wanted)
        } else {
            self.inputs.open(self.editor.writable_node(inode)?, access)
        }
    }

    /// Opens a directory.
    pub fn open_directory(&self) -> HandleId {
        self.handles.add(OpenHandle::Directory(Arc::default()))
    }

    /// Gives `add` each entry of an open directory from `offset` on, with the offset of the next
    /// one, until `add` says that it is full.
    pub fn read_directory(
        &self,
        inode: Inode,
        handle: HandleId,
        offset: u64,
        add: impl FnMut(u64, &DirectoryEntry) -> bool,
    ) -> Result<()> {
        let OpenHandle::Directory(listing) = self.handles.get(handle)? else {
            return Err(SortfsError::Refused(libc::ENOTDIR));
        };
        self.lister.read(inode, &mut listing.lock(), offset, add)
    }

    /// Whether a read through `handle` may have to wait for other readers.
    pub fn read_may_wait(&self, handle: HandleId) -> bool {
        matches!(self.handles.get(handle), Ok(OpenHandle::View(view)) if view.may_wait())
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
            OpenHandle::View(view) => view.read(offset, length, take)?,
            OpenHandle::Input(input) => {
                let mut buffer = self.store.engine.budget.pool.buffer(length);
                let count = self.inputs.read(&input, offset, &mut buffer[..length])?;
                take(&[&buffer[..count]]);
            }
            OpenHandle::Status(text) => {
                let rest = text.as_bytes().get(offset as usize..).unwrap_or_default();
                take(&[&rest[..length.min(rest.len())]]);
            }
            OpenHandle::Directory(_) => return Err(SortfsError::Refused(libc::EISDIR)),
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
        let input = match self.handles.get(handle)? {
            OpenHandle::Input(input) if input.session.is_some() => input,
            _ => return Err(SortfsError::Refused(libc::EBADF)),
        };
        if self.is_closing.load(Relaxed) {
            return Err(SortfsError::Refused(libc::ENOTCONN));
        }
        if !from_cache && !self.config.kernel_keeps_times {
            self.tree.write().note_write(input.file.id);
        }
        input.file.write(offset, data, from_cache, accepted)
    }

    /// A descriptor of `handle` is closed: stores what was written, and judges a manifest.
    pub fn flush(&self, handle: HandleId) -> Result<()> {
        match self.handles.get(handle)? {
            OpenHandle::Input(input) => self.inputs.flush(&input),
            _ => Ok(()),
        }
    }

    /// Makes a file durable, or for a directory the tree.
    pub fn sync(&self, handle: HandleId) -> Result<()> {
        match self.handles.get(handle)? {
            OpenHandle::Input(input) => self.inputs.sync(&input),
            OpenHandle::Directory(_) => self.sync_tree(),
            OpenHandle::View(_) | OpenHandle::Status(_) => Ok(()),
        }
    }

    /// Makes all names and attributes durable.
    pub fn sync_tree(&self) -> Result<()> {
        self.store.sync()
    }

    /// The last descriptor of `handle` is closed.
    pub fn release(&self, handle: HandleId) {
        if let Some(OpenHandle::Input(input)) = self.handles.remove(handle) {
            self.inputs.release(&input);
            self.merge_if_live(&input);
        }
    }

    fn merge_if_live(&self, handle: &InputHandle) {
        if handle.writes_live_file() {
            self.run_merger.request(&handle.file);
        }
    }

    /// Whether `handle` writes to a file whose view is live. The kernel must not hold such writes
    /// back in its cache, where no view would see them.
    pub fn writes_live_file(&self, handle: HandleId) -> bool {
        matches!(self.handles.get(handle), Ok(OpenHandle::Input(input)) if input.writes_live_file())
    }

    /// The files that are open for writing and still have a name.
    pub fn files_open_for_writing(&self) -> Vec<WrittenFile> {
        self.inputs.open_for_writing()
    }
}
