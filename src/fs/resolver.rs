//! Works out what a name stands for, from the tree and its manifests: the definition of a view,
//! the policy for writes to a file, and the faults of a manifest. Nothing here waits for a sort.

use std::ffi::{OsStr, OsString};
use std::sync::Arc;
use std::time::Instant;

use super::access::RequiredPermission;
use super::config::FilesystemConfig;
use super::definition::{ViewDefinition, ViewVersion};
use super::globs::{MatchedView, matching_inputs};
use super::manifests::{ManifestCache, governing_manifests};
use super::names::{self, FileRole, ViewName};
use super::snapshot::FileSnapshot;
use super::stripe_choice::StripeChooser;
use super::tree::{LeafEntry, NodeTree, SharedTree, is_directory};
use crate::error::{Result, SortfsError};
use crate::manifest::SortSpec;
use crate::store::{ArrivalSort, NodeAttributes, NodeId, NodeRow, StoredFile, WritePolicy};

const NO_SUCH_VIEW: SortfsError = SortfsError::Refused(libc::ENOENT);

/// The most views that may lie below one another.
const MAX_VIEW_DEPTH: usize = 16;

/// The files and links whose view has this name: a plain one, and then compressed ones.
pub fn inputs_named(tree: &NodeTree, view: &ViewName) -> Result<Vec<NodeRow>> {
    let mut inputs = Vec::new();
    let mut consider = |row: NodeRow| {
        let is_input = match names::role(&row.name) {
            FileRole::Input(usual_view) if usual_view == view.name => true,
            FileRole::Input(_) => row.name == view.name && names::keeps_full_name(&row.name),
            _ => false,
        };
        if is_input && !is_directory(&row) {
            inputs.push(row);
        }
        Ok(())
    };
    if let Some(plain) = tree.child(view.directory, &view.name)? {
        consider(plain)?;
    }
    let with_suffix: OsString = [&view.name, OsStr::new(".")].into_iter().collect();
    tree.visit_children(view.directory, &with_suffix, consider)?;
    // A file that has a second view gives way to one that has no other.
    inputs.sort_by_key(|row| row.name != view.name && names::keeps_full_name(&row.name));
    Ok(inputs)
}

/// Answers what the tree and its manifests mean at this moment.
pub struct NameResolver {
    config: Arc<FilesystemConfig>,
    tree: SharedTree,
    stripes: StripeChooser,
    manifests: ManifestCache,
}

impl NameResolver {
    /// A resolver of the names in `tree`.
    pub fn new(config: Arc<FilesystemConfig>, tree: SharedTree, stripes: StripeChooser) -> Self {
        Self { manifests: ManifestCache::new(config.clone()), config, tree, stripes }
    }

    /// The definition of the view `name`, or `ENOENT` if there is no such view.
    pub fn define(&self, name: &ViewName) -> Result<ViewDefinition> {
        self.define_within(name, &[])
    }

    /// The definition of the view `name`, which is the input of the last of the views `outer`, each
    /// of which is the input of the one before.
    fn define_within(&self, name: &ViewName, outer: &[&ViewName]) -> Result<ViewDefinition> {
        let defined_at = Instant::now();
        let tree = self.tree.read();
        let directory_path = tree.path(name.directory)?;
        let mut namesakes = inputs_named(&tree, name)?.into_iter();
        let own_input = match namesakes.next() {
            Some(row) => tree.leaf(row, &directory_path)?,
            None => None,
        };
        let file_name = own_input.as_ref().map_or(&*name.name, LeafEntry::file_name);
        let manifests = governing_manifests(&tree, name.directory, file_name, &name.name)?;
        drop(tree);

        let manifests = FileSnapshot::take_all(manifests, &self.config);
        let mut spec = self.manifests.resolve(&manifests);
        let own_manifest = manifests
            .last()
            .filter(|nearest| nearest.entry.file_name() == names::manifest_of(&name.name));
        let own_settings = own_manifest.map(|file| self.manifests.read(file)).transpose();
        let globs = match &own_settings {
            Ok(Some(manifest)) => manifest.inputs.as_ref(),
            _ => None,
        };
        let mut inputs = if let Some((globs, manifest)) = globs.zip(own_manifest) {
            self.named_inputs(manifest, globs, &[outer, &[name]].concat()).unwrap_or_else(|error| {
                spec = Err(error);
                Vec::new()
            })
        } else if let Some(input) = own_input {
            vec![self.snapshot(input)]
        } else if own_settings.is_err() || own_manifest.is_some_and(FileSnapshot::has_writers) {
            // A manifest that is bad or unfinished may be meant to name inputs.
            Vec::new()
        } else {
            return Err(NO_SUCH_VIEW);
        };
        if spec.as_ref().is_ok_and(|spec| spec.live) {
            inputs.iter_mut().for_each(FileSnapshot::make_live);
        }

        let is_own_view = globs.is_none();
        let warnings = namesakes.filter(|_| is_own_view).map(|other| {
            let path = directory_path.join(&other.name);
            let has = match names::keeps_full_name(&other.name) {
                true => "has a view only under its full name",
                false => "has no view",
            };
            format!("{} {has}, since this one has its name", path.display())
        });
        let manifest_was_changing = matches!(spec, Err(SortfsError::Cancelled))
            || matches!(own_settings, Err(SortfsError::Cancelled));
        let mut awaited = manifests.iter().chain(&inputs).filter(|file| !file.is_live());
        let has_writers = awaited.any(FileSnapshot::has_writers);
        let needs_permissions = self.config.shared && !is_own_view;
        Ok(ViewDefinition {
            name: name.clone(),
            path: directory_path.join(&name.name),
            is_own_view,
            is_busy: manifest_was_changing || has_writers,
            version: ViewVersion::new(name, &manifests, &inputs, &spec),
            defined_at,
            attributes: view_attributes(&inputs, &manifests, own_manifest).ok_or(NO_SUCH_VIEW)?,
            permissions: if needs_permissions { self.permissions(&inputs)? } else { Vec::new() },
            warnings: warnings.collect(),
            inputs,
            spec,
        })
    }

