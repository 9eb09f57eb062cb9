//! The two classic measures, from disk to disk: the time for a million 100-byte records with
//! 10-byte keys (Datamation), and the most of such records in a minute.
//!
//! The input starts outside the page cache, and the clock stops when the output has been synced.
//! The minute's figure is always a sort that was run, never a rate multiplied out.

use crate::budget::Budget;
use crate::data::{BINARY, Input};
use crate::mount::{self, Mount};
use crate::report::{self, Times};
use crate::shell::{self, command, operand};
use crate::{Bench, Result};

/// The share of the minute that an attempt aims to fill.
const AIM: f64 = 0.85;
const ATTEMPTS: usize = 3;

pub fn run(bench: &Bench) -> Result<()> {
    report::heading("Disk to disk", "Random 100-byte records with 10-byte keys, and ample memory.");
    report::table(&["what", "data", "seconds"]);
    let input = BINARY.input(bench)?;
    let times = Times::of(bench, || disk_to_disk(bench, &input))?;
    report::row(&[&"Datamation", &report::size(input.bytes), &times]);

    let trial = BINARY.input_in(&bench.data, bench.scaled(10_000_000))?;
    let mut rate = trial.bytes as f64 / disk_to_disk(bench, &trial)?;
    let minute = 60.0 * bench.scale;
    for _ in 0..ATTEMPTS {
        // The input, its copy in the store and the output must fit, with some to spare.
        let disk = rustix::fs::statvfs(&bench.data)?;
        let room = disk.f_bavail * disk.f_frsize / 4;
        let wanted = (rate * minute * AIM) as u64;
        let scratch = bench.scratch()?;
        let input = BINARY.input_in(scratch.path(), wanted.min(room).div_ceil(100))?;
        let seconds = disk_to_disk(bench, &input)?;
        let what = if seconds <= minute { "within" } else { "not within" };
        let limit = if room < wanted { ", limited by disk space" } else { "" };
        let what = format!("{what} {minute:.0} s{limit}");
        report::row(&[&what, &report::size(input.bytes), &format!("{seconds:.2}")]);
        if seconds <= minute {
            break;
        }
        rate = input.bytes as f64 / seconds;
    }
    Ok(())
}

fn disk_to_disk(bench: &Bench, input: &Input) -> Result<f64> {
    let mount = Mount::new(bench, Budget::Ample)?;
    let scratch = bench.scratch()?;
    let output = scratch.path().join("output");
    mount.prepare(input)?;
    shell::time(command!(
        "dd",
        operand("if", &input.path),
        "iflag=nocache",
        "count=0",
        "status=none"
    ))?;
    let seconds = mount.copy_in(input)?
        + shell::time(command!("cp", mount.view(&input.name()), &output))?
        + shell::time(command!("sync", &output))?;
    mount::verify_file(&output, input)?;
    Ok(seconds)
}
