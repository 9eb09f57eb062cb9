//! Turns each FUSE request into a call on the filesystem.
//!
//! `fuser` answers `ENOSYS` to every request that has no method here, which the kernel turns into
//! `EOPNOTSUPP` or handles by itself.

use std::ffi::OsStr;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, SystemTime};
use std::{fmt, io};

use fuser::{
    BsdFileFlags, Errno, FileHandle, FopenFlags, INodeNo, InitFlags, KernelConfig, LockOwner,
    OpenAccMode, OpenFlags, Owner, RenameFlags, ReplyAttr, ReplyCreate, ReplyData, ReplyDirectory,
    ReplyEmpty, ReplyEntry, ReplyOpen, ReplyStatfs, ReplyWrite, Request, RequestId, TimeOrNow,
    WriteFlags,
};

use super::io_mode::IoMode;
use super::options::SessionOptions;
use super::replies::{
    PREFERRED_CALL_BYTES, attempt, file_type, send_attributes, send_created, send_done, send_entry,
    send_handle, send_new_entry, send_parts,
};
use super::throttle::RequestThrottle;
use super::waiting::WaitingRequests;
use crate::error::{Result, SortfsError};
use crate::fs::{AccessMode, AttributeChanges, Caller, Filesystem, HandleId, Inode, LONGEST_NAME};
use crate::sys::process;

/// Serves the requests of one mount.
pub struct RequestHandler {
    filesystem: Arc<Filesystem>,
    options: SessionOptions,
    mounting_user: u32,
    threads: usize,
    waiting: WaitingRequests,
    throttle: RequestThrottle,
}

impl RequestHandler {
    /// A handler that `threads` threads will call.
    pub fn new(filesystem: Arc<Filesystem>, options: SessionOptions, threads: usize) -> Self {
        Self {
            filesystem,
            options,
            mounting_user: process::user_id(),
            threads,
            waiting: WaitingRequests::default(),
            throttle: RequestThrottle::new(threads),
        }
    }

    /// Runs the `work` of a request that goes by a name or an inode.
    ///
    /// Under `allow_root` the kernel lets everyone in, and third users are refused here. Requests
    /// on an open file do not come this way: whoever inherits a descriptor may use it.
    fn admit<T>(
        &self,
        request: &Request,
        description: fmt::Arguments,
        work: impl FnOnce(Caller) -> Result<T>,
    ) -> Result<T, Errno> {
        let caller = Caller {
            uid: request.uid().unwrap_or(u32::MAX),
            gid: request.gid().unwrap_or(u32::MAX),
            pid: request.pid(),
        };
        let is_third_user = caller.uid != 0 && caller.uid != self.mounting_user;
        attempt(caller.pid, description, || {
            if self.options.allow_root && is_third_user {
                return Err(SortfsError::Refused(libc::EACCES));
            }
            work(caller)
        })
    }

    /// As [`Self::admit`], for `work` that changes the tree.
    fn change_tree<T>(
        &self,
        request: &Request,
        description: fmt::Arguments,
        work: impl FnOnce(Caller) -> Result<T>,
    ) -> Result<T, Errno> {
        self.admit(request, description, |caller| self.sync_if_asked(work(caller)?))
    }

    /// Passes on the `result` of a change of the tree, which under `sync` or `dirsync` is first
    /// made durable. The kernel leaves that to the daemon.
    fn sync_if_asked<T>(&self, result: T) -> Result<T> {
        if self.options.flags.sync || self.options.flags.sync_directories {
            self.filesystem.sync_tree()?;
        }
        Ok(result)
    }

    /// Has a writer of a live file bypass the page cache, where no view would see its records.
    fn flags_for_live_file(&self, handle: HandleId) -> FopenFlags {
        let is_direct =
            self.options.io != IoMode::Cached && self.filesystem.writes_live_file(handle);
        if is_direct { FopenFlags::FOPEN_DIRECT_IO } else { FopenFlags::empty() }
    }

