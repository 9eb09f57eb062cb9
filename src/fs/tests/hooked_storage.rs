//! The disks of a test: [`FaultyStorage`] ones, with the catalog's fate and a hook for every call.
//!
//! SQLite does its own I/O, so a power cut cannot drop its writes one by one. But its log is valid
//! only up to the first gap, so it comes back with some prefix of its commits. The two extremes are
//! kept here: the catalog as of its last sync, and the catalog with all of them.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::{fs, io};

use parking_lot::Mutex;

use crate::sys::storage::{
    DiskCapacity, OpenMode, PageCaching, Storage, StorageFile, SystemStorage,
};
use crate::testing::faulty::FaultyStorage;

const CATALOG: [&str; 2] = ["catalog.db", "catalog.db-wal"];

/// What a hook is shown.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum StorageCall {
    Read,
    Write,
    Sync,
    Commit,
    PunchHole,
    Other,
}

type StorageHook = Arc<dyn Fn(StorageCall, &Path) -> io::Result<()> + Send + Sync>;

/// Storage that shows each call to a hook. Its clones are the same disks.
#[derive(Clone, Default)]
pub struct HookedStorage {
    pub faulty: FaultyStorage,
    hook: Arc<Mutex<Option<StorageHook>>>,
    is_full: Arc<AtomicBool>,
    /// The files of [`CATALOG`] at the last sync of the log.
    synced_catalog: Arc<Mutex<[Vec<u8>; 2]>>,
}

impl HookedStorage {
    /// Shows `hook` each call before it is made. It may fail the call, delay it or panic.
    pub fn set_hook(
        &self,
        hook: impl Fn(StorageCall, &Path) -> io::Result<()> + Send + Sync + 'static,
    ) {
        *self.hook.lock() = Some(Arc::new(hook));
    }

    /// Fails each `call` on a file below `directory` with `errno`.
    pub fn fail(&self, call: StorageCall, directory: &Path, errno: i32) {
        let directory = directory.to_owned();
        self.set_hook(move |made, path| match made == call && path.starts_with(&directory) {
            true => Err(io::Error::from_raw_os_error(errno)),
            false => Ok(()),
        });
    }

    /// From now on, reports that no space is available.
    pub fn report_full(&self) {
        self.is_full.store(true, Relaxed);
    }

    pub fn clear_hook(&self) {
        self.hook.lock().take();
    }

    /// Takes the closed catalog in `store` back to its last sync.
    pub fn revert_catalog(&self, store: &Path) {
        for (name, contents) in CATALOG.iter().zip(&*self.synced_catalog.lock()) {
            fs::write(store.join(name), contents).unwrap();
        }
    }

    fn call_hook(&self, call: StorageCall, path: &Path) -> io::Result<()> {
        let hook = self.hook.lock().clone();
        hook.map_or(Ok(()), |hook| hook(call, path))
    }
}

fn is_catalog(path: &Path) -> bool {
    CATALOG.iter().any(|name| path.ends_with(name))
}

impl Storage for HookedStorage {
    fn open(
        &self,
        path: &Path,
        mode: OpenMode,
        caching: PageCaching,
    ) -> io::Result<Arc<dyn StorageFile>> {
        self.call_hook(StorageCall::Other, path)?;
        // The ballast holds nothing, and recording it would take most of each test's time.
        let untracked = is_catalog(path) || path.ends_with("ballast");
        let storage: &dyn Storage = if untracked { &SystemStorage } else { &self.faulty };
        let file = storage.open(path, mode, caching)?;
        Ok(Arc::new(HookedFile { disks: self.clone(), path: path.into(), file }))
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        self.call_hook(StorageCall::Other, path).and_then(|()| self.faulty.remove(path))
    }

    fn sync_directory(&self, path: &Path) -> io::Result<()> {
        self.call_hook(StorageCall::Other, path).and_then(|()| self.faulty.sync_directory(path))
    }

    fn capacity(&self, _: &Path) -> io::Result<DiskCapacity> {
        let total = 1 << 30;
        Ok(DiskCapacity { total, available: if self.is_full.load(Relaxed) { 0 } else { total } })
    }

    fn before_commit(&self) -> io::Result<()> {
        self.call_hook(StorageCall::Commit, Path::new(""))
            .and_then(|()| self.faulty.before_commit())
    }

    fn boot_id(&self) -> Option<String> {
        self.faulty.boot_id()
    }
}

struct HookedFile {
    disks: HookedStorage,
    path: PathBuf,
    file: Arc<dyn StorageFile>,
}

impl HookedFile {
    /// The real file, if the hook lets `call` through.
    fn after_hook(&self, call: StorageCall) -> io::Result<&dyn StorageFile> {
        self.disks.call_hook(call, &self.path).map(|()| &*self.file)
    }
}

impl StorageFile for HookedFile {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        self.after_hook(StorageCall::Read)?.read_at(buffer, offset)
    }

    fn write_at(&self, data: &[u8], offset: u64) -> io::Result<()> {
        self.after_hook(StorageCall::Write)?.write_at(data, offset)
    }

    fn sync(&self) -> io::Result<()> {
        let file = self.after_hook(StorageCall::Sync)?;
        if !is_catalog(&self.path) {
            return file.sync();
        }
        self.disks.faulty.before_commit()?;
        let read = |name| fs::read(self.path.with_file_name(name)).unwrap();
        *self.disks.synced_catalog.lock() = CATALOG.map(read);
        Ok(())
    }

    fn size(&self) -> io::Result<u64> {
        self.file.size()
    }

    fn resize(&self, size: u64) -> io::Result<()> {
        self.after_hook(StorageCall::Other)?.resize(size)
    }

    fn punch_hole(&self, offset: u64, length: u64) -> io::Result<()> {
        self.after_hook(StorageCall::PunchHole)?.punch_hole(offset, length)
    }
}
