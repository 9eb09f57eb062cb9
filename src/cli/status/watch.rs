//! `sortfs status --watch`: the report again whenever it changes.
//!
//! A terminal is redrawn in place with the cursor left visible, so Ctrl-C has nothing to restore.
//! Anything else gets one report after another, which suits a log or a pipe.

use std::io::IsTerminal;
use std::time::Duration;

use indicatif::{ProgressBar, ProgressDrawTarget, ProgressStyle};

use super::show;
use super::subject::StatusSubject;
use crate::cli::console::print;
use crate::error::Result;

const INTERVAL: Duration = Duration::from_millis(250);

/// Shows `subject` until the subject, its mount or the reader of the output has gone.
pub fn run(subject: &StatusSubject, json: bool) -> Result<()> {
    let screen = (!json && std::io::stdout().is_terminal()).then(screen);
    let screen = screen.filter(|screen| !screen.is_hidden());
    let mut shown = String::new();
    loop {
        let report = subject.report()?;
        let text = if json { report.json.to_string() } else { show::report(&report, true) };
        if text != shown {
            match &screen {
                Some(screen) => screen.set_message(text.clone()),
                None => print(&format!("{text}\n"))?,
            }
            shown = text;
        }
        std::thread::sleep(INTERVAL);
    }
}

/// A "bar" that is all message: `indicatif` then does the erasing, and minds the terminal's size.
fn screen() -> ProgressBar {
    let style = ProgressStyle::with_template("{msg}").expect("the template is well formed");
    ProgressBar::with_draw_target(None, ProgressDrawTarget::stdout()).with_style(style)
}
