//! Looks up and opens the files that sortfs derives: views and status files.
//!
//! A lookup never waits for a sort, so the size that it gives a view may be a guess. Opening a
//! view therefore takes these steps:
//!
//! 1. Wait for the current version of the view.
//! 2. If that is what the lookup described, bind the inode number to it, and succeed.
//! 3. Otherwise reserve the view for the calling thread, and fail with `ESTALE`. The kernel then
//!    looks the name up again, gets a new number with the exact size, and opens that.

use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use super::access::{Caller, RequiredPermission, check_permissions};
use super::built_view::BuiltView;
use super::cached_build::BuildStage;
use super::clock::now;
use super::definition::ViewDefinition;
use super::derived_inodes::{DerivedContents, DerivedFile, DerivedInodes, ViewBinding};
use super::handles::{HandleId, HandleTable, OpenHandle};
use super::inode::{FileKind, FileStat, Inode, MountArea};
use super::names::{self, FileRole, MOUNT_STATUS, ViewName};
use super::resolver::NameResolver;
use super::scheduler::{CurrentView, ViewScheduler};
use super::status::StatusReporter;
use super::tree::SharedTree;
use super::view_cache::ViewCache;
use super::view_handle::ViewHandle;
use crate::error::{Result, SortfsError};
use crate::store::{NodeAttributes, NodeId};

const ABSENT: SortfsError = SortfsError::Refused(libc::ENOENT);
const STALE: SortfsError = SortfsError::Refused(libc::ESTALE);

/// Serves the files in `sorted/` and `status/`.
pub struct DerivedFiles {
    tree: SharedTree,
    resolver: Arc<NameResolver>,
    cache: Arc<ViewCache>,
    scheduler: Arc<ViewScheduler>,
    handles: Arc<HandleTable>,
    status: StatusReporter,
    inodes: DerivedInodes,
}

impl DerivedFiles {
    /// The derived files of `tree`, of which none has been looked up.
    pub fn new(
        tree: SharedTree,
        resolver: Arc<NameResolver>,
        cache: Arc<ViewCache>,
        scheduler: Arc<ViewScheduler>,
        handles: Arc<HandleTable>,
        status: StatusReporter,
    ) -> Self {
        Self { tree, resolver, cache, scheduler, handles, status, inodes: DerivedInodes::default() }
    }

    /// The files that the kernel has looked up.
    pub fn inodes(&self) -> &DerivedInodes {
        &self.inodes
    }

    /// Finds the file `name` in `area`. Returns the kernel's number for it, and its attributes.
    pub fn lookup(
        &self,
        caller: Caller,
        area: MountArea,
        name: ViewName,
    ) -> Result<(Inode, FileStat)> {
        let file = match area {
            MountArea::Sorted => self.find_view(caller, name)?,
            _ => self.find_status(name)?,
        };
        let stat = file.stat;
        Ok((self.inodes.register(file), stat))
    }

    fn find_view(&self, caller: Caller, name: ViewName) -> Result<DerivedFile> {
        let (version, size, attributes) = match self.inodes.reserved(caller.pid, &name) {
            Some(CurrentView { definition, view }) => {
                (view.version, view.summary.size, definition.attributes)
            }
            None => {
                let definition = self.resolver.define(&name)?;
                (definition.version, self.size_for(caller, &definition), definition.attributes)
            }
        };
        let stat = derived_stat(MountArea::Sorted, &name, size, attributes);
        let binding = ViewBinding { version, opened: Weak::new() };
        Ok(DerivedFile { name, stat, contents: DerivedContents::View(Mutex::new(binding)) })
    }

    /// The size of a view if it is known, and otherwise that of its inputs.
    fn size_for(&self, caller: Caller, definition: &ViewDefinition) -> u64 {
        // Even a size tells of the inputs: under `limit`, the length of one record.
        if check_permissions(&definition.permissions, caller).is_err() {
            return 0;
        }
        let report = self.cache.report(definition);
        match report.stage {
            BuildStage::Ready { summary, .. } if !report.is_behind => summary.size,
            _ => definition.input_bytes(),
        }
    }

    fn find_status(&self, mut name: ViewName) -> Result<DerivedFile> {
        if name.directory == NodeId::ROOT && name.name == MOUNT_STATUS {
            let root = self.tree.read().node(NodeId::ROOT)?.attributes;
            let attributes =
                NodeAttributes { mode: 0o400, uid: self.status.mounting_user(), ..root };
            return Ok(self.status_file(name, &self.status.of_mount(), attributes, Vec::new()));
        }
        match names::role(&name.name) {
            FileRole::Hidden => Err(ABSENT),
            FileRole::DirectoryManifest | FileRole::ViewManifest(_) => {
                let entry = self.tree.read().leaf_at(name.directory, &name.name)?;
                let manifest = self.resolver.snapshot(entry.ok_or(ABSENT)?);
                // Only a bad manifest has a status.
                let error = self.resolver.check_manifest(&manifest).err().ok_or(ABSENT)?;
                let status = StatusReporter::of_bad_manifest(&manifest, &error);
                Ok(self.status_file(name, &status, manifest.entry.attributes, Vec::new()))
            }
            FileRole::Input(view) => {
                // The status of a compressed input answers to the input's name too.
                if view != name.name
                    && !names::keeps_full_name(&name.name)
                    && self.tree.read().leaf_at(name.directory, &name.name)?.is_some()
                {
                    name.name = view.to_owned();
                }
                let definition = self.resolver.define(&name)?;
                let status = self.status.of_view(&definition, self.cache.report(&definition));
                Ok(self.status_file(name, &status, definition.attributes, definition.permissions))
            }
        }
    }

