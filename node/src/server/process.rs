//! `tally serve`: runs a node, starts it over when its data is damaged, and stops it in good order.
//!
//! Each life of the node has a runtime of its own. Dropping that ends every task and connection at
//! once, so that nothing which has seen the damaged data lives on.

use std::{
    io::{self, Read},
    sync::Arc,
    time::Duration,
};

use anyhow::Context;
use futures_util::future::join3;
use tokio::{
    runtime::Runtime,
    signal::unix::{SignalKind, signal},
    sync::{SetOnce, oneshot},
    task::{JoinSet, spawn_blocking},
    time::timeout,
};
use tracing::level_filters::LevelFilter;
use tracing_subscriber::{filter::Targets, layer::SubscriberExt, util::SubscriberInitExt};

use super::{
    ServeSettings,
    life::Life,
    ports::{Ports, lend},
};
use crate::{
    api::{self, capacity::Capacity},
    environment::Environment,
    storage::{DataDir, StorageError},
};

/// How long calls that are under way get to finish, once the node leads nothing any more.
const DRAIN_WAIT: Duration = Duration::from_secs(2);

/// How long the threads of a life that has ended are waited for.
const THREADS_WAIT: Duration = Duration::from_secs(5);

/// The pause before a node tries again to start on a full disk.
const FULL_DISK_PAUSE: Duration = Duration::from_secs(1);

/// Catches SIGTERM and SIGINT from now on, and gives a future for the first of them.
pub fn interruption() -> anyhow::Result<impl Future<Output = ()>> {
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    })
}

/// Returns when standard input has ended, or cannot be read.
#[allow(
    clippy::disallowed_methods,
    reason = "standard input belongs to the process, not to a node"
)]
async fn stdin_closed() {
    let (closed, is_closed) = oneshot::channel::<()>();
    std::thread::spawn(move || {
        while io::stdin().read(&mut [0; 64]).is_ok_and(|read| read > 0) {}
        drop(closed);
    });
    let _ = is_closed.await;
}

/// Sends the log to standard error, from `level` up.
fn start_logging(level: LevelFilter) -> anyhow::Result<()> {
    // Only this crate's events pass, since openraft and sled log routine events as errors. What
    // matters of those reaches the node as an error, and is logged then.
    let filter = Targets::new().with_target(env!("CARGO_CRATE_NAME"), level);
    let format = tracing_subscriber::fmt::layer()
        .with_writer(io::stderr)
        .with_target(false);
    tracing_subscriber::registry()
        .with(format)
        .with(filter)
        .try_init()?;
    Ok(())
}

/// Runs a node until it is told to stop, is removed from its cluster, or fails for good.
pub async fn run(mut settings: ServeSettings) -> anyhow::Result<()> {
    start_logging(settings.log_level)?;
    let interrupted = interruption()?;

    // The ports come first, so that a port in use leaves the disk untouched.
    let ports = Ports::bind(&mut settings)?;
    let process = Arc::new(Process {
        settings,
        ports,
        env: Environment::of_system(),
        stop: SetOnce::new(),
    });

    let stopper = Arc::clone(&process);
    tokio::spawn(async move {
        tokio::select! {
            () = interrupted => {}
            () = stdin_closed(), if stopper.settings.stop_with_stdin => {}
        }
        stopper.stop.set(())
    });

    spawn_blocking(|| process.run()).await?
}

/// Makes the runtime for one life of the node.
fn new_runtime() -> io::Result<Runtime> {
    // One core is left to the threads of the log and of sled.
    let cores = std::thread::available_parallelism().map_or(1, |cores| cores.get());
    let workers = (cores - 1).max(1);
    tokio::runtime::Builder::new_multi_thread()
        .worker_threads(workers)
        .enable_all()
        .build()
}

/// Whether another life can follow one that has failed with `error`.
fn can_start_over(error: &anyhow::Error) -> bool {
    matches!(error.downcast_ref(), Some(StorageError::Damaged(_))) || is_disk_full(error)
}

fn is_disk_full(error: &anyhow::Error) -> bool {
    error.downcast_ref().is_some_and(StorageError::is_disk_full)
}

/// What lasts from one life of the node to the next.
struct Process {
    settings: ServeSettings,
    ports: Ports,
    env: Environment,
    /// Set when the node is told to stop.
    stop: SetOnce<()>,
}

