//! The directories, files and links of a mount.
//!
//! A mount may hold more files than the budget could describe, so the tree stays in the catalog,
//! and each question is an indexed query of some microseconds. Memory holds only what the catalog
//! cannot know of open files: the time of a write, and the row of a file that was deleted.

use std::collections::HashMap;
use std::ffi::{OsStr, OsString};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::RwLock;

use super::clock::now;
use super::config::FilesystemConfig;
use super::inode::{FileKind, FileStat, Inode, MountArea};
use crate::error::{Result, SortfsError};
use crate::store::{NodeAttributes, NodeId, NodeKind, NodeRow, Store, StoredFile};

/// The answer for a node that was removed after the kernel looked its name up. It makes the kernel
/// look again, so that a name which is replaced by a rename never seems absent.
const GONE: SortfsError = SortfsError::Refused(libc::ESTALE);

/// The most rows of one directory that are read at a time.
pub const ROWS_PER_PAGE: usize = 512;

/// The tree under its lock. An edit holds the write lock across its commit, so that several
/// queries under one read lock see one state.
pub type SharedTree = Arc<RwLock<NodeTree>>;

/// A node that can be an input or a manifest.
#[derive(Clone)]
pub enum LeafNode {
    /// A file in the store.
    File(Arc<StoredFile>),
    /// A symbolic link, with its target.
    Link(PathBuf),
}

/// A file or link, as it was when the tree was looked at.
#[derive(Clone)]
pub struct LeafEntry {
    /// The node's id.
    pub id: NodeId,
    /// The directory that holds the node.
    pub parent: NodeId,
    /// The path from the root.
    pub path: PathBuf,
    /// The owner, mode and times.
    pub attributes: NodeAttributes,
    /// The file or the link's target.
    pub leaf: LeafNode,
}

impl LeafEntry {
    /// The last component of the path.
    pub fn file_name(&self) -> &OsStr {
        self.path.file_name().unwrap_or_default()
    }
}

/// What the catalog does not know of a file that is open.
#[derive(Default)]
struct OpenNode {
    handles: usize,
    /// The time of the latest write, until it is committed.
    written_at: Option<i64>,
    /// The row that the file had, once it is deleted.
    deleted_row: Option<NodeRow>,
}

/// All nodes.
pub struct NodeTree {
    store: Arc<Store>,
    open_nodes: HashMap<NodeId, OpenNode>,
    /// The greatest id so far. The kernel may remember a deleted node, so no id is used twice.
    last_id: NodeId,
    node_count: usize,
}

/// Whether `row` is that of a directory.
pub fn is_directory(row: &NodeRow) -> bool {
    matches!(row.kind, NodeKind::Directory)
}

impl NodeTree {
    /// The tree of `store`. A new store gets a root that belongs to the mounting user.
    pub fn open(store: &Arc<Store>, config: &FilesystemConfig) -> Result<SharedTree> {
        if store.node(NodeId::ROOT)?.is_none() {
            let time = now();
            let attributes = NodeAttributes {
                mode: 0o755,
                uid: config.uid,
                gid: config.gid,
                accessed: time,
                modified: time,
                changed: time,
            };
            let root = NodeRow {
                id: NodeId::ROOT,
                parent: NodeId::ROOT,
                name: OsString::new(),
                attributes,
                kind: NodeKind::Directory,
            };
            store.commit(|transaction| transaction.add_node(&root))?;
        }
        Ok(Arc::new(RwLock::new(Self {
            store: store.clone(),
            open_nodes: HashMap::new(),
            last_id: store.last_node_id()?,
            node_count: store.node_count()?,
        })))
    }

    /// The number of nodes that have a name.
    pub fn node_count(&self) -> usize {
        self.node_count
    }

    /// The row of a node that has a name or is open.
    pub fn node(&self, id: NodeId) -> Result<NodeRow> {
        let row = match self.deleted_row(id) {
            Some(row) => row.clone(),
            None => self.store.node(id)?.ok_or(GONE)?,
        };
        Ok(self.with_write_time(row))
    }

    /// The row of a directory.
    pub fn directory(&self, id: NodeId) -> Result<NodeRow> {
        let row = self.node(id)?;
        if is_directory(&row) { Ok(row) } else { Err(SortfsError::Refused(libc::ENOTDIR)) }
    }

    /// The row of the name `name` in `directory`.
    pub fn child(&self, directory: NodeId, name: &OsStr) -> Result<Option<NodeRow>> {
        Ok(self.store.child(directory, name)?.map(|row| self.with_write_time(row)))
    }

    /// Up to `limit` rows of `directory`, in the order of their names, from the first after `after`.
    pub fn children(&self, directory: NodeId, after: &OsStr, limit: usize) -> Result<Vec<NodeRow>> {
        let rows = self.store.children(directory, after, limit)?;
        Ok(rows.into_iter().map(|row| self.with_write_time(row)).collect())
    }

    /// Calls `visit` with each row of `directory` whose name is `prefix` and at least a byte more.
    pub fn visit_children(
        &self,
        directory: NodeId,
        prefix: &OsStr,
        mut visit: impl FnMut(NodeRow) -> Result<()>,
    ) -> Result<()> {
        let mut after = prefix.to_owned();
        // Most prefixes match nothing, so the pages start small.
        let mut limit = 1;
        loop {
            let page = self.children(directory, &after, limit)?;
            let is_last_page = page.len() < limit;
            for row in page {
                if !row.name.as_encoded_bytes().starts_with(prefix.as_encoded_bytes()) {
                    return Ok(());
                }
                after.clone_from(&row.name);
                visit(row)?;
            }
            if is_last_page {
                return Ok(());
            }
            limit = ROWS_PER_PAGE.min(8 * limit);
        }
    }

