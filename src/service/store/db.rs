//! One transaction on the database, and what all queries have in common.

use std::time::{Duration, UNIX_EPOCH};

use rusqlite::Transaction;

use crate::service::job::Id;

/// The last time that RFC 3339 can express, in milliseconds since 1970.
const END_OF_YEAR_9999: i64 = 253_402_300_799_999;

/// The result of a query, which can fail in SQLite or in the JSON that a column holds.
pub(in crate::service) type DbResult<T> = Result<T, Box<dyn std::error::Error + Send + Sync>>;

/// A transaction that has begun.
pub(in crate::service) struct Db<'a> {
    pub(super) sql: Transaction<'a>,
    /// When the transaction began, in milliseconds since 1970, like every time in the database.
    pub(super) now: i64,
}

/// Selects a part of a list: at most `limit` rows with ids below `before`, newest first.
#[derive(Clone, Copy)]
pub(in crate::service) struct Paging {
    pub limit: u32,
    pub before: Id,
}

/// Writes a time from the database as RFC 3339.
pub(super) fn format_time(millis: i64) -> String {
    let since_1970 = Duration::from_millis(millis.clamp(0, END_OF_YEAR_9999) as u64);
    humantime::format_rfc3339_millis(UNIX_EPOCH + since_1970).to_string()
}
