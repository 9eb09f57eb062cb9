//! Looking at the tree: names, attributes and listings. None of it waits for a sort.

use std::collections::{BTreeMap, HashSet};
use std::ffi::{OsStr, OsString};
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::sync::{Arc, Weak};

use super::access::Caller;
use super::inode::{DerivedContents, DerivedFile, FileKind, FileStat, Inode, MountArea};
use super::names::{self, FileRole, MOUNT_STATUS, SORTED, STATUS};
use super::recipe::ViewName;
use super::tree::{LeafNode, NodeBody, TreeNode};
use super::views::BuildStage;
use super::{Filesystem, now};
use crate::error::{Result, SortfsError};
use crate::store::{NodeAttributes, NodeId};
use crate::sys::storage::{self, DiskCapacity};

const MIRRORS: [(&str, MountArea); 2] = [(SORTED, MountArea::Sorted), (STATUS, MountArea::Status)];

/// One line of a listing.
pub struct DirectoryEntry {
    /// Its name.
    pub name: OsString,
    /// Its number.
    pub inode: Inode,
    /// What it is.
    pub kind: FileKind,
}

/// What `stat` tells of a node, as seen in `area`.
pub fn stat_of(area: MountArea, id: NodeId, node: &TreeNode) -> FileStat {
    let inode = Inode::of(area, id);
    let (inode, kind, size) = match &node.body {
        NodeBody::Directory(_) => (inode, FileKind::Directory, 0),
        NodeBody::Leaf(LeafNode::Link(target)) => {
            (inode, FileKind::Link, target.as_os_str().len() as u64)
        }
        NodeBody::Leaf(LeafNode::File(input)) => {
            let facts = input.state();
            (inode.after_losses(facts.losses), FileKind::File, facts.size)
        }
    };
    FileStat { inode, kind, size, links: node.parent.is_some().into(), attributes: node.attributes }
}

impl Filesystem {
    /// Finds a name. Returns the kernel's number for it, which counts until it is forgotten.
    pub fn lookup(&self, caller: Caller, parent: Inode, name: &OsStr) -> Result<(Inode, FileStat)> {
        let (area, directory) = parent.node().ok_or(SortfsError::Refused(libc::ENOTDIR))?;
        if name.len() > super::LONGEST_NAME {
            return Err(SortfsError::Refused(libc::ENAMETOOLONG));
        }
        let tree = self.tree.read();
        let found =
            |area, id| tree.node(id).map(|node| stat_of(area, id, node)).map(|it| (it.inode, it));
        let mirror =
            MIRRORS.iter().find(|(mirror, _)| name == *mirror && directory == NodeId::ROOT);
        match (area, mirror, tree.child(directory, name)) {
            (MountArea::Inputs, Some(&(_, area)), _) => return found(area, NodeId::ROOT),
            (MountArea::Inputs, None, child) => return found(area, child?),
            (_, _, Ok(id)) if tree.entries(id).is_ok() && !names::is_hidden(name) => {
                return found(area, id);
            }
            _ => drop(tree),
        }
        let name = ViewName { directory, name: name.into() };
        let version = if area == MountArea::Sorted {
            self.view_version(caller, name)
        } else {
            self.status_version(name)
        }?;
        let stat = version.stat;
        Ok((self.versions.lock().look_up(version), stat))
    }

    fn view_version(&self, caller: Caller, name: ViewName) -> Result<DerivedFile> {
        let promised = self.versions.lock().promised(caller.pid, &name, false);
        let (recipe, size) = match promised {
            Some((recipe, view)) => (recipe, view.summary.size),
            None => {
                let recipe = self.recipe(&name)?;
                let size = match self.views.find(&recipe).map(|build| build.stage()) {
                    // Even a size tells of the inputs: under `limit`, the length of one record.
                    _ if !recipe.admits(caller) => 0,
                    Some(BuildStage::Ready(_, summary, _)) => summary.size,
                    _ => recipe.input_bytes(),
                };
                (recipe, size)
            }
        };
        let contents = DerivedContents::View(recipe.signature, Weak::new());
        Ok(version(MountArea::Sorted, name, size, recipe.attributes, contents))
    }

    fn status_version(&self, mut name: ViewName) -> Result<DerivedFile> {
        let absent = || SortfsError::Refused(libc::ENOENT);
        let (status, attributes, gates) = match names::role(&name.name) {
            FileRole::Hidden if name.name == MOUNT_STATUS && name.directory == NodeId::ROOT => {
                let root = self.tree.read().node(NodeId::ROOT)?.attributes;
                (
                    self.mount_status(),
                    NodeAttributes { mode: 0o400, uid: self.config.uid, ..root },
                    vec![],
                )
            }
            FileRole::Hidden => return Err(absent()),
            FileRole::DirectoryManifest | FileRole::ViewManifest(_) => {
                let entry =
                    self.tree.read().entry_at(name.directory, &name.name).ok_or_else(absent)?;
                let attributes = entry.attributes;
                (self.manifest_status(entry).ok_or_else(absent)?, attributes, vec![])
            }
            FileRole::Input(view) => {
                // The status of a compressed input answers to the input's name too.
                if view != name.name
                    && self.tree.read().entry_at(name.directory, &name.name).is_some()
                {
                    name.name = view.to_owned();
                }
                let recipe = self.recipe(&name)?;
                (self.view_status(&recipe), recipe.attributes, recipe.gates)
            }
        };
        let text = format!("{status:#}\n");
        let (size, text) = (text.len() as u64, self.versions.lock().keep_text(text));
        let attributes =
            NodeAttributes { mode: attributes.mode & 0o444, modified: now(), ..attributes };
        Ok(version(MountArea::Status, name, size, attributes, DerivedContents::Status(text, gates)))
    }

