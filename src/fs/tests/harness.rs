//! A filesystem in a temporary directory, used by paths as the kernel would use it.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use tempfile::TempDir;

use super::KIB;
use super::hooked_storage::HookedStorage;
use crate::error::{Result, SortfsError};
use crate::fs::inode::MountArea;
use crate::fs::{
    AccessMode, AttributeChanges, Caller, Filesystem, FilesystemConfig, HandleId, Inode,
};
use crate::memory::MemoryBudget;
use crate::sort::SortEngine;
use crate::store::{self, NodeId, Store};
use crate::sys::storage::{Storage, SystemStorage};
use crate::testing::faulty::SurvivingWrites;

/// The calling thread. As in the kernel's requests, each thread has a `pid` of its own.
pub fn caller() -> Caller {
    static NEXT_PID: AtomicU32 = AtomicU32::new(1);
    thread_local!(static PID: u32 = NEXT_PID.fetch_add(1, Relaxed));
    Caller { uid: 0, gid: 0, pid: PID.with(|pid| *pid) }
}

/// The most that one request carries.
const REQUEST_BYTES: usize = 128 * KIB;

/// How a mount ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MountEnding {
    /// Cleanly.
    Unmount,
    /// All that was written stays, but nothing more is.
    Kill,
    /// These unsynced blocks stay, and the catalog has all its commits.
    PowerCut(SurvivingWrites),
    /// The same, but the catalog is as of its last sync.
    PowerCutBehind(SurvivingWrites),
}

/// A store and its stripes in a temporary directory, mounted or not.
pub struct TestFilesystem {
    pub disks: HookedStorage,
    pub budget: usize,
    storage: Arc<dyn Storage>,
    mounted: Option<Arc<Filesystem>>,
    directory: TempDir,
}

