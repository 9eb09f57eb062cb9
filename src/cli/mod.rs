//! The command line.

/// Runs the `sortfs` command.
pub fn main() -> std::process::ExitCode {
    std::process::ExitCode::FAILURE
}
