//! One version of an input or a manifest, whether it is stored or linked.

use std::sync::Arc;

use super::access::RequiredPermission;
use super::config::FilesystemConfig;
use super::link::LinkTarget;
use super::names::{self, ViewName};
use super::signature::signature;
use super::tree::{LeafEntry, LeafNode};
use crate::error::{FilePosition, RecordFault, Result, SortfsError};
use crate::store::{FileCondition, FileState, NodeAttributes, StoredFile};

/// Where a file's bytes are.
#[derive(Clone)]
pub enum FileLocation {
    /// In the store, with the file's state at the time of the snapshot.
    Stored(Arc<StoredFile>, FileState),
    /// Outside the mount.
    Linked(LinkTarget),
    /// In a view, which is built when it is needed.
    View(Arc<InputView>),
}

/// One version of a view that is the input of another.
pub struct InputView {
    /// The view's name.
    pub name: ViewName,
    /// The `structure` of the view's version.
    pub structure: u64,
    /// Whether the view could change without a change of its version.
    pub is_racy: bool,
    /// Whether the view waits for a writer.
    pub is_busy: bool,
    /// The view's own inputs.
    pub inputs: Vec<FileSnapshot>,
    /// What a reader of the view must be allowed beyond its mode.
    pub permissions: Vec<RequiredPermission>,
}

/// An input or a manifest as it was at one moment. A snapshot names a version, and holds no bytes.
#[derive(Clone)]
pub struct FileSnapshot {
    /// The file's place in the tree.
    pub entry: LeafEntry,
    /// The file's path, for messages.
    pub name: String,
    /// Changes with the file's contents and its path, unless the file [`Self::is_racy`].
    pub stamp: u64,
    /// Where the bytes are, or why a link leads to none.
    location: Result<FileLocation, String>,
    is_live: bool,
}

impl FileSnapshot {
    /// Looks at the file or link `entry` now. This may ask another filesystem, so the caller must
    /// not hold the tree's lock.
    pub fn take(entry: LeafEntry, config: &FilesystemConfig) -> Self {
        let location = match &entry.leaf {
            LeafNode::File(file) => Ok(FileLocation::Stored(file.clone(), file.state())),
            LeafNode::Link(_) if !config.trusts(entry.attributes.uid) => {
                Err("only the mounting user's links are followed; copy the file in instead".into())
            }
            LeafNode::Link(target) => {
                LinkTarget::find(&entry.path, target, &config.mountpoint).map(FileLocation::Linked)
            }
        };
        let contents = match &location {
            Ok(FileLocation::Stored(_, state)) => signature((state.version, state.condition as u8)),
            Ok(FileLocation::Linked(target)) => target.stamp(),
            Ok(FileLocation::View(view)) => view.structure,
            Err(reason) => signature(reason),
        };
        let stamp = signature((entry.id, &entry.path, contents));
        Self { name: entry.path.to_string_lossy().into(), entry, stamp, location, is_live: false }
    }

    /// The `view` as an input, which stands at `entry` and has this `stamp`.
    pub fn of_view(entry: LeafEntry, stamp: u64, view: InputView) -> Self {
        let location = Ok(FileLocation::View(view.into()));
        Self { name: entry.path.to_string_lossy().into(), entry, stamp, location, is_live: false }
    }

    /// Looks at each of `entries` now.
    pub fn take_all(entries: Vec<LeafEntry>, config: &FilesystemConfig) -> Vec<Self> {
        entries.into_iter().map(|entry| Self::take(entry, config)).collect()
    }

    /// Makes this the input of a live view, if it is a stored file whose beginning can be read.
    pub fn make_live(&mut self) {
        if self.is_stored() && !names::is_compressed(self.entry.file_name()) {
            self.is_live = true;
            // A last record with no end counts only once its writer has closed.
            self.stamp = signature((self.stamp, self.has_writers()));
        }
    }

    /// Whether the view takes what has arrived of this file, and waits for no writer.
    pub fn is_live(&self) -> bool {
        self.is_live
    }

    /// Whether this is a live file that may end within a record: it has a writer, or lost one.
    pub fn is_growing(&self) -> bool {
        let is_open =
            |state: &FileState| state.writers > 0 || state.condition != FileCondition::Complete;
        self.is_live && self.stored_state().is_some_and(is_open)
    }

    /// Where the bytes are, if the file is there and is complete.
    pub fn location(&self) -> Result<&FileLocation> {
        let location = self.location.as_ref().map_err(|reason| self.fault(reason))?;
        if let FileLocation::Stored(_, state) = location {
            self.check_complete(state)?;
        }
        Ok(location)
    }

