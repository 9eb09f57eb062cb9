//! Puts a store right after a power cut, and finds damage in it.
//!
//! The catalog may have reached the disk ahead of blocks that no one had synced. Only those are in
//! doubt, and only if the machine has restarted, so recovery reads a few seconds of writes at most.

use std::collections::{HashMap, HashSet};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::{FileCondition, FileRow, NodeId, NodeKind, NodeRow, Store, StoredFile};
use crate::error::{Result, SortfsError};
use crate::sort::SortEngine;
use crate::stripe::Stripe;
use crate::sys::storage::Storage;

impl Store {
    pub(super) fn recover(self: &Arc<Self>) -> Result<()> {
        let boot = self.storage.boot_id();
        let restarted = boot.is_none() || boot != self.catalog.setting("boot")?;
        let unsynced: HashSet<_> = self.catalog.unsynced_files()?.into_iter().collect();
        let mut settled = true;
        for node in self.nodes()?.into_iter().filter(|node| unsynced.contains(&node.id)) {
            let NodeKind::File(stored) = node.kind else { continue };
            let input = StoredFile::new(self, node.id, stored);
            let verified = if restarted { input.drop_lost_segments() } else { Ok(()) };
            if let Err(error) = verified.and_then(|()| input.sync_blocks()) {
                log::warn!("{:?} cannot be recovered yet: {error}", node.name);
                settled = false;
            }
        }
        // On a full disk the store must still open, so that files can be deleted.
        if settled
            && restarted
            && let Err(error) = self.set_boot(boot.as_deref().unwrap_or_default())
        {
            log::warn!("{error}");
        }
        // Dead ranges are swept with the rest of the free space, once this is durable.
        self.free_dead_space();
        self.sync()
    }

    /// Syncs `stripes`. If that fails they may have lost writes, as in a power cut, and the next
    /// mount must look for those before it vouches for anything.
    pub(super) fn sync_stripes(&self, stripes: Vec<Arc<Stripe>>) -> Result<()> {
        stripes.iter().try_for_each(|stripe| stripe.sync()).inspect_err(|_| drop(self.set_boot("")))
    }

    /// Records that the unsynced blocks are all there for as long as the machine is in this boot.
    fn set_boot(&self, boot: &str) -> Result<()> {
        self.catalog.commit(|edit| edit.set_setting("boot", boot))
    }
}

impl StoredFile {
    /// Cuts the input off at the first unsynced segment that did not reach the disk.
    fn drop_lost_segments(self: &Arc<Self>) -> Result<()> {
        let mut table = self.table()?;
        let stored = table.stored;
        let doubtful = table.content.spans().filter(|span| span.segment.id > stored.synced.segment);
        let mut doubtful: Vec<_> = doubtful.cloned().collect();
        let mut sound = 0;
        for span in &doubtful {
            span.segment.stripes().try_for_each(|stripe| stripe.ensure_open())?;
            match span.segment.verify(&self.store.engine.budget.pool) {
                Ok(()) => sound += 1,
                Err(SortfsError::Damaged(_)) => break,
                Err(error) => return Err(error),
            }
        }
        let lost = doubtful.split_off(sound);
        let Some(cut) = lost.first().map(|span| span.range.start) else { return Ok(()) };
        // From the back, so that a crash in between leaves no hole.
        for span in lost.into_iter().rev() {
            let change = table.content.plan_replace(span.range.clone(), None);
            let last = table.content.spans().rfind(|other| other.range != span.range);
            let size = last.map_or(0, |last| last.range.end).max(cut).max(stored.synced.size);
            let stored = FileRow { size, condition: FileCondition::Open, ..stored };
            self.commit(&mut table, &change, stored)?;
        }
        Ok(())
    }
}

/// What [`check`] found.
#[derive(Debug, Default)]
pub struct CheckReport {
    /// The files that were read.
    pub files: u64,
    /// Their bytes.
    pub bytes: u64,
    /// What is damaged, each with the cause.
    pub damage: Vec<String>,
    /// The files that are sound, but were cut off while being written.
    pub incomplete: Vec<PathBuf>,
}

/// Verifies every checksum of the store in `directory`, which no daemon may hold. Mends nothing.
pub fn check(
    engine: Arc<SortEngine>,
    storage: Arc<dyn Storage>,
    directory: &Path,
) -> Result<CheckReport> {
    let store = Store::load(engine, storage, directory, false)?;
    let damage =
        store.catalog.integrity_errors()?.into_iter().map(|fault| format!("the catalog: {fault}"));
    let mut report = CheckReport { damage: damage.collect(), ..CheckReport::default() };
    let rows = store.nodes()?;
    let nodes: HashMap<_, _> = rows.iter().map(|node| (node.id, node)).collect();
    for node in &rows {
        let NodeKind::File(stored) = node.kind else { continue };
        let path = path_of(node, &nodes);
        let mut faults = Vec::new();
        match store.content(node.id, stored) {
            Ok(content) => faults.extend(content.spans().filter_map(|span| {
                let error = span.segment.verify(&store.engine.budget.pool).err()?;
                Some(format!("bytes {} to {}: {error}", span.range.start, span.range.end))
            })),
            Err(error) => faults.push(error.to_string()),
        }
        if faults.is_empty() && stored.condition != FileCondition::Complete {
            report.incomplete.push(path.clone());
        }
        report.damage.extend(faults.iter().map(|fault| format!("{path:?}, {fault}")));
        (report.files, report.bytes) = (report.files + 1, report.bytes + stored.size);
    }
    Ok(report)
}

fn path_of(node: &NodeRow, nodes: &HashMap<NodeId, &NodeRow>) -> PathBuf {
    let upward = std::iter::successors(Some(node), |node| nodes.get(&node.parent).copied());
    let below_root = upward.take(nodes.len()).take_while(|node| node.id != NodeId::ROOT);
    below_root.map(|node| &node.name).collect::<Vec<_>>().into_iter().rev().collect()
}
