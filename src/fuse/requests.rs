//! Turns each FUSE request into one call on the filesystem, and its result into the reply.

use std::ffi::OsStr;
use std::io;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use fuser::{
    BsdFileFlags, Errno, FileAttr, FileHandle, FileType, FopenFlags, Generation, INodeNo,
    InitFlags, KernelConfig, LockOwner, OpenAccMode, OpenFlags, Owner, RenameFlags, ReplyAttr,
    ReplyCreate, ReplyData, ReplyDirectory, ReplyEmpty, ReplyEntry, ReplyOpen, ReplyStatfs,
    ReplyWrite, Request, TimeOrNow, WriteFlags,
};

use super::device::FuseDevice;
use super::io_mode::IoMode;
use super::throttle::RequestThrottle;
use super::waiting::WaitingRequests;
use crate::error::{Result, SortfsError, contain};
use crate::fs::{
    AccessMode, AttributeChanges, Caller, FileKind, FileStat, Filesystem, HandleId, Inode,
    LONGEST_NAME,
};

/// The size of call that `st_blksize` asks for.
const CALL: u32 = 1 << 20;

/// The requests that the kernel may have under way for its cache. It is well below the number of
/// threads, so that one file's write-back cannot take them all.
const BACKGROUND: u16 = 4;

/// Serves the requests of one mount.
pub struct RequestHandler {
    pub filesystem: Arc<Filesystem>,
    pub device: Arc<FuseDevice>,
    pub io: IoMode,
    pub parked: WaitingRequests,
    pub shifts: RequestThrottle,
}

/// Runs a call, so that a panic in it fails that request alone.
fn call<T>(work: impl FnOnce() -> Result<T>) -> Result<T, Errno> {
    contain(work).map_err(|error| Errno::from_i32(error.errno()))
}

fn caller(request: &Request) -> Caller {
    let (uid, gid) = (request.uid().unwrap_or(u32::MAX), request.gid().unwrap_or(u32::MAX));
    Caller { uid, gid, pid: request.pid() }
}

fn file_type(kind: FileKind) -> FileType {
    match kind {
        FileKind::File => FileType::RegularFile,
        FileKind::Directory => FileType::Directory,
        FileKind::Link => FileType::Symlink,
    }
}

fn attributes(inode: Inode, stat: FileStat) -> FileAttr {
    let time = |nanos: i64| match Duration::from_nanos(nanos.unsigned_abs()) {
        before if nanos < 0 => SystemTime::UNIX_EPOCH - before,
        after => SystemTime::UNIX_EPOCH + after,
    };
    FileAttr {
        ino: INodeNo(inode.0),
        size: stat.size,
        blocks: stat.size.div_ceil(512),
        atime: time(stat.attributes.accessed),
        mtime: time(stat.attributes.modified),
        ctime: time(stat.attributes.changed),
        crtime: SystemTime::UNIX_EPOCH,
        kind: file_type(stat.kind),
        perm: stat.attributes.mode as u16,
        nlink: stat.links,
        uid: stat.attributes.uid,
        gid: stat.attributes.gid,
        rdev: 0,
        blksize: CALL,
        flags: 0,
    }
}

fn nanoseconds(time: TimeOrNow) -> i64 {
    let time = if let TimeOrNow::SpecificTime(time) = time { time } else { SystemTime::now() };
    let clamp = |span: Duration| span.as_nanos().min(i64::MAX as u128) as i64;
    time.duration_since(SystemTime::UNIX_EPOCH)
        .map_or_else(|before| -clamp(before.duration()), clamp)
}

/// How long the kernel may keep attributes. Those of inputs change only through the kernel; the
/// rest it must ask for each time.
fn lifetime(inode: Inode) -> Duration {
    Duration::from_secs(inode.is_input().into())
}

