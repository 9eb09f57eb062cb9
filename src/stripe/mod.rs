//! Checksummed blocks, spread over disks.
//!
//! A [`Stripe`] is one disk with its queue. A [`StripeSet`] writes a [`BlobSource`] over several
//! and gives a [`Blob`], which reads its blocks back and frees them when it is dropped.

mod blob;
mod cycle;
mod disk;
mod free_space;
mod page_cache;
pub mod probe;
mod set;
mod source;
mod speed;
#[cfg(test)]
mod tests;
mod traffic;

pub use blob::{Blob, BufferSlice, Extent, FetchedBlocks, StoredBlock, checksum};
pub use cycle::scramble;
pub use disk::{Stripe, StripeId, StripeOwner};
pub use set::{ReclaimHook, StripeSet};
pub use source::BlobSource;
pub use traffic::StripeTraffic;
