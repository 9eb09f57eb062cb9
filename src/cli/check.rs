//! `sortfs check`.

use std::path::Path;
use std::sync::Arc;

use super::print;
use crate::error::{Result, SortfsError};
use crate::ingest::SortResources;
use crate::store;
use crate::sys::storage::SystemStorage;

/// Verifies a store, lists what is damaged, and fails if anything is.
pub fn run(directory: &Path) -> Result<()> {
    let engine = SortResources { memory: Some(256 << 20), ..SortResources::default() }.engine()?;
    let report = store::check(engine, Arc::new(SystemStorage), directory)?;
    for damage in &report.damage {
        print(&format!("damaged: {damage}\n"))?;
    }
    for path in &report.incomplete {
        print(&format!(
            "incomplete: {path:?} was cut off while being written; what arrived is sound\n"
        ))?;
    }
    print(&format!("checked {} files of {} bytes\n", report.files, report.bytes))?;
    match report.damage.len() {
        0 => Ok(()),
        count => Err(SortfsError::Damaged(format!(
            "damage found in {count} places; mount any missing disk, or delete those files and copy them again"
        ))),
    }
}
