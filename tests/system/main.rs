//! sortfs as a part of the system: its examples, fstab, systemd, and the commands around a mount.
//!
//! Each test is a shell script, as a user would type it, run with the sortfs just built in `PATH`.

mod commands;
mod examples;
mod integration;

use std::path::Path;
use std::process::{Command, Stdio};

const PROJECT: &str = env!("CARGO_MANIFEST_DIR");
const SORTFS: &str = env!("CARGO_BIN_EXE_sortfs");

/// Runs `script` in the scratch directory of an example, and returns what it prints. The project
/// is at `$PROJECT`, and `fails COMMAND...` prints the message of a command that must fail.
fn shell(script: &str) -> String {
    let prelude = r#"
        . "$PROJECT/examples/scratch.sh"
        fails() { if "$@" 2>&1; then echo "$* succeeded" >&2; exit 1; fi; }
    "#;
    run(&["sh", "-c", &format!("{prelude}\n{script}")])
}

/// Runs a command that must succeed, and returns what it prints.
fn run(command: &[&str]) -> String {
    let scratch = tempfile::tempdir().unwrap();
    let bin = Path::new(SORTFS).parent().unwrap().display();
    // Files and not pipes: a process stuck on a mount would hold a pipe open past the time limit.
    let [stdout, stderr] = ["stdout", "stderr"].map(|name| scratch.path().join(name));
    let status = Command::new("timeout")
        .args(["--kill-after=10", "120"])
        .args(command)
        .env("PATH", format!("{bin}:{}", std::env::var("PATH").unwrap()))
        .envs([("PROJECT", PROJECT), ("SORTFS", SORTFS)])
        .stdin(Stdio::null())
        .stdout(std::fs::File::create(&stdout).unwrap())
        .stderr(std::fs::File::create(&stderr).unwrap())
        .status()
        .unwrap();
    let [stdout, stderr] = [stdout, stderr].map(|file| std::fs::read_to_string(file).unwrap());
    assert!(status.success(), "{status}\n{stdout}\n{stderr}");
    stdout
}

#[track_caller]
fn assert_holds(text: &str, parts: &[&str]) {
    for part in parts {
        assert!(text.contains(part), "no {part:?} in:\n{text}");
    }
}
