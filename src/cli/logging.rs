//! The log: its format, and the daemon's file.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use crate::error::{Result, WithPath};

/// The name of the log in the store.
pub const LOG_FILE: &str = "sortfs.log";

/// A log longer than this is set aside at the next mount.
const MAX_LOG_BYTES: u64 = 4 << 20;

/// Sends the log to standard error. `RUST_LOG` overrides `default_filter`.
pub fn start(default_filter: &str) {
    let filter = env_logger::Env::default().default_filter_or(default_filter);
    let mut logger = env_logger::Builder::from_env(filter);
    logger.format(|out, record| {
        let message = escape_controls(&record.args().to_string());
        writeln!(out, "{} {} {message}", out.timestamp(), record.level())
    });
    // This fails only if a logger has been set already, and that one then stays.
    let _ = logger.try_init();
}

/// Names and values are users' text, and must not forge a line or steer a terminal.
fn escape_controls(text: &str) -> String {
    let mut escaped = String::with_capacity(text.len());
    for letter in text.chars() {
        if letter.is_control() {
            escaped.extend(letter.escape_default());
        } else {
            escaped.push(letter);
        }
    }
    escaped
}

/// Opens the log of `store` for appending.
pub fn open_log_file(store: &Path) -> Result<File> {
    let path = store.join(LOG_FILE);
    if path.metadata().is_ok_and(|log| log.len() > MAX_LOG_BYTES) {
        fs::rename(&path, path.with_extension("log.old")).at(&path)?;
    }
    File::options().append(true).create(true).mode(0o600).open(&path).at(&path)
}
