//! Changing the tree: making, removing and renaming nodes, and setting their attributes.
//!
//! Each change is one transaction of the catalog, and reaches the tree in memory only if that
//! commits. The kernel has checked the permissions before.

use std::ffi::OsStr;
use std::path::Path;

use super::access::Caller;
use super::browse::stat_of;
use super::inode::{FileStat, Inode, MountArea};
use super::names::{SORTED, STATUS};
use super::tree::NodeTree;
use super::views::TreeChange;
use super::{Filesystem, now};
use crate::error::{Result, SortfsError};
use crate::store::{
    CatalogTransaction, FileCondition, FileRow, NodeAttributes, NodeId, NodeKind, NodeRow,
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

impl Filesystem {
    /// The node of something that may be changed.
    pub(super) fn changeable(&self, inode: Inode) -> Result<NodeId> {
        if let Some((MountArea::Inputs, id)) = inode.node() {
            return Ok(id);
        }
        let why = "something tried to write into sorted/ or status/, which are read-only; copy a \
                   file to the top of the mount as NAME, and read sorted/NAME";
        if self.refusal.lock().replace(why).is_none() {
            log::warn!("{why}");
        }
        Err(SortfsError::Refused(libc::EROFS))
    }

    /// The directory of a name that may be changed.
    fn directory_of(&self, parent: Inode, name: &OsStr) -> Result<NodeId> {
        let directory = self.changeable(parent)?;
        if directory == NodeId::ROOT && (name == SORTED || name == STATUS) {
            return Err(SortfsError::Refused(libc::EROFS));
        }
        Ok(directory)
    }

    /// Makes a directory.
    pub fn make_directory(
        &self,
        caller: Caller,
        parent: Inode,
        name: &OsStr,
        mode: u32,
    ) -> Result<FileStat> {
        self.add(caller, parent, name, mode, NodeKind::Directory)
    }

    /// Makes a symbolic link.
    pub fn make_link(
        &self,
        caller: Caller,
        parent: Inode,
        name: &OsStr,
        target: &Path,
    ) -> Result<FileStat> {
        self.add(caller, parent, name, 0o777, NodeKind::Link(target.into()))
    }

    /// Makes an empty file. It counts as whole only if no one is `about_to_write` it.
    pub fn make_file(
        &self,
        caller: Caller,
        parent: Inode,
        name: &OsStr,
        mode: u32,
        about_to_write: bool,
    ) -> Result<FileStat> {
        let condition = if about_to_write { FileCondition::Open } else { FileCondition::Complete };
        self.add(
            caller,
            parent,
            name,
            mode,
            NodeKind::File(FileRow { condition, ..FileRow::default() }),
        )
    }

    fn add(
        &self,
        caller: Caller,
        parent: Inode,
        name: &OsStr,
        mode: u32,
        kind: NodeKind,
    ) -> Result<FileStat> {
        let (parent, time) = (self.directory_of(parent, name)?, now());
        let mut tree = self.tree.write();
        if tree.entries(parent)?.contains_key(name) {
            return Err(SortfsError::Refused(libc::EEXIST));
        }
        let above = tree.node(parent)?.attributes;
        let inherits = above.mode & libc::S_ISGID;
        let attributes = NodeAttributes {
            mode: mode & 0o7777 | if matches!(kind, NodeKind::Directory) { inherits } else { 0 },
            uid: caller.uid,
            gid: if inherits != 0 { above.gid } else { caller.gid },
            accessed: time,
            modified: time,
            changed: time,
        };
        // The writer of a new file leaves the note, once it is registered.
        let announce =
            !matches!(kind, NodeKind::File(FileRow { condition: FileCondition::Open, .. }));
        let (id, name) = (tree.next_id(), name.to_owned());
        let row = NodeRow { id, parent, name: name.clone(), attributes, kind };
        self.change_entries(&mut tree, [parent], None, |edit| edit.add_node(&row))?;
        tree.insert(&self.store, row)?;
        if announce {
            self.views.note(parent, &name);
        }
        Ok(stat_of(MountArea::Inputs, id, tree.node(id)?))
    }

    /// Removes a file, a link or an empty directory.
    pub fn remove(&self, parent: Inode, name: &OsStr) -> Result<()> {
        let parent = self.directory_of(parent, name)?;
        let mut tree = self.tree.write();
        let id = tree.child(parent, name)?;
        self.change_entries(&mut tree, [parent], Some(id), |_| Ok(()))?;
        self.views.note(parent, name);
        Ok(())
    }

    /// Gives a node another name. What had that name is removed, unless not to `replace`.
    pub fn rename(&self, from: (Inode, &OsStr), to: (Inode, &OsStr), replace: bool) -> Result<()> {
        let (old, new) = (self.directory_of(from.0, from.1)?, self.directory_of(to.0, to.1)?);
        let file = |directory, name| {
            let tree = self.tree.read();
            tree.input(tree.child(directory, name).ok()?).ok()
        };
        if let Some((mover, victim)) = file(old, from.1).zip(file(new, to.1)).filter(|_| replace) {
            mover.sync_before_replacing(&victim)?;
        }
        let mut tree = self.tree.write();
        let (id, victim) = (tree.child(old, from.1)?, tree.entries(new)?.get(to.1).copied());
        let is_directory = tree.entries(id).is_ok();
        match victim {
            Some(victim) if victim == id => return Ok(()),
            Some(_) if !replace => return Err(SortfsError::Refused(libc::EEXIST)),
            Some(victim) if tree.entries(victim).is_ok() != is_directory => {
                return Err(SortfsError::Refused(if is_directory {
                    libc::ENOTDIR
                } else {
                    libc::EISDIR
                }));
            }
            _ if tree.lineage(new).any(|(above, _)| above == id) => {
                return Err(SortfsError::Refused(libc::EINVAL));
            }
            _ => {}
        }
        let attributes = NodeAttributes { changed: now(), ..tree.node(id)?.attributes };
        self.change_entries(&mut tree, [old, new], victim, |edit| {
            edit.move_node(id, new, to.1)?;
            edit.set_attributes(id, attributes)
        })?;
        tree.node_mut(id)?.attributes = attributes;
        tree.detach(id);
        tree.attach(id, new, to.1);
        self.views.note(old, from.1);
        self.views.note(new, to.1);
        if is_directory {
            self.views.add(TreeChange::Below(id));
        }
        Ok(())
    }

    /// Commits `work`, the removal of `victim` and new times for `directories`, all or nothing.
    fn change_entries<const N: usize>(
        &self,
        tree: &mut NodeTree,
        directories: [NodeId; N],
        victim: Option<NodeId>,
        work: impl Fn(&CatalogTransaction) -> rusqlite::Result<()>,
    ) -> Result<()> {
        if victim.is_some_and(|id| tree.entries(id).is_ok_and(|entries| !entries.is_empty())) {
            return Err(SortfsError::Refused(libc::ENOTEMPTY));
        }
        let time = now();
        let touched = directories.map(|id| {
            tree.node(id).map(|node| {
                (id, NodeAttributes { modified: time, changed: time, ..node.attributes })
            })
        });
        let touched = touched.into_iter().collect::<Result<Vec<_>>>()?;
        let all = |edit: &CatalogTransaction| {
            victim.into_iter().try_for_each(|id| edit.remove_node(id))?;
            touched.iter().try_for_each(|&(id, attributes)| edit.set_attributes(id, attributes))?;
            work(edit)
        };
        match victim.and_then(|id| tree.input(id).ok()) {
            Some(input) => self.store.delete_file(&input, all)?,
            None => self.store.commit(all)?,
        }
        for (id, attributes) in touched {
            tree.node_mut(id)?.attributes = attributes;
        }
        if let Some(id) = victim {
            tree.detach(id);
            tree.prune(id);
            self.manifests.lock().remove(&id);
        }
        Ok(())
    }

    /// Changes attributes.
    pub fn set_attributes(&self, inode: Inode, changes: AttributeChanges) -> Result<FileStat> {
        let (id, time) = (self.changeable(inode)?, now());
        if let Some(size) = changes.size {
            self.truncate(id, size)?;
        }
        let mut tree = self.tree.write();
        let node = tree.node_mut(id)?;
        let old = node.attributes;
        let attributes = NodeAttributes {
            mode: changes.mode.map_or(old.mode, |mode| mode & 0o7777),
            uid: changes.uid.unwrap_or(old.uid),
            gid: changes.gid.unwrap_or(old.gid),
            accessed: changes.accessed.unwrap_or(old.accessed),
            modified: changes.modified.or(changes.size.map(|_| time)).unwrap_or(old.modified),
            changed: time,
        };
        self.store.commit(|edit| edit.set_attributes(id, attributes))?;
        (node.attributes, node.touched) = (attributes, false);
        Ok(stat_of(MountArea::Inputs, id, node))
    }

    /// Commits the times that writes have moved on.
    pub(super) fn store_times(&self, id: NodeId) -> Result<()> {
        let mut tree = self.tree.write();
        let node = tree.node_mut(id)?;
        if node.touched {
            self.store.commit(|edit| edit.set_attributes(id, node.attributes))?;
            node.touched = false;
        }
        Ok(())
    }
}
