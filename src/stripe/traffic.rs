//! Counts the bytes that one file or sort moves to and from each stripe, for its status.

use std::collections::BTreeMap;

use parking_lot::Mutex;

use super::disk::StripeId;

/// The bytes moved to and from one stripe.
#[derive(Clone, Copy, Debug, Default)]
pub struct TransferCounts {
    /// The bytes written.
    pub written: u64,
    /// The bytes read.
    pub read: u64,
}

/// The counts for each stripe.
#[derive(Default)]
pub struct StripeTraffic(Mutex<BTreeMap<StripeId, TransferCounts>>);

impl StripeTraffic {
    pub(super) fn add_written(&self, stripe: StripeId, bytes: u64) {
        self.0.lock().entry(stripe).or_default().written += bytes;
    }

    pub(super) fn add_read(&self, stripe: StripeId, bytes: u64) {
        self.0.lock().entry(stripe).or_default().read += bytes;
    }

    /// The counts for `stripe`.
    pub fn of(&self, stripe: StripeId) -> TransferCounts {
        self.0.lock().get(&stripe).copied().unwrap_or_default()
    }
}
