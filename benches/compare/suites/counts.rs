//! `count = true` and `sortfs sort --count`, beside `sort | uniq -c` and an ordered GROUP BY.
//!
//! Each contender runs once to be verified, which also fills the page cache, and is then timed.

use std::fs::File;
use std::hash::{DefaultHasher, Hasher};
use std::io::{BufRead, BufReader, BufWriter, Write};
use std::path::Path;
use std::process::Command;

use crate::budget::Budget;
use crate::mount::Mount;
use crate::peers::Peer;
use crate::report::{self, Times};
use crate::shell::{self, command};
use crate::{Bench, Result};

const LINES: u64 = 50_000_000;
const FEW_DISTINCT: u64 = 1000;
const MANY_DISTINCT: u64 = 10_000_000;

/// One way to count the lines of a file.
#[derive(Clone, Copy)]
enum Counter {
    SortAndUniq,
    SortfsCommand,
    /// `ln -s` into a mount, and `cat` of the view.
    Link,
    /// `cp` into a mount, and `cat` of the view.
    Copy,
    GroupBy(Peer),
}

pub fn run(bench: &Bench) -> Result<()> {
    let lines = bench.scaled(LINES);
    report::heading(
        "Counts",
        &format!("The distinct ones of {lines} lines, in order, with counts."),
    );
    report::table(&["values", "memory", "counted by", "takes", "speed beside the pipe"]);
    let engines = [Peer::Duckdb, Peer::Clickhouse];
    let engines = engines.into_iter().filter(|peer| bench.contenders.contains(peer));
    let mut counters = vec![Counter::SortfsCommand, Counter::Link, Counter::Copy];
    counters.extend(engines.map(Counter::GroupBy));

    for values in [FEW_DISTINCT, bench.scaled(MANY_DISTINCT)] {
        let scratch = bench.scratch()?;
        let path = &scratch.path().join("lines.txt");
        generate(path, lines, values)?;
        for budget in bench.budgets(&[Budget::Ample]) {
            let job = CountJob { bench, path, budget };
            let expected = job.digest(Counter::SortAndUniq)?;
            let pipe = Times::of(bench, || job.time(Counter::SortAndUniq))?.median();
            let print_row = |counter: Counter, seconds: f64| {
                let speed = format!("{:.1}x", pipe / seconds);
                report::row(&[
                    &values,
                    &budget,
                    &counter.name(),
                    &report::duration(seconds),
                    &speed,
                ]);
            };
            print_row(Counter::SortAndUniq, pipe);
            for &counter in &counters {
                if job.digest(counter)? != expected {
                    return Err(format!("{} counts wrongly", counter.name()).into());
                }
                print_row(counter, Times::of(bench, || job.time(counter))?.median());
            }
        }
    }
    Ok(())
}

/// Writes so many `lines`, each drawn evenly from so many `values` of 8 to 16 characters.
fn generate(path: &Path, lines: u64, values: u64) -> Result<()> {
    let mut random = fastrand::Rng::with_seed(values);
    let mut file = BufWriter::new(File::create(path)?);
    for _ in 0..lines {
        let mut value = fastrand::Rng::with_seed(random.u64(..values));
        let dropped_digits = value.u32(0..=8);
        writeln!(file, "{:08x}", value.u64(..) >> (4 * dropped_digits))?;
    }
    Ok(file.flush()?)
}

impl Counter {
    fn name(self) -> &'static str {
        match self {
            Self::SortAndUniq => r"`sort \| uniq -c`",
            Self::SortfsCommand => "`sortfs sort --count`",
            Self::Link => "a mount, `ln -s` and `cat`",
            Self::Copy => "a mount, `cp` and `cat`",
            Self::GroupBy(peer) => peer.name(),
        }
    }
}

/// One file under one budget.
struct CountJob<'a> {
    bench: &'a Bench,
    path: &'a Path,
    budget: Budget,
}

impl CountJob<'_> {
    /// A hash of the output, without the blanks and delimiters in which the contenders differ.
    fn digest(&self, counter: Counter) -> Result<u64> {
        self.with_command(counter, |command, _| {
            shell::pipe(command, |output| {
                let mut hasher = DefaultHasher::new();
                for line in BufReader::new(output).split(b'\n') {
                    let line = line?;
                    let words = line.split(|&byte| byte <= b' ').filter(|word| !word.is_empty());
                    for word in words {
                        hasher.write_usize(word.len());
                        hasher.write(word);
                    }
                }
                Ok(hasher.finish())
            })
        })
    }

    /// The seconds that the count takes. Those of an engine leave out its start.
    fn time(&self, counter: Counter) -> Result<f64> {
        self.with_command(counter, |command, scratch| {
            let seconds = shell::time(command)?;
            Ok(crate::peers::query_time(scratch).unwrap_or(seconds))
        })
    }

    /// Calls `run` with the command that writes the counts, and with the directory that it spills to.
    fn with_command<T>(
        &self,
        counter: Counter,
        run: impl FnOnce(Command, &Path) -> Result<T>,
    ) -> Result<T> {
        let Self { bench, path, budget } = *self;
        let scratch = bench.scratch()?;
        let scratch = scratch.path();
        let memory = format!("-S{}K", budget.bytes()? / 1024);
        let threads = format!("--parallel={}", shell::cores());
        let command = match counter {
            Counter::SortAndUniq => {
                let script = r#"sort "$@" | uniq -c"#;
                command!("sh", "-c", script, "sh", memory, threads, "-T", scratch, path)
            }
            Counter::SortfsCommand => {
                command!(&bench.sortfs, "sort", "--count", memory, threads, "-T", scratch, path)
            }
            Counter::GroupBy(peer) => peer.count_command(bench, path, budget, scratch)?,
            Counter::Link | Counter::Copy => {
                let mount = Mount::with_manifest(bench, budget, Some("count = true"))?;
                let put = if matches!(counter, Counter::Link) { "ln -s" } else { "cp" };
                let script = format!(r#"{put} "$1" "$2" && cat "$3""#);
                let input = mount.point.join("lines.txt");
                let view = mount.view("lines.txt");
                return run(command!("sh", "-c", script, "sh", path, input, view), scratch);
            }
        };
        run(command, scratch)
    }
}
