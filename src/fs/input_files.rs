//! Opens, reads, writes and closes the files that users put in the mount.
//!
//! The store does the work on their bytes. This part ties that to the tree: it chooses the write
//! policy, keeps the times, and announces each writer that comes or goes to the views.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use super::changes::ChangeLog;
use super::failure_log::log_failure;
use super::handles::{AccessMode, HandleId, HandleTable, InputHandle, OpenHandle, WriteAccess};
use super::inode::{Inode, MountArea};
use super::names;
use super::resolver::NameResolver;
use super::tree::SharedTree;
use crate::error::Result;
use crate::store::{NodeId, NodeRow};

/// A file that is open for writing.
pub struct WrittenFile {
    /// The kernel's number for the file.
    pub inode: Inode,
    /// The file's path from the top of the mount.
    pub path: PathBuf,
}

/// Serves inputs and manifests.
pub struct InputFiles {
    tree: SharedTree,
    resolver: Arc<NameResolver>,
    changes: Arc<ChangeLog>,
    handles: Arc<HandleTable>,
}

impl InputFiles {
    /// The inputs of `tree`, whose handles go into `handles`.
    pub fn new(
        tree: SharedTree,
        resolver: Arc<NameResolver>,
        changes: Arc<ChangeLog>,
        handles: Arc<HandleTable>,
    ) -> Self {
        Self { tree, resolver, changes, handles }
    }

    /// Opens the file `id`.
    pub fn open(&self, id: NodeId, access: AccessMode) -> Result<HandleId> {
        let file = self.tree.write().open_file(id)?;
        let mut session = None;
        if access != AccessMode::Read {
            let policy = self.resolver.write_policy(&file);
            let policy = policy.inspect_err(|_| self.tree.write().close_file(id))?;
            let is_live = policy.is_live;
            file.open_writer(policy);
            self.announce(id);
            session = Some(WriteAccess {
                was_truncated: AtomicBool::new(access == AccessMode::Create),
                opened_version: file.state().version,
                is_live,
            });
        }
        Ok(self.handles.add(OpenHandle::Input(Arc::new(InputHandle { file, session }))))
    }

    /// Fills `buffer` from `offset`, and returns how many bytes there were.
    pub fn read(&self, handle: &InputHandle, offset: u64, buffer: &mut [u8]) -> Result<usize> {
        handle.file.read(offset, buffer).inspect_err(|error| {
            let path = self.tree.read().path(handle.file.id);
            log_failure(&path.unwrap_or_default(), error);
        })
    }

    /// Sets the length of the file `id`, which need not be open.
    pub fn truncate(&self, id: NodeId, size: u64) -> Result<()> {
        let file = self.tree.read().file(id)?;
        let mut has_writer = false;
        for writer in self.handles.writers().iter().filter(|writer| writer.file.id == id) {
            if let Some(session) = &writer.session {
                session.was_truncated.store(true, Relaxed);
                has_writer = true;
            }
        }
        file.open_writer(self.resolver.write_policy(&file)?);
        let truncated = file.truncate(size);
        // Under `O_TRUNC` the bytes are yet to come, so only their writer completes the file.
        file.close_writer(!has_writer);
        self.announce(id);
        truncated
    }

    /// A descriptor of `handle` is closed: stores what was written, and judges a manifest.
    pub fn flush(&self, handle: &InputHandle) -> Result<()> {
        let InputHandle { file, session: Some(session) } = handle else { return Ok(()) };
        file.flush()?;
        self.tree.write().commit_write_time(file.id)?;
        // A shell closes a copy of the descriptor before the command has written anything.
        let state = file.state();
        let has_new_text = state.version != session.opened_version && state.size > 0;
        let Some(row) = self.named_row(file.id)? else { return Ok(()) };
        if !has_new_text || !names::is_manifest(&row.name) {
            return Ok(());
        }
        let Some(entry) = self.tree.read().leaf_at(row.parent, &row.name)? else { return Ok(()) };
        let manifest = self.resolver.snapshot(entry);
        self.resolver.check_manifest(&manifest).inspect_err(|error| log::error!("{error}"))
    }

    /// Makes the file of `handle` durable, with its times.
    pub fn sync(&self, handle: &InputHandle) -> Result<()> {
        self.tree.write().commit_write_time(handle.file.id)?;
        handle.file.sync()
    }

    /// The last descriptor of `handle` is closed.
    pub fn release(&self, handle: &InputHandle) {
        let InputHandle { file, session } = handle;
        if let Some(session) = session {
            file.close_writer(session.was_truncated.load(Relaxed));
            self.announce(file.id);
        }
        self.tree.write().close_file(file.id);
    }

    /// The files that are open for writing and still have a name, each once.
    pub fn open_for_writing(&self) -> Vec<WrittenFile> {
        let mut ids: Vec<_> = self.handles.writers().iter().map(|writer| writer.file.id).collect();
        ids.sort_unstable();
        ids.dedup();
        let tree = self.tree.read();
        let describe = |id| {
            let stat = tree.stat(MountArea::Inputs, &tree.node(id).ok()?).ok()?;
            Some(WrittenFile { inode: stat.inode, path: tree.path(id).ok()? })
        };
        ids.into_iter().filter(|&id| !tree.is_deleted(id)).filter_map(describe).collect()
    }

    /// The row of the file `id`, unless the file is deleted.
    fn named_row(&self, id: NodeId) -> Result<Option<NodeRow>> {
        let tree = self.tree.read();
        if tree.is_deleted(id) { Ok(None) } else { tree.node(id).map(Some) }
    }

    /// Tells the views that the file `id` has changed, or has gained or lost a writer.
    fn announce(&self, id: NodeId) {
        if let Ok(Some(row)) = self.named_row(id) {
            self.changes.record_entry(row.parent, &row.name);
        }
    }
}
