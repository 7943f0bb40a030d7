//! The state that all tasks of the service share, and how they submit jobs.

use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::{oneshot, watch};

use super::config::Config;
use super::job::{Completion, Id, Job, Task, Trigger};
use super::metrics::Metrics;
use super::queue::Queue;
use super::store::{Db, DbResult, Store};
use crate::error::Result;
use crate::sweep::Progress;

pub(super) struct Shared {
    pub config: Config,
    pub store: Store,
    pub queue: Queue,
    pub metrics: Metrics,
    pub running_job: Mutex<Option<RunningJob>>,
    /// Signals to the notifiers that the store may hold new events.
    pub new_events: watch::Sender<()>,
}

/// The job that the worker is busy with.
pub(super) struct RunningJob {
    pub id: Id,
    pub progress: Arc<Progress>,
}

/// A job that has been recorded and queued.
pub(super) struct SubmittedJob {
    pub id: Id,
    completion: oneshot::Receiver<Completion>,
}

impl Shared {
    pub fn new(config: Config, store: Store) -> Shared {
        Shared {
            config,
            store,
            queue: Queue::default(),
            metrics: Metrics::default(),
            running_job: Mutex::new(None),
            new_events: watch::Sender::default(),
        }
    }

    pub fn wake_notifiers(&self) {
        self.new_events.send_replace(());
    }

    /// Records and queues a job. Returns `None` if the queue is full.
    pub async fn submit(
        self: &Arc<Self>,
        trigger: Trigger,
        task: Task,
    ) -> Result<Option<SubmittedJob>> {
        // Both steps happen inside the transaction, which cannot be cancelled. Otherwise a client
        // that hangs up could leave a job that is recorded but not queued.
        let shared = self.clone();
        self.store
            .write(move |db| shared.record_and_queue(db, trigger, task))
            .await
    }

    fn record_and_queue(
        &self,
        db: &Db,
        trigger: Trigger,
        task: Task,
    ) -> DbResult<Option<SubmittedJob>> {
        if !self.queue.has_room(trigger) {
            return Ok(None);
        }
        let id = db.add_job(trigger, &task)?;
        let (sender, receiver) = oneshot::channel();
        self.queue.push(Job {
            id,
            trigger,
            task,
            completion: sender,
        });
        Ok(Some(SubmittedJob {
            id,
            completion: receiver,
        }))
    }

    /// Submits a job for the watcher or a schedule, and waits until it has ended.
    pub async fn run_job(self: &Arc<Self>, trigger: Trigger, task: Task) -> Completion {
        match self.submit(trigger, task).await {
            Ok(Some(job)) => job.completion.await.unwrap_or(Completion::NeedsRetry),
            Ok(None) => Completion::NeedsRetry,
            Err(error) => {
                tracing::warn!("{error}");
                Completion::NeedsRetry
            }
        }
    }
}
