//! The command line: one module for each command, and here the choice among them.

mod args;
mod check;
mod console;
mod daemon;
mod generate;
mod logging;
mod mount;
mod mount_options;
mod mount_table;
mod probe;
mod sort;
mod spelling;
mod status;
mod unmount;

use std::process::ExitCode;

use clap::{CommandFactory, Parser};

use self::args::{CommandLine, SortfsCommand};
use self::mount_options::MountSettings;
use crate::error::SortfsError;
use crate::manifest::options::respell;

/// Runs the `sortfs` command.
pub fn main() -> ExitCode {
    let cli = parse();
    if cli.command.is_some() {
        // The commands print their own errors, and log only if `RUST_LOG` asks.
        logging::start("off");
    }
    let outcome = match cli.command {
        None => MountSettings::try_from(cli.mount).and_then(mount::run),
        Some(SortfsCommand::Unmount { mountpoint }) => unmount::run(&mountpoint),
        Some(SortfsCommand::Check { store, salvage }) => check::run(&store, salvage.as_deref()),
        Some(SortfsCommand::Sort(args)) => return sort::run(*args),
        Some(SortfsCommand::Status(args)) => status::run(&args),
        Some(SortfsCommand::Probe { directories }) => probe::run(&directories),
        Some(SortfsCommand::Generate(target)) => generate::run(target, CommandLine::command()),
    };
    match outcome {
        // A reader such as `head` that has seen enough is no failure.
        Ok(()) | Err(SortfsError::Io { errno: libc::EPIPE, .. }) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("sortfs: {error}");
            ExitCode::FAILURE
        }
    }
}

/// Reads the arguments, or exits with help or a usage error.
fn parse() -> CommandLine {
    if sort::is_called_sort() {
        let words = ["sortfs".into(), "sort".into()].into_iter().chain(std::env::args_os().skip(1));
        return CommandLine::parse_from(respell::<sort::SortArgs>(words));
    }
    let first_argument = std::env::args_os().nth(1).unwrap_or_default();
    if let Some(message) = args::misspelt_command(&first_argument) {
        CommandLine::command().error(clap::error::ErrorKind::InvalidSubcommand, message).exit();
    }
    if first_argument == "sort" {
        return CommandLine::parse_from(respell::<sort::SortArgs>(std::env::args_os()));
    }
    CommandLine::parse()
}
