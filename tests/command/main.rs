//! `sortfs sort`, run as a script would run it, with `LC_ALL=C sort` as the oracle.

mod compressed;
mod debug;
mod files;
mod generate;
mod gnu;
mod groups;
mod in_place;
mod locales;
mod manifests;
mod structure;
#[path = "../support/structured.rs"]
mod structured;

use std::fs;
use std::io::{Seek, Write};
use std::path::PathBuf;
use std::process::{Command, Output};

use tempfile::TempDir;

/// A directory to work in, which is also the one for temporary files.
struct Place(TempDir);

impl Place {
    fn with(files: &[(&str, &str)]) -> Self {
        let place = Self(TempDir::new().unwrap());
        files.iter().for_each(|(name, text)| place.write(name, text));
        place
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    fn write(&self, name: &str, bytes: impl AsRef<[u8]>) {
        fs::write(self.path(name), bytes).unwrap();
    }

    fn read(&self, name: &str) -> String {
        fs::read_to_string(self.path(name)).unwrap()
    }

    fn names(&self) -> Vec<String> {
        let entries = fs::read_dir(&self.0).unwrap();
        let mut names: Vec<_> =
            entries.map(|e| e.unwrap().file_name().into_string().unwrap()).collect();
        names.sort();
        names
    }

    fn command(&self, program: &str) -> Command {
        let mut command = Command::new(program);
        command.current_dir(&self.0).env("TMPDIR", self.0.path()).env("LC_ALL", "C");
        command
    }

    fn sortfs(&self) -> Command {
        let mut command = self.command(env!("CARGO_BIN_EXE_sortfs"));
        command.arg("sort");
        command
    }

    /// Runs `sortfs sort` with the words of `arguments`.
    fn run(&self, arguments: &str, input: &str) -> Output {
        feed(self.sortfs().args(arguments.split_whitespace()), input.as_bytes())
    }

    /// The output of a run that must succeed in silence.
    fn sorted(&self, arguments: &str, input: &str) -> String {
        let output = self.run(arguments, input);
        assert_eq!((output.status.code(), text(&output.stderr)), (Some(0), ""), "{arguments}");
        text(&output.stdout).into()
    }

    /// Checks that a run fails as GNU sort would, with all of `words` in its message.
    fn refuses(&self, arguments: &str, input: &str, words: &[&str]) {
        let output = self.run(arguments, input);
        let message = text(&output.stderr);
        assert_eq!(
            (output.status.code(), text(&output.stdout)),
            (Some(2), ""),
            "{arguments}: {message}"
        );
        assert!(words.iter().all(|word| message.contains(word)), "{arguments}: {message}");
    }
}

fn feed(command: &mut Command, input: &[u8]) -> Output {
    let mut file = tempfile::tempfile().unwrap();
    file.write_all(input).and_then(|()| file.rewind()).unwrap();
    command.stdin(file).output().unwrap()
}

fn text(bytes: &[u8]) -> &str {
    str::from_utf8(bytes).unwrap()
}

/// A script for `sh -e` that must succeed, in which `$SORTFS` is the binary. Returns its output.
fn shell(place: &Place, script: &str) -> Vec<u8> {
    let mut command = place.command("sh");
    let output =
        feed(command.args(["-ec", script]).env("SORTFS", env!("CARGO_BIN_EXE_sortfs")), b"");
    assert!(output.status.success(), "{script}: {}", String::from_utf8_lossy(&output.stderr));
    output.stdout
}

/// About 20 MB of shuffled lines: too many for a budget of 16M.
fn many_lines() -> String {
    (0..200_000_u64).map(|line| format!("{:06} {:92}\n", line * 7_919 % 200_000, "")).collect()
}
