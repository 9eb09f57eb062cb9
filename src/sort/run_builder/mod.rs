//! Run formation: cuts arriving bytes into segments, and sorts and stores them on all cores.
//!
//! | file | job |
//! |---|---|
//! | `builder` | On the writer's thread: fills a segment, and finds the end of its last record. |
//! | `segment` | On a sorting thread: frames, keys and sorts a segment, and makes a run of it. |
//! | `combine` | Reduces a segment to one record of each key group, for a view that asks for it. |
//! | `gather` | Copies the records of a segment into sorted order. |
//! | `group` | Holds sorted segments back until they are enough for one long run. |
//! | `group_merge`, `group_piece` | Merge such a group onto the stripes. |
//! | `purpose`, `outcome` | What the caller asks for, and what it gets. |
//!
//! A segment takes one lease for all that it will need, from its first byte until it is on disk.
//! So no sorting thread ever waits for memory. Only the writer waits, for that lease and for a place
//! in the sorting threads' queue, and that is the back pressure.

mod builder;
mod combine;
mod gather;
mod group;
mod group_merge;
mod group_piece;
mod outcome;
mod purpose;
mod segment;

pub use builder::RunBuilder;
pub use gather::sort_batch;
pub use outcome::{BuiltSegment, SegmentContents, SegmentFailure};
pub use purpose::{RecordFilter, RunPurpose};
