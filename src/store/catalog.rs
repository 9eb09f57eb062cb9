//! The catalog: the tree, and each input's segments and spans, in SQLite.
//!
//! A commit reaches the write-ahead log, which a killed process does not lose. Only
//! [`Catalog::sync`] makes it survive a power cut, so the common path never waits for a disk.
//!
//! To fold the log into the database flushes the whole device, and stalls the blocks on their way
//! to it. So that is left for a sync, unless the log is very long or the database has grown.

use std::ffi::OsString;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicI64, Ordering::Relaxed};

use parking_lot::Mutex;
use rusqlite::{Connection, ErrorCode, Params, Row, params};

use super::description;
use super::node::{FileCondition, FileRow, NodeAttributes, NodeId, NodeKind, NodeRow, SyncMark};
use super::segment::SegmentId;
use super::span::SpanEdit;
use crate::error::{Result, SortfsError, WithPath};
use crate::stripe::StripeId;
use crate::sys::storage::{OpenMode, PageCaching, Storage};

/// The catalog's file in the store.
pub const FILE: &str = "catalog.db";
const LOG: &str = "catalog.db-wal";

/// A file that is deleted when the disk is full, so that files can still be deleted.
const BALLAST: &str = "ballast";
const BALLAST_SIZE: usize = 512 << 10;

/// SQLite's default.
const PAGE_SIZE: i64 = 4096;

const SETTINGS: &str = "
    PRAGMA locking_mode = EXCLUSIVE;
    PRAGMA journal_mode = WAL;
    PRAGMA synchronous = NORMAL;
    PRAGMA temp_store = MEMORY;
    PRAGMA cache_size = -1024;
    PRAGMA wal_autocheckpoint = 8192;";

const CHECKPOINT: &str = "PRAGMA wal_checkpoint(RESTART)";

/// The most that a checkpoint may add to the database. The ballast must have room for it.
const MOST_GROWTH: i64 = BALLAST_SIZE as i64 / 4 * 3;

/// A sync empties a log that is longer than this.
const LONG_LOG: u64 = 1 << 20;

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

/// One row of `spans`.
pub struct SpanRow {
    /// Its place in the input.
    pub range: std::ops::Range<u64>,
    /// Its segment.
    pub segment: SegmentId,
    /// Where in the segment it begins.
    pub skip: usize,
}

/// What becomes of the ballast when the disk is full.
#[derive(Clone, Copy, PartialEq, Eq)]
enum BallastPolicy {
    Keep,
    Spend,
}

/// The open catalog.
pub struct Catalog {
    connection: Mutex<Connection>,
    storage: Arc<dyn Storage>,
    directory: PathBuf,
    /// Whether the latest sync failed.
    log_in_doubt: AtomicBool,
    /// The database's file is at least this long.
    checkpointed_size: AtomicI64,
}

impl Catalog {
    /// Opens the catalog of the store in `directory`, or makes it.
    pub fn open(storage: Arc<dyn Storage>, directory: &Path) -> Result<Self> {
        let path = directory.join(FILE);
        // SQLite would make the file readable by all. Its log gets the same mode.
        let file = storage.open(&path, OpenMode::Create, PageCaching::Cached);
        let folded = AtomicI64::new(file.and_then(|file| file.size()).at(&path)? as i64);
        let connection =
            Connection::open(&path).map_err(|error| catalog_error(directory, &error))?;
        connection.set_prepared_statement_cache_capacity(32);
        let (connection, directory) = (connection.into(), directory.into());
        let catalog = Self {
            connection,
            storage,
            directory,
            log_in_doubt: false.into(),
            checkpointed_size: folded,
        };
        catalog.retrying(BallastPolicy::Spend, |connection| connection.execute_batch(SETTINGS))?;
        catalog.commit(|edit| edit.0.execute_batch(SCHEMA))?;
        Ok(catalog)
    }

    /// Runs `work`. If the disk is full, makes what room it can and runs it again.
    fn retrying<T>(
        &self,
        ballast: BallastPolicy,
        work: impl Fn(&mut Connection) -> rusqlite::Result<T>,
    ) -> Result<T> {
        let mut connection = self.connection.lock();
        let result = work(&mut connection).or_else(|error| {
            if error.sqlite_error_code() != Some(ErrorCode::DiskFull) {
                return Err(error);
            }
            if ballast == BallastPolicy::Spend {
                let _ = self.storage.remove(&self.directory.join(BALLAST));
            }
            let _ = connection.execute_batch(CHECKPOINT);
            work(&mut connection)
        });
        result.map_err(|error| catalog_error(&self.directory, &error))
    }

