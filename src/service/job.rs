//! Jobs: what the service can be asked to do, and who asked.

use std::collections::BTreeMap;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};
use tokio::sync::oneshot;

use crate::model::{Dpid, Switch};
use crate::plan::Method;

/// The id of a job, a finding or an event in the database.
pub(super) type Id = i64;

/// A task that waits in the queue.
pub(super) struct Job {
    pub id: Id,
    pub trigger: Trigger,
    pub task: Task,
    /// Tells the submitter how the job ended.
    pub completion: oneshot::Sender<Completion>,
}

/// What the submitter of a job learns when the job ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Completion {
    /// The job ran to its end, though perhaps without a switch that is out of reach.
    Finished,
    /// The job did not run to its end, and is worth trying again soon.
    NeedsRetry,
}

/// What caused a job.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub(super) enum Trigger {
    /// A client of the API asked for it.
    Request,
    /// The watcher noticed a change.
    Change,
    /// A schedule was due.
    Schedule,
}

impl Trigger {
    pub const ALL: [Trigger; 3] = [Trigger::Request, Trigger::Change, Trigger::Schedule];
}

/// The work of a job. Its JSON is stored, and the API shows it as the job's `request`.
#[derive(Clone, Debug, Serialize)]
#[serde(untagged)]
pub(super) enum Task {
    Sweep(SweepRequest),
    Suite { suite: PathBuf, method: Method },
    Trace(TraceRequest),
}

impl Task {
    pub fn kind(&self) -> JobKind {
        match self {
            Task::Sweep(_) | Task::Suite { .. } => JobKind::Sweep,
            Task::Trace(_) => JobKind::Trace,
        }
    }
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct SweepRequest {
    /// The switches to sweep. An empty list means all of them.
    pub switches: Vec<String>,
    pub method: Method,
    /// Earlier tables of some switches. On those, only what has changed since is probed.
    #[serde(skip)]
    pub before: BTreeMap<Dpid, Switch>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct TraceRequest {
    /// The port where the packet enters, as `SWITCH:PORT`.
    pub from: String,
    /// The packet, in the syntax of ovs-ofctl.
    pub packet: String,
    #[serde(default = "default_trace_method")]
    pub method: Method,
}

fn default_trace_method() -> Method {
    Method::Hedge
}

/// Which list of the API a job is in: `sweeps` or `traces`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub(super) enum JobKind {
    Sweep,
    Trace,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(super) enum JobState {
    Queued,
    Running,
    Done,
    Failed,
}