    /// Chooses whether a new handle bypasses the page cache.
    fn open_flags(
        &self,
        request: &Request,
        inode: Inode,
        access: AccessMode,
        flags: i32,
    ) -> FopenFlags {
        let pid = request.pid();
        let is_direct =
            self.options.io.is_direct(pid, access, flags & libc::O_ACCMODE == libc::O_WRONLY);
        let way = if is_direct { "bypasses" } else { "uses" };
        log::debug!("pid {pid} opens {inode:?} for {access:?}, and {way} the page cache");
        if is_direct { FopenFlags::FOPEN_DIRECT_IO } else { FopenFlags::empty() }
    }

    fn remove(&self, request: &Request, parent: INodeNo, name: &OsStr) -> Result<(), Errno> {
        let remove = |_| self.filesystem.remove(Inode(parent.0), name);
        self.change_tree(request, format_args!("removal of {name:?}"), remove)
    }

    fn sync(&self, request: &Request, inode: INodeNo, handle: FileHandle) -> Result<(), Errno> {
        let sync = || self.filesystem.sync(HandleId(handle.0));
        attempt(request.pid(), format_args!("fsync of {inode:?}"), sync)
    }

    fn close(&self, request: &Request, inode: INodeNo, handle: FileHandle) -> Result<(), Errno> {
        attempt(request.pid(), format_args!("release of {inode:?}"), || {
            self.filesystem.release(HandleId(handle.0));
            Ok(())
        })
    }
}

/// A read that has yet to be answered.
struct ReadRequest {
    pid: u32,
    inode: INodeNo,
    handle: HandleId,
    offset: u64,
    size: usize,
}

impl ReadRequest {
    /// Reads, and sends the bytes or the error unless `take_reply` finds the request answered.
    fn serve(self, filesystem: &Filesystem, mut take_reply: impl FnMut() -> Option<ReplyData>) {
        let Self { pid, inode, handle, offset, size } = self;
        let read = attempt(pid, format_args!("read of {inode:?} at {offset}"), || {
            filesystem.read(handle, offset, size, |parts| {
                if let Some(reply) = take_reply() {
                    send_parts(reply, parts);
                }
            })
        });
        if let Err(errno) = read
            && let Some(reply) = take_reply()
        {
            reply.error(errno);
        }
    }
}

/// A time as nanoseconds since 1970, clamped to the 292 years that fit on either side.
fn nanoseconds(time: TimeOrNow) -> i64 {
    let time = if let TimeOrNow::SpecificTime(time) = time { time } else { SystemTime::now() };
    let clamp = |distance: Duration| distance.as_nanos().min(i64::MAX as u128) as i64;
    time.duration_since(SystemTime::UNIX_EPOCH)
        .map_or_else(|before| -clamp(before.duration()), clamp)
}