    /// Puts the ballast back, if it is gone and there is room.
    pub fn restore_ballast(&self) {
        let path = self.directory.join(BALLAST);
        if !path.metadata().is_ok_and(|ballast| ballast.len() == BALLAST_SIZE as u64) {
            let _no_commits = self.connection.lock();
            let file = self.storage.open(&path, OpenMode::Create, PageCaching::Cached);
            if file.and_then(|file| file.write_at(&vec![0xFF; BALLAST_SIZE], 0)).is_err() {
                let _ = self.storage.remove(&path);
            }
        }
    }

    /// Makes the edits of `work`, all or none.
    pub fn commit(&self, work: impl Fn(&CatalogTransaction) -> rusqlite::Result<()>) -> Result<()> {
        self.transact(BallastPolicy::Keep, work)
    }

    /// The same for a deletion, which alone may use the room that the ballast holds.
    pub fn commit_deletion(
        &self,
        work: impl Fn(&CatalogTransaction) -> rusqlite::Result<()>,
    ) -> Result<()> {
        self.transact(BallastPolicy::Spend, work)
    }

    fn transact(
        &self,
        ballast: BallastPolicy,
        work: impl Fn(&CatalogTransaction) -> rusqlite::Result<()>,
    ) -> Result<()> {
        self.storage.before_commit().at(self.directory.join(FILE))?;
        self.retrying(ballast, |connection| {
            let transaction = connection.transaction()?;
            work(&CatalogTransaction(&transaction))?;
            transaction.commit()?;
            // The commit stands either way, and the next one tries again.
            let _ = self.limit_growth(connection);
            Ok(())
        })
    }

    fn limit_growth(&self, connection: &Connection) -> rusqlite::Result<()> {
        let ask = |sql| connection.prepare_cached(sql)?.query_row([], |row| row.get::<_, i64>(0));
        let size = ask("PRAGMA page_count")? * PAGE_SIZE;
        if size > self.checkpointed_size.load(Relaxed) + MOST_GROWTH {
            connection.execute_batch(CHECKPOINT)?;
            self.checkpointed_size.store(size, Relaxed);
        }
        Ok(())
    }

    /// Makes every commit so far durable.
    ///
    /// The kernel reports a lost write to one sync only, and a gap in the log would void all that
    /// follows it. So after a failure the log is copied to the database, and begun afresh.
    pub fn sync(&self) -> Result<()> {
        let path = self.directory.join(LOG);
        let connection = self.connection.lock();
        if self.log_in_doubt.load(Relaxed) {
            connection
                .execute_batch(CHECKPOINT)
                .map_err(|it| catalog_error(&self.directory, &it))?;
        }
        let log = self.storage.open(&path, OpenMode::Existing, PageCaching::Cached).at(&path)?;
        let synced = log.sync().at(&path);
        self.log_in_doubt.store(synced.is_err(), Relaxed);
        if synced.is_ok() && log.size().is_ok_and(|size| size > LONG_LOG) {
            // A log that stays is as good.
            let _ = connection.execute_batch("PRAGMA wal_checkpoint(TRUNCATE)");
        }
        synced
    }

    fn each(
        &self,
        sql: &str,
        parameters: impl Params,
        mut visit: impl FnMut(&Row) -> rusqlite::Result<()>,
    ) -> Result<()> {
        let connection = self.connection.lock();
        let visited = connection
            .prepare_cached(sql)
            .and_then(|mut statement| statement.query_map(parameters, |row| visit(row))?.collect());
        visited.map_err(|error| catalog_error(&self.directory, &error))
    }

    fn all<T>(
        &self,
        sql: &str,
        parameters: impl Params,
        read: impl Fn(&Row) -> rusqlite::Result<T>,
    ) -> Result<Vec<T>> {
        let mut all = Vec::new();
        self.each(sql, parameters, |row| read(row).map(|item| all.push(item)))?;
        Ok(all)
    }

    /// The value of a setting.
    pub fn setting(&self, name: &str) -> Result<Option<String>> {
        Ok(self.all("SELECT value FROM settings WHERE name = ?", [name], |row| row.get(0))?.pop())
    }

    /// The stripes beside the store's own.
    pub fn stripes(&self) -> Result<Vec<(StripeId, PathBuf)>> {
        self.all("SELECT id, directory FROM stripes", [], |row| {
            Ok((StripeId(row.get(0)?), OsString::from_vec(row.get(1)?).into()))
        })
    }

