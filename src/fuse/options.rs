//! The settings of a mount that concern the kernel.

use super::io_mode::IoMode;

/// How to mount.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct SessionOptions {
    /// Let all users in.
    pub allow_other: bool,
    /// Let root in, beside the mounting user.
    pub allow_root: bool,
    /// When to use the page cache.
    pub io: IoMode,
    /// The flags that any filesystem takes.
    pub flags: KernelFlags,
}

/// The generic flags of `mount(8)` that a sortfs mount can have.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct KernelFlags {
    /// `ro`: refuse all changes.
    pub read_only: bool,
    /// `noatime`.
    pub no_access_times: bool,
    /// `noexec`.
    pub no_exec: bool,
    /// `sync`: every change is durable when its call returns.
    pub sync: bool,
    /// `dirsync`: every change of the tree is durable when its call returns.
    pub sync_directories: bool,
}
