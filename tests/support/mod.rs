//! Runs commands under a time limit, with the sortfs just built in `PATH`.

use std::path::Path;
use std::process::{Command, Stdio};

/// The project's directory.
pub const PROJECT: &str = env!("CARGO_MANIFEST_DIR");
/// The program under test.
pub const SORTFS: &str = env!("CARGO_BIN_EXE_sortfs");

/// Runs a command that must succeed, and returns what it prints.
#[track_caller]
pub fn run(command: &[&str]) -> String {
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

/// Fails unless `text` holds each of `parts`.
#[track_caller]
pub fn assert_holds(text: &str, parts: &[&str]) {
    for part in parts {
        assert!(text.contains(part), "no {part:?} in:\n{text}");
    }
}