    fn check_complete(&self, state: &FileState) -> Result<()> {
        let was_cut_off = state.condition != FileCondition::Complete && state.writers == 0;
        // What a crash has left of a live file is what had arrived.
        let is_usable = self.is_live && state.condition == FileCondition::Open;
        match &state.failure {
            Some(full @ SortfsError::Full(_)) => Err(SortfsError::Io {
                path: self.entry.path.clone(),
                errno: libc::ENOSPC,
                message: format!("it is incomplete, as {full}, and copy it again"),
            }),
            Some(error) => Err(SortfsError::Damaged(format!(
                "{}: it is incomplete, as a write failed: {error}",
                self.name
            ))),
            None if was_cut_off && !is_usable => Err(self.fault(format!(
                "it is incomplete: it was cut off after {} bytes while being written; append the \
                 rest, or copy it again",
                state.size
            ))),
            None => Ok(()),
        }
    }

    /// An error that blames this file as a whole.
    pub fn fault(&self, message: impl Into<String>) -> SortfsError {
        RecordFault::new(message).at(&self.name, FilePosition::Whole)
    }

    /// The stored file, unless this is a link.
    pub fn stored_file(&self) -> Option<&Arc<StoredFile>> {
        match &self.location {
            Ok(FileLocation::Stored(file, _)) => Some(file),
            _ => None,
        }
    }

    /// The state that the stored file had, unless this is a link.
    pub fn stored_state(&self) -> Option<&FileState> {
        match &self.location {
            Ok(FileLocation::Stored(_, state)) => Some(state),
            _ => None,
        }
    }

    /// The target, if this is a link that leads to a file.
    pub fn link_target(&self) -> Option<&LinkTarget> {
        match &self.location {
            Ok(FileLocation::Linked(target)) => Some(target),
            _ => None,
        }
    }

    /// The view, if this is one.
    pub fn view(&self) -> Option<&InputView> {
        match &self.location {
            Ok(FileLocation::View(view)) => Some(view),
            _ => None,
        }
    }

    /// The files and links that hold the bytes: this one, or all that lie below a view.
    pub fn sources(&self) -> Vec<&Self> {
        match self.view() {
            Some(view) => view.inputs.iter().flat_map(Self::sources).collect(),
            None => vec![self],
        }
    }

    /// Like the stamp, but the same for all versions of a link's target, and while a live file grows.
    pub fn structure_stamp(&self) -> u64 {
        if let Some(state) = self.stored_state().filter(|_| self.is_live) {
            return signature((self.entry.id, &self.entry.path, state.rewrites));
        }
        match self.link_target() {
            Some(target) => signature((self.entry.id, &self.entry.path, target.identity())),
            None => self.view().map_or(self.stamp, |view| view.structure),
        }
    }

    /// Whether this is a file in the store.
    pub fn is_stored(&self) -> bool {
        self.stored_state().is_some()
    }

    /// Whether this is a stored file that was open for writing, or a view that waited for one.
    pub fn has_writers(&self) -> bool {
        self.stored_state().is_some_and(|state| state.writers > 0)
            || self.view().is_some_and(|view| view.is_busy)
    }

    /// Whether this is a link or a view that could change without a change of the stamp.
    pub fn is_racy(&self) -> bool {
        self.link_target().is_some_and(|target| target.is_racy)
            || self.view().is_some_and(|view| view.is_racy)
    }

    /// Whether this is a stored file that has been written to since the snapshot. An append to a
    /// live file does not count.
    pub fn was_written_since(&self) -> bool {
        match &self.location {
            Ok(FileLocation::Stored(file, state)) if self.is_live => {
                file.state().rewrites != state.rewrites
            }
            Ok(FileLocation::Stored(file, state)) => file.state().version != state.version,
            _ => false,
        }
    }

    /// The length in bytes. For a view, that of its inputs stands in.
    pub fn size(&self) -> u64 {
        match &self.location {
            Ok(FileLocation::Stored(_, state)) => state.size,
            Ok(FileLocation::Linked(target)) => target.size,
            Ok(FileLocation::View(view)) => {
                view.inputs.iter().map(Self::size).fold(0, u64::saturating_add)
            }
            Err(_) => 0,
        }
    }

    /// The attributes that a view takes from the file. A link has its target's time, and is no
    /// more readable than the target.
    pub fn attributes(&self) -> NodeAttributes {
        let own = self.entry.attributes;
        match &self.location {
            Ok(FileLocation::Stored(..) | FileLocation::View(_)) => own,
            Ok(FileLocation::Linked(target)) => {
                let mode = if target.is_public() { 0o444 } else { 0o400 };
                NodeAttributes { mode, modified: target.modified, ..own }
            }
            Err(_) => NodeAttributes { mode: 0o400, ..own },
        }
    }
}
