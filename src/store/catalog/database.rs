//! The catalog's SQLite database: commits, syncs, and room for both on a full disk.
//!
//! A commit reaches the write-ahead log, which a killed process does not lose. Only a sync makes
//! the commit survive a power cut. A checkpoint flushes the whole device and stalls the blocks on
//! their way to it, so checkpoints wait for a sync unless the log is very long.
//!
//! Deleting a file takes a commit, and must work when the disk is full or the user is far over a
//! quota. So the room for a commit is set aside in advance:
//!
//! 1. The database file is extended before a commit that needs more pages. A checkpoint then only
//!    overwrites.
//! 2. The log file is kept at [`LOG_RESERVE_BYTES`] or more, even while the store is closed.
//! 3. A commit that finds no space checkpoints, and tries again at the start of the log.
//! 4. If a deletion still finds none, the ballast file is removed. That serves a very large
//!    deletion, and filesystems that need new space even to overwrite.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use parking_lot::Mutex;
use rusqlite::config::DbConfig;
use rusqlite::{Connection, ErrorCode, Params, Row};

use crate::error::{Result, SortfsError, WithPath};
use crate::sys::storage::{self, OpenMode, PageCaching, Storage, StorageFile};

/// The database's file in the store.
pub const DATABASE_FILE: &str = "catalog.db";
const LOG_FILE: &str = "catalog.db-wal";
const BALLAST_FILE: &str = "ballast";

const BALLAST_BYTES: u64 = 512 << 10;

/// The least length of the log file: room for a commit of some sixty pages.
const LOG_RESERVE_BYTES: u64 = 256 << 10;

/// A sync cuts a longer log file back to this length.
const LONG_LOG_BYTES: u64 = 1 << 20;

/// SQLite's default.
const PAGE_BYTES: u64 = 4096;

/// Fills reserved space. SQLite ignores it, and a filesystem could store zeros as a hole.
const FILLER: u8 = 0xFF;

const PRAGMAS: &str = "
    PRAGMA locking_mode = EXCLUSIVE;
    PRAGMA journal_mode = WAL;
    PRAGMA synchronous = NORMAL;
    PRAGMA temp_store = MEMORY;
    PRAGMA cache_size = -1024;
    PRAGMA wal_autocheckpoint = 8192;";

/// Copies the log into the database, and has the next commit begin the log afresh.
const CHECKPOINT: &str = "PRAGMA wal_checkpoint(RESTART)";

/// An open database.
pub struct CatalogDatabase {
    /// Held by commits and syncs. Queries need only the connection, and so do not wait for a sync.
    write_lock: Mutex<()>,
    connection: Mutex<Connection>,
    /// A second descriptor of the database, to extend it. Declared, and so closed, after the
    /// connection, because closing any descriptor of a file drops SQLite's POSIX locks on it.
    file: Arc<dyn StorageFile>,
    storage: Arc<dyn Storage>,
    directory: PathBuf,
    /// Whether the latest sync of the log failed.
    log_in_doubt: AtomicBool,
}

