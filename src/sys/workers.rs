//! Named threads, and a pool of them that serves a queue of tasks.

use std::thread::{Builder, JoinHandle};

use crossbeam_channel::{Receiver, Sender};
use parking_lot::Mutex;

use crate::error::{Result, SortfsError, contain, raise};

/// The stack of every thread. It is set here so that `RUST_MIN_STACK` cannot upset the sums that
/// fit a sort under `ulimit -v`.
pub const STACK_BYTES: usize = 2 << 20;

type WorkerTask = Box<dyn FnOnce() + Send>;

/// Runs tasks in order of arrival. The threads start with the first task and end with the pool.
pub struct WorkerPool {
    thread_name: &'static str,
    thread_count: usize,
    sender: Sender<WorkerTask>,
    receiver: Receiver<WorkerTask>,
    started: Mutex<bool>,
}

impl WorkerPool {
    /// A pool of `thread_count` threads.
    pub fn new(thread_name: &'static str, thread_count: usize) -> Self {
        let (sender, receiver) = crossbeam_channel::unbounded();
        Self { thread_name, thread_count, sender, receiver, started: Mutex::new(false) }
    }

    /// Queues `task`. If the task panics, what it owns is dropped and its thread goes on.
    pub fn run(&self, task: impl FnOnce() + Send + 'static) {
        self.start_threads().unwrap_or_else(|error| raise(error));
        // The pool owns a receiver, so sending cannot fail.
        let _ = self.sender.send(Box::new(task));
    }

    /// Starts as many of the threads as the system allows, and fails only if it allows none.
    fn start_threads(&self) -> Result<()> {
        let mut started = self.started.lock();
        if *started {
            return Ok(());
        }
        for running in 0..self.thread_count {
            let tasks = self.receiver.clone();
            match try_spawn(self.thread_name, move || run_tasks(tasks)) {
                Ok(_) => *started = true,
                Err(error) if running == 0 => return Err(error),
                Err(error) => {
                    log::warn!("going on with {running} of {} threads: {error}", self.thread_count);
                    break;
                }
            }
        }
        Ok(())
    }
}

fn run_tasks(tasks: Receiver<WorkerTask>) {
    for task in tasks {
        // Whoever waits for a failed task sees its channel close. The cause is already logged.
        let _ = contain(|| {
            task();
            Ok(())
        });
    }
}

/// Starts a named thread, or [raises](raise) an error if the system refuses.
pub fn spawn(name: &str, work: impl FnOnce() + Send + 'static) -> JoinHandle<()> {
    try_spawn(name, work).unwrap_or_else(|error| raise(error))
}

/// Starts a named thread, for a caller that can do without it.
pub fn try_spawn(name: &str, work: impl FnOnce() + Send + 'static) -> Result<JoinHandle<()>> {
    let thread = Builder::new().name(name.into()).stack_size(STACK_BYTES).spawn(work);
    thread.map_err(|error| SortfsError::OutOfMemory(format!("cannot start a thread: {error}")))
}
