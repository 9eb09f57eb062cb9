//! Requests that may wait for long, each on a thread of its own.
//!
//! Once the daemon has taken a request, not even SIGKILL ends the process that made it, and
//! `fuser` does not pass interrupts on. So a watcher looks for signals that are pending for the
//! waiting processes, and answers for them with `EINTR`.

use std::sync::{Arc, Weak};
use std::time::Duration;

use fuser::{Errno, ReplyData, ReplyOpen};
use parking_lot::Mutex;

use crate::sys::process::is_interrupted;
use crate::sys::workers::spawn;

const WATCH_EVERY: Duration = Duration::from_millis(25);

/// A reply that can be an error.
pub trait ErrorReply: Send + 'static {
    /// Sends the error.
    fn refuse(self, errno: Errno);
}

impl ErrorReply for ReplyOpen {
    fn refuse(self, errno: Errno) {
        self.error(errno);
    }
}

impl ErrorReply for ReplyData {
    fn refuse(self, errno: Errno) {
        self.error(errno);
    }
}

/// A reply that either the worker or the watcher sends, whoever takes it first.
pub struct PendingReply<R> {
    pid: u32,
    reply: Mutex<Option<R>>,
}

impl<R> PendingReply<R> {
    /// The reply, unless the request was interrupted.
    pub fn take(&self) -> Option<R> {
        self.reply.lock().take()
    }

    /// Whether the process still waits.
    pub fn is_wanted(&self) -> bool {
        self.reply.lock().is_some()
    }
}

trait Interruptible: Send + Sync {
    fn check(&self);
}

impl<R: ErrorReply> Interruptible for PendingReply<R> {
    fn check(&self) {
        if is_interrupted(self.pid)
            && let Some(reply) = self.take()
        {
            reply.refuse(Errno::EINTR);
        }
    }
}

/// The requests that wait. The watcher runs while there are any.
#[derive(Clone, Default)]
pub struct WaitingRequests(Arc<Mutex<Vec<Weak<dyn Interruptible>>>>);

impl WaitingRequests {
    /// Runs `work` for a request of the thread `pid`.
    pub fn run<R: ErrorReply>(
        &self,
        pid: u32,
        reply: R,
        work: impl FnOnce(&PendingReply<R>) + Send + 'static,
    ) {
        let waiting = Arc::new(PendingReply { pid, reply: Mutex::new(Some(reply)) });
        let mut all = self.0.lock();
        all.push(Arc::downgrade(&waiting) as _);
        let first = all.len() == 1;
        drop(all);
        // If no thread can be had, the reply is dropped, which answers `EIO`.
        let _ =
            std::thread::Builder::new().name("sortfs-request".into()).spawn(move || work(&waiting));
        if first {
            let this = self.clone();
            spawn("sortfs-watch", move || while this.watch() {});
        }
    }

    /// Looks at each request once, after a pause. Says whether any is left.
    fn watch(&self) -> bool {
        std::thread::sleep(WATCH_EVERY);
        let mut all = self.0.lock();
        all.retain(|waiting| waiting.strong_count() > 0);
        let (left, live) =
            (!all.is_empty(), all.iter().filter_map(Weak::upgrade).collect::<Vec<_>>());
        drop(all);
        live.iter().for_each(|waiting| waiting.check());
        left
    }
}
