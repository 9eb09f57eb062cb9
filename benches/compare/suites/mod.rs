//! The groups of measurements, each of which prints its own tables.

mod counts;
pub mod disks;
mod lasting;
mod memory;
mod minute;
mod pipeline;
pub mod race;
mod scale;
mod selections;

use clap::ValueEnum;

use crate::{Bench, Result, data};

#[derive(Clone, Copy, ValueEnum)]
pub enum Suite {
    /// Only generate the files of `peers` and `shapes`, with their manifests
    Data,
    /// The four main workloads, beside the peers
    Peers,
    /// Other shapes of data, beside the peers
    Shapes,
    /// 6 GB of URLs at 256M, beside the peers
    Large,
    /// 10 GB at 64M: its passes and its peak of memory
    Passes,
    /// 10 GB beside 1 GB, at 256M
    Growth,
    /// The share of a sort from a link, or by the command, that more cores do not shorten
    Serial,
    /// Striping on simulated disks, at 32M and 64M
    Disks,
    /// Small calls, small files, first bytes and added inputs
    Pipeline,
    /// A link after a remount, and a live file after 10,000 appends: 10 GB at 256M
    Lasting,
    /// Counts of equal lines, beside `sort | uniq -c` and GROUP BY
    Counts,
    /// Inputs at the edge of the budget, and competing for it
    Memory,
    /// Look-ups, ranges and parts of 10 GB at 256M
    Selections,
    /// From disk to disk: Datamation, and the most in one minute
    Minute,
}

impl Suite {
    pub fn run(self, bench: &Bench) -> Result<()> {
        match self {
            Self::Data => {
                let workloads = bench.chosen(&data::RACED);
                workloads.iter().try_for_each(|workload| workload.input(bench).map(drop))
            }
            Self::Peers => race::peers(bench),
            Self::Shapes => race::shapes(bench),
            Self::Large => race::large(bench),
            Self::Passes => scale::passes(bench),
            Self::Growth => scale::growth(bench),
            Self::Serial => scale::serial(bench),
            Self::Disks => disks::run(bench),
            Self::Pipeline => pipeline::run(bench),
            Self::Lasting => lasting::run(bench),
            Self::Counts => counts::run(bench),
            Self::Memory => memory::run(bench),
            Self::Selections => selections::run(bench),
            Self::Minute => minute::run(bench),
        }
    }
}
