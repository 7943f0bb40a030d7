//! The jobs that wait for the worker.

use std::collections::BTreeMap;

use parking_lot::Mutex;
use tokio::sync::Notify;

use super::job::{Id, Job, Trigger};

/// The most requests that may wait. The watcher and the schedules need no such limit, because each
/// submits one job at a time.
pub(super) const MAX_REQUESTS: usize = 32;

#[derive(Default)]
pub(super) struct Queue {
    /// The jobs in the order in which they will run: by [`rank`], and then by id.
    waiting: Mutex<BTreeMap<(u8, Id), Job>>,
    job_added: Notify,
}

/// Ranks the triggers. A job of a lower rank goes first.
fn rank(trigger: Trigger) -> u8 {
    match trigger {
        Trigger::Request => 0,
        Trigger::Change => 1,
        Trigger::Schedule => 2,
    }
}

impl Queue {
    pub fn has_room(&self, trigger: Trigger) -> bool {
        if trigger != Trigger::Request {
            return true;
        }
        let waiting = self.waiting.lock();
        let requests = waiting
            .values()
            .filter(|job| job.trigger == Trigger::Request);
        requests.count() < MAX_REQUESTS
    }

    pub fn push(&self, job: Job) {
        self.waiting.lock().insert((rank(job.trigger), job.id), job);
        self.job_added.notify_one();
    }

    /// Takes the first job, and waits for one if the queue is empty.
    pub async fn pop(&self) -> Job {
        loop {
            if let Some((_, job)) = self.waiting.lock().pop_first() {
                return job;
            }
            self.job_added.notified().await;
        }
    }

    pub fn len(&self) -> usize {
        self.waiting.lock().len()
    }
}

#[cfg(test)]
mod tests {
    use tokio::sync::oneshot;

    use super::*;
    use crate::service::job::{SweepRequest, Task};

    fn job(id: Id, trigger: Trigger) -> Job {
        let (completion, _) = oneshot::channel();
        Job {
            id,
            trigger,
            task: Task::Sweep(SweepRequest::default()),
            completion,
        }
    }

    #[tokio::test]
    async fn requests_go_first_in_their_order_and_then_changes() {
        let queue = Queue::default();
        queue.push(job(1, Trigger::Schedule));
        queue.push(job(2, Trigger::Request));
        queue.push(job(3, Trigger::Change));
        queue.push(job(4, Trigger::Request));
        for id in [2, 4, 3, 1] {
            assert_eq!(queue.pop().await.id, id);
        }
    }
}
