//! What a view is made of at one moment: its inputs, and what its manifests say.
//!
//! Nothing is ever invalidated by hand. Each use of a view works its definition out afresh, which
//! is cheap, and a built view serves for as long as the definition's version stays the same.

use std::path::{Path, PathBuf};
use std::time::Instant;

use super::access::RequiredPermission;
use super::link::LinkTarget;
use super::names::{SORTED, ViewName};
use super::signature::signature;
use super::snapshot::{FileSnapshot, InputView};
use super::tree::LeafEntry;
use crate::error::{Result, SortfsError};
use crate::manifest::SortSpec;
use crate::store::NodeAttributes;

/// Tells the versions of a view apart.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ViewVersion {
    /// Changes whenever the view might, unless the version is racy.
    pub signature: u64,
    /// The same, but stays when only linked inputs change or live ones grow. A build is not given
    /// up for such a change, or that of a growing log would never end.
    pub structure: u64,
    /// Whether a linked input or manifest could change unnoticed.
    pub is_racy: bool,
}

impl ViewVersion {
    /// The version of the view `name` that is made of these files.
    pub fn new(
        name: &ViewName,
        manifests: &[FileSnapshot],
        inputs: &[FileSnapshot],
        spec: &Result<SortSpec>,
    ) -> Self {
        let stamps = |files: &[FileSnapshot], stamp: fn(&FileSnapshot) -> u64| {
            signature(files.iter().map(stamp).collect::<Vec<_>>())
        };
        let is_racy = manifests.iter().chain(inputs).any(FileSnapshot::is_racy);
        // The stamp of a racy manifest does not vouch for what the manifest says.
        let has_linked_manifest = manifests.iter().any(|file| file.link_target().is_some());
        let settings = has_linked_manifest.then(|| format!("{spec:?}"));
        // `chown` and `chmod` can make a manifest good or bad without changing its stamp.
        let manifests = signature((stamps(manifests, |file| file.stamp), spec.is_ok(), settings));
        Self {
            signature: signature((name, manifests, stamps(inputs, |file| file.stamp), is_racy)),
            structure: signature((manifests, stamps(inputs, FileSnapshot::structure_stamp))),
            is_racy,
        }
    }

    /// Whether a view of this version is sure to have the same bytes as one of `other`.
    pub fn is_same_as(self, other: Self) -> bool {
        self.signature == other.signature && !self.is_racy
    }
}

/// What a view is made of.
#[derive(Clone)]
pub struct ViewDefinition {
    /// The view's name.
    pub name: ViewName,
    /// The view's path below `sorted/`, for messages.
    pub path: PathBuf,
    /// The inputs, in the order that ties follow.
    pub inputs: Vec<FileSnapshot>,
    /// Whether this is the view of the file of its name, rather than of a manifest's `inputs`. A
    /// stored file is kept in the order of its own view.
    pub is_own_view: bool,
    /// What the manifests come to.
    pub spec: Result<SortSpec>,
    /// Whether an input or a manifest is being written, so that the view must wait.
    pub is_busy: bool,
    /// The version of the view.
    pub version: ViewVersion,
    /// The definition reflects every change before this moment.
    pub defined_at: Instant,
    /// The view's owner, mode and times.
    pub attributes: NodeAttributes,
    /// What a reader must be allowed beyond that mode.
    pub permissions: Vec<RequiredPermission>,
    /// What the view's user should know.
    pub warnings: Vec<String>,
}

impl ViewDefinition {
    /// The specification, unless the view is sure to fail.
    pub fn check(&self) -> Result<&SortSpec> {
        let spec = self.spec.as_ref().map_err(SortfsError::clone)?;
        for input in &self.inputs {
            input.location()?;
        }
        Ok(spec)
    }

    /// The length of all inputs.
    pub fn input_bytes(&self) -> u64 {
        self.inputs.iter().map(FileSnapshot::size).fold(0, u64::saturating_add)
    }

    /// The inputs that are files and links, with those of the inputs that are views.
    fn sources(&self) -> impl Iterator<Item = &FileSnapshot> {
        self.inputs.iter().flat_map(FileSnapshot::sources)
    }

    /// This view as the input of another, or why it cannot be read. Cancelled if a writer may yet
    /// mend that.
    pub fn into_input(self) -> Result<FileSnapshot> {
        let checked =
            self.check().map_err(|error| if self.is_busy { SortfsError::Cancelled } else { error });
        checked?;
        // A view has no node of its own, so it borrows that of its first input.
        let first_input = self.inputs.first().ok_or(SortfsError::Cancelled)?;
        let entry = LeafEntry {
            parent: self.name.directory,
            path: Path::new(SORTED).join(&self.path),
            attributes: self.attributes,
            ..first_input.entry.clone()
        };
        let Self { name, version, is_busy, inputs, permissions, .. } = self;
        let ViewVersion { signature, structure, is_racy } = version;
        let view = InputView { name, structure, is_racy, is_busy, inputs, permissions };
        Ok(FileSnapshot::of_view(entry, signature, view))
    }

    /// The targets of the inputs that are links.
    pub fn link_targets(&self) -> impl Iterator<Item = &LinkTarget> {
        self.sources().filter_map(FileSnapshot::link_target)
    }

    /// Whether a linked or live input may still be being written.
    pub fn may_be_growing(&self) -> bool {
        self.link_targets().any(LinkTarget::may_have_writer)
            || self.sources().any(FileSnapshot::is_live)
    }

    /// The error for a view that cannot be built because its linked inputs never rest.
    pub fn keeps_changing(&self) -> SortfsError {
        SortfsError::Invalid(format!(
            "a linked input of {:?} keeps changing while it is sorted; copy it in, or wait until \
             it rests",
            self.name.name
        ))
    }
}
