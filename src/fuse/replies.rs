//! Turns the filesystem's results into FUSE replies: errors, attributes, and how long to cache them.

use std::fmt;
use std::io::IoSlice;
use std::time::{Duration, SystemTime};

use fuser::{
    Errno, FileAttr, FileHandle, FileType, FopenFlags, Generation, INodeNo, ReplyAttr, ReplyCreate,
    ReplyData, ReplyEmpty, ReplyEntry, ReplyOpen,
};

use crate::error::{Result, SortfsError, contain};
use crate::fs::{FileKind, FileStat, HandleId, Inode};

/// The size of call that `st_blksize` asks for.
pub const PREFERRED_CALL_BYTES: u32 = 1 << 20;

/// Inode numbers are never reused, so they need no generations.
const GENERATION: Generation = Generation(0);

/// Runs the `work` of a request of the thread `pid`. A failure is logged with `description`, and a
/// panic fails this request alone.
pub fn attempt<T>(
    pid: u32,
    description: fmt::Arguments,
    work: impl FnOnce() -> Result<T>,
) -> Result<T, Errno> {
    contain(work).map_err(|error| {
        // Most failures are routine, such as ENOENT, or were logged where they arose.
        let is_bug = matches!(error, SortfsError::Internal(_));
        let level = if is_bug { log::Level::Error } else { log::Level::Debug };
        log::log!(level, "{description} failed for pid {pid}: {error}");
        Errno::from_i32(error.errno())
    })
}

/// FUSE's name for a kind of file.
pub fn file_type(kind: FileKind) -> FileType {
    match kind {
        FileKind::File => FileType::RegularFile,
        FileKind::Directory => FileType::Directory,
        FileKind::Link => FileType::Symlink,
    }
}

fn system_time(nanoseconds: i64) -> SystemTime {
    let distance = Duration::from_nanos(nanoseconds.unsigned_abs());
    if nanoseconds < 0 {
        SystemTime::UNIX_EPOCH - distance
    } else {
        SystemTime::UNIX_EPOCH + distance
    }
}

fn file_attributes(inode: Inode, stat: FileStat) -> FileAttr {
    FileAttr {
        ino: INodeNo(inode.0),
        size: stat.size,
        blocks: stat.size.div_ceil(512),
        atime: system_time(stat.attributes.accessed),
        mtime: system_time(stat.attributes.modified),
        ctime: system_time(stat.attributes.changed),
        crtime: SystemTime::UNIX_EPOCH,
        kind: file_type(stat.kind),
        perm: stat.attributes.mode as u16,
        nlink: stat.links,
        uid: stat.attributes.uid,
        gid: stat.attributes.gid,
        rdev: 0,
        blksize: PREFERRED_CALL_BYTES,
        flags: 0,
    }
}

/// How long the kernel may cache attributes. An input's change only through the kernel. Those of
/// views and status files change by themselves, so the kernel must ask each time.
fn attribute_lifetime(inode: Inode) -> Duration {
    if inode.is_input() { Duration::from_secs(1) } else { Duration::ZERO }
}

/// Answers a lookup. The kernel knows a version of a view by another number than `stat` shows.
pub fn send_entry(reply: ReplyEntry, found: Result<(Inode, FileStat), Errno>) {
    match found {
        Ok((inode, stat)) => {
            let lifetime = attribute_lifetime(inode);
            // A file's name may come to stand for another number. A directory's never does.
            let is_directory = stat.kind == FileKind::Directory;
            let name_lifetime = if is_directory { lifetime } else { Duration::ZERO };
            let attributes = file_attributes(inode, stat);
            reply.entry_with_ttls(&lifetime, &name_lifetime, &attributes, GENERATION);
        }
        Err(errno) => reply.error(errno),
    }
}

/// Answers a request that made a file, a directory or a link.
pub fn send_new_entry(reply: ReplyEntry, made: Result<FileStat, Errno>) {
    send_entry(reply, made.map(|stat| (stat.inode, stat)));
}

/// Answers a request that made a file and opened it.
pub fn send_created(reply: ReplyCreate, stat: FileStat, handle: HandleId, flags: FopenFlags) {
    let attributes = file_attributes(stat.inode, stat);
    reply.created(&Duration::ZERO, &attributes, GENERATION, FileHandle(handle.0), flags);
}

/// Answers with the attributes of a file.
pub fn send_attributes(reply: ReplyAttr, stat: Result<FileStat, Errno>) {
    match stat {
        Ok(stat) => reply.attr(&attribute_lifetime(stat.inode), &file_attributes(stat.inode, stat)),
        Err(errno) => reply.error(errno),
    }
}

/// Answers a request that has no result.
pub fn send_done(reply: ReplyEmpty, done: Result<(), Errno>) {
    match done {
        Ok(()) => reply.ok(),
        Err(errno) => reply.error(errno),
    }
}

/// Answers an `open`.
pub fn send_handle(reply: ReplyOpen, opened: Result<HandleId, Errno>, flags: FopenFlags) {
    match opened {
        Ok(handle) => reply.opened(FileHandle(handle.0), flags),
        Err(errno) => reply.error(errno),
    }
}

/// Answers a read. Most reads of a view span two pieces of its merge, and to join the `parts`
/// first would put one more copy on the path that the reader waits for.
pub fn send_parts(reply: ReplyData, parts: &[&[u8]]) {
    reply.data_vectored(&Vec::from_iter(parts.iter().map(|part| IoSlice::new(part))));
}