    /// The files and views that the `globs` of `manifest` name, in the order of their paths. The
    /// manifest is that of the last view of `lineage`.
    fn named_inputs(
        &self,
        manifest: &FileSnapshot,
        globs: &[String],
        lineage: &[&ViewName],
    ) -> Result<Vec<FileSnapshot>> {
        let matched = matching_inputs(&self.tree.read(), manifest, globs)?;
        let mut inputs = FileSnapshot::take_all(matched.files, &self.config);
        for MatchedView { name, plain_name } in matched.views {
            self.check_lineage(manifest, lineage, &name)?;
            match (self.define_within(&name, lineage), plain_name) {
                (Err(SortfsError::Refused(libc::ENOENT)), Some(glob)) => {
                    return Err(manifest.fault(format!(
                        "`inputs` has {glob:?}, which is no view; copy or link its input in, or \
                         mend the name"
                    )));
                }
                // A pattern also matches manifests that make no view.
                (Err(SortfsError::Refused(libc::ENOENT)), None) => {}
                (definition, _) => inputs.push(definition?.into_input()?),
            }
        }
        if inputs.is_empty() {
            return Err(manifest.fault("`inputs` matches no view; mend the pattern"));
        }
        inputs.sort_by(|left, right| left.entry.path.as_os_str().cmp(right.entry.path.as_os_str()));
        Ok(inputs)
    }

    /// Fails if the view `input` cannot be an input of the last view of `lineage`.
    fn check_lineage(
        &self,
        manifest: &FileSnapshot,
        lineage: &[&ViewName],
        input: &ViewName,
    ) -> Result<()> {
        if let Some(first) = lineage.iter().position(|&view| view == input) {
            let mut paths = Vec::new();
            for view in lineage[first..].iter().chain([&input]) {
                let path = self.tree.read().path(view.directory)?.join(&view.name);
                paths.push(format!("{}/{}", names::SORTED, path.display()));
            }
            return Err(manifest.fault(format!(
                "`inputs` makes a cycle: {}; name the files themselves in one of these manifests",
                paths.join(" needs ")
            )));
        }
        if lineage.len() == MAX_VIEW_DEPTH {
            return Err(manifest.fault(format!(
                "`inputs` puts more than {MAX_VIEW_DEPTH} views below one another"
            )));
        }
        Ok(())
    }

    /// What it takes to read all of `inputs` by their own paths.
    fn permissions(&self, inputs: &[FileSnapshot]) -> Result<Vec<RequiredPermission>> {
        let mut permissions: Vec<_> =
            inputs.iter().map(|input| RequiredPermission::read(input.attributes())).collect();
        permissions.extend(
            inputs.iter().filter_map(FileSnapshot::view).flat_map(|view| &view.permissions),
        );
        let mut directories: Vec<_> = inputs.iter().map(|input| input.entry.parent).collect();
        directories.dedup();
        for directory in directories {
            let ancestry = self.tree.read().ancestry(directory)?;
            permissions
                .extend(ancestry.iter().map(|row| RequiredPermission::search(row.attributes)));
        }
        permissions.sort_unstable();
        permissions.dedup();
        Ok(permissions)
    }

