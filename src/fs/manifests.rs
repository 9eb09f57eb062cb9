//! The manifests in the tree: reading them, and what they come to for one name.

use std::ffi::OsStr;
use std::io::Read;
use std::path::Path;
use std::sync::Arc;

use super::Filesystem;
use super::link::{FileRangeReader, resolve_outside_mount};
use super::names::{self, DIRECTORY_MANIFEST, FileRole};
use super::recipe::{FileLocation, FileSnapshot};
use super::tree::{LeafEntry, NodeTree};
use crate::error::{FilePosition, RecordFault, Result, SortfsError, WithPath};
use crate::ingest::Compression;
use crate::manifest::{MAX_MANIFEST_BYTES, Manifest, SortSpec};
use crate::store::{ArrivalSort, NodeId, WritePolicy};
use crate::stripe::{StripeSet, StripeTraffic};

/// The stamp that a manifest had when it was read, and what it said.
pub type ParsedManifest = (u64, Result<Arc<Manifest>>);

/// The manifests that govern the file `name` in `directory`, farthest first.
pub fn governing(tree: &NodeTree, directory: NodeId, name: &OsStr) -> Vec<LeafEntry> {
    let above = tree
        .lineage(directory)
        .filter_map(|(id, _)| tree.entry_at(id, DIRECTORY_MANIFEST.as_ref()));
    let mut manifests: Vec<_> = above.collect();
    manifests.reverse();
    if let FileRole::Input(view) = names::role(name) {
        // The manifest of `x.gz` is `x.sortfs.toml`, but no one who names it in full means less.
        let names = (name != view).then_some(name).into_iter().chain([view]);
        manifests
            .extend(names.filter_map(|name| tree.entry_at(directory, &names::manifest_of(name))));
    }
    manifests
}

impl Filesystem {
    /// What a manifest says.
    pub(super) fn manifest(&self, member: &FileSnapshot) -> Result<Arc<Manifest>> {
        let LeafEntry { id, attributes, .. } = member.entry;
        let known = self.manifests.lock().get(&id).filter(|known| known.0 == member.stamp).cloned();
        let manifest = match known {
            Some((_, manifest)) => manifest,
            None => {
                let manifest = Manifest::parse(&member.name, &text_of(member)?).map(Arc::new);
                self.manifests.lock().insert(id, (member.stamp, manifest.clone()));
                manifest
            }
        }?;
        let others_write = self.config.shared && attributes.mode & 0o022 != 0 && member.is_stored();
        if manifest.stripes.is_some() && (!self.trusts(attributes.uid) || others_write) {
            let message = "[[stripe]] counts only in a manifest that the mounting user owns and no \
                           one else can write; remove it, or use chown and chmod";
            return Err(RecordFault::new(message).at(&member.name, FilePosition::Whole));
        }
        Ok(manifest)
    }

    /// Whether a user may make the daemon touch paths outside the mount.
    pub(super) fn trusts(&self, uid: u32) -> bool {
        uid == self.config.uid || uid == 0
    }

    /// What `manifests`, farthest first, come to.
    pub(super) fn spec(&self, manifests: &[FileSnapshot]) -> Result<SortSpec> {
        let parsed =
            manifests.iter().map(|member| self.manifest(member)).collect::<Result<Vec<_>>>()?;
        let all =
            [&self.config.manifest].into_iter().chain(parsed.iter().map(|manifest| &**manifest));
        SortSpec::resolve(&all.collect::<Vec<_>>())
    }

    /// What is wrong with the manifest `entry`, if anything. One that is changing is judged later.
    pub(super) fn check_manifest(&self, entry: LeafEntry) -> Result<()> {
        match self.judge_manifest(entry) {
            Err(SortfsError::Cancelled) => Ok(()),
            verdict => verdict,
        }
    }

