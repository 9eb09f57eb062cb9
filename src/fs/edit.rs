//! Changes the tree: makes, removes and renames nodes, and sets their attributes.
//!
//! The kernel has checked the permissions before. Each edit then takes these steps:
//!
//! 1. Take the tree's write lock, and check the edit against the catalog.
//! 2. Commit it as one transaction, with the new times of its directories.
//! 3. Tell the tree, which keeps the rows of open files, and the change log.

use std::ffi::OsStr;
use std::sync::{Arc, OnceLock};

use super::access::Caller;
use super::changes::{ChangeLog, TreeChange};
use super::clock::now;
use super::inode::{FileStat, Inode, MIRRORS, MountArea};
use super::tree::{NodeTree, SharedTree, is_directory};
use crate::error::{Result, SortfsError};
use crate::store::{
    CatalogTransaction, FileCondition, FileRow, NodeAttributes, NodeId, NodeKind, NodeRow, Store,
};

/// The attributes that are to change.
#[derive(Clone, Copy, Debug, Default)]
pub struct AttributeChanges {
    /// The permission bits.
    pub mode: Option<u32>,
    /// The owner.
    pub uid: Option<u32>,
    /// The group.
    pub gid: Option<u32>,
    /// The length.
    pub size: Option<u64>,
    /// The time of access, in nanoseconds.
    pub accessed: Option<i64>,
    /// The time of modification, in nanoseconds.
    pub modified: Option<i64>,
}

/// A name in a directory that may be changed.
#[derive(Clone, Copy)]
pub struct EntryName<'a> {
    directory: NodeId,
    name: &'a OsStr,
}

/// Makes all changes to names and attributes.
pub struct TreeEditor {
    store: Arc<Store>,
    tree: SharedTree,
    changes: Arc<ChangeLog>,
    /// Explains a mistake that only an errno could be returned for, once someone has made it.
    refusal: OnceLock<&'static str>,
}

impl TreeEditor {
    /// An editor of `tree`, which announces its edits in `changes`.
    pub fn new(store: Arc<Store>, tree: SharedTree, changes: Arc<ChangeLog>) -> Self {
        Self { store, tree, changes, refusal: OnceLock::new() }
    }

