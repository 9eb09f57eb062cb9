//! Whether speed and memory hold where the budget is just passed, far passed, shared or tiny.
//!
//! Each row has a mount of its own, so that the peak of memory is that row's.

use std::time::Instant;

use crate::data::{BINARY, LETTERS};
use crate::mount::Mount;
use crate::report::{self, Times};
use crate::shell::{self, command};
use crate::{Bench, MIB, Result};

const BUDGET: u64 = 256 * MIB;
const LEAST_BUDGET: u64 = 16 * MIB;
const CONCURRENT: usize = 16;

pub fn run(bench: &Bench) -> Result<()> {
    report::heading(
        "Memory",
        "Incompressible 100-byte records and 256M, unless the row says otherwise.",
    );
    report::table(&["what", "takes", "ratio", "target", "peak memory"]);
    at_the_edge(bench)?;
    ten_times(bench)?;
    concurrent(bench)?;
    letters(bench)
}

/// Prints a row, with a ratio and the most that it should be.
fn row(
    what: &str,
    seconds: &str,
    ratio: Option<(f64, f64)>,
    mount: &Mount,
    budget: u64,
) -> Result<()> {
    let verdict = |(ratio, most)| report::verdict(format!("at most {most}"), ratio <= most);
    report::row(&[
        &what,
        &seconds,
        &ratio.map_or("–".into(), |(ratio, _)| format!("{ratio:.2}")),
        &ratio.map_or("–".into(), verdict),
        &report::within_budget(mount.peak_memory()?, budget),
    ]);
    Ok(())
}

fn at_the_edge(bench: &Bench) -> Result<()> {
    let budget = bench.scaled(BUDGET).max(LEAST_BUDGET);
    let under = BINARY.input_in(&bench.data, budget / 100 * 95 / 100)?;
    let over = BINARY.input_in(&bench.data, budget / 100 * 105 / 100)?;
    let mount = Mount::new(bench, budget)?;
    mount.sort_and_verify(&under)?;
    mount.sort_and_verify(&over)?;
    let [mut below, mut above] = <[Times; 2]>::default();
    for _ in 0..bench.repeats {
        below.push(mount.sort(&under)?);
        above.push(mount.sort(&over)?);
    }
    let per_byte = (above.median() / over.bytes as f64) / (below.median() / under.bytes as f64);
    let seconds = format!("{above} s, {below} s");
    row(
        "5% over the budget and 5% under, per byte",
        &seconds,
        Some((per_byte, 1.2)),
        &mount,
        budget,
    )
}

fn ten_times(bench: &Bench) -> Result<()> {
    let mount = Mount::new(bench, BUDGET)?;
    let small = BINARY.input_in(&bench.data, bench.scaled(10_000_000))?;
    mount.sort_and_verify(&small)?;
    let base = Times::of(bench, || mount.sort(&small))?;
    row(&report::size(small.bytes), &format!("{base} s"), None, &mount, BUDGET)?;

    let scratch = bench.scratch()?;
    let large = BINARY.input_in(scratch.path(), bench.scaled(100_000_000))?;
    let first = mount.sort_and_verify(&large)?;
    let times = Times::of(bench, || mount.sort(&large))?;
    let what = format!("{}, beside the row above", report::size(large.bytes));
    let seconds = format!("{times} s; {first:.2} s to warm up");
    row(&what, &seconds, Some((times.median() / base.median(), 13.0)), &mount, BUDGET)
}

fn concurrent(bench: &Bench) -> Result<()> {
    let (mount, input) = (Mount::new(bench, BUDGET)?, BINARY.input(bench)?);
    std::fs::write(mount.point.join("sortfs.toml"), input.order.manifest())?;
    let names = Vec::from_iter((0..CONCURRENT).map(|index| format!("copy-{index}")));
    let sort = |name: &String| {
        shell::time(command!("cp", &input.path, mount.point.join(name)))?;
        shell::time(command!("cat", mount.view(name))).map(drop)
    };
    let start = Instant::now();
    std::thread::scope(|scope| {
        let sorts = Vec::from_iter(names.iter().map(|name| scope.spawn(|| sort(name))));
        sorts.into_iter().try_for_each(|sort| sort.join().map_err(|_| "a thread panicked")?)
    })?;
    let seconds = report::duration(start.elapsed().as_secs_f64());
    names.iter().try_for_each(|name| mount.verify(name, &input))?;
    let what = format!("{CONCURRENT} sorts of {} at once", report::size(input.bytes));
    row(&what, &seconds, None, &mount, BUDGET)
}

fn letters(bench: &Bench) -> Result<()> {
    let (mount, input) = (Mount::new(bench, LEAST_BUDGET)?, LETTERS.input(bench)?);
    let seconds = report::duration(mount.sort_and_verify(&input)?);
    let what = format!("{} of one-letter lines in 16M", report::size(input.bytes));
    row(&what, &seconds, None, &mount, LEAST_BUDGET)
}
