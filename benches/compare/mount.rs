//! A sortfs mount with a store of its own, and the things that a user does with one.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command};
use std::time::Duration;

use serde_json::Value;
use tempfile::TempDir;

use crate::budget::Budget;
use crate::data::Input;
use crate::shell::{self, command};
use crate::verify::{self, Standard};
use crate::{Bench, Result, scratch};

/// A process stuck in a FUSE request is freed only by the daemon's death, so it dies at this age.
const LIFETIME: &str = "30m";

/// The command that runs `sortfs` in the foreground. A store and a mountpoint are still to be added.
pub fn daemon_command(bench: &Bench, sortfs: &Path, budget: Budget) -> Result<Command> {
    let mut daemon = command!("timeout", "--foreground", "-sKILL", LIFETIME, sortfs, "-f");
    daemon.arg(format!("--memory={}K", budget.bytes()? / 1024)).env("RUST_LOG", "error");
    daemon.args(bench.options.iter().flat_map(|options| ["-o", options]));
    Ok(daemon)
}

/// A running daemon. Dropping it unmounts, and deletes the store.
pub struct Mount {
    pub point: PathBuf,
    sortfs: PathBuf,
    daemon_command: Command,
    daemon: Child,
    _scratch: TempDir,
}

impl Mount {
    pub fn new(bench: &Bench, budget: Budget) -> Result<Self> {
        Self::with_manifest(bench, budget, None)
    }

    pub fn with_manifest(bench: &Bench, budget: Budget, manifest: Option<&str>) -> Result<Self> {
        let scratch = bench.scratch()?;
        let point = scratch.path().join(scratch::MOUNTPOINT);
        std::fs::create_dir(&point)?;
        let mut daemon = daemon_command(bench, &bench.sortfs, budget)?;
        daemon.arg(scratch.path().join("store")).arg(&point);
        if let Some(manifest) = manifest {
            let file = scratch.path().join("manifest.toml");
            std::fs::write(&file, manifest)?;
            daemon.arg("--manifest").arg(file);
        }

        let outer_device = point.metadata()?.dev();
        let mut mount = Self {
            point,
            sortfs: bench.sortfs.clone(),
            daemon: daemon.spawn()?,
            daemon_command: daemon,
            _scratch: scratch,
        };
        mount.wait_until_mounted_over(outer_device)?;
        Ok(mount)
    }

    /// Unmounts, and mounts the same store again.
    pub fn remount(&mut self) -> Result<()> {
        shell::time(command!(&self.sortfs, "unmount", &self.point))?;
        self.daemon.wait()?;
        let outer_device = self.point.metadata()?.dev();
        self.daemon = self.daemon_command.spawn()?;
        self.wait_until_mounted_over(outer_device)
    }

    fn wait_until_mounted_over(&mut self, outer_device: u64) -> Result<()> {
        while self.point.metadata()?.dev() == outer_device {
            if let Some(status) = self.daemon.try_wait()? {
                return Err(format!("sortfs did not mount: {status}").into());
            }
            std::thread::sleep(Duration::from_millis(10));
        }
        Ok(())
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

    /// Times `ln -s FILE MOUNT/`.
    pub fn link_in(&self, input: &Input) -> Result<f64> {
        shell::time(command!("ln", "-s", &input.path, &self.point))
    }

    /// Times `cat MOUNT/sorted/FILE > /dev/null`.
    pub fn read_out(&self, input: &Input) -> Result<f64> {
        shell::time(command!("cat", self.view(&input.name()))).map_err(|error| {
            let status = self.status(&input.name()).unwrap_or_default();
            format!("{error}: {}", status["error"]).into()
        })
    }

    /// Fails unless the view called `name` is `input`, sorted.
    pub fn verify(&self, name: &str, input: &Input) -> Result<()> {
        verify_file(&self.view(name), input)
    }

    pub fn status(&self, name: &str) -> Result<Value> {
        Ok(serde_json::from_slice(&std::fs::read(self.point.join("status").join(name))?)?)
    }

    /// Has the next read of the stored blocks go to the disk.
    pub fn drop_store_from_cache(&self) -> Result<()> {
        for entry in self.point.with_file_name("store").read_dir()? {
            let path = entry?.path();
            if path.extension().is_some_and(|extension| extension == "blocks") {
                let file = std::fs::File::open(path)?;
                file.sync_data()?;
                rustix::fs::fadvise(&file, 0, None, rustix::fs::Advice::DontNeed)?;
            }
        }
        Ok(())
    }

    /// The most memory that the daemon has had resident.
    pub fn peak_memory(&self) -> Result<u64> {
        shell::proc_bytes(&format!("/proc/{}/status", self.status(".mount")?["pid"]), "VmHWM")
    }
}

impl Drop for Mount {
    fn drop(&mut self) {
        // Unmounting would first make the inputs durable, which takes time and is of no use.
        for entry in self.point.read_dir().into_iter().flatten().flatten() {
            let _ = std::fs::remove_file(entry.path());
        }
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
