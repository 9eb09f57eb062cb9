//! The command line: one module for each command, and here the choice among them.

mod args;
mod check;
mod generate;
mod mount;
mod mounts;
mod options;
mod probe;
mod sort;
mod status;
mod unmount;

use std::io::Write;
use std::process::ExitCode;

use clap::{CommandFactory, Parser};

use self::args::{Cli, Command};
use self::options::MountArgs;
use crate::error::{At, Error, Result};

/// Runs the `sortfs` command.
pub fn main() -> ExitCode {
    let cli = parse();
    let outcome = match cli.command {
        None => MountArgs::try_from(cli.mount).and_then(mount::run),
        Some(Command::Unmount { mountpoint }) => unmount::run(&mountpoint),
        Some(Command::Check { store }) => check::run(&store),
        Some(Command::Sort(args)) => return sort::run(*args),
        Some(Command::Status(args)) => status::run(&args),
        Some(Command::Probe { directories }) => probe::run(&directories),
        Some(Command::Generate(what)) => generate::run(what),
    };
    match outcome {
        // A reader such as `head` that has seen enough is no failure.
        Ok(()) | Err(Error::Io { errno: libc::EPIPE, .. }) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("sortfs: {error}");
            ExitCode::FAILURE
        }
    }
}

/// Reads the arguments, or exits with help or a usage error.
fn parse() -> Cli {
    if let Some(message) =
        std::env::args_os().nth(1).and_then(|first| args::misspelt_command(&first))
    {
        Cli::command().error(clap::error::ErrorKind::InvalidSubcommand, message).exit();
    }
    if std::env::args_os().nth(1).is_some_and(|first| first == "sort") {
        return Cli::parse_from(crate::manifest::options::respell(std::env::args_os()));
    }
    Cli::parse()
}

/// Writes to standard output. Unlike `print!`, it does not panic when that is closed or full.
fn print(text: &str) -> Result<()> {
    let mut out = std::io::stdout().lock();
    out.write_all(text.as_bytes()).and_then(|()| out.flush()).at("standard output")
}
