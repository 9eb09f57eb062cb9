//! Lists directories, of the inputs and of their mirrors in `sorted/` and `status/`.
//!
//! A directory may be too large to hold, so an open listing reads the catalog a page at a time,
//! and goes on after the last name that it saw. A name that stays in the directory throughout is
//! listed exactly once, whatever happens to the others, which is what `rm -r` relies on.

use std::collections::VecDeque;
use std::ffi::{OsStr, OsString};
use std::sync::Arc;

use super::inode::{FileKind, Inode, MIRRORS, MountArea};
use super::names::{self, FileRole, ViewName};
use super::resolver::{NameResolver, inputs_named};
use super::tree::{ROWS_PER_PAGE, SharedTree, is_directory};
use crate::error::{Result, SortfsError};
use crate::store::{NodeId, NodeRow};

/// So many entries behind the reader are kept. The kernel asks again for what did not fit its
/// caller's buffer, and a program may seek back. A seek further back counts from the start again.
const ENTRIES_KEPT_BEHIND: usize = 2048;

/// One line of a listing.
pub struct DirectoryEntry {
    /// The name.
    pub name: OsString,
    /// The number that `stat` reports.
    pub inode: Inode,
    /// The kind of file.
    pub kind: FileKind,
}

/// How far one open directory has been read.
#[derive(Default)]
pub struct DirectoryListing {
    /// The entries around the reader's position.
    window: VecDeque<DirectoryEntry>,
    /// The number of entries before the window.
    window_offset: u64,
    /// The name of the last row that was read, or `None` before the first page.
    last_name: Option<OsString>,
    is_complete: bool,
}

/// Turns the rows of directories into entries.
pub struct DirectoryLister {
    tree: SharedTree,
    resolver: Arc<NameResolver>,
}

impl DirectoryLister {
    /// A lister of the directories of `tree`.
    pub fn new(tree: SharedTree, resolver: Arc<NameResolver>) -> Self {
        Self { tree, resolver }
    }

    /// Gives `add` each entry of the directory `inode` from `offset` on, with the offset of the
    /// next one, until `add` says that it is full. Offset 0 starts `listing` afresh.
    pub fn read(
        &self,
        inode: Inode,
        listing: &mut DirectoryListing,
        mut offset: u64,
        mut add: impl FnMut(u64, &DirectoryEntry) -> bool,
    ) -> Result<()> {
        let (area, directory) = inode.node().ok_or(SortfsError::Refused(libc::ENOTDIR))?;
        if offset == 0 || offset < listing.window_offset {
            *listing = DirectoryListing::default();
        }
        loop {
            match listing.window.get((offset - listing.window_offset) as usize) {
                Some(entry) => {
                    offset += 1;
                    let is_full = add(offset, entry);
                    if is_full {
                        return Ok(());
                    }
                }
                None if listing.is_complete => return Ok(()),
                None => self.read_page(area, directory, listing)?,
            }
        }
    }

    fn read_page(
        &self,
        area: MountArea,
        directory: NodeId,
        listing: &mut DirectoryListing,
    ) -> Result<()> {
        let mut entries = Vec::new();
        if listing.last_name.is_none() {
            entries = self.fixed_entries(area, directory)?;
        }
        let after = listing.last_name.clone().unwrap_or_default();
        let tree = self.tree.read();
        let rows = tree.children(directory, &after, ROWS_PER_PAGE)?;
        if area == MountArea::Inputs {
            for row in &rows {
                let stat = tree.stat(area, row)?;
                let name = row.name.clone();
                entries.push(DirectoryEntry { name, inode: stat.inode, kind: stat.kind });
            }
        } else {
            drop(tree);
            for row in &rows {
                self.add_mirrored(area, row, &mut entries)?;
            }
        }
        // A view's name is shorter than that of its compressed input or its manifest.
        entries.sort_by(|left, right| left.name.cmp(&right.name));

        let passed = listing.window.len().saturating_sub(ENTRIES_KEPT_BEHIND);
        listing.window.drain(..passed);
        listing.window_offset += passed as u64;
        listing.window.extend(entries);
        listing.is_complete = rows.len() < ROWS_PER_PAGE;
        listing.last_name = Some(rows.last().map_or(after, |row| row.name.clone()));
        Ok(())
    }

    /// The entries that have no row: `.`, `..`, and at the top of the mount the mirrors.
    fn fixed_entries(&self, area: MountArea, directory: NodeId) -> Result<Vec<DirectoryEntry>> {
        let entry = |name: &str, inode| DirectoryEntry {
            name: name.into(),
            inode,
            kind: FileKind::Directory,
        };
        let is_root = directory == NodeId::ROOT;
        let parent = self.tree.read().directory(directory)?.parent;
        let parent_area = if is_root { MountArea::Inputs } else { area };
        let mut entries = vec![
            entry(".", Inode::of(area, directory)),
            entry("..", Inode::of(parent_area, parent)),
        ];
        if is_root && area == MountArea::Inputs {
            entries.extend(MIRRORS.map(|(name, mirror)| entry(name, Inode::of(mirror, directory))));
        }
        Ok(entries)
    }

    /// Adds what `row` shows as in `sorted/` or `status/`.
    fn add_mirrored(
        &self,
        area: MountArea,
        row: &NodeRow,
        entries: &mut Vec<DirectoryEntry>,
    ) -> Result<()> {
        if names::is_hidden(&row.name) {
            return Ok(());
        }
        if is_directory(row) {
            let inode = Inode::of(area, row.id);
            entries.push(DirectoryEntry {
                name: row.name.clone(),
                inode,
                kind: FileKind::Directory,
            });
            return Ok(());
        }
        let derived = |name: &OsStr| DirectoryEntry {
            name: name.into(),
            inode: Inode::shown(area, &ViewName::new(row.parent, name)),
            kind: FileKind::File,
        };
        if let Some(view) = names::view_of(&row.name)
            && self.lists_view(row, &ViewName::new(row.parent, view))?
        {
            entries.push(derived(view));
        } else if names::second_view_of(&row.name) == Some(&row.name) {
            // The name without the suffix is taken, so the input is listed under its full name.
            entries.push(derived(&row.name));
        }
        if area == MountArea::Status
            && names::is_manifest(&row.name)
            && self.is_bad_manifest(row)?
        {
            entries.push(derived(&row.name));
        }
        Ok(())
    }

    /// Whether `row` is the one that lists `view`. Several rows may claim a view, on different
    /// pages: first a directory or a plain file, then compressed files, and last a manifest.
    fn lists_view(&self, row: &NodeRow, view: &ViewName) -> Result<bool> {
        if row.name == view.name {
            return Ok(true);
        }
        let tree = self.tree.read();
        if tree.child(view.directory, &view.name)?.as_ref().is_some_and(is_directory) {
            return Ok(false);
        }
        if let Some(first_input) = inputs_named(&tree, view)?.first() {
            return Ok(first_input.id == row.id);
        }
        drop(tree);
        let is_own_manifest = matches!(names::role(&row.name), FileRole::ViewManifest(_))
            && row.name == names::manifest_of(&view.name);
        Ok(is_own_manifest && self.resolver.define(view).is_ok())
    }

    fn is_bad_manifest(&self, row: &NodeRow) -> Result<bool> {
        let Some(entry) = self.tree.read().leaf_at(row.parent, &row.name)? else {
            return Ok(false);
        };
        Ok(self.resolver.check_manifest(&self.resolver.snapshot(entry)).is_err())
    }
}
