//! Looking at the tree: names, attributes and listings. None of it waits for a sort.

use std::collections::{BTreeMap, HashSet};
use std::ffi::{OsStr, OsString};
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::sync::{Arc, Weak};

use super::access::Caller;
use super::inode::{Area, Contents, FileKind, Inode, Stat, Version};
use super::names::{self, MOUNT_STATUS, Role, SORTED, STATUS};
use super::recipe::ViewName;
use super::tree::{Body, Leaf, Node};
use super::views::Stage;
use super::{Filesystem, now};
use crate::error::{Error, Result};
use crate::store::{Attributes, NodeId};
use crate::sys::storage::{self, Capacity};

const MIRRORS: [(&str, Area); 2] = [(SORTED, Area::Sorted), (STATUS, Area::Status)];

/// One line of a listing.
pub struct Listed {
    /// Its name.
    pub name: OsString,
    /// Its number.
    pub inode: Inode,
    /// What it is.
    pub kind: FileKind,
}

/// What `stat` tells of a node, as seen in `area`.
pub fn stat_of(area: Area, id: NodeId, node: &Node) -> Stat {
    let inode = Inode::of(area, id);
    let (inode, kind, size) = match &node.body {
        Body::Directory(_) => (inode, FileKind::Directory, 0),
        Body::Leaf(Leaf::Link(target)) => (inode, FileKind::Link, target.as_os_str().len() as u64),
        Body::Leaf(Leaf::File(input)) => {
            let facts = input.facts();
            (inode.after_losses(facts.losses), FileKind::File, facts.size)
        }
    };
    Stat { inode, kind, size, links: node.parent.is_some().into(), attributes: node.attributes }
}

impl Filesystem {
    /// Finds a name. Returns the kernel's number for it, which counts until it is forgotten.
    pub fn lookup(&self, caller: Caller, parent: Inode, name: &OsStr) -> Result<(Inode, Stat)> {
        let (area, directory) = parent.node().ok_or(Error::Refused(libc::ENOTDIR))?;
        if name.len() > super::LONGEST_NAME {
            return Err(Error::Refused(libc::ENAMETOOLONG));
        }
        let tree = self.tree.read();
        let found =
            |area, id| tree.node(id).map(|node| stat_of(area, id, node)).map(|it| (it.inode, it));
        let mirror =
            MIRRORS.iter().find(|(mirror, _)| name == *mirror && directory == NodeId::ROOT);
        match (area, mirror, tree.child(directory, name)) {
            (Area::Inputs, Some(&(_, area)), _) => return found(area, NodeId::ROOT),
            (Area::Inputs, None, child) => return found(area, child?),
            (_, _, Ok(id)) if tree.entries(id).is_ok() && !names::is_hidden(name) => {
                return found(area, id);
            }
            _ => drop(tree),
        }
        let name = ViewName { directory, name: name.into() };
        let version = if area == Area::Sorted {
            self.view_version(caller, name)
        } else {
            self.status_version(name)
        }?;
        let stat = version.stat;
        Ok((self.versions.lock().look_up(version), stat))
    }

    fn view_version(&self, caller: Caller, name: ViewName) -> Result<Version> {
        let promised = self.versions.lock().promised(caller.pid, &name, false);
        let (recipe, size) = match promised {
            Some((recipe, view)) => (recipe, view.summary.size),
            None => {
                let recipe = self.recipe(&name)?;
                let size = match self.views.find(&recipe).map(|build| build.stage()) {
                    // Even a size tells of the inputs: under `limit`, the length of one record.
                    _ if !recipe.admits(caller) => 0,
                    Some(Stage::Ready(_, summary, _)) => summary.size,
                    _ => recipe.input_bytes(),
                };
                (recipe, size)
            }
        };
        let contents = Contents::View(recipe.signature, Weak::new());
        Ok(version(Area::Sorted, name, size, recipe.attributes, contents))
    }