    /// The specification for files at the top of the mount, unless a manifest is bad.
    pub fn root_spec(&self) -> Option<SortSpec> {
        let manifests =
            governing_manifests(&self.tree.read(), NodeId::ROOT, "".as_ref(), "".as_ref());
        self.manifests.resolve(&FileSnapshot::take_all(manifests.ok()?, &self.config)).ok()
    }

    /// How to store what is written to `file`. No fault in a manifest keeps a file out.
    pub fn write_policy(&self, file: &StoredFile) -> Result<WritePolicy> {
        let tree = self.tree.read();
        let row = tree.node(file.id)?;
        let directory = if tree.is_deleted(file.id) { NodeId::ROOT } else { row.parent };
        let name = names::likely_final_name(&row.name);
        let path = tree.path(directory)?.join(name);
        let manifests =
            governing_manifests(&tree, directory, name, names::view_of(name).unwrap_or(name))?;
        drop(tree);

        if names::is_manifest(name) {
            // Manifests stay with the catalog, so that the loss of a stripe takes none with it.
            return Ok(WritePolicy {
                stripes: self.stripes.beside_catalog()?,
                sort: None,
                is_live: false,
            });
        }
        let spec = self.manifests.resolve(&FileSnapshot::take_all(manifests, &self.config)).ok();
        let stripes = self
            .stripes
            .choose(spec.as_ref(), file.traffic.clone())
            .or_else(|_| self.stripes.choose(None, file.traffic.clone()))?;
        // Runs can stand for a file only if they hold all of its bytes, as it was written.
        let holds_records = !names::is_compressed(name) && !names::is_hidden(name);
        let is_live = holds_records && spec.as_ref().is_some_and(|spec| spec.live);
        let sort = spec
            .filter(|spec| holds_records && spec.limit.is_none())
            .map(|spec| ArrivalSort { spec, name: path.to_string_lossy().into() });
        log::debug!("{path:?}: open for writing; sorted on arrival: {}", sort.is_some());
        Ok(WritePolicy { stripes, sort, is_live })
    }

    /// Looks at the file or link `entry` now.
    pub fn snapshot(&self, entry: LeafEntry) -> FileSnapshot {
        FileSnapshot::take(entry, &self.config)
    }

    /// Fails with what is wrong with the manifest `file`. One that is changing is judged later.
    pub fn check_manifest(&self, file: &FileSnapshot) -> Result<()> {
        match self.find_manifest_fault(file) {
            Err(SortfsError::Cancelled) => Ok(()),
            verdict => verdict,
        }
    }

    fn find_manifest_fault(&self, file: &FileSnapshot) -> Result<()> {
        let manifest = self.manifests.read(file)?;
        for stripe in manifest.stripes.iter().flatten() {
            self.stripes.stripe(&stripe.path).map_err(|error| file.fault(error.to_string()))?;
        }
        // A directory's manifest may leave it to those below to complete it.
        if let FileRole::ViewManifest(view) = names::role(file.entry.file_name()) {
            let layers = governing_manifests(&self.tree.read(), file.entry.parent, view, view)?;
            let mut layers = FileSnapshot::take_all(layers, &self.config);
            // The faults of other manifests are theirs to report.
            layers.retain(|other| {
                other.entry.id != file.entry.id && self.manifests.read(other).is_ok()
            });
            layers.push(file.clone());
            self.manifests.resolve(&layers)?;
        }
        Ok(())
    }
}

/// A view has the owner and mode of its most private input, for reading only, and the latest time
/// of its inputs and manifests. With no input it takes after its own manifest.
fn view_attributes(
    inputs: &[FileSnapshot],
    manifests: &[FileSnapshot],
    own_manifest: Option<&FileSnapshot>,
) -> Option<NodeAttributes> {
    let of_inputs: Vec<_> = inputs.iter().map(FileSnapshot::attributes).collect();
    let openness = |input: &NodeAttributes| [0o004, 0o040, 0o400].map(|bit| input.mode & bit);
    let most_private = of_inputs.iter().copied().min_by_key(openness);
    let mut attributes = most_private.or_else(|| own_manifest.map(FileSnapshot::attributes))?;
    attributes.mode &= 0o444;
    let input_times = of_inputs.iter().map(|input| input.modified);
    let manifest_times = manifests.iter().map(|manifest| manifest.entry.attributes.changed);
    attributes.modified = input_times.chain(manifest_times).fold(attributes.modified, i64::max);
    Some(attributes)
}
