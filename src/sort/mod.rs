//! The sort engine: an external merge sort that knows records only as bytes, and keys only as
//! bytes that compare with `memcmp`.
//!
//! 1. A [`RunBuilder`] cuts arriving bytes into segments, and sorts them into [`SortedRun`]s.
//! 2. Runs that follow one another in key order are joined into a [`RunChain`].
//! 3. [`passes`] merges chains until they are few enough for one merge, which is nearly always at
//!    once.
//! 4. That merge is read from end to end, or as a [`SortedOutput`] at any offset.
//!
//! Under an [`Aggregation`], each step combines the records with equal keys that it meets.
//!
//! Every size that these steps use comes from a pure function in [`plan`].

mod aggregation;
mod batch;
mod chain;
mod counted;
mod engine;
mod index;
mod job;
mod kept_output;
pub mod kernels;
mod key_search;
mod merge;
mod merge_count;
mod order;
mod output;
mod padded_key;
pub mod partition;
pub mod passes;
pub mod permutation;
pub mod plan;
mod run;
pub mod run_builder;
pub mod splitters;
#[cfg(test)]
mod tests;

pub use aggregation::{Aggregation, KeptRecord};
pub use batch::BatchSize;
pub use chain::RunChain;
pub use engine::SortEngine;
pub use index::{FenceKey, RunIndex};
pub use job::{SortJob, SortProgress};
pub use key_search::{FoundRecords, find_records};
pub use merge::MultiwayMerge;
pub use merge_count::MergeCount;
pub use output::{OutputReader, SortedOutput};
pub use run::{RunLocation, RunSource, SortedRun};
pub use run_builder::{
    BuiltSegment, RecordFilter, RunBuilder, RunPurpose, SegmentContents, SegmentFailure,
};
