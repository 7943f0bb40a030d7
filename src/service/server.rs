//! Starts the tasks of the service, and stops them in order.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use tokio::net::TcpListener;
use tokio::runtime::Handle;
use tokio::sync::oneshot;
use tokio::task::JoinSet;

use super::config::Config;
use super::http::{self, Auth};
use super::shared::Shared;
use super::store::Store;
use super::webhook::Webhook;
use super::{notifier, scheduler, watcher, worker};
use crate::control::task_error;
use crate::error::{Error, Result};

/// A service that has its port and its database, and has not touched the network yet.
pub(crate) struct Service {
    pub url: String,
    shared: Arc<Shared>,
    listener: TcpListener,
    auth: Auth,
}

impl Service {
    /// Binds the port and opens the database.
    pub async fn start(config: Config) -> Result<Service> {
        let auth = Auth::for_address(config.listen)?;
        let listener = TcpListener::bind(config.listen)
            .await
            .map_err(|cause| cannot_listen(config.listen, cause))?;
        let address = listener
            .local_addr()
            .map_err(|cause| cannot_listen(config.listen, cause))?;

        let store = Store::open(&config.database)?;
        let webhooks: Vec<String> = config.webhooks.iter().map(Webhook::digest).collect();
        store
            .write(move |db| {
                db.fail_unfinished_jobs()?;
                db.set_webhooks(&webhooks)
            })
            .await?;

        Ok(Service {
            url: format!("http://{address}"),
            shared: Arc::new(Shared::new(config, store)),
            listener,
            auth,
        })
    }

    /// Serves until `stop` ends. A sweep that is running then removes its rules first.
    ///
    /// The service stops in the same way if one of its tasks panics, and returns that as an error.
    /// Otherwise it would look healthy while it no longer watched, or no longer swept.
    pub async fn run(self, stop: impl Future<Output = ()>) -> Result<()> {
        let tasks = BackgroundTasks::spawn(&self.shared, self.listener, self.auth);
        serve(&self.shared, tasks, stop).await
    }
}

async fn serve(
    shared: &Shared,
    mut tasks: BackgroundTasks,
    stop: impl Future<Output = ()>,
) -> Result<()> {
    let mut outcome = Ok(());
    let stop_or_failure = async {
        tokio::select! {
            () = stop => {}
            error = tasks.first_failure() => outcome = Err(error),
        }
    };
    worker::run(shared, stop_or_failure).await;
    tasks.stop().await;
    shared.store.write(|db| db.fail_unfinished_jobs()).await?;
    shared.store.checkpoint().await?;
    outcome
}

fn cannot_listen(address: SocketAddr, cause: io::Error) -> Error {
    Error::input(format!("cannot listen on {address}: {cause}"))
}

/// Everything that runs beside the worker: the HTTP server, the notifiers, the watcher and the
/// schedules.
struct BackgroundTasks {
    tasks: JoinSet<()>,
    /// Dropping this stops the watcher, whose thread cannot be aborted as a task can.
    stop_watcher: oneshot::Sender<()>,
}

impl BackgroundTasks {
    fn spawn(shared: &Arc<Shared>, listener: TcpListener, auth: Auth) -> BackgroundTasks {
        let config = &shared.config;
        let mut tasks = JoinSet::new();

        let router = http::router(shared.clone(), auth);
        tasks.spawn(async {
            // This never returns: axum waits and tries again when it cannot accept a connection.
            let _ = axum::serve(listener, router).await;
        });

        for webhook in &config.webhooks {
            tasks.spawn(notifier::run(shared.clone(), webhook.clone()));
        }

        let (stop_watcher, watcher_stopped) = oneshot::channel();
        if let Some(timing) = config.watch {
            // The watcher has a thread of its own, so that comparing large tables delays no probe.
            let shared = shared.clone();
            let runtime = Handle::current();
            tasks.spawn_blocking(move || {
                runtime.block_on(async {
                    tokio::select! {
                        biased;
                        _ = watcher_stopped => {}
                        () = watcher::run(&shared, timing) => {}
                    }
                });
            });
        }

        if config.schedules.is_empty() {
            tracing::info!(
                "there is no [[schedule]], so nothing is swept until it changes or is asked for"
            );
        }
        for schedule in &config.schedules {
            tasks.spawn(scheduler::run(shared.clone(), schedule.clone()));
        }

        BackgroundTasks {
            tasks,
            stop_watcher,
        }
    }

    /// Waits until a task panics. A task that ends normally, as a schedule can, is no failure.
    async fn first_failure(&mut self) -> Error {
        while let Some(ended) = self.tasks.join_next().await {
            if let Err(failure) = ended {
                return task_error(failure);
            }
        }
        std::future::pending().await
    }

    /// Stops every task, and waits until all have ended.
    async fn stop(mut self) {
        drop(self.stop_watcher);
        self.tasks.shutdown().await;
    }
}

#[cfg(test)]
mod tests {
    use std::path::Path;
    use std::time::Duration;

    use super::*;
    use crate::api::Source;
    use crate::service::job::{SweepRequest, Task, Trigger};

    /// Starts a service that has nothing to do, with its database in `dir`.
    async fn idle_service(dir: &Path) -> Service {
        let listen = "127.0.0.1:0".parse().unwrap();
        let database = dir.join("ofprobe.db");
        let mut config = Config::periodic_sweep(Source::path(dir), database, listen, Duration::MAX);
        config.schedules.clear();
        config.watch = None;
        Service::start(config).await.unwrap()
    }

    #[tokio::test]
    async fn the_database_file_alone_holds_the_history_after_a_stop() {
        let dir = tempfile::tempdir().unwrap();
        let service = idle_service(dir.path()).await;
        // This keeps the database open past the stop, as an open HTTP connection does.
        let shared = service.shared.clone();
        let sweep = Task::Sweep(SweepRequest::default());
        shared.submit(Trigger::Request, sweep).await.unwrap();
        service.run(async {}).await.unwrap();

        let copy = dir.path().join("copy.db");
        std::fs::copy(dir.path().join("ofprobe.db"), &copy).unwrap();
        let copy = rusqlite::Connection::open(copy).unwrap();
        let jobs = copy.query_row("SELECT count(*) FROM jobs", [], |row| row.get::<_, i64>(0));
        assert_eq!(jobs, Ok(1));
    }

    #[tokio::test]
    async fn a_panic_in_a_task_stops_the_service_and_is_reported_as_a_bug() {
        let dir = tempfile::tempdir().unwrap();
        let service = idle_service(dir.path()).await;
        let mut background =
            BackgroundTasks::spawn(&service.shared, service.listener, service.auth);
        background.tasks.spawn(async {});
        background.tasks.spawn(async { panic!("no such job") });

        let stop = tokio::time::sleep(Duration::from_secs(20));
        let error = serve(&service.shared, background, stop).await.unwrap_err();
        assert!(matches!(error, Error::Internal(text) if text == "no such job"));
    }
}