impl CatalogDatabase {
    /// Opens the database of the store in `directory`, or makes an empty one.
    pub fn open(storage: Arc<dyn Storage>, directory: &Path) -> Result<Self> {
        let path = directory.join(DATABASE_FILE);
        // SQLite would make the file readable by all. The log gets the mode of the database.
        let file = storage.open(&path, OpenMode::Create, PageCaching::Cached).at(&path)?;
        let connection = Connection::open(&path).map_err(|error| damaged(directory, &error))?;
        connection.set_prepared_statement_cache_capacity(32);
        let database = Self {
            write_lock: Mutex::default(),
            connection: connection.into(),
            file,
            storage,
            directory: directory.into(),
            log_in_doubt: AtomicBool::new(false),
        };
        let configure = |connection: &Connection| {
            // The checkpoint that SQLite makes at a close would delete the log, and the reserve.
            connection.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, true)?;
            connection.execute_batch(PRAGMAS)?;
            connection.pragma_update(None, "journal_size_limit", LONG_LOG_BYTES as i64)
        };
        database.retry_with_room(|| true, || database.with_connection(configure))?;
        Ok(database)
    }

    /// Runs `work` in a transaction, and commits it. If there is no space, `work` is run again, and
    /// `may_spend_ballast` is asked whether it is worth the last reserve.
    pub fn commit(
        &self,
        work: impl Fn(&Connection) -> rusqlite::Result<()>,
        may_spend_ballast: impl Fn() -> bool,
    ) -> Result<()> {
        self.retry_with_room(may_spend_ballast, || {
            let connection = &*self.connection.lock();
            let explain = |error| self.explain(connection, &error);
            let transaction = connection.unchecked_transaction().map_err(explain)?;
            work(connection).map_err(explain)?;
            let needed_bytes = page_count(connection).map_err(explain)? * PAGE_BYTES;
            extend(&*self.file, needed_bytes)
                .and_then(|()| self.storage.before_commit())
                .map_err(|error| self.explain_io(DATABASE_FILE, error))?;
            transaction.commit().map_err(explain)
        })
    }

    /// Makes every commit so far durable.
    pub fn sync(&self, may_spend_ballast: bool) -> Result<()> {
        self.retry_with_room(|| may_spend_ballast, || self.sync_log())
    }

    fn sync_log(&self) -> Result<()> {
        // The kernel reports a lost write to one sync only, and a gap in the log would void all
        // that follows it. So after a failure the log is copied to the database first.
        if self.log_in_doubt.load(Relaxed) {
            self.checkpoint()?;
        }
        let log = self.open_log().map_err(|error| self.explain_io(LOG_FILE, error))?;
        let synced = log.sync().map_err(|error| self.explain_io(LOG_FILE, error));
        self.log_in_doubt.store(synced.is_err(), Relaxed);
        if synced.is_ok() && log.size().is_ok_and(|size| size > LONG_LOG_BYTES) {
            // A log that stays long is just as durable.
            let _ = self.with_connection(shorten_log);
        }
        synced
    }

    /// Runs `attempt`. While it finds no space, takes steps 3 and 4 above and runs it again.
    fn retry_with_room(
        &self,
        may_spend_ballast: impl Fn() -> bool,
        attempt: impl Fn() -> Result<()>,
    ) -> Result<()> {
        let found_no_space = |result: &Result<()>| matches!(result, Err(SortfsError::Full(_)));
        let _exclusive = self.write_lock.lock();
        let mut result = attempt();
        if found_no_space(&result) {
            log::debug!("the catalog has no space: reusing its log");
            let _ = self.checkpoint();
            result = attempt();
        }
        if found_no_space(&result) && may_spend_ballast() {
            log::debug!("the catalog still has no space: removing the ballast");
            let _ = self.storage.remove(&self.directory.join(BALLAST_FILE));
            let _ = self.checkpoint();
            result = attempt();
        }
        result
    }

    /// Sets the log's reserve and the ballast aside, as far as there is room.
    pub fn restore_reserves(&self) {
        // SQLite must not append to the log meanwhile.
        let _no_commits = self.write_lock.lock();
        if let Err(error) = self.open_log().and_then(|log| extend(&*log, LOG_RESERVE_BYTES)) {
            log::debug!("no room for the reserve in the catalog's log: {error}");
        }
        let path = self.directory.join(BALLAST_FILE);
        if path.metadata().is_ok_and(|ballast| ballast.len() == BALLAST_BYTES) {
            return;
        }
        let ballast = self.storage.open(&path, OpenMode::Create, PageCaching::Cached);
        if let Err(error) = ballast.and_then(|ballast| extend(&*ballast, BALLAST_BYTES)) {
            log::debug!("no room for the ballast: {error}");
            let _ = self.storage.remove(&path);
        }
    }

    fn open_log(&self) -> io::Result<Arc<dyn StorageFile>> {
        self.storage.open(&self.directory.join(LOG_FILE), OpenMode::Existing, PageCaching::Cached)
    }

    /// Calls `visit` with each row of a query. `visit` must not use the catalog.
    pub fn for_each_row(
        &self,
        sql: &str,
        parameters: impl Params,
        visit: impl FnMut(&Row) -> rusqlite::Result<()>,
    ) -> Result<()> {
        self.with_connection(|connection| {
            connection.prepare_cached(sql)?.query_map(parameters, visit)?.collect()
        })
    }

    fn checkpoint(&self) -> Result<()> {
        self.with_connection(|connection| connection.execute_batch(CHECKPOINT))
    }

    fn with_connection(
        &self,
        work: impl FnOnce(&Connection) -> rusqlite::Result<()>,
    ) -> Result<()> {
        let connection = self.connection.lock();
        work(&connection).map_err(|error| self.explain(&connection, &error))
    }

    /// The error for a call on `connection` that has just failed.
    fn explain(&self, connection: &Connection, error: &rusqlite::Error) -> SortfsError {
        let errno = match error.sqlite_error_code() {
            Some(ErrorCode::DiskFull) => libc::ENOSPC,
            // SQLite reports an exceeded quota as an I/O error like any other.
            Some(ErrorCode::SystemIoFailure | ErrorCode::CannotOpen) => {
                storage::sqlite_errno(connection)
            }
            _ => return damaged(&self.directory, error),
        };
        self.no_space_error(errno).unwrap_or_else(|| damaged(&self.directory, error))
    }

    fn explain_io(&self, file_name: &str, error: io::Error) -> SortfsError {
        let no_space = error.raw_os_error().and_then(|errno| self.no_space_error(errno));
        no_space.unwrap_or_else(|| SortfsError::io(self.directory.join(file_name), error))
    }

    fn no_space_error(&self, errno: i32) -> Option<SortfsError> {
        storage::describe_full(&self.directory, errno).map(SortfsError::Full)
    }
}

