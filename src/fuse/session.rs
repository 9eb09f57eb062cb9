//! One mount, from mounting until the kernel ends it, and the threads that take its requests.

use std::path::Path;
use std::sync::Arc;

use fuser::SessionACL;

use super::kernel_mount::{self, DEVICE};
use super::options::SessionOptions;
use super::requests::RequestHandler;
use super::write_back::KernelCache;
use crate::error::{Result, WithPath};
use crate::fs::Filesystem;
use crate::sys::address_space;
use crate::sys::workers::STACK_BYTES;

/// The threads that take requests. A write that waits for the disks keeps one of them.
const MAX_REQUEST_THREADS: u64 = 12;

/// One thread for write-back, one for a writer, and one for everything else.
const MIN_REQUEST_THREADS: u64 = 3;

/// The address space of such a thread. `fuser` gives each a buffer of 16 MiB, and only the part
/// that the longest write fills is ever touched.
const BYTES_PER_REQUEST_THREAD: u64 = (16 << 20) + STACK_BYTES as u64;

/// The daemon's other threads: for the session, signals, upkeep, builds and a few waiting requests.
const OTHER_THREADS: u64 = 10;

/// How many threads take requests. Under `ulimit -v` or `-d` they get an eighth of the limit.
fn request_threads() -> u64 {
    let limit = address_space::tightest_limit().map_or(u64::MAX, |tightest| tightest.limit);
    (limit / 8 / BYTES_PER_REQUEST_THREAD).clamp(MIN_REQUEST_THREADS, MAX_REQUEST_THREADS)
}

/// The address space that serving a mount takes, beside that of the sort engine.
pub fn session_address_space() -> u64 {
    request_threads() * BYTES_PER_REQUEST_THREAD + OTHER_THREADS * STACK_BYTES as u64
}

/// A mount that has yet to be served.
pub struct FuseSession {
    session: fuser::Session<RequestHandler>,
    filesystem: Arc<Filesystem>,
}

impl FuseSession {
    /// Mounts `filesystem`, whose store is `store`, on `mountpoint`.
    pub fn mount(
        filesystem: Arc<Filesystem>,
        store: &Path,
        mountpoint: &Path,
        options: SessionOptions,
    ) -> Result<Self> {
        let threads = request_threads() as usize;
        log::debug!("mounting with {threads} request threads and {options:?}");
        let device = kernel_mount::mount(store, mountpoint, options)?;
        let handler = RequestHandler::new(filesystem.clone(), options, threads);
        let mut config = fuser::Config::default();
        config.n_threads = Some(threads);
        // The kernel and the handler decide who gets in; see `kernel_mount`.
        match fuser::Session::from_fd(handler, device, SessionACL::All, config) {
            Ok(session) => Ok(Self { session, filesystem }),
            Err(error) => {
                let _ = kernel_mount::unmount(mountpoint, true);
                Err(error).at(DEVICE)
            }
        }
    }

    /// The kernel's cache of this mount.
    pub fn kernel_cache(&self) -> KernelCache {
        KernelCache::new(self.filesystem.clone(), self.session.notifier())
    }

    /// Serves requests until the mount is gone.
    pub fn serve(self) -> Result<()> {
        self.session.run().at(DEVICE)
    }
}
