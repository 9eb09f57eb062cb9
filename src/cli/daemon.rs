//! The life of the daemon: it opens the store, mounts, serves, and closes the store.
//!
//! The daemon ends when it is unmounted or signalled. A signal takes even a busy mount away:
//!
//! 1. The files that are open for writing are fetched from the kernel's cache, and synced.
//! 2. The mount is detached from the tree.
//! 3. The store is closed, which makes everything durable.
//!
//! If any step fails, the others are still done, and the daemon exits with a failure.

use std::fs::File;
use std::io::{PipeWriter, Read, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::logging::{self, LOG_FILE};
use super::mount_options::MountSettings;
use super::mount_table;
use crate::error::{Result, SortfsError, WithPath};
use crate::fs::{Filesystem, FilesystemConfig, resolve_outside_mount};
use crate::fuse::{self, FuseSession, IoMode};
use crate::ingest::SortResources;
use crate::manifest::{MAX_MANIFEST_BYTES, Manifest};
use crate::sort::SortEngine;
use crate::store::Store;
use crate::stripe::checksum;
use crate::sys::daemon::{EndingSignals, redirect_streams};
use crate::sys::storage::SystemStorage;
use crate::sys::{inherited, machine, process, workers};

/// As many stripes as a manifest may name.
const MAX_STRIPES: usize = 256;

/// What the daemon tells its parent once the mount answers. Anything else is an error message.
pub const READY: &str = "\0";

/// Why the daemon ends.
enum DaemonEnding {
    /// The kernel ended the session, or serving it failed.
    SessionEnded(Result<()>),
    /// The signal of this number came.
    Signalled(i32),
}

/// Runs the daemon on the canonical `mountpoint`, until the mount ends.
///
/// In the background, `parent` is the pipe to the process that started the daemon. It is taken
/// once the mount answers, so a caller that still finds it there knows that the start failed.
pub fn run(
    settings: &MountSettings,
    mountpoint: &Path,
    parent: &mut Option<PipeWriter>,
) -> Result<()> {
    // Both must precede the first thread: threads inherit the signal mask, and each takes an arena.
    let signals = EndingSignals::block();
    machine::limit_malloc_arenas();
    // `fuser` calls it an error when a reply loses its race with an unmount, which is harmless.
    logging::start("info,fuser=error,fuser::reply=off");

    let inherited_descriptors = parent.is_some().then(inherited::take);
    let store = store_directory(settings, mountpoint)?;
    let filesystem = open_filesystem(settings, &store, mountpoint)?;
    // The manifest, which may have come through one of these, has now been read.
    drop(inherited_descriptors);
    // The daemon must not keep the directory that it was started in busy.
    std::env::set_current_dir("/").at("/")?;
    if parent.is_some() {
        redirect_streams(&logging::open_log_file(&store)?).at(LOG_FILE)?;
    }

    let session = FuseSession::mount(filesystem.clone(), &store, mountpoint, settings.session)?;
    let served = serve(session, mountpoint, signals, || {
        let budget_mib = filesystem.budget() >> 20;
        log::info!("mounted {} with a budget of {budget_mib} MiB", mountpoint.display());
        if let Some(mut parent) = parent.take() {
            // A parent that has gone needs no answer.
            let _ = parent.write_all(READY.as_bytes());
        }
    });
    let closed = filesystem.close();
    log::info!("unmounted {}", mountpoint.display());
    served.and(closed)
}

/// Serves `session` until it ends or a signal comes, and leaves the mount out of the tree.
fn serve(
    session: FuseSession,
    mountpoint: &Path,
    signals: EndingSignals,
    announce_ready: impl FnOnce(),
) -> Result<()> {
    let own_mount = mount_table::find(mountpoint);
    // After a lazy unmount, whatever is mounted there belongs to someone else.
    let is_attached = || mount_table::find(mountpoint) == own_mount;
    let detach = || if is_attached() { fuse::unmount(mountpoint, true) } else { Ok(()) };
    let kernel_cache = session.kernel_cache();

    let (on_signal, endings) = crossbeam_channel::unbounded();
    let on_session_end = on_signal.clone();
    let started = workers::try_spawn("sortfs-signals", move || {
        let _ = on_signal.send(DaemonEnding::Signalled(signals.wait()));
    })
    .and_then(|_| {
        workers::try_spawn("sortfs-session", move || {
            let _ = on_session_end.send(DaemonEnding::SessionEnded(session.serve()));
        })
    });
    if let Err(error) = started {
        return detach().and(Err(error));
    }
    fuse::widen_read_ahead(mountpoint);
    announce_ready();

    match endings.recv() {
        Ok(DaemonEnding::Signalled(signal)) => {
            log::info!("ending on signal {signal}");
            let stored = kernel_cache.store_open_files(is_attached().then_some(mountpoint));
            stored.and(detach())
        }
        Ok(DaemonEnding::SessionEnded(Err(error))) => {
            // Nothing serves the mount any more.
            let _ = detach();
            Err(error)
        }
        Ok(DaemonEnding::SessionEnded(Ok(()))) | Err(_) => Ok(()),
    }
}

/// The store that was named, or else the default one, with its links resolved.
fn store_directory(settings: &MountSettings, mountpoint: &Path) -> Result<PathBuf> {
    let store = settings.store.clone().map_or_else(|| default_store(mountpoint), Ok)?;
    directory_outside_mount("store", &store, mountpoint)
}

/// A folder for each mountpoint under the user's state directory. A remount finds its files by
/// this name, so the name must never change.
fn default_store(mountpoint: &Path) -> Result<PathBuf> {
    let state_home = std::env::var_os("XDG_STATE_HOME")
        .map(PathBuf::from)
        .filter(|path| path.is_absolute())
        .or_else(|| Some(std::env::home_dir()?.join(".local/state")))
        .ok_or_else(|| {
            SortfsError::Invalid("there is no home directory; give --store DIR".into())
        })?;
    let path = mountpoint.as_os_str().as_encoded_bytes();
    let plain = |&byte: &u8| if byte.is_ascii_alphanumeric() { char::from(byte) } else { '-' };
    let readable: String = path.iter().skip(1).take(100).map(plain).collect();
    // The checksum tells apart the paths that read alike, such as /a/b and /a-b.
    Ok(state_home.join("sortfs").join(format!("{readable}-{:08x}", checksum(path))))
}

/// Resolves the directory given to `--flag`. Inside the mount, the daemon would wait for itself.
fn directory_outside_mount(flag: &str, path: &Path, mountpoint: &Path) -> Result<PathBuf> {
    resolve_outside_mount(&std::path::absolute(path).at(path)?, mountpoint).ok_or_else(|| {
        SortfsError::Invalid(format!(
            "the {flag} {} is inside the mount; name a directory outside it with --{flag}",
            path.display()
        ))
    })
}

fn open_filesystem(
    settings: &MountSettings,
    store: &Path,
    mountpoint: &Path,
) -> Result<Arc<Filesystem>> {
    if settings.stripes.len() > MAX_STRIPES {
        return Err(SortfsError::Invalid(format!(
            "there are more stripes than the limit of {MAX_STRIPES}"
        )));
    }
    let mut manifest =
        settings.manifest.as_deref().map(read_manifest).transpose()?.unwrap_or_default();
    let stripes =
        settings.stripes.iter().map(|path| directory_outside_mount("stripe", path, mountpoint));
    let stripes: Vec<_> = stripes.collect::<Result<_>>()?;
    if !stripes.is_empty() {
        // `--stripe` wins over the stripes of `--manifest`.
        manifest.stripes = None;
    }
    let config = FilesystemConfig {
        mountpoint: mountpoint.into(),
        manifest,
        stripes,
        uid: process::user_id(),
        gid: process::group_id(),
        shared: settings.session.allow_other,
        owns_process: true,
        kernel_keeps_times: settings.session.io != IoMode::Direct,
        log: (!settings.foreground).then(|| store.join(LOG_FILE)),
    };
    let store = Store::open(engine(settings)?, Arc::new(SystemStorage), store)?;
    Filesystem::open_store(store, config)
}

/// An engine that leaves room under `ulimit -v` for the threads that serve the mount.
fn engine(settings: &MountSettings) -> Result<Arc<SortEngine>> {
    let mut resources =
        SortResources { memory: settings.memory, threads: settings.threads, stripes: Vec::new() };
    let allotment = resources.wanted().within_process_limits(fuse::session_address_space())?;
    resources.memory = Some(allotment.budget);
    resources.threads = Some(allotment.threads);
    resources.engine()
}

fn read_manifest(path: &Path) -> Result<Manifest> {
    let mut text = Vec::new();
    // One byte more than the limit lets the parser see that the file is too long.
    let mut file = File::open(path).at(path)?.take(MAX_MANIFEST_BYTES as u64 + 1);
    file.read_to_end(&mut text).at(path)?;
    Manifest::parse(&path.to_string_lossy(), &text)
}
