//! The ways to sort one file with sortfs. Each timing has a fresh mount, as a user's first sort has.

use std::os::unix::fs::{MetadataExt, chown};
use std::path::Path;

use clap::ValueEnum;

use crate::budget::Budget;
use crate::data::Input;
use crate::mount::{self, Mount};
use crate::report::Measurement;
use crate::shell::{self, command, operand};
use crate::user_session::{USER_ID, UserSession};
use crate::verify::{self, Standard};
use crate::{Bench, Result, unsorted};

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Way {
    /// `cp` into a mount, and `cat` of the view
    Copy,
    /// `ln -s` into a mount, and `cat` of the view
    Link,
    /// `sortfs sort`
    Command,
    /// An ordinary user's mount, with a Python script as writer and reader
    Script,
    /// `cp` and `cat` through a FUSE filesystem that does not sort
    Unsorted,
}

impl Way {
    pub fn name(self) -> &'static str {
        match self {
            Self::Copy => "sortfs, cp",
            Self::Link => "sortfs, link",
            Self::Command => "sortfs sort",
            Self::Script => "sortfs, script",
            Self::Unsorted => "FUSE, no sort",
        }
    }

    /// Sorts `input` to /dev/null. With `verify`, the output is then checked, off the clock.
    pub fn time(
        self,
        bench: &Bench,
        input: &Input,
        budget: Budget,
        verify: bool,
    ) -> Result<Measurement> {
        match self {
            Self::Copy => through_mount(bench, input, budget, verify, Mount::copy_in),
            Self::Link => through_mount(bench, input, budget, verify, Mount::link_in),
            Self::Command => by_command(bench, input, budget, verify),
            Self::Script => by_script(bench, input, budget, verify),
            Self::Unsorted => unsorted::time(bench, input),
        }
    }
}

fn through_mount(
    bench: &Bench,
    input: &Input,
    budget: Budget,
    verify: bool,
    put_in: fn(&Mount, &Input) -> Result<f64>,
) -> Result<Measurement> {
    let mount = Mount::new(bench, budget)?;
    mount.prepare(input)?;
    let seconds = put_in(&mount, input)? + mount.read_out(input)?;
    let passes = mount.status(&input.name())?["passes"].as_u64();
    if verify {
        mount.verify(&input.name(), input)?;
    }
    Ok(Measurement { seconds, peak_memory: Some(mount.peak_memory()?), passes })
}

fn by_command(bench: &Bench, input: &Input, budget: Budget, verify: bool) -> Result<Measurement> {
    let scratch = bench.scratch()?;
    let mut sort = command!(&bench.sortfs, "sort", format!("-S{}K", budget.bytes()? / 1024));
    sort.arg(operand("--temporary-directory", scratch.path()));
    if !input.order.manifest().is_empty() {
        sort.arg(operand("--manifest", &input.manifest_path()));
    }
    sort.arg(&input.path);

    let peak_file = scratch.path().join("peak");
    let seconds = shell::time(shell::noting_peak(&sort, &peak_file))?;
    if verify {
        shell::pipe(sort, |output| verify::check(output, input, Standard::Exact))?;
    }
    Ok(Measurement { seconds, peak_memory: Some(shell::read_peak(&peak_file)?), passes: None })
}

/// The script mounts too, since the mount of an ordinary user is closed even to root.
fn by_script(bench: &Bench, input: &Input, budget: Budget, verify: bool) -> Result<Measurement> {
    let scratch = bench.scratch()?;
    let is_root = scratch.path().metadata()?.uid() == 0;
    let session = is_root.then(|| UserSession::start(&bench.sortfs, &bench.data));
    let mut script = command!("env");
    let mut sortfs = bench.sortfs.clone();
    let mut data = bench.data.clone();
    if let Some(session) = &session {
        chown(scratch.path(), Some(USER_ID), Some(USER_ID))?;
        script.args(session.command_prefix());
        sortfs = session.sortfs();
        data = session.shared_directory();
    }
    let as_user_sees = |path: &Path| path.strip_prefix(&bench.data).map(|rest| data.join(rest));

    script.args(["python3", "-c", include_str!("../script.py")]).env("RUST_LOG", "error");
    script.args(verify.then_some("--print"));
    script.args([as_user_sees(scratch.path())?, as_user_sees(&input.path)?]);
    let daemon = mount::daemon_command(bench, &sortfs, budget)?;
    script.arg(daemon.get_program()).args(daemon.get_args());
    if verify {
        shell::pipe(script, |output| verify::check(output, input, Standard::Exact))?;
    } else {
        shell::time(script)?;
    }
    Ok(serde_json::from_slice(&std::fs::read(scratch.path().join("figures.json"))?)?)
}
