//! The `sortfs` command.

fn main() -> std::process::ExitCode {
    sortfs::cli::main()
}