fn send_entry(reply: ReplyEntry, found: Result<(Inode, FileStat), Errno>) {
    match found {
        Ok((inode, stat)) => {
            // A name may come to stand for another number, unless it is a directory's.
            let name =
                if stat.kind == FileKind::Directory { lifetime(inode) } else { Duration::ZERO };
            reply.entry_with_ttls(&lifetime(inode), &name, &attributes(inode, stat), Generation(0));
        }
        Err(errno) => reply.error(errno),
    }
}

fn send_made(reply: ReplyEntry, made: Result<FileStat, Errno>) {
    send_entry(reply, made.map(|stat| (stat.inode, stat)));
}

fn send_attributes(reply: ReplyAttr, stat: Result<FileStat, Errno>) {
    match stat {
        Ok(stat) => reply.attr(&lifetime(stat.inode), &attributes(stat.inode, stat)),
        Err(errno) => reply.error(errno),
    }
}

fn send_done(reply: ReplyEmpty, done: Result<(), Errno>) {
    match done {
        Ok(()) => reply.ok(),
        Err(errno) => reply.error(errno),
    }
}

fn send_handle(reply: ReplyOpen, opened: Result<HandleId, Errno>, flags: FopenFlags) {
    match opened {
        Ok(handle) => reply.opened(FileHandle(handle.0), flags),
        Err(errno) => reply.error(errno),
    }
}

/// A read that is yet to be answered.
struct ReadRequest {
    unique: u64,
    handle: HandleId,
    offset: u64,
    size: u32,
}

impl ReadRequest {
    /// Reads, and sends the bytes or the error with whatever reply `take` still gives.
    fn serve(
        self,
        filesystem: &Filesystem,
        device: &FuseDevice,
        mut take: impl FnMut() -> Option<ReplyData>,
    ) {
        let Self { unique, handle, offset, size } = self;
        let send =
            |parts: &[&[u8]]| take().into_iter().for_each(|it| device.send(unique, it, parts));
        if let Err(errno) = call(|| filesystem.read(handle, offset, size as usize, send)) {
            take().into_iter().for_each(|reply| reply.error(errno));
        }
    }
}

impl RequestHandler {
    fn open_flags(&self, request: &Request, access: AccessMode) -> FopenFlags {
        let mut flags = FopenFlags::empty();
        flags.set(FopenFlags::FOPEN_DIRECT_IO, self.io.is_direct(request.pid(), access));
        flags
    }
}

