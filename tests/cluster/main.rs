//! `sortfs-cluster` under `mpirun`, with `sortfs sort` on one machine as the oracle.
//!
//! Every job runs under the script `isolate`, so no rank can reach or be reached from outside.

mod data;
mod failures;
mod probes;
mod results;
mod structure;
#[path = "../support/structured.rs"]
mod structured;

use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Output};

use serde_json::Value;
use tempfile::TempDir;

const PROJECT: &str = env!("CARGO_MANIFEST_DIR");
const SORTFS: &str = env!("CARGO_BIN_EXE_sortfs");
const CLUSTER: &str = env!("CARGO_BIN_EXE_sortfs-cluster");

/// The arguments for own disks and for a shared one.
const OWN: &str = "--input in-{rank} --output out-{rank}";
const SHARED: &str = "--input in --output out";

/// A directory with a manifest, in which jobs run.
struct Place(TempDir);

impl Place {
    fn new(manifest: &str) -> Self {
        let place = Self(TempDir::new().unwrap());
        place.write("manifest", manifest);
        place
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    fn write(&self, name: &str, bytes: impl AsRef<[u8]>) {
        fs::write(self.path(name), bytes).unwrap();
    }

    fn read(&self, name: &str) -> Vec<u8> {
        fs::read(self.path(name)).unwrap()
    }

    /// Writes the inputs of the ranks, and returns their names.
    fn deal(&self, parts: &[impl AsRef<[u8]>]) -> Vec<String> {
        let names: Vec<_> = (0..parts.len()).map(|rank| format!("in-{rank}")).collect();
        names.iter().zip(parts).for_each(|(name, part)| self.write(name, part));
        names
    }

    /// The names of the outputs, finished or not.
    fn outputs(&self) -> Vec<String> {
        let entries = fs::read_dir(&self.0).unwrap();
        let names = entries.map(|entry| entry.unwrap().file_name().into_string().unwrap());
        let mut names: Vec<_> = names.filter(|name| name.contains("out")).collect();
        names.sort();
        names
    }

    /// The outputs end to end, which are then removed.
    fn take_result(&self) -> Vec<u8> {
        let names = self.outputs();
        assert!(names.iter().all(|name| name.starts_with("out")), "{names:?}");
        let parts: Vec<_> = names.iter().map(|name| self.read(name)).collect();
        names.iter().for_each(|name| fs::remove_file(self.path(name)).unwrap());
        parts.concat()
    }

    fn on_one_machine(&self, inputs: &[impl AsRef<Path>]) -> Vec<u8> {
        let mut command = Command::new(SORTFS);
        command.args(["sort", "--manifest", "manifest"]).args(inputs.iter().map(AsRef::as_ref));
        let output = command.current_dir(&self.0).output().unwrap();
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        output.stdout
    }

    /// Runs a shell script in isolation. In it, `$SORT` is the command with the usual options.
    fn shell(&self, script: &str) -> Output {
        let binaries = Path::new(CLUSTER).parent().unwrap().display();
        Command::new(format!("{PROJECT}/tests/cluster/isolate"))
            .args(["sh", "-ec", script])
            .env("PATH", format!("{binaries}:{}", std::env::var("PATH").unwrap()))
            .env("SORT", "sortfs-cluster --manifest manifest --memory 16M --stats")
            .env("PROJECT", PROJECT)
            .env("TMPDIR", self.0.path())
            .current_dir(&self.0)
            .output()
            .unwrap()
    }

    /// Runs a job that must succeed, and returns the statistics of its ranks.
    fn sort(&self, ranks: usize, arguments: &str) -> Stats {
        Stats::of(&self.shell(&mpirun(ranks, arguments)))
    }
}

fn mpirun(ranks: usize, arguments: &str) -> String {
    format!("mpirun --bind-to none -n {ranks} $SORT {arguments}")
}

struct Stats(Vec<Value>);

impl Stats {
    #[track_caller]
    fn of(output: &Output) -> Self {
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        let lines = serde_json::Deserializer::from_slice(&output.stdout).into_iter();
        Self(lines.map(Result::unwrap).collect())
    }

    fn each(&self, field: &str) -> impl Iterator<Item = u64> {
        self.0.iter().map(move |rank| rank[field].as_u64().unwrap())
    }

    /// The greatest value of `field` over its mean.
    fn imbalance(&self, field: &str) -> f64 {
        let most = self.each(field).max().unwrap();
        let sum = self.each(field).sum::<u64>();
        most as f64 * self.0.len() as f64 / sum as f64
    }
}

#[test]
fn only_the_cluster_command_links_mpi() {
    let links_mpi = |binary| {
        let libraries = Command::new("ldd").arg(binary).output().unwrap().stdout;
        String::from_utf8(libraries).unwrap().contains("libmpi")
    };
    assert_eq!([SORTFS, CLUSTER].map(links_mpi), [false, true]);
}
