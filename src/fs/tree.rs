//! The directories, files and links, in memory. The catalog is changed first, and then this.

use std::collections::{BTreeMap, HashMap};
use std::ffi::{OsStr, OsString};
use std::path::PathBuf;
use std::sync::Arc;

use crate::error::{Result, SortfsError};
use crate::store::{NodeAttributes, NodeId, NodeKind, NodeRow, Store, StoredFile};

/// The answer for a node that was removed after the kernel looked its name up. It makes the kernel
/// look again, so that a name which is replaced by a rename never seems absent.
const GONE: SortfsError = SortfsError::Refused(libc::ESTALE);

/// What a node is.
pub enum NodeBody {
    /// A directory, with its entries.
    Directory(BTreeMap<OsString, NodeId>),
    /// Anything else.
    Leaf(LeafNode),
}

/// A node that can be an input or a manifest.
#[derive(Clone)]
pub enum LeafNode {
    /// A file in the store.
    File(Arc<StoredFile>),
    /// A symbolic link, with its target.
    Link(PathBuf),
}

/// One directory, file or link.
pub struct TreeNode {
    /// Its directory, or `None` once it is deleted.
    pub parent: Option<NodeId>,
    /// Its name there.
    pub name: OsString,
    /// Its owner, mode and times.
    pub attributes: NodeAttributes,
    /// Whether its times have moved on from those in the catalog.
    pub touched: bool,
    /// The handles that keep it after it is deleted.
    pub handles: usize,
    /// What it is.
    pub body: NodeBody,
}

/// A file or link, as it was when the tree was last looked at.
#[derive(Clone)]
pub struct LeafEntry {
    /// Its node.
    pub id: NodeId,
    /// Its directory.
    pub parent: NodeId,
    /// Its path from the root.
    pub path: PathBuf,
    /// Its owner, mode and times.
    pub attributes: NodeAttributes,
    /// What it is.
    pub leaf: LeafNode,
}

/// All nodes.
pub struct NodeTree {
    nodes: HashMap<NodeId, TreeNode>,
    last: NodeId,
}

impl NodeTree {
    /// The tree of `rows`.
    pub fn new(store: &Arc<Store>, rows: Vec<NodeRow>) -> Result<Self> {
        let mut tree = Self { nodes: HashMap::new(), last: NodeId::ROOT };
        let places: Vec<_> =
            rows.iter().map(|row| (row.id, row.parent, row.name.clone())).collect();
        rows.into_iter().try_for_each(|row| tree.insert(store, row))?;
        // A node may have been moved into a directory that was made after it.
        places.into_iter().for_each(|(id, parent, name)| tree.attach(id, parent, &name));
        Ok(tree)
    }

    /// The number for a new node.
    pub fn next_id(&self) -> NodeId {
        NodeId(self.last.0 + 1)
    }

    /// Adds a node.
    pub fn insert(&mut self, store: &Arc<Store>, row: NodeRow) -> Result<()> {
        let NodeRow { id, parent, name, attributes, kind } = row;
        let body = match kind {
            NodeKind::Directory => NodeBody::Directory(BTreeMap::new()),
            NodeKind::Link(target) => NodeBody::Leaf(LeafNode::Link(target)),
            NodeKind::File(_) => NodeBody::Leaf(LeafNode::File(store.file(id)?)),
        };
        let node = TreeNode {
            parent: None,
            name: OsString::new(),
            attributes,
            touched: false,
            handles: 0,
            body,
        };
        self.nodes.insert(id, node);
        self.last = self.last.max(id);
        self.attach(id, parent, &name);
        Ok(())
    }

    /// Enters a node in a directory.
    pub fn attach(&mut self, id: NodeId, parent: NodeId, name: &OsStr) {
        if let Ok(node) = self.node_mut(id) {
            (node.parent, node.name) = (Some(parent), name.into());
        }
        if let Ok(TreeNode { body: NodeBody::Directory(entries), .. }) = self.node_mut(parent)
            && id != NodeId::ROOT
        {
            entries.insert(name.into(), id);
        }
    }

