//! The in-memory sort, for run formation and for the merge: finds the order of records without
//! moving them.
//!
//! Comparing keys through pointers costs a cache miss and a mispredicted branch a comparison. So,
//! as in AlphaSort, each record gets an *entry*: one 64-bit word with some bytes of its key above
//! its number. Entries sort as plain numbers, and the number makes that sort stable. Entries whose
//! key bytes tie are refilled from deeper in their keys, past all that the tied keys share, and
//! sorted again. Long common prefixes and duplicates thus cost time in proportion to their length,
//! and not to their length times the number of comparisons.
//!
//! | file | job |
//! |---|---|
//! | `prefixes` | Sorts a segment, with entries that were begun while it was framed. |
//! | `stretches` | Sorts a round of the merge. |
//! | `ties` | Refills and sorts tied entries until none tie. |
//! | `entry` | What an entry holds, and how to find its record. |
//! | `radix` | Sorts 64-bit words. |

mod entry;
mod prefixes;
pub mod radix;
mod stretches;
#[cfg(test)]
mod tests;
mod ties;

pub use self::entry::{EntryLayout, NumberedRecords};
pub use self::prefixes::KeyPrefixes;
pub use self::stretches::sort_stretches;
use crate::sort::batch::RecordSlice;

/// Whether the records are in order already.
pub fn is_sorted(records: RecordSlice) -> bool {
    (1..records.count()).all(|index| records.key(index - 1).compare(records.key(index), 0).is_le())
}
