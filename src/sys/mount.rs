//! The system calls that mount and unmount, and that a daemon makes on its own mount.

use std::ffi::{CString, c_int, c_ulong};
use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};
use std::os::unix::fs::OpenOptionsExt;
use std::os::unix::net::UnixStream;
use std::path::Path;

use super::syscall::checked;

/// Mounts a FUSE filesystem, which takes privilege. `source` is only a label.
pub fn mount_fuse(source: &str, mountpoint: &Path, flags: c_ulong, data: &str) -> io::Result<()> {
    let source = CString::new(source)?;
    let target = CString::new(mountpoint.as_os_str().as_encoded_bytes())?;
    let data = CString::new(data)?;
    // SAFETY: all four strings end in a NUL.
    checked(unsafe {
        libc::mount(source.as_ptr(), target.as_ptr(), c"fuse".as_ptr(), flags, data.as_ptr().cast())
    })
}

/// Unmounts, which takes privilege. With `lazily`, a busy mount goes once it is no longer used.
pub fn unmount(mountpoint: &Path, lazily: bool) -> io::Result<()> {
    let path = CString::new(mountpoint.as_os_str().as_encoded_bytes())?;
    // SAFETY: the path ends in a NUL.
    checked(unsafe { libc::umount2(path.as_ptr(), if lazily { libc::MNT_DETACH } else { 0 }) })
}

/// Takes the descriptor that has been sent over `socket` with one byte, as `fusermount3` sends it.
/// Does not wait.
pub fn receive_descriptor(socket: &UnixStream) -> io::Result<OwnedFd> {
    /// A control message with room for one descriptor.
    #[repr(C)]
    struct DescriptorMessage {
        header: libc::cmsghdr,
        descriptor: c_int,
    }
    let mut byte = 0_u8;
    let mut data = libc::iovec { iov_base: (&raw mut byte).cast(), iov_len: 1 };
    // SAFETY: all zeros are valid for both structures. `message` points only to live values, with
    // their sizes. A descriptor that arrives is new to this process, so nothing else owns it.
    unsafe {
        let mut control: DescriptorMessage = std::mem::zeroed();
        let mut message: libc::msghdr = std::mem::zeroed();
        message.msg_iov = &raw mut data;
        message.msg_iovlen = 1;
        message.msg_control = (&raw mut control).cast();
        message.msg_controllen = size_of::<DescriptorMessage>() as _;
        let flags = libc::MSG_CMSG_CLOEXEC | libc::MSG_DONTWAIT;
        checked(libc::recvmsg(socket.as_raw_fd(), &mut message, flags) as c_int)?;
        let arrived = control.header.cmsg_level == libc::SOL_SOCKET
            && control.header.cmsg_type == libc::SCM_RIGHTS
            && control.header.cmsg_len as usize
                >= libc::CMSG_LEN(size_of::<c_int>() as u32) as usize;
        if !arrived {
            return Err(io::Error::other("no descriptor was sent"));
        }
        Ok(OwnedFd::from_raw_fd(control.descriptor))
    }
}

/// Opens and syncs a file in a mount that this very process serves.
///
/// The wait for a FUSE request cannot be killed; it ends when the last descriptor of `/dev/fuse`
/// is closed. If the waiting thread shared that descriptor, SIGKILL would leave the process stuck
/// for ever. So the wait happens on a thread that has given up all descriptors but the standard three.
pub fn sync_file_in_own_mount(path: &Path) -> io::Result<()> {
    let sync = || {
        // SAFETY: the descriptors close in this thread's own copy of the table alone, and the
        // thread uses none of them. Before Linux 5.9 the call fails and changes nothing.
        unsafe { libc::syscall(libc::SYS_close_range, 3, u32::MAX, libc::CLOSE_RANGE_UNSHARE) };
        // The name may have been given to a link meanwhile, which must not be followed.
        let flags = libc::O_NOFOLLOW | libc::O_NONBLOCK;
        File::options().read(true).custom_flags(flags).open(path)?.sync_all()
    };
    std::thread::scope(|scope| {
        let thread = std::thread::Builder::new().spawn_scoped(scope, sync)?;
        thread.join().unwrap_or_else(|_| Err(io::Error::other("the sync panicked")))
    })
}
