//! Opens the database, and runs transactions on it without blocking the async runtime.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{SystemTime, UNIX_EPOCH};

use parking_lot::Mutex;
use rusqlite::{Connection, TransactionBehavior};

use super::db::{Db, DbResult};
use super::schema;
use crate::error::{Error, Result};
use crate::sweep::run_blocking;

pub(in crate::service) struct Store {
    connection: Arc<Mutex<Connection>>,
    path: PathBuf,
    /// This file is locked for as long as the service runs. SQLite's own locks would let a second
    /// service use the same database.
    _lock: File,
}

impl Store {
    /// Opens or creates the database, and brings its schema up to date.
    pub fn open(path: &Path) -> Result<Store> {
        Store::lock_and_connect(path)
            .map_err(|cause| Error::file(path, format!("cannot open the database: {cause}")))
    }

    fn lock_and_connect(path: &Path) -> DbResult<Store> {
        let mut lock_path = path.as_os_str().to_owned();
        lock_path.push("-lock");
        let lock = File::options().create(true).append(true).open(lock_path)?;
        lock.try_lock().map_err(|_| "another ofprobe is using it")?;

        let mut connection = Connection::open(path)?;
        schema::migrate(&mut connection, schema::MIGRATIONS)?;
        // With a write-ahead log, a backup or a query from outside holds up no sweep.
        connection.execute_batch("PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL")?;
        Ok(Store {
            connection: Arc::new(Mutex::new(connection)),
            path: path.to_owned(),
            _lock: lock,
        })
    }

    /// Runs queries that change nothing, in one transaction.
    pub async fn read<T: Send + 'static>(
        &self,
        queries: impl FnOnce(&Db) -> DbResult<T> + Send + 'static,
    ) -> Result<T> {
        self.transact(TransactionBehavior::Deferred, queries).await
    }

    /// Runs queries in one transaction, which is rolled back if they return an error.
    pub async fn write<T: Send + 'static>(
        &self,
        queries: impl FnOnce(&Db) -> DbResult<T> + Send + 'static,
    ) -> Result<T> {
        self.transact(TransactionBehavior::Immediate, queries).await
    }

    /// Moves everything from the write-ahead log into the database file, so that a copy of that
    /// file alone holds the whole history.
    ///
    /// SQLite does this by itself when the connection is closed. But the process can end before
    /// that, because the task of an open HTTP connection keeps the store alive.
    pub async fn checkpoint(&self) -> Result<()> {
        let connection = self.connection.clone();
        let was_blocked = run_blocking(move || run_checkpoint(&connection.lock()))
            .await?
            .map_err(|cause| Error::file(&self.path, cause))?;
        if was_blocked {
            tracing::warn!(
                "another program is using {}, so a part of the history may be in its -wal file",
                self.path.display()
            );
        }
        Ok(())
    }

    async fn transact<T: Send + 'static>(
        &self,
        behaviour: TransactionBehavior,
        queries: impl FnOnce(&Db) -> DbResult<T> + Send + 'static,
    ) -> Result<T> {
        let connection = self.connection.clone();
        run_blocking(move || run_transaction(&mut connection.lock(), behaviour, queries))
            .await?
            .map_err(|cause| Error::file(&self.path, cause))
    }
}

/// Empties the write-ahead log. Returns whether another connection prevented that.
fn run_checkpoint(connection: &Connection) -> rusqlite::Result<bool> {
    connection.query_row("PRAGMA wal_checkpoint(TRUNCATE)", [], |row| row.get(0))
}

fn run_transaction<T>(
    connection: &mut Connection,
    behaviour: TransactionBehavior,
    queries: impl FnOnce(&Db) -> DbResult<T>,
) -> DbResult<T> {
    let now = SystemTime::now().duration_since(UNIX_EPOCH)?.as_millis() as i64;
    let sql = connection.transaction_with_behavior(behaviour)?;
    let db = Db { sql, now };
    let value = queries(&db)?;
    db.sql.commit()?;
    Ok(value)
}
