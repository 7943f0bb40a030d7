//! What the service can be asked to do.

use std::collections::BTreeMap;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};
use tokio::sync::oneshot;

use crate::model::{Dpid, Switch};
use crate::plan::Method;

pub(super) type Id = i64;

/// Who asked. In the queue, an earlier one goes ahead of a later one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "kebab-case")]
pub(super) enum Trigger {
    Request,
    Change,
    Schedule,
}

impl Trigger {
    pub const ALL: [Trigger; 3] = [Trigger::Request, Trigger::Change, Trigger::Schedule];
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct Sweep {
    /// Empty means all.
    pub switches: Vec<String>,
    pub method: Method,
    /// Earlier tables of the switches on which only what has changed is to be probed.
    #[serde(skip)]
    pub before: BTreeMap<Dpid, Switch>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Trace {
    pub from: String,
    pub packet: String,
    #[serde(default = "hedge")]
    pub method: Method,
}

fn hedge() -> Method {
    Method::Hedge
}

#[derive(Clone, Debug, Serialize)]
#[serde(untagged)]
pub(super) enum Task {
    Sweep(Sweep),
    Suite { suite: PathBuf, method: Method },
    Trace(Trace),
}

/// The lists of the API.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub(super) enum JobKind {
    Sweep,
    Trace,
}

impl Task {
    pub fn kind(&self) -> JobKind {
        if let Task::Trace(_) = self {
            JobKind::Trace
        } else {
            JobKind::Sweep
        }
    }
}

pub(super) struct Job {
    pub id: Id,
    pub trigger: Trigger,
    pub task: Task,
    pub done: oneshot::Sender<bool>,
}
