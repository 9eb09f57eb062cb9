//! Blocks over disks.

pub mod probe;
