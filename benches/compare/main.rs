//! The benchmark: sortfs through a real mount, beside what a user could pick instead.
//!
//! Figures go to standard output as Markdown, and progress to standard error. Only a wrong output
//! or a failed command makes the run fail.

mod budget;
mod chart;
mod data;
mod disk;
mod mount;
mod passthrough;
mod peers;
mod report;
mod scratch;
mod shell;
mod suites;
mod unsorted;
#[path = "../../tests/support/user_session.rs"]
mod user_session;
mod verify;
mod ways;

use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Parser, ValueEnum};
use tempfile::TempDir;

use crate::budget::Budget;
use crate::peers::Peer;
use crate::suites::Suite;
use crate::ways::Way;

type Result<T, E = Box<dyn std::error::Error + Send + Sync>> = std::result::Result<T, E>;

const MIB: u64 = 1 << 20;

/// Measures sortfs and its peers
#[derive(Parser)]
#[command(bin_name = "benches/run", args_override_self = true)]
struct Bench {
    /// What to run [default: all]
    suites: Vec<Suite>,
    /// Only these workloads of `data`, `peers`, `shapes` and `serial`
    #[arg(long, value_delimiter = ',', value_parser = data::RACED.map(|workload| workload.name))]
    workload: Vec<String>,
    /// The ways of sorting with sortfs to race
    #[arg(long, value_delimiter = ',', default_value = "copy,link,command,script,unsorted")]
    ways: Vec<Way>,
    /// The peers to race; give no value for none
    #[arg(long, value_delimiter = ',', num_args = 0..)]
    #[arg(default_value = "clickhouse,duckdb,polars,gnu,uutils")]
    contenders: Vec<Peer>,
    /// Budgets in place of a suite's own: `ample` for half of the machine's memory, or as in 256M
    #[arg(long, value_delimiter = ',')]
    memory: Vec<Budget>,
    /// Only these sets of `disks`
    #[arg(long, value_delimiter = ',', value_parser = suites::disks::SETS.map(|set| set.name))]
    set: Vec<String>,
    /// Multiplies the size of all data
    #[arg(long, default_value_t = 1.0)]
    scale: f64,
    /// How many timed runs a median is taken of
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u16).range(1..))]
    repeats: u16,
    /// Stop a peer that has taken this many times as long as the fastest peer
    #[arg(long, value_name = "FACTOR", default_value_t = 2.0)]
    stop_at: f64,
    /// Touch and free so much memory before each timing; 3072 covers every contender of `peers`
    #[arg(long, value_name = "MIB", default_value_t = 3072)]
    warm: u64,
    /// Let slow peers finish, repeat them all, and verify their outputs at full size
    #[arg(long)]
    thorough: bool,
    /// The sortfs to measure
    #[arg(long, value_name = "FILE", default_value = env!("CARGO_BIN_EXE_sortfs"))]
    sortfs: PathBuf,
    /// Mount options to add to every mount of sortfs
    #[arg(short = 'o', value_name = "OPTIONS")]
    options: Option<String>,
    /// Where data is kept between runs; stores and temporary files go there too
    #[arg(long, value_name = "DIR", default_value = "target/bench/data")]
    data: PathBuf,
    /// Where the peers are installed
    #[arg(long, value_name = "DIR", default_value = "target/bench/tools")]
    tools: PathBuf,
    /// Draw the results of `peers`
    #[arg(long, value_name = "FILE", num_args = 0..=1, default_missing_value = "docs/performance.svg")]
    chart: Option<PathBuf>,
    /// Passed by `cargo bench`, and not by `cargo test --all-targets`
    #[arg(long, hide = true)]
    bench: bool,
}

impl Bench {
    fn run(mut self) -> Result<()> {
        std::fs::create_dir_all(&self.data)?;
        self.data = self.data.canonicalize()?;
        scratch::clear_interrupted_runs(&self.data)?;
        println!("{}", report::machine(&self)?);
        let suites = if self.suites.is_empty() { Suite::value_variants() } else { &self.suites };
        for suite in suites {
            suite.run(&self)?;
        }
        // A shared disk changes its pace, and the two measurements show by how much.
        println!("\nAt the end, {}.", report::disk_speed(&self)?);
        Ok(())
    }

    /// `records` at this run's scale.
    fn scaled(&self, records: u64) -> u64 {
        ((records as f64 * self.scale) as u64).max(1)
    }

    /// The budgets of `--memory`, or else a suite's `defaults`.
    fn budgets(&self, defaults: &[Budget]) -> Vec<Budget> {
        if self.memory.is_empty() { defaults.to_vec() } else { self.memory.clone() }
    }

    /// Those of `workloads` that `--workload` leaves in.
    fn chosen(&self, workloads: &[data::Workload]) -> Vec<data::Workload> {
        let mut chosen = workloads.to_vec();
        if !self.workload.is_empty() {
            chosen.retain(|workload| self.workload.iter().any(|name| name == workload.name));
        }
        chosen
    }

    fn scratch(&self) -> Result<TempDir> {
        let scratch = scratch::create(&self.data)?;
        scratch::warm_free_memory(self.warm * MIB)?;
        Ok(scratch)
    }
}

fn main() -> ExitCode {
    let bench = Bench::parse();
    if !bench.bench {
        eprintln!("This is a benchmark, with no tests: run it with benches/run.");
    } else if let Err(error) = bench.run() {
        eprintln!("error: {error}");
        return ExitCode::FAILURE;
    }
    ExitCode::SUCCESS
}
