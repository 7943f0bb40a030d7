//! Jobs that wait for the worker.

use std::collections::BTreeMap;

use parking_lot::Mutex;
use tokio::sync::Notify;

use super::job::{Id, Job, Trigger};

/// The most requests that may wait. The watch and each schedule have one job at a time.
pub(super) const MAX_REQUESTS: usize = 32;

#[derive(Default)]
pub(super) struct Queue {
    waiting: Mutex<BTreeMap<(Trigger, Id), Job>>,
    pushed: Notify,
}

impl Queue {
    pub fn has_room(&self, trigger: Trigger) -> bool {
        let requests = self
            .waiting
            .lock()
            .keys()
            .filter(|(trigger, _)| *trigger == Trigger::Request)
            .count();
        trigger != Trigger::Request || requests < MAX_REQUESTS
    }

    pub fn push(&self, job: Job) {
        self.waiting.lock().insert((job.trigger, job.id), job);
        self.pushed.notify_one();
    }

    pub async fn next(&self) -> Job {
        loop {
            if let Some((_, job)) = self.waiting.lock().pop_first() {
                return job;
            }
            self.pushed.notified().await;
        }
    }

    pub fn len(&self) -> usize {
        self.waiting.lock().len()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::service::job::Task;

    #[tokio::test]
    async fn requests_go_first_in_their_order_and_then_changes() {
        let queue = Queue::default();
        for (trigger, id) in [
            Trigger::Schedule,
            Trigger::Request,
            Trigger::Change,
            Trigger::Request,
        ]
        .into_iter()
        .zip(1..)
        {
            queue.push(Job {
                id,
                trigger,
                task: Task::Sweep(Default::default()),
                done: tokio::sync::oneshot::channel().0,
            });
        }
        for id in [2, 4, 3, 1] {
            assert_eq!(queue.next().await.id, id);
        }
    }
}
