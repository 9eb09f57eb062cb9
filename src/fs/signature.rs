//! Hashes that tell versions of files and views apart. Another release may hash differently, so
//! a stored one may only ever decide that work is done again.

use std::hash::{DefaultHasher, Hash, Hasher};

/// A number that changes when `value` does.
pub fn signature(value: impl Hash) -> u64 {
    let mut hasher = DefaultHasher::new();
    value.hash(&mut hasher);
    hasher.finish()
}
