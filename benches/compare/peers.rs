//! The programs that a user could pick instead, each asked in the way that suits it best.

use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Instant;

use clap::ValueEnum;

use crate::data::Input;
use crate::shell::{self, command};
use crate::verify::{self, Order, Standard};
use crate::{Bench, Result};

/// Allowed on top of a time limit, for starting Python.
const START_UP: f64 = 1.0;

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Peer {
    Duckdb,
    Polars,
    Gnu,
    Uutils,
}

/// How one run of a peer ended.
pub enum Outcome {
    Finished {
        seconds: f64,
        peak_memory: u64,
    },
    /// It was still running after this many seconds.
    Stopped(f64),
    /// It gave up, as for want of memory.
    Failed,
}

impl Peer {
    pub fn name(self) -> &'static str {
        match self {
            Self::Duckdb => "DuckDB",
            Self::Polars => "Polars",
            Self::Gnu => "GNU sort",
            Self::Uutils => "uutils sort",
        }
    }

    /// Whether it can be held to a memory limit.
    pub fn has_limit(self) -> bool {
        self != Self::Polars
    }

    pub fn version(self, bench: &Bench) -> Result<String> {
        let mut command = self.program(bench);
        match self {
            Self::Duckdb => command.args(["-c", "import duckdb; print(duckdb.__version__)"]),
            Self::Polars => command.args(["-c", "import polars; print(polars.__version__)"]),
            Self::Gnu | Self::Uutils => command.arg("--version"),
        };
        let text = shell::output(command)?;
        Ok(text.lines().next().and_then(|line| line.rsplit(' ').next()).unwrap_or("?").into())
    }

    /// Sorts `input`, and fails unless the output is right. Returns the seconds that both took.
    pub fn verify(self, bench: &Bench, input: &Input, memory: u64) -> Result<f64> {
        let scratch = bench.scratch()?;
        let start = Instant::now();
        let sort = self.command(bench, input, memory, scratch.path())?;
        shell::pipe(sort, |output| verify::check(output, input, Standard::Peer))?;
        Ok(own_time(scratch.path()).unwrap_or(start.elapsed().as_secs_f64()))
    }

    /// Sorts `input` to /dev/null, for no longer than `limit` seconds.
    pub fn time(self, bench: &Bench, input: &Input, memory: u64, limit: f64) -> Result<Outcome> {
        const TIMED_OUT: i32 = 124;
        let scratch = bench.scratch()?;
        let sort = self.command(bench, input, memory, scratch.path())?;
        let peak = scratch.path().join("peak");
        let mut measured = command!("time", "-f%M", "-o", &peak, "timeout", "--foreground");
        measured.arg((limit + START_UP).to_string()).arg(sort.get_program()).args(sort.get_args());

        let start = Instant::now();
        let status = measured.stdout(Stdio::null()).status()?;
        let seconds = own_time(scratch.path()).unwrap_or(start.elapsed().as_secs_f64());
        Ok(match status.code() {
            Some(0) => {
                let kibibytes: u64 = std::fs::read_to_string(peak)?.trim().parse()?;
                Outcome::Finished { seconds, peak_memory: kibibytes * 1024 }
            }
            Some(TIMED_OUT) => Outcome::Stopped(limit),
            _ => Outcome::Failed,
        })
    }

    fn program(self, bench: &Bench) -> Command {
        match self {
            Self::Duckdb | Self::Polars => command!(bench.tools.join("python/bin/python")),
            Self::Gnu => command!("sort"),
            Self::Uutils => command!(bench.tools.join("uutils/bin/sort")),
        }
    }

    fn command(self, bench: &Bench, input: &Input, memory: u64, scratch: &Path) -> Result<Command> {
        // `sort` knows neither CSV nor JSON, but these files let it find the keys by position.
        let (order, options): (_, &[_]) = match input.order {
            Order::Line => ("line", &[]),
            Order::Number => ("number", &["-s", "-n"]),
            Order::City => ("city", &["-s", "-t,", "-k2,2", "-k3,3nr"]),
            Order::Score => ("score", &["-s", "-t:", "-k4,4n"]),
            Order::Binary => return Err("no peer sorts binary records".into()),
        };
        let cores = shell::cores();
        let mut command = self.program(bench);
        match self {
            Self::Duckdb | Self::Polars => command
                .arg(concat!(env!("CARGO_MANIFEST_DIR"), "/benches/peers.py"))
                .args([&self.name().to_lowercase(), order])
                .args([format!("--memory={memory}"), format!("--threads={cores}")])
                .arg(shell::operand("--temporary", &scratch.join("spill")))
                .arg(shell::operand("--seconds", &scratch.join("seconds"))),
            Self::Gnu | Self::Uutils => command
                .args(options)
                .args([format!("-S{}K", memory / 1024), format!("--parallel={cores}")])
                .arg(shell::operand("--temporary-directory", scratch)),
        };
        command.arg(&input.path);
        Ok(command)
    }
}

/// The time of the query alone, from a peer that reports it.
fn own_time(scratch: &Path) -> Option<f64> {
    std::fs::read_to_string(scratch.join("seconds")).ok()?.trim().parse().ok()
}
