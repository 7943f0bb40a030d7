//! The history of the service, in one SQLite database.
//!
//! [`Store`] owns the connection. Each of its calls is one transaction, which is on disk when the
//! call returns. The queries are methods of [`Db`], in one file for each subject.

mod connection;
mod db;
mod events;
mod findings;
mod jobs;
mod network;
mod retention;
mod schema;
mod tracked;

pub(super) use connection::Store;
pub(super) use db::{Db, DbResult, Paging};
pub(super) use findings::StateFilter;
pub(super) use jobs::LastSweeps;
pub(super) use tracked::TrackedFinding;
