//! The manifests in the tree: which ones govern a file, and what they say.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::io::Read;
use std::sync::Arc;

use parking_lot::Mutex;

use super::config::FilesystemConfig;
use super::link::TargetChange;
use super::names::{self, DIRECTORY_MANIFEST, FileRole};
use super::snapshot::{FileLocation, FileSnapshot};
use super::tree::{LeafEntry, NodeTree};
use crate::error::{Result, SortfsError, WithPath};
use crate::manifest::{MAX_MANIFEST_BYTES, Manifest, SortSpec};
use crate::store::NodeId;

/// The cache starts afresh when it holds so many manifests. Parsing one again costs little.
const MAX_CACHED_MANIFESTS: usize = 512;

/// The manifests that govern the file `name` in `directory`, as the input of `view`, farthest first.
pub fn governing_manifests(
    tree: &NodeTree,
    directory: NodeId,
    name: &OsStr,
    view: &OsStr,
) -> Result<Vec<LeafEntry>> {
    let mut manifests = Vec::new();
    for ancestor in tree.ancestry(directory)? {
        manifests.extend(tree.leaf_at(ancestor.id, DIRECTORY_MANIFEST.as_ref())?);
    }
    if let FileRole::Input(usual_view) = names::role(name) {
        let view = if names::keeps_full_name(view) { view } else { usual_view };
        // The manifest of `x.gz` is `x.sortfs.toml`, but `x.gz.sortfs.toml` is surely meant too.
        if name != view {
            manifests.extend(tree.leaf_at(directory, &names::manifest_of(name))?);
        }
        manifests.extend(tree.leaf_at(directory, &names::manifest_of(view))?);
    }
    Ok(manifests)
}

/// What one version of a manifest says.
struct ParsedManifest {
    stamp: u64,
    manifest: Result<Arc<Manifest>>,
}

/// Reads manifests, and keeps the latest version of each.
pub struct ManifestCache {
    config: Arc<FilesystemConfig>,
    parsed: Mutex<HashMap<NodeId, ParsedManifest>>,
}

impl ManifestCache {
    /// An empty cache.
    pub fn new(config: Arc<FilesystemConfig>) -> Self {
        Self { config, parsed: Mutex::default() }
    }

    /// What the manifest `file` says. Cancelled if the file changes while it is read.
    pub fn read(&self, file: &FileSnapshot) -> Result<Arc<Manifest>> {
        let manifest = self.parse(file)?;
        // The daemon writes to stripes with the rights of the mounting user.
        let attributes = file.entry.attributes;
        let others_can_write =
            self.config.shared && file.is_stored() && attributes.mode & 0o022 != 0;
        let is_trusted = self.config.trusts(attributes.uid) && !others_can_write;
        if manifest.stripes.is_some() && !is_trusted {
            return Err(file.fault(
                "[[stripe]] counts only in a manifest that the mounting user owns and no one else \
                 can write; remove it, or use chown and chmod",
            ));
        }
        Ok(manifest)
    }

    /// What the mount's own settings and `files`, farthest first, come to.
    pub fn resolve(&self, files: &[FileSnapshot]) -> Result<SortSpec> {
        let parsed = files.iter().map(|file| self.read(file)).collect::<Result<Vec<_>>>()?;
        let mut layers = vec![&self.config.manifest];
        layers.extend(parsed.iter().map(Arc::as_ref));
        SortSpec::resolve(&layers)
    }

    fn parse(&self, file: &FileSnapshot) -> Result<Arc<Manifest>> {
        if let Some(known) = self.parsed.lock().get(&file.entry.id)
            && known.stamp == file.stamp
        {
            return known.manifest.clone();
        }
        let manifest = Manifest::parse(&file.name, &read_text(file)?).map(Arc::new);
        if !file.is_racy() {
            let mut parsed = self.parsed.lock();
            if parsed.len() >= MAX_CACHED_MANIFESTS {
                parsed.clear();
            }
            let known = ParsedManifest { stamp: file.stamp, manifest: manifest.clone() };
            parsed.insert(file.entry.id, known);
        }
        manifest
    }
}

/// The text of a manifest, or a byte more than any may have. Cancelled if it changes meanwhile.
fn read_text(manifest: &FileSnapshot) -> Result<Vec<u8>> {
    let range = 0..MAX_MANIFEST_BYTES as u64 + 1;
    let mut text = Vec::new();
    let has_changed = match manifest.location()? {
        FileLocation::Stored(file, _) => {
            file.reader(range).read_to_end(&mut text).at(&manifest.name)?;
            manifest.was_written_since()
        }
        FileLocation::Linked(target) => {
            let file = target.open()?;
            file.reader(range).read_to_end(&mut text).at(&target.path)?;
            file.target().stamp() != target.stamp() || file.change()? != TargetChange::Unchanged
        }
        FileLocation::View(_) => return Err(manifest.fault("a view cannot be a manifest")),
    };
    if has_changed { Err(SortfsError::Cancelled) } else { Ok(text) }
}
