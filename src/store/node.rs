//! What the catalog knows of one file, directory or link.

use std::ffi::OsString;
use std::path::PathBuf;

use super::segment::SegmentId;

/// A node's number in its store.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct NodeId(pub i64);

impl NodeId {
    /// The root directory.
    pub const ROOT: Self = Self(1);
}

/// One node.
#[derive(Clone, Debug)]
pub struct NodeRow {
    /// Its number.
    pub id: NodeId,
    /// Its directory. That of the root is the root.
    pub parent: NodeId,
    /// Its name there.
    pub name: OsString,
    /// Its owner, mode and times.
    pub attributes: NodeAttributes,
    /// What it is.
    pub kind: NodeKind,
}

/// The kinds of node.
#[derive(Clone, Debug)]
pub enum NodeKind {
    /// A directory.
    Directory,
    /// A symbolic link, with its target.
    Link(PathBuf),
    /// An input or a manifest.
    File(FileRow),
}

/// An owner, a mode, and times in nanoseconds since 1970.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct NodeAttributes {
    /// The permission bits.
    pub mode: u32,
    /// The owner.
    pub uid: u32,
    /// The group.
    pub gid: u32,
    /// The time of access, which changes only when it is set.
    pub accessed: i64,
    /// The time at which the contents changed.
    pub modified: i64,
    /// The time at which anything changed.
    pub changed: i64,
}

/// The state of a file's contents.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct FileRow {
    /// Its length.
    pub size: u64,
    /// Whether that is all of it.
    pub condition: FileCondition,
    /// How much of it is durable.
    pub synced: SyncMark,
    /// Vouches for its size and its spans, for which SQLite has no checksum.
    pub digest: u64,
}

/// What a power cut leaves of a file.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct SyncMark {
    /// Its segments up to this one.
    pub segment: SegmentId,
    /// At least this length.
    pub size: u64,
}

/// Whether a file holds all that its writer meant it to.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum FileCondition {
    /// It was closed after its last write.
    #[default]
    Complete = 0,
    /// It is being written, or was when the daemon ended.
    Open = 1,
    /// A write to it failed.
    Failed = 2,
}

impl FileCondition {
    /// The condition stored as `code`.
    pub fn from_code(code: i64) -> Self {
        match code {
            0 => Self::Complete,
            2 => Self::Failed,
            _ => Self::Open,
        }
    }
}
