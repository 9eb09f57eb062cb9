//! Chooses the locale of `sortfs sort`.
//!
//! The order of a command called `sortfs sort` does not depend on the environment. Through a link
//! named `sort` it does, since scripts expect of that name what GNU sort does.

use std::io::{self, IsTerminal};
use std::path::Path;

use super::args::SortArgs;
use super::messages::print_message;
use crate::error::{Result, SortfsError};
use crate::key::gnu::GnuKeyType;
use crate::key::locale::LibcLocale;
use crate::manifest::{OrderSetting, SortSpec};

/// Whether the program was started through a link, or a copy, that is named `sort`.
pub fn is_called_sort() -> bool {
    let program = std::env::args_os().next().unwrap_or_default();
    Path::new(&program).file_name().is_some_and(|name| name == "sort")
}

/// Gives `spec` the locale of `--locale` or of the environment. Only `--locale` overrides a
/// manifest, which gives one order wherever it is used.
pub fn apply(args: &SortArgs, spec: &mut SortSpec) -> Result<()> {
    let locale = match args.locale.as_deref() {
        Some("") => LibcLocale::of_environment(),
        Some(name) => LibcLocale::named(name),
        None if args.manifest.is_some() => return Ok(()),
        None if is_called_sort() => LibcLocale::of_environment(),
        None => {
            mention_byte_order(spec);
            return Ok(());
        }
    };
    spec.set_locale(&locale.map_err(SortfsError::Invalid)?);
    Ok(())
}

/// Tells a person at a terminal if GNU sort would order the text otherwise in their shell.
fn mention_byte_order(spec: &SortSpec) {
    let OrderSetting::Options(ordering) = &spec.order else { return };
    let compares_text =
        ordering.keys.is_empty() || ordering.keys.iter().any(|key| key.kind == GnuKeyType::Text);
    if compares_text && io::stderr().is_terminal() && LibcLocale::environment_collates() {
        print_message(
            b"note: text is sorted by its bytes, unlike in your locale; add --locale= for your \
              locale's order, or set LC_ALL=C for join, comm and look\n",
        );
    }
}
