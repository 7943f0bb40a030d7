//! `ofprobe serve`, which sweeps a network again and again and keeps the history.
//!
//! The schedules, the watcher and the HTTP API put jobs in one queue, and one worker runs them.
//! Everything that outlasts a job is in the [`store`], so memory does not grow with the history.

mod backoff;
mod config;
mod config_file;
mod execute;
mod http;
mod job;
mod lifecycle;
mod metrics;
mod notifier;
mod queue;
mod schedule;
mod scheduler;
mod server;
mod shared;
mod store;
mod topology;
mod watcher;
mod webhook;
mod worker;

pub(crate) use config::{Config, DEFAULT_DATABASE, DEFAULT_LISTEN, MAX_DURATION};
pub(crate) use server::Service;
