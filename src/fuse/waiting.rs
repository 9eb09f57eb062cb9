//! Requests that may wait for long, each on a thread of its own, and the signals that end them.
//!
//! Once the daemon has taken a request, not even SIGKILL ends the caller until the daemon answers.
//! The kernel sends an *interrupt* at the caller's first signal, and does not say which signal.
//! Answering `EINTR` to all would fail an `open` for a timer or a resized terminal, and FUSE cannot
//! restart a call as `SA_RESTART` asks. So the caller's pending signals are looked up in `/proc`.

use std::collections::HashMap;
use std::ffi::c_int;
use std::sync::Arc;

use fuser::{Errno, ReplyData, ReplyOpen, RequestId};
use parking_lot::Mutex;

use crate::sys::process::{PendingSignals, ProcEntry};
use crate::sys::workers::try_spawn;

/// Signals that ask a program to end. They end a wait even if the program handles them, so that
/// Ctrl-C works in a shell, in Python and in GNU sort.
const REQUESTS_TO_END: u64 = signal_mask(&[libc::SIGINT, libc::SIGTERM, libc::SIGQUIT]);

/// Signals whose default effect is to stop the process, or nothing. All others kill it.
const NOT_FATAL: u64 = signal_mask(&[
    libc::SIGCHLD,
    libc::SIGCONT,
    libc::SIGSTOP,
    libc::SIGTSTP,
    libc::SIGTTIN,
    libc::SIGTTOU,
    libc::SIGURG,
    libc::SIGWINCH,
]);

const fn signal_mask(signals: &[c_int]) -> u64 {
    match signals {
        [] => 0,
        [signal, rest @ ..] => 1 << (*signal - 1) | signal_mask(rest),
    }
}

fn ends_a_wait(signals: PendingSignals) -> bool {
    signals.unhandled & !NOT_FATAL != 0 || signals.handled & REQUESTS_TO_END != 0
}

/// A reply that can be an error.
pub trait ErrorReply: Send + 'static {
    /// Sends the error.
    fn send_error(self, errno: Errno);
}

impl ErrorReply for ReplyOpen {
    fn send_error(self, errno: Errno) {
        self.error(errno);
    }
}

impl ErrorReply for ReplyData {
    fn send_error(self, errno: Errno) {
        self.error(errno);
    }
}

/// A reply that the request's thread or an interrupt sends, whichever takes it first.
pub struct PendingReply<R>(Mutex<Option<R>>);

impl<R> PendingReply<R> {
    /// The reply, unless it has been taken.
    pub fn take(&self) -> Option<R> {
        self.0.lock().take()
    }

    /// Whether the caller still waits.
    pub fn is_wanted(&self) -> bool {
        self.0.lock().is_some()
    }
}

/// A [`PendingReply`] of any type.
trait Interruptible: Send + Sync {
    /// Sends the error, unless the request has been answered.
    fn fail(&self, errno: Errno);
}

impl<R: ErrorReply> Interruptible for PendingReply<R> {
    fn fail(&self, errno: Errno) {
        if let Some(reply) = self.take() {
            reply.send_error(errno);
        }
    }
}

#[derive(Clone)]
struct WaitingRequest {
    pid: u32,
    reply: Arc<dyn Interruptible>,
}

/// The requests that are waiting now.
#[derive(Clone, Default)]
pub struct WaitingRequests(Arc<Mutex<HashMap<RequestId, WaitingRequest>>>);

impl WaitingRequests {
    /// Runs `serve` on a new thread, for the request `id` of the thread `pid`.
    pub fn run<R: ErrorReply>(
        &self,
        id: RequestId,
        pid: u32,
        reply: R,
        serve: impl FnOnce(&PendingReply<R>) + Send + 'static,
    ) {
        let reply = Arc::new(PendingReply(Mutex::new(Some(reply))));
        self.0.lock().insert(id, WaitingRequest { pid, reply: reply.clone() });
        let requests = self.clone();
        let started = try_spawn("sortfs-request", move || {
            serve(&reply);
            requests.0.lock().remove(&id);
        });
        if let Err(error) = started {
            log::error!("a request of pid {pid} failed: {error}");
            let request = self.0.lock().remove(&id);
            request.inspect(|request| request.reply.fail(Errno::from_i32(error.errno())));
        }
    }

    /// The caller of the request `id` has had a signal. Ends the wait if the signal calls for it.
    ///
    /// The kernel will not tell of a second signal. `EAGAIN` makes `fuser` call this again, at
    /// least once a second, for as long as the request is unanswered.
    pub fn interrupt(&self, id: RequestId) -> Result<(), Errno> {
        // Any other request ends soon by itself. One that is about to be registered is not missed,
        // as `fuser` repeats the call once the request's handler has returned.
        let Some(request) = self.0.lock().get(&id).cloned() else { return Ok(()) };
        let signals = ProcEntry::of(request.pid).and_then(|caller| caller.pending_signals());
        // The signal of a caller in another pid namespace is unknown, and may be SIGKILL.
        if signals.is_some_and(|signals| !ends_a_wait(signals)) {
            return Err(Errno::EAGAIN);
        }
        log::debug!("a signal ends the wait of pid {}: {signals:x?}", request.pid);
        request.reply.fail(Errno::EINTR);
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_fatal_signals_and_requests_to_end_interrupt_a_wait() {
        let signals = [libc::SIGINT, libc::SIGALRM, libc::SIGHUP, libc::SIGTSTP, libc::SIGRTMAX()];
        let masks = signals.map(|signal| signal_mask(&[signal]));
        let if_handled = masks.map(|handled| ends_a_wait(PendingSignals { handled, unhandled: 0 }));
        let if_not = masks.map(|unhandled| ends_a_wait(PendingSignals { handled: 0, unhandled }));
        assert_eq!(if_handled, [true, false, false, false, false]);
        assert_eq!(if_not, [true, true, true, false, true]);
    }
}
