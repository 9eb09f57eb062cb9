//! sortfs as a part of the system: its examples, fstab, systemd, and the commands around a mount.
//!
//! Each test is a shell script, as a user would type it, run with the sortfs just built in `PATH`.

mod commands;
mod examples;
mod integration;
#[path = "../support/mod.rs"]
mod support;

use support::{PROJECT, assert_holds, run};

/// Runs `script` in the scratch directory of an example, and returns what it prints. The project
/// is at `$PROJECT`, and `fails COMMAND...` prints the message of a command that must fail.
fn shell(script: &str) -> String {
    let prelude = r#"
        . "$PROJECT/examples/scratch.sh"
        fails() { if "$@" 2>&1; then echo "$* succeeded" >&2; exit 1; fi; }
    "#;
    run(&["sh", "-c", &format!("{prelude}\n{script}")])
}
