//! The numbers by which the kernel knows files, and what `stat` tells of them.
//!
//! Bits 61 and 62 of a number say what the rest means:
//!
//! | bits 62, 61 | the rest |
//! |---|---|
//! | a [`MountArea`] | a count of lost writes from bit 44 up, and the node's id below |
//! | 3 | with bit 60 clear, the serial number of one version of a view or status file |
//! | 3 | with bit 60 set, a hash of such a file's name, which is only ever shown as `st_ino` |

use super::names::{SORTED, STATUS, ViewName};
use super::signature::signature;
use crate::store::{NodeAttributes, NodeId};

const AREA_SHIFT: u32 = 61;
const NODE_BITS: u32 = 44;
const DERIVED: u64 = 3 << AREA_SHIFT;
const NAME_HASH_BITS: u32 = 60;

/// The directories at the top of the mount that mirror the tree of inputs.
pub const MIRRORS: [(&str, MountArea); 2] =
    [(SORTED, MountArea::Sorted), (STATUS, MountArea::Status)];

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

    /// The number of a file that has lost writes so often. Its size has fallen back each time, and
    /// the kernel takes a smaller size only from a new number.
    pub fn after_losses(self, losses: u64) -> Self {
        let losses = losses % (1 << (AREA_SHIFT - NODE_BITS));
        Self(self.0 | losses << NODE_BITS)
    }

    /// The number of one version of a view or a status file.
    pub fn derived(serial: u64) -> Self {
        Self(DERIVED | serial)
    }

    /// What `stat` reports for every version of a view or a status file.
    pub fn shown(area: MountArea, name: &ViewName) -> Self {
        let hash = signature((area, name)) >> (u64::BITS - NAME_HASH_BITS);
        Self(DERIVED | 1 << NAME_HASH_BITS | hash)
    }

    /// Whether the number is that of a node outside `sorted/` and `status/`.
    pub fn is_input(self) -> bool {
        matches!(self.node(), Some((MountArea::Inputs, _)))
    }

    /// The node that the number stands for, unless it is that of a view or a status file.
    pub fn node(self) -> Option<(MountArea, NodeId)> {
        let areas = [MountArea::Inputs, MountArea::Sorted, MountArea::Status];
        let area = *areas.get((self.0 >> AREA_SHIFT) as usize)?;
        Some((area, NodeId((self.0 % (1 << NODE_BITS)) as i64)))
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
    /// The kind of file.
    pub kind: FileKind,
    /// The length in bytes.
    pub size: u64,
    /// How many names the file has: 1, or 0 once it is deleted.
    pub links: u32,
    /// The owner, mode and times.
    pub attributes: NodeAttributes,
}
