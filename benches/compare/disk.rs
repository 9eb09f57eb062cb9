//! A simulated disk: a set bandwidth and seek time, and one transfer at a time.
//!
//! Each transfer is booked on the disk's own clock as it arrives, and answered when that time
//! comes. If the answer goes out late, because a sleep overran, the next transfer is booked that
//! much earlier. Time that the client leaves the disk idle is never given back.

use std::fs::File;
use std::os::fd::{AsRawFd, RawFd};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use crossbeam_channel::Sender;
use fuser::{ReplyData, ReplyWrite};
use parking_lot::Mutex;

use crate::passthrough::{self, Device, Mounted};
use crate::{Bench, Result};

/// What a transfer costs that does not start where the last one ended.
pub const SEEK: Duration = Duration::from_micros(500);

/// What a disk has been asked to do.
#[derive(Clone, Copy, Default)]
pub struct Usage {
    pub written: u64,
    pub read: u64,
    pub seeks: u64,
    pub peak_space: u64,
}

/// A mounted, simulated disk.
pub struct Disk {
    mounted: Mounted,
    state: Arc<Mutex<State>>,
}

impl Disk {
    pub fn mount(bench: &Bench, bytes_per_second: f64) -> Result<Self> {
        let state = State {
            free_at: Instant::now(),
            late: Duration::ZERO,
            head: None,
            usage: Usage::default(),
        };
        let state = Arc::new(Mutex::new(state));
        let (answers, queue) = crossbeam_channel::unbounded::<Answer>();
        let clock = state.clone();
        std::thread::spawn(move || {
            for Answer { due, send } in queue {
                std::thread::sleep(due.saturating_duration_since(Instant::now()));
                clock.lock().late = due.elapsed();
                send();
            }
        });
        let device = Paced { bytes_per_second, state: state.clone(), answers };
        Ok(Self { mounted: passthrough::mount(bench, Arc::new(device))?, state })
    }

    pub fn path(&self) -> &Path {
        &self.mounted.point
    }

    /// The usage since the last call.
    pub fn take_usage(&self) -> Usage {
        std::mem::take(&mut self.state.lock().usage)
    }
}

struct State {
    /// When the last transfer booked will end.
    free_at: Instant,
    /// How late the last answer was.
    late: Duration,
    /// The file and offset at which that transfer ends.
    head: Option<(RawFd, u64)>,
    usage: Usage,
}

struct Answer {
    due: Instant,
    send: Box<dyn FnOnce() + Send>,
}

struct Paced {
    bytes_per_second: f64,
    state: Arc<Mutex<State>>,
    answers: Sender<Answer>,
}

impl Paced {
    /// When a transfer that arrives now will end.
    fn book(&self, file: &File, offset: u64, size: usize) -> Instant {
        let mut state = self.state.lock();
        let mut cost = Duration::from_secs_f64(size as f64 / self.bytes_per_second);
        let end = (file.as_raw_fd(), offset + size as u64);
        if state.head.replace(end) != Some((file.as_raw_fd(), offset)) {
            state.usage.seeks += 1;
            cost += SEEK;
        }
        let arrival = Instant::now() - std::mem::take(&mut state.late);
        state.free_at = state.free_at.max(arrival) + cost;
        state.free_at
    }

    fn answer(&self, due: Instant, send: impl FnOnce() + Send + 'static) {
        // With the clock thread gone the reply is dropped, which answers EIO.
        let _ = self.answers.send(Answer { due, send: Box::new(send) });
    }
}

impl Device for Paced {
    fn read(&self, file: &File, offset: u64, size: usize, reply: ReplyData) {
        let due = self.book(file, offset, size);
        self.state.lock().usage.read += size as u64;
        let mut buffer = vec![0; size];
        match file.read_at(&mut buffer, offset) {
            Ok(count) => self.answer(due, move || reply.data(&buffer[..count])),
            Err(error) => reply.error(error.into()),
        }
    }

    fn write(&self, file: &File, offset: u64, data: &[u8], reply: ReplyWrite) {
        let size = data.len();
        let due = self.book(file, offset, size);
        self.state.lock().usage.written += size as u64;
        match file.write_all_at(data, offset) {
            Ok(()) => self.answer(due, move || reply.written(size as u32)),
            Err(error) => reply.error(error.into()),
        }
    }

    fn holds(&self, bytes: impl FnOnce() -> u64) {
        let bytes = bytes();
        let usage = &mut self.state.lock().usage;
        usage.peak_space = usage.peak_space.max(bytes);
    }
}
