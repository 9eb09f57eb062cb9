//! What a command in a shell needs of the system: signals, the terminal and its limits.

use std::ffi::{CStr, c_char, c_int};
use std::ptr;
use std::sync::atomic::{AtomicPtr, Ordering};

/// The signals that commonly end a command, and that can be handled.
const FATAL_SIGNALS: [c_int; 7] = [
    libc::SIGHUP,
    libc::SIGINT,
    libc::SIGQUIT,
    libc::SIGTERM,
    libc::SIGALRM,
    libc::SIGXCPU,
    libc::SIGXFSZ,
];

/// The path that the signal handler removes. The string is never freed.
static FILE_TO_REMOVE: AtomicPtr<c_char> = AtomicPtr::new(ptr::null_mut());

/// Has the file `name` removed if a signal ends the process. A later call replaces the name.
pub fn remove_on_signal(name: &'static CStr) {
    extern "C" fn handler(signal: c_int) {
        // SAFETY: `FILE_TO_REMOVE` was given a static C string before this handler was
        // installed, and `unlink` is async-signal-safe.
        unsafe { libc::unlink(FILE_TO_REMOVE.load(Ordering::SeqCst)) };
        die_of(signal);
    }
    FILE_TO_REMOVE.store(name.as_ptr().cast_mut(), Ordering::SeqCst);
    for signal in FATAL_SIGNALS {
        // SAFETY: the handler makes only async-signal-safe calls. A signal that was ignored, as
        // under `nohup`, is ignored again.
        unsafe {
            if libc::signal(signal, libc::SIG_IGN) != libc::SIG_IGN {
                libc::signal(signal, handler as extern "C" fn(c_int) as libc::sighandler_t);
            }
        }
    }
}

/// Ends the process as `signal` does by default, so that its parent sees the usual status.
pub fn die_of(signal: c_int) {
    // SAFETY: neither call takes a pointer, and both are async-signal-safe.
    unsafe {
        libc::signal(signal, libc::SIG_DFL);
        libc::raise(signal);
    }
}

/// Whether standard error is the terminal of this process, and no other job has the terminal.
pub fn in_foreground() -> bool {
    // SAFETY: neither call takes a pointer.
    unsafe { libc::tcgetpgrp(libc::STDERR_FILENO) == libc::getpgrp() }
}

/// How many files the process may have open.
pub fn open_file_limit() -> usize {
    // SAFETY: the call takes no pointer.
    usize::try_from(unsafe { libc::sysconf(libc::_SC_OPEN_MAX) }).unwrap_or(usize::MAX)
}
