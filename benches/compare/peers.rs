//! The programs that a user could pick instead, each asked in the way that suits it best.

use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Instant;

use clap::ValueEnum;

use crate::budget::Budget;
use crate::data::Input;
use crate::report::Measurement;
use crate::shell::{self, command, operand};
use crate::verify::{self, Order, Standard};
use crate::{Bench, Result};

/// The time limit for a peer with none to beat, in seconds.
pub const PATIENCE: f64 = 1800.0;

/// The exit status of `timeout` when the time is up.
const TIMED_OUT: i32 = 124;
/// The exit status that `time` gives for `peers.py` when the time is up.
const ALARMED: i32 = 128 + libc::SIGALRM;

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Peer {
    Clickhouse,
    Duckdb,
    Polars,
    Gnu,
    Uutils,
}

/// How one run of a peer ended.
pub enum Outcome {
    Finished(Measurement),
    /// The peer was still running after this many seconds.
    Stopped(f64),
    /// The peer gave up, as for want of memory.
    Failed,
}

impl Peer {
    pub fn name(self) -> &'static str {
        match self {
            Self::Clickhouse => "ClickHouse",
            Self::Duckdb => "DuckDB",
            Self::Polars => "Polars",
            Self::Gnu => "GNU sort",
            Self::Uutils => "uutils sort",
        }
    }

    /// Whether the peer can be told to keep to `budget`.
    pub fn takes(self, budget: Budget) -> bool {
        self != Self::Polars || budget == Budget::Ample
    }

    pub fn version(self, bench: &Bench) -> Result<String> {
        let mut command = self.program(bench);
        match self {
            Self::Clickhouse => command.args(["-c", "import chdb; print(chdb.engine_version)"]),
            Self::Duckdb => command.args(["-c", "import duckdb; print(duckdb.__version__)"]),
            Self::Polars => command.args(["-c", "import polars; print(polars.__version__)"]),
            Self::Gnu | Self::Uutils => command.arg("--version"),
        };
        let text = shell::output(command)?;
        Ok(text.lines().next().and_then(|line| line.rsplit(' ').next()).unwrap_or("?").into())
    }

    /// Sorts `input`, and fails unless the output is right. Returns the seconds that both took.
    pub fn verify(self, bench: &Bench, input: &Input, budget: Budget) -> Result<f64> {
        let scratch = bench.scratch()?;
        let sort = self.command(bench, input, budget, scratch.path(), PATIENCE)?;
        let start = Instant::now();
        shell::pipe(sort, |output| verify::check(output, input, Standard::Peer))?;
        Ok(query_time(scratch.path()).unwrap_or(start.elapsed().as_secs_f64()))
    }

    /// Sorts `input` to /dev/null, for no longer than `limit` seconds.
    pub fn time(self, bench: &Bench, input: &Input, budget: Budget, limit: f64) -> Result<Outcome> {
        let scratch = bench.scratch()?;
        let sort = self.command(bench, input, budget, scratch.path(), limit)?;
        let peak_file = scratch.path().join("peak");

        let start = Instant::now();
        let status = shell::noting_peak(&sort, &peak_file).stdout(Stdio::null()).status()?;
        let seconds = query_time(scratch.path()).unwrap_or(start.elapsed().as_secs_f64());
        Ok(match status.code() {
            Some(0) => {
                let peak_memory = Some(shell::read_peak(&peak_file)?);
                Outcome::Finished(Measurement { seconds, peak_memory, passes: None })
            }
            Some(TIMED_OUT | ALARMED) => Outcome::Stopped(limit),
            _ => Outcome::Failed,
        })
    }

    fn program(self, bench: &Bench) -> Command {
        match self {
            Self::Gnu => command!("sort"),
            Self::Uutils => command!(bench.tools.join("uutils/bin/sort")),
            _ => command!(bench.tools.join("python/bin/python")),
        }
    }

    /// The command that sorts `input` to standard output, and is stopped after `limit` seconds.
    fn command(
        self,
        bench: &Bench,
        input: &Input,
        budget: Budget,
        scratch: &Path,
        limit: f64,
    ) -> Result<Command> {
        // `sort` knows neither CSV nor JSON, but these files let it find the keys by position.
        let (order, options): (_, &[_]) = match input.order {
            Order::Line => ("line", &[]),
            Order::Number => ("number", &["-s", "-n"]),
            Order::City => ("city", &["-s", "-t,", "-k2,2", "-k3,3nr"]),
            Order::Score => ("score", &["-s", "-t:", "-k4,4n"]),
            Order::Binary => return Err("no peer sorts binary records".into()),
        };
        let mut command = if let Self::Gnu | Self::Uutils = self {
            let sort = self.program(bench);
            let mut command =
                command!("timeout", "--foreground", limit.to_string(), sort.get_program());
            command
                .args(options)
                .arg(format!("-S{}K", budget.bytes()? / 1024))
                .arg(format!("--parallel={}", shell::cores()))
                .arg(operand("--temporary-directory", scratch));
            command
        } else {
            self.script(bench, order, budget, scratch, limit)?
        };
        command.arg(&input.path);
        Ok(command)
    }

    /// The command with which ClickHouse or DuckDB counts the equal lines of `path`.
    pub fn count_command(
        self,
        bench: &Bench,
        path: &Path,
        budget: Budget,
        scratch: &Path,
    ) -> Result<Command> {
        let mut command = self.script(bench, "count", budget, scratch, PATIENCE)?;
        command.arg(path);
        Ok(command)
    }

    /// The call of `peers.py`, less its input. The script keeps the `limit` itself, so that its
    /// start does not count towards the limit.
    fn script(
        self,
        bench: &Bench,
        order: &str,
        budget: Budget,
        scratch: &Path,
        limit: f64,
    ) -> Result<Command> {
        let mut command = self.program(bench);
        command
            .arg(concat!(env!("CARGO_MANIFEST_DIR"), "/benches/peers.py"))
            .args([&self.name().to_lowercase(), order])
            .arg(format!("--memory={}", budget.bytes()?))
            .arg(format!("--threads={}", shell::cores()))
            .arg(format!("--limit={limit}"))
            .arg(operand("--temporary", &scratch.join("spill")))
            .arg(operand("--seconds", &scratch.join("seconds")));
        Ok(command)
    }
}

/// The time of the query alone, from a peer that reports it.
pub fn query_time(scratch: &Path) -> Option<f64> {
    std::fs::read_to_string(scratch.join("seconds")).ok()?.trim().parse().ok()
}