    /// Every node.
    pub fn nodes(&self) -> Result<Vec<NodeRow>> {
        let sql = "SELECT id, parent, name, target, mode, uid, gid, accessed, modified, changed,
                   size, condition, synced, synced_size, digest FROM nodes";
        self.all(sql, [], |row| {
            let mode: u32 = row.get(4)?;
            let kind = match mode & libc::S_IFMT {
                libc::S_IFDIR => NodeKind::Directory,
                libc::S_IFLNK => NodeKind::Link(OsString::from_vec(row.get(3)?).into()),
                _ => NodeKind::File(FileRow {
                    size: row.get::<_, i64>(10)? as u64,
                    condition: FileCondition::from_code(row.get(11)?),
                    synced: SyncMark {
                        segment: SegmentId(row.get(12)?),
                        size: row.get::<_, i64>(13)? as u64,
                    },
                    digest: row.get::<_, i64>(14)? as u64,
                }),
            };
            let attributes = NodeAttributes {
                mode: mode & 0o7777,
                uid: row.get(5)?,
                gid: row.get(6)?,
                accessed: row.get(7)?,
                modified: row.get(8)?,
                changed: row.get(9)?,
            };
            let (id, parent) = (NodeId(row.get(0)?), NodeId(row.get(1)?));
            Ok(NodeRow { id, parent, name: OsString::from_vec(row.get(2)?), attributes, kind })
        })
    }

    /// The spans of an input, in order.
    pub fn spans(&self, node: NodeId) -> Result<Vec<SpanRow>> {
        let sql = "SELECT start, stop, segment, skip FROM spans WHERE node = ? ORDER BY start";
        self.all(sql, [node.0], |row| {
            let [start, stop, segment, skip] = [0, 1, 2, 3].map(|column| row.get::<_, i64>(column));
            let range = start? as u64..stop? as u64;
            Ok(SpanRow { range, segment: SegmentId(segment?), skip: skip? as usize })
        })
    }

    /// The inputs that have segments not known to be durable.
    pub fn unsynced_files(&self) -> Result<Vec<NodeId>> {
        let sql = "SELECT DISTINCT node FROM spans JOIN nodes ON id = node WHERE segment > synced";
        self.all(sql, [], |row| row.get(0).map(NodeId))
    }

    /// The description of a segment.
    pub fn description(&self, segment: SegmentId) -> Result<Option<Vec<u8>>> {
        let sql = "SELECT description FROM segments WHERE id = ?";
        Ok(self.all(sql, [segment.0], |row| row.get(0))?.pop())
    }

    /// Calls `visit` with the description of each segment.
    pub fn each_description(&self, mut visit: impl FnMut(SegmentId, &[u8])) -> Result<()> {
        self.each("SELECT id, description FROM segments", [], |row| {
            visit(SegmentId(row.get(0)?), row.get_ref(1)?.as_blob()?);
            Ok(())
        })
    }

    /// What SQLite finds wrong with the file.
    pub fn integrity_errors(&self) -> Result<Vec<String>> {
        let lines = self.all("PRAGMA integrity_check", [], |row| row.get::<_, String>(0))?;
        Ok(lines.into_iter().filter(|line| line != "ok").collect())
    }
}

fn catalog_error(directory: &Path, error: &rusqlite::Error) -> SortfsError {
    match error.sqlite_error_code() {
        Some(ErrorCode::DiskFull) => SortfsError::Full(directory.display().to_string()),
        _ => SortfsError::Damaged(format!("{}: {error}", directory.join(FILE).display())),
    }
}

/// The edits that a transaction can make.
pub struct CatalogTransaction<'a>(&'a Connection);

