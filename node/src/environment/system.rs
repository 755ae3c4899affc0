//! The environment of a real node: this machine's clock, network and threads.

#![allow(
    clippy::disallowed_methods,
    reason = "this is the one place that may call them"
)]

use std::{
    io,
    sync::Arc,
    thread::{
        JoinHandle, Thread, {self},
    },
    time::SystemTime,
};

use futures_util::{FutureExt, future::BoxFuture};
use parking_lot::Mutex;
use tallystream_core::machine::Timestamp;
use tonic::transport::{Channel, Endpoint};

use super::{Environment, Network, Next, Threads, WallClock, Worker, WorkerHandle};

impl Environment {
    pub fn of_system() -> Self {
        Self {
            clock: Arc::new(System),
            random: Arc::new(Mutex::new(fastrand::Rng::new())),
            network: Arc::new(System),
            threads: Arc::new(System),
        }
    }
}

struct System;

impl WallClock for System {
    fn now(&self) -> Timestamp {
        Timestamp::ZERO + SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
    }
}

impl Network for System {
    fn connect(
        &self,
        endpoint: Endpoint,
    ) -> BoxFuture<'static, Result<Channel, tonic::transport::Error>> {
        async move { endpoint.connect().await }.boxed()
    }

    fn connect_lazily(&self, endpoint: Endpoint) -> Channel {
        endpoint.connect_lazy()
    }
}

impl Threads for System {
    fn start(&self, name: &str, mut worker: Box<dyn Worker>) -> io::Result<Box<dyn WorkerHandle>> {
        // A wake that comes between a step and the parking is not lost: it ends the parking at
        // once.
        let work = move || loop {
            match worker.step() {
                Next::AtOnce => {}
                Next::Within(pause) => thread::park_timeout(pause),
                Next::WhenWoken => thread::park(),
                Next::Never => return,
            }
        };
        let running = thread::Builder::new().name(name.to_owned()).spawn(work)?;
        Ok(Box::new(WorkerThread {
            thread: running.thread().clone(),
            running: Mutex::new(Some(running)),
        }))
    }
}

struct WorkerThread {
    thread: Thread,
    /// `None` once it has been joined.
    running: Mutex<Option<JoinHandle<()>>>,
}

impl WorkerHandle for WorkerThread {
    fn wake(&self) {
        self.thread.unpark();
    }

    /// The worker's own thread does that.
    fn catch_up(&self) {}

    fn join(&self) {
        self.wake();
        if let Some(running) = self.running.lock().take() {
            // A panic has been printed already, and whoever waited for the worker has got an error.
            let _ = running.join();
        }
    }
}

impl Drop for WorkerThread {
    fn drop(&mut self) {
        self.wake();
    }
}
