//! How a sort scales: with data far beyond the budget, and with cores.

use crate::budget::Budget;
use crate::data::{self, BINARY, Input};
use crate::report::{self, Times};
use crate::shell::{self, command};
use crate::ways::Way;
use crate::{Bench, Result};

const ONE_GB_RECORDS: u64 = 10_000_000;
const TEN_GB_RECORDS: u64 = 10 * ONE_GB_RECORDS;

pub fn passes(bench: &Bench) -> Result<()> {
    print_heading("Far beyond the budget");
    let input = BINARY.input_in(&bench.data, bench.scaled(TEN_GB_RECORDS))?;
    for budget in bench.budgets(&[Budget::Mebibytes(64)]) {
        measure(bench, &input, budget)?;
    }
    Ok(())
}

pub fn growth(bench: &Bench) -> Result<()> {
    let small = BINARY.input_in(&bench.data, bench.scaled(ONE_GB_RECORDS))?;
    let large = BINARY.input_in(&bench.data, bench.scaled(TEN_GB_RECORDS))?;
    for budget in bench.budgets(&[Budget::TIGHT]) {
        print_heading("Ten times the data");
        let small_seconds = measure(bench, &small, budget)?;
        let large_seconds = measure(bench, &large, budget)?;
        println!("\nTen times the data takes {:.1} times as long.", large_seconds / small_seconds);
    }
    Ok(())
}

fn print_heading(title: &str) {
    report::heading(title, "Incompressible 100-byte records, by `cp` and `cat`.");
    report::table(&["data", "memory", "seconds", "passes", "peak memory"]);
}

/// Prints a row, and returns its seconds.
fn measure(bench: &Bench, input: &Input, budget: Budget) -> Result<f64> {
    let mut times = Times::default();
    let mut passes = None;
    let mut peak_memory = None;
    for round in 0..bench.repeats {
        let measurement = Way::Copy.time(bench, input, budget, round == 0)?;
        times.push(measurement.seconds);
        passes = passes.max(measurement.passes);
        peak_memory = peak_memory.max(measurement.peak_memory);
    }
    report::row(&[
        &report::size(input.bytes),
        &budget,
        &times,
        &report::or_dash(passes),
        &report::or_dash(peak_memory.map(report::mebibytes)),
    ]);
    Ok(times.median())
}

pub fn serial(bench: &Bench) -> Result<()> {
    let cores = shell::cores();
    if cores < 2 {
        report::heading("Serial share", "This cannot be measured with one core.");
        return Ok(());
    }
    report::heading(
        "Serial share",
        "The share that Amdahl's law infers from the times on one core and on all, as Karp and \
         Flatt define it. It includes waiting for the disk, and what threads cost each other.",
    );
    report::table(&["workload", "memory", "way", "one core", "all cores", "serial share"]);
    for workload in bench.chosen(data::MAIN) {
        let input = workload.input(bench)?;
        for budget in bench.budgets(&[Budget::Ample]) {
            for way in [Way::Link, Way::Command] {
                let mut on_one = Times::default();
                let mut on_all = Times::default();
                for round in 0..bench.repeats {
                    on_one.push(on_one_core(|| way.time(bench, &input, budget, false))?.seconds);
                    on_all.push(way.time(bench, &input, budget, round == 0)?.seconds);
                }
                let ideal = 1.0 / cores as f64;
                let share = (on_all.median() / on_one.median() - ideal) / (1.0 - ideal);
                let share = format!("{:.0}%", 100.0 * share);
                report::row(&[&workload.name, &budget, &way.name(), &on_one, &on_all, &share]);
            }
        }
    }
    Ok(())
}

/// Runs `work` with the main thread held to one core, as is every program that the thread starts.
fn on_one_core<T>(work: impl FnOnce() -> Result<T>) -> Result<T> {
    let allowed = shell::proc_field("/proc/self/status", "Cpus_allowed_list")?;
    let first = allowed.split([',', '-']).next().unwrap_or(&allowed);
    let pid = std::process::id().to_string();
    shell::time(command!("taskset", "--pid", "--cpu-list", first, &pid))?;
    let result = work();
    shell::time(command!("taskset", "--pid", "--cpu-list", &allowed, &pid))?;
    result
}
