//! The history database. Each call is one transaction, and is on disk when it returns.

mod events;
mod findings;
mod jobs;
mod network;
mod schema;

use std::fs::File;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use parking_lot::Mutex;
use rusqlite::{Connection, Transaction, TransactionBehavior};

pub(super) use findings::{Standing, Tracked};

use super::job::Id;
use crate::error::{Error, Result};
use crate::sweep::run_blocking;

pub(super) type Fallible<T> = Result<T, Box<dyn std::error::Error + Send + Sync>>;

/// The rows with ids below `before`, newest first.
#[derive(Clone, Copy)]
pub(super) struct Page {
    pub limit: u32,
    pub before: Id,
}

pub(super) struct Store {
    connection: Arc<Mutex<Connection>>,
    path: PathBuf,
    /// Held for as long as the service runs. SQLite's own locks would let a second service in.
    _lock: File,
}

pub(super) struct Db<'a> {
    sql: Transaction<'a>,
    /// In milliseconds since 1970, as every time in the database is.
    now: i64,
}

impl Store {
    pub fn open(path: &Path) -> Result<Store> {
        let open = || -> Fallible<Store> {
            let mut lock_path = path.as_os_str().to_owned();
            lock_path.push("-lock");
            let lock = File::options().create(true).append(true).open(lock_path)?;
            lock.try_lock().map_err(|_| "another ofprobe is using it")?;
            let mut connection = Connection::open(path)?;
            schema::migrate(&mut connection, schema::STEPS)?;
            // With a write-ahead log, a backup or a query from outside holds up no sweep.
            connection.execute_batch("PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL")?;
            Ok(Store {
                connection: Arc::new(Mutex::new(connection)),
                path: path.to_owned(),
                _lock: lock,
            })
        };
        open().map_err(|cause| Error::file(path, format!("cannot open the database: {cause}")))
    }

    pub async fn read<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Db) -> Fallible<T> + Send + 'static,
    ) -> Result<T> {
        self.transact(TransactionBehavior::Deferred, work).await
    }

    pub async fn write<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Db) -> Fallible<T> + Send + 'static,
    ) -> Result<T> {
        self.transact(TransactionBehavior::Immediate, work).await
    }

    async fn transact<T: Send + 'static>(
        &self,
        behaviour: TransactionBehavior,
        work: impl FnOnce(&Db) -> Fallible<T> + Send + 'static,
    ) -> Result<T> {
        let connection = self.connection.clone();
        let transact = move || -> Fallible<T> {
            let mut connection = connection.lock();
            let now = SystemTime::now().duration_since(UNIX_EPOCH)?.as_millis() as i64;
            let db = Db {
                sql: connection.transaction_with_behavior(behaviour)?,
                now,
            };
            let value = work(&db)?;
            db.sql.commit()?;
            Ok(value)
        };
        run_blocking(transact)
            .await?
            .map_err(|cause| Error::file(&self.path, cause))
    }
}

impl Db<'_> {
    /// Deletes what ended longer ago than `retention`. Open findings stay, and so does the last sweep that was done.
    pub fn prune(&self, retention: Duration) -> Fallible<()> {
        let oldest = self.now.saturating_sub(retention.as_millis() as i64);
        let last = "SELECT id FROM jobs WHERE kind = 'sweep' AND state = 'done' ORDER BY finished_at DESC LIMIT 1";
        self.sql.execute(
            &format!("DELETE FROM jobs WHERE finished_at < ? AND id NOT IN ({last})"),
            [oldest],
        )?;
        self.sql
            .execute("DELETE FROM findings WHERE closed_at < ?", [oldest])?;
        let taken = "NOT EXISTS (SELECT 1 FROM webhooks WHERE delivered < events.id)";
        self.sql.execute(
            &format!("DELETE FROM events WHERE at < ? OR {taken}"),
            [oldest],
        )?;
        Ok(())
    }
}

/// A time from the database, as RFC 3339.
fn timestamp(millis: i64) -> String {
    let last_of_9999 = 253_402_300_799_999;
    humantime::format_rfc3339_millis(
        UNIX_EPOCH + Duration::from_millis(millis.clamp(0, last_of_9999) as u64),
    )
    .to_string()
}
