//! Looks up and opens the files that sortfs derives: views, selections from them, and status files.
//!
//! A lookup never waits for a sort, so the size that it gives a view may be a guess. Opening a
//! view therefore takes these steps:
//!
//! 1. Wait for the current version of the view.
//! 2. If that is what the lookup described, bind the inode number to it, and succeed.
//! 3. Otherwise reserve the view for the calling thread, and fail with `ESTALE`. The kernel then
//!    looks the name up again, gets a new number with the exact size, and opens that.
//!
//! A selection takes the same steps with its view. A name is read as a selection only if there is
//! no view of that name.

use std::iter;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use super::access::{Caller, RequiredPermission, check_permissions};
use super::built_view::BuiltView;
use super::cached_build::BuildStage;
use super::clock::now;
use super::definition::ViewDefinition;
use super::derived_inodes::{DerivedContents, DerivedFile, DerivedInodes, ReadyView, ViewBinding};
use super::handles::{HandleId, HandleTable, OpenHandle};
use super::inode::{FileKind, FileStat, Inode, MountArea};
use super::names::{self, FileRole, MOUNT_STATUS, ViewName};
use super::resolver::NameResolver;
use super::scheduler::{CurrentView, ViewScheduler};
use super::selection::Selection;
use super::selector::{SelectionName, Selector};
use super::status::StatusReporter;
use super::tree::SharedTree;
use super::view_cache::ViewCache;
use super::view_handle::ViewHandle;
use crate::error::{Result, SortfsError};
use crate::store::{NodeAttributes, NodeId};

const ABSENT: SortfsError = SortfsError::Refused(libc::ENOENT);
const STALE: SortfsError = SortfsError::Refused(libc::ESTALE);

