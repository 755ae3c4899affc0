//! What the callers of one node may hold at a time, over gRPC and HTTP together.

use std::sync::Arc;

use tallystream_proto::v1::{Error, Reason};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::budget::{Account, Pool};

/// The memory for all requests that a node is reading or working on.
const REQUESTS_BYTES_MAX: usize = 128 << 20;
/// The most of it that one connection gets. That is less than a stream's queue holds.
const CONNECTION_BYTES_MAX: usize = 24 << 20;
/// What a call costs in memory beside its request.
pub const CALL_OVERHEAD_BYTES: usize = 4096;
/// The most watches, subscriptions, fetches and feeds on one node. Each holds a page or two.
pub const WATCHES_MAX: usize = 4096;

/// The room that is left. Its clones share it.
#[derive(Clone)]
pub struct Capacity {
    requests: Pool,
    /// Has a permit for each further watch that the node takes.
    watches: Arc<Semaphore>,
}

impl Default for Capacity {
    fn default() -> Self {
        Self {
            requests: Pool::new(REQUESTS_BYTES_MAX),
            watches: Arc::new(Semaphore::new(WATCHES_MAX)),
        }
    }
}

impl Capacity {
    /// Opens the account from which the requests of one connection borrow their memory.
    pub fn account(&self) -> Arc<Account> {
        self.requests.account(CONNECTION_BYTES_MAX)
    }

    /// Takes one of the node's places for a watch, or fails if all are taken.
    pub fn watch_permit(&self) -> Result<OwnedSemaphorePermit, Error> {
        Arc::clone(&self.watches).try_acquire_owned().map_err(|_| {
            let message = format!("this node has {WATCHES_MAX} watches and readers already");
            Reason::Overloaded.because(message)
        })
    }
}

/// The error for a request whose connection has no memory left.
pub fn overloaded() -> Error {
    Reason::Overloaded.because("the node has too many requests of this connection waiting")
}
