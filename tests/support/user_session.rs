//! Lets a test or a benchmark that runs as root act as an ordinary user.
//!
//! That user may be unable to open `/dev/fuse`, as on a machine without udev, or to reach the
//! build directory. So the user gets a private mount namespace, which holds a FUSE device node
//! with the usual mode, sortfs and one shared directory. Nothing changes outside the namespace.

use std::io::{BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

/// The user and group `nobody`.
pub const USER_ID: u32 = 65534;

/// Furnishes the namespace in the directory `$1`, and keeps it alive until standard input ends.
const SETUP: &str = r#"
    # A copy of another test's mount would keep that test's daemon from ending.
    umount --all --lazy --no-canonicalize --no-mtab --types fuse.sortfs 2>/dev/null || true
    mount --no-mtab --types tmpfs --options mode=755 tmpfs "$1"
    mknod --mode 666 "$1/fuse" c 10 229
    mkdir "$1/shared"
    touch "$1/sortfs"
    mount --no-mtab --bind "$1/fuse" /dev/fuse
    mount --no-mtab --bind "$2" "$1/sortfs"
    mount --no-mtab --bind "$3" "$1/shared"
    echo ready
    exec cat
"#;

/// A mount namespace in which [`USER_ID`] can mount sortfs.
pub struct UserSession {
    keeper: Child,
    directory: tempfile::TempDir,
}

impl UserSession {
    /// Makes the namespace, and lets the user reach the program `sortfs` and the directory `shared`.
    pub fn start(sortfs: &Path, shared: &Path) -> Self {
        let directory = tempfile::tempdir().unwrap();
        let mut keeper = Command::new("unshare")
            .args(["--mount", "--propagation=private", "sh", "-euc", SETUP, "setup"])
            .arg(directory.path())
            .args([sortfs, shared])
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        let mut answer = String::new();
        BufReader::new(keeper.stdout.take().unwrap()).read_line(&mut answer).unwrap();
        assert_eq!(answer, "ready\n", "cannot make a mount namespace; root needs CAP_SYS_ADMIN");
        Self { keeper, directory }
    }

    /// Where the user finds the program.
    pub fn sortfs(&self) -> PathBuf {
        self.directory.path().join("sortfs")
    }

    /// Where the user finds the shared directory.
    pub fn shared_directory(&self) -> PathBuf {
        self.directory.path().join("shared")
    }

    /// The words that make the user run a command. Settings of variables may follow them.
    pub fn command_prefix(&self) -> Vec<String> {
        let directory = self.directory.path().display();
        vec![
            "nsenter".into(),
            format!("--mount=/proc/{}/ns/mnt", self.keeper.id()),
            "setpriv".into(),
            format!("--reuid={USER_ID}"),
            format!("--regid={USER_ID}"),
            "--clear-groups".into(),
            "env".into(),
            format!("PATH={directory}:/usr/local/bin:/usr/bin:/bin"),
        ]
    }
}

impl Drop for UserSession {
    fn drop(&mut self) {
        // Waiting closes the keeper's standard input, which ends the keeper.
        let _ = self.keeper.wait();
    }
}
