//! Who may see a view that is made of several files.
//!
//! The kernel checks a view's own mode, which is that of its input. One mode cannot express the
//! modes of several inputs and their directories, so those are checked here as well.

use crate::error::{Result, SortfsError};
use crate::store::NodeAttributes;
use crate::sys::process;

/// The process behind a request.
#[derive(Clone, Copy, Debug)]
pub struct Caller {
    /// The user.
    pub uid: u32,
    /// The primary group.
    pub gid: u32,
    /// The calling thread.
    pub pid: u32,
}

/// A permission on one file or directory that the reader of a view must have.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct RequiredPermission {
    uid: u32,
    gid: u32,
    /// The permission's bit for the owner, the group and the others, where they have it.
    bits: u32,
}

impl RequiredPermission {
    /// The permission to read a file.
    pub fn read(file: NodeAttributes) -> Self {
        Self { uid: file.uid, gid: file.gid, bits: file.mode & 0o444 }
    }

    /// The permission to pass through a directory.
    pub fn search(directory: NodeAttributes) -> Self {
        Self { uid: directory.uid, gid: directory.gid, bits: directory.mode & 0o111 }
    }

    fn is_granted_to(self, caller: Caller) -> bool {
        if caller.uid == 0 {
            return true;
        }
        let class = if caller.uid == self.uid {
            0o700
        } else if caller.gid == self.gid || process::groups(caller.pid).contains(&self.gid) {
            0o070
        } else {
            0o007
        };
        self.bits & class != 0
    }
}

/// Fails with `EACCES` unless `caller` has all of `permissions`.
pub fn check_permissions(permissions: &[RequiredPermission], caller: Caller) -> Result<()> {
    if permissions.iter().all(|permission| permission.is_granted_to(caller)) {
        Ok(())
    } else {
        Err(SortfsError::Refused(libc::EACCES))
    }
}
