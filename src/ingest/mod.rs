//! From files to runs: decompression, detection, and the joining of several inputs into one view.
//!
//! The mount, the command line, the library and the cluster all sort through here. An input passes:
//!
//! 1. `open.rs`, which judges it by its first bytes, and decompresses or refuses it;
//! 2. `head.rs`, which reads as much as it takes to know its layout;
//! 3. `input_sorter.rs`, which feeds its records to run formation;
//! 4. `sorted_input.rs`, which joins its runs with those of the view's other inputs.

mod chunks;
mod comments;
mod decompress;
mod earlier_sort;
#[cfg(test)]
mod group_tests;
pub mod head;
mod input_sorter;
mod lookahead;
mod misplaced;
mod open;
mod output_frame;
mod progress_reader;
mod reuse;
mod short_runs;
mod sorted_input;
mod spool;
mod standalone;
#[cfg(test)]
mod tests;

pub use chunks::{ChunkOrigin, ChunkReader, RecordChunk};
#[cfg(feature = "cluster")]
pub use comments::{keeping_all_records, lift_comments, must_lift_comments};
pub use earlier_sort::{EarlierSort, EarlierSortNote, SortCheckpoint};
pub use input_sorter::{
    InputSorter, InputStream, MIN_STORED_RUN_BYTES, resume_input, sort_input, sort_opened,
};
pub use open::{InputOpener, OpenedInput, is_read_as_stream, why_irreplaceable};
pub use output_frame::{MAX_SEPARATOR_BYTES, OutputFrame};
pub use short_runs::RUNS_MERGED_FOR_A_READER;
pub use sorted_input::{CombinedInputs, ReusableRun, SortedInput, combine_inputs};
pub use spool::Spool;
pub use standalone::{SortResources, StandaloneSort};
