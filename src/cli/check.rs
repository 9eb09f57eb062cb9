//! `sortfs check`: verifies an unmounted store, and copies out what is left of damaged files.

use std::path::Path;
use std::sync::Arc;

use super::console::print;
use crate::error::{Result, SortfsError};
use crate::ingest::SortResources;
use crate::store;
use crate::sys::storage::SystemStorage;

/// The memory budget. A check sorts nothing, and only reads a few blocks ahead.
const MEMORY_BYTES: u64 = 256 << 20;

/// Verifies the store in `directory`, lists what is damaged, and fails if anything is. With
/// `salvage_to`, the readable records of each damaged file are copied into that directory.
pub fn run(directory: &Path, salvage_to: Option<&Path>) -> Result<()> {
    let resources = SortResources { memory: Some(MEMORY_BYTES), ..SortResources::default() };
    let report = store::check(resources.engine()?, Arc::new(SystemStorage), directory, salvage_to)?;
    for damage in &report.damage {
        print(&format!("damaged: {damage}\n"))?;
    }
    for damage in &report.damaged_caches {
        print(&format!("damaged cache: {damage}; no data is lost, and its view makes it again\n"))?;
    }
    for path in &report.incomplete {
        print(&format!(
            "incomplete: {path:?} was cut off while being written; what arrived is sound\n"
        ))?;
    }
    for file in &report.salvaged {
        print(&format!(
            "salvaged: {:?} to {:?}, without {} of its {} bytes; {:?} names the {} damaged ranges\n",
            file.path, file.copy, file.lost_bytes, file.size, file.list, file.damaged_ranges
        ))?;
    }
    print(&format!("checked {} files of {} bytes\n", report.files, report.bytes))?;
    if report.caches > 0 {
        print(&format!("checked {} caches\n", report.caches))?;
    }
    if report.damage.is_empty() {
        return Ok(());
    }
    let remedy = match salvage_to {
        Some(_) => "the store is unchanged, and its sound files can be read through a mount",
        None => {
            "mount any missing disk, or copy every readable record out with \
             `sortfs check --salvage NEW_DIRECTORY STORE`"
        }
    };
    Err(SortfsError::Damaged(format!("damage found in {} places; {remedy}", report.damage.len())))
}
