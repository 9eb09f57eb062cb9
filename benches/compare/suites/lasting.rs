//! The view of a link after a remount, and that of a live file after many appends.

use std::fs::{self, File};
use std::io::{Read, Write};

use crate::budget::Budget;
use crate::data::{Input, RECORDS};
use crate::mount::Mount;
use crate::report::{self, Times};
use crate::shell::{self, command};
use crate::{Bench, Result};

/// The records of the input at scale 1, which come to 10 GB.
const RECORD_COUNT: u64 = 100_000_000;

const APPENDS: u64 = 10_000;

pub fn run(bench: &Bench) -> Result<()> {
    let input = RECORDS.input_in(&bench.data, bench.scaled(RECORD_COUNT))?;
    report::heading("Views that last", &format!("On {} of `records`.", report::size(input.bytes)));
    report::table(&["what", "memory", "takes", "beside", "which takes", "ratio"]);
    for budget in bench.budgets(&[Budget::TIGHT]) {
        after_a_remount(bench, &input, budget)?;
        after_many_appends(bench, &input, budget)?;
    }
    Ok(())
}

fn print_row(what: &str, budget: Budget, times: &Times, beside: &str, base: &Times) {
    report::row(&[
        &what,
        &budget,
        &report::duration(times.median()),
        &beside,
        &report::duration(base.median()),
        &format!("{:.4}", times.median() / base.median()),
    ]);
}

fn after_a_remount(bench: &Bench, input: &Input, budget: Budget) -> Result<()> {
    let mut first = Times::default();
    let mut again = Times::default();
    for round in 0..bench.repeats {
        let mut mount = Mount::new(bench, budget)?;
        let view = mount.view(&input.name());
        mount.link_in(input)?;
        first.push(shell::time(command!("head", "-c1", &view))?);
        mount.remount()?;
        again.push(shell::time(command!("head", "-c1", &view))?);
        if round == 0 {
            mount.verify(&input.name(), input)?;
        }
    }
    print_row("first byte of a link after a remount", budget, &again, "the first time", &first);
    Ok(())
}

fn after_many_appends(bench: &Bench, input: &Input, budget: Budget) -> Result<()> {
    let live_mount = || Mount::with_manifest(bench, budget, Some("live = true"));
    let mount = live_mount()?;
    mount.copy_in(input)?;
    let at_once = Times::of(bench, || mount.read_out(input))?;
    drop(mount);

    let mount = live_mount()?;
    let path = mount.point.join(input.name());
    let mut source = File::open(&input.path)?;
    let mut chunk = Vec::new();
    // The records are all as long, so each append ends with a whole one.
    let records = bench.scaled(RECORD_COUNT);
    let append_bytes = records.div_ceil(APPENDS) * (input.bytes / records);
    let mut appends = 0;
    loop {
        chunk.clear();
        if (&mut source).take(append_bytes).read_to_end(&mut chunk)? == 0 {
            break;
        }
        fs::OpenOptions::new().create(true).append(true).open(&path)?.write_all(&chunk)?;
        appends += 1;
    }
    let appended = Times::of(bench, || mount.read_out(input))?;
    mount.verify(&input.name(), input)?;
    let what = format!("reading a live view after {appends} appends");
    print_row(&what, budget, &appended, "the same, written at once", &at_once);
    Ok(())
}
