//! The command line: one module for each command, and here the choice among them.

mod args;
mod check;
mod console;
mod generate;
mod mount;
mod mount_options;
mod mount_table;
mod probe;
mod sort;
mod status;
mod unmount;

use std::process::ExitCode;

use clap::{CommandFactory, Parser};

use self::args::{CommandLine, SortfsCommand};
use self::console::print;
use self::mount_options::MountSettings;
use crate::error::SortfsError;

/// Runs the `sortfs` command.
pub fn main() -> ExitCode {
    let cli = parse();
    let outcome = match cli.command {
        None => MountSettings::try_from(cli.mount).and_then(mount::run),
        Some(SortfsCommand::Unmount { mountpoint }) => unmount::run(&mountpoint),
        Some(SortfsCommand::Check { store }) => check::run(&store),
        Some(SortfsCommand::Sort(args)) => return sort::run(*args),
        Some(SortfsCommand::Status(args)) => status::run(&args),
        Some(SortfsCommand::Probe { directories }) => probe::run(&directories),
        Some(SortfsCommand::Generate(what)) => generate::run(what),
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
    if let Some(message) =
        std::env::args_os().nth(1).and_then(|first| args::misspelt_command(&first))
    {
        CommandLine::command().error(clap::error::ErrorKind::InvalidSubcommand, message).exit();
    }
    if std::env::args_os().nth(1).is_some_and(|first| first == "sort") {
        return CommandLine::parse_from(crate::manifest::options::protect_equals_separator(
            std::env::args_os(),
        ));
    }
    CommandLine::parse()
}
