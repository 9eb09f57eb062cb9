//! Storage that fails, or loses its power, at a chosen step.
//!
//! The files are real, so code that lists or measures them by other means sees them too. Beside
//! each, a model keeps what a disk would be sure to hold: the contents at the last sync, and the names
//! at the last sync of the directory. A file that is found on disk counts as durable.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::{Mutex, MutexGuard};

use super::SeededRng;
use crate::sys::storage::{OpenMode, PageCaching, Storage, StorageFile, SystemStorage};

/// An unsynced write survives a power cut, or does not, in pieces of this size.
const SECTOR_BYTES: usize = 512;

/// What goes wrong at a step. A write that meets it is half done.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum InjectedFault {
    /// That step alone fails, with this errno.
    Error(i32),
    /// That step and all later calls fail, until a reboot.
    PowerCut,
}

/// Which unsynced changes a reboot finds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SurvivingWrites {
    /// Only what was synced.
    Synced,
    /// Each sector, resize and name, or not, as this seed has it.
    Mixed(u64),
}

/// Real files with a model of what is durable. Its clones are the same disks.
///
/// A step is a write, sync, resize, punch, creation, removal, directory sync or commit.
#[derive(Clone, Default)]
pub struct FaultyStorage(Arc<Mutex<FaultyDiskState>>);

struct PlannedFault {
    /// The number of steps that succeed before the fault.
    after_steps: u64,
    fault: InjectedFault,
}

#[derive(Default)]
struct FaultyDiskState {
    steps: u64,
    bytes_read: u64,
    planned: Option<PlannedFault>,
    fault_fired: bool,
    powered_off: bool,
    boots: u64,
    files: Vec<FileHistory>,
    /// Indexes into `files`: as programs see them, and as the disk is sure to hold them.
    names: BTreeMap<PathBuf, usize>,
    durable_names: BTreeMap<PathBuf, usize>,
}

#[derive(Default)]
struct FileHistory {
    synced: Vec<u8>,
    unsynced: Vec<UnsyncedChange>,
}

enum UnsyncedChange {
    Write { offset: usize, data: Vec<u8> },
    Resize(usize),
}

impl UnsyncedChange {
    fn apply(&self, contents: &mut Vec<u8>) {
        match self {
            Self::Write { offset, data } => {
                contents.resize(contents.len().max(offset + data.len()), 0);
                contents[*offset..][..data.len()].copy_from_slice(data);
            }
            Self::Resize(size) => contents.resize(*size, 0),
        }
    }
}

impl FaultyDiskState {
    fn powered(&self) -> io::Result<()> {
        if self.powered_off { Err(io::Error::from_raw_os_error(libc::EIO)) } else { Ok(()) }
    }

    fn step(&mut self) -> io::Result<()> {
        self.powered()?;
        self.steps += 1;
        let is_due = |planned: &mut PlannedFault| planned.after_steps < self.steps;
        let Some(PlannedFault { fault, .. }) = self.planned.take_if(is_due) else {
            return Ok(());
        };
        self.fault_fired = true;
        self.powered_off = fault == InjectedFault::PowerCut;
        let errno = if let InjectedFault::Error(errno) = fault { errno } else { libc::EIO };
        Err(io::Error::from_raw_os_error(errno))
    }

    fn add(&mut self, synced: Vec<u8>) -> usize {
        self.files.push(FileHistory { synced, unsynced: Vec::new() });
        self.files.len() - 1
    }

    /// The file that `path` names, if there is one.
    fn find(&mut self, path: &Path) -> Option<usize> {
        if !self.names.contains_key(path) {
            let file = self.add(fs::read(path).ok()?);
            self.names.insert(path.into(), file);
            self.durable_names.insert(path.into(), file);
        }
        self.names.get(path).copied()
    }

    fn record_write(&mut self, file: usize, offset: u64, data: &[u8]) {
        let sectors = (offset as usize..).step_by(SECTOR_BYTES).zip(data.chunks(SECTOR_BYTES));
        self.files[file].unsynced.extend(
            sectors.map(|(offset, data)| UnsyncedChange::Write { offset, data: data.into() }),
        );
    }
}

impl FaultyStorage {
    /// The bytes that have been read from all files since the last reboot.
    pub fn bytes_read(&self) -> u64 {
        self.0.lock().bytes_read
    }

    /// The number of steps so far.
    pub fn steps(&self) -> u64 {
        self.0.lock().steps
    }

    /// Lets `steps` more steps succeed, and has the next one meet `fault`.
    pub fn inject_after(&self, steps: u64, fault: InjectedFault) {
        let mut state = self.0.lock();
        state.planned = Some(PlannedFault { after_steps: state.steps + steps, fault });
        state.fault_fired = false;
    }

    /// Drops the planned fault, if it has not fired yet.
    pub fn cancel_fault(&self) {
        self.0.lock().planned = None;
    }

    /// Whether the fault that was planned last has happened.
    pub fn fault_fired(&self) -> bool {
        self.0.lock().fault_fired
    }

