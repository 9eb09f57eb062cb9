//! What a cache is: a key, some runs, and a note that only its maker can read.
//!
//! The store does not know what the runs stand for, or whether they are still true. It promises two
//! things only: it never mixes up or alters what it was given, and no cache of a stored file
//! outlives a change to the file other than an append.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::node::NodeId;
use crate::sort::SortedRun;
use crate::stripe::{StripeSet, checksum};

/// A cache's number in its store.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct CacheId(pub i64);

/// A cached run's number in its store. Runs that were committed later have greater numbers.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize,
)]
pub struct CachedRunId(pub i64);

/// Which step of building a view a cache spares. The numbers are those in the catalog.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct CacheKind(pub i64);

impl CacheKind {
    /// The runs of one input.
    pub const INPUT: Self = Self(0);
    /// The results of merge passes.
    pub const PASSES: Self = Self(1);
    /// The result of a counting merge.
    pub const COUNT: Self = Self(2);
}

/// Finds a cache.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct CacheKey {
    /// The input that the cache goes with.
    pub node: NodeId,
    /// What the cache holds.
    pub kind: CacheKind,
    /// A hash of all the settings that shaped the cache.
    pub recipe: u64,
}

/// Something that is worth keeping.
pub struct CacheOffer {
    /// Where it is found again.
    pub key: CacheKey,
    /// The view that it was made for. A view keeps the caches of only one recipe of each kind.
    pub view: Vec<u8>,
    /// What its maker needs to know beside the runs.
    pub note: Vec<u8>,
    /// The runs, which need not be written yet.
    pub runs: Vec<Arc<SortedRun>>,
    /// The stripes that the runs go to.
    pub stripes: Arc<StripeSet>,
    /// Whether to write the runs only if the offer stands for long, or at the unmount.
    pub is_deferred: bool,
}

/// What is left of an offer.
pub struct CacheContents {
    /// The note, as it was offered.
    pub note: Vec<u8>,
    /// The runs in their places. One that was never written, or has been lost, is `None`.
    pub runs: Vec<Option<Arc<SortedRun>>>,
}

/// One row of the table `caches`.
pub struct CacheRow {
    /// The cache's number.
    pub id: CacheId,
    /// The cache's key.
    pub key: CacheKey,
    /// A [`CacheRecord`].
    pub record: Vec<u8>,
}

/// Names a row of the table `cached_runs`.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct RunReference {
    /// The run's number.
    pub id: CachedRunId,
    /// The run's [fingerprint](SortedRun::fingerprint), which shows that the row is the right one.
    pub fingerprint: u64,
}

/// A cache as the catalog holds it. The fields are part of the stored format.
#[derive(Default, Serialize, Deserialize)]
pub struct CacheRecord {
    /// The runs in their places.
    pub runs: Vec<Option<RunReference>>,
    /// The stripes that they lie on.
    pub stripes: Vec<u32>,
    /// The maker's note.
    pub note: Vec<u8>,
}

impl CacheRecord {
    /// The bytes of this record for the cache of `key`.
    pub fn encode(&self, key: CacheKey) -> Vec<u8> {
        let mut bytes = postcard::to_stdvec(self).expect("numbers and lists can be encoded");
        bytes.extend(checksum_with_key(&bytes, key).to_le_bytes());
        bytes
    }

    /// The record of `row`, unless the record or the row's key is damaged.
    pub fn decode(row: &CacheRow) -> Option<Self> {
        let (body, stored_checksum) = row.record.split_last_chunk()?;
        let is_sound = checksum_with_key(body, row.key) == u32::from_le_bytes(*stored_checksum);
        postcard::from_bytes(is_sound.then_some(body)?).ok()
    }
}

fn checksum_with_key(body: &[u8], key: CacheKey) -> u32 {
    let columns = [key.node.0, key.kind.0, key.recipe as i64].map(i64::to_le_bytes);
    checksum(&[columns.as_flattened(), body].concat())
}
