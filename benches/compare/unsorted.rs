//! The same bytes into and out of a FUSE filesystem that stores them and does not sort.
//!
//! It writes to the page cache of the store's disk, keeps no checksums and never syncs.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use fuser::{ReplyData, ReplyWrite};
use parking_lot::Mutex;

use crate::data::Input;
use crate::passthrough::{self, Device};
use crate::report::Measurement;
use crate::shell::{self, command};
use crate::{Bench, Result};

/// Times `cp` in and `cat` out, on a fresh mount.
pub fn time(bench: &Bench, input: &Input) -> Result<Measurement> {
    let mounted = passthrough::mount(bench, Arc::new(Immediate::default()))?;
    let copy = mounted.point.join(input.name());
    let copy_in = shell::time(command!("cp", &input.path, &copy))?;
    let read_out = shell::time(command!("cat", &copy))?;
    shell::time(command!("rm", &copy))?;
    Ok(Measurement { seconds: copy_in + read_out, peak_memory: None, passes: None })
}

/// A device that answers as soon as the page cache has.
#[derive(Default)]
struct Immediate {
    buffer: Mutex<Vec<u8>>,
}

impl Device for Immediate {
    fn read(&self, file: &File, offset: u64, size: usize, reply: ReplyData) {
        let mut buffer = self.buffer.lock();
        if buffer.len() < size {
            buffer.resize(size, 0);
        }
        match file.read_at(&mut buffer[..size], offset) {
            Ok(count) => reply.data(&buffer[..count]),
            Err(error) => reply.error(error.into()),
        }
    }

    fn write(&self, file: &File, offset: u64, data: &[u8], reply: ReplyWrite) {
        match file.write_all_at(data, offset) {
            Ok(()) => reply.written(data.len() as u32),
            Err(error) => reply.error(error.into()),
        }
    }
}
