//! The catalog's two tables of caches: their schema, queries and edits.
//!
//! A cache is deleted in two steps. Its row in `caches` goes first, in whatever transaction outdates
//! it. Its rows in `cached_runs` are then *orphans*, which are swept up later to free their blocks.

use rusqlite::params;

use super::{Catalog, CatalogTransaction, unsigned};
use crate::error::Result;
use crate::store::cache_entry::{CacheId, CacheKey, CacheKind, CacheRow, CachedRunId};
use crate::store::node::NodeId;

/// The tables, in the database that stands for `{db}`.
const SCHEMA: &str = "
    CREATE TABLE {db}.caches (
        id INTEGER PRIMARY KEY, node INTEGER NOT NULL, kind INTEGER NOT NULL,
        recipe INTEGER NOT NULL, view BLOB NOT NULL, used INTEGER NOT NULL, record BLOB NOT NULL);
    CREATE TABLE {db}.cached_runs (
        id INTEGER PRIMARY KEY, cache INTEGER NOT NULL, description BLOB NOT NULL);
    CREATE INDEX {db}.caches_by_node ON caches (node, kind, recipe);
    CREATE INDEX {db}.caches_by_view ON caches (view, kind, recipe);
    CREATE INDEX {db}.cached_runs_by_cache ON cached_runs (cache);";

impl Catalog {
    /// Whether the database file has the tables, which one of format 1 does not.
    pub fn has_cache_tables(&self) -> Result<bool> {
        let sql = "SELECT count(*) FROM main.sqlite_master WHERE name = 'caches'";
        Ok(self.query_number(sql)? > 0)
    }

    /// Makes the tables in memory. A store of format 1 thereby works unchanged, as it must when it
    /// is only checked, or when its disk is too full to upgrade it.
    pub(super) fn add_temporary_cache_tables(&self) -> Result<()> {
        let sql = SCHEMA.replace("{db}", "temp");
        self.database.commit(|connection| connection.execute_batch(&sql), || false)
    }

    /// Replaces the tables in memory, which are still empty, with tables in the database file.
    pub fn add_cache_tables(&self) -> Result<()> {
        let schema = SCHEMA.replace("{db}", "main");
        let sql = format!("DROP TABLE temp.caches; DROP TABLE temp.cached_runs; {schema}");
        self.database.commit(|connection| connection.execute_batch(&sql), || false)
    }

    fn query_caches(
        &self,
        clauses: &str,
        parameters: impl rusqlite::Params,
    ) -> Result<Vec<CacheRow>> {
        let sql = format!("SELECT id, node, kind, recipe, record FROM caches {clauses}");
        self.query(&sql, parameters, |row| {
            let node = NodeId(row.get(1)?);
            let key = CacheKey { node, kind: CacheKind(row.get(2)?), recipe: unsigned(row, 3)? };
            Ok(CacheRow { id: CacheId(row.get(0)?), key, record: row.get(4)? })
        })
    }

    /// The cache of `key`, if there is one.
    pub fn cache(&self, key: CacheKey) -> Result<Option<CacheRow>> {
        let clauses = "WHERE node = ? AND kind = ? AND recipe = ?";
        Ok(self.query_caches(clauses, [key.node.0, key.kind.0, key.recipe as i64])?.pop())
    }

    /// The cache `id`, if it still exists.
    pub fn cache_by_id(&self, id: CacheId) -> Result<Option<CacheRow>> {
        Ok(self.query_caches("WHERE id = ?", [id.0])?.pop())
    }

    /// Every cache, beginning with the one that has been unused for longest.
    pub fn caches_by_last_use(&self) -> Result<Vec<CacheId>> {
        self.query("SELECT id FROM caches ORDER BY used, id", [], |row| row.get(0).map(CacheId))
    }

    /// The caches that belong to `node`.
    pub fn caches_of_node(&self, node: NodeId) -> Result<Vec<CacheId>> {
        self.query("SELECT id FROM caches WHERE node = ?", [node.0], |row| row.get(0).map(CacheId))
    }

    /// The caches that were made for `view`.
    pub fn caches_of_view(&self, view: &[u8]) -> Result<Vec<CacheId>> {
        self.query("SELECT id FROM caches WHERE view = ?", [view], |row| row.get(0).map(CacheId))
    }

