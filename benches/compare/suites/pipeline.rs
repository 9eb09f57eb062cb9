//! What a mount is like among other programs: small calls, small files, and waits for a first byte.

use std::path::Path;

use crate::budget::Budget;
use crate::data::{Input, RECORDS};
use crate::mount::Mount;
use crate::report::{self, Times};
use crate::shell::{self, command, operand};
use crate::ways::Way;
use crate::{Bench, Result};

/// How often the job that takes milliseconds is run for each repeat.
const SMALL_RUNS: u16 = 5;

pub fn run(bench: &Bench) -> Result<()> {
    let input = RECORDS.input(bench)?;
    let text =
        format!("On {} of `records`, where no other size is given.", report::size(input.bytes));
    report::heading("Pipelines", &text);
    report::table(&["what", "takes", "beside", "which takes", "ratio"]);
    small_calls(bench)?;
    small_file(bench)?;
    first_byte(bench, &input, Budget::Ample)?;
    first_byte(bench, &input, Budget::TIGHT)?;
    added_input(bench, &input)?;
    both_ends(bench, &input)
}

fn print_row(what: &str, times: &Times, beside: &str, base: &Times) {
    report::row(&[
        &what,
        &report::duration(times.median()),
        &beside,
        &report::duration(base.median()),
        &format!("{:.3}", times.median() / base.median()),
    ]);
}

/// The times of `dd` with one block size.
#[derive(Default)]
struct DdTimes {
    write: Times,
    read: Times,
}

fn small_calls(bench: &Bench) -> Result<()> {
    let input = RECORDS.input_in(&bench.data, bench.scaled(3_000_000))?;
    let name = input.name();
    let dd = |size, from: &Path, to: &Path| {
        shell::time(command!("dd", size, operand("if", from), operand("of", to), "status=none"))
    };
    let mut small = DdTimes::default();
    let mut large = DdTimes::default();
    for round in 0..bench.repeats {
        for (size, times) in [("bs=4k", &mut small), ("bs=1M", &mut large)] {
            let mount = Mount::new(bench, Budget::Ample)?;
            times.write.push(dd(size, &input.path, &mount.point.join(&name))?);
            times.read.push(dd(size, &mount.view(&name), Path::new("/dev/null"))?);
            if round == 0 {
                mount.verify(&name, &input)?;
            }
        }
    }
    let size = report::size(input.bytes);
    print_row(&format!("`dd bs=4k` in, {size}"), &small.write, "`bs=1M`", &large.write);
    print_row(&format!("`dd bs=4k` out, {size}"), &small.read, "`bs=1M`", &large.read);
    Ok(())
}

fn small_file(bench: &Bench) -> Result<()> {
    let input = RECORDS.input_in(&bench.data, 1000)?;
    let mut sortfs = Times::default();
    let mut gnu = Times::default();
    for round in 0..SMALL_RUNS.saturating_mul(bench.repeats) {
        sortfs.push(Way::Copy.time(bench, &input, Budget::Ample, round == 0)?.seconds);
        gnu.push(shell::time(command!("sort", &input.path))?);
    }
    print_row("1,000 lines, `cp` and `cat`", &sortfs, "GNU sort", &gnu);
    Ok(())
}

fn until_first_byte(mount: &Mount, name: &str) -> Result<f64> {
    shell::time(command!("head", "-c1", mount.view(name)))
}

fn first_byte(bench: &Bench, input: &Input, budget: Budget) -> Result<()> {
    let mut wait = Times::default();
    let mut whole = Times::default();
    for _ in 0..bench.repeats {
        whole.push(Way::Copy.time(bench, input, budget, false)?.seconds);
        let mount = Mount::new(bench, budget)?;
        mount.copy_in(input)?;
        wait.push(until_first_byte(&mount, &input.name())?);
    }
    print_row(&format!("`close` to first byte, {budget} memory"), &wait, "the whole job", &whole);
    Ok(())
}

fn added_input(bench: &Bench, input: &Input) -> Result<()> {
    let addition = RECORDS.input_in(&bench.data, bench.scaled(100_000))?;
    let mut first = Times::default();
    let mut added = Times::default();
    for _ in 0..bench.repeats {
        let mount = Mount::new(bench, Budget::Ample)?;
        // With an empty file the view never lacks an input, which would be an error.
        std::fs::write(mount.point.join("day-0"), "")?;
        std::fs::write(mount.point.join("all.sortfs.toml"), r#"inputs = ["day-*"]"#)?;
        let add = |input: &Input, name: &str| -> Result<f64> {
            let copy = shell::time(command!("cp", &input.path, mount.point.join(name)))?;
            Ok(copy + until_first_byte(&mount, "all")?)
        };
        first.push(add(input, "day-1")?);
        added.push(add(&addition, "day-2")?);
        let view_bytes = std::fs::File::open(mount.view("all"))?.metadata()?.len();
        if view_bytes != input.bytes + addition.bytes {
            return Err("the view of two inputs is not as long as both".into());
        }
    }
    let what = format!("adding {} to a view, up to its first byte", report::size(addition.bytes));
    print_row(&what, &added, "the first sort, likewise", &first);
    Ok(())
}

fn both_ends(bench: &Bench, input: &Input) -> Result<()> {
    let mut head = Times::default();
    let mut tail = Times::default();
    let mut whole = Times::default();
    for _ in 0..bench.repeats {
        let mount = Mount::new(bench, Budget::TIGHT)?;
        let view = mount.view(&input.name());
        mount.copy_in(input)?;
        head.push(shell::time(command!("head", &view))?);
        tail.push(shell::time(command!("tail", &view))?);
        whole.push(mount.read_out(input)?);
    }
    print_row("`head`, 256M memory", &head, "a whole read", &whole);
    print_row("`tail`, 256M memory", &tail, "a whole read", &whole);
    Ok(())
}