    fn status_version(&self, mut name: ViewName) -> Result<Version> {
        let absent = || Error::Refused(libc::ENOENT);
        let (status, attributes, gates) = match names::role(&name.name) {
            Role::Hidden if name.name == MOUNT_STATUS && name.directory == NodeId::ROOT => {
                let root = self.tree.read().node(NodeId::ROOT)?.attributes;
                (
                    self.mount_status(),
                    Attributes { mode: 0o400, uid: self.config.uid, ..root },
                    vec![],
                )
            }
            Role::Hidden => return Err(absent()),
            Role::DirectoryManifest | Role::ViewManifest(_) => {
                let entry =
                    self.tree.read().entry_at(name.directory, &name.name).ok_or_else(absent)?;
                let attributes = entry.attributes;
                (self.manifest_status(entry).ok_or_else(absent)?, attributes, vec![])
            }
            Role::Input(view) => {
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
            Attributes { mode: attributes.mode & 0o444, modified: now(), ..attributes };
        Ok(version(Area::Status, name, size, attributes, Contents::Status(text, gates)))
    }

    /// The kernel has dropped `count` lookups of `inode`.
    pub fn forget(&self, inode: Inode, count: u64) {
        if inode.node().is_none() {
            self.versions.lock().forget(inode, count);
        }
    }

    /// The attributes of anything.
    pub fn stat(&self, inode: Inode) -> Result<Stat> {
        match inode.node() {
            Some((area, id)) => Ok(stat_of(area, id, self.tree.read().node(id)?)),
            None => Ok(self.versions.lock().get(inode)?.stat),
        }
    }

    /// The target of a link.
    pub fn read_link(&self, inode: Inode) -> Result<PathBuf> {
        match inode.node().and_then(|(_, id)| self.tree.read().entry(id)).map(|entry| entry.leaf) {
            Some(Leaf::Link(target)) => Ok(target),
            _ => Err(Error::Refused(libc::EINVAL)),
        }
    }

    /// The entries of a directory.
    pub(super) fn list(&self, inode: Inode) -> Result<Vec<Listed>> {
        let (area, directory) = inode.node().ok_or(Error::Refused(libc::ENOTDIR))?;
        let tree = self.tree.read();
        let mut listed = BTreeMap::<OsString, _>::new();
        let up = tree.node(directory)?.parent.filter(|_| directory != NodeId::ROOT);
        let up = up.map_or(Inode::of(Area::Inputs, NodeId::ROOT), |up| Inode::of(area, up));
        listed.extend(
            [(".", inode), ("..", up)].map(|(name, at)| (name.into(), (at, FileKind::Directory))),
        );
        if inode == Inode::of(Area::Inputs, NodeId::ROOT) {
            let mirror = |(name, area): (&str, _)| {
                (name.into(), (Inode::of(area, directory), FileKind::Directory))
            };
            listed.extend(MIRRORS.map(mirror));
        }
        let (mut derived, mut manifests) = (Vec::new(), Vec::new());
        for (name, &id) in tree.entries(directory)? {
            let stat = stat_of(area, id, tree.node(id)?);
            match names::role(name) {
                Role::Hidden if area != Area::Inputs => {}
                _ if area == Area::Inputs || stat.kind == FileKind::Directory => {
                    listed.insert(name.clone(), (stat.inode, stat.kind));
                }
                Role::Input(view) => derived.push(view.to_owned()),
                _ => manifests.extend(tree.entry(id).map(|entry| (name.clone(), entry))),
            }
        }
        drop(tree);
        for (name, entry) in manifests {
            if let Role::ViewManifest(view) = names::role(&name)
                && self.recipe(&ViewName { directory, name: view.into() }).is_ok()
            {
                derived.push(view.into());
            }
            derived.extend(
                (area == Area::Status && self.check_manifest(entry).is_err()).then_some(name),
            );
        }
        for name in derived {
            let inode = Inode::shown(area, &ViewName { directory, name: name.clone() });
            listed.entry(name).or_insert((inode, FileKind::File));
        }
        Ok(listed.into_iter().map(|(name, (inode, kind))| Listed { name, inode, kind }).collect())
    }

    /// The capacity of the disks that take blocks, each counted once, and the number of nodes.
    pub fn capacity(&self) -> (Capacity, usize) {
        let root =
            self.members(super::manifests::governing(&self.tree.read(), NodeId::ROOT, "".as_ref()));
        let placement = self.placement(self.spec(&root).ok().as_ref(), Arc::default());
        let (mut devices, mut sum) = (HashSet::new(), Capacity::default());
        for stripe in self.store.stripes() {
            let at_home = stripe.directory() == self.store.directory;
            let named = placement.as_ref().map_or(true, |it| it.weight(stripe.id).is_some());
            if (named || (!at_home && stripe.counts()[2] > 0))
                && stripe.directory().metadata().is_ok_and(|it| devices.insert(it.dev()))
                && let Ok(Capacity { total, available }) = storage::capacity(stripe.directory())
            {
                sum = Capacity { total: sum.total + total, available: sum.available + available };
            }
        }
        (sum, self.tree.read().count())
    }
}

fn version(
    area: Area,
    name: ViewName,
    size: u64,
    attributes: Attributes,
    contents: Contents,
) -> Version {
    let stat =
        Stat { inode: Inode::shown(area, &name), kind: FileKind::File, size, links: 1, attributes };
    Version { name, stat, contents }
}
