//! Running and timing other programs.
//!
//! Mounts are only ever used through the programs that a user would run, so that their call sizes
//! and process starts are part of every figure.

use std::ffi::OsString;
use std::path::Path;
use std::process::{ChildStdout, Command, Stdio};
use std::time::Instant;

use crate::Result;

/// A command in the C locale, from a program and arguments of mixed types.
macro_rules! command {
    ($program:expr $(, $argument:expr)* $(,)?) => {{
        let mut command = std::process::Command::new($program);
        command.env("LC_ALL", "C")$(.arg($argument))*;
        command
    }};
}
pub(crate) use command;

/// Runs a command with its output going to /dev/null, and returns the seconds it took.
pub fn time(mut command: Command) -> Result<f64> {
    let start = Instant::now();
    let status = command.stdout(Stdio::null()).status();
    let seconds = start.elapsed().as_secs_f64();
    match status {
        Ok(status) if status.success() => Ok(seconds),
        Ok(status) => Err(format!("{command:?}: {status}").into()),
        Err(error) => Err(format!("{command:?}: {error}").into()),
    }
}

/// `command` under GNU `time`, which leaves its peak of memory in `file` for [`read_peak`].
pub fn noting_peak(command: &Command, file: &Path) -> Command {
    let mut measured = command!("time", "--format=%M", "--output", file, command.get_program());
    measured.args(command.get_args());
    measured
}

/// The most bytes that a command had resident.
pub fn read_peak(file: &Path) -> Result<u64> {
    Ok(std::fs::read_to_string(file)?.trim().parse::<u64>()? * 1024)
}

/// Runs a command, and hands its output to `reader`.
pub fn pipe<T>(mut command: Command, reader: impl FnOnce(ChildStdout) -> Result<T>) -> Result<T> {
    let run = || -> Result<T> {
        let mut child = command.stdout(Stdio::piped()).spawn()?;
        let read = reader(child.stdout.take().ok_or("no pipe")?);
        let status = child.wait()?;
        read.and_then(
            |value| if status.success() { Ok(value) } else { Err(status.to_string().into()) },
        )
    };
    run().map_err(|error| format!("{command:?}: {error}").into())
}

/// What a command prints.
pub fn output(command: Command) -> Result<String> {
    pipe(command, |stdout| Ok(std::io::read_to_string(stdout)?))
}

/// An operand of `dd`, such as `if=PATH`.
pub fn operand(name: &str, path: &Path) -> OsString {
    [name.as_ref(), path.as_os_str()].join("=".as_ref())
}

/// Takes away the mount on `point`, if there is one, whatever its state.
pub fn detach(point: &Path) {
    let _ = command!("fusermount3", "-uzq", point).stderr(Stdio::null()).status();
}

/// The value of a `NAME: VALUE` line of a file in /proc.
pub fn proc_field(file: &str, name: &str) -> Result<String> {
    let text = std::fs::read_to_string(file)?;
    let mut fields = text.lines().filter_map(|line| line.split_once(':'));
    let field = fields.find(|(field, _)| field.trim() == name);
    Ok(field.ok_or_else(|| format!("{file} has no {name}"))?.1.trim().into())
}

/// The same, for a value in kB.
pub fn proc_bytes(file: &str, name: &str) -> Result<u64> {
    Ok(proc_field(file, name)?.trim_end_matches(" kB").parse::<u64>()? * 1024)
}

/// How many threads every contender is given.
pub fn cores() -> usize {
    std::thread::available_parallelism().map_or(1, usize::from)
}
