//! Man pages and shell completions, made from the grammar so that they cannot fall behind it.

use std::path::PathBuf;

use clap::Subcommand;
use clap_complete::Shell;

use super::console::print;
use crate::error::{Result, WithPath};

/// What to write.
#[derive(Debug, Subcommand)]
pub enum GenerateTarget {
    /// Write a man page for each command into a directory
    Man {
        #[arg(value_name = "DIR")]
        directory: PathBuf,
    },
    /// Print the completions for a shell
    Completions { shell: Shell },
}

/// Runs `sortfs generate`, for the command that `grammar` describes.
pub fn run(target: GenerateTarget, mut grammar: clap::Command) -> Result<()> {
    match target {
        GenerateTarget::Man { directory } => {
            std::fs::create_dir_all(&directory).at(&directory)?;
            clap_mangen::generate_to(grammar, &directory).at(&directory)
        }
        GenerateTarget::Completions { shell } => {
            // The generator panics if a write fails, so it is given memory to write to.
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut grammar, "sortfs", &mut script);
            print(&String::from_utf8_lossy(&script))
        }
    }
}
