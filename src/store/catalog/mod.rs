//! The catalog: the tree, and each file's segments and spans, in SQLite.
//!
//! This file has the schema and the queries. `docs/format.md` explains the columns.

mod caches;
mod database;
mod transaction;

use std::cell::Cell;
use std::ffi::{OsStr, OsString};
use std::ops::Range;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use database::CatalogDatabase;
pub use database::DATABASE_FILE;
use rusqlite::{Params, Row, params};
pub use transaction::CatalogTransaction;

use super::node::{FileCondition, FileRow, NodeAttributes, NodeId, NodeKind, NodeRow, SyncMark};
use super::segment::SegmentId;
use crate::error::Result;
use crate::stripe::StripeId;
use crate::sys::storage::Storage;

const SCHEMA: &str = "
    CREATE TABLE IF NOT EXISTS settings (name TEXT PRIMARY KEY, value TEXT NOT NULL);
    CREATE TABLE IF NOT EXISTS stripes (id INTEGER PRIMARY KEY, directory BLOB NOT NULL);
    CREATE TABLE IF NOT EXISTS nodes (
        id INTEGER PRIMARY KEY, parent INTEGER NOT NULL, name BLOB NOT NULL, target BLOB,
        mode INTEGER NOT NULL, uid INTEGER NOT NULL, gid INTEGER NOT NULL,
        accessed INTEGER NOT NULL, modified INTEGER NOT NULL, changed INTEGER NOT NULL,
        size INTEGER NOT NULL DEFAULT 0, condition INTEGER NOT NULL DEFAULT 0,
        synced INTEGER NOT NULL DEFAULT 0, synced_size INTEGER NOT NULL DEFAULT 0,
        digest INTEGER NOT NULL DEFAULT 0);
    CREATE TABLE IF NOT EXISTS segments (id INTEGER PRIMARY KEY, description BLOB NOT NULL);
    CREATE TABLE IF NOT EXISTS spans (
        node INTEGER, start INTEGER, stop INTEGER NOT NULL,
        segment INTEGER NOT NULL, skip INTEGER NOT NULL,
        PRIMARY KEY (node, start)) WITHOUT ROWID;";

/// The index is no part of the format. It constrains nothing, and SQLite keeps it current even
/// under a release that does not know of it.
const NAME_INDEX: &str = "CREATE INDEX IF NOT EXISTS nodes_by_name ON nodes (parent, name)";

/// The start of a query whose rows [`read_node`] reads.
const SELECT_NODES: &str = "
    SELECT id, parent, name, target, mode, uid, gid, accessed, modified, changed,
           size, condition, synced, synced_size, digest FROM nodes";

/// One row of the table `stripes`.
pub struct StripeRow {
    /// The stripe's number.
    pub id: StripeId,
    /// The stripe's directory.
    pub directory: PathBuf,
}

/// One row of the table `spans`.
pub struct SpanRow {
    /// The place in the file.
    pub range: Range<u64>,
    /// The segment that holds the bytes.
    pub segment: SegmentId,
    /// Where in the segment the bytes begin.
    pub skip: usize,
}

/// An open catalog.
pub struct Catalog {
    database: CatalogDatabase,
    /// Whether a commit may have left cached runs without their cache.
    may_have_orphans: AtomicBool,
}

impl Catalog {
    /// Opens the catalog of the store in `directory`, or makes it.
    pub fn open(storage: Arc<dyn Storage>, directory: &Path) -> Result<Self> {
        let database = CatalogDatabase::open(storage, directory)?;
        // No file can be deleted unless the store opens, so this is worth the last reserve.
        database.commit(|connection| connection.execute_batch(SCHEMA), || true)?;
        let catalog = Self { database, may_have_orphans: AtomicBool::new(true) };
        if !catalog.has_cache_tables()? {
            catalog.add_temporary_cache_tables()?;
        }
        Ok(catalog)
    }

    /// Indexes the nodes by directory and name. Without room for that, look-ups are only slower.
    pub fn add_name_index(&self) {
        let added = self.database.commit(|database| database.execute_batch(NAME_INDEX), || false);
        if let Err(error) = added {
            log::warn!("the catalog's names stay unindexed until the next mount: {error}");
        }
    }

