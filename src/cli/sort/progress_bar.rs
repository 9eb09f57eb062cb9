//! The progress bar. It appears only after a second of work, and erases itself.
//!
//! A thread of its own looks at the sort's counters, so the sort never waits for the terminal.

use std::io::{self, IsTerminal};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::thread::JoinHandle;
use std::time::Duration;

use crossbeam_channel::{Receiver, RecvTimeoutError, Sender};
use indicatif::{ProgressBar, ProgressDrawTarget, ProgressStyle};

use super::input::InputFile;
use crate::sort::SortProgress;
use crate::sys::command::in_foreground;
use crate::sys::workers::try_spawn;

const DELAY: Duration = Duration::from_secs(1);
const TICK: Duration = Duration::from_millis(100);
const WITH_TOTAL: &str = "{msg} {wide_bar} {bytes} of {total_bytes}, {bytes_per_sec}, {eta} left";
const WITHOUT_TOTAL: &str = "{msg} {bytes}, {bytes_per_sec}";

/// Shows a sort on the terminal until it is dropped.
pub struct SortProgressBar {
    painter: Arc<BarPainter>,
    /// `None` if the bar stays hidden.
    thread: Option<PainterThread>,
}

struct PainterThread {
    /// The thread ends when this is dropped.
    keep_running: Sender<()>,
    handle: JoinHandle<()>,
}

/// The bar and the counters that it shows.
struct BarPainter {
    bar: ProgressBar,
    progress: Arc<SortProgress>,
    written: AtomicU64,
    input_size: Option<u64>,
    /// Whether the output is about as long as what was read.
    output_is_as_long: AtomicBool,
}

impl SortProgressBar {
    /// A bar for a sort of `inputs`. It stays hidden with no terminal, or while a user is typing.
    pub fn start(progress: Arc<SortProgress>, inputs: &[InputFile]) -> Self {
        let painter = Arc::new(BarPainter {
            bar: ProgressBar::hidden(),
            progress,
            written: AtomicU64::new(0),
            input_size: inputs.iter().map(InputFile::size).sum(),
            output_is_as_long: AtomicBool::new(true),
        });
        let is_wanted = io::stderr().is_terminal() && !inputs.iter().any(InputFile::is_device);
        let thread = if is_wanted { PainterThread::start(painter.clone()) } else { None };
        Self { painter, thread }
    }

    /// Counts bytes of output.
    pub fn add_written(&self, bytes: usize) {
        self.painter.written.fetch_add(bytes as u64, Relaxed);
    }

    /// Shows the writing with no total, as it must be once an input has been decompressed.
    pub fn forget_output_size(&self) {
        self.painter.output_is_as_long.store(false, Relaxed);
    }

    /// Takes the bar off the screen while `print` runs.
    pub fn suspend(&self, print: impl FnOnce()) {
        self.painter.bar.suspend(print);
    }
}

impl Drop for SortProgressBar {
    fn drop(&mut self) {
        if let Some(PainterThread { keep_running, handle }) = self.thread.take() {
            drop(keep_running);
            let _ = handle.join();
        }
    }
}

impl PainterThread {
    /// `None` if the system has no thread to spare, which is no reason to stop the sort.
    fn start(painter: Arc<BarPainter>) -> Option<Self> {
        let (keep_running, stopped) = crossbeam_channel::bounded(0);
        let handle = try_spawn("sortfs-bar", move || painter.paint(&stopped)).ok()?;
        Some(Self { keep_running, handle })
    }
}

impl BarPainter {
    fn paint(&self, stopped: &Receiver<()>) {
        let mut pause = DELAY;
        let mut shown_phase = "";
        while stopped.recv_timeout(pause) == Err(RecvTimeoutError::Timeout) {
            pause = TICK;
            let read = self.progress.bytes.load(Relaxed);
            let written = self.written.load(Relaxed);
            let is_writing = written > 0;
            let phase = if is_writing { "writing" } else { "sorting" };
            let done = if is_writing { written } else { read };
            // A job in the background must not draw over the shell's prompt.
            if !in_foreground() || done == 0 {
                continue;
            }
            if phase != shown_phase {
                let output_size = self.output_is_as_long.load(Relaxed).then_some(read);
                self.begin(phase, done, if is_writing { output_size } else { self.input_size });
                shown_phase = phase;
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
