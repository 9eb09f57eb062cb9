//! Keeps few threads at the bulk requests, so that their buffers stay in the cache.
//!
//! The kernel hands requests to the waiting threads in turn, and each thread has a buffer of its
//! own. Many threads are needed for when writes wait for the disks, but one fast writer would send
//! its bytes through all their buffers. So a thread rests after a request while others listen.

use std::time::Duration;

use parking_lot::{Condvar, Mutex};

/// So many threads listen for requests before any rests.
const LISTENERS: usize = 1;

/// The longest rest, since the listeners may be held up in requests that are not counted here.
const REST: Duration = Duration::from_millis(40);

/// Counts the threads that are neither at a bulk request nor resting.
pub struct RequestThrottle {
    listening: Mutex<usize>,
    needed: Condvar,
}

impl RequestThrottle {
    /// For a session of `threads` threads.
    pub fn new(threads: usize) -> Self {
        Self { listening: threads.into(), needed: Condvar::new() }
    }

    /// Serves a request, which must not panic, and then rests unless this thread is needed.
    pub fn serve(&self, request: impl FnOnce()) {
        let mut listening = self.listening.lock();
        *listening -= 1;
        if *listening == 0 {
            self.needed.notify_one();
        }
        drop(listening);
        request();
        let mut listening = self.listening.lock();
        if *listening > LISTENERS {
            self.needed.wait_for(&mut listening, REST);
        }
        *listening += 1;
    }
}
