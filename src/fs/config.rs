//! The settings of a mount, which do not change while it runs.

use std::path::PathBuf;

use crate::manifest::Manifest;

/// The settings of a mount.
#[derive(Clone, Debug, Default)]
pub struct FilesystemConfig {
    /// The mountpoint, as a canonical path. The daemon never looks there.
    pub mountpoint: PathBuf,
    /// The defaults for all views.
    pub manifest: Manifest,
    /// The stripes, unless a manifest names others.
    pub stripes: Vec<PathBuf>,
    /// The mounting user.
    pub uid: u32,
    /// The mounting user's group.
    pub gid: u32,
    /// Whether other users get in.
    pub shared: bool,
    /// Whether the kernel keeps the times of writes, as it does with its write-back cache. It then
    /// takes no correction, so a time that the daemon moved on would only show after a remount.
    pub kernel_keeps_times: bool,
    /// Whether the process serves this mount alone, so that all its memory counts to the budget.
    pub owns_process: bool,
    /// The log file.
    pub log: Option<PathBuf>,
}

impl FilesystemConfig {
    /// Whether the user `uid` may make the daemon touch paths outside the mount.
    pub(super) fn trusts(&self, uid: u32) -> bool {
        uid == self.uid || uid == 0
    }
}
