//! The benchmark: sortfs through a real mount, beside what a user could pick instead.
//!
//! Results go to standard output as Markdown, and progress to standard error. A missed target is a
//! result; only a wrong output or a failed command makes the run fail.

mod chart;
mod data;
mod disk;
mod floor;
mod mount;
mod passthrough;
mod peers;
mod report;
mod shell;
mod suites;
mod verify;

use std::path::{Path, PathBuf};
use std::process::ExitCode;

use clap::{Parser, ValueEnum};
use tempfile::TempDir;

use crate::peers::Peer;
use crate::suites::Suite;

type Result<T, E = Box<dyn std::error::Error + Send + Sync>> = std::result::Result<T, E>;

const MIB: u64 = 1 << 20;

/// Measures sortfs, its peers and its floor
#[derive(Parser)]
#[command(bin_name = "benches/run")]
struct Bench {
    /// What to run [default: all]
    suites: Vec<Suite>,
    /// Only these workloads of `peers` and `shapes`
    #[arg(long, value_delimiter = ',', value_parser = data::RACED.map(|workload| workload.name))]
    workload: Vec<String>,
    /// The peers to run beside sortfs and the floor; give no value for none
    #[arg(long, value_delimiter = ',', num_args = 0.., default_value = "duckdb,polars,gnu,uutils")]
    contenders: Vec<Peer>,
    /// The memory for `peers` [default: both] and `shapes` [default: ample]
    #[arg(long, value_delimiter = ',')]
    memory: Vec<Memory>,
    /// Only these sets of `disks`
    #[arg(long, value_delimiter = ',', value_parser = suites::disks::SETS.map(|(name, _)| name))]
    set: Vec<String>,
    /// Multiplies the size of all data
    #[arg(long, default_value_t = 1.0)]
    scale: f64,
    /// How many timed runs a median is taken of
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u16).range(1..))]
    repeats: u16,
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

/// How much memory a contender may use.
#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Memory {
    /// Half of the machine's
    Ample,
    #[value(name = "256M")]
    Tight,
}

impl Memory {
    fn bytes(self) -> Result<u64> {
        match self {
            Self::Ample => Ok(shell::proc_bytes("/proc/meminfo", "MemTotal")? / 2 / MIB * MIB),
            Self::Tight => Ok(256 * MIB),
        }
    }

    fn name(self) -> &'static str {
        match self {
            Self::Ample => "ample",
            Self::Tight => "256M",
        }
    }
}

impl Bench {
    fn run(&self) -> Result<()> {
        std::fs::create_dir_all(&self.data)?;
        clear_interrupted_runs(&self.data.canonicalize()?)?;
        println!("{}", report::machine(self)?);
        let all = Suite::value_variants();
        for suite in if self.suites.is_empty() { all } else { &self.suites } {
            suite.run(self)?;
        }
        Ok(())
    }

    /// `records` at this run's scale.
    fn scaled(&self, records: u64) -> u64 {
        ((records as f64 * self.scale) as u64).max(1)
    }

    /// An empty directory on the disk that holds the data, which goes when it is dropped.
    fn scratch(&self) -> Result<TempDir> {
        let prefix = format!("scratch-{}-", std::process::id());
        Ok(TempDir::with_prefix_in(prefix, self.data.canonicalize()?)?)
    }
}

/// Removes the scratch directories of processes that are gone, and their dead mounts.
fn clear_interrupted_runs(data: &Path) -> Result<()> {
    for entry in data.read_dir()? {
        let path = entry?.path();
        let name = path.file_name().unwrap_or_default().to_string_lossy();
        if let Some((pid, _)) = name.strip_prefix("scratch-").and_then(|rest| rest.split_once('-'))
            && !Path::new("/proc").join(pid).exists()
        {
            shell::detach(&path.join(mount::POINT));
            std::fs::remove_dir_all(&path)?;
        }
    }
    Ok(())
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
