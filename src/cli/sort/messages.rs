//! What `sortfs sort` says on standard error.

use std::io::{self, Write};

/// Writes `message`, which has its own line end, in one piece. Unlike `eprintln!`, this does not
/// panic when standard error is closed, and can quote a record that is not UTF-8.
pub fn print_message(message: &[u8]) {
    let _ = io::stderr().write_all(&[b"sortfs: ", message].concat());
}

/// Writes each of `warnings` about the file `name`.
pub fn print_warnings(name: &str, warnings: &[String]) {
    for warning in warnings {
        print_message(format!("{name}: warning: {warning}\n").as_bytes());
    }
}
