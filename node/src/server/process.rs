//! `tally serve`: runs a node, starts it over when its data is damaged, and stops it in good order.
//!
//! Each life of the node has a runtime of its own. Dropping that ends every task and connection at
//! once, so that nothing which has seen the damaged data lives on.

use std::{
    io::{
        Read, {self},
    },
    sync::Arc,
    time::Duration,
};

use anyhow::Context;
use tokio::{
    signal::unix::{SignalKind, signal},
    sync::{SetOnce, oneshot},
    task::{JoinSet, spawn_blocking},
    time::timeout,
};
use tracing_subscriber::{filter::Targets, layer::SubscriberExt, util::SubscriberInitExt};

use super::{
    ServeSettings,
    life::Life,
    ports::{Ports, lend},
};
use crate::{
    api,
    environment::Environment,
    storage::{DataDir, StorageError},
};

/// How long calls that are under way get to finish, once the node leads nothing any more.
const DRAIN: Duration = Duration::from_secs(2);
/// How long the threads of a life that has ended are waited for.
const THREADS_WAIT: Duration = Duration::from_secs(5);
/// The pause before a node tries again to start on a full disk.
const FULL_PAUSE: Duration = Duration::from_secs(1);

/// Catches SIGTERM and SIGINT from now on, and gives a future for the first of them.
pub fn interruption() -> anyhow::Result<impl Future<Output = ()>> {
    let (mut terminate, mut interrupt) = (
        signal(SignalKind::terminate())?,
        signal(SignalKind::interrupt())?,
    );
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    })
}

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

pub async fn run(mut settings: ServeSettings) -> anyhow::Result<()> {
    // openraft and sled log routine events as errors. What matters of them reaches us as an error,
    // and is logged then.
    let ours = Targets::new().with_target(env!("CARGO_CRATE_NAME"), settings.log_level);
    let format = tracing_subscriber::fmt::layer()
        .with_writer(io::stderr)
        .with_target(false);
    tracing_subscriber::registry()
        .with(format)
        .with(ours)
        .try_init()?;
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

struct Process {
    settings: ServeSettings,
    ports: Ports,
    env: Environment,
    stop: SetOnce<()>,
}

impl Process {
    fn run(self: Arc<Self>) -> anyhow::Result<()> {
        let id = self.settings.node.id;
        let path = &self.settings.data_dir;
        let (mut dir, mut was_full) = (Arc::new(DataDir::lock(path)?), false);
        while !self.stop.initialized() {
            let Err(mut error) = self.live(&dir) else {
                break;
            };
            if let Some(damage @ StorageError::Damaged(_)) = error.downcast_ref() {
                if !dir.is_locked() {
                    dir = Arc::new(DataDir::lock(path)?);
                }
                tracing::error!("node {id} cannot go on with its data: {damage}");
                match dir.set_aside(self.env.now()) {
                    Ok(folder) => {
                        tracing::warn!(
                            "node {id} has set its files aside in {}, and rebuilds from its peers",
                            folder.display()
                        );
                        continue;
                    }
                    Err(failure) => error = failure.into(),
                }
            }
            if !error
                .downcast_ref()
                .is_some_and(StorageError::is_lack_of_room)
            {
                return Err(error);
            }
            if !std::mem::replace(&mut was_full, true) {
                tracing::error!(
                    "node {id} starts again as soon as its disk has room: {}",
                    error.root_cause()
                );
            }
            std::thread::sleep(FULL_PAUSE);
        }
        tracing::info!("node {id} has stopped");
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
        // One core is left to the threads of the log and of sled.
        let workers = std::thread::available_parallelism()
            .map_or(1, |cores| cores.get() - 1)
            .max(1);
        let runtime = tokio::runtime::Builder::new_multi_thread()
            .worker_threads(workers)
            .enable_all()
            .build()?;
        let served = runtime.block_on(self.serve(&life));
        match served
            .as_ref()
            .err()
            .and_then(|error| error.downcast_ref::<StorageError>())
        {
            Some(error) if matches!(error, StorageError::Damaged(_)) || error.is_lack_of_room() => {
                runtime.shutdown_timeout(THREADS_WAIT);
                life.abandon();
            }
            // A node that has failed may have threads that wait on its disk.
            _ => runtime.shutdown_background(),
        }
        served
    }

    async fn serve(&self, life: &Life) -> anyhow::Result<()> {
        let node = &life.node;
        let (id, ports, tls) = (self.settings.node.id, &self.ports, &self.settings.tls);
        let nats = tokio::spawn(api::nats::serve(
            Arc::clone(node),
            ports.nats.as_ref().map(lend).transpose()?,
            tls.clone(),
        ));
        let mut clients = tokio::spawn(api::grpc::serve_clients(
            Arc::clone(node),
            lend(&ports.clients)?,
            tls.clone(),
        ));
        let mut others = JoinSet::new();
        if let Some(peers) = &ports.peers {
            others.spawn(api::grpc::serve_peers(
                Arc::clone(node),
                lend(peers)?,
                tls.clone(),
            ));
        }
        if let Some(http) = &ports.http {
            others.spawn(api::http::serve(Arc::clone(node), lend(http)?, tls.clone()));
        }
        let stop = async {
            tokio::select! {
                _ = self.stop.wait() => {}
                () = node.removed() => tracing::info!("node {id} is no member any more; its data directory can be deleted"),
                ended = &mut clients => return ended?.context("the client port failed"),
            }
            node.retire().await;
            let _ = timeout(DRAIN, futures_util::future::join(clients, nats)).await;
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
