//! Finds the damage in an unmounted store, and mends nothing.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::backend::StoreBackend;
use super::cache_entry::{CacheId, CacheRecord};
use super::directory;
use super::node::{FileCondition, FileRow, NodeId, NodeKind, NodeRow};
use super::salvage::salvage_file;
use super::salvage_writer::{SalvageDirectory, SalvagedFile};
use super::segment::verify_blob;
use crate::error::{Result, SortfsError};
use crate::sort::SortEngine;
use crate::sys::storage::Storage;

/// What [`check`] found.
#[derive(Debug, Default)]
pub struct CheckReport {
    /// The number of files that were read.
    pub files: u64,
    /// The sum of their lengths.
    pub bytes: u64,
    /// What is damaged, each with the cause.
    pub damage: Vec<String>,
    /// The files that are sound, but were cut off while being written.
    pub incomplete: Vec<PathBuf>,
    /// The number of caches that were read.
    pub caches: u64,
    /// The caches that are damaged, each with its input and the cause. They lose no data.
    pub damaged_caches: Vec<String>,
    /// The damaged files that were copied out.
    pub salvaged: Vec<SalvagedFile>,
}

/// Verifies every checksum of the store in `directory`, which no daemon may hold. With
/// `salvage_to`, copies what is readable of each damaged file into that directory.
pub fn check(
    engine: Arc<SortEngine>,
    storage: Arc<dyn Storage>,
    directory: &Path,
    salvage_to: Option<&Path>,
) -> Result<CheckReport> {
    let lock = directory::lock(directory)?;
    let mut destination = salvage_to.map(SalvageDirectory::create).transpose()?;
    let backend = StoreBackend::open(engine, storage, directory, lock)?;
    let mut report = CheckReport::default();
    for error in backend.catalog.integrity_errors()? {
        report.damage.push(format!("the catalog: {error}"));
    }
    let nodes = backend.catalog.nodes()?;
    let nodes_by_id: HashMap<_, _> = nodes.iter().map(|node| (node.id, node)).collect();
    for node in &nodes {
        let NodeKind::File(row) = node.kind else { continue };
        let path = path_of(node, &nodes_by_id);
        let damage = damage_of(&backend, node.id, row);
        report.files += 1;
        report.bytes = report.bytes.saturating_add(row.size);
        report.damage.extend(damage.iter().map(|cause| format!("{path:?}, {cause}")));
        if damage.is_empty() {
            if row.condition != FileCondition::Complete {
                report.incomplete.push(path);
            }
        } else if let Some(destination) = &mut destination {
            report.salvaged.push(salvage_file(&backend, node.id, row, &path, destination)?);
        }
    }
    for node in &nodes {
        for cache in backend.catalog.caches_of_node(node.id)? {
            report.caches += 1;
            if let Err(cause) = verify_cache(&backend, cache) {
                report.damaged_caches.push(format!("{:?}, {cause}", path_of(node, &nodes_by_id)));
            }
        }
    }
    Ok(report)
}

/// Verifies the record of the cache `id`, and the descriptions and blocks of its runs.
fn verify_cache(backend: &StoreBackend, id: CacheId) -> Result<()> {
    let damaged = |what: &str| SortfsError::Damaged(format!("{what} in the catalog is damaged"));
    let row = backend.catalog.cache_by_id(id)?;
    row.as_ref().and_then(CacheRecord::decode).ok_or_else(|| damaged("its record"))?;
    let drops_unsynced = backend.may_have_lost_writes()?;
    let table = backend.caches.table();
    for run in backend.catalog.runs_of_cache(id)? {
        if drops_unsynced && !table.is_synced(run) {
            continue;
        }
        let description =
            table.describe(run)?.ok_or_else(|| damaged("the description of a run"))?;
        if let Some(blob) = description.blob() {
            verify_blob(blob, &backend.engine.budget.pool)?;
        }
    }
    Ok(())
}

/// What is wrong with the file `id`.
fn damage_of(backend: &StoreBackend, id: NodeId, row: FileRow) -> Vec<String> {
    let spans = match backend.load_spans(id, row) {
        Ok(spans) => spans,
        Err(error) => return vec![error.to_string()],
    };
    let damaged_spans = spans.iter().filter_map(|span| {
        let error = span.segment.verify(&backend.engine.budget.pool).err()?;
        Some(format!("bytes {} to {}: {error}", span.range.start, span.range.end))
    });
    damaged_spans.collect()
}

/// The path of `node` from the root.
fn path_of(node: &NodeRow, nodes: &HashMap<NodeId, &NodeRow>) -> PathBuf {
    let upward = std::iter::successors(Some(node), |node| nodes.get(&node.parent).copied());
    // The parents in a damaged catalog may form a loop.
    let below_root = upward.take(nodes.len()).take_while(|node| node.id != NodeId::ROOT);
    let names: Vec<_> = below_root.map(|node| &node.name).collect();
    names.into_iter().rev().collect()
}
