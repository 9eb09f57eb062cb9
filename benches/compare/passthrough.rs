//! The least FUSE filesystem that stores files: names in memory, bytes in nameless backing files.
//!
//! The mount that does not sort and the simulated disks differ only in the [`Device`], which says
//! when a transfer is done.
//!
//! Files are opened for direct I/O, so every transfer reaches the device.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use fuser::{
    BackgroundSession, BsdFileFlags, Errno, FileAttr, FileHandle, FileType, Filesystem, FopenFlags,
    Generation, INodeNo, LockOwner, OpenFlags, Owner, ReplyAttr, ReplyCreate, ReplyData,
    ReplyDirectory, ReplyEmpty, ReplyEntry, ReplyOpen, ReplyStatfs, ReplyWrite, Request, TimeOrNow,
    WriteFlags,
};
use parking_lot::Mutex;
use rustix::fs::FallocateFlags;
use tempfile::TempDir;

use crate::{Bench, Result, scratch};

const TTL: Duration = Duration::from_secs(3600);
const OPEN: FopenFlags =
    FopenFlags::FOPEN_DIRECT_IO.union(FopenFlags::FOPEN_PARALLEL_DIRECT_WRITES);

/// Carries out transfers on backing files, and answers them in its own time.
pub trait Device: Send + Sync + 'static {
    fn read(&self, file: &File, offset: u64, size: usize, reply: ReplyData);
    fn write(&self, file: &File, offset: u64, data: &[u8], reply: ReplyWrite);
    /// Told after each write how much space all files take.
    fn holds(&self, _bytes: impl FnOnce() -> u64) {}
}

/// A mounted filesystem. Dropping it unmounts, and frees the files.
pub struct Mounted {
    pub point: PathBuf,
    _session: BackgroundSession,
    _scratch: TempDir,
}

/// Mounts an empty filesystem on `device`, served by one thread in the order of arrival.
pub fn mount(bench: &Bench, device: Arc<impl Device>) -> Result<Mounted> {
    let scratch = bench.scratch()?;
    let point = scratch.path().join(scratch::MOUNTPOINT);
    std::fs::create_dir(&point)?;
    let backing = File::open(scratch.path())?;
    let tree =
        Mutex::new(Tree { names: BTreeMap::new(), files: BTreeMap::new(), last: INodeNo::ROOT });
    let filesystem = Passthrough { device, directory: scratch.path().into(), backing, tree };
    let session = fuser::spawn_mount(filesystem, &point, &fuser::Config::default())?;
    Ok(Mounted { point, _session: session, _scratch: scratch })
}

struct Passthrough<D> {
    device: Arc<D>,
    directory: PathBuf,
    /// The same directory, open. It lends its attributes to every directory here.
    backing: File,
    tree: Mutex<Tree>,
}

struct Tree {
    names: BTreeMap<(INodeNo, OsString), INodeNo>,
    /// An inode that is not here is a directory.
    files: BTreeMap<INodeNo, Stored>,
    last: INodeNo,
}

struct Stored {
    file: Arc<File>,
    /// Its name, if it still has it, and its open handles.
    references: u32,
}

impl Tree {
    fn add(&mut self, parent: INodeNo, name: &OsStr) -> INodeNo {
        self.last.0 += 1;
        self.names.insert((parent, name.into()), self.last);
        self.last
    }

    fn release(&mut self, inode: INodeNo) {
        self.files.entry(inode).and_modify(|stored| stored.references -= 1);
        self.files.retain(|_, stored| stored.references > 0);
    }

    fn space(&self) -> u64 {
        let sizes = self.files.values().filter_map(|stored| stored.file.metadata().ok());
        sizes.map(|metadata| metadata.blocks() * 512).sum()
    }
}

impl<D> Passthrough<D> {
    fn file(&self, inode: INodeNo) -> Result<Arc<File>, Errno> {
        self.tree.lock().files.get(&inode).map(|stored| stored.file.clone()).ok_or(Errno::EISDIR)
    }

    fn attributes(&self, inode: INodeNo) -> Result<FileAttr, Errno> {
        let metadata = self.file(inode).as_deref().unwrap_or(&self.backing).metadata()?;
        let attributes = FileAttr::try_from(&metadata).map_err(|_| Errno::EIO)?;
        Ok(FileAttr { ino: inode, nlink: 1, blksize: 1 << 20, ..attributes })
    }
}

/// Sends the error of `result` and returns, or else gives its value.
macro_rules! or_reply {
    ($reply:ident, $result:expr) => {
        match $result {
            Ok(value) => value,
            Err(error) => return $reply.error(error.into()),
        }
    };
}