    /// Makes the edits of `work`, all or none. `work` is run again if it finds no space.
    pub fn commit(&self, work: impl Fn(&CatalogTransaction) -> rusqlite::Result<()>) -> Result<()> {
        let frees_space = Cell::new(false);
        self.database.commit(
            |connection| work(&CatalogTransaction::new(connection, &frees_space)),
            || frees_space.get(),
        )?;
        if frees_space.get() {
            self.note_orphans();
        }
        Ok(())
    }

    /// Notes that some cached runs may have lost their cache.
    pub fn note_orphans(&self) {
        self.may_have_orphans.store(true, Relaxed);
    }

    /// Whether that was noted since the last call.
    pub fn take_note_of_orphans(&self) -> bool {
        self.may_have_orphans.swap(false, Relaxed)
    }

    /// Makes every commit so far durable.
    pub fn sync(&self) -> Result<()> {
        self.database.sync(false)
    }

    /// A sync that freeing space waits for, and that may therefore use the last reserve. Network
    /// filesystems report a want of space only at a sync.
    pub fn sync_to_free_space(&self) -> Result<()> {
        self.database.sync(true)
    }

    /// Sets room aside for deletions on a full disk, as far as there is any.
    pub fn restore_reserves(&self) {
        self.database.restore_reserves();
    }

    fn query<T>(
        &self,
        sql: &str,
        parameters: impl Params,
        read: impl Fn(&Row) -> rusqlite::Result<T>,
    ) -> Result<Vec<T>> {
        let mut items = Vec::new();
        self.database
            .for_each_row(sql, parameters, |row| read(row).map(|item| items.push(item)))?;
        Ok(items)
    }

    /// The result of a query for one number, which is 0 in place of NULL.
    fn query_number(&self, sql: &str) -> Result<i64> {
        let mut rows = self.query(sql, [], |row| row.get::<_, Option<i64>>(0))?;
        Ok(rows.pop().flatten().unwrap_or(0))
    }

    fn query_nodes(&self, clauses: &str, parameters: impl Params) -> Result<Vec<NodeRow>> {
        self.query(&format!("{SELECT_NODES} {clauses}"), parameters, read_node)
    }

    /// The value of a setting.
    pub fn setting(&self, name: &str) -> Result<Option<String>> {
        let sql = "SELECT value FROM settings WHERE name = ?";
        Ok(self.query(sql, [name], |row| row.get(0))?.pop())
    }

    /// The stripes, without the one in the store's own directory.
    pub fn stripes(&self) -> Result<Vec<StripeRow>> {
        self.query("SELECT id, directory FROM stripes", [], |row| {
            let directory = OsString::from_vec(row.get(1)?).into();
            Ok(StripeRow { id: StripeId(row.get(0)?), directory })
        })
    }

    /// The node `id`, if it exists.
    pub fn node(&self, id: NodeId) -> Result<Option<NodeRow>> {
        Ok(self.query_nodes("WHERE id = ?", [id.0])?.pop())
    }

    /// The entry `name` of the directory `parent`, if there is one.
    pub fn child(&self, parent: NodeId, name: &OsStr) -> Result<Option<NodeRow>> {
        // The root is its own parent, but not its own entry.
        let clauses = "WHERE parent = ? AND name = ? AND id != parent";
        Ok(self.query_nodes(clauses, params![parent.0, name.as_bytes()])?.pop())
    }

    /// Up to `limit` entries of `parent` whose names come after `after`, in byte order.
    pub fn children(&self, parent: NodeId, after: &OsStr, limit: usize) -> Result<Vec<NodeRow>> {
        // A bare parameter as the limit would have SQLite plan the query anew for each call.
        let clauses = "WHERE parent = ? AND name > ? ORDER BY name LIMIT ? + 0";
        let limit = i64::try_from(limit).unwrap_or(i64::MAX);
        self.query_nodes(clauses, params![parent.0, after.as_bytes(), limit])
    }

