//! The edits that a transaction can make to the catalog.

use std::cell::Cell;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use rusqlite::{Connection, Params, params};

use crate::store::description;
use crate::store::node::{FileRow, NodeAttributes, NodeId, NodeKind, NodeRow};
use crate::store::span::SpanEdit;
use crate::stripe::StripeId;

/// An open transaction.
pub struct CatalogTransaction<'a> {
    connection: &'a Connection,
    /// Set by an edit that deletes something. Only such a transaction may use the last reserve.
    frees_space: &'a Cell<bool>,
}

impl<'a> CatalogTransaction<'a> {
    /// Edits through `connection`, which is in a transaction.
    pub(super) fn new(connection: &'a Connection, frees_space: &'a Cell<bool>) -> Self {
        Self { connection, frees_space }
    }

    /// Notes that the transaction deletes something.
    pub(super) fn note_deletion(&self) {
        self.frees_space.set(true);
    }

    pub(super) fn execute(&self, sql: &str, parameters: impl Params) -> rusqlite::Result<()> {
        self.connection.prepare_cached(sql)?.execute(parameters).map(drop)
    }

    /// Sets a setting.
    pub fn set_setting(&self, name: &str, value: &str) -> rusqlite::Result<()> {
        self.execute("INSERT OR REPLACE INTO settings VALUES (?, ?)", [name, value])
    }

    /// Adds a stripe.
    pub fn add_stripe(&self, id: StripeId, directory: &Path) -> rusqlite::Result<()> {
        let row = params![id.0, directory.as_os_str().as_bytes()];
        self.execute("INSERT OR REPLACE INTO stripes VALUES (?, ?)", row)
    }

    /// Adds a node.
    pub fn add_node(&self, node: &NodeRow) -> rusqlite::Result<()> {
        let file_type = match node.kind {
            NodeKind::Directory => libc::S_IFDIR,
            NodeKind::Link(_) => libc::S_IFLNK,
            NodeKind::File(_) => libc::S_IFREG,
        };
        let target = match &node.kind {
            NodeKind::Link(target) => Some(target.as_os_str().as_bytes()),
            _ => None,
        };
        let sql = "INSERT INTO nodes (id, parent, name, target, mode, uid, gid, accessed, modified,
                   changed) VALUES (?, ?, ?, ?, ?, 0, 0, 0, 0, 0)";
        let name = node.name.as_bytes();
        self.execute(sql, params![node.id.0, node.parent.0, name, target, file_type])?;
        if let NodeKind::File(row) = node.kind {
            self.set_file_row(node.id, row)?;
        }
        self.set_attributes(node.id, node.attributes)
    }

    /// Sets the attributes of a node.
    pub fn set_attributes(&self, node: NodeId, attributes: NodeAttributes) -> rusqlite::Result<()> {
        let NodeAttributes { mode, uid, gid, accessed, modified, changed } = attributes;
        // 4095 is 0o7777. The bits above it hold the node's type.
        let sql = "UPDATE nodes SET mode = mode & ~4095 | ?, uid = ?, gid = ?, accessed = ?,
                   modified = ?, changed = ? WHERE id = ?";
        self.execute(sql, params![mode, uid, gid, accessed, modified, changed, node.0])
    }

    /// Gives a node another place in the tree.
    pub fn move_node(&self, node: NodeId, parent: NodeId, name: &OsStr) -> rusqlite::Result<()> {
        let sql = "UPDATE nodes SET parent = ?, name = ? WHERE id = ?";
        self.execute(sql, params![parent.0, name.as_bytes(), node.0])
    }

    /// Removes a node, with its spans, segments and caches.
    pub fn remove_node(&self, node: NodeId) -> rusqlite::Result<()> {
        self.note_deletion();
        let sql = "DELETE FROM segments WHERE id IN (SELECT segment FROM spans WHERE node = ?)";
        self.execute(sql, [node.0])?;
        self.execute("DELETE FROM spans WHERE node = ?", [node.0])?;
        self.execute("DELETE FROM caches WHERE node = ?", [node.0])?;
        self.execute("DELETE FROM nodes WHERE id = ?", [node.0])
    }

    /// Sets the size, the condition, the sync mark and the digest of a file.
    pub fn set_file_row(&self, node: NodeId, row: FileRow) -> rusqlite::Result<()> {
        let sql = "UPDATE nodes SET size = ?, condition = ?, synced = ?, synced_size = ?,
                   digest = ? WHERE id = ?";
        let values = [
            row.size as i64,
            row.condition as i64,
            row.synced.segment.0,
            row.synced.size as i64,
            row.digest as i64,
            node.0,
        ];
        self.execute(sql, values)
    }

    /// Changes the spans and the segments of a file.
    pub fn edit_spans(&self, node: NodeId, edit: &SpanEdit) -> rusqlite::Result<()> {
        if edit.new_segment.is_none() && !edit.dead_segments.is_empty() {
            self.note_deletion();
        }
        for span in &edit.removed {
            let key = [node.0, span.range.start as i64];
            self.execute("DELETE FROM spans WHERE node = ? AND start = ?", key)?;
        }
        for segment in &edit.dead_segments {
            self.execute("DELETE FROM segments WHERE id = ?", [segment.id.0])?;
        }
        if let Some(segment) = &edit.new_segment {
            let row = params![segment.id.0, description::encode(segment)];
            self.execute("INSERT INTO segments VALUES (?, ?)", row)?;
        }
        for span in &edit.added {
            let start = span.range.start as i64;
            let stop = span.range.end as i64;
            let row = [node.0, start, stop, span.segment.id.0, span.skip as i64];
            self.execute("INSERT INTO spans VALUES (?, ?, ?, ?, ?)", row)?;
        }
        Ok(())
    }
}