impl<D: Device> Filesystem for Passthrough<D> {
    fn lookup(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let inode = self.tree.lock().names.get(&(parent, name.into())).copied();
        let inode = or_reply!(reply, inode.ok_or(Errno::ENOENT));
        let attributes = or_reply!(reply, self.attributes(inode));
        reply.entry(&TTL, &attributes, Generation(0));
    }

    fn getattr(&self, _: &Request, inode: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        let attributes = or_reply!(reply, self.attributes(inode));
        reply.attr(&TTL, &attributes);
    }

    fn setattr(
        &self,
        request: &Request,
        inode: INodeNo,
        _: Option<u32>,
        _: Option<u32>,
        _: Option<u32>,
        size: Option<u64>,
        _: Option<TimeOrNow>,
        _: Option<TimeOrNow>,
        _: Option<SystemTime>,
        handle: Option<FileHandle>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        _: bool,
        reply: ReplyAttr,
    ) {
        if let Some(size) = size {
            or_reply!(reply, self.file(inode).and_then(|file| Ok(file.set_len(size)?)));
        }
        self.getattr(request, inode, handle, reply);
    }

    fn mkdir(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        _: u32,
        _: u32,
        _: Owner,
        reply: ReplyEntry,
    ) {
        self.tree.lock().add(parent, name);
        self.lookup(request, parent, name, reply);
    }

    fn create(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        _: u32,
        _: u32,
        _: i32,
        _: bool,
        _: Owner,
        reply: ReplyCreate,
    ) {
        let file = Arc::new(or_reply!(reply, tempfile::tempfile_in(&self.directory)));
        let inode = self.tree.lock().add(parent, name);
        self.tree.lock().files.insert(inode, Stored { file, references: 2 });
        let attributes = or_reply!(reply, self.attributes(inode));
        reply.created(&TTL, &attributes, Generation(0), FileHandle(0), OPEN);
    }

    fn unlink(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let mut tree = self.tree.lock();
        let inode =
            or_reply!(reply, tree.names.remove(&(parent, name.into())).ok_or(Errno::ENOENT));
        tree.release(inode);
        reply.ok();
    }

    fn open(&self, _: &Request, inode: INodeNo, _: OpenFlags, _: bool, reply: ReplyOpen) {
        self.tree.lock().files.entry(inode).and_modify(|stored| stored.references += 1);
        reply.opened(FileHandle(0), OPEN);
    }

    fn release(
        &self,
        _: &Request,
        inode: INodeNo,
        _: FileHandle,
        _: OpenFlags,
        _: Option<LockOwner>,
        _: bool,
        reply: ReplyEmpty,
    ) {
        self.tree.lock().release(inode);
        reply.ok();
    }

    fn read(
        &self,
        _: &Request,
        inode: INodeNo,
        _: FileHandle,
        offset: u64,
        size: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        let file = or_reply!(reply, self.file(inode));
        self.device.read(&file, offset, size as usize, reply);
    }

    fn write(
        &self,
        _: &Request,
        inode: INodeNo,
        _: FileHandle,
        offset: u64,
        data: &[u8],
        _: WriteFlags,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let file = or_reply!(reply, self.file(inode));
        self.device.write(&file, offset, data, reply);
        self.device.holds(|| self.tree.lock().space());
    }

    /// A write that was answered is on the device already.
    fn fsync(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        reply.ok();
    }

    fn fallocate(
        &self,
        _: &Request,
        inode: INodeNo,
        _: FileHandle,
        offset: u64,
        length: u64,
        mode: i32,
        reply: ReplyEmpty,
    ) {
        let file = or_reply!(reply, self.file(inode));
        let mode = FallocateFlags::from_bits_retain(mode as u32);
        or_reply!(
            reply,
            rustix::fs::fallocate(file, mode, offset, length).map_err(std::io::Error::from)
        );
        reply.ok();
    }

    fn readdir(
        &self,
        _: &Request,
        directory: INodeNo,
        _: FileHandle,
        offset: u64,
        mut reply: ReplyDirectory,
    ) {
        let tree = self.tree.lock();
        let entries = tree.names.iter().filter(|((parent, _), _)| *parent == directory);
        for (next, ((_, name), inode)) in (1..).zip(entries).skip(offset as usize) {
            let is_file = tree.files.contains_key(inode);
            let kind = if is_file { FileType::RegularFile } else { FileType::Directory };
            if reply.add(*inode, next, kind, name) {
                break;
            }
        }
        reply.ok();
    }

    fn statfs(&self, _: &Request, _: INodeNo, reply: ReplyStatfs) {
        let disk =
            or_reply!(reply, rustix::fs::fstatvfs(&self.backing).map_err(std::io::Error::from));
        let unit = disk.f_frsize as u32;
        reply.statfs(
            disk.f_blocks,
            disk.f_bfree,
            disk.f_bavail,
            disk.f_files,
            disk.f_ffree,
            unit,
            255,
            unit,
        );
    }
}