impl TestFilesystem {
    /// An empty directory on test disks, not yet mounted.
    pub fn unmounted(budget: usize) -> Self {
        // What is durable there is simulated, so SQLite need not wait for a real disk.
        let directory = tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir()).unwrap();
        let disks = HookedStorage::default();
        Self { storage: Arc::new(disks.clone()), disks, budget, mounted: None, directory }
    }

    /// A mounted store on test disks.
    pub fn new(budget: usize) -> Self {
        let mut rig = Self::unmounted(budget);
        rig.mount().unwrap();
        rig
    }

    /// A mounted store on the machine's own disks.
    pub fn real(budget: usize) -> Self {
        let mut rig = Self::unmounted(budget);
        rig.storage = Arc::new(SystemStorage);
        rig.directory = tempfile::tempdir().unwrap();
        rig.mount().unwrap();
        rig
    }

    /// A path beside the store, which is `store`.
    pub fn path(&self, name: &str) -> PathBuf {
        self.directory.path().canonicalize().unwrap().join(name)
    }

    /// The lines of a manifest for stripes of these names.
    pub fn stripes(&self, names: &[&str]) -> String {
        names.iter().map(|name| format!("[[stripe]]\npath = {:?}\n", self.path(name))).collect()
    }

    /// The files of blocks, in the store and on all stripes.
    pub fn block_files(&self) -> Vec<PathBuf> {
        let list = |path: PathBuf| fs::read_dir(path).into_iter().flatten().flatten();
        let files = list(self.path("")).flat_map(|stripe| list(stripe.path()));
        let paths = files.map(|file| file.path());
        paths
            .filter(|path| path.extension().is_some_and(|extension| extension == "blocks"))
            .collect()
    }

    fn engine(&self) -> Arc<SortEngine> {
        SortEngine::new(MemoryBudget::unchecked(self.budget), 2)
    }

    pub fn mount(&mut self) -> Result<()> {
        let store = Store::open(self.engine(), self.storage.clone(), &self.path("store"))?;
        let config =
            FilesystemConfig { mountpoint: self.path("mount"), ..FilesystemConfig::default() };
        self.mounted = Some(Filesystem::open_store(store, config)?);
        Ok(())
    }

    /// Closes the filesystem, and does not wait for the store's lock.
    pub fn close(&mut self) -> Result<()> {
        self.mounted.take().map_or(Ok(()), |fs| fs.close())
    }

    /// Waits for the store's lock, which is the last thing that a closed store lets go of.
    pub fn await_unlocked(&self) {
        File::open(self.path("store/FORMAT")).unwrap().lock().unwrap();
    }

    /// Ends the mount, if there is one, and leaves the disks in working order.
    pub fn end(&mut self, end: MountEnding) {
        if end != MountEnding::Unmount {
            self.disks.set_hook(|_, _| Err(io::ErrorKind::BrokenPipe.into()));
        }
        let closed = self.close();
        self.await_unlocked();
        self.disks.clear_hook();
        match end {
            MountEnding::Unmount => closed.unwrap(),
            MountEnding::Kill => {}
            MountEnding::PowerCut(survivors) => self.disks.faulty.reboot(survivors),
            MountEnding::PowerCutBehind(survivors) => {
                self.disks.faulty.reboot(survivors);
                self.disks.revert_catalog(&self.path("store"));
            }
        }
    }

    pub fn remount(&mut self, end: MountEnding) {
        self.end(end);
        self.mount().unwrap();
    }

    /// What `sortfs check` finds wrong with the unmounted store.
    pub fn damage(&self) -> Vec<String> {
        self.check().damage
    }

    /// The whole report of `sortfs check`.
    pub fn check(&self) -> store::CheckReport {
        store::check(self.engine(), self.storage.clone(), &self.path("store"), None).unwrap()
    }

    /// Copies the damaged files of the unmounted store to `directory`, and returns the copies.
    pub fn salvage(&self, directory: &Path) -> Vec<PathBuf> {
        let storage = self.storage.clone();
        let report = store::check(self.engine(), storage, &self.path("store"), Some(directory));
        report.unwrap().salvaged.into_iter().map(|file| file.copy).collect()
    }

    /// Waits until the store's own stripe holds `bytes`. Other threads may hold blocks for a while.
    pub fn await_stored_bytes(&self, bytes: u64) {
        let store = &self.fs().store;
        let is_reached = (0..3000).any(|_| {
            std::thread::sleep(std::time::Duration::from_millis(10));
            store.free_dead_space();
            store.stripes()[0].counts().stored == bytes
        });
        assert!(is_reached, "{:?}", store.stripes()[0].counts());
    }

    /// Checks that the unmounted stripes take no more room than the catalog accounts for.
    pub fn assert_no_orphans(&self) {
        let store = Store::open(self.engine(), self.storage.clone(), &self.path("store")).unwrap();
        let used: u64 = store.stripes().iter().map(|stripe| stripe.counts().stored).sum();
        let files = self.block_files();
        let taken: u64 = files.iter().map(|file| file.metadata().unwrap().blocks() * 512).sum();
        assert!(taken <= used + 4096 * files.len() as u64, "{taken} bytes hold {used}");
    }

    pub fn fs(&self) -> &Arc<Filesystem> {
        self.mounted.as_ref().expect("a mount")
    }

    pub fn is_mounted(&self) -> bool {
        self.mounted.is_some()
    }

    /// The bytes that this mount has written to the stripes.
    pub fn written(&self) -> u64 {
        self.fs().store.stripes().iter().map(|stripe| stripe.counts().written).sum()
    }

    pub fn find(&self, path: impl AsRef<Path>) -> Result<Inode> {
        let step = |parent, name| Ok(self.fs().lookup(caller(), parent, name)?.0);
        path.as_ref().iter().try_fold(Inode::of(MountArea::Inputs, NodeId::ROOT), step)
    }

    /// The directory of `path`, and its name there.
    pub fn place<'a>(&self, path: &'a str) -> Result<(Inode, &'a OsStr)> {
        let path = Path::new(path);
        Ok((self.find(path.parent().unwrap())?, path.file_name().unwrap()))
    }

    pub fn size(&self, path: &str) -> Result<usize> {
        Ok(self.fs().stat(self.find(path)?)?.size as usize)
    }

    /// The names in a directory, less `.` and `..`.
    pub fn list(&self, path: &str) -> Vec<String> {
        let directory = self.find(path).unwrap();
        let handle = self.fs().open_directory();
        let mut names = Vec::new();
        let listed = self.fs().read_directory(directory, handle, 0, |_, entry| {
            names.push(entry.name.clone().into_string().unwrap());
            false
        });
        self.fs().release(handle);
        listed.unwrap();
        names.retain(|name| name != "." && name != "..");
        names
    }

    pub fn make_directory(&self, path: &str) -> Result<()> {
        let (parent, name) = self.place(path)?;
        self.fs().make_directory(caller(), parent, name, 0o755).map(drop)
    }

    pub fn remove(&self, path: &str) -> Result<()> {
        let (parent, name) = self.place(path)?;
        self.fs().remove(parent, name)
    }

    pub fn rename(&self, from: &str, to: &str) -> Result<()> {
        self.fs().rename(self.place(from)?, self.place(to)?, true)
    }

    pub fn truncate(&self, path: &str, size: usize) -> Result<()> {
        let changes = AttributeChanges { size: Some(size as u64), ..AttributeChanges::default() };
        self.fs().set_attributes(self.find(path)?, changes).map(drop)
    }

    fn open_as(&self, path: &str, access: AccessMode) -> Result<TestHandle> {
        let open = || self.fs().open(caller(), self.find(path)?, access, &|| true);
        let handle = match open() {
            Err(SortfsError::Refused(libc::ESTALE)) => open(),
            opened => opened,
        };
        Ok(TestHandle { fs: self.fs().clone(), handle: handle? })
    }

    /// Opens an input or a view for reading.
    pub fn open(&self, path: &str) -> Result<TestHandle> {
        self.open_as(path, AccessMode::Read)
    }

    /// Opens an input for writing, and makes it if need be.
    pub fn edit(&self, path: &str) -> Result<TestHandle> {
        if self.find(path).is_ok() {
            return self.open_as(path, AccessMode::Write);
        }
        let (parent, name) = self.place(path)?;
        self.fs().make_file(caller(), parent, name, 0o644, true)?;
        self.open_as(path, AccessMode::Create)
    }

    pub fn read(&self, path: &str) -> Result<Vec<u8>> {
        self.open(path)?.read_all()
    }

    /// Replaces the contents of a file, as the shell's `>` does.
    pub fn put(&self, path: &str, data: impl AsRef<[u8]>) -> Result<()> {
        let file = self.edit(path)?;
        self.truncate(path, 0)?;
        file.write(0, data.as_ref())?;
        file.close()
    }

    pub fn sync(&self, path: &str) -> Result<()> {
        self.open(path)?.sync()
    }

    pub fn status(&self, name: &str) -> serde_json::Value {
        serde_json::from_slice(&self.read(&format!("status/{name}")).unwrap()).unwrap()
    }
}