impl Drop for CatalogDatabase {
    /// Leaves all commits in the database file, and the log short.
    fn drop(&mut self) {
        let _ = shorten_log(self.connection.get_mut());
    }
}

/// Checkpoints, and cuts the log file back to [`LONG_LOG_BYTES`]. SQLite cuts the file at the first
/// commit of a new log, so a commit that changes nothing follows.
fn shorten_log(connection: &Connection) -> rusqlite::Result<()> {
    connection.execute_batch(CHECKPOINT)?;
    connection.execute_batch("PRAGMA user_version = 0")
}

/// The pages of the database, with those of the open transaction.
fn page_count(connection: &Connection) -> rusqlite::Result<u64> {
    let mut statement = connection.prepare_cached("PRAGMA page_count")?;
    statement.query_row([], |row| row.get::<_, i64>(0)).map(|count| count as u64)
}

/// Appends filler until `file` is `length` bytes long.
fn extend(file: &dyn StorageFile, length: u64) -> io::Result<()> {
    let size = file.size()?;
    if size >= length {
        return Ok(());
    }
    file.write_at(&vec![FILLER; (length - size) as usize], size)
}

fn damaged(directory: &Path, error: &rusqlite::Error) -> SortfsError {
    SortfsError::Damaged(format!("{}: {error}", directory.join(DATABASE_FILE).display()))
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;
    use crate::sys::storage::SystemStorage;

    fn open(directory: &Path) -> CatalogDatabase {
        let database = CatalogDatabase::open(Arc::new(SystemStorage), directory).unwrap();
        run(&database, "CREATE TABLE IF NOT EXISTS blobs (id INTEGER PRIMARY KEY, bytes BLOB)");
        database
    }

    fn run(database: &CatalogDatabase, sql: &str) {
        database.commit(|connection| connection.execute_batch(sql), || false).unwrap();
    }

    fn first_value(database: &CatalogDatabase, sql: &str) -> rusqlite::types::Value {
        database.connection.lock().query_row(sql, [], |row| row.get(0)).unwrap()
    }

    #[test]
    fn a_checkpoint_waits_for_a_sync_and_the_log_keeps_its_reserve() {
        let store = tempfile::tempdir().unwrap();
        let read = |name| fs::read(store.path().join(name)).unwrap();
        let database = open(store.path());
        database.restore_reserves();
        assert_eq!(read(LOG_FILE).len() as u64, LOG_RESERVE_BYTES);

        let before = read(DATABASE_FILE);
        for value in 0..1000 {
            run(&database, &format!("INSERT OR REPLACE INTO blobs VALUES (1, {value})"));
        }
        assert!(read(DATABASE_FILE) == before);
        assert!(read(LOG_FILE).len() as u64 > LONG_LOG_BYTES);
        database.sync(false).unwrap();
        assert!(read(DATABASE_FILE) != before);
        drop(database);
        assert_eq!(read(LOG_FILE).len() as u64, LONG_LOG_BYTES);
        assert_eq!(first_value(&open(store.path()), "SELECT bytes FROM blobs"), 999.into());
    }

    #[test]
    fn the_database_file_has_room_for_every_commit_and_its_filler_is_no_damage() {
        let store = tempfile::tempdir().unwrap();
        let database = open(store.path());
        for count in 1..=20 {
            run(&database, "INSERT INTO blobs (bytes) VALUES (zeroblob(20000))");
            assert!(database.file.size().unwrap() > count * 20_000);
        }
        // What a power cut leaves if it keeps the filler and loses the commits.
        database.checkpoint().unwrap();
        run(&database, "INSERT INTO blobs (bytes) VALUES (zeroblob(50000))");
        let copy = tempfile::tempdir().unwrap();
        fs::copy(store.path().join(DATABASE_FILE), copy.path().join(DATABASE_FILE)).unwrap();

        let copy = open(copy.path());
        run(&copy, "INSERT INTO blobs (bytes) VALUES (zeroblob(20000))");
        assert_eq!(first_value(&copy, "SELECT count(*) FROM blobs"), 21.into());
        assert_eq!(first_value(&copy, "PRAGMA integrity_check"), "ok".to_owned().into());
    }
}