    fn status_file(
        &self,
        name: ViewName,
        status: &serde_json::Value,
        attributes: NodeAttributes,
        permissions: Vec<RequiredPermission>,
    ) -> DerivedFile {
        let text = format!("{status:#}\n");
        let attributes =
            NodeAttributes { mode: attributes.mode & 0o444, modified: now(), ..attributes };
        let stat = derived_stat(MountArea::Status, &name, text.len() as u64, attributes);
        let contents = DerivedContents::Status { text: self.inodes.keep_text(text), permissions };
        DerivedFile { name, stat, contents }
    }

    /// Opens a view or a status file. For a view this waits, for as long as it is `wanted`.
    pub fn open(
        &self,
        caller: Caller,
        inode: Inode,
        wanted: &dyn Fn() -> bool,
    ) -> Result<HandleId> {
        let file = self.inodes.get(inode)?;
        let handle = match &file.contents {
            DerivedContents::View(binding) => {
                let view = self.open_view(caller, &file, binding, wanted)?;
                OpenHandle::View(ViewHandle::open(view))
            }
            DerivedContents::Status { text, permissions } => {
                check_permissions(permissions, caller)?;
                let text = text.upgrade().ok_or(STALE)?;
                // Whoever polls a status waits for the view, which nothing else may have asked for.
                if let FileRole::Input(_) = names::role(&file.name.name) {
                    self.scheduler.request_build(file.name.clone());
                }
                OpenHandle::Status(text)
            }
        };
        Ok(self.handles.add_derived(handle, file))
    }

    fn open_view(
        &self,
        caller: Caller,
        file: &DerivedFile,
        binding: &Mutex<ViewBinding>,
        wanted: &dyn Fn() -> bool,
    ) -> Result<Arc<BuiltView>> {
        let current = match self.inodes.take_reserved(caller.pid, &file.name) {
            Some(reserved) => reserved,
            None => {
                let definition = self.resolver.define(&file.name);
                if let Some(snapshot) = self.reopened_snapshot(binding, definition.as_ref().ok()) {
                    return Ok(snapshot);
                }
                // No one may start a sort that they could not read.
                check_permissions(&definition?.permissions, caller)?;
                self.scheduler.wait_for_view(&file.name, wanted)?
            }
        };
        check_permissions(&current.definition.permissions, caller)?;
        current.view.check_stripes()?;
        if !try_bind(binding, file.stat, &current) {
            log::debug!("{:?}: is not as it was looked up; reopening", current.definition.path);
            self.inodes.reserve(caller.pid, current);
            return Err(STALE);
        }
        Ok(current.view)
    }

    /// The view that is open under this number, if the name has moved on to another version. A
    /// descriptor is then being opened again, as by `/dev/stdin`, and stays the snapshot that it is.
    fn reopened_snapshot(
        &self,
        binding: &Mutex<ViewBinding>,
        definition: Option<&ViewDefinition>,
    ) -> Option<Arc<BuiltView>> {
        let binding = binding.lock().clone();
        if let Some(definition) = definition {
            let is_current = definition.version.is_same_as(binding.version);
            // The permissions that the old version required are no longer known.
            if is_current || !definition.permissions.is_empty() {
                return None;
            }
        }
        binding.opened.upgrade().filter(|view| !self.handles.readers_of(view).is_empty())
    }
}

/// Binds an inode number, of which the kernel was `told` this, to `current` if the two agree.
fn try_bind(binding: &Mutex<ViewBinding>, told: FileStat, current: &CurrentView) -> bool {
    let CurrentView { definition, view } = current;
    let access = |attributes: NodeAttributes| [attributes.uid, attributes.gid, attributes.mode];
    let was_told_right =
        told.size == view.summary.size && access(told.attributes) == access(definition.attributes);
    let mut binding = binding.lock();
    // Two versions under one number would mix in the kernel's page cache.
    let holds_other_bytes = binding.opened.strong_count() > 0
        && binding.opened.as_ptr() != Arc::as_ptr(view)
        && !binding.version.is_same_as(view.version);
    if holds_other_bytes || !was_told_right {
        return false;
    }
    *binding = ViewBinding { version: view.version, opened: Arc::downgrade(view) };
    true
}

fn derived_stat(
    area: MountArea,
    name: &ViewName,
    size: u64,
    attributes: NodeAttributes,
) -> FileStat {
    FileStat { inode: Inode::shown(area, name), kind: FileKind::File, size, links: 1, attributes }
}