impl fuser::Filesystem for RequestHandler {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        let mut wanted = InitFlags::FUSE_PARALLEL_DIROPS | InitFlags::FUSE_DIRECT_IO_ALLOW_MMAP;
        wanted.set(InitFlags::FUSE_WRITEBACK_CACHE, self.io != IoMode::Direct);
        // Each of these only speeds things up, so a kernel that refuses one is served as well.
        let _ = config.add_capabilities(wanted & config.capabilities());
        let _ = config.set_max_background(BACKGROUND);
        let _ = config.set_congestion_threshold(BACKGROUND);
        // Every thread has a buffer for the longest write.
        let _ = config.set_max_write((self.filesystem.budget() / 64).min(CALL as usize) as u32);
        Ok(())
    }

    fn lookup(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        send_entry(reply, call(|| self.filesystem.lookup(caller(request), Inode(parent.0), name)));
    }

    fn forget(&self, _: &Request, inode: INodeNo, count: u64) {
        self.filesystem.forget(Inode(inode.0), count);
    }

    fn getattr(&self, _: &Request, inode: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        send_attributes(reply, call(|| self.filesystem.stat(Inode(inode.0))));
    }

    fn setattr(
        &self,
        _: &Request,
        inode: INodeNo,
        mode: Option<u32>,
        uid: Option<u32>,
        gid: Option<u32>,
        size: Option<u64>,
        accessed: Option<TimeOrNow>,
        modified: Option<TimeOrNow>,
        _: Option<SystemTime>,
        _: Option<FileHandle>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        _: bool,
        reply: ReplyAttr,
    ) {
        let (accessed, modified) = (accessed.map(nanoseconds), modified.map(nanoseconds));
        let changes = AttributeChanges { mode, uid, gid, size, accessed, modified };
        send_attributes(reply, call(|| self.filesystem.set_attributes(Inode(inode.0), changes)));
    }

    fn readlink(&self, _: &Request, inode: INodeNo, reply: ReplyData) {
        match call(|| self.filesystem.read_link(Inode(inode.0))) {
            Ok(target) => reply.data(target.as_os_str().as_encoded_bytes()),
            Err(errno) => reply.error(errno),
        }
    }

    fn mknod(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        _: u32,
        _: u32,
        _: Owner,
        reply: ReplyEntry,
    ) {
        let made = call(|| match mode & libc::S_IFMT {
            libc::S_IFREG => {
                self.filesystem.make_file(caller(request), Inode(parent.0), name, mode, false)
            }
            _ => Err(SortfsError::Refused(libc::EPERM)),
        });
        send_made(reply, made);
    }

    fn mkdir(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        _: u32,
        _: Owner,
        reply: ReplyEntry,
    ) {
        send_made(
            reply,
            call(|| self.filesystem.make_directory(caller(request), Inode(parent.0), name, mode)),
        );
    }

    fn symlink(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        target: &Path,
        _: Owner,
        reply: ReplyEntry,
    ) {
        send_made(
            reply,
            call(|| self.filesystem.make_link(caller(request), Inode(parent.0), name, target)),
        );
    }

    fn link(&self, _: &Request, _: INodeNo, _: INodeNo, _: &OsStr, reply: ReplyEntry) {
        reply.error(Errno::EPERM);
    }

    fn unlink(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        send_done(reply, call(|| self.filesystem.remove(Inode(parent.0), name)));
    }

    fn rmdir(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.unlink(request, parent, name, reply);
    }

    fn rename(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        new_parent: INodeNo,
        new_name: &OsStr,
        flags: RenameFlags,
        _: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        if !RenameFlags::RENAME_NOREPLACE.contains(flags) {
            return reply.error(Errno::EINVAL);
        }
        let (from, to) = ((Inode(parent.0), name), (Inode(new_parent.0), new_name));
        send_done(reply, call(|| self.filesystem.rename(from, to, flags.is_empty())));
    }

    fn create(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        _: u32,
        flags: i32,
        _: bool,
        _: Owner,
        reply: ReplyCreate,
    ) {
        let writing = flags & libc::O_ACCMODE != libc::O_RDONLY;
        let access = if writing { AccessMode::Create } else { AccessMode::Read };
        let created = call(|| {
            let stat =
                self.filesystem.make_file(caller(request), Inode(parent.0), name, mode, writing)?;
            Ok((stat, self.filesystem.open(caller(request), stat.inode, access, &|| true)?))
        });
        match created {
            Ok((stat, handle)) => {
                let (attributes, flags) =
                    (attributes(stat.inode, stat), self.open_flags(request, access));
                reply.created(
                    &Duration::ZERO,
                    &attributes,
                    Generation(0),
                    FileHandle(handle.0),
                    flags,
                );
            }
            Err(errno) => reply.error(errno),
        }
    }

    fn open(&self, request: &Request, inode: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        let writing = flags.acc_mode() != OpenAccMode::O_RDONLY;
        let access = if writing { AccessMode::Write } else { AccessMode::Read };
        let (caller, inode, flags) =
            (caller(request), Inode(inode.0), self.open_flags(request, access));
        if !self.filesystem.is_view(inode) {
            return send_handle(
                reply,
                call(|| self.filesystem.open(caller, inode, access, &|| true)),
                flags,
            );
        }
        let filesystem = self.filesystem.clone();
        self.parked.run(caller.pid, reply, move |waiting| {
            let opened = call(|| filesystem.open(caller, inode, access, &|| waiting.is_wanted()));
            match waiting.take() {
                Some(reply) => send_handle(reply, opened, flags),
                None => opened.into_iter().for_each(|handle| filesystem.release(handle)),
            }
        });
    }

    fn read(
        &self,
        request: &Request,
        _: INodeNo,
        handle: FileHandle,
        offset: u64,
        size: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        let read = ReadRequest {
            unique: request.request_id().0,
            handle: HandleId(handle.0),
            offset,
            size,
        };
        if self.filesystem.read_may_wait(read.handle) {
            let (filesystem, device) = (self.filesystem.clone(), self.device.clone());
            self.parked.run(request.pid(), reply, move |waiting| {
                read.serve(&filesystem, &device, || waiting.take());
            });
        } else {
            let mut reply = Some(reply);
            self.shifts.serve(|| read.serve(&self.filesystem, &self.device, || reply.take()));
        }
    }

    fn write(
        &self,
        _: &Request,
        _: INodeNo,
        handle: FileHandle,
        offset: u64,
        data: &[u8],
        flags: WriteFlags,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let from_cache = flags.contains(WriteFlags::FUSE_WRITE_CACHE);
        let mut reply = Some(reply);
        let mut answer = |outcome| match (reply.take(), outcome) {
            (Some(reply), Ok(())) => reply.written(data.len() as u32),
            (Some(reply), Err(errno)) => reply.error(errno),
            (None, _) => {}
        };
        self.shifts.serve(|| {
            let accepted = || answer(Ok(()));
            let written = call(|| {
                self.filesystem.write(HandleId(handle.0), offset, data, from_cache, accepted)
            });
            answer(written);
        });
    }

    fn flush(&self, _: &Request, _: INodeNo, handle: FileHandle, _: LockOwner, reply: ReplyEmpty) {
        send_done(reply, call(|| self.filesystem.flush(HandleId(handle.0))));
    }

    fn fsync(&self, _: &Request, _: INodeNo, handle: FileHandle, _: bool, reply: ReplyEmpty) {
        send_done(reply, call(|| self.filesystem.sync(HandleId(handle.0))));
    }

    fn release(
        &self,
        request: &Request,
        inode: INodeNo,
        handle: FileHandle,
        flags: OpenFlags,
        _: Option<LockOwner>,
        _: bool,
        reply: ReplyEmpty,
    ) {
        self.releasedir(request, inode, handle, flags, reply);
    }

    fn opendir(&self, _: &Request, _: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        send_handle(reply, Ok(self.filesystem.open_directory()), FopenFlags::empty());
    }

    fn readdir(
        &self,
        _: &Request,
        inode: INodeNo,
        handle: FileHandle,
        offset: u64,
        mut reply: ReplyDirectory,
    ) {
        let listing =
            match call(|| self.filesystem.listing(Inode(inode.0), HandleId(handle.0), offset == 0))
            {
                Ok(listing) => listing,
                Err(errno) => return reply.error(errno),
            };
        for (next, entry) in (offset + 1..).zip(listing.iter().skip(offset as usize)) {
            if reply.add(INodeNo(entry.inode.0), next, file_type(entry.kind), &entry.name) {
                break;
            }
        }
        reply.ok();
    }

    fn fsyncdir(
        &self,
        request: &Request,
        inode: INodeNo,
        handle: FileHandle,
        data: bool,
        reply: ReplyEmpty,
    ) {
        self.fsync(request, inode, handle, data, reply);
    }

    fn releasedir(
        &self,
        _: &Request,
        _: INodeNo,
        handle: FileHandle,
        _: OpenFlags,
        reply: ReplyEmpty,
    ) {
        let release = || {
            self.filesystem.release(HandleId(handle.0));
            Ok(())
        };
        send_done(reply, call(release));
    }

    fn statfs(&self, _: &Request, _: INodeNo, reply: ReplyStatfs) {
        const BLOCK: u64 = 4096;
        match call(|| Ok(self.filesystem.capacity())) {
            Ok((capacity, nodes)) => {
                let (blocks, free) = (capacity.total / BLOCK, capacity.available / BLOCK);
                let (size, longest) = (BLOCK as u32, LONGEST_NAME as u32);
                reply.statfs(blocks, free, free, nodes as u64 + free, free, size, longest, size);
            }
            Err(errno) => reply.error(errno),
        }
    }
}