    /// The rows from the root down to the node `id`, with both.
    pub fn ancestry(&self, mut id: NodeId) -> Result<Vec<NodeRow>> {
        let mut rows = Vec::new();
        loop {
            let row = self.node(id)?;
            // The directory of a deleted file may be gone too.
            let is_top = id == NodeId::ROOT || self.is_deleted(id);
            id = row.parent;
            rows.push(row);
            if is_top {
                rows.reverse();
                return Ok(rows);
            }
        }
    }

    /// The path of a node from the root.
    pub fn path(&self, id: NodeId) -> Result<PathBuf> {
        let below_root = self.ancestry(id)?.into_iter().filter(|row| row.id != NodeId::ROOT);
        Ok(below_root.map(|row| row.name).collect())
    }

    /// The stored file of the node `id`.
    pub fn file(&self, id: NodeId) -> Result<Arc<StoredFile>> {
        match self.node(id)?.kind {
            NodeKind::File(_) => self.store.file(id),
            NodeKind::Link(_) => Err(SortfsError::Refused(libc::EINVAL)),
            NodeKind::Directory => Err(SortfsError::Refused(libc::EISDIR)),
        }
    }

    /// The file or link of `row`, which lies in the directory at `directory_path`.
    pub fn leaf(&self, row: NodeRow, directory_path: &Path) -> Result<Option<LeafEntry>> {
        let leaf = match row.kind {
            NodeKind::Directory => return Ok(None),
            NodeKind::Link(target) => LeafNode::Link(target),
            NodeKind::File(_) => LeafNode::File(self.store.file(row.id)?),
        };
        let path = directory_path.join(row.name);
        Ok(Some(LeafEntry {
            id: row.id,
            parent: row.parent,
            path,
            attributes: row.attributes,
            leaf,
        }))
    }

    /// The file or link that has the name `name` in `directory`.
    pub fn leaf_at(&self, directory: NodeId, name: &OsStr) -> Result<Option<LeafEntry>> {
        match self.child(directory, name)? {
            Some(row) => self.leaf(row, &self.path(directory)?),
            None => Ok(None),
        }
    }

    /// What `stat` tells of `row`, as seen in `area`.
    pub fn stat(&self, area: MountArea, row: &NodeRow) -> Result<FileStat> {
        let mut stat = FileStat {
            inode: Inode::of(area, row.id),
            kind: FileKind::Directory,
            size: 0,
            links: if self.is_deleted(row.id) { 0 } else { 1 },
            attributes: row.attributes,
        };
        match &row.kind {
            NodeKind::Directory => {}
            NodeKind::Link(target) => {
                stat.kind = FileKind::Link;
                stat.size = target.as_os_str().len() as u64;
            }
            NodeKind::File(_) => {
                // The size in the row lags behind a writer.
                let state = self.store.file_state(row.id)?;
                stat.inode = stat.inode.after_losses(state.losses);
                stat.kind = FileKind::File;
                stat.size = state.size;
            }
        }
        Ok(stat)
    }

    /// Whether the node `id` has lost its name, and lives on for its handles.
    pub fn is_deleted(&self, id: NodeId) -> bool {
        self.deleted_row(id).is_some()
    }

    fn deleted_row(&self, id: NodeId) -> Option<&NodeRow> {
        self.open_nodes.get(&id)?.deleted_row.as_ref()
    }

    fn written_at(&self, id: NodeId) -> Option<i64> {
        self.open_nodes.get(&id)?.written_at
    }

    fn with_write_time(&self, mut row: NodeRow) -> NodeRow {
        if let Some(time) = self.written_at(row.id) {
            row.attributes.modified = time;
            row.attributes.changed = time;
        }
        row
    }

    /// The id for the next new node.
    pub fn next_id(&self) -> NodeId {
        NodeId(self.last_id.0 + 1)
    }

    /// Notes that the new node `id` was committed.
    pub fn note_added(&mut self, id: NodeId) {
        self.last_id = id;
        self.node_count += 1;
    }

    /// Notes that the removal of `row` was committed.
    pub fn note_removed(&mut self, row: NodeRow) {
        self.node_count -= 1;
        if let Some(open) = self.open_nodes.get_mut(&row.id) {
            open.deleted_row = Some(row);
        }
    }

    /// Notes that `attributes`, which include the time of any write, were committed for `id`.
    pub fn note_attributes(&mut self, id: NodeId, attributes: NodeAttributes) {
        let Some(open) = self.open_nodes.get_mut(&id) else { return };
        open.written_at = None;
        if let Some(row) = &mut open.deleted_row {
            row.attributes = attributes;
        }
    }

    /// Moves the times of an open file on. A commit for each write would cost too much.
    pub fn note_write(&mut self, id: NodeId) {
        if let Some(open) = self.open_nodes.get_mut(&id) {
            open.written_at = Some(now());
        }
    }

    /// Commits the times that writes have moved on.
    pub fn commit_write_time(&mut self, id: NodeId) -> Result<()> {
        if self.written_at(id).is_some() {
            let attributes = self.node(id)?.attributes;
            self.store.commit(|transaction| transaction.set_attributes(id, attributes))?;
            self.note_attributes(id, attributes);
        }
        Ok(())
    }

    /// Counts a new handle of the file `id`, which keeps the file after a deletion.
    pub fn open_file(&mut self, id: NodeId) -> Result<Arc<StoredFile>> {
        let file = self.file(id)?;
        self.open_nodes.entry(id).or_default().handles += 1;
        Ok(file)
    }

    /// Takes back one [`Self::open_file`].
    pub fn close_file(&mut self, id: NodeId) {
        let Some(open) = self.open_nodes.get_mut(&id) else { return };
        open.handles -= 1;
        if open.handles == 0 {
            self.open_nodes.remove(&id);
        }
    }
}
