//! Look-ups, ranges and parts of a large view, beside a whole read of it.
//!
//! Each look-up is of another key, and the file that it reads starts outside the page cache. The
//! peers are given a sorted copy, whose making is not timed.

use std::fs::File;
use std::io::{BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::time::Instant;

use crate::budget::Budget;
use crate::data::{Input, RECORDS};
use crate::mount::Mount;
use crate::peers::Peer;
use crate::report::{self, Times};
use crate::shell::{self, command, operand};
use crate::{Bench, Result};

const TEN_GB_RECORDS: u64 = 100_000_000;
const KEY_BYTES: usize = 10;
const LOOK_UPS: usize = 15;
const PARTS: usize = 8;

/// Keys are evenly spread over 95 characters, so these hold about 1% and 10% of the records.
const RANGES: [&str; 2] = ["@A..B", "@a..k"];

pub fn run(bench: &Bench) -> Result<()> {
    let input = RECORDS.input_in(&bench.data, bench.scaled(TEN_GB_RECORDS))?;
    for budget in bench.budgets(&[Budget::TIGHT]) {
        measure(bench, &input, budget)?;
    }
    Ok(())
}

fn measure(bench: &Bench, input: &Input, budget: Budget) -> Result<()> {
    let mount = Mount::new(bench, budget)?;
    mount.copy_in(input)?;
    mount.verify(&input.name(), input)?;
    let runs = &mount.status(&input.name())?["runs"];
    let text = format!("{} of lines in {runs} runs, at {budget}.", report::size(input.bytes));
    report::heading("Selections", &text);
    report::table(&["what", "share of the bytes", "milliseconds", "share of a whole read's time"]);
    let selection = |selector: &str| mount.view(&(input.name() + selector));
    let cold = |read: &dyn Fn() -> Result<f64>| mount.drop_store_from_cache().and_then(|()| read());

    let whole = Times::of(bench, || cold(&|| mount.read_out(input)))?.median();
    let print = |what: &str, bytes: u64, seconds: f64| {
        let share_of_bytes = format!("{:.5}", bytes as f64 / input.bytes as f64);
        let milliseconds = format!("{:.1}", seconds * 1e3);
        report::row(&[&what, &share_of_bytes, &milliseconds, &format!("{:.5}", seconds / whole)]);
    };
    print("a whole read", input.bytes, whole);

    let keys = first_keys(input)?;
    let mut look_ups = Times::default();
    for key in &keys {
        let escaped: String = key.bytes().map(|byte| format!("%{byte:02X}")).collect();
        look_ups.push(cold(&|| look_up(&selection(&format!("@^{escaped}")), key))?);
    }
    print("one key", 0, look_ups.median());

    for range in RANGES {
        let path = selection(range);
        let times = Times::of(bench, || cold(&|| shell::time(command!("cat", &path))))?;
        print(
            &format!("the range `{range}`"),
            File::open(&path)?.metadata()?.len(),
            times.median(),
        );
    }

    let parts = Vec::from_iter((1..=PARTS).map(|part| selection(&format!("@@{part}of{PARTS}"))));
    let times = Times::of(bench, || cold(&|| read_at_once(&parts)))?;
    let sizes = parts.iter().map(|part| Ok(File::open(part)?.metadata()?.len()));
    print(&format!("{PARTS} parts at once"), sizes.sum::<Result<u64>>()?, times.median());

    let scratch = bench.scratch()?;
    let sorted = scratch.path().join("sorted");
    shell::time(command!("cp", mount.view(&input.name()), &sorted))?;
    drop(mount);
    print("one key by `look`, with its start", 0, look(&sorted, &keys)?.median());
    if bench.contenders.contains(&Peer::Duckdb) {
        print("one key by DuckDB in Parquet", 0, duckdb(bench, &sorted, &keys)?.median());
    }
    Ok(())
}

/// The keys of the input's first lines, which lie anywhere in the order.
fn first_keys(input: &Input) -> Result<Vec<String>> {
    let lines = BufReader::new(File::open(&input.path)?).lines().take(LOOK_UPS);
    lines.map(|line| Ok(line?[..KEY_BYTES].to_owned())).collect()
}

/// Times the reading of `path`, which must hold the lines that begin with `key`.
fn look_up(path: &Path, key: &str) -> Result<f64> {
    let start = Instant::now();
    let found = std::fs::read_to_string(path)?;
    let seconds = start.elapsed().as_secs_f64();
    let is_right = !found.is_empty() && found.lines().all(|line| line.starts_with(key));
    if is_right { Ok(seconds) } else { Err(format!("{path:?} holds {found:?}").into()) }
}

/// Times one `cat` for each of `paths`, all at once.
fn read_at_once(paths: &[PathBuf]) -> Result<f64> {
    let start = Instant::now();
    std::thread::scope(|scope| {
        let cat = |path| scope.spawn(move || shell::time(command!("cat", path)));
        let readers = Vec::from_iter(paths.iter().map(cat));
        readers.into_iter().try_for_each(|reader| reader.join().expect("no panic").map(drop))
    })?;
    Ok(start.elapsed().as_secs_f64())
}

fn look(sorted: &Path, keys: &[String]) -> Result<Times> {
    shell::time(command!("sync", sorted))?;
    let mut times = Times::default();
    for key in keys {
        let file = operand("if", sorted);
        shell::time(command!("dd", file, "iflag=nocache", "count=0", "status=none"))?;
        times.push(shell::time(command!("look", "--", key, sorted))?);
    }
    Ok(times)
}

fn duckdb(bench: &Bench, sorted: &Path, keys: &[String]) -> Result<Times> {
    let script = concat!(env!("CARGO_MANIFEST_DIR"), "/benches/lookups.py");
    let python = bench.tools.join("python/bin/python");
    let mut command = command!(python, script, "--", sorted, sorted.with_extension("parquet"));
    command.args(keys);
    let mut times = Times::default();
    for seconds in shell::output(command)?.lines() {
        times.push(seconds.parse()?);
    }
    Ok(times)
}
