//! `ofprobe serve`: schedules, the watch and the API put jobs in one queue, and one worker runs them.
//!
//! All that outlasts a job is in the [`store`], so memory does not grow with history.

mod auth;
mod backoff;
mod config;
mod http;
mod job;
mod lifecycle;
mod metrics;
mod queue;
mod schedule;
mod store;
mod topology;
mod watch;
mod webhook;
mod worker;

use std::sync::Arc;

use futures_util::FutureExt;
use futures_util::future::{OptionFuture, join_all};
use parking_lot::Mutex;
use tokio::net::TcpListener;
use tokio::runtime::Handle;
use tokio::sync::{oneshot, watch as signal};
use tokio::task::JoinSet;

pub(crate) use config::{Config, DEFAULT_LISTEN};

use crate::error::{Error, Result};
use crate::sweep::Progress;
use auth::Guard;
use job::{Id, Job, Task, Trigger};
use metrics::Metrics;
use queue::Queue;
use store::Store;

struct Shared {
    config: Config,
    store: Store,
    queue: Queue,
    metrics: Metrics,
    running: Mutex<Option<(Id, Arc<Progress>)>>,
    /// Wakes the webhooks.
    news: signal::Sender<()>,
}

impl Shared {
    /// Queues a job, unless the queue is full. The receiver learns whether it succeeded.
    async fn submit(
        self: &Arc<Self>,
        trigger: Trigger,
        task: Task,
    ) -> Result<Option<(Id, oneshot::Receiver<bool>)>> {
        let shared = self.clone();
        // In one step, so that a client that hangs up leaves no job that is recorded and not queued.
        let enqueue = move |db: &store::Db| {
            if !shared.queue.has_room(trigger) {
                return Ok(None);
            }
            let (id, (done, outcome)) = (db.add_job(trigger, &task)?, oneshot::channel());
            shared.queue.push(Job {
                id,
                trigger,
                task,
                done,
            });
            Ok(Some((id, outcome)))
        };
        self.store.write(enqueue).await
    }

    /// Queues a job of the service's own, and returns whether it succeeded.
    async fn perform(self: &Arc<Self>, trigger: Trigger, task: Task) -> bool {
        match self
            .submit(trigger, task)
            .await
            .inspect_err(|error| tracing::warn!("{error}"))
        {
            Ok(Some((_, outcome))) => outcome.await == Ok(true),
            _ => false,
        }
    }
}

/// A service that has its port and its database, and has not touched the network yet.
pub(crate) struct Service {
    pub url: String,
    shared: Arc<Shared>,
    listener: TcpListener,
    guard: Guard,
}

impl Service {
    pub async fn start(config: Config) -> Result<Service> {
        let guard = Guard::for_address(config.listen)?;
        let refused = |cause| Error::input(format!("cannot listen on {}: {cause}", config.listen));
        let listener = TcpListener::bind(config.listen).await.map_err(refused)?;
        let url = format!("http://{}", listener.local_addr().map_err(refused)?);
        let store = Store::open(&config.database)?;
        let webhooks: Vec<String> = config
            .webhooks
            .iter()
            .map(|webhook| webhook.digest())
            .collect();
        store
            .write(move |db| db.abandon_jobs().and(db.keep_webhooks(&webhooks)))
            .await?;
        let (queue, metrics, running, news) = Default::default();
        Ok(Service {
            url,
            shared: Arc::new(Shared {
                config,
                store,
                queue,
                metrics,
                running,
                news,
            }),
            listener,
            guard,
        })
    }

    /// Serves until `stop` ends. A sweep that is under way then removes its rules first.
    pub async fn run(self, stop: impl Future<Output = ()>) -> Result<()> {
        let Service {
            shared,
            listener,
            guard,
            ..
        } = self;
        let mut tasks = JoinSet::new();
        let router = http::router(shared.clone(), guard);
        tasks.spawn(async { drop(axum::serve(listener, router).await) });
        for webhook in &shared.config.webhooks {
            tasks.spawn(webhook.clone().deliver(shared.clone()));
        }
        // On a thread of its own, comparing large tables delays no probe.
        let (watched, runtime, (alive, ended)) =
            (shared.clone(), Handle::current(), oneshot::channel::<()>());
        let watcher = tokio::task::spawn_blocking(move || {
            let watch = OptionFuture::from(
                watched
                    .config
                    .watch
                    .map(|timing| watch::run(&watched, timing)),
            );
            runtime.block_on(futures_util::future::select(ended, std::pin::pin!(watch)).map(drop));
        });
        if shared.config.schedules.is_empty() {
            tracing::info!(
                "there is no [[schedule]], so nothing is swept until it changes or is asked for"
            );
        }
        let schedules = join_all(
            shared
                .config
                .schedules
                .iter()
                .map(|schedule| schedule.run(&shared)),
        );
        let mut worker = std::pin::pin!(worker::run(&shared, stop));
        tokio::select! {
            () = &mut worker => {}
            _ = schedules => worker.await,
        }
        drop(alive);
        let _ = watcher.await;
        shared.store.write(|db| db.abandon_jobs()).await
    }
}
