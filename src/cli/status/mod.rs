//! `sortfs status`: the mount's `status/` tree, for people and for scripts.
//!
//! The command only reads the files in `status/`. So it needs no socket to the daemon, obeys the
//! mount's permissions, and shows nothing that `cat` would not.

mod report;
mod show;
mod subject;
mod watch;

use std::path::PathBuf;

use clap::{Args, ValueHint};

use self::subject::StatusSubject;
use super::console::print;
use crate::error::Result;

/// What `sortfs status` is asked.
#[derive(Debug, Args)]
pub struct StatusArgs {
    /// Keep showing progress until interrupted
    #[arg(short, long)]
    pub watch: bool,
    /// Print JSON; with --watch, one line for each change
    #[arg(long)]
    pub json: bool,
    /// An input, a view, a manifest, a directory in a mount, or the mountpoint
    #[arg(default_value = ".", value_hint = ValueHint::AnyPath)]
    pub path: PathBuf,
}

/// Runs `sortfs status`. A view that has failed is news, and does not make the command fail.
pub fn run(args: &StatusArgs) -> Result<()> {
    let subject = StatusSubject::at(&args.path)?;
    if args.watch {
        return watch::run(&subject, args.json);
    }
    let report = subject.report()?;
    if args.json {
        print(&format!("{:#}\n", report.json))
    } else {
        print(&show::report(&report, false))
    }
}