impl CatalogTransaction<'_> {
    fn run(&self, sql: &str, parameters: impl Params) -> rusqlite::Result<()> {
        self.0.prepare_cached(sql)?.execute(parameters).map(drop)
    }

    /// Sets a setting.
    pub fn set_setting(&self, name: &str, value: &str) -> rusqlite::Result<()> {
        self.run("INSERT OR REPLACE INTO settings VALUES (?, ?)", [name, value])
    }

    /// Adds a stripe.
    pub fn add_stripe(&self, id: StripeId, directory: &Path) -> rusqlite::Result<()> {
        self.run(
            "INSERT OR REPLACE INTO stripes VALUES (?, ?)",
            params![id.0, directory.as_os_str().as_bytes()],
        )
    }

    /// Adds a node.
    pub fn add_node(&self, node: &NodeRow) -> rusqlite::Result<()> {
        let (format, target) = match &node.kind {
            NodeKind::Directory => (libc::S_IFDIR, None),
            NodeKind::Link(target) => (libc::S_IFLNK, Some(target.as_os_str().as_bytes())),
            NodeKind::File(_) => (libc::S_IFREG, None),
        };
        let sql = "INSERT INTO nodes (id, parent, name, target, mode, uid, gid, accessed, modified,
                   changed) VALUES (?, ?, ?, ?, ?, 0, 0, 0, 0, 0)";
        self.run(sql, params![node.id.0, node.parent.0, node.name.as_bytes(), target, format])?;
        if let NodeKind::File(stored) = node.kind {
            self.set_file_row(node.id, stored)?;
        }
        self.set_attributes(node.id, node.attributes)
    }

    /// Sets the attributes of a node.
    pub fn set_attributes(&self, node: NodeId, attributes: NodeAttributes) -> rusqlite::Result<()> {
        let NodeAttributes { mode, uid, gid, accessed, modified, changed } = attributes;
        let sql = "UPDATE nodes SET mode = mode & ~4095 | ?, uid = ?, gid = ?, accessed = ?,
                   modified = ?, changed = ? WHERE id = ?";
        self.run(sql, params![mode, uid, gid, accessed, modified, changed, node.0])
    }

    /// Gives a node another place in the tree.
    pub fn move_node(
        &self,
        node: NodeId,
        parent: NodeId,
        name: &std::ffi::OsStr,
    ) -> rusqlite::Result<()> {
        let sql = "UPDATE nodes SET parent = ?, name = ? WHERE id = ?";
        self.run(sql, params![parent.0, name.as_bytes(), node.0])
    }

    /// Removes a node, with its spans and segments.
    pub fn remove_node(&self, node: NodeId) -> rusqlite::Result<()> {
        let sql = "DELETE FROM segments WHERE id IN (SELECT segment FROM spans WHERE node = ?)";
        self.run(sql, [node.0])?;
        self.run("DELETE FROM spans WHERE node = ?", [node.0])?;
        self.run("DELETE FROM nodes WHERE id = ?", [node.0])
    }

    /// Sets the size and the condition of an input.
    pub fn set_file_row(&self, node: NodeId, stored: FileRow) -> rusqlite::Result<()> {
        let FileRow { size, condition, synced, digest } = stored;
        let sql = "UPDATE nodes SET size = ?, condition = ?, synced = ?, synced_size = ?,
                   digest = ? WHERE id = ?";
        let [size, synced_size, digest] = [size, synced.size, digest].map(|it| it as i64);
        self.run(sql, [size, condition as i64, synced.segment.0, synced_size, digest, node.0])
    }

    /// Changes the spans of an input.
    pub fn edit_spans(&self, node: NodeId, change: &SpanEdit) -> rusqlite::Result<()> {
        for span in &change.removed {
            self.run(
                "DELETE FROM spans WHERE node = ? AND start = ?",
                [node.0, span.range.start as i64],
            )?;
        }
        for segment in &change.dead_segments {
            self.run("DELETE FROM segments WHERE id = ?", [segment.id.0])?;
        }
        if let Some(segment) = &change.new_segment {
            let row = params![segment.id.0, description::encode(segment)];
            self.run("INSERT INTO segments VALUES (?, ?)", row)?;
        }
        change.added.iter().try_for_each(|span| {
            let (start, stop) = (span.range.start as i64, span.range.end as i64);
            let row = [node.0, start, stop, span.segment.id.0, span.skip as i64];
            self.run("INSERT INTO spans VALUES (?, ?, ?, ?, ?)", row)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sys::storage::SystemStorage;

    #[test]
    fn the_log_waits_for_a_sync_unless_the_ballast_could_not_take_its_growth() {
        let store = tempfile::tempdir().unwrap();
        let catalog = Catalog::open(Arc::new(SystemStorage), store.path()).unwrap();
        let length = |name| store.path().join(name).metadata().unwrap().len();
        let (fresh, set) = (length(FILE), |name: &str, value: &str| {
            catalog.commit(|edit| edit.set_setting(name, value)).unwrap();
        });
        (0..1000).for_each(|value| set("same", &value.to_string()));
        assert!(length(FILE) == fresh && length(LOG) > LONG_LOG);
        catalog.sync().unwrap();
        assert_eq!((length(LOG), catalog.setting("same").unwrap()), (0, Some("999".into())));
        for count in 1..=100 {
            set(&count.to_string(), &"x".repeat(20_000));
            assert!(length(FILE) + BALLAST_SIZE as u64 > count * 20_000);
        }
    }
}
