//! Keeps few threads at the reads and writes, so that their buffers stay in the processor's cache.
//!
//! The kernel hands requests to the listening threads in turn, and each thread has a buffer of its
//! own. Many threads are needed for when writes wait for the disks, but one fast writer would then
//! send its bytes through all their buffers. So after a read or a write, a thread rests while enough
//! others are listening.

use std::time::Duration;

use parking_lot::{Condvar, Mutex};

/// A thread rests only if more than this many others are listening.
const MIN_LISTENERS: usize = 1;

/// A rest has an end, because a thread that counts as listening may be held up in some other kind
/// of request, such as a sync.
const LONGEST_REST: Duration = Duration::from_millis(40);

/// Counts the threads that are listening: neither at a read or a write, nor resting.
pub struct RequestThrottle {
    listeners: Mutex<usize>,
    listener_needed: Condvar,
}

impl RequestThrottle {
    /// For a session of `threads` threads.
    pub fn new(threads: usize) -> Self {
        Self { listeners: threads.into(), listener_needed: Condvar::new() }
    }

    /// Runs `serve_request`, which must not panic, and then rests unless this thread is needed.
    pub fn serve(&self, serve_request: impl FnOnce()) {
        let mut listeners = self.listeners.lock();
        *listeners -= 1;
        if *listeners == 0 {
            self.listener_needed.notify_one();
        }
        drop(listeners);

        serve_request();

        let mut listeners = self.listeners.lock();
        if *listeners > MIN_LISTENERS {
            self.listener_needed.wait_for(&mut listeners, LONGEST_REST);
        }
        *listeners += 1;
    }
}
