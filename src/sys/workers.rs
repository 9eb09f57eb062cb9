//! A queue of jobs, and the threads that serve it.

use std::sync::Once;

use crossbeam_channel::{Receiver, Sender};

type WorkerTask = Box<dyn FnOnce() + Send>;

/// Runs jobs in order of arrival. The threads start with the first job and end with the queue.
pub struct WorkerPool {
    name: &'static str,
    count: usize,
    queue: (Sender<WorkerTask>, Receiver<WorkerTask>),
    started: Once,
}

impl WorkerPool {
    /// A queue for `count` threads.
    pub fn new(name: &'static str, count: usize) -> Self {
        Self { name, count, queue: crossbeam_channel::unbounded(), started: Once::new() }
    }

    /// Queues `job`. If it panics, what it owns is dropped and the thread goes on.
    pub fn run(&self, job: impl FnOnce() + Send + 'static) {
        self.started.call_once(|| {
            for _ in 0..self.count {
                let jobs = self.queue.1.clone();
                spawn(self.name, move || {
                    for job in jobs {
                        let _ = std::panic::catch_unwind(std::panic::AssertUnwindSafe(job));
                    }
                });
            }
        });
        // The queue owns a receiver, so sending cannot fail.
        let _ = self.queue.0.send(Box::new(job));
    }
}

/// Starts a named thread.
pub fn spawn(name: &str, work: impl FnOnce() + Send + 'static) -> std::thread::JoinHandle<()> {
    let thread = std::thread::Builder::new().name(name.into()).spawn(work);
    thread.unwrap_or_else(|error| panic!("cannot start a thread: {error}"))
}
