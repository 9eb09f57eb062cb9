//! Puts the sentence behind an errno into the log.

use std::path::Path;

use crate::error::SortfsError;

/// Logs why the file or view at `path` failed.
pub fn log_failure(path: &Path, error: &SortfsError) {
    match error {
        // A fault in the data names its file already. A fault of a disk does not.
        SortfsError::Data { .. } => log::error!("{error}"),
        _ => log::error!("{}: {error}", path.display()),
    }
}
