//! What `sortfs-cluster` says on standard error.

use std::io::{self, Write};

/// Writes a line in one piece, so that the lines of other ranks cannot split it.
pub fn print_message(message: &str) {
    let _ = io::stderr().write_all(format!("sortfs-cluster: {message}\n").as_bytes());
}