    /// Cuts the power, if it is still on, and starts again with the `survivors`. Files that were
    /// open stay dead, and nothing is planned any more.
    pub fn reboot(&self, survivors: SurvivingWrites) {
        let mut state = self.0.lock();
        let old = std::mem::take(&mut *state);
        state.steps = old.steps;
        state.fault_fired = old.fault_fired;
        state.boots = old.boots + 1;
        let mut random = match survivors {
            SurvivingWrites::Synced => None,
            SurvivingWrites::Mixed(seed) => Some(SeededRng(seed << 32)),
        };
        let mut survives = || random.as_mut().is_some_and(|random| random.below(2) == 0);
        for path in old.names.keys().chain(old.durable_names.keys()).collect::<BTreeSet<_>>() {
            let names = if survives() { &old.names } else { &old.durable_names };
            let Some(FileHistory { synced, unsynced }) = names.get(path).map(|&at| &old.files[at])
            else {
                let _ = fs::remove_file(path);
                continue;
            };
            let mut contents = synced.clone();
            unsynced.iter().filter(|_| survives()).for_each(|change| change.apply(&mut contents));
            // A test may have taken the directory away, as a disk that is gone.
            if path.parent().is_some_and(Path::exists) {
                fs::write(path, contents).unwrap();
            }
        }
    }
}

impl Storage for FaultyStorage {
    fn open(
        &self,
        path: &Path,
        mode: OpenMode,
        _: PageCaching,
    ) -> io::Result<Arc<dyn StorageFile>> {
        let mut state = self.0.lock();
        state.powered()?;
        let known = if mode == OpenMode::Nameless { None } else { state.find(path) };
        if known.is_none() && mode != OpenMode::Existing {
            state.step()?;
        }
        let real = SystemStorage.open(path, mode, PageCaching::Cached)?;
        let file = known.unwrap_or_else(|| state.add(Vec::new()));
        if mode != OpenMode::Nameless {
            state.names.insert(path.into(), file);
        }
        Ok(Arc::new(FaultyFile { storage: self.clone(), boot: state.boots, file, real }))
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        let mut state = self.0.lock();
        state.find(path);
        state.step()?;
        state.names.remove(path);
        SystemStorage.remove(path)
    }

    fn sync_directory(&self, path: &Path) -> io::Result<()> {
        let mut state = self.0.lock();
        state.step()?;
        let identity = |path: &Path| fs::metadata(path).map(|data| (data.dev(), data.ino()));
        let directory = identity(path)?;
        let inside = |name: &Path| name.parent().and_then(|p| identity(p).ok()) == Some(directory);
        let FaultyDiskState { names, durable_names, .. } = &mut *state;
        durable_names.retain(|name, _| !inside(name));
        let current = names.iter().filter(|(name, _)| inside(name));
        durable_names.extend(current.map(|(name, file)| (name.clone(), *file)));
        Ok(())
    }

    fn before_commit(&self) -> io::Result<()> {
        self.0.lock().step()
    }

    fn boot_id(&self) -> Option<String> {
        Some(format!("boot {}", self.0.lock().boots))
    }
}

struct FaultyFile {
    storage: FaultyStorage,
    boot: u64,
    file: usize,
    real: Arc<dyn StorageFile>,
}

impl FaultyFile {
    fn state(&self) -> io::Result<MutexGuard<'_, FaultyDiskState>> {
        let state = self.storage.0.lock();
        state.powered()?;
        if state.boots == self.boot { Ok(state) } else { Err(io::ErrorKind::BrokenPipe.into()) }
    }
}

impl StorageFile for FaultyFile {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        let mut state = self.state()?;
        let count = self.real.read_at(buffer, offset)?;
        state.bytes_read += count as u64;
        Ok(count)
    }

    fn write_at(&self, data: &[u8], offset: u64) -> io::Result<()> {
        let mut state = self.state()?;
        let outcome = state.step();
        let done = if outcome.is_ok() { data } else { &data[..data.len() / 2] };
        self.real.write_at(done, offset)?;
        state.record_write(self.file, offset, done);
        outcome
    }

    fn sync(&self) -> io::Result<()> {
        let mut state = self.state()?;
        state.step()?;
        let FileHistory { synced, unsynced } = &mut state.files[self.file];
        unsynced.drain(..).for_each(|change| change.apply(synced));
        Ok(())
    }

    fn size(&self) -> io::Result<u64> {
        let _state = self.state()?;
        self.real.size()
    }

    fn resize(&self, size: u64) -> io::Result<()> {
        let mut state = self.state()?;
        state.step()?;
        self.real.resize(size)?;
        state.files[self.file].unsynced.push(UnsyncedChange::Resize(size as usize));
        Ok(())
    }

    fn punch_hole(&self, offset: u64, length: u64) -> io::Result<()> {
        let mut state = self.state()?;
        state.step()?;
        let zeros = vec![0; length.min(self.real.size()?.saturating_sub(offset)) as usize];
        self.real.punch_hole(offset, length)?;
        state.record_write(self.file, offset, &zeros);
        Ok(())
    }
}

#[test]
fn a_power_cut_keeps_only_synced_contents_under_synced_names() {
    let directory = tempfile::tempdir().unwrap();
    let storage = FaultyStorage::default();
    let [kept, unnamed] = ["kept", "unnamed"].map(|name| directory.path().join(name));
    let create = |path: &Path| {
        let file = storage.open(path, OpenMode::Create, PageCaching::Cached).unwrap();
        file.write_at(b"synced", 0).and_then(|()| file.sync()).map(|()| file).unwrap()
    };
    let file = create(&kept);
    storage.sync_directory(directory.path()).unwrap();
    create(&unnamed);
    storage.inject_after(2, InjectedFault::PowerCut);
    file.write_at(b"lost", 3).and_then(|()| storage.remove(&kept)).unwrap();
    assert!(file.sync().is_err() && file.size().is_err() && storage.fault_fired());
    let boot = storage.boot_id();
    storage.reboot(SurvivingWrites::Synced);
    assert_eq!(fs::read(&kept).unwrap(), b"synced");
    assert!(!unnamed.exists() && storage.boot_id() != boot && file.sync().is_err());
}
