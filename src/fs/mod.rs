//! The filesystem as a plain type, with no FUSE in it: the tree, its views and its handles.
//!
//! [`Filesystem`] only hands each request to one of these parts. Each part owns its state and its
//! lock, and uses only parts further down.
//!
//! | part | job |
//! |---|---|
//! | [`input_files`], [`derived_files`] | Open what users wrote, and what sortfs derives from it. |
//! | [`handles`], [`derived_inodes`] | Remember what the kernel has open, and has looked up. |
//! | [`listing`], [`status`], [`edit`] | List directories, describe views, and change the tree. |
//! | [`scheduler`], [`backlog`] | Decide when a view is built. |
//! | [`view_cache`], [`build_history`] | Keep built views, and the figures of evicted ones. |
//! | [`run_merger`] | Merges the short runs of live files. |
//! | [`builder`], [`shared_sorts`], [`linked_sort`], [`stored_sort`] | Sort a view's inputs. |
//! | [`cached_merges`], [`cache_access`], [`link_check`] | Reuse the work of earlier mounts. |
//! | [`view_input`] | Sort a view that is the input of another. |
//! | [`selection`], [`selector`] | Find some records of a view, and read the names that ask for them. |
//! | [`resolver`], [`manifests`], [`stripe_choice`] | Work out what a view's name stands for. |
//! | [`tree`], [`changes`] | Read names from the catalog, and announce changes to them. |
//!
//! # Lock order
//!
//! A thread that holds one of these locks takes only later ones:
//!
//! 1. The lock of one open listing, or of the backlog.
//! 2. The tree.
//! 3. The reader of one view handle, then that view's `narrowing` or a selection's slices;
//!    or the slot of one shared sort.
//!    These are held throughout a sort or a merge, and never together with the tree.
//! 4. The locks of the store.
//! 5. The view cache, which the store calls when the stripes are full.
//! 6. The handle table, the derived inodes, the manifest cache and the change log. No other lock
//!    of this module is taken under them.

mod access;
mod backlog;
mod build_history;
mod builder;
mod built_view;
mod cache_access;
mod cached_build;
mod cached_merges;
mod changes;
mod clock;
mod config;
mod definition;
mod derived_files;
mod derived_inodes;
mod edit;
mod failure_log;
mod filesystem;
mod globs;
mod handles;
mod inode;
mod input_files;
mod link;
mod link_check;
mod linked_sort;
mod listing;
mod manifests;
mod names;
mod resolver;
mod run_merger;
mod scheduler;
mod selection;
mod selection_frame;
mod selector;
mod shared_sorts;
mod signature;
mod snapshot;
mod status;
mod stored_sort;
mod stripe_choice;
#[cfg(test)]
mod tests;
mod tree;
mod view_cache;
mod view_handle;
mod view_input;

pub use access::Caller;
pub use config::FilesystemConfig;
pub use edit::AttributeChanges;
pub use filesystem::Filesystem;
pub use handles::{AccessMode, HandleId};
pub use inode::{FileKind, FileStat, Inode};
pub use link::resolve_outside_mount;
pub use names::LONGEST_NAME;
