//! Becoming a daemon: going into the background, and waiting for the signal to end.

use std::fs::{self, File};
use std::io::{self, PipeReader, PipeWriter};
use std::os::fd::AsRawFd;

use super::syscall::checked;

/// SIGINT, SIGTERM and SIGHUP, held back from every thread until one waits for them. The daemon
/// can then end on an ordinary thread, free of the limits of a signal handler.
pub struct EndingSignals(libc::sigset_t);

impl EndingSignals {
    /// Blocks the signals in this thread, and so in every thread that it starts later.
    pub fn block() -> Self {
        // SAFETY: all zeros are an empty signal set, and each call gets a pointer to that set.
        unsafe {
            let mut set = std::mem::zeroed();
            for signal in [libc::SIGINT, libc::SIGTERM, libc::SIGHUP] {
                libc::sigaddset(&mut set, signal);
            }
            libc::pthread_sigmask(libc::SIG_BLOCK, &set, std::ptr::null_mut());
            Self(set)
        }
    }

    /// Waits for one of the signals, and returns its number.
    pub fn wait(&self) -> libc::c_int {
        let mut signal = 0;
        // SAFETY: both pointers are to live values of the right types.
        while unsafe { libc::sigwait(&self.0, &mut signal) } != 0 {}
        signal
    }
}

/// Which of the two processes this is after [`fork`], with its end of a pipe between them.
pub enum ForkSide {
    /// The process that was started.
    Parent(PipeReader),
    /// The new process, which leads a session of its own and so outlives the terminal.
    Child(PipeWriter),
}

/// Splits the process. Fails if a second thread has been started.
pub fn fork() -> io::Result<ForkSide> {
    if fs::read_dir("/proc/self/task").is_ok_and(|threads| threads.count() > 1) {
        return Err(io::Error::other("cannot fork with several threads"));
    }
    let (reader, writer) = io::pipe()?;
    // SAFETY: there is one thread, so no lock is held that the child could never take.
    let child = unsafe { libc::fork() };
    checked(child)?;
    if child != 0 {
        return Ok(ForkSide::Parent(reader));
    }
    // SAFETY: the call takes nothing.
    checked(unsafe { libc::setsid() })?;
    Ok(ForkSide::Child(writer))
}

/// Lets go of the terminal or the pipes that the process was started with. Errors go to `log`.
pub fn redirect_streams(log: &File) -> io::Result<()> {
    let null = File::options().read(true).write(true).open("/dev/null")?;
    let redirect = |stream, file: &File| {
        // SAFETY: the descriptor is open, and the standard streams are owned by no value.
        checked(unsafe { libc::dup2(file.as_raw_fd(), stream) })
    };
    redirect(libc::STDIN_FILENO, &null)?;
    redirect(libc::STDOUT_FILENO, &null)?;
    redirect(libc::STDERR_FILENO, log)
}
