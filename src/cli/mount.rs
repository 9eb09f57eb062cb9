//! Mounting: the checks before it, and the life of the daemon.

use std::fs::{self, File};
use std::io::{ErrorKind, PipeWriter, Read, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::mount_options::MountSettings;
use super::mount_table;
use crate::error::{Result, SortfsError, WithPath};
use crate::fs::{Filesystem, FilesystemConfig, resolve_outside_mount};
use crate::fuse::{self, FuseSession};
use crate::ingest::SortResources;
use crate::manifest::{MAX_MANIFEST_BYTES, Manifest};
use crate::store::Store;
use crate::stripe::checksum;
use crate::sys::process::{self, EndingSignals, ForkSide};
use crate::sys::storage::{self, SystemStorage};
use crate::sys::{inherited, machine, workers};

const LOG: &str = "sortfs.log";

/// A log longer than this is set aside at the next mount.
const LONGEST_LOG: u64 = 4 << 20;

const MOST_STRIPES: usize = 256;

/// What the daemon tells its parent when all is well. Anything else is an error message.
const READY: &str = "\0";

/// Mounts, and returns once the mount answers or, in the foreground, once it is gone.
pub fn run(args: MountSettings) -> Result<()> {
    let mountpoint = claim(&args.mountpoint)?;
    fuse::check_system()?;
    if mountpoint.read_dir().is_ok_and(|mut entries| entries.next().is_some()) {
        let name = args.mountpoint.display();
        eprintln!("sortfs: the files in {name} are hidden until it is unmounted, and not sorted");
    }
    if args.foreground {
        return serve(args, mountpoint, &mut None);
    }
    match process::fork().at("the daemon")? {
        ForkSide::Child(parent) => {
            let mut parent = Some(parent);
            let served = serve(args, mountpoint, &mut parent);
            if let (Err(error), Some(mut parent)) = (&served, parent) {
                let _ = write!(parent, "{error}");
                std::process::exit(1);
            }
            served
        }
        ForkSide::Parent(mut child) => {
            let mut answer = String::new();
            child.read_to_string(&mut answer).at("the daemon")?;
            match &*answer {
                READY => Ok(()),
                "" => Err(SortfsError::Invalid(
                    "the daemon ended at its start; try again with -f".into(),
                )),
                _ => Err(SortfsError::Invalid(answer)),
            }
        }
    }
}

/// The canonical path of a directory that is free to mount on. A dead mount there is cleared.
fn claim(mountpoint: &Path) -> Result<PathBuf> {
    let name = mountpoint.display();
    while let Some((mount, rest)) =
        mount_table::locate(mountpoint).filter(|(mount, _)| mount.is_sortfs())
    {
        let point = mount.point.display();
        match storage::capacity(&mount.point).map_err(|error| error.raw_os_error()) {
            Err(Some(libc::ENOTCONN | libc::ECONNABORTED)) => fuse::unmount(&mount.point, true)?,
            _ if rest.as_os_str().is_empty() => {
                return Err(SortfsError::Invalid(format!(
                    "{name} is already mounted; use it as it is, or end it with `sortfs unmount {name}`"
                )));
            }
            _ => {
                return Err(SortfsError::Invalid(format!(
                    "{name} is inside the mount {point}; name a directory outside it"
                )));
            }
        }
    }
    match mountpoint.canonicalize() {
        Ok(path) if path.is_dir() => Ok(path),
        Ok(_) => Err(SortfsError::Invalid(format!(
            "the mountpoint {name} is not a directory; name an empty one, or sort a file with `sortfs sort {name}`"
        ))),
        Err(error) if error.kind() == ErrorKind::NotFound => Err(SortfsError::Invalid(format!(
            "the mountpoint {name} does not exist; create it with `mkdir -p {name}`"
        ))),
        Err(error) => Err(error).at(mountpoint),
    }
}

/// A folder for each mountpoint under the user's state directory.
fn default_store(mountpoint: &Path) -> Result<PathBuf> {
    let state =
        std::env::var_os("XDG_STATE_HOME").map(PathBuf::from).filter(|path| path.is_absolute());
    let state = state.or_else(|| Some(std::env::home_dir()?.join(".local/state")));
    let state = state.ok_or_else(|| {
        SortfsError::Invalid("there is no home directory; give --store DIR".into())
    })?;
    let path = mountpoint.as_os_str().as_encoded_bytes();
    let plain = |&byte: &u8| if byte.is_ascii_alphanumeric() { char::from(byte) } else { '-' };
    let readable: String = path.iter().skip(1).take(100).map(plain).collect();
    Ok(state.join("sortfs").join(format!("{readable}-{:08x}", checksum(path))))
}

fn read_manifest(path: &Path) -> Result<Manifest> {
    let mut text = Vec::new();
    File::open(path)
        .and_then(|file| file.take(MAX_MANIFEST_BYTES as u64 + 1).read_to_end(&mut text))
        .at(path)?;
    Manifest::parse(&path.to_string_lossy(), &text)
}

/// Opens the store, and says where it is.
fn open(args: &MountSettings, mountpoint: &Path) -> Result<(Arc<Filesystem>, PathBuf)> {
    let resolve = |what: &str, path: &Path| {
        resolve_outside_mount(&std::path::absolute(path).at(path)?, mountpoint).ok_or_else(|| {
            let path = path.display();
            SortfsError::Invalid(format!(
                "the {what} {path} is inside the mount; name a directory outside it with --{what}"
            ))
        })
    };
    if args.stripes.len() > MOST_STRIPES {
        return Err(SortfsError::Invalid(format!(
            "there are more stripes than the limit of {MOST_STRIPES}"
        )));
    }
    let directory =
        resolve("store", &args.store.clone().map_or_else(|| default_store(mountpoint), Ok)?)?;
    let (uid, gid) = process::identity();
    let mut config = FilesystemConfig {
        mountpoint: mountpoint.into(),
        manifest: args.manifest.as_deref().map(read_manifest).transpose()?.unwrap_or_default(),
        stripes: args.stripes.iter().map(|path| resolve("stripe", path)).collect::<Result<_>>()?,
        uid,
        gid,
        shared: args.allow_other,
        owns_process: true,
        kernel_keeps_times: args.io != fuse::IoMode::Direct,
        log: (!args.foreground).then(|| directory.join(LOG)),
    };
    if !config.stripes.is_empty() {
        config.manifest.stripes = None;
    }
    let engine =
        SortResources { memory: args.memory, threads: args.threads, stripes: vec![] }.engine()?;
    let store = Store::open(engine, Arc::new(SystemStorage), &directory)?;
    Ok((Filesystem::open_store(store, config)?, directory))
}

fn start_logging() {
    let filter = env_logger::Env::default().default_filter_or("info,fuser=error");
    let mut logger = env_logger::Builder::from_env(filter);
    logger.format(|out, record| {
        // Names and values are users' text, and must not forge a line or steer a terminal.
        let escape =
            |c: char| if c.is_control() { c.escape_default().collect() } else { String::from(c) };
        let message: String = record.args().to_string().chars().map(escape).collect();
        writeln!(out, "{} {} {message}", out.timestamp(), record.level())
    });
    logger.init();
}

fn open_log(path: &Path) -> Result<File> {
    if path.metadata().is_ok_and(|log| log.len() > LONGEST_LOG) {
        fs::rename(path, path.with_extension("log.old")).at(path)?;
    }
    File::options().append(true).create(true).mode(0o600).open(path).at(path)
}

/// Is the daemon. Once the mount answers, it takes `parent` and tells it so.
fn serve(args: MountSettings, mountpoint: PathBuf, parent: &mut Option<PipeWriter>) -> Result<()> {
    let signals = EndingSignals::block();
    machine::limit_malloc_arenas();
    start_logging();
    let inherited = parent.is_some().then(inherited::take);
    let (filesystem, store) = open(&args, &mountpoint)?;
    drop(inherited);
    std::env::set_current_dir("/").at("/")?;
    if parent.is_some() {
        process::redirect_streams(&open_log(&store.join(LOG))?).at(LOG)?;
    }
    let MountSettings { allow_other, allow_root, read_only, io, kernel, .. } = args;
    let options = fuse::SessionOptions { allow_other, allow_root, read_only, io, kernel };
    let session = FuseSession::mount(filesystem.clone(), &store, &mountpoint, &options)?;
    let mounted = mount_table::find(&mountpoint);

    let (unmounted, ended) = crossbeam_channel::bounded(2);
    let (signalled, point) = (unmounted.clone(), mountpoint.clone());
    workers::spawn("sortfs-session", move || drop(unmounted.send(session.serve())));
    workers::spawn("sortfs-signals", move || {
        signals.wait();
        // After a lazy unmount, whatever is mounted there now is another's.
        let ours = mount_table::find(&point) == mounted;
        drop(signalled.send(if ours { detach(&point) } else { Ok(()) }));
    });
    // Only the mount's first answer is waited for; one that is gone by then has ended cleanly.
    let _ = fuse::tune(&mountpoint);
    log::info!(
        "mounted {} with a budget of {} MiB",
        mountpoint.display(),
        filesystem.budget() >> 20
    );
    if let Some(mut parent) = parent.take() {
        let _ = parent.write_all(READY.as_bytes());
    }
    let outcome = ended.recv().unwrap_or(Ok(()));
    let closed = filesystem.close();
    log::info!("unmounted {}", mountpoint.display());
    outcome.and(closed)
}

/// Takes the mount away even if it is busy. What writers left in the kernel's cache is fetched
/// first, as their calls have returned.
fn detach(mountpoint: &Path) -> Result<()> {
    if let Ok(root) = File::open(mountpoint) {
        let _ = process::sync_filesystem(&root);
    }
    fuse::unmount(mountpoint, true)
}
