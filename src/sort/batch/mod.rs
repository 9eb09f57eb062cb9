//! Records in memory, framed and keyed: a segment before its sort, a run after it, or blocks that
//! were read back.

mod packed;
mod record_batch;
mod size;
mod slice;

pub use packed::PackedStrings;
pub use record_batch::{BatchKeys, RecordBatch};
pub use size::{BOUND_BYTES, BatchSize};
pub use slice::{RecordSlice, partition_point};
