//! What becomes of records with equal keys: `unique`, `count` and `group_keys`.
//!
//! Such records are a *key group*, and lie together in the sorted order. A key group comes out as
//! one record, perhaps with a count. To combine some of its records never changes that result, so
//! each step combines what it has at hand: run formation, each merge pass, and the final merge.

use super::padded_key::PaddedKey;
use crate::key::group_mark;

/// Which record of a key group comes out.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum KeptRecord {
    /// The first in the sorted order.
    First,
    /// The last.
    Last,
}

/// How each key group becomes one record.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Aggregation {
    /// The record that stands for its group.
    pub keep: KeptRecord,
    /// Whether the record comes out with the size of its group.
    pub counts: bool,
    /// Whether only the leading keys make a group. Each key then ends with a [`group_mark`].
    pub by_leading_keys: bool,
}

impl Aggregation {
    /// GNU sort's `-u`: the first of the records whose whole keys are equal.
    pub const UNIQUE: Self =
        Self { keep: KeptRecord::First, counts: false, by_leading_keys: false };

    /// The part of `key` that the records of its group share.
    #[inline(always)]
    pub fn group_key(self, key: &[u8]) -> &[u8] {
        if self.by_leading_keys { &key[..group_mark::group_length(key)] } else { key }
    }

    /// As [`Self::group_key`], for the hot loops.
    #[inline(always)]
    pub(super) fn padded_group_key(self, key: PaddedKey) -> PaddedKey {
        key.truncated(self.group_key(key.bytes()).len())
    }

    /// If the group of a record with `key` is the last that is wanted, the least key with which a
    /// record from later in the input cannot change the output. `None` if there is no such key.
    pub fn ceiling_after(self, key: &[u8]) -> Option<Vec<u8>> {
        if self.keep == KeptRecord::First && !self.counts {
            return Some(key.into());
        }
        if !self.by_leading_keys {
            return Some([key, &[0]].concat());
        }
        // The least string that follows all those which begin with the group's key.
        let group_key = self.group_key(key);
        let last_raised = group_key.iter().rposition(|&byte| byte < u8::MAX)?;
        Some([&group_key[..last_raised], &[group_key[last_raised] + 1]].concat())
    }
}