    /// Every node.
    pub fn nodes(&self) -> Result<Vec<NodeRow>> {
        self.query_nodes("", [])
    }

    /// The number of nodes.
    pub fn node_count(&self) -> Result<usize> {
        self.query_number("SELECT count(*) FROM nodes").map(|count| count as usize)
    }

    /// The greatest node number, or the root's if there is no node.
    pub fn last_node_id(&self) -> Result<NodeId> {
        Ok(NodeId(self.query_number("SELECT max(id) FROM nodes")?).max(NodeId::ROOT))
    }

    /// The greatest segment number in use. A sync mark counts even if its segment is gone, since a
    /// new segment at or below the mark would pass for durable.
    pub fn last_segment_id(&self) -> Result<SegmentId> {
        let last_stored = self.query_number("SELECT max(id) FROM segments")?;
        let last_synced = self.query_number("SELECT max(synced) FROM nodes")?;
        Ok(SegmentId(last_stored.max(last_synced)))
    }

    /// The spans of a file, in file order.
    pub fn spans(&self, node: NodeId) -> Result<Vec<SpanRow>> {
        let sql = "SELECT start, stop, segment, skip FROM spans WHERE node = ? ORDER BY start";
        self.query(sql, [node.0], |row| {
            Ok(SpanRow {
                range: unsigned(row, 0)?..unsigned(row, 1)?,
                segment: SegmentId(row.get(2)?),
                skip: unsigned(row, 3)? as usize,
            })
        })
    }

    /// The files that have segments above their sync mark.
    pub fn unsynced_files(&self) -> Result<Vec<NodeId>> {
        let sql = "SELECT DISTINCT node FROM spans JOIN nodes ON id = node WHERE segment > synced";
        self.query(sql, [], |row| row.get(0).map(NodeId))
    }

    /// The description of a segment.
    pub fn description(&self, segment: SegmentId) -> Result<Option<Vec<u8>>> {
        let sql = "SELECT description FROM segments WHERE id = ?";
        Ok(self.query(sql, [segment.0], |row| row.get(0))?.pop())
    }

    /// Calls `visit` with the description of each segment. `visit` must not use the catalog.
    pub fn each_description(&self, mut visit: impl FnMut(SegmentId, &[u8])) -> Result<()> {
        self.database.for_each_row("SELECT id, description FROM segments", [], |row| {
            visit(SegmentId(row.get(0)?), row.get_ref(1)?.as_blob()?);
            Ok(())
        })
    }

    /// What SQLite finds wrong with the database file.
    pub fn integrity_errors(&self) -> Result<Vec<String>> {
        let lines = self.query("PRAGMA integrity_check", [], |row| row.get::<_, String>(0))?;
        Ok(lines.into_iter().filter(|line| line != "ok").collect())
    }
}

/// Reads a row of [`SELECT_NODES`].
fn read_node(row: &Row) -> rusqlite::Result<NodeRow> {
    let mode: u32 = row.get(4)?;
    let kind = match mode & libc::S_IFMT {
        libc::S_IFDIR => NodeKind::Directory,
        libc::S_IFLNK => NodeKind::Link(OsString::from_vec(row.get(3)?).into()),
        _ => NodeKind::File(FileRow {
            size: unsigned(row, 10)?,
            condition: FileCondition::from_code(row.get(11)?),
            synced: SyncMark { segment: SegmentId(row.get(12)?), size: unsigned(row, 13)? },
            digest: unsigned(row, 14)?,
        }),
    };
    Ok(NodeRow {
        id: NodeId(row.get(0)?),
        parent: NodeId(row.get(1)?),
        name: OsString::from_vec(row.get(2)?),
        attributes: NodeAttributes {
            mode: mode & 0o7777,
            uid: row.get(5)?,
            gid: row.get(6)?,
            accessed: row.get(7)?,
            modified: row.get(8)?,
            changed: row.get(9)?,
        },
        kind,
    })
}

/// Reads a column that holds the 64 bits of an unsigned number. SQLite has only signed ones.
fn unsigned(row: &Row, column: usize) -> rusqlite::Result<u64> {
    row.get::<_, i64>(column).map(|bits| bits as u64)
}
