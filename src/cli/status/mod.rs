//! `sortfs status`: the mount's `status/` tree, for people and for scripts.
//!
//! It knows nothing that `cat status/NAME` does not show, and talks to the daemon by no other way,
//! so it needs no socket and obeys the mount's permissions.

mod report;
mod show;
mod watch;

use self::report::StatusSubject;
use super::args::StatusArgs;
use crate::error::Result;

/// Runs `sortfs status`. A failed file is news that it was asked for, and no failure of its own.
pub fn run(args: &StatusArgs) -> Result<()> {
    let subject = StatusSubject::at(&args.path)?;
    match (args.watch, args.json) {
        (true, json) => watch::run(&subject, json),
        (false, true) => super::print(&format!("{:#}\n", subject.report()?.json)),
        (false, false) => super::print(&show::report(&subject.report()?, false)),
    }
}
