//! The progress bar. It appears only after a second of work, and erases itself.
//!
//! A thread of its own looks at the sort's counters, so the sort never waits for the terminal.

use std::io::{self, IsTerminal};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use crossbeam_channel::{Receiver, RecvTimeoutError, Sender};
use indicatif::{ProgressBar, ProgressDrawTarget, ProgressStyle};

use super::input::InputFile;
use crate::sort::SortProgress;
use crate::sys::command::in_foreground;

const DELAY: Duration = Duration::from_secs(1);
const TICK: Duration = Duration::from_millis(100);
const WITH_TOTAL: &str = "{msg} {wide_bar} {bytes} of {total_bytes}, {bytes_per_sec}, {eta} left";
const WITHOUT_TOTAL: &str = "{msg} {bytes}, {bytes_per_sec}";

/// Shows a sort on the terminal until it is dropped.
pub struct SortProgressBar {
    view: Arc<BarPainter>,
    painter: Option<(Sender<()>, JoinHandle<()>)>,
}

struct BarPainter {
    bar: ProgressBar,
    progress: Arc<SortProgress>,
    written: AtomicU64,
    input_size: Option<u64>,
    /// Whether the output is about as long as what is read.
    same_size: bool,
}

impl SortProgressBar {
    /// A bar for a sort of `sources`. It stays hidden with no terminal, or while a user is typing.
    pub fn start(progress: Arc<SortProgress>, sources: &[InputFile]) -> Self {
        let view = Arc::new(BarPainter {
            bar: ProgressBar::hidden(),
            progress,
            written: AtomicU64::new(0),
            input_size: sources.iter().map(InputFile::size).sum(),
            same_size: sources.iter().all(|source| source.compression().is_none()),
        });
        let wanted = io::stderr().is_terminal() && !sources.iter().any(InputFile::is_device);
        let painter = wanted.then(|| {
            let ((stop, stopped), view) = (crossbeam_channel::bounded(0), view.clone());
            Some((stop, thread::Builder::new().spawn(move || view.paint(&stopped)).ok()?))
        });
        Self { view, painter: painter.flatten() }
    }

    /// Counts bytes of output.
    pub fn add_written(&self, bytes: usize) {
        self.view.written.fetch_add(bytes as u64, Relaxed);
    }

    /// Takes the bar off the screen while `print` runs.
    pub fn suspend(&self, print: impl FnOnce()) {
        self.view.bar.suspend(print);
    }
}

impl Drop for SortProgressBar {
    fn drop(&mut self) {
        if let Some((stop, thread)) = self.painter.take() {
            drop(stop);
            let _ = thread.join();
        }
    }
}

impl BarPainter {
    fn paint(&self, stopped: &Receiver<()>) {
        let (mut pause, mut shown) = (DELAY, "");
        while stopped.recv_timeout(pause) == Err(RecvTimeoutError::Timeout) {
            pause = TICK;
            let read = self.progress.bytes.load(Relaxed);
            let (phase, done, total) = match self.written.load(Relaxed) {
                0 => ("sorting", read, self.input_size),
                written => ("writing", written, self.same_size.then_some(read)),
            };
            if !in_foreground() || done == 0 {
                continue;
            }
            if std::mem::replace(&mut shown, phase) != phase {
                self.begin(phase, done, total);
            }
            self.bar.set_position(done);
            self.bar.tick();
        }
        if in_foreground() {
            self.bar.finish_and_clear();
        }
    }

    fn begin(&self, phase: &'static str, done: u64, total: Option<u64>) {
        let template = if total.is_some() { WITH_TOTAL } else { WITHOUT_TOTAL };
        self.bar.set_style(
            ProgressStyle::with_template(template).expect("the templates are well formed"),
        );
        self.bar.set_message(phase);
        self.bar.set_length(total.unwrap_or(0));
        self.bar.set_position(done);
        self.bar.reset_eta();
        if self.bar.is_hidden() {
            self.bar.set_draw_target(ProgressDrawTarget::stderr());
        }
    }
}
