//! Checksummed blocks, spread over disks.
//!
//! A [`Stripe`] is one disk with its queue. A [`StripeSet`] writes a buffer over several and gives
//! a [`Blob`], which reads its blocks back and frees them when it is dropped.

mod blob;
mod cycle;
mod disk;
mod free_space;
pub mod probe;
mod set;

use std::collections::BTreeMap;

pub use blob::{Blob, BufferSlice, Extent, FetchedBlock, StoredBlock, checksum};
pub use cycle::scramble;
pub use disk::{Stripe, StripeId};
use parking_lot::Mutex;
pub use set::{BlobSource, ReclaimHook, StripeSet};

/// The bytes that one file has moved to and from each stripe.
#[derive(Default)]
pub struct StripeTraffic(Mutex<BTreeMap<StripeId, (u64, u64)>>);

impl StripeTraffic {
    fn add(&self, stripe: StripeId, written: u64, read: u64) {
        let mut counts = self.0.lock();
        let counts = counts.entry(stripe).or_default();
        *counts = (counts.0 + written, counts.1 + read);
    }

    /// The bytes written to `stripe`, and the bytes read from it.
    pub fn of(&self, stripe: StripeId) -> (u64, u64) {
        self.0.lock().get(&stripe).copied().unwrap_or_default()
    }
}
