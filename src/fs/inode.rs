//! The numbers by which the kernel knows things.
//!
//! The kernel keeps one size and one page cache for each number, and with its write-back cache it
//! does not let a daemon correct the size. So each version of a view, and each look at a status
//! file, has a number of its own. What `stat` reports as the inode stays the same through all.

use std::collections::{HashMap, VecDeque};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use super::access::RequiredPermission;
use super::recipe::{ViewDefinition, ViewName, signature};
use super::view::BuiltView;
use crate::error::{Result, SortfsError};
use crate::store::{NodeAttributes, NodeId};

const AREA_SHIFT: u32 = 61;
const NODE_BITS: u32 = 44;

/// How long a view that an `open` was sent back for waits for that `open` to come again.
const RETRY: Duration = Duration::from_secs(1);

/// So many status texts wait for the `open` that may follow their lookup. The kernel remembers far
/// more lookups than that, and is sent back for a fresh one if it opens an older.
const TEXTS: usize = 256;

/// The kernel's number for a file or directory.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Inode(pub u64);

/// The three trees that a mount shows.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum MountArea {
    /// Inputs and manifests.
    Inputs,
    /// `sorted/`.
    Sorted,
    /// `status/`.
    Status,
}

impl Inode {
    /// The number of a node. In `sorted/` and `status/`, only directories are nodes.
    pub fn of(area: MountArea, node: NodeId) -> Self {
        Self((area as u64) << AREA_SHIFT | node.0 as u64)
    }

    /// The number of a file after it has lost writes so often, and its size has fallen back.
    pub fn after_losses(self, losses: u64) -> Self {
        Self(self.0 | (losses % (1 << (AREA_SHIFT - NODE_BITS))) << NODE_BITS)
    }

    /// What `stat` reports for every version of a view or a status file.
    pub fn shown(area: MountArea, name: &ViewName) -> Self {
        Self(3 << AREA_SHIFT | 1 << (AREA_SHIFT - 1) | signature((area, name)) >> (65 - AREA_SHIFT))
    }

    /// Whether it is among the inputs.
    pub fn is_input(self) -> bool {
        matches!(self.node(), Some((MountArea::Inputs, _)))
    }

    /// The node that it stands for, unless it is a [`DerivedFile`].
    pub fn node(self) -> Option<(MountArea, NodeId)> {
        let area = [MountArea::Inputs, MountArea::Sorted, MountArea::Status]
            .get((self.0 >> AREA_SHIFT) as usize)?;
        Some((*area, NodeId((self.0 % (1 << NODE_BITS)) as i64)))
    }
}

/// The kinds of file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FileKind {
    /// A regular file.
    File,
    /// A directory.
    Directory,
    /// A symbolic link.
    Link,
}

/// What `stat` tells.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FileStat {
    /// The number to report.
    pub inode: Inode,
    /// What it is.
    pub kind: FileKind,
    /// Its length.
    pub size: u64,
    /// How many names it has.
    pub links: u32,
    /// Its owner, mode and times.
    pub attributes: NodeAttributes,
}

/// One version of a view or of a status file.
#[derive(Clone)]
pub struct DerivedFile {
    /// Whose.
    pub name: ViewName,
    /// What the kernel was told.
    pub stat: FileStat,
    /// What it holds.
    pub contents: DerivedContents,
}

/// What a version holds.
#[derive(Clone)]
pub enum DerivedContents {
    /// The view of a recipe with this signature, and once it is opened the view itself.
    View(u64, Weak<BuiltView>),
    /// This text, for those who pass the gates.
    Status(Weak<String>, Vec<RequiredPermission>),
}

/// The versions that the kernel knows of.
#[derive(Default)]
pub struct DerivedInodes {
    /// Each with the number of lookups that the kernel has not forgotten.
    known: HashMap<Inode, (DerivedFile, u64)>,
    latest: HashMap<ViewName, Inode>,
    /// For a thread that is about to open a view again, the view that it waited for.
    promised: HashMap<(u32, ViewName), (ViewDefinition, Arc<BuiltView>, Instant)>,
    texts: VecDeque<Arc<String>>,
    count: u64,
}

impl DerivedInodes {
    /// Counts a lookup of `version`, and returns its number.
    pub fn look_up(&mut self, version: DerivedFile) -> Inode {
        if let DerivedContents::View(signature, _) = version.contents
            && let Some(&inode) = self.latest.get(&version.name)
            && let Some((known, lookups)) = self.known.get_mut(&inode)
            && matches!(known.contents, DerivedContents::View(same, _) if same == signature)
            && known.stat == version.stat
        {
            *lookups += 1;
            return inode;
        }
        self.count += 1;
        let inode = Inode(3 << AREA_SHIFT | self.count);
        if let DerivedContents::View(..) = version.contents {
            self.latest.insert(version.name.clone(), inode);
        }
        self.known.insert(inode, (version, 1));
        inode
    }

    /// Keeps the text of a status file for a while.
    pub fn keep_text(&mut self, text: String) -> Weak<String> {
        let text = Arc::new(text);
        self.texts.truncate(TEXTS - 1);
        self.texts.push_front(text.clone());
        Arc::downgrade(&text)
    }

    /// A version.
    pub fn get(&mut self, inode: Inode) -> Result<&mut DerivedFile> {
        self.known
            .get_mut(&inode)
            .map(|(version, _)| version)
            .ok_or(SortfsError::Refused(libc::ESTALE))
    }

    /// Takes back `count` lookups.
    pub fn forget(&mut self, inode: Inode, count: u64) {
        let Some((version, lookups)) = self.known.get_mut(&inode) else { return };
        *lookups = lookups.saturating_sub(count);
        if *lookups == 0 {
            if self.latest.get(&version.name) == Some(&inode) {
                self.latest.remove(&version.name);
            }
            self.known.remove(&inode);
        }
    }

    /// Keeps `view` for the next lookup and open by the thread `pid`.
    pub fn promise(&mut self, pid: u32, recipe: ViewDefinition, view: Arc<BuiltView>) {
        self.latest.remove(&recipe.view);
        self.promised.insert((pid, recipe.view.clone()), (recipe, view, Instant::now()));
    }

    /// The view that was promised to a thread. `take` fulfils the promise.
    pub fn promised(
        &mut self,
        pid: u32,
        name: &ViewName,
        take: bool,
    ) -> Option<(ViewDefinition, Arc<BuiltView>)> {
        let key = (pid, name.clone());
        let promised =
            if take { self.promised.remove(&key) } else { self.promised.get(&key).cloned() };
        promised.map(|(recipe, view, _)| (recipe, view))
    }

    /// Drops the promises that no one came back for.
    pub fn expire(&mut self) {
        self.promised.retain(|_, (_, _, since)| since.elapsed() < RETRY);
    }
}
