//! The groups of measurements, each of which prints its own tables.

pub mod disks;
mod memory;
mod minute;
mod pipeline;
pub mod race;

use clap::ValueEnum;

use crate::{Bench, Result};

#[derive(Clone, Copy, ValueEnum)]
pub enum Suite {
    /// The four main workloads, beside the peers and the floor
    Peers,
    /// Other shapes of data, likewise
    Shapes,
    /// Small calls, small files, first bytes and added inputs
    Pipeline,
    /// Striping, on simulated disks
    Disks,
    /// Inputs at, far beyond and competing for the budget
    Memory,
    /// From disk to disk: Datamation, and the most in one minute
    Minute,
}

impl Suite {
    pub fn run(self, bench: &Bench) -> Result<()> {
        match self {
            Self::Peers => race::peers(bench),
            Self::Shapes => race::shapes(bench),
            Self::Pipeline => pipeline::run(bench),
            Self::Disks => disks::run(bench),
            Self::Memory => memory::run(bench),
            Self::Minute => minute::run(bench),
        }
    }
}
