//! What a mount is like among other programs: small calls, small files, and waits for a first byte.

use std::path::Path;

use crate::data::{Input, RECORDS};
use crate::mount::Mount;
use crate::report::{self, Times};
use crate::shell::{self, command, operand};
use crate::{Bench, Memory, Result};

/// How often the job that takes milliseconds is run for each repeat.
const SMALL_RUNS: u16 = 15;

pub fn run(bench: &Bench) -> Result<()> {
    let input = RECORDS.input(bench)?;
    let text =
        format!("On {} of `records`, where no other size is given.", report::size(input.bytes));
    report::heading("Pipelines", &text);
    report::table(&["what", "takes", "beside", "which takes", "ratio", "target"]);
    let ample = Mount::new(bench, Memory::Ample.bytes()?)?;
    small_calls(bench, &ample)?;
    small_file(bench, &ample)?;
    first_byte(bench, &ample, &input, Memory::Ample)?;
    added_input(bench, &ample, &input)?;
    drop(ample);

    let tight = Mount::new(bench, Memory::Tight.bytes()?)?;
    first_byte(bench, &tight, &input, Memory::Tight)?;
    both_ends(bench, &tight, &input)
}

/// Prints a row whose target is that `time` be at most `most` times `base`.
fn compare(what: &str, time: &Times, beside: &str, base: &Times, most: f64) {
    let (time, base) = (time.median(), base.median());
    report::row(&[
        &what,
        &report::duration(time),
        &beside,
        &report::duration(base),
        &format!("{:.3}", time / base),
        &report::verdict(format!("at most {most}"), time <= most * base),
    ]);
}

fn small_calls(bench: &Bench, mount: &Mount) -> Result<()> {
    let input = RECORDS.input_in(&bench.data, bench.scaled(3_000_000))?;
    let name = input.name();
    let dd = |size, from: &Path, to: &Path| {
        shell::time(command!("dd", size, operand("if", from), operand("of", to), "status=none"))
    };
    mount.sort_and_verify(&input)?;
    let [mut small, mut large] = <[[Times; 2]; 2]>::default();
    for round in 0..bench.repeats {
        for (size, [write, read]) in [("bs=4k", &mut small), ("bs=1M", &mut large)] {
            write.push(dd(size, &input.path, &mount.point.join(&name))?);
            read.push(dd(size, &mount.view(&name), Path::new("/dev/null"))?);
            if round == 0 {
                mount.verify(&name, &input)?;
            }
            mount.remove(&name)?;
        }
    }
    let size = report::size(input.bytes);
    compare(&format!("`dd bs=4k` in, {size}"), &small[0], "`bs=1M`", &large[0], 2.0);
    compare(&format!("`dd bs=4k` out, {size}"), &small[1], "`bs=1M`", &large[1], 2.0);
    Ok(())
}

fn small_file(bench: &Bench, mount: &Mount) -> Result<()> {
    let input = RECORDS.input_in(&bench.data, 1000)?;
    mount.sort_and_verify(&input)?;
    let [mut sortfs, mut gnu] = <[Times; 2]>::default();
    for _ in 0..SMALL_RUNS.saturating_mul(bench.repeats) {
        sortfs.push(mount.sort(&input)?);
        gnu.push(shell::time(command!("sort", &input.path))?);
    }
    compare("1,000 lines, `cp` and `cat`", &sortfs, "GNU sort", &gnu, 10.0);
    Ok(())
}

fn until_first_byte(mount: &Mount, name: &str) -> Result<f64> {
    shell::time(command!("head", "-c1", mount.view(name)))
}

fn first_byte(bench: &Bench, mount: &Mount, input: &Input, memory: Memory) -> Result<()> {
    mount.sort(input)?;
    let [mut wait, mut whole] = <[Times; 2]>::default();
    for _ in 0..bench.repeats {
        whole.push(mount.sort(input)?);
        mount.copy_in(input)?;
        wait.push(until_first_byte(mount, &input.name())?);
        mount.remove(&input.name())?;
    }
    let what = format!("`close` to first byte, {} memory", memory.name());
    compare(&what, &wait, "the whole job", &whole, 0.05);
    Ok(())
}

fn added_input(bench: &Bench, mount: &Mount, input: &Input) -> Result<()> {
    let addition = RECORDS.input_in(&bench.data, bench.scaled(100_000))?;
    // With this the view never lacks an input, which would be an error.
    std::fs::write(mount.point.join("day-0"), "")?;
    std::fs::write(mount.point.join("all.sortfs.toml"), r#"inputs = ["day-*"]"#)?;
    let add = |input: &Input, name: &str| -> Result<f64> {
        let copy = shell::time(command!("cp", &input.path, mount.point.join(name)))?;
        Ok(copy + until_first_byte(mount, "all")?)
    };
    let [mut first, mut added] = <[Times; 2]>::default();
    for _ in 0..bench.repeats {
        first.push(add(input, "day-1")?);
        added.push(add(&addition, "day-2")?);
        if std::fs::File::open(mount.view("all"))?.metadata()?.len() != input.bytes + addition.bytes
        {
            return Err("the view of two inputs is not as long as both".into());
        }
        mount.remove("day-2")?;
        mount.remove("day-1")?;
    }
    let what = format!("adding {} to a view, up to its first byte", report::size(addition.bytes));
    compare(&what, &added, "the first sort, likewise", &first, 0.1);
    Ok(())
}

/// Each repeat has a new copy, so that nothing is found in the page cache.
fn both_ends(bench: &Bench, mount: &Mount, input: &Input) -> Result<()> {
    let view = mount.view(&input.name());
    let [mut head, mut tail, mut whole] = <[Times; 3]>::default();
    for _ in 0..bench.repeats {
        mount.copy_in(input)?;
        head.push(shell::time(command!("head", &view))?);
        tail.push(shell::time(command!("tail", &view))?);
        whole.push(mount.read_out(input)?);
        mount.remove(&input.name())?;
    }
    compare("`head`, 256M memory", &head, "a whole read", &whole, 0.1);
    compare("`tail`, 256M memory", &tail, "a whole read", &whole, 0.1);
    Ok(())
}