impl Process {
    /// Runs one life after another, for as long as each ends with damage or a full disk. This
    /// blocks.
    fn run(self: Arc<Self>) -> anyhow::Result<()> {
        let id = self.settings.node.id;
        let path = &self.settings.data_dir;
        let mut dir = Arc::new(DataDir::lock(path)?);
        let mut has_logged_full_disk = false;

        while !self.stop.initialized() {
            let Err(mut error) = self.live(&dir) else {
                break;
            };

            if let Some(damage @ StorageError::Damaged(_)) = error.downcast_ref() {
                if !dir.is_locked() {
                    dir = Arc::new(DataDir::lock(path)?);
                }
                tracing::error!("node {id} cannot go on with its data: {damage}");
                match self.set_aside(&dir) {
                    Ok(()) => continue,
                    Err(failure) => error = failure,
                }
            }

            if !is_disk_full(&error) {
                return Err(error);
            }
            if !has_logged_full_disk {
                has_logged_full_disk = true;
                let cause = error.root_cause();
                tracing::error!("node {id} starts again as soon as its disk has room: {cause}");
            }
            std::thread::sleep(FULL_DISK_PAUSE);
        }

        tracing::info!("node {id} has stopped");
        Ok(())
    }

    /// Moves the damaged files out of the way, so that the next life begins empty.
    fn set_aside(&self, dir: &DataDir) -> anyhow::Result<()> {
        let id = self.settings.node.id;
        let folder = dir.set_aside(self.env.now())?;
        tracing::warn!(
            "node {id} has set its files aside in {}, and rebuilds from its peers",
            folder.display()
        );
        Ok(())
    }

    /// Runs one life of the node. If that fails and another can follow, nothing of it is left
    /// running.
    fn live(self: &Arc<Self>, dir: &Arc<DataDir>) -> anyhow::Result<()> {
        let id = self.settings.node.id;
        let path = self.settings.data_dir.display();
        let life = Life::open(&self.settings, dir.clone(), self.env.clone())?;
        tracing::info!(
            "node {id} listens on {}, with its data in {path}",
            self.ports.description
        );

        let runtime = new_runtime()?;
        let served = runtime.block_on(self.serve(&life));

        if served.as_ref().is_err_and(can_start_over) {
            runtime.shutdown_timeout(THREADS_WAIT);
            life.abandon();
        } else {
            // A node that has failed may have threads that wait on its disk.
            runtime.shutdown_background();
        }
        served
    }

    /// Serves the ports and runs `life`, until either fails or the node stops in good order.
    async fn serve(&self, life: &Life) -> anyhow::Result<()> {
        let node = &life.node;
        let id = self.settings.node.id;
        let ports = &self.ports;
        let tls = &self.settings.tls;

        let listener = ports.nats.as_ref().map(lend).transpose()?;
        let nats = tokio::spawn(api::nats::serve(Arc::clone(node), listener, tls.clone()));

        let listener = lend(&ports.clients)?;
        let capacity = Capacity::default();
        let server =
            api::grpc::serve_clients(Arc::clone(node), listener, tls.clone(), capacity.clone());
        let mut clients = tokio::spawn(server);

        let mut http = JoinSet::new();
        if let Some(listener) = &ports.http {
            let api = self.settings.http_api.clone();
            http.spawn(api::http::serve(
                Arc::clone(node),
                lend(listener)?,
                tls.clone(),
                api,
                capacity,
            ));
        }

        let mut others = JoinSet::new();
        if let Some(peers) = &ports.peers {
            let server = api::grpc::serve_peers(Arc::clone(node), lend(peers)?, tls.clone());
            others.spawn(server);
        }

        // The life runs on while the node retires and its clients' calls finish.
        let stop = async {
            tokio::select! {
                _ = self.stop.wait() => {}
                () = node.removed() => {
                    tracing::info!(
                        "node {id} is no member any more; its data directory can be deleted"
                    );
                }
                ended = &mut clients => return ended?.context("the client port failed"),
                Some(ended) = http.join_next() => return ended.context("the HTTP port failed"),
            }
            node.retire().await;
            let _ = timeout(DRAIN_WAIT, join3(clients, nats, http.join_next())).await;
            Ok(())
        };
        tokio::select! {
            error = life.run() => return Err(error.context(format!("node {id} has stopped"))),
            Some(ended) = others.join_next() => ended?.context("a port failed")?,
            stopped = stop => stopped?,
        }

        life.close().await
    }
}
