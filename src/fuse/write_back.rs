//! Fetches what writers have left in the kernel's page cache, before a busy mount is taken away.
//!
//! A cached `write` returns before the daemon has seen its bytes. `syncfs` would start the
//! write-back, but on FUSE it does not wait for it. Only a call on the file itself waits, so the
//! daemon opens each such file through its own mount and syncs it.

use std::path::Path;
use std::sync::Arc;

use fuser::{INodeNo, Notifier};

use crate::error::{Result, SortfsError};
use crate::fs::{Filesystem, Inode};
use crate::sys::mount::sync_file_in_own_mount;

/// The kernel's cache of one mount.
pub struct KernelCache {
    filesystem: Arc<Filesystem>,
    notifier: Notifier,
}

impl KernelCache {
    pub(super) fn new(filesystem: Arc<Filesystem>, notifier: Notifier) -> Self {
        Self { filesystem, notifier }
    }

    /// Makes durable all that has been written to files that are still open. Fails, after trying
    /// every file, if that cannot be confirmed for one. The session must still be serving.
    ///
    /// `mountpoint` is `None` if the mount has already been detached from the tree.
    pub fn store_open_files(&self, mountpoint: Option<&Path>) -> Result<()> {
        let mut outcome = Ok(());
        for file in self.filesystem.files_open_for_writing() {
            let name = file.path.display();
            log::warn!("{name} is still open for writing, and is left incomplete");
            let synced = match mountpoint {
                Some(mountpoint) => sync_file_in_own_mount(&mountpoint.join(&file.path)),
                None => Err(std::io::Error::other("the mount was detached")),
            };
            // A file that was closed meanwhile has been written back by its `close`.
            if let Err(cause) = synced
                && self.is_open_for_writing(file.inode)
            {
                // This needs neither a name nor a permission, and writes dirty pages back before
                // it drops them. But it reports no failure, and may leave a write-back under way.
                let _ = self.notifier.inval_inode(INodeNo(file.inode.0), 0, 0);
                let error = SortfsError::Damaged(format!(
                    "{name} was open for writing and could not be synced ({cause}), so its last \
                     writes may be missing; check its size after mounting again"
                ));
                log::error!("{error}");
                outcome = outcome.and(Err(error));
            }
        }
        outcome
    }

    fn is_open_for_writing(&self, inode: Inode) -> bool {
        self.filesystem.files_open_for_writing().iter().any(|file| file.inode == inode)
    }
}
