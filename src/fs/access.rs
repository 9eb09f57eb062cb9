//! Who may see a view that is made of several files.
//!
//! The kernel checks a view's own mode, which is that of its input. One mode cannot express the
//! modes of several inputs and their directories, so those are checked here as well.

use crate::store::NodeAttributes;

/// The process behind a request.
#[derive(Clone, Copy, Debug)]
pub struct Caller {
    /// Its user.
    pub uid: u32,
    /// Its group.
    pub gid: u32,
    /// Its thread.
    pub pid: u32,
}

/// A permission that a reader needs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct RequiredPermission {
    uid: u32,
    gid: u32,
    /// The permission's bit for the owner, the group and the others, where they have it.
    bits: u32,
}

impl RequiredPermission {
    /// To read a file.
    pub fn read(file: NodeAttributes) -> Self {
        Self { uid: file.uid, gid: file.gid, bits: file.mode & 0o444 }
    }

    /// To pass through a directory.
    pub fn search(directory: NodeAttributes) -> Self {
        Self { uid: directory.uid, gid: directory.gid, bits: directory.mode & 0o111 }
    }

    /// Whether `caller` has the permission.
    pub fn admits(self, caller: Caller) -> bool {
        let in_group = || {
            caller.gid == self.gid || crate::sys::process::groups(caller.pid).contains(&self.gid)
        };
        match caller.uid {
            0 => true,
            uid if uid == self.uid => self.bits & 0o700 != 0,
            _ => self.bits & if in_group() { 0o070 } else { 0o007 } != 0,
        }
    }
}
