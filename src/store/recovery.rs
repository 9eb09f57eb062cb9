//! Puts a store right after a crash.
//!
//! The catalog may have reached the disk ahead of blocks that no one had synced. Only those blocks
//! are in doubt, and only if the machine has restarted or a sync has failed. So recovery reads a
//! few seconds of writes at most.

use std::sync::Arc;

use super::backend::StoreBackend;
use super::file::CommittedFile;
use super::node::NodeKind;
use crate::error::{Result, SortfsError};

/// Cuts off what a crash has lost of each file, and syncs the rest.
pub fn recover(backend: &Arc<StoreBackend>) -> Result<()> {
    let must_verify = backend.may_have_lost_writes()?;
    let mut all_recovered = true;
    if must_verify && let Err(error) = backend.caches.table().drop_unsynced_runs() {
        log::warn!("cached runs that may be lost cannot be dropped yet: {error}");
        all_recovered = false;
    }
    for id in backend.catalog.unsynced_files()? {
        let Some(node) = backend.catalog.node(id)? else { continue };
        let NodeKind::File(row) = node.kind else { continue };
        log::debug!("recovering {:?}; its unsynced blocks are in doubt: {must_verify}", node.name);
        let file = CommittedFile::new(backend, id, row);
        let verified = if must_verify { drop_lost_spans(backend, &file) } else { Ok(()) };
        if let Err(error) = verified.and_then(|()| file.sync_blocks()) {
            log::warn!("{:?} cannot be recovered yet: {error}", node.name);
            all_recovered = false;
        }
    }
    if must_verify && all_recovered {
        // On a full disk the store must still open, so that files can be deleted.
        backend.record_no_lost_writes().unwrap_or_else(|error| log::warn!("{error}"));
    }
    backend.free_dead_space();
    backend.catalog.sync_to_free_space()
}

/// Cuts `file` off at its first unsynced span whose segment did not reach the disk.
fn drop_lost_spans(backend: &StoreBackend, file: &CommittedFile) -> Result<()> {
    let unsynced = file.inspect(|spans, row| {
        let unsynced = spans.iter().filter(|span| span.segment.id > row.synced.segment);
        unsynced.cloned().collect::<Vec<_>>()
    })?;
    for (index, span) in unsynced.iter().enumerate() {
        // A stripe that is not mounted has lost nothing. The file waits for a later mount.
        span.segment.stripes().try_for_each(|stripe| stripe.ensure_open())?;
        match span.segment.verify(&backend.engine.budget.pool) {
            Ok(()) => {}
            Err(SortfsError::Damaged(_)) => {
                let cut = span.range.start;
                log::info!("a crash lost unsynced writes of file {} from byte {cut}", file.id().0);
                backend.caches.discard_node(file.id())?;
                // From the back, so that another crash in between leaves no hole.
                let mut lost = unsynced[index..].iter().rev();
                return lost.try_for_each(|span| file.drop_lost_span(span.range.clone(), cut));
            }
            Err(error) => return Err(error),
        }
    }
    Ok(())
}