    /// Takes a node out of its directory.
    pub fn detach(&mut self, id: NodeId) {
        let Ok(node) = self.node_mut(id) else { return };
        let (parent, name) = (node.parent.take(), node.name.clone());
        if let Some(Ok(TreeNode { body: NodeBody::Directory(entries), .. })) =
            parent.map(|id| self.node_mut(id))
        {
            entries.remove(&name);
        }
    }

    /// Forgets a node that has neither a name nor a handle.
    pub fn prune(&mut self, id: NodeId) {
        if self.node(id).is_ok_and(|node| node.parent.is_none() && node.handles == 0) {
            self.nodes.remove(&id);
        }
    }

    /// A node.
    pub fn node(&self, id: NodeId) -> Result<&TreeNode> {
        self.nodes.get(&id).ok_or(GONE)
    }

    /// A node.
    pub fn node_mut(&mut self, id: NodeId) -> Result<&mut TreeNode> {
        self.nodes.get_mut(&id).ok_or(GONE)
    }

    /// The number of nodes.
    pub fn count(&self) -> usize {
        self.nodes.len()
    }

    /// The entries of a directory.
    pub fn entries(&self, directory: NodeId) -> Result<&BTreeMap<OsString, NodeId>> {
        match &self.node(directory)?.body {
            NodeBody::Directory(entries) => Ok(entries),
            NodeBody::Leaf(_) => Err(SortfsError::Refused(libc::ENOTDIR)),
        }
    }

    /// The node of a name.
    pub fn child(&self, directory: NodeId, name: &OsStr) -> Result<NodeId> {
        self.entries(directory)?.get(name).copied().ok_or(SortfsError::Refused(libc::ENOENT))
    }

    /// The input of a file.
    pub fn input(&self, id: NodeId) -> Result<Arc<StoredFile>> {
        match &self.node(id)?.body {
            NodeBody::Leaf(LeafNode::File(input)) => Ok(input.clone()),
            NodeBody::Leaf(LeafNode::Link(_)) => Err(SortfsError::Refused(libc::EINVAL)),
            NodeBody::Directory(_) => Err(SortfsError::Refused(libc::EISDIR)),
        }
    }

    /// A node, and the directories above it up to the root.
    pub fn lineage(&self, id: NodeId) -> impl Iterator<Item = (NodeId, &TreeNode)> {
        let with_node = |id| Some((id, self.nodes.get(&id)?));
        std::iter::successors(with_node(id), move |(id, node)| {
            with_node(node.parent.filter(|_| *id != NodeId::ROOT)?)
        })
    }

    /// The path of a node from the root.
    pub fn path(&self, id: NodeId) -> PathBuf {
        let below_root = self.lineage(id).filter(|(id, _)| *id != NodeId::ROOT);
        below_root.map(|(_, node)| &node.name).collect::<Vec<_>>().into_iter().rev().collect()
    }

    /// The file or link `id`, if it has a name.
    pub fn entry(&self, id: NodeId) -> Option<LeafEntry> {
        let TreeNode { parent, attributes, body: NodeBody::Leaf(leaf), .. } =
            self.nodes.get(&id)?
        else {
            return None;
        };
        Some(LeafEntry {
            id,
            parent: (*parent)?,
            path: self.path(id),
            attributes: *attributes,
            leaf: leaf.clone(),
        })
    }

    /// The file or link of a name.
    pub fn entry_at(&self, directory: NodeId, name: &OsStr) -> Option<LeafEntry> {
        self.entry(self.child(directory, name).ok()?)
    }

    /// The files and links in `directory`, and with `deep` in the directories below it. Names that
    /// begin with a dot are passed over.
    pub fn leaves(&self, directory: NodeId, deep: bool) -> Vec<(NodeId, &TreeNode)> {
        let (mut pending, mut leaves) = (vec![directory], Vec::new());
        while let Some(directory) = pending.pop() {
            let entries = self.entries(directory).into_iter().flatten();
            for (_, &id) in entries.filter(|(name, _)| !super::names::is_hidden(name)) {
                match self.nodes.get(&id) {
                    Some(node @ TreeNode { body: NodeBody::Leaf(_), .. }) => {
                        leaves.push((id, node))
                    }
                    _ => pending.extend(deep.then_some(id)),
                }
            }
        }
        leaves
    }
}
