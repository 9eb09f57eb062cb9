//! The grammar of the `sortfs` command, from which its help, man pages and completions come.
//!
//! Mounting has no subcommand, because `mount` runs `sortfs STORE MOUNTPOINT`. So a misspelt
//! subcommand looks like a store, and is caught here before it could make one.

use std::ffi::OsStr;
use std::path::{Path, PathBuf};

use clap::{CommandFactory, Parser, Subcommand, ValueHint};

use super::generate::GenerateTarget;
use super::mount_options::MountFlags;
use super::sort::SortArgs;
use super::spelling::nearest;
use super::status::StatusArgs;

const AFTER_HELP: &str = "\
Example:
  mkdir /tmp/sort && sortfs /tmp/sort
  cp events.log /tmp/sort/
  head /tmp/sort/sorted/events.log
  sortfs unmount /tmp/sort

To choose the order of NAME, write a manifest beside it:
  echo 'keys = [\"city\", \"amount:number:desc\"]' > /tmp/sort/NAME.sortfs.toml

When a command says \"Invalid argument\", `sortfs status PATH` gives the reason.";

/// A filesystem that sorts: copy a file in as NAME, and read it back from sorted/NAME
#[derive(Debug, Parser)]
#[command(
    name = "sortfs",
    version,
    override_usage = "sortfs [OPTIONS] [STORE] <MOUNTPOINT>\n       sortfs <COMMAND>",
    after_help = AFTER_HELP,
    arg_required_else_help = true,
    args_conflicts_with_subcommands = true,
    subcommand_negates_reqs = true
)]
pub struct CommandLine {
    #[command(subcommand)]
    pub command: Option<SortfsCommand>,
    #[command(flatten)]
    pub mount: MountFlags,
}

/// Everything but mounting.
#[derive(Debug, Subcommand)]
pub enum SortfsCommand {
    /// Unmount, and return once the daemon has exited
    Unmount {
        /// The directory that sortfs is mounted on
        #[arg(value_hint = ValueHint::DirPath)]
        mountpoint: PathBuf,
    },
    /// Show the state, progress, plan and errors of one file or of a whole mount
    Status(StatusArgs),
    /// Sort files with no mount, taking GNU sort's options
    Sort(Box<SortArgs>),
    /// Measure disks, and print a manifest that stripes over them
    Probe {
        /// A directory on each disk
        #[arg(value_name = "DIR", required = true, value_hint = ValueHint::DirPath)]
        directories: Vec<PathBuf>,
    },
    /// Verify every checksum of an unmounted store
    Check {
        /// The store's directory
        #[arg(value_hint = ValueHint::DirPath)]
        store: PathBuf,
        /// Copy what is readable of each damaged file into this new directory
        #[arg(long, value_name = "DIR", value_hint = ValueHint::DirPath)]
        salvage: Option<PathBuf>,
    },
    /// Write the man pages or shell completions
    #[command(subcommand, hide = true)]
    Generate(GenerateTarget),
}

/// What to tell a user whose first argument resembles a subcommand, and is no existing path.
pub fn misspelt_command(first: &OsStr) -> Option<String> {
    let word = first.to_str().filter(|word| !word.contains('/') && !word.starts_with('-'))?;
    let cli = CommandLine::command();
    if cli.find_subcommand(word).is_some() || Path::new(word).exists() {
        return None;
    }
    let remedy = if word == "mount" {
        "to mount, run `sortfs MOUNTPOINT`".to_owned()
    } else {
        let visible = cli.get_subcommands().filter(|command| !command.is_hide_set());
        format!("did you mean `sortfs {}`?", nearest(word, visible.map(clap::Command::get_name))?)
    };
    Some(format!("there is no command `{word}`; {remedy} (for a directory, write ./{word})"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_grammar_is_consistent() {
        CommandLine::command().debug_assert();
    }

    #[test]
    fn a_misspelt_command_is_not_taken_for_a_store() {
        for (word, remedy) in [
            ("stauts", "sortfs status"),
            ("stat", "sortfs status"),
            ("umount", "sortfs unmount"),
            ("Check", "sortfs check"),
            ("mount", "sortfs MOUNTPOINT"),
        ] {
            assert!(misspelt_command(word.as_ref()).unwrap().contains(remedy), "{word}");
        }
    }

    #[test]
    fn commands_and_paths_pass() {
        for word in ["status", "help", "store", "./stauts", "/var/lib/sortfs", "none", "-f"] {
            assert_eq!(misspelt_command(word.as_ref()), None, "{word}");
        }
    }
}
