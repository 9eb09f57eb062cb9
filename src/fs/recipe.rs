//! What a view is made of at this moment: its inputs and its manifests.
//!
//! Nothing is ever invalidated by hand. Each use of a view works its recipe out afresh, which is
//! cheap, and a built view serves for as long as the recipe's signature stays the same.

use std::ffi::{OsStr, OsString};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::ops::Bound;
use std::path::{Component, Path, PathBuf};
use std::sync::Arc;

use globset::GlobBuilder;

use super::Filesystem;
use super::access::{Caller, RequiredPermission};
use super::link::LinkTarget;
use super::manifests::governing;
use super::names::{self, FileRole};
use super::tree::{LeafEntry, LeafNode, NodeTree};
use crate::error::{FilePosition, RecordFault, Result, SortfsError};
use crate::manifest::SortSpec;
use crate::store::{FileCondition, FileState, NodeAttributes, NodeId, StoredFile};

/// The name of a view.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct ViewName {
    /// The directory of its input or manifest.
    pub directory: NodeId,
    /// Its name there.
    pub name: OsString,
}

/// A number that changes when `value` does.
pub fn signature(value: impl Hash) -> u64 {
    let mut hasher = DefaultHasher::new();
    value.hash(&mut hasher);
    hasher.finish()
}

/// Where a file's bytes are.
#[derive(Clone)]
pub enum FileLocation {
    /// In the store.
    Stored(Arc<StoredFile>, FileState),
    /// Outside.
    Linked(Arc<LinkTarget>),
}

/// An input or a manifest of a view, in one version.
#[derive(Clone)]
pub struct FileSnapshot {
    /// Its place in the tree.
    pub entry: LeafEntry,
    /// Its path, for messages.
    pub name: String,
    /// Changes with its contents and its path.
    pub stamp: u64,
    /// Where its bytes are, or why a link leads to none.
    pub found: Result<FileLocation, String>,
}

impl FileSnapshot {
    /// Where its bytes are, if it is whole.
    pub fn place(&self) -> Result<&FileLocation> {
        let fault =
            |message: &str| Err(RecordFault::new(message).at(&self.name, FilePosition::Whole));
        match (&self.found, self.facts()) {
            (Err(why), _) => fault(why),
            (_, Some(FileState { failure: Some(SortfsError::Full(stripes)), .. })) => {
                Err(SortfsError::Io {
                    path: self.entry.path.clone(),
                    errno: libc::ENOSPC,
                    message: format!(
                        "it is incomplete, as {}, and copy it again",
                        SortfsError::Full(stripes.clone())
                    ),
                })
            }
            (_, Some(FileState { failure: Some(error), .. })) => Err(SortfsError::Damaged(
                format!("{}: it is incomplete, as a write failed: {error}", self.name),
            )),
            (
                _,
                Some(FileState {
                    condition: FileCondition::Open | FileCondition::Failed,
                    writers: 0,
                    size,
                    ..
                }),
            ) => fault(&format!(
                "it is incomplete: it was cut off after {size} bytes while being written; append \
                     the rest, or copy it again"
            )),
            (Ok(place), _) => Ok(place),
        }
    }

    /// What the store knows of it.
    pub fn facts(&self) -> Option<&FileState> {
        match &self.found {
            Ok(FileLocation::Stored(_, facts)) => Some(facts),
            _ => None,
        }
    }

    /// Whether it is a file in the store.
    pub fn is_stored(&self) -> bool {
        self.facts().is_some()
    }

    /// Whether it is open for writing.
    pub fn is_busy(&self) -> bool {
        self.facts().is_some_and(|facts| facts.writers > 0)
    }

    /// Whether it has been written to since this version.
    pub fn has_changed(&self) -> bool {
        matches!(&self.found, Ok(FileLocation::Stored(input, then)) if input.state().version != then.version)
    }

    /// Its length.
    pub fn size(&self) -> u64 {
        match &self.found {
            Ok(FileLocation::Stored(_, facts)) => facts.size,
            Ok(FileLocation::Linked(target)) => target.size,
            Err(_) => 0,
        }
    }

    /// Its attributes. A link has its target's time, and is no more readable than that.
    fn attributes(&self) -> NodeAttributes {
        let own = self.entry.attributes;
        match &self.found {
            Ok(FileLocation::Stored(..)) => own,
            Ok(FileLocation::Linked(target)) => {
                let mode = if target.is_public() { 0o444 } else { 0o400 };
                NodeAttributes { mode, modified: target.modified, ..own }
            }
            Err(_) => NodeAttributes { mode: 0o400, ..own },
        }
    }
}