impl fuser::Filesystem for RequestHandler {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        let mut wanted = InitFlags::FUSE_PARALLEL_DIROPS | InitFlags::FUSE_DIRECT_IO_ALLOW_MMAP;
        wanted.set(InitFlags::FUSE_WRITEBACK_CACHE, self.options.io != IoMode::Direct);
        let granted = wanted & config.capabilities();
        log::debug!("the kernel grants {granted:?}, and lacks {:?}", wanted - granted);
        // Write-back and read-ahead get a third of the threads, so one file cannot take them all.
        let background_requests = (self.threads / 3).max(1) as u16;
        // Every thread has a buffer for the longest write, so a small budget gets short writes.
        let longest_write = (self.filesystem.budget() / 64).min(PREFERRED_CALL_BYTES as usize);
        // A kernel that refuses one of these settings can still be served.
        let _ = config.add_capabilities(granted);
        let _ = config.set_max_background(background_requests);
        let _ = config.set_congestion_threshold(background_requests);
        let _ = config.set_max_write(longest_write as u32);
        Ok(())
    }

    fn interrupt(&self, _: &Request, interrupted: RequestId) -> Result<(), Errno> {
        self.waiting.interrupt(interrupted)
    }

    fn lookup(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let look_up = |caller| self.filesystem.lookup(caller, Inode(parent.0), name);
        send_entry(reply, self.admit(request, format_args!("lookup of {name:?}"), look_up));
    }

    fn forget(&self, _: &Request, inode: INodeNo, lookups: u64) {
        self.filesystem.forget(Inode(inode.0), lookups);
    }

    fn getattr(&self, request: &Request, inode: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        // The kernel also asks on behalf of whoever reads or writes an inherited descriptor.
        let stat = || self.filesystem.stat(Inode(inode.0));
        send_attributes(reply, attempt(request.pid(), format_args!("stat of {inode:?}"), stat));
    }

    fn setattr(
        &self,
        request: &Request,
        inode: INodeNo,
        mode: Option<u32>,
        uid: Option<u32>,
        gid: Option<u32>,
        size: Option<u64>,
        accessed: Option<TimeOrNow>,
        modified: Option<TimeOrNow>,
        _changed: Option<SystemTime>,
        handle: Option<FileHandle>,
        _created: Option<SystemTime>,
        _change_time_on_macos: Option<SystemTime>,
        _backup_time: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        _clear_setuid: bool,
        reply: ReplyAttr,
    ) {
        let accessed = accessed.map(nanoseconds);
        let modified = modified.map(nanoseconds);
        let changes = AttributeChanges { mode, uid, gid, size, accessed, modified };
        let change =
            || self.sync_if_asked(self.filesystem.set_attributes(Inode(inode.0), changes)?);
        let description = format_args!("setattr of {inode:?}");
        // With a handle, this is `ftruncate` or the write-back of a file's times.
        let changed = match handle {
            Some(_) => attempt(request.pid(), description, change),
            None => self.admit(request, description, |_| change()),
        };
        send_attributes(reply, changed);
    }

    fn readlink(&self, request: &Request, inode: INodeNo, reply: ReplyData) {
        let read_link = |_| self.filesystem.read_link(Inode(inode.0));
        match self.admit(request, format_args!("readlink of {inode:?}"), read_link) {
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
        _umask: u32,
        _device: u32,
        _: Owner,
        reply: ReplyEntry,
    ) {
        let make = |caller| match mode & libc::S_IFMT {
            libc::S_IFREG => self.filesystem.make_file(caller, Inode(parent.0), name, mode, false),
            _ => Err(SortfsError::Refused(libc::EPERM)),
        };
        send_new_entry(reply, self.change_tree(request, format_args!("mknod of {name:?}"), make));
    }

    fn mkdir(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        _umask: u32,
        _: Owner,
        reply: ReplyEntry,
    ) {
        let make = |caller| self.filesystem.make_directory(caller, Inode(parent.0), name, mode);
        send_new_entry(reply, self.change_tree(request, format_args!("mkdir of {name:?}"), make));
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
        let make = |caller| self.filesystem.make_link(caller, Inode(parent.0), name, target);
        send_new_entry(reply, self.change_tree(request, format_args!("symlink {name:?}"), make));
    }

    fn link(&self, request: &Request, _: INodeNo, _: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let refuse = |_| Err(SortfsError::Refused(libc::EPERM));
        send_new_entry(reply, self.admit(request, format_args!("hard link {name:?}"), refuse));
    }

    fn unlink(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        send_done(reply, self.remove(request, parent, name));
    }

    fn rmdir(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        send_done(reply, self.remove(request, parent, name));
    }

    fn rename(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        new_parent: INodeNo,
        new_name: &OsStr,
        flags: RenameFlags,
        _: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        let rename = |_| {
            if !flags.difference(RenameFlags::RENAME_NOREPLACE).is_empty() {
                return Err(SortfsError::Refused(libc::EINVAL));
            }
            let may_replace = flags.is_empty();
            let from = (Inode(parent.0), name);
            let to = (Inode(new_parent.0), new_name);
            self.filesystem.rename(from, to, may_replace)
        };
        let description = format_args!("rename of {name:?} to {new_name:?}");
        send_done(reply, self.change_tree(request, description, rename));
    }

    fn create(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        _umask: u32,
        flags: i32,
        _clear_setuid: bool,
        _: Owner,
        reply: ReplyCreate,
    ) {
        let for_writing = flags & libc::O_ACCMODE != libc::O_RDONLY;
        let access = if for_writing { AccessMode::Create } else { AccessMode::Read };
        let description = format_args!("creation of {name:?}");
        let make =
            |caller| self.filesystem.make_file(caller, Inode(parent.0), name, mode, for_writing);
        let stat = match self.change_tree(request, description, make) {
            Ok(stat) => stat,
            Err(errno) => return reply.error(errno),
        };
        let open = |caller| self.filesystem.open(caller, stat.inode, access, &|| true);
        match self.admit(request, description, open) {
            Ok(handle) => {
                let open_flags = self.open_flags(request, stat.inode, access, flags);
                send_created(reply, stat, handle, open_flags | self.flags_for_live_file(handle));
            }
            Err(errno) => reply.error(errno),
        }
    }

    fn open(&self, request: &Request, inode: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        let inode = Inode(inode.0);
        let for_writing = flags.acc_mode() != OpenAccMode::O_RDONLY;
        let access = if for_writing { AccessMode::Write } else { AccessMode::Read };
        let caller = match self.admit(request, format_args!("open of {inode:?}"), Ok) {
            Ok(caller) => caller,
            Err(errno) => return reply.error(errno),
        };
        let open_flags = self.open_flags(request, inode, access, flags.0);
        let open = move |filesystem: &Arc<Filesystem>, is_wanted: &dyn Fn() -> bool| {
            let open = || filesystem.open(caller, inode, access, is_wanted);
            attempt(caller.pid, format_args!("open of {inode:?}"), open)
        };
        if !self.filesystem.is_view(inode) {
            let opened = open(&self.filesystem, &|| true);
            let live_flags = opened.map_or(FopenFlags::empty(), |it| self.flags_for_live_file(it));
            return send_handle(reply, opened, open_flags | live_flags);
        }
        let filesystem = self.filesystem.clone();
        self.waiting.run(request.request_id(), caller.pid, reply, move |pending| {
            let opened = open(&filesystem, &|| pending.is_wanted());
            if let Some(reply) = pending.take() {
                send_handle(reply, opened, open_flags);
            } else if let Ok(handle) = opened {
                // The caller was interrupted, so the kernel will never release this handle.
                filesystem.release(handle);
            }
        });
    }

    fn read(
        &self,
        request: &Request,
        inode: INodeNo,
        handle: FileHandle,
        offset: u64,
        size: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        let pid = request.pid();
        let handle = HandleId(handle.0);
        let read = ReadRequest { pid, inode, handle, offset, size: size as usize };
        if self.filesystem.read_may_wait(handle) {
            let filesystem = self.filesystem.clone();
            self.waiting.run(request.request_id(), pid, reply, move |pending| {
                read.serve(&filesystem, || pending.take());
            });
        } else {
            let mut reply = Some(reply);
            self.throttle.serve(|| read.serve(&self.filesystem, || reply.take()));
        }
    }

    fn write(
        &self,
        request: &Request,
        inode: INodeNo,
        handle: FileHandle,
        offset: u64,
        data: &[u8],
        write_flags: WriteFlags,
        open_flags: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let handle = HandleId(handle.0);
        let from_cache = write_flags.contains(WriteFlags::FUSE_WRITE_CACHE);
        // The kernel sets this flag for O_SYNC, O_DSYNC, RWF_DSYNC and `-o sync`. It follows a
        // cached write with an fsync of its own, but leaves a direct one to the daemon.
        let must_be_durable = !from_cache && open_flags.0 & libc::O_DSYNC != 0;
        let mut reply = Some(reply);
        let mut answer_once = |outcome| match (reply.take(), outcome) {
            (Some(reply), Ok(())) => reply.written(data.len() as u32),
            (Some(reply), Err(errno)) => reply.error(errno),
            (None, _) => {}
        };
        self.throttle.serve(|| {
            let written =
                attempt(request.pid(), format_args!("write to {inode:?} at {offset}"), || {
                    if must_be_durable {
                        self.filesystem.write(handle, offset, data, from_cache, || ())?;
                        self.filesystem.sync(handle)
                    } else {
                        // Answered before the bytes are copied, so that the caller works meanwhile.
                        self.filesystem
                            .write(handle, offset, data, from_cache, || answer_once(Ok(())))
                    }
                });
            answer_once(written);
        });
    }

    fn flush(
        &self,
        request: &Request,
        inode: INodeNo,
        handle: FileHandle,
        _: LockOwner,
        reply: ReplyEmpty,
    ) {
        let flush = || self.filesystem.flush(HandleId(handle.0));
        send_done(reply, attempt(request.pid(), format_args!("close of {inode:?}"), flush));
    }

    fn fsync(
        &self,
        request: &Request,
        inode: INodeNo,
        handle: FileHandle,
        _: bool,
        reply: ReplyEmpty,
    ) {
        send_done(reply, self.sync(request, inode, handle));
    }

    fn release(
        &self,
        request: &Request,
        inode: INodeNo,
        handle: FileHandle,
        _: OpenFlags,
        _: Option<LockOwner>,
        _flush: bool,
        reply: ReplyEmpty,
    ) {
        send_done(reply, self.close(request, inode, handle));
    }

    fn opendir(&self, request: &Request, inode: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        let open = |_| Ok(self.filesystem.open_directory());
        let opened = self.admit(request, format_args!("opendir of {inode:?}"), open);
        send_handle(reply, opened, FopenFlags::empty());
    }

    fn readdir(
        &self,
        request: &Request,
        inode: INodeNo,
        handle: FileHandle,
        offset: u64,
        mut reply: ReplyDirectory,
    ) {
        let listed = attempt(request.pid(), format_args!("readdir of {inode:?}"), || {
            let handle = HandleId(handle.0);
            self.filesystem.read_directory(Inode(inode.0), handle, offset, |next_offset, entry| {
                reply.add(INodeNo(entry.inode.0), next_offset, file_type(entry.kind), &entry.name)
            })
        });
        match listed {
            Ok(()) => reply.ok(),
            Err(errno) => reply.error(errno),
        }
    }

    fn fsyncdir(
        &self,
        request: &Request,
        inode: INodeNo,
        handle: FileHandle,
        _: bool,
        reply: ReplyEmpty,
    ) {
        send_done(reply, self.sync(request, inode, handle));
    }

    fn releasedir(
        &self,
        request: &Request,
        inode: INodeNo,
        handle: FileHandle,
        _: OpenFlags,
        reply: ReplyEmpty,
    ) {
        send_done(reply, self.close(request, inode, handle));
    }

    fn statfs(&self, request: &Request, _: INodeNo, reply: ReplyStatfs) {
        const BLOCK_BYTES: u32 = 4096;
        match self.admit(request, format_args!("statfs"), |_| Ok(self.filesystem.capacity())) {
            Ok((capacity, files)) => {
                let blocks = capacity.total / u64::from(BLOCK_BYTES);
                let free_blocks = capacity.available / u64::from(BLOCK_BYTES);
                // There is no limit on files, so each free block is shown as room for one.
                let free_files = free_blocks;
                reply.statfs(
                    blocks,
                    free_blocks,
                    free_blocks,
                    files as u64 + free_files,
                    free_files,
                    BLOCK_BYTES,
                    LONGEST_NAME as u32,
                    BLOCK_BYTES,
                );
            }
            Err(errno) => reply.error(errno),
        }
    }
}