impl Drop for TestFilesystem {
    fn drop(&mut self) {
        let _ = self.close();
    }
}

/// An open file, which is released when it is dropped.
pub struct TestHandle {
    fs: Arc<Filesystem>,
    handle: HandleId,
}

impl TestHandle {
    pub fn read(&self, offset: usize, length: usize) -> Result<Vec<u8>> {
        let mut bytes = Vec::new();
        self.fs.read(self.handle, offset as u64, length, |read| bytes.extend(read.concat()))?;
        Ok(bytes)
    }

    pub fn read_all(&self) -> Result<Vec<u8>> {
        let mut bytes = Vec::new();
        loop {
            let read = self.read(bytes.len(), REQUEST_BYTES)?;
            bytes.extend(&read);
            if read.len() < REQUEST_BYTES {
                return Ok(bytes);
            }
        }
    }

    pub fn write(&self, offset: usize, data: &[u8]) -> Result<()> {
        let mut requests = (offset..).step_by(REQUEST_BYTES).zip(data.chunks(REQUEST_BYTES));
        requests.try_for_each(|(offset, data)| self.request(offset, data, false))
    }

    /// Writes in one request.
    pub fn request(&self, offset: usize, data: &[u8], from_cache: bool) -> Result<()> {
        self.fs.write(self.handle, offset as u64, data, from_cache, || {})
    }

    pub fn sync(&self) -> Result<()> {
        self.fs.sync(self.handle)
    }

    pub fn close(self) -> Result<()> {
        self.fs.flush(self.handle)
    }

    /// Leaves the file open until the mount ends.
    pub fn abandon(mut self) {
        self.handle = HandleId(0);
    }
}

impl Drop for TestHandle {
    fn drop(&mut self) {
        self.fs.release(self.handle);
    }
}