/// What a view is made of.
#[derive(Clone)]
pub struct ViewDefinition {
    /// The view.
    pub view: ViewName,
    /// In the order that ties follow.
    pub inputs: Vec<FileSnapshot>,
    /// Whether this is the view of its one input, which is stored in its order.
    pub own: bool,
    /// What the manifests come to.
    pub spec: Result<SortSpec>,
    /// Whether an input or a manifest is being written.
    pub busy: bool,
    /// Changes whenever the view might.
    pub signature: u64,
    /// The view's owner, mode and times.
    pub attributes: NodeAttributes,
    /// What a reader must be allowed beyond that mode.
    pub gates: Vec<RequiredPermission>,
    /// What its user should know.
    pub warnings: Vec<String>,
}

impl ViewDefinition {
    /// The specification, unless the view is sure to fail.
    pub fn check(&self) -> Result<&SortSpec> {
        let spec = self.spec.as_ref().map_err(SortfsError::clone)?;
        self.inputs.iter().try_for_each(|input| input.place().map(drop))?;
        Ok(spec)
    }

    /// Whether `caller` passes its gates.
    pub fn admits(&self, caller: Caller) -> bool {
        self.gates.iter().all(|gate| gate.admits(caller))
    }

    /// The length of all inputs.
    pub fn input_bytes(&self) -> u64 {
        self.inputs.iter().fold(0, |sum, input| sum.saturating_add(input.size()))
    }
}

impl Filesystem {
    /// A file or link as it is now.
    pub(super) fn member(&self, entry: LeafEntry) -> FileSnapshot {
        let found = match &entry.leaf {
            LeafNode::File(input) => Ok(FileLocation::Stored(input.clone(), input.state())),
            LeafNode::Link(_) if !self.trusts(entry.attributes.uid) => {
                Err("only the mounting user's links are followed; copy the file in instead".into())
            }
            LeafNode::Link(target) => {
                LinkTarget::find(&entry.path, target, &self.config.mountpoint)
                    .map(|target| FileLocation::Linked(target.into()))
            }
        };
        let contents = match &found {
            Ok(FileLocation::Stored(_, facts)) => signature((facts.version, facts.condition as u8)),
            Ok(FileLocation::Linked(target)) => signature(target),
            Err(why) => signature(why),
        };
        let stamp = signature((entry.id, &entry.path, contents));
        FileSnapshot { name: entry.path.to_string_lossy().into(), entry, stamp, found }
    }

    pub(super) fn members(&self, entries: Vec<LeafEntry>) -> Vec<FileSnapshot> {
        entries.into_iter().map(|entry| self.member(entry)).collect()
    }

    /// The path of a view below `sorted/`.
    pub(super) fn path_of(&self, view: &ViewName) -> PathBuf {
        self.tree.read().path(view.directory).join(&view.name)
    }

    /// The recipe of a view, if there is one of that name.
    pub(super) fn recipe(&self, view: &ViewName) -> Result<ViewDefinition> {
        const ABSENT: SortfsError = SortfsError::Refused(libc::ENOENT);
        let tree = self.tree.read();
        let mut candidates = inputs_named(&tree, view).into_iter();
        let input = candidates.next();
        let file_name = input.as_ref().and_then(|input| input.path.file_name());
        let manifests = governing(&tree, view.directory, file_name.unwrap_or(&view.name));
        let own_manifest = tree.child(view.directory, &names::manifest_of(&view.name)).ok();
        drop(tree);

        let manifests = self.members(manifests);
        let own_manifest =
            manifests.last().filter(|nearest| Some(nearest.entry.id) == own_manifest);
        let mut spec = self.spec(&manifests);
        let declared = own_manifest.map(|member| self.manifest(member));
        let globs = declared.as_ref().and_then(|manifest| manifest.as_ref().ok()?.inputs.as_ref());
        let entries = match (globs.zip(own_manifest), input) {
            (Some((globs, manifest)), _) => {
                let matched = matching(&self.tree.read(), view.directory, globs);
                matched
                    .map_err(|why| {
                        spec = Err(RecordFault::new(why).at(&manifest.name, FilePosition::Whole))
                    })
                    .unwrap_or_default()
            }
            (None, Some(input)) => vec![input],
            // A manifest that is bad or unfinished may be meant to name inputs.
            (None, None)
                if matches!(declared, Some(Err(_)))
                    || own_manifest.is_some_and(FileSnapshot::is_busy) =>
            {
                vec![]
            }
            (None, None) => return Err(ABSENT),
        };
        let (own, inputs) = (globs.is_none(), self.members(entries));
        let passed_over = candidates.filter(|_| own).map(|other| {
            format!("{} has no view, since this one has its name", other.path.display())
        });

        // The view has the owner and mode of its most private input, and gates stand for the rest.
        let openness = |it: &NodeAttributes| [0o004, 0o040, 0o400].map(|bit| it.mode & bit);
        let most_private = inputs.iter().map(FileSnapshot::attributes).min_by_key(openness);
        let mut attributes =
            most_private.or(own_manifest.map(FileSnapshot::attributes)).ok_or(ABSENT)?;
        let mut gates = Vec::new();
        for (input, theirs) in inputs.iter().map(|input| (input, input.attributes())) {
            attributes.modified = attributes.modified.max(theirs.modified);
            if !own && self.config.shared {
                gates.push(RequiredPermission::read(theirs));
                let tree = self.tree.read();
                gates.extend(
                    tree.lineage(input.entry.parent)
                        .map(|(_, up)| RequiredPermission::search(up.attributes)),
                );
            }
        }
        gates.sort_unstable();
        gates.dedup();
        attributes.mode &= 0o444;
        let manifests_changed = manifests.iter().map(|member| member.entry.attributes.changed);
        attributes.modified = manifests_changed.fold(attributes.modified, i64::max);

        let torn = matches!(
            (&spec, &declared),
            (Err(SortfsError::Cancelled), _) | (_, Some(Err(SortfsError::Cancelled)))
        );
        let stamps: Vec<_> = manifests.iter().chain(&inputs).map(|member| member.stamp).collect();
        Ok(ViewDefinition {
            view: view.clone(),
            busy: torn || manifests.iter().chain(&inputs).any(FileSnapshot::is_busy),
            signature: signature((stamps, spec.is_ok())),
            warnings: passed_over.collect(),
            inputs,
            own,
            spec,
            attributes,
            gates,
        })
    }
}