    /// The greatest number that a cache or a cached run has, or that an orphan refers to.
    pub fn last_cache_number(&self) -> Result<i64> {
        let last_cache = self.query_number("SELECT max(id) FROM caches")?;
        let last_owner = self.query_number("SELECT max(cache) FROM cached_runs")?;
        let last_run = self.query_number("SELECT max(id) FROM cached_runs")?;
        Ok(last_cache.max(last_owner).max(last_run))
    }

    /// The runs of the cache `id`.
    pub fn runs_of_cache(&self, id: CacheId) -> Result<Vec<CachedRunId>> {
        let sql = "SELECT id FROM cached_runs WHERE cache = ?";
        self.query(sql, [id.0], |row| row.get(0).map(CachedRunId))
    }

    /// The runs whose cache is gone.
    pub fn orphaned_runs(&self) -> Result<Vec<CachedRunId>> {
        let sql = "SELECT id FROM cached_runs WHERE cache NOT IN (SELECT id FROM caches)";
        self.query(sql, [], |row| row.get(0).map(CachedRunId))
    }

    /// The runs with a number above `mark`.
    pub fn cached_runs_after(&self, mark: CachedRunId) -> Result<Vec<CachedRunId>> {
        let sql = "SELECT id FROM cached_runs WHERE id > ?";
        self.query(sql, [mark.0], |row| row.get(0).map(CachedRunId))
    }

    /// The description of a cached run.
    pub fn cached_run(&self, id: CachedRunId) -> Result<Option<Vec<u8>>> {
        let sql = "SELECT description FROM cached_runs WHERE id = ?";
        Ok(self.query(sql, [id.0], |row| row.get(0))?.pop())
    }

    /// Calls `visit` with the description of each cached run. `visit` must not use the catalog.
    pub fn each_cached_run(&self, mut visit: impl FnMut(&[u8])) -> Result<()> {
        self.database.for_each_row("SELECT description FROM cached_runs", [], |row| {
            visit(row.get_ref(0)?.as_blob().unwrap_or_default());
            Ok(())
        })
    }
}

impl CatalogTransaction<'_> {
    /// Adds or replaces a cache of `view` that was `used` then. It supersedes the view's caches of
    /// the same kind and another recipe. Nothing is added for a node that is gone.
    pub fn put_cache(&self, row: &CacheRow, view: &[u8], used: i64) -> rusqlite::Result<()> {
        let CacheKey { node, kind, recipe } = row.key;
        let recipe = recipe as i64;
        let sql = "DELETE FROM caches WHERE view = ? AND kind = ? AND recipe != ?";
        self.execute(sql, params![view, kind.0, recipe])?;
        let sql =
            "INSERT OR REPLACE INTO caches SELECT ?, id, ?, ?, ?, ?, ? FROM nodes WHERE id = ?";
        self.execute(sql, params![row.id.0, kind.0, recipe, view, used, row.record, node.0])
    }

    /// Notes that a cache was `used` then.
    pub fn touch_cache(&self, id: CacheId, used: i64) -> rusqlite::Result<()> {
        self.execute("UPDATE caches SET used = ? WHERE id = ?", [used, id.0])
    }

    /// Removes a cache, which orphans its runs.
    pub fn remove_cache(&self, id: CacheId) -> rusqlite::Result<()> {
        self.note_deletion();
        self.execute("DELETE FROM caches WHERE id = ?", [id.0])
    }

    /// Adds a run to a cache.
    pub fn add_cached_run(
        &self,
        id: CachedRunId,
        cache: CacheId,
        description: &[u8],
    ) -> rusqlite::Result<()> {
        self.execute(
            "INSERT INTO cached_runs VALUES (?, ?, ?)",
            params![id.0, cache.0, description],
        )
    }

    /// Makes an orphan of a run that its cache no longer needs.
    pub fn orphan_cached_run(&self, id: CachedRunId) -> rusqlite::Result<()> {
        self.execute("UPDATE cached_runs SET cache = 0 WHERE id = ?", [id.0])
    }

    /// Removes a cached run.
    pub fn remove_cached_run(&self, id: CachedRunId) -> rusqlite::Result<()> {
        self.note_deletion();
        self.execute("DELETE FROM cached_runs WHERE id = ?", [id.0])
    }
}
