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

/// One row of the table `nodes`.
#[derive(Clone, Debug)]
pub struct NodeRow {
    /// The node's number.
    pub id: NodeId,
    /// The directory that holds the node. The root is its own parent.
    pub parent: NodeId,
    /// The node's name in that directory.
    pub name: OsString,
    /// The owner, mode and times.
    pub attributes: NodeAttributes,
    /// The type, with what only that type has.
    pub kind: NodeKind,
}

/// The types of node.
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
    /// The time of access. Reading does not change it.
    pub accessed: i64,
    /// The time at which the contents changed.
    pub modified: i64,
    /// The time at which anything changed.
    pub changed: i64,
}

/// The columns that describe a file's committed contents.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct FileRow {
    /// The committed length.
    pub size: u64,
    /// Whether the writer finished.
    pub condition: FileCondition,
    /// How much of the file is durable.
    pub synced: SyncMark,
    /// A checksum of the size and the spans, since SQLite has no checksums.
    pub digest: u64,
}

/// What a power cut is sure to leave of a file.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct SyncMark {
    /// The file's segments up to this number survive.
    pub segment: SegmentId,
    /// The file keeps at least this length.
    pub size: u64,
}

/// Whether a file holds all that its writer meant it to. The numbers are those in the catalog.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum FileCondition {
    /// The file was closed after its last write.
    #[default]
    Complete = 0,
    /// The file is being written, or was when the daemon ended.
    Open = 1,
    /// A write to the file failed.
    Failed = 2,
}

impl FileCondition {
    /// The condition that is stored as `code`. An unknown code must not pass for complete.
    pub fn from_code(code: i64) -> Self {
        match code {
            0 => Self::Complete,
            2 => Self::Failed,
            _ => Self::Open,
        }
    }
}