    /// The kernel has dropped `count` lookups of `inode`.
    pub fn forget(&self, inode: Inode, count: u64) {
        if inode.node().is_none() {
            self.versions.lock().forget(inode, count);
        }
    }

    /// The attributes of anything.
    pub fn stat(&self, inode: Inode) -> Result<FileStat> {
        match inode.node() {
            Some((area, id)) => Ok(stat_of(area, id, self.tree.read().node(id)?)),
            None => Ok(self.versions.lock().get(inode)?.stat),
        }
    }

    /// The target of a link.
    pub fn read_link(&self, inode: Inode) -> Result<PathBuf> {
        match inode.node().and_then(|(_, id)| self.tree.read().entry(id)).map(|entry| entry.leaf) {
            Some(LeafNode::Link(target)) => Ok(target),
            _ => Err(SortfsError::Refused(libc::EINVAL)),
        }
    }

    /// The entries of a directory.
    pub(super) fn list(&self, inode: Inode) -> Result<Vec<DirectoryEntry>> {
        let (area, directory) = inode.node().ok_or(SortfsError::Refused(libc::ENOTDIR))?;
        let tree = self.tree.read();
        let mut listed = BTreeMap::<OsString, _>::new();
        let up = tree.node(directory)?.parent.filter(|_| directory != NodeId::ROOT);
        let up = up.map_or(Inode::of(MountArea::Inputs, NodeId::ROOT), |up| Inode::of(area, up));
        listed.extend(
            [(".", inode), ("..", up)].map(|(name, at)| (name.into(), (at, FileKind::Directory))),
        );
        if inode == Inode::of(MountArea::Inputs, NodeId::ROOT) {
            let mirror = |(name, area): (&str, _)| {
                (name.into(), (Inode::of(area, directory), FileKind::Directory))
            };
            listed.extend(MIRRORS.map(mirror));
        }
        let (mut derived, mut manifests) = (Vec::new(), Vec::new());
        for (name, &id) in tree.entries(directory)? {
            let stat = stat_of(area, id, tree.node(id)?);
            match names::role(name) {
                FileRole::Hidden if area != MountArea::Inputs => {}
                _ if area == MountArea::Inputs || stat.kind == FileKind::Directory => {
                    listed.insert(name.clone(), (stat.inode, stat.kind));
                }
                FileRole::Input(view) => derived.push(view.to_owned()),
                _ => manifests.extend(tree.entry(id).map(|entry| (name.clone(), entry))),
            }
        }
        drop(tree);
        for (name, entry) in manifests {
            if let FileRole::ViewManifest(view) = names::role(&name)
                && self.recipe(&ViewName { directory, name: view.into() }).is_ok()
            {
                derived.push(view.into());
            }
            derived.extend(
                (area == MountArea::Status && self.check_manifest(entry).is_err()).then_some(name),
            );
        }
        for name in derived {
            let inode = Inode::shown(area, &ViewName { directory, name: name.clone() });
            listed.entry(name).or_insert((inode, FileKind::File));
        }
        Ok(listed
            .into_iter()
            .map(|(name, (inode, kind))| DirectoryEntry { name, inode, kind })
            .collect())
    }

    /// The capacity of the disks that take blocks, each counted once, and the number of nodes.
    pub fn capacity(&self) -> (DiskCapacity, usize) {
        let root =
            self.members(super::manifests::governing(&self.tree.read(), NodeId::ROOT, "".as_ref()));
        let placement = self.placement(self.spec(&root).ok().as_ref(), Arc::default());
        let (mut devices, mut sum) = (HashSet::new(), DiskCapacity::default());
        for stripe in self.store.stripes() {
            let at_home = stripe.directory() == self.store.directory;
            let named = placement.as_ref().map_or(true, |it| it.weight(stripe.id).is_some());
            if (named || (!at_home && stripe.counts().stored > 0))
                && stripe.directory().metadata().is_ok_and(|it| devices.insert(it.dev()))
                && let Ok(DiskCapacity { total, available }) = storage::capacity(stripe.directory())
            {
                sum =
                    DiskCapacity { total: sum.total + total, available: sum.available + available };
            }
        }
        (sum, self.tree.read().count())
    }
}

fn version(
    area: MountArea,
    name: ViewName,
    size: u64,
    attributes: NodeAttributes,
    contents: DerivedContents,
) -> DerivedFile {
    let stat = FileStat {
        inode: Inode::shown(area, &name),
        kind: FileKind::File,
        size,
        links: 1,
        attributes,
    };
    DerivedFile { name, stat, contents }
}
