//! sortfs through real mounts, with the tools that users have and GNU sort as the oracle.
//!
//! The tests are shell scripts in the words of `prelude.sh`. Those that make small disks or act as
//! other users need root, and say so when they lack it.

mod access;
mod crashes;
mod disks;
mod files;
mod formats;
mod inputs;
mod lifetime;
mod links;
mod load;
mod manifests;
#[path = "../support/mod.rs"]
mod support;
mod tools;
mod views;

use std::fs::{self, File, Permissions};
use std::io::{BufWriter, Write};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::PathBuf;
use std::process::Command;

use fastrand::Rng;
use support::{PROJECT, assert_holds};

/// The smallest budget, on two stripes.
const TIGHT: &str = "--memory 16M --stripe one --stripe two";

/// So many records of 100 bytes do not fit that budget.
const SPILLS: usize = 200_000;

/// A scratch directory with the mountpoint `mnt`. Its daemon and its mounts end with it.
struct Mount(tempfile::TempDir);

impl Mount {
    /// With nothing mounted yet.
    fn new() -> Self {
        let mount = Self(tempfile::tempdir().unwrap());
        fs::set_permissions(mount.path(""), Permissions::from_mode(0o755)).unwrap();
        fs::create_dir(mount.path("mnt")).unwrap();
        mount
    }

    /// The same, for a test that needs root.
    fn as_root() -> Option<Self> {
        let mount = Self::new();
        let is_root = mount.path("").metadata().unwrap().uid() == 0;
        if !is_root {
            // Not through `eprintln!`, which the test harness would swallow.
            let thread = std::thread::current();
            writeln!(std::io::stderr(), "SKIPPED, needs root: {}", thread.name()?).ok()?;
        }
        is_root.then_some(mount)
    }

    /// Mounted with `options`.
    #[track_caller]
    fn with(options: &str) -> Self {
        let mount = Self::new();
        mount.sh(&format!("up {options}"));
        mount
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    /// Runs a script that must succeed within the time limit, and returns what it prints.
    #[track_caller]
    fn sh(&self, script: &str) -> String {
        let script = format!(r#"cd "$0"; . "{PROJECT}/tests/mount/prelude.sh"; {script}"#);
        support::run(&["bash", "-c", &script, self.0.path().to_str().unwrap()])
    }

    /// Makes a file beside the mountpoint of `count` records, which depend on its name alone.
    fn generate(&self, name: &str, count: usize, record: impl Fn(&mut Rng, usize) -> Vec<u8>) {
        let mut random = Rng::with_seed(name.bytes().fold(0, |seed, byte| seed << 7 ^ byte as u64));
        let mut file = BufWriter::new(File::create(self.path(name)).unwrap());
        (0..count).for_each(|index| file.write_all(&record(&mut random, index)).unwrap());
        file.flush().unwrap();
    }

    /// Makes a file of lines of 100 bytes: a word, a number below 1000, the line's index, and noise.
    fn records(&self, name: &str, count: usize) -> &Self {
        self.generate(name, count, |random, index| {
            let word: String = (0..10).map(|_| random.lowercase()).collect();
            let mut line = format!("{word} {} {index} ", random.u32(..1000)).into_bytes();
            line.resize_with(99, || random.alphanumeric() as u8);
            line.push(b'\n');
            line
        });
        self
    }
}

impl Drop for Mount {
    fn drop(&mut self) {
        let root = self.0.path().to_str().unwrap();
        // Killing the daemon also frees any process that is stuck in a request.
        let pid = fs::read_to_string(self.path("pid")).unwrap_or_default();
        let command = fs::read_to_string(format!("/proc/{}/cmdline", pid.trim()));
        if command.is_ok_and(|command| command.contains(root)) {
            let _ = Command::new("kill").args(["-KILL", pid.trim()]).status();
        }
        let table = fs::read("/proc/self/mounts").unwrap_or_default();
        let table = String::from_utf8_lossy(&table);
        let points = table.lines().rev().filter_map(|line| line.split(' ').nth(1));
        for point in points.filter(|point| point.starts_with(root)) {
            let _ = Command::new("fusermount3").args(["-uzq", point]).status();
        }
    }
}
