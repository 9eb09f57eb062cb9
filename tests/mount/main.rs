//! sortfs through real mounts, with the tools that users have and GNU sort as the oracle.
//!
//! The tests are shell scripts in the words of `prelude.sh`. An ordinary user runs them, and the
//! daemon too. Those that make small disks or act as several users need root, and fail without it.

mod access;
mod crashes;
mod disks;
mod files;
mod formats;
mod inputs;
mod lasting;
mod lifetime;
mod links;
mod load;
mod manifests;
mod recipes;
mod selections;
mod structure;
#[path = "../support/structured.rs"]
mod structured;
#[path = "../support/mod.rs"]
mod support;
mod tools;
#[path = "../support/user_session.rs"]
mod user_session;
mod views;

use std::fs::{self, File, Permissions};
use std::io::{BufWriter, Write};
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown};
use std::path::PathBuf;
use std::process::Command;

use fastrand::Rng;
use support::{PROJECT, SORTFS, assert_holds};
use user_session::{USER_ID, UserSession};

/// The smallest budget, on two stripes.
const TIGHT: &str = "--memory 16M --stripe one --stripe two";

/// So many records of 100 bytes do not fit that budget.
const SPILLS: usize = 200_000;

/// A budget that only tests may have, on two stripes. It is quicker to pass, but says nothing of
/// the promise about memory.
const TINY: &str = "--memory 2M --stripe one --stripe two";

/// So many records of 100 bytes are twice that budget.
const SPILLS_TINY: usize = 40_000;

/// A scratch directory with the mountpoint `mnt`. Its daemon and its mounts end with it.
struct Mount {
    /// Present if the tests run as root, and this one acts as an ordinary user.
    user_session: Option<UserSession>,
    scratch: tempfile::TempDir,
}

impl Mount {
    /// For an ordinary user, with nothing mounted yet. Only scripts can see the user's mounts.
    fn new() -> Self {
        let mut mount = Self::for_caller();
        if mount.belongs_to_root() {
            for name in ["", "mnt"] {
                chown(mount.path(name), Some(USER_ID), Some(USER_ID)).unwrap();
            }
            mount.user_session = Some(UserSession::start(SORTFS.as_ref(), PROJECT.as_ref()));
        }
        mount
    }

    /// For root, with nothing mounted yet. Without root the test fails.
    #[track_caller]
    fn for_root() -> Self {
        let mount = Self::for_caller();
        assert!(mount.belongs_to_root(), "this test needs root; run it with scripts/test");
        mount
    }

    /// Mounted with `options` by an ordinary user.
    #[track_caller]
    fn with(options: &str) -> Self {
        let mount = Self::new();
        mount.sh(&format!("up {options}"));
        mount
    }

    fn for_caller() -> Self {
        let mount = Self { user_session: None, scratch: tempfile::tempdir().unwrap() };
        fs::set_permissions(mount.path(""), Permissions::from_mode(0o755)).unwrap();
        fs::create_dir(mount.path("mnt")).unwrap();
        mount
    }

    fn belongs_to_root(&self) -> bool {
        self.path("").metadata().unwrap().uid() == 0
    }

    fn path(&self, name: &str) -> PathBuf {
        self.scratch.path().join(name)
    }

    /// Runs a script that must succeed within the time limit, and returns what it prints.
    #[track_caller]
    fn sh(&self, script: &str) -> String {
        let scratch = self.scratch.path();
        let script = format!(r#"set -e; cd "$0"; . "$PROJECT/tests/mount/prelude.sh"; {script}"#);
        let mut prefix = Vec::new();
        if let Some(session) = &self.user_session {
            prefix = session.command_prefix();
            prefix.push(format!("HOME={}", scratch.display()));
            prefix.push(format!("PROJECT={}", session.shared_directory().display()));
            prefix.push(format!("SORTFS={}", session.sortfs().display()));
        }
        let mut command = Vec::from_iter(prefix.iter().map(String::as_str));
        command.extend(["bash", "-c", &script, scratch.to_str().unwrap()]);
        support::run(&command)
    }

    /// Makes a file beside the mountpoint of `count` records, which depend on its name alone.
    fn generate(&self, name: &str, count: usize, record: impl Fn(&mut Rng, usize) -> Vec<u8>) {
        let mut random = Rng::with_seed(name.bytes().fold(0, |seed, byte| seed << 7 ^ byte as u64));
        let mut file = BufWriter::new(File::create(self.path(name)).unwrap());
        (0..count).for_each(|index| file.write_all(&record(&mut random, index)).unwrap());
        file.flush().unwrap();
        if self.user_session.is_some() {
            chown(self.path(name), Some(USER_ID), Some(USER_ID)).unwrap();
        }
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
        let root = self.scratch.path().to_str().unwrap();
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
