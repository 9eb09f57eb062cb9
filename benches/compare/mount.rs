//! A sortfs mount with a store of its own, and the things that a user does with one.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::Child;
use std::time::{Duration, Instant};

use serde_json::Value;
use tempfile::TempDir;

use crate::data::Input;
use crate::shell::{self, command};
use crate::verify::{self, Standard};
use crate::{Bench, Result};

/// The name of the mountpoint in a scratch directory.
pub const POINT: &str = "mnt";

/// A process stuck in a FUSE request is freed only by the daemon's death, so it dies at this age.
const LIFETIME: &str = "30m";

/// The longest wait for the space of a deleted file.
const FREEING: Duration = Duration::from_secs(30);

/// A running daemon. Dropping it unmounts, and deletes the store.
pub struct Mount {
    pub point: PathBuf,
    sortfs: PathBuf,
    daemon: Child,
    _scratch: TempDir,
}

impl Mount {
    pub fn new(bench: &Bench, memory: u64) -> Result<Self> {
        Self::with_manifest(bench, memory, None)
    }

    pub fn with_manifest(bench: &Bench, memory: u64, manifest: Option<&str>) -> Result<Self> {
        let scratch = bench.scratch()?;
        let point = scratch.path().join(POINT);
        std::fs::create_dir(&point)?;
        let mut daemon =
            command!("timeout", "--foreground", "-sKILL", LIFETIME, &bench.sortfs, "-f");
        daemon.arg(scratch.path().join("store")).arg(&point).env("RUST_LOG", "error");
        daemon.arg(format!("--memory={}K", memory / 1024));
        daemon.args(bench.options.iter().flat_map(|options| ["-o", options]));
        if let Some(manifest) = manifest {
            let file = scratch.path().join("manifest.toml");
            std::fs::write(&file, manifest)?;
            daemon.arg("--manifest").arg(file);
        }

        let outside = point.metadata()?.dev();
        let (sortfs, daemon) = (bench.sortfs.clone(), daemon.spawn()?);
        let mut mount = Self { point, sortfs, daemon, _scratch: scratch };
        while mount.point.metadata()?.dev() == outside {
            if let Some(status) = mount.daemon.try_wait()? {
                return Err(format!("sortfs did not mount: {status}").into());
            }
            std::thread::sleep(Duration::from_millis(10));
        }
        Ok(mount)
    }

    pub fn view(&self, name: &str) -> PathBuf {
        self.point.join("sorted").join(name)
    }

    /// Puts the manifest for `input` in place, if it needs one.
    pub fn prepare(&self, input: &Input) -> Result<()> {
        let manifest = input.order.manifest();
        if !manifest.is_empty() {
            std::fs::write(self.point.join(input.name() + ".sortfs.toml"), manifest)?;
        }
        Ok(())
    }

    /// Times `cp FILE MOUNT/`.
    pub fn copy_in(&self, input: &Input) -> Result<f64> {
        shell::time(command!("cp", &input.path, &self.point))
    }

    /// Times `cat MOUNT/sorted/FILE > /dev/null`.
    pub fn read_out(&self, input: &Input) -> Result<f64> {
        shell::time(command!("cat", self.view(&input.name()))).map_err(|error| {
            let status = self.status(&input.name()).unwrap_or_default();
            format!("{error}: {}", status["error"]).into()
        })
    }

    /// Times the whole job, and then deletes the copy.
    pub fn sort(&self, input: &Input) -> Result<f64> {
        let seconds = self.copy_in(input)? + self.read_out(input)?;
        self.remove(&input.name())?;
        Ok(seconds)
    }

    /// The same, and checks the view before it goes.
    pub fn sort_and_verify(&self, input: &Input) -> Result<f64> {
        self.prepare(input)?;
        let seconds = self.copy_in(input)? + self.read_out(input)?;
        self.verify(&input.name(), input)?;
        self.remove(&input.name())?;
        Ok(seconds)
    }

    /// Fails unless the view called `name` is `input`, sorted.
    pub fn verify(&self, name: &str, input: &Input) -> Result<()> {
        verify_file(&self.view(name), input)
    }

    /// Deletes an input, and lets the daemon finish with it before anything else is timed.
    pub fn remove(&self, name: &str) -> Result<()> {
        let large = self.point.join(name).metadata()?.len() > 10 * crate::MIB;
        let (stored, start) = (self.stored()?, Instant::now());
        shell::time(command!("rm", self.point.join(name)))?;
        // A disk that discards what is freed may be busy with that for seconds.
        while large && self.stored()? >= stored.max(1) && start.elapsed() < FREEING {
            std::thread::sleep(Duration::from_millis(20));
        }
        std::thread::sleep(Duration::from_millis(if large { 300 } else { 10 }));
        Ok(())
    }

    /// The bytes on all its stripes.
    fn stored(&self) -> Result<u64> {
        let status = self.status(".mount")?;
        let stripes = status["stripes"].as_array().ok_or("the status names no stripes")?;
        Ok(stripes.iter().filter_map(|stripe| stripe["bytes_stored"].as_u64()).sum())
    }

    pub fn status(&self, name: &str) -> Result<Value> {
        Ok(serde_json::from_slice(&std::fs::read(self.point.join("status").join(name))?)?)
    }

    /// The most memory that the daemon has had resident.
    pub fn peak_memory(&self) -> Result<u64> {
        shell::proc_bytes(&format!("/proc/{}/status", self.status(".mount")?["pid"]), "VmHWM")
    }
}

impl Drop for Mount {
    fn drop(&mut self) {
        if shell::time(command!(&self.sortfs, "unmount", &self.point)).is_err() {
            shell::detach(&self.point);
        }
        let _ = self.daemon.wait();
    }
}

/// Fails unless the file at `path` is `input`, sorted as sortfs promises.
pub fn verify_file(path: &Path, input: &Input) -> Result<()> {
    shell::pipe(command!("cat", path), |output| verify::check(output, input, Standard::Exact))
}