    /// The explanation, if something has tried to write into `sorted/` or `status/`.
    pub fn refusal(&self) -> Option<&'static str> {
        self.refusal.get().copied()
    }

    /// The node of `inode`, unless that lies in `sorted/` or `status/`.
    pub fn writable_node(&self, inode: Inode) -> Result<NodeId> {
        if let Some((MountArea::Inputs, id)) = inode.node() {
            return Ok(id);
        }
        let explanation = "something tried to write into sorted/ or status/, which are read-only; \
                           copy a file to the top of the mount as NAME, and read sorted/NAME";
        if self.refusal.set(explanation).is_ok() {
            log::warn!("{explanation}");
        }
        Err(SortfsError::Refused(libc::EROFS))
    }

    /// The name `name` in `parent`, unless that is or lies in `sorted/` or `status/`.
    pub fn writable_name<'a>(&self, parent: Inode, name: &'a OsStr) -> Result<EntryName<'a>> {
        let directory = self.writable_node(parent)?;
        if directory == NodeId::ROOT && MIRRORS.iter().any(|(mirror, _)| name == *mirror) {
            return Err(SortfsError::Refused(libc::EROFS));
        }
        Ok(EntryName { directory, name })
    }

    /// Makes a node that belongs to `caller`.
    pub fn add(
        &self,
        caller: Caller,
        at: EntryName,
        mode: u32,
        kind: NodeKind,
    ) -> Result<FileStat> {
        let mut tree = self.tree.write();
        let directory = tree.directory(at.directory)?;
        if tree.child(at.directory, at.name)?.is_some() {
            return Err(SortfsError::Refused(libc::EEXIST));
        }
        let time = now();
        let mut attributes = NodeAttributes {
            mode: mode & 0o7777,
            uid: caller.uid,
            gid: caller.gid,
            accessed: time,
            modified: time,
            changed: time,
        };
        if directory.attributes.mode & libc::S_ISGID != 0 {
            attributes.gid = directory.attributes.gid;
            if matches!(kind, NodeKind::Directory) {
                attributes.mode |= libc::S_ISGID;
            }
        }
        let name = at.name.to_owned();
        let row = NodeRow { id: tree.next_id(), parent: at.directory, name, attributes, kind };
        self.commit(&mut tree, &[directory], None, |transaction| transaction.add_node(&row))?;
        tree.note_added(row.id);
        // A new file's writer announces it once it is registered. Until then it would seem cut off.
        let awaits_writer =
            matches!(row.kind, NodeKind::File(FileRow { condition: FileCondition::Open, .. }));
        if !awaits_writer {
            self.changes.record_entry(at.directory, at.name);
        }
        tree.stat(MountArea::Inputs, &row)
    }

    /// Removes a file, a link or an empty directory.
    pub fn remove(&self, at: EntryName) -> Result<()> {
        let mut tree = self.tree.write();
        let directory = tree.directory(at.directory)?;
        let removed = existing(&tree, at)?;
        self.commit(&mut tree, &[directory], Some(removed), |_| Ok(()))?;
        self.changes.record_entry(at.directory, at.name);
        Ok(())
    }

    /// Gives a node another name. A node that has that name is removed if `replace` allows it.
    pub fn rename(&self, from: EntryName, to: EntryName, replace: bool) -> Result<()> {
        if replace {
            self.sync_before_replacing(from, to)?;
        }
        let mut tree = self.tree.write();
        let directories = [tree.directory(from.directory)?, tree.directory(to.directory)?];
        let moved = existing(&tree, from)?;
        let replaced = tree.child(to.directory, to.name)?;
        if let Some(replaced) = &replaced {
            if replaced.id == moved.id {
                return Ok(());
            }
            check_replacement(&moved, replaced, replace)?;
        }
        let moves_into_itself = tree.ancestry(to.directory)?.iter().any(|row| row.id == moved.id);
        if moves_into_itself {
            return Err(SortfsError::Refused(libc::EINVAL));
        }
        let attributes = NodeAttributes { changed: now(), ..moved.attributes };
        self.commit(&mut tree, &directories, replaced, |transaction| {
            transaction.move_node(moved.id, to.directory, to.name)?;
            transaction.set_attributes(moved.id, attributes)
        })?;
        tree.note_attributes(moved.id, attributes);
        self.changes.record_entry(from.directory, from.name);
        self.changes.record_entry(to.directory, to.name);
        if is_directory(&moved) {
            // Other manifests may govern its files now.
            self.changes.record(TreeChange::Below(moved.id));
        }
        Ok(())
    }

    /// If one file is about to replace another, makes sure that a power cut cannot lose both. The
    /// sync may take long, so it runs without the tree's lock.
    fn sync_before_replacing(&self, from: EntryName, to: EntryName) -> Result<()> {
        let file_at = |at: EntryName| {
            let tree = self.tree.read();
            match tree.child(at.directory, at.name)? {
                Some(NodeRow { id, kind: NodeKind::File(_), .. }) => self.store.file(id).map(Some),
                _ => Ok(None),
            }
        };
        match file_at(from)?.zip(file_at(to)?) {
            Some((moved, replaced)) => moved.sync_before_replacing(&replaced),
            None => Ok(()),
        }
    }

    /// Commits `work`, the removal of `removed` and new times for `directories`, all or nothing.
    fn commit(
        &self,
        tree: &mut NodeTree,
        directories: &[NodeRow],
        removed: Option<NodeRow>,
        work: impl Fn(&CatalogTransaction) -> rusqlite::Result<()>,
    ) -> Result<()> {
        let time = now();
        let all_edits = |transaction: &CatalogTransaction| {
            if let Some(removed) = &removed {
                transaction.remove_node(removed.id)?;
            }
            for directory in directories {
                let touched =
                    NodeAttributes { modified: time, changed: time, ..directory.attributes };
                transaction.set_attributes(directory.id, touched)?;
            }
            work(transaction)
        };
        match &removed {
            Some(NodeRow { id, kind: NodeKind::File(_), .. }) => {
                self.store.delete_file(&self.store.file(*id)?, all_edits)?;
            }
            Some(row) if !tree.children(row.id, OsStr::new(""), 1)?.is_empty() => {
                return Err(SortfsError::Refused(libc::ENOTEMPTY));
            }
            _ => self.store.commit(all_edits)?,
        }
        if let Some(removed) = removed {
            tree.note_removed(removed);
        }
        Ok(())
    }

    /// Commits `changes` to the node `id`. A change of length must have been made already.
    pub fn set_attributes(&self, id: NodeId, changes: AttributeChanges) -> Result<FileStat> {
        let time = now();
        let mut tree = self.tree.write();
        let mut row = tree.node(id)?;
        let old = row.attributes;
        let truncated_at = changes.size.map(|_| time);
        row.attributes = NodeAttributes {
            mode: changes.mode.map_or(old.mode, |mode| mode & 0o7777),
            uid: changes.uid.unwrap_or(old.uid),
            gid: changes.gid.unwrap_or(old.gid),
            accessed: changes.accessed.unwrap_or(old.accessed),
            modified: changes.modified.or(truncated_at).unwrap_or(old.modified),
            changed: time,
        };
        self.store.commit(|transaction| transaction.set_attributes(id, row.attributes))?;
        tree.note_attributes(id, row.attributes);
        tree.stat(MountArea::Inputs, &row)
    }
}

fn existing(tree: &NodeTree, at: EntryName) -> Result<NodeRow> {
    tree.child(at.directory, at.name)?.ok_or(SortfsError::Refused(libc::ENOENT))
}

/// Fails as `rename` does if `moved` may not take the place of `replaced`.
fn check_replacement(moved: &NodeRow, replaced: &NodeRow, replace: bool) -> Result<()> {
    if !replace {
        return Err(SortfsError::Refused(libc::EEXIST));
    }
    match (is_directory(moved), is_directory(replaced)) {
        (true, false) => Err(SortfsError::Refused(libc::ENOTDIR)),
        (false, true) => Err(SortfsError::Refused(libc::EISDIR)),
        _ => Ok(()),
    }
}
