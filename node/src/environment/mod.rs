//! All that a node takes from the world around it, but for its disk.
//!
//! No other part of a node reads the wall clock, draws a random number, dials an address or starts
//! a thread by itself. It asks the [`Environment`] that it was given, so a simulator can replace
//! all of these at once. `clippy.toml` refuses the direct calls. The disk is handed in the same
//! way, as a `storage::Directory`, and timers and durations come from the tokio runtime.
//!
//! `system` has the real implementations. Secrets are the one exception: they always come from the
//! operating system.

mod system;

use std::{io, sync::Arc, time::Duration};

use futures_util::future::BoxFuture;
use parking_lot::{Mutex, MutexGuard};
use tallystream_core::machine::Timestamp;
use tonic::transport::{Channel, Endpoint};

#[derive(Clone)]
pub struct Environment {
    clock: Arc<dyn WallClock>,
    random: Arc<Mutex<fastrand::Rng>>,
    pub network: Arc<dyn Network>,
    pub threads: Arc<dyn Threads>,
}

impl Environment {
    /// The time of day. It can jump in either direction.
    pub fn now(&self) -> Timestamp {
        self.clock.now()
    }

    /// The source of all randomness that needs no secrecy. Keep it for one expression only.
    pub fn random(&self) -> MutexGuard<'_, fastrand::Rng> {
        self.random.lock()
    }
}

pub trait WallClock: Send + Sync {
    fn now(&self) -> Timestamp;
}

/// Opens the connections to peers and to linked clusters.
pub trait Network: Send + Sync {
    fn connect(
        &self,
        endpoint: Endpoint,
    ) -> BoxFuture<'static, Result<Channel, tonic::transport::Error>>;

    /// A channel that connects when it is first used.
    fn connect_lazily(&self, endpoint: Endpoint) -> Channel;
}

/// Runs the work that blocks on a disk, and that therefore must stay off the runtime's threads.
pub trait Threads: Send + Sync {
    fn start(&self, name: &str, worker: Box<dyn Worker>) -> io::Result<Box<dyn WorkerHandle>>;
}

/// Work that is done one step at a time. A step never waits for more work to come.
pub trait Worker: Send {
    fn step(&mut self) -> Next;
}

/// When a [`Worker`] wants its next step.
pub enum Next {
    AtOnce,
    /// When it is woken, or at the latest after this long.
    Within(Duration),
    WhenWoken,
    Never,
}

/// A running [`Worker`]. Dropping the handle wakes the worker a last time.
pub trait WorkerHandle: Send + Sync {
    fn wake(&self);

    /// Is called before a thread blocks on the result of this worker. Where the worker has no
    /// thread of its own, this has to take its steps until it is idle.
    fn catch_up(&self);

    /// Wakes the worker, and blocks until it has ended.
    fn join(&self);
}
