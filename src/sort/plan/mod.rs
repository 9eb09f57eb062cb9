//! How memory is divided: pure functions of sizes and the budget.
//!
//! A sort takes two passes as long as one block of each run fits in the merge's memory, and the
//! indexes of all blocks fit beside it. Small blocks allow many runs, and large blocks keep the
//! indexes small. [`block_size`] balances the two, and [`FormationState`] makes runs long enough
//! for the rest. [`SortPlan`] follows the same functions to forecast a whole sort.

mod blocks;
mod forecast;
mod formation;
mod merge;

pub use blocks::{
    DiskClass, MAX_FAN_IN, block_memory, block_size, fan_in, index_memory, merge_block_budget,
    typical_block,
};
pub use forecast::SortPlan;
pub use formation::{FormationState, GroupPlan, segment_bytes, sort_memory};
pub use merge::{MergeDemand, MergeWindow, PassChain, PassLimits, next_pass, unit_budget};