/// The inputs whose view has this name: a plain one, and then compressed ones.
fn inputs_named(tree: &NodeTree, view: &ViewName) -> Vec<LeafEntry> {
    let Ok(entries) = tree.entries(view.directory) else { return Vec::new() };
    let dotted: OsString = [&view.name, OsStr::new(".")].into_iter().collect();
    let longer = entries.range::<OsStr, _>((Bound::Included(&*dotted), Bound::Unbounded));
    let longer = longer
        .take_while(|(name, _)| name.as_encoded_bytes().starts_with(dotted.as_encoded_bytes()));
    let named = entries.get_key_value(&view.name).into_iter().chain(longer);
    named
        .filter(|(name, _)| names::role(name) == FileRole::Input(&view.name))
        .filter_map(|(_, &id)| tree.entry(id))
        .collect()
}

/// The inputs that `globs` match from `directory`, by path.
fn matching(
    tree: &NodeTree,
    directory: NodeId,
    globs: &[String],
) -> Result<Vec<LeafEntry>, String> {
    let mut found = Vec::new();
    for glob in globs {
        let outside = || {
            format!("`inputs` has {glob:?}, which leaves the mount; link such files in with ln -s")
        };
        let (mut base, mut steps) = (directory, Path::new(glob).components());
        while let Some(step @ (Component::CurDir | Component::ParentDir | Component::RootDir)) =
            steps.clone().next()
        {
            if step != Component::CurDir {
                let parent = tree.lineage(base).nth(1).filter(|_| step == Component::ParentDir);
                base = parent.ok_or_else(outside)?.0;
            }
            steps.next();
        }
        let pattern = steps.as_path().to_string_lossy();
        let matcher = GlobBuilder::new(&pattern).literal_separator(true).build();
        let (matcher, prefix) =
            (matcher.map_err(|error| error.to_string())?.compile_matcher(), tree.path(base));
        let leaves = tree.leaves(base, pattern.contains('/') || pattern.contains("**"));
        let inputs = leaves.into_iter().filter(|(_, node)| !names::is_manifest(&node.name));
        let entries = inputs.filter_map(|(id, _)| tree.entry(id));
        let before = found.len();
        found.extend(entries.filter(|entry| {
            entry.path.strip_prefix(&prefix).is_ok_and(|path| matcher.is_match(path))
        }));
        // A plain name is meant to be there, and a view without it would not be whole.
        if found.len() == before
            && (!glob.contains(['*', '?', '[', '{'])
                || (found.is_empty() && globs.last() == Some(glob)))
        {
            return Err(format!(
                "`inputs` has {glob:?}, which matches no file; copy or link one in, or mend the name"
            ));
        }
    }
    found.sort_by(|a, b| a.path.as_os_str().cmp(b.path.as_os_str()));
    found.dedup_by_key(|entry| entry.id);
    Ok(found)
}