/// What a name in `sorted/` stands for.
struct NamedView {
    definition: ViewDefinition,
    /// Set if the name is that of a selection from the view.
    selection: Option<SelectionName>,
}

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

    /// The view `name`, or else the view that `name` selects from.
    fn resolve(&self, name: &ViewName) -> Result<NamedView> {
        for selection in iter::once(None).chain(SelectionName::readings(name).map(Some)) {
            match self.resolver.define(selection.as_ref().map_or(name, |it| &it.view)) {
                Err(SortfsError::Refused(libc::ENOENT)) => {}
                definition => return Ok(NamedView { definition: definition?, selection }),
            }
        }
        Err(ABSENT)
    }

    fn find_view(&self, caller: Caller, name: ViewName) -> Result<DerivedFile> {
        let file = |selection, version, size, attributes| {
            let stat = derived_stat(MountArea::Sorted, &name, size, attributes);
            let contents =
                DerivedContents::View(Mutex::new(ViewBinding { version, opened: Weak::new() }));
            DerivedFile { name: name.clone(), selection, stat, contents }
        };
        if let Some(ready) = self.inodes.reserved(caller.pid, &name) {
            let CurrentView { definition, view } = &ready.current;
            let selection = ready.selection.as_ref().map(|selection| selection.name.clone());
            return Ok(file(selection, view.version, ready.size(), definition.attributes));
        }
        let named = self.resolve(&name)?;
        let size = self.size_for(caller, &named);
        Ok(file(named.selection, named.definition.version, size, named.definition.attributes))
    }

    /// The size of a view or a selection if it can be known at once. Otherwise the size of the view
    /// stands in for that of a selection, and the size of the inputs for that of a view.
    fn size_for(&self, caller: Caller, named: &NamedView) -> u64 {
        let NamedView { definition, selection } = named;
        // Even a size tells of the inputs: under `limit`, the length of one record. That of a
        // selection tells whether a key is there, so it also takes the permission to read.
        let may_read = [RequiredPermission::read(definition.attributes)];
        let may_know = check_permissions(&definition.permissions, caller).is_ok()
            && (selection.is_none() || check_permissions(&may_read, caller).is_ok());
        if !may_know {
            return 0;
        }
        let report = self.cache.report(definition);
        let (BuildStage::Ready { view, summary }, false) = (report.stage, report.is_behind) else {
            return definition.input_bytes();
        };
        let Some((view, name)) = view.zip(selection.as_ref()) else { return summary.size };
        let is_at_hand = Selection::can_be_found_at_once(&view, name)
            || self.inodes.kept_selection(&view, name).is_some();
        if !is_at_hand {
            return summary.size;
        }
        // The `open` tells of an error.
        self.select(&view, name).map_or(0, |selection| selection.size())
    }

    fn select(&self, view: &Arc<BuiltView>, name: &SelectionName) -> Result<Arc<Selection>> {
        if let Some(kept) = self.inodes.kept_selection(view, name) {
            return Ok(kept);
        }
        let selection = Arc::new(Selection::find(view.clone(), name.clone())?);
        self.inodes.keep_selection(selection.clone());
        Ok(selection)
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
                // The value of a selection may end as the name of a manifest does.
                let Some(entry) = entry else { return self.status_of_view(name) };
                let manifest = self.resolver.snapshot(entry);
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
                self.status_of_view(name)
            }
        }
    }

    /// The status of a view. That of a selection is its view's, unless the selector is bad.
    fn status_of_view(&self, name: ViewName) -> Result<DerivedFile> {
        let NamedView { definition, selection } = self.resolve(&name)?;
        let report = self.cache.report(&definition);
        let view = match &report.stage {
            BuildStage::Ready { view, .. } => view.clone(),
            _ => None,
        };
        let mut status = self.status.of_view(&definition, report);
        let mut selection_error = view.as_ref().and_then(|view| view.bad_selection());
        if let Some(selection) = &selection {
            selection_error = match &view {
                Some(view) => Selection::check(view, selection).err(),
                None => Selector::parse(&selection.selector).err().map(|it| selection.error(it)),
            };
            if let Some(error) = &selection_error {
                status["state"] = "failed".into();
                status["error"] = error.to_string().into();
            }
        }
        status["selection_error"] = selection_error.map(|error| error.to_string()).into();
        let file = self.status_file(name, &status, definition.attributes, definition.permissions);
        Ok(DerivedFile { selection, ..file })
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
        DerivedFile { name, selection: None, stat, contents }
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
                OpenHandle::View(self.open_view(caller, &file, binding, wanted)?)
            }
            DerivedContents::Status { text, permissions } => {
                check_permissions(permissions, caller)?;
                let text = text.upgrade().ok_or(STALE)?;
                // Whoever polls a status waits for the view, which nothing else may have asked for.
                if let FileRole::Input(_) = names::role(&file.view_name().name) {
                    self.scheduler.request_build(file.view_name().clone());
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
    ) -> Result<Arc<ViewHandle>> {
        let select = |view: &Arc<BuiltView>| {
            file.selection.as_ref().map(|name| self.select(view, name)).transpose()
        };
        let ready = match self.inodes.take_reserved(caller.pid, &file.name) {
            Some(reserved) => reserved,
            None => {
                let definition = self.resolver.define(file.view_name());
                if let Some(snapshot) = self.reopened_snapshot(binding, definition.as_ref().ok()) {
                    return Ok(ViewHandle::open(snapshot.clone(), select(&snapshot)?));
                }
                // No one may start a sort that they could not read.
                check_permissions(&definition?.permissions, caller)?;
                let current = self.scheduler.wait_for_view(file.view_name(), wanted)?;
                ReadyView { selection: select(&current.view)?, current }
            }
        };
        check_permissions(&ready.current.definition.permissions, caller)?;
        ready.current.view.check_stripes()?;
        if !try_bind(binding, file.stat, &ready) {
            log::debug!("{:?}: is not as it was looked up; reopening", file.name.name);
            self.inodes.reserve(caller.pid, file.name.clone(), ready);
            return Err(STALE);
        }
        Ok(ViewHandle::open(ready.current.view, ready.selection))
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

/// Binds an inode number, of which the kernel was `told` this, to `ready` if the two agree.
fn try_bind(binding: &Mutex<ViewBinding>, told: FileStat, ready: &ReadyView) -> bool {
    let CurrentView { definition, view } = &ready.current;
    let access = |attributes: NodeAttributes| [attributes.uid, attributes.gid, attributes.mode];
    let was_told_right =
        told.size == ready.size() && access(told.attributes) == access(definition.attributes);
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
