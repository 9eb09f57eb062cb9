//! Files that last: their segments on the stripes, and the catalog that names them.
//!
//! A file is a table of spans of immutable segments. A change writes a new segment and then swaps
//! spans in one catalog transaction, so a crash finds the file before the change or after it.
//! Waiting for a disk is left to `fsync` and to a background sync. The cost is that the catalog can
//! reach the disk ahead of its blocks, which recovery has to look for.
//!
//! # Commit
//!
//! 1. Write the segment's blocks into free space. Until step 5 they are free again if the segment
//!    is dropped or the process dies.
//! 2. Lock the file's table, and give the segment the store's next number.
//! 3. If the segment replaces bytes that a sync has promised, sync the stripes of this segment and
//!    of the file's other unsynced ones. Otherwise a power cut could lose both old and new bytes.
//! 4. Commit the segment, its spans and the file's row in one transaction. From here on the bytes
//!    survive the death of the process.
//! 5. Apply the same edit to the table in memory, and unlock it.
//!
//! # Sync
//!
//! Segments are numbered in commit order, so one number, the sync mark, says which are durable.
//!
//! 1. Commit what the file's writer still holds.
//! 2. Raise the *promised* mark in memory to the newest segment, which turns on step 3 of a commit.
//! 3. Sync the stripes, with the table unlocked so that writers go on.
//! 4. Commit the promised mark to the file's row.
//! 5. Sync the catalog's log. The background sync leaves this step out.
//!
//! # Freeing space
//!
//! 1. A commit removes the last span of a segment.
//! 2. The last reader of the segment drops it, which retires its extents.
//! 3. [`Store::free_dead_space`] syncs the catalog. Until then a power cut could bring back a
//!    catalog that names those extents.
//! 4. The extents become free, and holes are punched in their place.
//!
//! # Locks
//!
//! A thread takes locks in this order. Only the first is held while waiting for memory.
//!
//! 1. A file's writer, or its re-sort lock.
//! 2. The eviction lock of the files in memory.
//! 3. A file's sync lock. Those of several files are taken in the order of their nodes.
//! 4. The map of the files in memory, or a file's table.
//! 5. The table of caches, and then their offers; the list of dead ranges; the list of stripes.
//! 6. The catalog's write lock, and then its connection.
//! 7. A file's state, its read cache, or the slots of versions. None of these is held for long.

mod backend;
mod cache;
mod cache_entry;
mod cache_table;
mod cache_writer;
mod catalog;
mod check;
mod description;
mod directory;
mod file;
mod file_registry;
#[cfg(feature = "fuzzing")]
pub mod fuzzing;
mod node;
mod open_store;
mod recovery;
mod salvage;
mod salvage_writer;
mod segment;
mod span;
mod stripe_registry;
#[cfg(test)]
mod tests;
mod version;

pub use cache::RunCache;
pub use cache_entry::{CacheKey, CacheKind, CacheOffer};
pub use catalog::CatalogTransaction;
#[cfg(test)]
pub use check::CheckReport;
pub use check::check;
pub use file::{ArrivalSort, FileState, RewritePolicy, StoredFile, ViewSortRequest, WritePolicy};
pub use node::{FileCondition, FileRow, NodeAttributes, NodeId, NodeKind, NodeRow};
pub use open_store::Store;
