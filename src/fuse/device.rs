//! Answers a read from several buffers in one call, which `fuser` cannot.
//!
//! Most reads of a view span two pieces. To join them first would put one more copy on the path that
//! the reader waits for.

use std::fs::File;
use std::io::{IoSlice, Write};
use std::os::fd::BorrowedFd;
use std::sync::OnceLock;

use fuser::ReplyData;

/// The length of `struct fuse_out_header`.
const HEADER: usize = 16;

/// Far fewer than the kernel takes in one call.
const MOST_PARTS: usize = 64;

/// The session's end of `/dev/fuse`, once it is mounted.
#[derive(Default)]
pub struct FuseDevice(OnceLock<File>);

impl FuseDevice {
    /// Keeps a copy of the session's descriptor. Without one, parts are joined.
    pub fn attach(&self, descriptor: BorrowedFd) {
        let _ = descriptor.try_clone_to_owned().map(|copy| self.0.set(copy.into()));
    }

    /// Sends `parts` as the `reply` to the request with the number `unique`.
    pub fn send(&self, unique: u64, reply: ReplyData, parts: &[&[u8]]) {
        match parts {
            [part] => reply.data(part),
            // To drop the reply would answer a second time. It owns only a count on the session's
            // descriptor, which is open until the process ends.
            _ if self.write(unique, parts) => std::mem::forget(reply),
            _ => reply.data(&parts.concat()),
        }
    }

    /// The device takes a message whole or not at all.
    fn write(&self, unique: u64, parts: &[&[u8]]) -> bool {
        let Some(mut device) = self.0.get().filter(|_| parts.len() <= MOST_PARTS) else {
            return false;
        };
        let length = HEADER + parts.iter().map(|part| part.len()).sum::<usize>();
        let mut header = [0; HEADER];
        header[..4].copy_from_slice(&(length as u32).to_ne_bytes());
        header[8..].copy_from_slice(&unique.to_ne_bytes());
        let message = [&header[..]].into_iter().chain(parts.iter().copied()).map(IoSlice::new);
        device.write_vectored(&Vec::from_iter(message)).is_ok()
    }
}