    fn judge_manifest(&self, entry: LeafEntry) -> Result<()> {
        let name = entry.path.file_name().unwrap_or_default().to_owned();
        let (parent, member) = (entry.parent, self.member(entry));
        let manifest = self.manifest(&member)?;
        let mut stripes = manifest.stripes.iter().flatten();
        stripes.try_for_each(|stripe| self.stripe(&stripe.path).map(drop)).map_err(|error| {
            RecordFault::new(error.to_string()).at(&member.name, FilePosition::Whole)
        })?;
        // A directory's manifest may leave it to those below to complete it.
        if let FileRole::ViewManifest(view) = names::role(&name) {
            let mut manifests = self.members(governing(&self.tree.read(), parent, view));
            manifests
                .retain(|other| other.entry.id != member.entry.id && self.manifest(other).is_ok());
            manifests.push(member);
            self.spec(&manifests)?;
        }
        Ok(())
    }

    fn stripe(&self, directory: &Path) -> Result<Arc<crate::stripe::Stripe>> {
        let resolved =
            resolve_outside_mount(directory, &self.config.mountpoint).ok_or_else(|| {
                let directory = directory.display();
                SortfsError::Invalid(format!(
                    "the stripe {directory} is inside the mount; name a directory on a disk"
                ))
            })?;
        self.store.stripe(&resolved)
    }

    /// Where blocks go under `spec`, or under the mount's own settings.
    pub(super) fn placement(
        &self,
        spec: Option<&SortSpec>,
        traffic: Arc<StripeTraffic>,
    ) -> Result<Arc<StripeSet>> {
        let named = spec.iter().flat_map(|spec| &spec.stripes);
        let mut wanted: Vec<_> = named.map(|stripe| (&stripe.path, stripe.weight)).collect();
        if wanted.is_empty() {
            wanted.extend(self.config.stripes.iter().map(|path| (path, 1.0)));
        }
        if wanted.is_empty() {
            wanted.push((&self.store.directory, 1.0));
        }
        let stripes = wanted.into_iter().map(|(path, weight)| Ok((self.stripe(path)?, weight)));
        let mut placement = self.store.stripe_set(stripes.collect::<Result<_>>()?);
        placement.traffic = traffic;
        placement.compress = spec.and_then(|spec| spec.compress);
        placement.block_size = spec.and_then(|spec| spec.block_size);
        Ok(placement.into())
    }

    /// How to store what is written to a file. No fault in a manifest keeps a file out.
    pub(super) fn orders(&self, id: NodeId, traffic: &Arc<StripeTraffic>) -> Result<WritePolicy> {
        let tree = self.tree.read();
        let node = tree.node(id)?;
        let name = names::destined(&node.name).to_owned();
        let path = tree.path(id).with_file_name(&name);
        let manifests = governing(&tree, node.parent.unwrap_or(NodeId::ROOT), &name);
        drop(tree);
        if names::is_manifest(&name) {
            // Manifests stay with the catalog, so that the loss of a stripe takes none with it.
            let home = self.store.stripe(&self.store.directory)?;
            return Ok(WritePolicy {
                stripes: self.store.stripe_set(vec![(home, 1.0)]).into(),
                sort: None,
            });
        }
        let spec = self.spec(&self.members(manifests)).ok();
        let placement = self.placement(spec.as_ref(), traffic.clone());
        let placement = placement.or_else(|_| self.placement(None, traffic.clone()))?;
        let plain =
            Compression::from_name(name.as_encoded_bytes()).1.is_none() && !names::is_hidden(&name);
        let spec = spec.filter(|spec| plain && spec.limit.is_none());
        Ok(WritePolicy {
            stripes: placement,
            sort: spec.map(|spec| ArrivalSort { spec, name: path.to_string_lossy().into() }),
        })
    }
}

/// The text of a manifest, or a byte more than any may have. Cancelled if it changes meanwhile.
fn text_of(member: &FileSnapshot) -> Result<Vec<u8>> {
    let (mut text, range) = (Vec::new(), 0..MAX_MANIFEST_BYTES as u64 + 1);
    match member.place()? {
        FileLocation::Stored(input, _) => {
            input.reader(range).read_to_end(&mut text).at(&member.name)
        }
        FileLocation::Linked(target) => target
            .read_with(|file| FileRangeReader(file, range).read_to_end(&mut text).at(&target.path)),
    }?;
    if member.has_changed() { Err(SortfsError::Cancelled) } else { Ok(text) }
}
