//! The commands' standard output.

use std::io::Write;

use crate::error::{Result, WithPath};

/// Writes to standard output. Unlike `print!`, this does not panic on a closed pipe or a full disk.
pub fn print(text: &str) -> Result<()> {
    let mut stdout = std::io::stdout().lock();
    stdout.write_all(text.as_bytes()).and_then(|()| stdout.flush()).at("standard output")
}
