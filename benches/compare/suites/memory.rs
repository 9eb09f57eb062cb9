//! Whether speed and memory hold where the budget is just passed, shared or tiny.

use std::time::Instant;

use crate::budget::Budget;
use crate::data::{BINARY, LETTERS};
use crate::mount::Mount;
use crate::report::{self, Times};
use crate::shell::{self, command};
use crate::ways::Way;
use crate::{Bench, Result};

const LEAST_MEBIBYTES: u64 = 16;
const CONCURRENT_SORTS: usize = 16;

pub fn run(bench: &Bench) -> Result<()> {
    report::heading("Memory", "Incompressible 100-byte records, unless the row says otherwise.");
    report::table(&["what", "memory", "seconds", "peak memory"]);
    at_the_edge(bench)?;
    concurrent(bench)?;
    letters(bench)
}

fn print_row(what: &str, budget: Budget, times: &Times, peak_memory: Option<u64>) {
    report::row(&[&what, &budget, times, &report::or_dash(peak_memory.map(report::mebibytes))]);
}

fn at_the_edge(bench: &Bench) -> Result<()> {
    let budget = Budget::Mebibytes(bench.scaled(256).max(LEAST_MEBIBYTES));
    for percent in [95, 105] {
        let input = BINARY.input_in(&bench.data, budget.bytes()? / 100 * percent / 100)?;
        let mut times = Times::default();
        let mut peak_memory = None;
        for round in 0..bench.repeats {
            let measurement = Way::Copy.time(bench, &input, budget, round == 0)?;
            times.push(measurement.seconds);
            peak_memory = peak_memory.max(measurement.peak_memory);
        }
        print_row(&format!("{percent}% of the budget"), budget, &times, peak_memory);
    }
    Ok(())
}

fn concurrent(bench: &Bench) -> Result<()> {
    let input = BINARY.input(bench)?;
    let mount = Mount::with_manifest(bench, Budget::TIGHT, Some(input.order.manifest()))?;
    let names = Vec::from_iter((0..CONCURRENT_SORTS).map(|index| format!("copy-{index}")));
    let sort = |name: &String| {
        shell::time(command!("cp", &input.path, mount.point.join(name)))?;
        shell::time(command!("cat", mount.view(name))).map(drop)
    };
    let start = Instant::now();
    std::thread::scope(|scope| {
        let sorts = Vec::from_iter(names.iter().map(|name| scope.spawn(|| sort(name))));
        sorts.into_iter().try_for_each(|sort| sort.join().map_err(|_| "a thread panicked")?)
    })?;
    let times = Times::once(start.elapsed().as_secs_f64());
    names.iter().try_for_each(|name| mount.verify(name, &input))?;
    let what = format!("{CONCURRENT_SORTS} sorts of {} at once", report::size(input.bytes));
    print_row(&what, Budget::TIGHT, &times, Some(mount.peak_memory()?));
    Ok(())
}

fn letters(bench: &Bench) -> Result<()> {
    let budget = Budget::Mebibytes(LEAST_MEBIBYTES);
    let input = LETTERS.input(bench)?;
    let measurement = Way::Copy.time(bench, &input, budget, true)?;
    let what = format!("{} of one-letter lines", report::size(input.bytes));
    print_row(&what, budget, &Times::once(measurement.seconds), measurement.peak_memory);
    Ok(())
}
